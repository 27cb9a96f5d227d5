"""When and how far a coordinator lowers the barrier parameter at which its blocks are solved."""

import numpy as np

# For the scaled objective: from an earlier solution, and the last.
WARM_BARRIER, LEAST_BARRIER = 1e-6, 1e-20
# The parameter falls once Newton's step would gain no more than this many times as much, or this
# much for each bound and inequality.
CENTRED, _CENTRED_PER_LIMIT = 10.0, 0.03
# Once the barrier costs less than this part of the objective, the path is nearly straight, and the
# parameter falls a hundredfold, not tenfold.
_SLIGHT_SHARE = 1e-3


def is_near(gain: float, barrier: float, n_limits: int) -> bool:
    """Whether a point that can still `gain` so much scaled objective is near the central path."""
    return gain <= max(CENTRED, _CENTRED_PER_LIMIT * n_limits) * barrier


def barrier_share(cost: float, objective: float, objective_size: float) -> float:
    """The barrier's `cost` as a part of the objective. From one up, the barrier only misleads.

    An objective that is merely near zero keeps the share at a half.
    """
    return cost / max(abs(objective), min(2 * cost, objective_size), np.finfo(float).tiny)


def lowered(barrier: float, share: float) -> float:
    if not share:
        return LEAST_BARRIER
    return rounded(max(barrier / (100 if share < _SLIGHT_SHARE else 10), LEAST_BARRIER))


def rounded(barrier: float) -> float:
    """To a power of ten, since block solvers keep a set-up for each value."""
    return float(f"{barrier:.0e}")
