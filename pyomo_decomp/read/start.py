"""Finds a start at which every function and its gradient are defined."""

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Mask
from pyomo_decomp.algebra.functions import Functions
from pyomo_decomp.algebra.problem import Problem

_TRIES = 60


def undefined(functions: Functions, x: Floats) -> Mask:
    """The functions whose value or gradient is not finite at `x`."""
    bad = ~np.isfinite(functions.values(x))
    bad[functions.entry_function[~np.isfinite(functions.partials(x))]] = True
    return bad


def pushed_inside(x: Floats, lower: Floats, upper: Floats, push: float) -> Floats:
    """`x` moved strictly inside its bounds, as Ipopt's bound_push and bound_frac do."""
    with np.errstate(invalid="ignore"):
        low = lower + push * np.minimum(np.maximum(1.0, np.abs(lower)), upper - lower)
        high = upper - push * np.minimum(np.maximum(1.0, np.abs(upper)), upper - lower)
    return np.fmin(np.fmax(x, low), high)


def usable_start(problem: Problem, given: Floats) -> Floats:
    """`given` within its bounds, with only the variables of undefined functions moved.

    Returns the last point tried if none works.
    """
    x = origin = problem.clip(given)
    random = np.random.default_rng(0)
    for attempt in range(_TRIES):
        suspect = np.zeros(len(x), bool)
        for functions in (problem.terms, problem.rows):
            suspect[functions.entry_column[undefined(functions, x)[functions.entry_function]]] = (
                True
            )
        if not suspect.any():
            break
        if attempt == 0:
            trial = origin
        elif attempt < 4:
            trial = random.uniform(0.5, 1.0, len(x))
        else:
            distance = 10.0 ** random.uniform(-2, attempt / 12, len(x))
            sign = random.choice((-1.0, 1.0), len(x))
            trial = origin + sign * distance * (1 + np.abs(origin))
        x = np.where(suspect, pushed_inside(trial, problem.lower, problem.upper, 1e-2), x)
    return x
