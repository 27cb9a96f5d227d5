"""Finds a start at which every function and its gradient are defined."""

from collections.abc import Callable

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Mask
from pyomo_decomp.algebra.functions import Functions
from pyomo_decomp.algebra.lifting import Lifting
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.deadline import check_deadline

_TRIES = 60
# The first try only leaves the bounds. The next few are near one, where most functions are defined.
_TRIES_NEAR_ONE = 4
# The rest go further afield, up to 1e5 times the start.
_TRIES_PER_DECADE = 12
# Ipopt's default.
_BOUND_PUSH = 1e-2


def undefined(functions: Functions, x: Floats) -> Mask:
    """The functions whose value or gradient is not finite at `x`."""
    bad = ~np.isfinite(functions.values(x))
    if not (finite := np.isfinite(functions.partials(x))).all():
        bad[functions.entry_function[~finite]] = True
    return bad


def pushed_inside(x: Floats, lower: Floats, upper: Floats, push: float) -> Floats:
    """`x` moved strictly inside its bounds, as Ipopt's bound_push and bound_frac do."""
    with np.errstate(invalid="ignore"):
        low = lower + push * np.minimum(np.maximum(1.0, np.abs(lower)), upper - lower)
        high = upper - push * np.minimum(np.maximum(1.0, np.abs(upper)), upper - lower)
    return np.fmin(np.fmax(x, low), high)


def usable_start(
    problem: Problem, given: Floats, lifting: Lifting, hopeless: Callable[[], bool]
) -> tuple[Floats, bool]:
    """`given` within its bounds, with only the variables of undefined functions moved.

    Also says whether that point is usable. If none is, it is the last one tried. The search
    goes no further than leaving the bounds if it is then `hopeless()`.
    """
    x = origin = lifting.consistent(problem.clip(given))
    if not (suspects := _suspects(problem, x)).any():
        return x, True
    random = np.random.default_rng(0)
    for attempt in range(_TRIES):
        check_deadline()
        if attempt == 0:
            trial = origin
        elif attempt < _TRIES_NEAR_ONE:
            trial = random.uniform(0.5, 1.0, len(x))
        else:
            distance = 10.0 ** random.uniform(-2, attempt / _TRIES_PER_DECADE, len(x))
            sign = random.choice((-1.0, 1.0), len(x))
            trial = origin + sign * distance * (1 + np.abs(origin))
        trial = pushed_inside(trial, problem.lower, problem.upper, _BOUND_PUSH)
        x = lifting.consistent(np.where(lifting.with_operands(suspects), trial, x))
        if not (suspects := _suspects(problem, x)).any():
            return x, True
        if attempt == 0 and hopeless():
            break
    return x, False


def _suspects(problem: Problem, x: Floats) -> Mask:
    """The variables of the functions that are undefined at `x`."""
    found = np.zeros(len(x), bool)
    for functions in (problem.terms, problem.rows):
        if (bad := undefined(functions, x)).any():
            found[functions.entry_column[bad[functions.entry_function]]] = True
    return found
