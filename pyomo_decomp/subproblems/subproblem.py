"""What a block solver is given, and what it gives back."""

from dataclasses import dataclass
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


class Guess(NamedTuple):
    """Values for every column, and multipliers from the last solve, if there was one."""

    point: Floats
    row_multipliers: Floats
    bound_multipliers: Floats
    warm: bool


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
