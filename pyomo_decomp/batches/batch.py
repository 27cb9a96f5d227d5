"""One batch of blocks: its share of the problem, its points, and the objects that work on them."""

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, joined, sum_by
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.batches.lifted import Level
from pyomo_decomp.batches.reductions import Nodes

BORDER = -1


class Evaluation:
    """A problem's functions at `x`, each computed once, when first asked for."""

    def __init__(self, problem: Problem, x: Floats) -> None:
        self.problem, self.x = problem, x
        self._known: dict[str, Floats] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluation, (self.problem, self.x)

    # Not `cached_property`, which before Python 3.12 holds one lock for all instances.
    def _once(self, name: str, function: Callable[[Floats], Floats]) -> Floats:
        if name not in self._known:
            self._known[name] = function(self.x)
        return self._known[name]

    @property
    def terms(self) -> Floats:
        return self._once("terms", self.problem.terms.values)

    @property
    def rows(self) -> Floats:
        return self._once("rows", self.problem.rows.values)

    @property
    def gradient(self) -> Floats:
        return self._once("gradient", self.problem.terms.gradient)

    @property
    def partials(self) -> Floats:
        """The Jacobian, by entry."""
        return self._once("partials", self.problem.rows.partials)

    def row_gradient(self, y: Floats) -> Floats:
        """The gradient of y.rows."""
        rows = self.problem.rows
        return sum_by(rows.entry_column, self.partials * y[rows.entry_function], len(self.x))

    def hessian(self, objective_weight: float, y: Floats, approximate: bool = True) -> Floats:
        """Of the Lagrangian, at `hessian_entries(problem)`. What is not finite counts as zero."""
        terms, rows = self.problem.terms, self.problem.rows
        if objective_weight:
            of_terms = objective_weight * terms.hessian(self.x, None, approximate)
        else:
            of_terms = np.zeros(len(terms.hessian_entries[0]))
        of_rows = (
            rows.hessian(self.x, y, approximate)
            if y.any()
            else np.zeros(len(rows.hessian_entries[0]))
        )
        entries = np.concatenate([of_terms, of_rows])
        entries[~np.isfinite(entries)] = 0.0
        return entries


def hessian_entries(problem: Problem) -> tuple[Ints, Ints]:
    first, second = zip(problem.terms.hessian_entries, problem.rows.hessian_entries, strict=True)
    return np.concatenate(first), np.concatenate(second)


class BatchPoint(NamedTuple):
    """Variables and row multipliers, in the user's units."""

    at: Evaluation
    multipliers: Floats


class Task(NamedTuple):
    """Call a method of the batch's object named `role`, or make that object from a class.

    With no role, `function` is called with the batch.
    """

    role: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


@dataclass(eq=False)
class Batch:
    """Its problem has its blocks' functions, so a shared row is the sum of all batches' rows.

    Attributes
    ----------
    block
        The block of each variable, then of each row; `BORDER` for those that blocks share.
    term_block
        The block of each objective term, if the blocks are the parts of `solve_parts`.
    lifted
        Its share of each level of lifted variables.
    current, points
        The point that a method is at, and those that the coordinator has asked to keep, by number.
    roles
        This batch's side of the check, of a method, and so on.
    """

    problem: Problem
    scaling: Scaling
    block: Ints
    variables: Nodes
    rows: Nodes
    term_block: Ints | None = None
    lifted: Sequence[Level] = ()
    current: BatchPoint = field(init=False)
    points: dict[int, BatchPoint] = field(default_factory=dict)
    roles: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.lifted_columns = joined(level.columns for level in self.lifted)
        self.lifted_rows = joined(level.rows for level in self.lifted)

    def consistent(self, x: Floats) -> Floats:
        """`x` with its lifted variables at their definitions, if no other batch shares those."""
        x = x.copy()
        for level in self.lifted:
            x[level.columns] = 0.0
            x[level.columns] = self.problem.rows.values(x)[level.rows]
        return x

    def perform(self, tasks: Sequence[Task]) -> tuple[Any, float]:
        """The last task's answer, and the seconds that all took."""
        began, answer = time.perf_counter(), None
        with np.errstate(all="ignore"):
            for role, function, arguments in tasks:
                if isinstance(function, type):
                    self.roles[role] = function(self, *arguments)
                elif role:  # by name, so that a subclass's method is found
                    answer = getattr(self.roles[role], function.__name__)(*arguments)
                else:
                    answer = function(self, *arguments)
        return answer, time.perf_counter() - began

    def linked(self, vectors: Sequence[Floats], by_variable: int) -> list[Any]:
        """`Nodes.linked` of each. The first `by_variable` are by variable, and the rest by row."""
        return [
            (self.variables if i < by_variable else self.rows).linked(vector)
            for i, vector in enumerate(vectors)
        ]

    def completed(
        self, vectors: Sequence[Floats], totals: Sequence[Floats], by_variable: int
    ) -> list[Floats]:
        return [
            (self.variables if i < by_variable else self.rows).completed(vector, totals[i])
            for i, vector in enumerate(vectors)
        ]

    def numbers(self) -> tuple[Ints, Ints]:
        return self.variables.number, self.rows.number

    def move_to(self, x: Floats, multipliers: Floats) -> None:
        self.current = BatchPoint(Evaluation(self.problem, x), multipliers)

    def return_to(self, number: int) -> None:
        self.current = self.points[number]

    def vectors(self, number: int) -> tuple[Floats, Floats]:
        return self.points[number].at.x, self.points[number].multipliers

    def keep(self, number: int, others: Collection[int]) -> None:
        """Keep the current point under `number`, and of the earlier ones only `others`."""
        self.points = {key: self.points[key] for key in others if key in self.points}
        self.points[number] = self.current
