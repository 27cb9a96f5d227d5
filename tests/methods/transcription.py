"""Dual ADMM and centralised ALC on the geometric problem, with NumPy and SciPy alone.

Equation numbers are those of Xu, Fadel, Wiecek and Guarneri. They give ALC's settings but not its
formulas, which are stated below. Each function returns the objective of every round.
"""

import numpy as np
from scipy.optimize import brentq

# Both inequalities of (30) are active, so for a given copy y of z5 each subproblem has a closed
# form: z1^2 = 4 / y^2 + y^2, and z2^2 = 2 + 2 y^2. Their sum is least at 2 + 4 sqrt(3).
OBJECTIVES = (lambda y: 4 / y**2 + y**2, lambda y: 2 + 2 * y**2)
LOWER_BOUND = 1e-3


def _minimiser(j, coordination):
    """Of subproblem j, with `coordination(j, y)` added. The sum is convex in y."""

    def slope(y):
        """By a complex step, which is exact to rounding."""
        y = complex(y, 1e-20)
        return (OBJECTIVES[j](y) + coordination(j, y)).imag / y.imag

    return LOWER_BOUND if slope(LOWER_BOUND) >= 0 else brentq(slope, LOWER_BOUND, 1e3)


def _sweep(coordination):
    copies = np.array([_minimiser(j, coordination) for j in range(2)])
    return copies, sum(f(y) for f, y in zip(OBJECTIVES, copies, strict=True))


def _meets_rule_29(c, previous, epsilon):
    return np.abs(c - previous).max() < epsilon and np.abs(c).max() < epsilon


def dual_admm(epsilon, rho=1.0, beta=1.0):
    selection = np.array([1.0, -1.0])
    z, p, previous, objectives = np.zeros(2), np.zeros(2), np.inf, []

    def coordination(j, y):
        return rho / 2 * (v + (p[j] + selection[j] * y) / rho) ** 2  # (25)

    while True:
        v = z.mean() - p.mean() / rho  # (24)
        copies, objective = _sweep(coordination)
        objectives.append(objective)
        z = v + (p + selection * copies) / rho  # (26)
        c = selection @ copies  # (28)
        if _meets_rule_29(c, previous, epsilon):
            return objectives
        p = p + rho * (v - z)  # (27)
        rho, previous = beta * rho, c  # (31)


def centralised_alc(epsilon, w=1.0, beta=1.1, gamma=0.9):
    """With c = copy - target, a subproblem adds v c + (w c)^2, and the master minimises their sum.

    After each sweep v grows by 2 w^2 c, and w by the factor beta where |c| did not fall below gamma
    times its last value.
    """
    target, v, w = 1.0, np.zeros(2), np.full(2, w)
    # Copies and target all start at one, so the first c is compared with zero.
    previous, objectives = np.zeros(2), []

    def coordination(j, y):
        return v[j] * (y - target) + (w[j] * (y - target)) ** 2

    while True:
        copies, objective = _sweep(coordination)
        objectives.append(objective)
        target = (v + 2 * w**2 * copies).sum() / (2 * w**2).sum()
        c = copies - target
        if _meets_rule_29(c, previous, epsilon):
            return objectives
        v = v + 2 * w**2 * c
        w, previous = np.where(np.abs(c) > gamma * np.abs(previous), beta * w, w), c
