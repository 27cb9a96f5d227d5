"""Second derivatives of a vector function, from its Jacobians at the points seen so far.

The formulas are those of Nocedal and Wright (2006), chapter 6.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest

# Lengths are relative. Over a shorter step a Jacobian changes by little more than its own noise,
# and a farther point, such as a wild trial, says nothing about this one.
_SHORTEST_STEP = 1e-8
_FARTHEST = 3.0
# An update whose denominator is this small, relatively, is skipped.
_SKIP = 1e-8
# Each point seen lets a step go this many times further in a direction that none has explored.
_GROWTH = 4.0
# A new point is paired with the nearest of this many, since several solvers may take turns.
_RECENT_POINTS = 10
# So many pairs are kept for each variable, and so many more, if memory allows.
_PAIRS_PER_VARIABLE, _SPARE_PAIRS = 3, 10
_MAX_NUMBERS = 2**23


class _Point(NamedTuple):
    x: Floats
    jacobian: Floats


class SecantHessian:
    """Quasi-Newton updates, made afresh for each weighting of the functions.

    Keeping whole Jacobians lets the weights change between iterations, as multipliers do. The
    updates are BFGS while every step has shown positive curvature. Otherwise they are symmetric
    rank-one, which can be indefinite, as a constraint's curvature is.
    """

    def __init__(self) -> None:
        self._recent: deque[_Point] = deque(maxlen=_RECENT_POINTS)
        self._pairs: deque[tuple[_Point, _Point]] = deque()
        self._first_curvature = _GROWTH

    def note(self, x: Floats, jacobian: Floats) -> None:
        point, sizes = _Point(x, jacobian), 1 + np.abs(x)
        if self._recent:
            nearest = min(self._recent, key=lambda other: np.linalg.norm((other.x - x) / sizes))
            if largest((nearest.x - x) / sizes) < _SHORTEST_STEP:
                return
            self._pairs.append((nearest, point))
            room = min(_PAIRS_PER_VARIABLE * len(x), _MAX_NUMBERS // jacobian.size) + _SPARE_PAIRS
            if len(self._pairs) > room:
                self._pairs.popleft()
        self._recent.append(point)
        self._first_curvature /= _GROWTH

    def weighted(self, x: Floats, jacobian: Floats, weights: Floats) -> Floats:
        """The Hessian of the weighted sum of the functions, whose Jacobian at `x` is given."""
        sizes = 1 + np.abs(x)
        # Steps, and the changes of the gradient over them, in variables of size one.
        pairs = [
            ((end.x - start.x) / sizes, (weights @ end.jacobian - weights @ start.jacobian) * sizes)
            for start, end in self._pairs
            if max(largest((start.x - x) / sizes), largest((end.x - x) / sizes)) < _FARTHEST
        ]
        # With this curvature, a first step is no longer than the variables are large.
        curvature = self._first_curvature * largest(np.abs(weights) @ np.abs(jacobian) * sizes)
        convex = bool(pairs) and all(
            _is_usable(step @ change, step, change) for step, change in pairs
        )
        hessian = (_bfgs if convex else _rank_one)(pairs, curvature, len(x))
        return hessian / np.outer(sizes, sizes)


def _is_usable(product: Any, step: Floats, other: Floats) -> bool:
    return bool(product > _SKIP * largest(step) * largest(other))


def _bfgs(pairs: list[tuple[Floats, Floats]], curvature: float, size: int) -> Floats:
    step, change = pairs[-1]
    hessian = (curvature + (change @ change) / (step @ change)) * np.eye(size)
    for step, change in pairs:
        predicted = hessian @ step
        if _is_usable(step @ predicted, step, predicted):
            hessian += np.outer(change, change / (step @ change))
            hessian -= np.outer(predicted, predicted / (step @ predicted))
    return hessian


def _rank_one(pairs: list[tuple[Floats, Floats]], curvature: float, size: int) -> Floats:
    hessian = curvature * np.eye(size)
    for step, change in pairs:
        error = change - hessian @ step
        if _is_usable(abs(step @ error), step, error):
            hessian += np.outer(error, error / (step @ error))
    return hessian
