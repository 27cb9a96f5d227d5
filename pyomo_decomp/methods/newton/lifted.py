"""Keeps each lifted variable at its sum, and its row's multiplier at what the chain rule gives.

The iterates are then those of Newton's method on the user's own functions, and lifting only keeps
the matrices sparse. Left to the line search, a lifted variable under a root or a logarithm runs
far from its sum, which costs many times the steps.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.batches.batch import Batch
from pyomo_decomp.batches.group import Role
from pyomo_decomp.methods.newton.barrier import Barrier, Trial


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
        return level.sums.linked(self._own)

    def set_variables(self, depth: int, totals: Floats) -> None:
        level = self._batch.lifted[depth]
        sums = level.sums.completed(self._own, totals)[level.of_columns]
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
        return level.sums.linked(self._own)

    def set_multipliers(self, depth: int, totals: Floats) -> None:
        """Make that derivative zero. The variable has the coefficient -1 in its row."""
        barrier, level = self._barrier, self._batch.lifted[depth]
        slopes, y = level.sums.completed(self._own, totals)[level.of_rows], barrier.y.copy()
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
