"""The finite bounds of a barrier problem's unknowns, and their logarithmic terms."""

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Mask, dot, sum_by
from pyomo_decomp.algebra.problem import Problem

# Bounds are relaxed a little, so that a model whose bounds leave no interior still has one: by
# Ipopt's amount at first, and then in step with mu, so that the answer does not profit from it.
_RELAXATION = 1e-8
_RELAXATION_PER_MU = 0.1
_ULPS = 1e-15
# Wächter and Biegler's kappa_d, which keeps the barrier from pushing a variable to infinity.
_DAMPING = 1e-5
# Their kappa_Sigma: how far a bound multiplier may stray from mu over its distance.
_MULTIPLIER_SPREAD = 1e10
# Operations that are defined for all arguments.
_TOTAL = frozenset(
    (
        *("constant", "number", "keep", "again", "+", "-", "*", "neg", "abs", "max", "min"),
        *("exp", "sin", "cos", "tanh", "sinh", "cosh", "atan", "asinh"),
    )
)


def limited_domain(problem: Problem) -> Floats:
    """Positive for the variables of elements that may be undefined just beyond a bound."""
    limited = np.zeros(problem.n_variables)
    for group in (*problem.terms.groups, *problem.rows.groups):
        if not all(map(_is_total, group.shape.tokens)):
            limited[group.columns] = 1.0
    return limited


def _is_total(token: object) -> bool:
    if isinstance(token, tuple) and token[0] == "power":
        return token[2] >= 0 and token[2] == int(token[2])
    return isinstance(token, int) or (token[0] if isinstance(token, tuple) else token) in _TOTAL


class Bounds:
    """Lower bounds, then upper ones. Arrays "by bound" are in that order.

    `give` is how much each unknown's bounds are relaxed, as a multiple of the usual amount. Only
    the bounds of `owned` unknowns count in sums.
    """

    def __init__(self, lower: Floats, upper: Floats, give: Floats, owned: Mask, mu: float) -> None:
        self.lower, self.upper, self.give, self.owned = lower, upper, give, owned
        free = lower < upper
        below, above = (
            np.flatnonzero(free & (lower > -np.inf)),
            np.flatnonzero(free & (upper < np.inf)),
        )
        self.at = np.concatenate([below, above])
        self.sign = np.concatenate([np.ones(len(below)), np.full(len(above), -1.0)])
        self.weight = owned[self.at].astype(float)
        self._limit = np.concatenate([lower[below], upper[above]])
        lone = np.bincount(self.at, minlength=len(lower))[self.at] == 1
        self._damping = _DAMPING * lone
        # Stands in for a distance that rounding has wiped out.
        self._least_distance = np.maximum(_ULPS / 100 * np.abs(self._limit), 1e-150)
        self._relaxed = self._relaxed_for(mu)

    def with_nonnegative(self, count: int) -> "Bounds":
        """These bounds as they are relaxed now, and `count` more non-negative unknowns."""
        lower, upper, below = self.lower.copy(), self.upper.copy(), self.sign > 0
        lower[self.at[below]], upper[self.at[~below]] = self._relaxed[below], self._relaxed[~below]
        return Bounds(
            np.concatenate([lower, np.zeros(count)]),
            np.concatenate([upper, np.full(count, np.inf)]),
            np.zeros(len(lower) + count),
            np.concatenate([self.owned, np.ones(count, bool)]),
            0.0,
        )

    def _relaxed_for(self, mu: float) -> Floats:
        give = self.give[self.at]
        amount = min(_RELAXATION, _RELAXATION_PER_MU * mu) * give
        return self._limit - self.sign * np.maximum(
            amount, _ULPS * np.abs(self._limit) * (give > 0)
        )

    def tighten(self, w: Floats, mu: float) -> Floats:
        """Relax only as `mu` allows. Returns `w`, moved to keep half of each distance at least."""
        if _RELAXATION_PER_MU * mu >= _RELAXATION:
            return w
        before, self._relaxed = self.distances(w), self._relaxed_for(mu)
        lacking = before / 2 - self.sign * (w[self.at] - self._relaxed)
        if not (lacking > 0).any():
            return w
        return w + self.spread(self.sign * np.maximum(lacking, 0.0))

    def distances(self, w: Floats) -> Floats:
        return np.maximum(self.sign * (w[self.at] - self._relaxed), self._least_distance)

    def outside(self, w: Floats) -> Floats:
        return (self.sign * (w[self.at] - self._relaxed) <= 0).astype(float)

    def spread(self, by_bound: Floats) -> Floats:
        return sum_by(self.at, by_bound, len(self.lower))

    def term(self, distances: Floats) -> float:
        """The barrier term, before it is multiplied by mu."""
        return dot(self.weight, self._damping * distances - np.log(distances))

    def term_gradient(self, distances: Floats) -> Floats:
        return self.spread(self.weight * self.sign * (self._damping - 1 / distances))

    def dual_term(self, z: Floats) -> Floats:
        """What the bound multipliers take from the Lagrangian's gradient."""
        return self.spread(self.weight * self.sign * z)

    def curvature(self, distances: Floats, z: Floats) -> Floats:
        return self.spread(self.weight * z / distances)

    def multiplier_step(self, distances: Floats, z: Floats, step: Floats, mu: float) -> Floats:
        return (mu - z * self.sign * step[self.at]) / distances - z

    def longest_step(self, distances: Floats, step: Floats, mu: float) -> float:
        return fraction_to_boundary(distances, self.sign * step[self.at], mu)


def fraction_to_boundary(room: Floats, change: Floats, mu: float) -> float:
    fastest = -float((change / room).min(initial=0.0))
    keep = min(max(0.99, 1 - mu), 1 - 1e-12)
    return 1.0 if fastest <= keep else keep / fastest


def near_central(z: Floats, distances: Floats, mu: float) -> Floats:
    central = mu / distances
    return np.minimum(np.maximum(z, central / _MULTIPLIER_SPREAD), central * _MULTIPLIER_SPREAD)
