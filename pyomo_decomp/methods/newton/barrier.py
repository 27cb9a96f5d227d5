"""The barrier problem: min f(x) - mu * sum(log(distances to bounds)) with rows(x) - s = 0.

Its unknown w is the scaled variables x, then a slack s for each row. An equality's slack is fixed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest, max_by, sum_by
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.read.start import pushed_inside

# Bounds are widened a little, so that a model whose bounds leave no interior still has one.
# This is the most that a function may change when a variable is put back on its bound.
_RELAXATION = 1e-9
# A weak pull towards a lone bound, so that the barrier cannot push a variable to infinity.
_DAMPING = 1e-5
_MULTIPLIER_SPREAD = 1e10


class Trial(NamedTuple):
    """A point with its objective, its row residuals and their 1-norm."""

    w: Floats
    objective: float
    residual: Floats
    infeasibility: float


@dataclass
class Primal:
    """An iterate: unknowns, row multipliers, and a multiplier for each finite bound."""

    w: Floats
    y: Floats
    z: Floats
    mu: float


class Barrier:
    """Evaluates the scaled problem, and keeps iterates inside its bounds."""

    def __init__(self, problem: Problem, scaling: Scaling, start: Floats) -> None:
        self.problem, self.scaling, self.n = problem, scaling, problem.n_variables
        scale = np.concatenate([scaling.variables, scaling.rows])
        # A constant row has nothing to move, and the loop has checked it.
        constant = np.diff(problem.rows.pattern.indptr) == 0
        self._lower = scale * np.concatenate(
            [problem.lower, np.where(constant, -np.inf, problem.row_lower)]
        )
        self._upper = scale * np.concatenate(
            [problem.upper, np.where(constant, np.inf, problem.row_upper)]
        )
        self.fixed = self._lower == self._upper
        below, above = (
            np.flatnonzero(np.isfinite(side) & ~self.fixed) for side in (self._lower, self._upper)
        )
        self._at = np.concatenate([below, above])
        self._sign = np.repeat([1.0, -1.0], [len(below), len(above)])
        bound = np.concatenate([self._lower[below], self._upper[above]])
        slope = max_by(problem.rows.entry_column, problem.rows.partials(start), len(scale))
        widening = _RELAXATION * np.minimum(1.0, scale) / np.maximum(1.0, slope)
        self._bound = bound - self._sign * np.maximum(widening[self._at], 2e-15 * np.abs(bound))
        self._damping = _DAMPING * (np.bincount(self._at, minlength=len(scale))[self._at] == 1)

    def x(self, w: Floats) -> Floats:
        return w[: self.n] / self.scaling.variables

    def user_multipliers(self, y: Floats) -> Floats:
        return y * self.scaling.rows / self.scaling.objective

    def interior(self, x: Floats, push: float) -> Floats:
        """The unknowns for `x`, pushed inside their bounds no further than functions allow."""
        n = self.n
        for amount in (push, push * 1e-3, push * 1e-6):
            inside = pushed_inside(
                x * self.scaling.variables, self._lower[:n], self._upper[:n], amount
            )
            values = self.scaling.rows * self.problem.rows.values(inside / self.scaling.variables)
            w = np.concatenate(
                [inside, pushed_inside(values, self._lower[n:], self._upper[n:], push)]
            )
            trial = self.evaluate(w)
            if np.isfinite(trial.objective + trial.infeasibility):
                break
        return w

    def evaluate(self, w: Floats) -> Trial:
        x = self.x(w)
        with np.errstate(invalid="ignore", over="ignore"):
            residual = self.scaling.rows * self.problem.rows.values(x) - w[self.n :]
            objective = self.scaling.objective * self.problem.objective(x)
        return Trial(w, objective, residual, float(np.abs(residual).sum()))

    def objective_gradient(self, w: Floats) -> Floats:
        gradient = self.problem.terms.gradient(self.x(w)) * self.scaling.objective
        return np.concatenate([gradient / self.scaling.variables, np.zeros(len(w) - self.n)])

    def row_gradient(self, w: Floats, y: Floats) -> Floats:
        """The gradient of y.residual."""
        gradient = self.problem.rows.gradient(self.x(w), y * self.scaling.rows)
        return np.concatenate([gradient / self.scaling.variables, -y])

    def distances(self, w: Floats) -> Floats:
        # The floor stands in for a distance that rounding has wiped out.
        return np.maximum(
            self._sign * (w[self._at] - self._bound), 1e-17 * np.maximum(1e-3, np.abs(self._bound))
        )

    def _spread(self, by_bound: Floats) -> Floats:
        return sum_by(self._at, by_bound, len(self.fixed))

    def term(self, w: Floats, mu: float) -> float:
        distances = self.distances(w)
        return mu * float((self._damping * distances - np.log(distances)).sum())

    def term_gradient(self, w: Floats, mu: float) -> Floats:
        return self._spread(mu * self._sign * (self._damping - 1 / self.distances(w)))

    def curvature(self, point: Primal) -> Floats:
        return self._spread(point.z / self.distances(point.w))

    def bound_pull(self, point: Primal) -> Floats:
        return self._spread(self._sign * (point.z - point.mu * self._damping))

    def implied_multipliers(self, w: Floats, gradient: Floats, mu: float) -> Floats:
        """Bound multipliers for a warm start: what the gradient asks for at near bounds."""
        distances = self.distances(w)
        return np.maximum(self._sign * gradient[self._at] * (distances < 1e-2), mu / distances)

    def error(self, point: Primal, gradient: Floats) -> tuple[float, float]:
        """Stationarity and complementarity errors, given the gradient of f + y.residual."""
        total = np.abs(point.y).sum() + point.z.sum()
        unit = max(1.0, total / max(1, len(point.y) + len(point.z)) / 100)
        gaps = point.z * self.distances(point.w) - point.mu
        return largest((gradient - self.bound_pull(point))[~self.fixed]) / unit, largest(
            gaps
        ) / unit

    def longest_step(self, point: Primal, step: Floats) -> float:
        """The fraction-to-the-boundary rule."""
        return _fraction(self.distances(point.w), self._sign * step[self._at], point.mu)

    def move(self, point: Primal, step: Floats, length: float) -> None:
        """Move w, and the bound multipliers by their own longest step."""
        distances = self.distances(point.w)
        change = (point.mu - point.z * self._sign * step[self._at]) / distances - point.z
        point.w = point.w + length * step
        central = point.mu / self.distances(point.w)
        z = point.z + _fraction(point.z, change, point.mu) * change
        point.z = np.clip(z, central / _MULTIPLIER_SPREAD, central * _MULTIPLIER_SPREAD)


def _fraction(room: Floats, change: Floats, mu: float) -> float:
    fastest = float((-change / room).max(initial=0.0))
    keep = max(0.99, 1 - mu)
    return 1.0 if fastest <= keep else keep / fastest
