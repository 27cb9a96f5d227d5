"""Keeps each lifted variable at its definition, and its multiplier at what the chain rule gives.

The iterates are then those of Newton's method on the user's own functions, and lifting only keeps
the matrices sparse. Left to the line search, a lifted variable under a root or a logarithm runs
far from its sum, which costs many times the steps; and an output that is minimised runs away.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints
from pyomo_decomp.algebra.lifting import Lifting
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.batches.batch import Batch
from pyomo_decomp.batches.group import Role
from pyomo_decomp.batches.lifted import Definitions
from pyomo_decomp.methods.newton.barrier import Barrier, Trial
from pyomo_decomp.methods.newton.bounds import limited_domain


def lifted_levels(
    problem: Problem, lifting: Lifting, linked: Ints | None = None
) -> list[Definitions]:
    """The outputs of grey boxes that can follow their inputs; then the long sums, by level."""
    levels = [
        Definitions(lifting.first_column + sums, lifting.first_row + sums)
        for sums, _ in lifting.levels
    ]
    if not problem.rows.box_calls:
        return levels
    rows, (columns, own_rows) = problem.rows, problem.box_outputs
    # Any value must do for it, so it has no bound, and feeds no box, root or logarithm.
    free = (problem.lower == -np.inf) & (problem.upper == np.inf) & (limited_domain(problem) == 0)
    free[rows.entry_column[rows.entry_function >= lifting.first_row]] = False
    if linked is not None:
        free[linked] = False
    chosen = free[columns] & (np.bincount(columns)[columns] == 1)
    return [Definitions(columns[chosen], own_rows[chosen]), *levels] if chosen.any() else levels


class ChainRule:
    """A batch's side."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._rows = [batch.problem.rows.take(level.rows) for level in batch.lifted]

    def begin(self, role: str, step: str | None = None, length: float = 0.0) -> None:
        """Work on the iterate of the barrier problem `role`, or on a point along its `step`."""
        self._barrier: Barrier = self._batch.roles[role]
        self._w = self._barrier.along(step, length) if step else self._barrier.here.w.copy()

    def sums(self, depth: int) -> Floats:
        barrier, level = self._barrier, self._batch.lifted[depth]
        self._w[level.columns] = 0.0
        x = barrier.scaling.unscale_variables(self._w[: barrier.n])
        self._own = level.spread(level.of_rows, self._rows[depth].values(x))
        return level.nodes.linked(self._own)

    def set_variables(self, depth: int, totals: Floats) -> None:
        level = self._batch.lifted[depth]
        sums = level.nodes.completed(self._own, totals)[level.of_columns]
        self._w[level.columns] = sums * self._barrier.scaling.variables[level.columns]

    def trial(self) -> Trial:
        return self._barrier.trial_at(self._w)

    def move(self) -> None:
        barrier = self._barrier
        if not np.array_equal(self._w, barrier.here.w):
            barrier.move_to(barrier.evaluate(self._w), barrier.y, barrier.z)

    def slopes(self, depth: int) -> Floats:
        """The Lagrangian's derivative in each lifted variable, as it is in the user's units."""
        barrier, level = self._barrier, self._batch.lifted[depth]
        slopes = barrier.lagrangian_gradient()[level.columns]
        self._own = level.spread(
            level.of_columns, slopes * barrier.scaling.variables[level.columns]
        )
        return level.nodes.linked(self._own)

    def set_multipliers(self, depth: int, totals: Floats) -> None:
        """Make that derivative zero. The variable has the coefficient -1 in its row."""
        barrier, level = self._barrier, self._batch.lifted[depth]
        slopes, y = level.nodes.completed(self._own, totals)[level.of_rows], barrier.y.copy()
        y[level.rows] += slopes / barrier.scaling.rows[level.rows]
        barrier.move_to(barrier.here, y, barrier.z)


class Consistent(Role[Any]):
    """The coordinator's side: a barrier problem that makes a point consistent to judge it."""

    def call(self, method: Callable[..., Any], *arguments: Any, **_: Any) -> Any:
        if method is Barrier.trial:
            self._settle_variables(*arguments)
            return self._chain.call(ChainRule.trial)
        if method is Barrier.errors:
            self._settle_variables()
            self._chain.post(ChainRule.move)
        elif method is Barrier.accept:
            self.post(method, *arguments)
        else:
            return super().call(method, *arguments)
        for depth in reversed(range(self.batches.lifted_depth)):
            slopes = self._chain.call(ChainRule.slopes, depth)
            self._chain.post(ChainRule.set_multipliers, depth, slopes)
        return super().call(Barrier.errors)

    @property
    def _chain(self) -> Role[ChainRule]:
        return Role(self.batches, ChainRule.__name__)

    def _settle_variables(self, *step: Any) -> None:
        self._chain.post(ChainRule.begin, self.name, *step)
        for depth in range(self.batches.lifted_depth):
            self._chain.post(
                ChainRule.set_variables, depth, self._chain.call(ChainRule.sums, depth)
            )


def consistent(barrier: Role[Any]) -> Role[Any]:
    if not barrier.batches.lifted_depth:
        return barrier
    barrier.batches.attach(ChainRule)
    return Consistent(barrier.batches, barrier.name)
