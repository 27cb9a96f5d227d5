"""What the loop expects of a coordination method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling, slope_near, typical_size
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.errors import OptionError, unknown
from pyomo_decomp.read.model import Reading
from pyomo_decomp.structure.partition import Partition
from pyomo_decomp.subproblems.formulation import Formulation, ModelNames
from pyomo_decomp.subproblems.sweep import Resources, Search

# Variables of a typical size between these are left unscaled.
_SMALL_VARIABLE, _LARGE_VARIABLE = 1e-2, 1e3
_HELD = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Setting:
    """What a method is asked to solve. `multipliers` come from an earlier solve, if any.

    During a solve, `batches` hold the model block by block, and are at `start`.
    """

    reading: Reading
    partition: Partition
    names: ModelNames
    scaling: Scaling
    start: Floats
    multipliers: Floats | None
    tol: float
    batches: Batches | None = None

    @classmethod
    def of(cls, reading: Reading, partition: Partition, tol: float) -> Self:
        names = ModelNames(partition.names, [*reading.variables, *reading.constraints])
        scaling = reading.scaling.refined(reading.problem, reading.start)
        return cls(reading, partition, names, scaling, reading.start, None, tol)

    def scaled_for(self, method: "Method") -> Self:
        """A published form sees neither scaling nor the multipliers of an earlier solve.

        Most others also have very large and very small variables scaled, which the check does not.
        """
        if not method.safeguarded:
            return replace(self, scaling=Scaling.none(self.problem), multipliers=None)
        if method.guesses_scaling and self.guessed_scaling:
            return replace(self, scaling=self.guessed_scaling)
        return self

    @cached_property
    def guessed_scaling(self) -> Scaling | None:
        """Brings variables of a far-off typical size to one. None if there are none."""
        given = self.reading.scaling
        size = given.scale_variables(self.sizes)
        odd = (size > _LARGE_VARIABLE) | (size < _SMALL_VARIABLE)
        if not odd.any():
            return None
        variables = np.where(odd, 1 / self.sizes, given.variables)
        return replace(given, variables=variables).refined(self.problem, self.start)

    @property
    def problem(self) -> Problem:
        return self.reading.problem

    @cached_property
    def sizes(self) -> Floats:
        """A typical magnitude for each variable."""
        return typical_size(self.problem, self.start, self.scaling)

    @cached_property
    def objective_size(self) -> float:
        """How much the objective changes when one variable moves by its typical magnitude."""
        return slope_near(self.problem, self.start, 1 / self.sizes) or 1.0


class Iterate(NamedTuple):
    """The outcome of one round. The loop keeps its arrays, so they must not change later.

    With no `multipliers`, the check estimates them. `mismatch` is the spread of each shared
    variable's copies. A `provisional` point of a problem with no rows is known to be far from
    optimal, and is not checked. The other fields are for the history.
    """

    x: Floats
    multipliers: Floats | None
    primal_residual: float
    dual_residual: float
    penalty: float
    mismatch: Floats | None = None
    provisional: bool = False

    @classmethod
    def held(
        cls, primal: float, dual: float, penalty: float, mismatch: Floats | None = None
    ) -> "Iterate":
        """For a method that works in the batches: the point is the one that they are at."""
        return cls(_HELD, None, primal, dual, penalty, mismatch)

    @property
    def is_held(self) -> bool:
        return self.x is _HELD


class LoopRule(NamedTuple):
    """Whether the loop ends a method once the check passes, and after how many idle rounds."""

    on_passing: bool
    patience: float


# Yields once per round. Returns a sentence when the method's own rule ends it.
Rounds = Generator[Iterate, None, str]


class Run(ABC):
    """One method at work on one problem.

    `state` is a dataclass of arrays, numbers and other such dataclasses. At every yield it holds
    all that `rounds` needs to go on, since a checkpoint saves it and nothing else.
    """

    state: Any
    formulation: Formulation

    @abstractmethod
    def rounds(self, resources: Resources) -> Rounds: ...

    def collect_state(self) -> None:  # noqa: B027 - most runs have their state at hand
        """Called before `state` is saved, for a run that keeps some of it in the batches."""

    def restart_after_stall(self, origin: int, feasible: int | None) -> bool:
        """Whether a new call of `rounds` will try something else.

        The arguments are points that the batches keep: the start, and a feasible one if known.
        """
        return False


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """Immutable options. As constructed, a method is scaled and safeguarded; see `published`."""

    name: ClassVar[str]
    # Rounds without progress after which the safeguarded form has stalled.
    patience: ClassVar[int] = 400
    guesses_scaling: ClassVar[bool] = True
    # Whether BLAS must be held to one thread while it runs, which takes some 20 ms to arrange.
    uses_blas: ClassVar[bool] = True

    safeguarded: bool = True

    def __new__(cls, *positional: Any, **options: Any) -> Self:
        known = [field.name for field in fields(cls)]
        for option in options.keys() - known:
            raise unknown(f"{cls.__name__} option", option, known)
        if positional:
            raise OptionError(f"{cls.__name__} takes its options by keyword: {', '.join(known)}.")
        return super().__new__(cls)

    @classmethod
    def published(cls, **options: Any) -> Self:
        """The paper's algorithm: no scaling, no safeguards, and its own stopping rule at `tol`."""
        return cls(**{**options, "safeguarded": False})

    def __str__(self) -> str:
        """The name, with the options that differ from their defaults."""
        changed = {
            f.name: getattr(self, f.name)
            for f in fields(self)
            if getattr(self, f.name) != f.default
        }
        listed = ", ".join(f"{name}={value}" for name, value in changed.items())
        return f"{self.name}({listed})" if changed else self.name

    @property
    def loop_rule(self) -> LoopRule:
        """A published form ends by its paper's rule alone."""
        if self.safeguarded:
            return LoopRule(on_passing=True, patience=self.patience)
        return LoopRule(on_passing=False, patience=math.inf)

    @abstractmethod
    def begin(self, setting: Setting) -> Run: ...

    def begin_on_parts(self, batches: Batches, tol: float) -> Run:
        """For `solve_parts`, where no process has the whole model."""
        raise NotImplementedError

    def reason_against_parts(self) -> str:
        """Why `begin_on_parts` cannot be used; empty if it can."""
        if type(self).begin_on_parts is Method.begin_on_parts:
            return "its subproblems read other blocks' constraints, so it needs the whole model"
        return ""

    def _require_range(self, *options: str, above: float = 0, at_most: float = math.inf) -> None:
        for option in options:
            require_number(
                f"{type(self).__name__} option {option}", getattr(self, option), above, at_most
            )

    def _require_choice(self, option: str, *choices: str) -> None:
        if getattr(self, option) not in choices:
            raise unknown(f"{type(self).__name__} {option}", getattr(self, option), choices)


@dataclass(frozen=True, kw_only=True)
class SearchingMethod(Method):
    """A method that solves whole blocks, and so can search within them.

    Parameters
    ----------
    starts, seed
        With `starts` above 1, each block is also solved from seeded random points, and the best
        solution is kept. For blocks with several local optima.
    """

    starts: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("starts", self.starts, 1)
        require_count("seed", self.seed, 0)

    @property
    def search(self) -> Search:
        return Search(self.starts, self.seed)


def require_number(what: str, value: Any, above: float = 0, at_most: float = math.inf) -> None:
    number = isinstance(value, float | int | Real) and not isinstance(value, bool)
    if not (number and above < value <= at_most and math.isfinite(value)):
        limit = f" and at most {at_most:g}" if at_most < math.inf else ""
        raise OptionError(f"{what} must be a number above {above:g}{limit}, not {value!r}.")


def require_count(what: str, value: Any, least: int) -> None:
    if not isinstance(value, int | Integral) or isinstance(value, bool) or int(value) < least:
        raise OptionError(f"{what} must be a whole number of at least {least}, not {value!r}.")
