"""Factors that bring a problem's objective, rows and variables to a size near one."""

from dataclasses import dataclass

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, entry_rows, largest, max_by
from pyomo_decomp.algebra.problem import Problem

# Ipopt's nlp_scaling_max_gradient and nlp_scaling_min_value.
MAX_GRADIENT = 100.0
_MIN_FACTOR = 1e-8


@dataclass(frozen=True, eq=False)
class Scaling:
    """The scaled problem has `objective * f`, `rows * c` and `variables * x`."""

    objective: float
    rows: Floats
    variables: Floats

    @classmethod
    def none(cls, problem: Problem) -> "Scaling":
        return cls(1.0, np.ones(problem.n_rows), np.ones(problem.n_variables))

    def refined(self, problem: Problem, x: Floats) -> "Scaling":
        """These factors with Ipopt's gradient-based scaling at `x` on top.

        Ipopt only scales down. A tiny objective is also scaled up here, because any point
        would otherwise look stationary.
        """
        jacobian = problem.rows.jacobian(x)
        slopes = jacobian.data / self.variables[jacobian.indices]
        row_slope = self.rows * max_by(entry_rows(jacobian), slopes, problem.n_rows)
        slope = self.objective * largest(problem.terms.gradient(x) / self.variables)
        nearby = self.objective * slope_near(problem, x, self.variables)
        factor = 1 / nearby if 0 < nearby < 1 else float(shrink(np.array(slope)))
        return Scaling(self.objective * factor, self.rows * shrink(row_slope), self.variables)


def shrink(slope: Floats) -> Floats:
    """The factor that brings a slope down to `MAX_GRADIENT`."""
    return np.maximum(MAX_GRADIENT / np.fmax(slope, MAX_GRADIENT), _MIN_FACTOR)


def slope_near(problem: Problem, x: Floats, variables: Floats) -> float:
    """The objective's largest scaled slope at and around `x`, which may itself be a minimum."""
    move = np.random.default_rng(0).uniform(0.25, 0.5, len(x)) * np.maximum(abs(x), 1 / variables)
    move = np.minimum(move, (problem.upper - problem.lower) / 4)
    slopes = []
    for nearby in (x, x + move, x - move):
        inside = (problem.lower < nearby) & (nearby < problem.upper)
        gradient = problem.terms.gradient(np.where(inside, nearby, x)) / variables
        slopes.append(largest(gradient[np.isfinite(gradient)]))
    return max(slopes)


def typical_size(problem: Problem, x: Floats, scaling: Scaling) -> Floats:
    """A magnitude for each variable: the user's scale, or else from its start and bounds."""
    guess = np.minimum(np.maximum(np.abs(x), 1.0), np.maximum(-problem.lower, problem.upper))
    return np.where((scaling.variables == 1) & (guess > 0), guess, 1 / scaling.variables)
