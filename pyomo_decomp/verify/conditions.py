"""The conditions of the final check, one function each. docs/results.md states them in words.

Each gives an amount for every row or every variable. All are in the user's units.
"""

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, sum_by
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling

# Evaluating a sum errs by up to this fraction of its terms' magnitudes: about twenty ulps.
_EVALUATION_ERROR = 5e-15
# A row's unscaled violation may be this fraction of its terms' magnitudes, whatever `tol` is.
_RELATIVE_VIOLATION = 1e-13
# A row's constant part below this may be what rounding left of zero.
_SMALLEST_TRACE = 1e-16
# A scaled variable beyond these may be what an interior point method left of zero or of infinity.
_CLEARLY_NONZERO, _CLEARLY_FINITE = 1e-4, 1e4
# A small one is not zero if it makes up this share of a row that determines its terms.
_DETERMINED_SHARE = 1e-3
# Nothing holds a variable whose residual is this share of the terms that should cancel in it.
_UNBALANCED = 0.1
# A far bound often only stands for infinity, so such a variable moves this share of the way.
_SHARE_OF_ROOM = 1e-3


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


def required_part(problem: Problem) -> Floats:
    """How far from zero each row's variable terms must add up to."""
    return np.abs(problem.excess(problem.rows.offset))


def clearly_nonzero(x: Floats, scaling: Scaling) -> Mask:
    return scaling.scale_variables(np.abs(x)) >= _CLEARLY_NONZERO


def clearly_finite(x: Floats, scaling: Scaling) -> Mask:
    return scaling.scale_variables(np.abs(x)) <= _CLEARLY_FINITE


def count_in_rows(problem: Problem, variables: Mask) -> Floats:
    rows = problem.rows
    return sum_by(rows.entry_function, variables.astype(float)[rows.entry_column], len(rows))


def may_hold_at_infinity(required: Floats, n_small: Floats, n_large: Floats) -> Mask:
    """Rows such as 1/r == 0, whose terms are small because a variable is large."""
    return (required == 0) & (n_small == 0) & (n_large > 0)


def determined_part(problem: Problem, nonzero: Mask, sizes: Floats) -> Floats:
    """Of each equality: the sum of the `sizes`, |x dc/dx|, in elements of `nonzero` variables."""
    rows = problem.rows
    small = (~nonzero).astype(float)[rows.entry_column]
    doubtful = sum_by(rows.entry_element, small, len(rows.element_function))
    total = sum_by(rows.entry_function, sizes * (doubtful == 0)[rows.entry_element], len(rows))
    return np.where(problem.row_lower == problem.row_upper, total, 0.0)


def determines_terms(required: Floats, determined: Floats, scaling: Scaling) -> Mask:
    """The rows whose terms cannot all be zero, and so have a size of their own."""
    return (required + determined) * np.maximum(scaling.rows, 1.0) > _SMALLEST_TRACE


def trace_violation(excess: Floats, row_size: Floats) -> Floats:
    """A row's violation over its own terms, squared. It counts if the row determines those.

    So `h * oh == 1e-14` does not hold at h = 0, though it is violated by far less than `tol`.
    """
    return np.where(excess == 0, 0.0, excess / row_size) ** 2


def determined_variables(problem: Problem, sizes: Floats, row_size: Floats, rows: Mask) -> Floats:
    """For each variable, in how many of the determining `rows` it is a notable term."""
    entry_row = problem.rows.entry_function
    notable = rows[entry_row] & (sizes >= _DETERMINED_SHARE * row_size[entry_row])
    return sum_by(problem.rows.entry_column, notable.astype(float), problem.n_variables)


def trace_requirement(required: Floats, determined: Floats, scaling: Scaling) -> Floats:
    """The `required` part of the rows that hold nothing but trace quantities."""
    is_trace = (determined == 0) & (scaling.scale_rows(required) < _CLEARLY_NONZERO)
    return np.where(is_trace & determines_terms(required, determined, scaling), required, 0.0)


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


def free_move(residual: Floats, diagonal: Floats, room: Floats) -> Floats:
    """How far a variable would go if no row held it: until its curvature or its bound stops it."""
    return np.where(diagonal > 0, residual / diagonal, np.where(room < np.inf, room, 0.0))


def unbalanced_move(residual: Floats, term_sizes: Floats, diagonal: Floats, room: Floats) -> Floats:
    """The free move of a variable whose rows do not in fact hold it, however slight its slope."""
    move = free_move(residual, diagonal, _SHARE_OF_ROOM * room)
    return np.where(residual > _UNBALANCED * term_sizes, move, 0.0)


def natural_move(sizes: Floats, leverage: Floats, free: Floats, room: Floats) -> Floats:
    """How far a variable might sensibly move: by its own size, and further if its units ask.

    `leverage` is the sum, over its rows, of |dc/dx| over the row's magnitude. A variable in no row
    makes its `free` move.
    """
    return np.minimum(room, np.fmax(sizes, np.where(leverage > 0, 1 / leverage, free)))


def variable_gain(residual: Floats, move: Floats, curvature: Floats) -> Floats:
    """The most that the Lagrangian's quadratic model falls as each variable makes its `move`."""
    return np.where(residual == 0, 0.0, residual * np.fmin(move, residual / (2 * curvature)))


def compliance(problem: Problem, partials: Floats, diagonal: Floats) -> Floats:
    """For each row, the sum of (dc/dx)^2 over x's curvature; infinite if an x has none."""
    rows = problem.rows
    each = partials**2 / np.maximum(diagonal, 0.0)[rows.entry_column]
    return sum_by(rows.entry_function, np.where(partials == 0, 0.0, each), len(rows))


def repair_cost(excess: Floats, magnitude: Floats, compliance: Floats) -> Floats:
    """The least that curvature adds to the objective as each row's violation is removed.

    Among tiny variables, a violation far below `tol` can be worth the whole objective.
    """
    beyond_rounding = np.maximum(excess - _EVALUATION_ERROR * magnitude, 0.0)
    return np.where(compliance > 0, beyond_rounding**2 / (2 * compliance), 0.0)


def relative_step(before: Floats, x: Floats, scaling: Scaling) -> Floats:
    return np.abs(x - before) / scaling.sizes(x)
