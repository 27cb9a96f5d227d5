"""A batch's side of the final check.

Sums over shared variables and rows go to the coordinator, and come back complete in the next call.
"""

from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest, sum_by
from pyomo_decomp.batches.batch import Batch, Evaluation, hessian_entries
from pyomo_decomp.batches.reductions import maximum, total
from pyomo_decomp.verify import conditions

# Moving x by one ulp changes the gradient by this much times |H||x|.
_ULP = 2.3e-16


class Sums(NamedTuple):
    """First by variable, then by row."""

    gradient: Floats
    lagrangian_gradient: Floats
    term_sizes: Floats
    values: Floats
    magnitude: Floats


class Errors(NamedTuple):
    """The dual errors are not yet multiplied by the objective's scale."""

    linked: Floats
    objective: float
    term_sizes: float
    largest_variable: float
    largest_slope: float
    violation: float
    scaled_violation: float
    unscaled_violation: float
    stationarity: float
    complementarity: float


class SecondSums(NamedTuple):
    """First by variable, then by row."""

    diagonal: Floats
    rounding: Floats
    leverage: Floats
    constant: Floats
    determined: Floats


class Gap(NamedTuple):
    gain: float
    trace_violation: float


class Probe(NamedTuple):
    """The objective's terms here, against their values when every variable moves by its size."""

    largest_ratio: float
    log_sum: float
    n_terms: int


class Vectors(NamedTuple):
    """First by variable, then by row."""

    x: Floats
    reduced_cost: Floats
    imbalance: Floats
    multipliers: Floats
    excess: Floats


class LocalCheck:
    """Judges the batch's current point. Call the methods in their order."""

    def __init__(self, batch: Batch, tol: float) -> None:
        self._batch, self._tol = batch, tol
        self._problem = batch.problem

    def objective(self) -> float:
        return total(float(self._batch.current.at.terms.sum()))

    def sums(self, has_objective: bool) -> Sums:
        batch, rows = self._batch, self._problem.rows
        at, n = batch.current.at, self._problem.n_variables
        y = conditions.signed_multipliers(self._problem, batch.current.multipliers)
        self._at, self._y = at, y if has_objective else np.zeros(len(y))
        products = at.partials * self._y[rows.entry_function]
        sizes = np.abs(at.partials * at.x[rows.entry_column])
        self._sums = Sums(
            at.gradient,
            at.gradient + sum_by(rows.entry_column, products, n),
            np.abs(at.gradient) + sum_by(rows.entry_column, np.abs(products), n),
            at.rows,
            sum_by(rows.entry_function, np.where(sizes < np.inf, sizes, 0.0), len(rows)),
        )
        return Sums(*batch.linked(self._sums, 3))

    def errors(self, totals: Sums, second: SecondSums | None = None) -> Errors:
        """With `second`, what rounding x does to the gradient is not counted either."""
        problem, scaling, x = self._problem, self._batch.scaling, self._at.x
        sums = self._sums = Sums(*self._batch.completed(self._sums, totals, 3))
        excess = self._excess = np.abs(problem.excess(sums.values))
        outside = largest(x - problem.clip(x))
        self._residual = conditions.dual_residual(sums.lagrangian_gradient, sums.term_sizes)
        if second:
            rounding = self._batch.variables.completed(self._second.rounding, second.rounding)
            self._residual = np.maximum(self._residual - rounding, 0.0)
        room = self._room = conditions.room_to_descend(problem, x, sums.lagrangian_gradient)
        # A residual is either a bound multiplier or an error, whichever is the smaller fault.
        at_bound = self._at_bound = scaling.scale_variables(room) < 1
        self._imbalance = np.where(at_bound, 0.0, self._residual) / scaling.variables
        self._row_gap = conditions.row_gap(problem, sums.values, sums.magnitude, self._y)
        bound_gap = largest(np.where(at_bound, self._residual * room, 0.0))
        scaled = conditions.scaled_violation(excess, sums.magnitude, scaling)
        unscaled = conditions.unscaled_violation(excess, sums.magnitude, self._tol)
        return Errors(
            self._batch.variables.linked(x * self._batch.variables.owned),
            total(float(self._at.terms.sum())),
            total(float(np.abs(self._at.terms).sum())),
            maximum(largest(x)),
            maximum(largest(sums.gradient / scaling.variables)),
            maximum(largest(excess) + outside),
            maximum(largest(scaled) + outside),
            maximum(largest(unscaled) + outside),
            maximum(largest(self._imbalance)),
            maximum(np.maximum(bound_gap, largest(np.where(excess > 0, 0.0, self._row_gap)))),
        )

    def second_sums(self) -> SecondSums:
        batch, problem, at = self._batch, self._problem, self._at
        rows, n = problem.rows, problem.n_variables
        first, second = hessian_entries(problem)
        self._hessian = first, second, at.hessian(1.0, self._y)
        diagonal = sum_by(first, self._hessian[2] * (first == second), n)
        spread = conditions.off_diagonal_sums(*self._hessian, np.abs(at.x))
        row_size = self._sums.magnitude + np.abs(self._sums.values)
        leverage = np.where(at.partials == 0, 0.0, at.partials / row_size[rows.entry_function])
        self._second = SecondSums(
            diagonal,
            _ULP * (np.abs(diagonal * at.x) + spread),
            sum_by(rows.entry_column, np.abs(leverage), n),
            np.where(batch.rows.owned, np.abs(problem.row_lower - rows.offset), 0.0),
            conditions.determined_part(problem, batch.scaling, at.x, at.partials),
        )
        return SecondSums(*batch.linked(self._second, 3))

    def off_diagonal(self, totals: SecondSums) -> Floats:
        self._second = SecondSums(*self._batch.completed(self._second, totals, 3))
        first, second, entries = self._hessian
        weights, used = conditions.curvature_weights(self._second.diagonal), entries != 0
        used &= first != second
        self._off = conditions.off_diagonal_sums(first[used], second[used], entries[used], weights)
        return self._batch.variables.linked(self._off)

    def gap(self, off_diagonal: Floats) -> Gap:
        batch, second = self._batch, self._second
        curvature = conditions.assured_curvature(
            second.diagonal, batch.variables.completed(self._off, off_diagonal)
        )
        residual = np.maximum(self._residual - second.rounding, 0.0)
        move = conditions.natural_move(
            batch.scaling.sizes(self._at.x), second.leverage, residual, second.diagonal, self._room
        )
        gains = conditions.variable_gain(residual, move, curvature)
        trace = conditions.trace_violation(
            self._problem, self._excess, self._sums.magnitude, second.constant, second.determined
        )
        gain = gains[batch.variables.owned].sum() + self._row_gap[batch.rows.owned].sum()
        return Gap(total(float(gain)), maximum(largest(trace)))

    def probe(self) -> Probe:
        problem, x = self._problem, self._at.x
        # Unequal moves, or a term such as (x - y)^2 would not notice them.
        move = self._batch.scaling.sizes(x) * (1 + 0.01 * np.cos(self._batch.variables.number))
        moved = [Evaluation(problem, problem.clip(x + sign * move)).terms for sign in (1, -1)]
        there = np.abs(np.nan_to_num(moved, posinf=0, neginf=0)).max(axis=0)
        here = np.abs(self._at.terms)
        return Probe(
            maximum(largest(np.where(here == 0, 0.0, here / there))),
            total(float(np.log(there[there > 0]).sum())),
            total(np.count_nonzero(there)),
        )

    def vectors(self) -> Vectors:
        reduced_cost = np.where(self._at_bound, self._sums.lagrangian_gradient, 0.0)
        return Vectors(self._at.x, reduced_cost, self._imbalance, self._y, self._excess)
