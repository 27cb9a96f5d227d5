"""Descent without derivatives: searches along each variable, and along a whole sweep."""

from collections.abc import Callable

import numpy as np

from pyomo_decomp.algebra.anderson import Anderson
from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.methods.sdm.colour import MERIT_PRECISION, Colour

# A parabola's probes, relative to the variable: the first, and the least that rounding allows.
_FIRST_PROBE, _SMALLEST_PROBE = 0.1, 1e-5
# A parabola is trusted this many probes far, and its probe shrinks this many times at most.
_TRUSTED_PROBES, _PROBE_SHRINK = 10, 8
# The longest extrapolation, in sweeps: Anderson's, and as doublings of the sweep.
_MAX_ANDERSON_STEP, _MAX_DOUBLINGS = 1e6, 30


def first_probe(x: Floats) -> Floats:
    return _FIRST_PROBE * (1 + np.abs(x))


def line_searches(
    colour: Colour, x: Floats, probe: Floats, overshoot: float = 1.0
) -> tuple[Floats, Floats]:
    """One derivative-free parabolic search on each one-variable block.

    It steps `overshoot` times as far as the vertex, which below 2 still descends.
    `probe` holds a step for every variable, and is updated. Returns the merits before and after.
    """
    start, lower, upper = x[colour.variables], colour.lower, colour.upper
    near = h = probe[colour.variables]
    far = -h
    if colour.bounded:
        h = np.minimum(h, (upper - lower) / 3)
        near = np.where(start + h <= upper, h, -h)
        far = np.where((lower <= start - near) & (start - near <= upper), -near, 2 * near)
    points = start, start + near, start + far
    here, at_near, at_far = merits = colour.merits(x, points)
    with np.errstate(all="ignore"):
        chord = (at_near - here) / near
        curvature = ((at_far - here) / far - chord) / (far - near)
        slope = chord - curvature * near
        # Without positive curvature the vertex is infinitely far downhill.
        vertex = -slope / (2 * np.where(curvature > 0, curvature, 0.0))
    vertex[np.isnan(vertex)] = 0.0
    trusted = _TRUSTED_PROBES * h / overshoot
    value = colour.clip(start + overshoot * np.minimum(np.maximum(vertex, -trusted), trusted))
    best = colour.merit(x, value)
    # Near the minimum the parabola knows more than the rounded merits do.
    best -= MERIT_PRECISION * np.abs(here)
    if overshoot > 1:
        best[best <= here] = -np.inf
    for point, merit in zip(points, merits, strict=True):
        np.copyto(value, point, where=merit < best)
        np.minimum(merit, best, out=best)
    x[colour.variables] = value
    probe[colour.variables] = np.maximum(
        np.maximum(np.abs(value - start), h / _PROBE_SHRINK), _SMALLEST_PROBE * (1 + np.abs(value))
    )
    return here, best


def accelerated(
    anderson: Anderson,
    before: Floats,
    after: Floats,
    sizes: Floats,
    project: Callable[[Floats], tuple[Floats, float]],
) -> Floats:
    """A point at least as good as a sweep's result: Anderson's, or one further along the sweep.

    `project` makes a point admissible and gives its merit.
    """
    best, lowest = project(after)
    candidate, merit = project(anderson.advance(before, after, 1 / sizes, _MAX_ANDERSON_STEP))
    if anderson.extrapolated and merit <= lowest + 2 * MERIT_PRECISION * abs(lowest):
        return candidate
    for power in range(_MAX_DOUBLINGS):
        candidate, merit = project(after + 2.0**power * (after - before))
        if not merit < lowest:
            break
        best, lowest = candidate, merit
    return best
