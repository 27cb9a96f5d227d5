"""The barrier problem of the user's model: its first iterate, and its iterate in a checkpoint."""

from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.batches.batch import Batch, Evaluation
from pyomo_decomp.batches.reductions import maximum, total
from pyomo_decomp.methods.newton.barrier import Barrier, constant_rows, equalities
from pyomo_decomp.methods.newton.bounds import Bounds, limited_domain
from pyomo_decomp.read.start import pushed_inside
from pyomo_decomp.verify.conditions import required_part

# On a warm start, a bound nearer than this may be active.
_NEAR = 1e-2
# A stored iterate may lie on a bound that was relaxed when it was stored.
_RESUMING_PUSH = 1e-13
# A row's limit that is nearer to zero than this is relaxed in proportion.
_SMALL_LIMIT = 1e-4


class Survey(NamedTuple):
    limited_domain: Floats
    degrees_of_freedom: int
    curved_rows: int


class Pushed(NamedTuple):
    rows: Floats
    undefined: float


class Stored(NamedTuple):
    """An iterate, first by variable and then by row. A missing bound has a multiplier of zero."""

    x: Floats
    x_lower: Floats
    x_upper: Floats
    slack: Floats
    slack_lower: Floats
    slack_upper: Floats
    y: Floats


def _unrelaxed(batch: Batch) -> Floats:
    """The terms of a lifted sum count too, since the sum is often under a root."""
    limited, rows = limited_domain(batch.problem), batch.problem.rows
    if batch.lifted:
        limited[rows.entry_column[np.isin(rows.entry_function, batch.lifted_rows)]] = 1.0
    return limited


def survey(batch: Batch) -> Survey:
    problem = batch.problem
    free = np.count_nonzero(batch.variables.owned & (problem.lower < problem.upper))
    return Survey(
        batch.variables.linked(_unrelaxed(batch)),
        total(free - np.count_nonzero(batch.rows.owned & equalities(problem))),
        total(len(problem.rows.hessian_entries[0])),
    )


class ModelBarrier(Barrier):
    """`scaling` is for the whole model; by default the batch keeps its own."""

    def __init__(self, batch: Batch, scaling: Scaling | None, limited: Floats, mu: float) -> None:
        problem = batch.problem
        scaling = scaling.restricted(*batch.numbers()) if scaling else batch.scaling
        rows = np.flatnonzero(batch.rows.owned & ~equalities(problem))
        unlimited = np.where(constant_rows(problem)[rows], np.inf, 0.0)
        lower, upper = (
            np.concatenate([scaling.scale_variables(x), scaling.scale_rows(c)[rows] + side])
            for x, c, side in (
                (problem.lower, problem.row_lower, -unlimited),
                (problem.upper, problem.row_upper, unlimited),
            )
        )
        lower[batch.lifted_columns], upper[batch.lifted_columns] = -np.inf, np.inf
        # No relaxation may be large in the user's units, or reach outside a function's domain.
        give = np.minimum(1.0, np.concatenate([scaling.variables, scaling.rows[rows]]))
        give[: problem.n_variables] *= batch.variables.completed(_unrelaxed(batch), limited) == 0
        # Nor may it let the terms of a row such as h * oh >= 1e-14 be zero.
        required = scaling.scale_rows(required_part(problem))[rows]
        of_slacks = give[problem.n_variables :]
        np.minimum(of_slacks, required / _SMALL_LIMIT, out=of_slacks, where=required > 0)
        owned = np.concatenate([batch.variables.owned, np.ones(len(rows), bool)])
        bounds = Bounds(lower, upper, give, owned, mu)
        super().__init__(batch, scaling, bounds, rows, np.full(len(rows), -1.0))
        self.mu, self._start = mu, batch.current

    def push_variables(self, push: float) -> Pushed:
        """Move the start inside its bounds."""
        bounds, n = self.bounds, self.n
        x = self.scaling.scale_variables(self._start.at.x)
        inside = pushed_inside(x, bounds.lower[:n], bounds.upper[:n], push)
        at = self._start.at
        if not np.array_equal(inside, x):
            at = Evaluation(self.batch.problem, self.scaling.unscale_variables(inside))
        self._pushed = inside, at
        everything = at.terms.sum() + at.rows.sum()
        return Pushed(self.batch.rows.linked(at.rows), maximum(not np.isfinite(everything)))

    def start(self, rows: Floats, push: float, warm: bool) -> Floats:
        """Give the slacks their rows' values. Returns the Lagrangian's gradient."""
        (x, at), bounds, n = self._pushed, self.bounds, self.n
        values = self.scaling.scale_rows(self.batch.rows.completed(at.rows, rows))[self.slack_row]
        w = np.concatenate([x, pushed_inside(values, bounds.lower[n:], bounds.upper[n:], push)])
        y = (
            self.scaling.scale_multipliers(self._start.multipliers)
            if warm
            else np.zeros(len(at.rows))
        )
        self.move_to(self.evaluate(w, at), y, np.ones(len(bounds.at)))
        return self.batch.variables.linked(self.lagrangian_gradient())

    def imply_bound_multipliers(self, gradient: Floats) -> None:
        """For a warm start: what the Lagrangian's gradient asks for at near bounds."""
        bounds, distances = self.bounds, self.here.distances
        complete = self.batch.variables.completed(self.lagrangian_gradient(), gradient)
        asked = bounds.sign * complete[bounds.at] * (distances < _NEAR)
        self.z = np.maximum(asked, self.mu / distances)

    def stored(self) -> Stored:
        bounds, n, m = self.bounds, self.n, len(self.y)
        lower, upper = (bounds.spread(self.z * (bounds.sign == side)) for side in (1, -1))
        by_row = np.zeros((3, m))
        by_row[:, self.slack_row] = self.here.w[n:], lower[n:], upper[n:]
        return Stored(
            self.here.w[:n], lower[:n], upper[:n], by_row[0], by_row[1], by_row[2], self.y
        )

    def resume(self, *vectors: Floats) -> None:
        stored, bounds = Stored(*vectors), self.bounds
        w, lower, upper = (
            np.concatenate([x, slack[self.slack_row]])
            for x, slack in zip(stored[:3], stored[3:6], strict=True)
        )
        inside = pushed_inside(w, bounds.lower, bounds.upper, _RESUMING_PUSH)
        w = np.where(bounds.spread(bounds.outside(w)) > 0, inside, w)
        z = np.where(bounds.sign > 0, lower[bounds.at], upper[bounds.at])
        self.move_to(self.evaluate(w), stored.y, z)
