"""Derivatives by differences of second order, at points within bounds."""

from collections.abc import Callable

import numpy as np

from pyomo_decomp.algebra.arrays import Floats


def differences(
    function: Callable[[Floats], Floats], point: Floats, lower: Floats, upper: Floats, step: float
) -> Floats:
    """A row for each coordinate: the slope of `function` along it, or zero if it cannot move.

    `step` is relative. A difference is central where there is room, and else one-sided.
    """
    centre: list[Floats] = []

    def at(i: int, move: float) -> Floats:
        if not move:
            centre[:] = centre or [function(point)]
            return centre[0]
        moved = point.copy()
        moved[i] = min(max(point[i] + move, lower[i]), upper[i])
        return function(moved)

    def slope(i: int) -> Floats:
        below, above = point[i] - lower[i], upper[i] - point[i]
        h = min(step * max(1.0, abs(point[i])), (below + above) / 4)
        if not h > 0:
            return np.zeros_like(at(i, 0))
        if min(below, above) >= h:
            return (at(i, h) - at(i, -h)) / (2 * h)
        h = h if above > below else -h
        return (4 * at(i, h) - 3 * at(i, 0) - at(i, 2 * h)) / (2 * h)

    return np.array([slope(i) for i in range(len(point))])
