"""The KKT check that alone can declare convergence. docs/results.md states it in full."""

from dataclasses import dataclass

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest, sum_by
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling, shrink

# As in Ipopt, scaling may excuse an error by this factor at most.
_LENIENCY = 100.0
# Errors below this fraction of the numbers that make up a row are rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Check:
    """How well a point and its multipliers meet the first-order conditions.

    Attributes
    ----------
    violation
        The largest violation of a row or bound, in the user's units.
    feasibility, stationarity, complementarity
        The three errors, scaled as Ipopt scales them.
    strict_error
        What a solve aims for once `error` passes: no scaling carried over from a poor start, and
        an objective that is itself right to the tolerance.
    reduced_cost
        The bound multipliers: positive at a lower bound, negative at an upper one.
    imbalance
        What those leave of the Lagrangian's gradient.
    mismatch
        The spread of each shared variable's copies, if the method had copies.
    """

    x: Floats
    multipliers: Floats
    reduced_cost: Floats
    imbalance: Floats
    objective: float
    violation: float
    feasibility: float
    stationarity: float
    complementarity: float
    strict_error: float
    mismatch: Floats | None = None

    @property
    def error(self) -> float:
        return max(self.feasibility, self.stationarity, self.complementarity)


def check(problem: Problem, scaling: Scaling, x: Floats, multipliers: Floats, tol: float) -> Check:
    """Evaluate the original problem at `x`. Whatever is not finite gives an infinite error."""
    rows = problem.rows
    with np.errstate(all="ignore"):
        # A multiplier of the wrong sign would hide a direction of descent.
        y = np.clip(
            multipliers,
            np.where(problem.row_lower > -np.inf, -np.inf, 0),
            np.where(problem.row_upper < np.inf, np.inf, 0),
        )
        objective, gradient = problem.objective(x), problem.terms.gradient(x)
        values, partials = rows.values(x), rows.partials(x)
        pulls = partials * y[rows.entry_function]
        residual = gradient + sum_by(rows.entry_column, pulls, len(x))

        excess, outside = np.abs(problem.excess(values)), largest(x - problem.clip(x))
        bulk = sum_by(rows.entry_function, np.abs(partials * x[rows.entry_column]), len(y))
        beyond_rounding = largest(excess / np.maximum(1.0, bulk * _ROUNDING / tol))
        feasibility = _worst(
            largest((excess - _ROUNDING / 20 * bulk).clip(min=0) * scaling.rows),
            beyond_rounding / _LENIENCY,
            outside,
        )

        # A residual is either a bound multiplier or an error, whichever is the smaller fault.
        distance = np.where(residual > 0, x - problem.lower, problem.upper - x)
        distance = (distance - _ROUNDING * np.abs(x)).clip(min=0)
        at_bound = distance * scaling.variables < 1
        reduced_cost = np.where(at_bound, residual, 0.0)
        slack = np.where(y > 0, problem.row_upper - values, values - problem.row_lower)
        slack = np.where(y == 0, 0.0, slack)
        bound_gaps = np.abs(reduced_cost) * np.where(at_bound, distance, 0.0)
        loose = np.abs(residual - reduced_cost)
        unexplained = loose / scaling.variables
        open_gaps = (
            np.abs(y)
            * (slack - _ROUNDING * bulk).clip(min=0)
            * (problem.row_lower < problem.row_upper)
        )

        # The factor that Ipopt would choose if it were started here.
        fresh = max(
            scaling.objective, float(shrink(np.array(largest(gradient / scaling.variables))))
        )
        factor = max(scaling.objective, fresh / _LENIENCY)
        dual_errors = _worst(largest(unexplained)), _worst(largest(bound_gaps), largest(open_gaps))

        # Where the gradient itself vanishes, its size says little about the objective's error.
        flat = scaling.objective * largest(gradient / scaling.variables) < 1e-3
        demanding = max(fresh, flat * _LENIENCY * scaling.objective)
        gap = bound_gaps.sum() + np.abs(y * slack).sum()
        magnitude = max(abs(objective), 1 / max(scaling.objective, 1.0))
        relative_gap = gap / magnitude

        # One steep term, or very large variables, can make any error look small once it is
        # scaled. So what one variable could still gain must be small beside the objective too.
        stake = max(magnitude, float(np.abs(gradient * x).sum()))
        forces = np.abs(gradient) + sum_by(rows.entry_column, np.abs(pulls), len(x))
        sizes = np.maximum(np.abs(x), 1 / scaling.variables)
        gains = np.nan_to_num(loose * np.minimum(sizes / stake, 1 / forces)) / _LENIENCY
        stationarity = _worst(factor * dual_errors[0])
        if max(stationarity, feasibility) <= tol < largest(gains):
            # Curvature limits the gain, but is dear, so it is asked only when it decides.
            gains = np.fmin(gains, loose**2 / (2 * stake * _curvatures(problem, x, y)))
        stationarity = _worst(stationarity, largest(gains))
        complementarity = _worst(dual_errors[1] * max(factor, 1 / (_LENIENCY * stake)))
    if not np.isfinite(objective):
        dual_errors = stationarity, complementarity = np.inf, np.inf
    return Check(
        x,
        y,
        reduced_cost,
        unexplained,
        objective,
        _worst(largest(excess), outside),
        feasibility,
        stationarity,
        complementarity,
        _worst(feasibility, beyond_rounding, demanding * max(dual_errors), 4 * relative_gap),
    )


def _curvatures(problem: Problem, x: Floats, y: Floats) -> Floats:
    """The diagonal of the Lagrangian's Hessian, where it is positive."""
    diagonal = np.zeros(len(x))
    for (first, second), entries in (
        (problem.terms.hessian_entries, problem.terms.hessian(x)),
        (problem.rows.hessian_entries, problem.rows.hessian(x, y)),
    ):
        diagonal += sum_by(first, entries * (first == second), len(x))
    return np.where(diagonal > 0, diagonal, 0.0)


def _worst(*errors: float) -> float:
    return max(np.inf if np.isnan(error) else float(error) for error in errors)
