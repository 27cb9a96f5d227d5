"""Factors that bring a problem's objective, rows and variables to a size near one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, entry_rows, largest, max_by, sum_by
from pyomo_decomp.algebra.problem import Problem

# Ipopt's nlp_scaling_max_gradient and nlp_scaling_min_value.
MAX_GRADIENT = 100.0
_MIN_FACTOR = 1e-8
_TINY_ROW = 1e-3
# A size within this factor of one is left at one.
_PLAIN_SIZE = 300.0
_PASSES = 10


@dataclass(frozen=True, eq=False)
class Scaling:
    """The scaled problem has `objective * f`, `rows * c` and `variables * x`.

    Its methods take each kind of quantity to the scaled problem, and back.
    """

    objective: float
    rows: Floats
    variables: Floats

    @classmethod
    def none(cls, problem: Problem) -> "Scaling":
        return cls(1.0, np.ones(problem.n_rows), np.ones(problem.n_variables))

    def restricted(self, variables: Ints, rows: Ints) -> "Scaling":
        return Scaling(self.objective, self.rows[rows], self.variables[variables])

    def scale_objective(self, value: float) -> float:
        return self.objective * value

    def scale_variables(self, x: Floats) -> Floats:
        return x * self.variables

    def unscale_variables(self, x: Floats) -> Floats:
        return x / self.variables

    def scale_rows(self, values: Floats) -> Floats:
        return values * self.rows

    def scale_multipliers(self, y: Floats) -> Floats:
        return y * self.objective / self.rows

    def unscale_multipliers(self, y: Floats) -> Floats:
        return y * self.rows / self.objective

    def scale_gradient(self, gradient: Floats) -> Floats:
        """Of the objective or the Lagrangian; also for bound multipliers."""
        return gradient * self.objective / self.variables

    def unscale_gradient(self, gradient: Floats) -> Floats:
        return gradient * self.variables / self.objective

    def jacobian_factors(self, rows: Ints, columns: Ints) -> Floats:
        """What scales the Jacobian's entries at these positions."""
        return self.rows[rows] / self.variables[columns]

    def hessian_factors(self, first: Ints, second: Ints) -> Floats:
        """What scales the entries of the Lagrangian's Hessian at these positions."""
        return self.objective / (self.variables[first] * self.variables[second])

    def sizes(self, x: Floats) -> Floats:
        """Each variable's magnitude, and at least one in scaled units."""
        return np.maximum(np.abs(x), 1 / self.variables)

    def refined(self, problem: Problem, x: Floats) -> "Scaling":
        """These factors with Ipopt's gradient-based scaling at `x` on top.

        Ipopt only scales down. A tiny objective or row is also scaled up here, because any point
        would otherwise seem to satisfy it.
        """
        slope = largest(problem.terms.gradient(x) / self.variables)
        return self.with_row_factors(problem, x).with_objective_factor(
            slope, lambda: slope_near(problem, x, self.variables)
        )

    def with_row_factors(self, problem: Problem, x: Floats) -> "Scaling":
        rows, sizes = problem.rows, self.sizes(x)
        partials = rows.partials(x)
        slopes = partials * self.jacobian_factors(rows.entry_function, rows.entry_column)
        steepest = max_by(rows.entry_function, slopes, len(rows))
        if (steepest > MAX_GRADIENT / 10).any():  # then repeated entries must be added up first
            jacobian = rows.jacobian(x)
            by_row = entry_rows(jacobian)
            slopes = jacobian.data * self.jacobian_factors(by_row, jacobian.indices)
            steepest = max_by(by_row, slopes, len(rows))
        factors = shrink(steepest)
        if (steepest < _TINY_ROW).any():
            changes = _slopes_near(problem, x, sizes) * sizes[rows.entry_column]
            change = self.scale_rows(max_by(rows.entry_function, changes, len(rows)))
            tiny = (change > 0) & (change < _TINY_ROW)
            factors[tiny] = 1 / change[tiny]
        return replace(self, rows=self.rows * factors)

    def with_objective_factor(self, slope: float, slope_nearby: Callable[[], float]) -> "Scaling":
        """Given the objective's largest slope in scaled variables, at the start and around it."""
        factor = float(shrink(np.array(self.objective * slope)))
        if self.objective * slope < 1 and 0 < (nearby := self.objective * slope_nearby()) < 1:
            factor = 1 / nearby
        return replace(self, objective=self.objective * factor)


def shrink(slope: Floats) -> Floats:
    """The factor that brings a slope down to `MAX_GRADIENT`."""
    return np.maximum(MAX_GRADIENT / np.fmax(slope, MAX_GRADIENT), _MIN_FACTOR)


def _around(problem: Problem, x: Floats, sizes: Floats) -> list[Floats]:
    """`x` and two points near it, since a gradient can vanish at `x` by chance."""
    move = np.random.default_rng(0).uniform(0.25, 0.5, len(x)) * sizes
    move = np.minimum(move, (problem.upper - problem.lower) / 4)
    move[problem.box_inputs] = 0.0  # a call is too dear for this
    return [
        np.where((problem.lower < p) & (p < problem.upper), p, x) for p in (x, x + move, x - move)
    ]


def _slopes_near(problem: Problem, x: Floats, sizes: Floats) -> Floats:
    """The largest magnitude of each of the rows' partial derivatives, at and around `x`."""
    partials = [problem.rows.partials(point) for point in _around(problem, x, sizes)]
    return np.abs(np.nan_to_num(partials, posinf=0, neginf=0)).max(axis=0)


def slope_near(problem: Problem, x: Floats, variables: Floats) -> float:
    """The objective's largest scaled slope at and around `x`."""
    points = _around(problem, x, np.maximum(np.abs(x), 1 / variables))
    gradients = (problem.terms.gradient(point) / variables for point in points)
    return max(largest(gradient[np.isfinite(gradient)]) for gradient in gradients)


def typical_size(problem: Problem, x: Floats, scaling: Scaling) -> Floats:
    """A magnitude for each variable: the user's scale, or else from its start, rows and bounds."""
    extent = np.maximum(-problem.lower, problem.upper)
    guess = np.maximum(np.abs(x), _implied_size(problem, x))
    if problem.rows.box_calls:
        guess = np.maximum(guess, _output_sizes(problem, x))
    # Wide bounds often only stand for infinity. They are believed if the rows send us that far.
    if (distance := _distance_to_rows(problem, x, guess)) > _PLAIN_SIZE**2:
        guess = np.where((np.abs(x) <= 1) & (extent < np.inf), np.maximum(guess, distance), guess)
    guess = np.minimum(guess, extent)
    return np.where((scaling.variables == 1) & (guess > 0), guess, 1 / scaling.variables)


def _output_sizes(problem: Problem, x: Floats) -> Floats:
    """What grey boxes give at `x`, since the start of an output is seldom chosen with care.

    The sizes pass on through equalities of two variables, which tie outputs to inputs.
    """
    (columns, own_rows), rows, sizes = problem.box_outputs, problem.rows, np.zeros(len(x))
    sizes[columns] = np.abs(rows.values(x)[own_rows] + x[columns])
    jacobian = rows.jacobian(x)
    tie = (np.diff(jacobian.indptr) == 2) & (problem.row_lower == problem.row_upper)
    tie[own_rows] = False
    entries = jacobian.indptr[:-1][tie] + np.array([[0], [1]])
    entries = entries[:, jacobian.data[entries].all(axis=0)]
    ends, slopes = jacobian.indices[entries], np.abs(jacobian.data[entries])
    for _ in range(2):  # to a variable of the model, and on to an input
        np.maximum.at(sizes, ends, (sizes[ends] * slopes)[::-1] / slopes)
    return sizes


def _distance_to_rows(problem: Problem, x: Floats, sizes: Floats) -> float:
    """How far variables must go to meet the rows that moves of `sizes` come nowhere near."""
    rows = problem.rows
    slopes, excess = _slopes_near(problem, x, sizes), np.abs(problem.excess(rows.values(x)))
    change = max_by(rows.entry_function, slopes * sizes[rows.entry_column], len(rows))
    # Only a constant slope says anything about so long a way.
    linear = (slopes > 0) & (slopes == np.abs(rows.partials(x)))
    far = linear & (excess > _PLAIN_SIZE * change)[rows.entry_function]
    return largest(excess[rows.entry_function[far]] / slopes[far])


def _implied_size(problem: Problem, x: Floats) -> Floats:
    """The sizes that equilibrate the Jacobian, where those are far from one; else one.

    In `power == 1e10 * flow`, the power is large and the flow small, whatever their starts.
    """
    rows, size = problem.rows, np.ones(len(x))
    slopes = _slopes_near(problem, x, np.maximum(np.abs(x), 1.0))
    if largest(slopes * np.maximum(np.abs(x), 1.0)[rows.entry_column]) < _PLAIN_SIZE**2:
        return size
    # A row is first brought to slopes around one, so that its own scale says nothing.
    logs, function, column = (
        np.log(slopes[slopes > 0]),
        rows.entry_function[slopes > 0],
        rows.entry_column[slopes > 0],
    )
    per_row, per_column = (
        np.maximum(np.bincount(i, minlength=n), 1)
        for i, n in ((function, len(rows)), (column, len(x)))
    )
    known = np.log(np.maximum(np.abs(x), 1.0))
    log_size = known
    for _ in range(_PASSES):
        level = sum_by(function, logs + log_size[column], len(rows)) / per_row
        implied = sum_by(column, level[function] - logs, len(x)) / per_column
        log_size = np.where(known > 0, known, implied)
    return np.where(np.abs(log_size) > np.log(_PLAIN_SIZE), np.exp(log_size), size)
