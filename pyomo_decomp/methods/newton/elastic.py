"""A batch's side of the restoration problem (Wächter and Biegler 2006, section 3.3).

    min rho * sum(p + n) + zeta / 2 * |D (x - centre)|^2   with   residual(w) - p + n = 0

The elastic variables p and n are slacks, so the Newton system keeps its pattern and its ordering.
"""

from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, dot
from pyomo_decomp.batches.batch import Batch, BatchPoint
from pyomo_decomp.batches.reductions import maximum, minimum
from pyomo_decomp.methods.newton.barrier import Barrier, Trial, Unknowns
from pyomo_decomp.methods.newton.bounds import fraction_to_boundary, near_central
from pyomo_decomp.methods.newton.model_barrier import ModelBarrier

VIOLATION_WEIGHT = 1e3


def residual(batch: Batch) -> Floats:
    return batch.rows.linked(batch.roles[ModelBarrier.__name__].here.residual)


class ViolationMeasure(NamedTuple):
    """The violation is the sum of p and n to the power `norm`; zeta is mu to the other power."""

    norm: int = 1
    proximal_power: float = 0.5


class ElasticBarrier(Barrier):
    """Starts at the iterate of the model's barrier problem."""

    objective_weight = 0.0

    def __init__(
        self, batch: Batch, residual: Floats, mu: float, measure: ViolationMeasure
    ) -> None:
        model: ModelBarrier = batch.roles[ModelBarrier.__name__]
        self._model, self._size = model, len(model.here.w)
        self._norm, self._exponent = measure
        rows = self._rows = np.setdiff1d(np.flatnonzero(batch.rows.owned), batch.lifted_rows)
        bounds = model.bounds.with_nonnegative(2 * len(rows))
        slack_row = np.concatenate([model.slack_row, rows, rows])
        slack_sign = np.concatenate([model.slack_sign, np.repeat([-1.0, 1.0], len(rows))])
        super().__init__(batch, model.scaling, bounds, slack_row, slack_sign)
        self.mu = mu
        self._centre_on(model.here.w)

        elastic = self._central(batch.rows.completed(model.here.residual, residual)[rows])
        here = self.evaluate(np.concatenate([model.here.w, elastic]), model.here.at)
        z = mu / here.distances
        z[bounds.at < self._size] = np.minimum(model.z, VIOLATION_WEIGHT)
        self.move_to(here, np.zeros(len(model.y)), z)

    def _central(self, residual: Floats) -> Floats:
        """The p, then n, that solve the barrier problem for fixed w: their equation (33)."""
        half = self.mu / (2 * VIOLATION_WEIGHT)
        larger = half + np.abs(residual) / 2 + np.hypot(half, residual / 2)
        smaller = half * (1 + half / (np.hypot(half, residual / 2) + np.abs(residual) / 2))
        above = residual > 0
        return np.concatenate([np.where(above, larger, smaller), np.where(above, smaller, larger)])

    def _centre_on(self, w: Floats) -> None:
        self._centre = w[: self.n]
        self._nearness = self.batch.variables.owned / np.maximum(1.0, np.abs(self._centre)) ** 2
        self._nearness[self.batch.lifted_columns] = 0.0

    def recentre(self) -> None:
        self._centre_on(self.here.w)
        self.move_to(self.here, self.y, self.z)

    def set_mu(self, mu: float) -> None:
        self.mu = mu
        self.move_to(self.here, self.y, self.z)

    def objective(self, unknowns: Unknowns) -> float:
        if not np.isfinite(unknowns.at.terms.sum()):  # no point there is any use to the model
            return np.inf
        w = unknowns.w
        drift = self.mu**self._exponent * dot(self._nearness, (w[: self.n] - self._centre) ** 2)
        return float(
            VIOLATION_WEIGHT * (w[self._size :] ** self._norm).sum() / self._norm + drift / 2
        )

    def objective_gradient(self) -> Floats:
        w, gradient = self.here.w, np.zeros(len(self.here.w))
        gradient[: self.n] = self.mu**self._exponent * self._nearness * (w[: self.n] - self._centre)
        gradient[self._size :] = VIOLATION_WEIGHT * w[self._size :] ** (self._norm - 1)
        return gradient

    def objective_curvature(self) -> Floats:
        curvature = np.zeros(len(self.here.w))
        curvature[: self.n] = self.mu**self._exponent * self._nearness
        curvature[self._size :] = VIOLATION_WEIGHT * (self._norm - 1)
        return curvature

    def publish(self) -> None:
        """Its multipliers are not the model's."""
        super().publish()
        self.batch.current = BatchPoint(self.batch.current.at, np.zeros(len(self.y)))

    def publish_multipliers(self) -> None:
        """For each row, how much the least violation would fall if its limit gave way."""
        weights = self.scaling.scale_rows(self.y) / VIOLATION_WEIGHT
        self.batch.current = BatchPoint(self.batch.current.at, weights)

    def reset_elastic(self, residual: Floats) -> None:
        """Make its own rows hold again: the restoration of the restoration problem."""
        own = self.batch.rows.completed(self._in_model().residual, residual)[self._rows]
        w = np.concatenate([self.here.w[: self._size], self._central(own)])
        here = self.evaluate(w, self.here.at)
        z = np.where(self.bounds.at < self._size, self.z, self.mu / here.distances)
        self.move_to(here, np.zeros(len(self.y)), z)

    def _in_model(self) -> Unknowns:
        return self._model.evaluate(self.here.w[: self._size], self.here.at)

    def model_residual(self) -> Floats:
        return self.batch.rows.linked(self._in_model().residual)

    def model_trial(self) -> Trial:
        """This iterate, as the model's barrier problem judges it."""
        return self._model.judge(self._in_model())

    def multiplier_length(self) -> float:
        """All of restoration counts as one step, for which the bound multipliers get theirs."""
        model = self._model
        step = self.here.w[: self._size] - model.here.w
        self._dz = model.bounds.multiplier_step(model.here.distances, model.z, step, model.mu)
        return minimum(fraction_to_boundary(model.z, self._dz, model.mu))

    def largest_multiplier(self, length: float) -> float:
        return maximum((self._model.z + length * self._dz).max(initial=0.0))

    def hand_back(self, length: float, reset: bool) -> None:
        model, here = self._model, self._in_model()
        z = np.ones(len(model.z)) if reset else model.z + length * self._dz
        model.move_to(here, np.zeros(len(model.y)), near_central(z, here.distances, model.mu))
