"""The conditions of the final check, one function each. docs/results.md states them in words.

Each gives an amount for every row or every variable. All are in the user's units.
"""

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, sum_by
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling

# Evaluating a sum errs by up to this fraction of its terms' magnitudes: about twenty ulps.
_EVALUATION_ERROR = 5e-15
# A row's unscaled violation may be this fraction of its terms' magnitudes, whatever `tol` is.
_RELATIVE_VIOLATION = 1e-13
# A row's constant part below this may be what rounding left of zero.
_SMALLEST_TRACE = 1e-16
# A scaled variable below this may be what an interior point method left of zero.
_CLEARLY_NONZERO = 1e-4


def signed_multipliers(problem: Problem, y: Floats) -> Floats:
    """`y` without those that point to a missing limit, which would hide a direction of descent."""
    missing = np.where(y > 0, problem.row_upper == np.inf, problem.row_lower == -np.inf)
    return np.where(missing & (y == y), 0.0, y)


def scaled_violation(excess: Floats, magnitude: Floats, scaling: Scaling) -> Floats:
    """Feasibility as Ipopt measures it. `magnitude` is the sum of |x dc/dx| in each row."""
    return scaling.scale_rows(np.maximum(excess - _EVALUATION_ERROR * magnitude, 0.0))


def unscaled_violation(excess: Floats, magnitude: Floats, tol: float) -> Floats:
    """Feasibility in the user's units, except in rows too large for `tol` to be reached."""
    return excess / np.maximum(1.0, magnitude * (_RELATIVE_VIOLATION / tol))


def determined_part(problem: Problem, scaling: Scaling, x: Floats, partials: Floats) -> Floats:
    """The sum of |x dc/dx| in each row, over the elements whose variables are clearly not zero."""
    rows = problem.rows
    small = (scaling.scale_variables(np.abs(x)) < _CLEARLY_NONZERO).astype(float)
    doubtful = sum_by(rows.entry_element, small[rows.entry_column], len(rows.element_function)) > 0
    sizes = np.abs(partials * x[rows.entry_column]) * ~doubtful[rows.entry_element]
    return sum_by(rows.entry_function, sizes, len(rows))


def trace_violation(
    problem: Problem, excess: Floats, magnitude: Floats, constant: Floats, determined: Floats
) -> Floats:
    """An equality's violation over its own terms, squared, if the row determines those terms.

    So `h * oh == 1e-14` does not hold at h = 0, though it is violated by far less than `tol`.
    """
    applies = (problem.row_lower == problem.row_upper) & (constant + determined > _SMALLEST_TRACE)
    return np.where(applies, excess / (magnitude + constant), 0.0) ** 2


def dual_residual(lagrangian_gradient: Floats, term_sizes: Floats) -> Floats:
    """The magnitude of the Lagrangian's gradient, less what rounding in its terms explains."""
    return np.maximum(np.abs(lagrangian_gradient) - _EVALUATION_ERROR * term_sizes, 0.0)


def room_to_descend(problem: Problem, x: Floats, lagrangian_gradient: Floats) -> Floats:
    """How far each variable can move downhill before it meets a bound."""
    distance = np.where(lagrangian_gradient > 0, x - problem.lower, problem.upper - x)
    return np.maximum(distance - _EVALUATION_ERROR * np.abs(x), 0.0)


def row_gap(problem: Problem, values: Floats, magnitude: Floats, y: Floats) -> Floats:
    """Each multiplier times the distance to the limit that it points to, on either side of it."""
    limit = np.where(y > 0, problem.row_upper, problem.row_lower)
    distance = np.abs(values - limit) - _EVALUATION_ERROR * (magnitude + np.abs(limit))
    return np.where(y == 0, 0.0, np.abs(y) * np.maximum(distance, 0.0))


def off_diagonal_sums(first: Ints, second: Ints, entries: Floats, weights: Floats) -> Floats:
    """For each row of a symmetric matrix, the sum of |entry| times its column's weight."""
    sizes, n = np.abs(entries) * (first != second), len(weights)
    return sum_by(first, sizes * weights[second], n) + sum_by(second, sizes * weights[first], n)


def curvature_weights(diagonal: Floats) -> Floats:
    """The scaling that gives the Hessian a unit diagonal; infinite where none does."""
    return 1 / np.sqrt(np.maximum(diagonal, 0.0))


def assured_curvature(diagonal: Floats, weighted_off_diagonal: Floats) -> Floats:
    """A diagonal that the Hessian exceeds in every direction, by Gershgorin's theorem."""
    return np.fmax(diagonal - weighted_off_diagonal * np.sqrt(np.maximum(diagonal, 0.0)), 0.0)


def natural_move(
    sizes: Floats, leverage: Floats, residual: Floats, diagonal: Floats, room: Floats
) -> Floats:
    """How far a variable might sensibly move: by its own size, and further if its units ask.

    `leverage` is the sum, over its rows, of |dc/dx| over the row's magnitude. A variable in no row
    is stopped by its own curvature, or else by its bound.
    """
    alone = np.where(diagonal > 0, residual / diagonal, np.where(room < np.inf, room, 0.0))
    return np.minimum(room, np.fmax(sizes, np.where(leverage > 0, 1 / leverage, alone)))


def variable_gain(residual: Floats, move: Floats, curvature: Floats) -> Floats:
    """The most that the Lagrangian's quadratic model falls as each variable makes its `move`."""
    return np.where(residual == 0, 0.0, residual * np.fmin(move, residual / (2 * curvature)))
