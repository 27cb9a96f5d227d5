"""What a block solver is given, and what it gives back."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling

# The way to a component from the top of a model: a (name, index) for each level.
Address = tuple[tuple[str, Any], ...]


class SubmodelAddresses(NamedTuple):
    """What to call a subproblem's columns and rows when it becomes a Pyomo model."""

    title: str
    columns: list[Address]
    rows: list[Address]


@dataclass(frozen=True, eq=False)
class Subproblem:
    """A problem whose first `n_free` columns are variables and whose others are parameters."""

    problem: Problem
    n_free: int
    scaling: Scaling
    addresses: SubmodelAddresses | None = None

    @property
    def free_scaling(self) -> Scaling:
        return replace(self.scaling, variables=self.scaling.variables[: self.n_free])


class Guess(NamedTuple):
    """Values for every column, and multipliers from the last solve, if there was one.

    The solve ends at the barrier parameter `barrier`, which refers to the scaled objective.
    """

    point: Floats
    row_multipliers: Floats
    bound_multipliers: Floats
    warm: bool
    barrier: float = 0.0


class Sensitivity(NamedTuple):
    """How some columns of a solution, the links, answer a change of the objective.

    Attributes
    ----------
    objective, barrier_term, rounding
        The optimal value, the barrier term in it per unit of its parameter, and its error.
    inverse_hessian
        For each link, its fall per unit of slope that is added to each link of its block.
    drift
        For each link, its derivative by the barrier parameter.
    n_limits
        The number of bounds and inequalities in the barrier term.
    """

    objective: float
    barrier_term: float
    rounding: float
    inverse_hessian: Floats
    drift: Floats
    n_limits: int


class Effort(Enum):
    """What a block solver does after a failure."""

    BRIEF = "one cold start"
    USUAL = "also perturbed starts"
    UTMOST = "also elastic rows, or a trust region"


class Verdict(Enum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    OUT_OF_TIME = "out of time"
    FAILED = "failed"


class Outcome(NamedTuple):
    """`x` holds the free columns. Multipliers are NaN if the solver gave none."""

    verdict: Verdict
    detail: str
    x: Floats
    row_multipliers: Floats
    bound_multipliers: Floats
    evaluations: int
    seconds: float = 0.0
    sensitivity: Sensitivity | None = None
