"""A batch's side of the final check.

Sums over shared variables and rows go to the coordinator, and come back complete in the next call.
"""

from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest, sum_by
from pyomo_decomp.algebra.products import Entries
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
    required: Floats
    determined: Floats
    n_small: Floats
    n_large: Floats


class ThirdSums(NamedTuple):
    """By variable, and by row."""

    off_diagonal: Floats
    compliance: Floats


class Gap(NamedTuple):
    """`step` is the largest relative move since the point that was checked before."""

    gain: float
    step: float
    degrees_of_freedom: int
    row_curvatures: int


class Traces(NamedTuple):
    """The worst trace violation: of the rows known to determine their terms, and of the others."""

    violation: float
    undecided: float
    determined_variables: Floats


class Probe(NamedTuple):
    """The objective's terms here, against their values when every variable moves by its size."""

    largest_ratio: float
    log_sum: float
    n_terms: int


class OwnScale(NamedTuple):
    """Sums of the objective's terms' magnitudes, in which no variable is taken to be of size one.

    They are: with every variable moved by its own magnitude; with all at zero; and for the moves
    that rows of trace quantities require.
    """

    moved: float
    at_zero: float
    required: float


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
        rows, shape = batch.problem.rows, (batch.problem.n_rows, batch.problem.n_variables)
        self._jacobian = Entries(rows.entry_function, rows.entry_column, shape)
        self._transposed = Entries(rows.entry_column, rows.entry_function, shape[::-1])
        self._last_two: tuple[Floats, ...] = ()

    def note_step(self) -> None:
        self._last_two = (*self._last_two[-1:], self._batch.current.at.x)

    def objective(self) -> float:
        return total(float(self._batch.current.at.terms.sum()))

    def sums(self, has_objective: bool) -> Sums:
        batch, rows = self._batch, self._problem.rows
        at = batch.current.at
        y = conditions.signed_multipliers(self._problem, batch.current.multipliers)
        self._at, self._y = at, y if has_objective else np.zeros(len(y))
        self._slopes = slopes = np.abs(at.partials)
        magnitude = self._jacobian.times(slopes, np.abs(at.x))
        if not np.isfinite(magnitude.sum()):
            magnitude = sum_by(rows.entry_function, self._sizes(), len(rows))
        self._sums = Sums(
            at.gradient,
            at.gradient + self._transposed.times(at.partials, self._y),
            np.abs(at.gradient) + self._transposed.times(slopes, np.abs(self._y)),
            at.rows,
            magnitude,
        )
        return Sums(*batch.linked(self._sums, 3))

    def _sizes(self) -> Floats:
        """|x dc/dx| by entry, where that is finite."""
        sizes = self._slopes * np.abs(self._at.x[self._problem.rows.entry_column])
        return np.where(sizes < np.inf, sizes, 0.0)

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
        self._hessian = first, second, at.hessian(1.0, self._y, approximate=False)
        diagonal = sum_by(first, self._hessian[2] * (first == second), n)
        spread = conditions.off_diagonal_sums(*self._hessian, np.abs(at.x))
        row_size = self._sums.magnitude + np.abs(self._sums.values)
        leverage = np.where(at.partials == 0, 0.0, at.partials / row_size[rows.entry_function])
        self._nonzero = conditions.clearly_nonzero(at.x, batch.scaling)
        by_variable = sum_by(rows.entry_column, np.abs(leverage), n)
        # A grey box hides its terms, so a slope that vanishes there says nothing of the units.
        by_variable[problem.box_inputs] += 1 / batch.scaling.sizes(at.x)[problem.box_inputs]
        self._second = SecondSums(
            diagonal,
            _ULP * (np.abs(diagonal * at.x) + spread),
            by_variable,
            np.where(batch.rows.owned, conditions.required_part(problem), 0.0),
            conditions.determined_part(problem, self._nonzero, self._sizes()),
            conditions.count_in_rows(problem, ~self._nonzero),
            conditions.count_in_rows(problem, ~conditions.clearly_finite(at.x, batch.scaling)),
        )
        return SecondSums(*batch.linked(self._second, 3))

    def third_sums(self, totals: SecondSums) -> ThirdSums:
        self._second = SecondSums(*self._batch.completed(self._second, totals, 3))
        (first, second, entries), diagonal = self._hessian, self._second.diagonal
        weights, used = conditions.curvature_weights(diagonal), (entries != 0) & (first != second)
        self._third = ThirdSums(
            conditions.off_diagonal_sums(first[used], second[used], entries[used], weights),
            conditions.compliance(self._problem, self._at.partials, diagonal),
        )
        self._determined = self._second.determined
        return ThirdSums(*self._batch.linked(self._third, 1))

    def gap(self, totals: ThirdSums) -> Gap:
        batch, problem = self._batch, self._problem
        third = ThirdSums(*batch.completed(self._third, totals, 1))
        gains = self._variable_gains(third.off_diagonal)
        costs = conditions.repair_cost(self._excess, self._sums.magnitude, third.compliance)
        gain = gains[batch.variables.owned].sum() + (self._row_gap + costs)[batch.rows.owned].sum()
        step = conditions.relative_step(self._last_two[0], self._at.x, batch.scaling)
        free = np.count_nonzero(batch.variables.owned & (problem.lower < problem.upper))
        equalities = np.count_nonzero(batch.rows.owned & (problem.row_lower == problem.row_upper))
        curvatures = len(problem.rows.hessian_entries[0])
        return Gap(
            total(float(gain)), maximum(largest(step)), total(free - equalities), total(curvatures)
        )

    def _variable_gains(self, off_diagonal: Floats) -> Floats:
        second, room = self._second, self._room
        residual = np.maximum(self._residual - second.rounding, 0.0)
        sizes = np.fmax(
            self._batch.scaling.sizes(self._at.x),
            conditions.unbalanced_move(residual, self._sums.term_sizes, second.diagonal, room),
        )
        free = conditions.free_move(residual, second.diagonal, room)
        move = conditions.natural_move(sizes, second.leverage, free, room)
        curvature = conditions.assured_curvature(second.diagonal, off_diagonal)
        return conditions.variable_gain(residual, move, curvature)

    def traces(self, determined: Floats) -> Traces:
        batch, problem, second = self._batch, self._problem, self._second
        required = second.required
        self._determined = batch.rows.completed(self._determined, determined)
        rows = conditions.determines_terms(required, self._determined, batch.scaling)
        row_size = self._sums.magnitude + required
        violation = conditions.trace_violation(self._excess, row_size)
        violation[conditions.may_hold_at_infinity(required, second.n_small, second.n_large)] = 0.0
        self._notable = conditions.determined_variables(problem, self._sizes(), row_size, rows)
        return Traces(
            maximum(largest(violation[rows])),
            maximum(largest(violation[~rows & (problem.row_lower == problem.row_upper)])),
            batch.variables.linked(self._notable),
        )

    def follow_traces(self, determined_variables: Floats) -> Floats:
        """A trace quantity that one row determines helps to determine the terms of others."""
        self._nonzero |= self._batch.variables.completed(self._notable, determined_variables) > 0
        self._determined = conditions.determined_part(self._problem, self._nonzero, self._sizes())
        return self._batch.rows.linked(self._determined)

    def _terms_around(self, sizes: Floats) -> Floats:
        """Each term's larger magnitude, after moves of about `sizes` up and down."""
        problem, x, number = self._problem, self._at.x, self._batch.variables.number
        # Unequal moves, or a term such as (x - y)^2 would not notice them.
        moves = sizes * (1 + np.cos(number) / 2), -sizes * (1 + np.sin(number) / 2)
        up, down = (np.abs(problem.terms.values(problem.clip(x + move))) for move in moves)
        return np.maximum(np.where(up < np.inf, up, 0.0), np.where(down < np.inf, down, 0.0))

    def probe(self) -> Probe:
        here = np.abs(self._at.terms)
        there = self._terms_around(self._batch.scaling.sizes(self._at.x))
        return Probe(
            maximum(largest(np.where(here == 0, 0.0, here / there))),
            total(float(np.log(there[there > 0]).sum())),
            total(np.count_nonzero(there)),
        )

    def own_scale(self) -> OwnScale:
        at, rows, second = self._at, self._problem.rows, self._second
        needed = conditions.trace_requirement(
            second.required, second.determined, self._batch.scaling
        )
        change = needed[rows.entry_function] * self._sums.gradient[rows.entry_column] / at.partials
        return OwnScale(
            total(float(self._terms_around(np.abs(at.x)).sum())),
            total(float(np.nansum(np.abs(Evaluation(self._problem, 0 * at.x).terms)))),
            total(float(np.abs(change[np.isfinite(change)]).sum())),
        )

    def vectors(self) -> Vectors:
        reduced_cost = np.where(self._at_bound, self._sums.lagrangian_gradient, 0.0)
        return Vectors(self._at.x, reduced_cost, self._imbalance, self._y, self._excess)
