"""A block's barrier problem: Newton steps on it, and the sensitivity of its solution.

With a barrier parameter mu > 0, a block's solution is a smooth function of the terms that the
coordinator adds. Signs and the damping of one-sided bounds are Ipopt's (Wächter and Biegler, 2006),
so that both find the same point. All is scaled as the block solver sees it. Variables and then the
rows' slacks are treated alike: each has a value, two limits and two multipliers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, largest, sum_by
from pyomo_decomp.algebra.factorisation import (
    Factorisation,
    PivotedFactorisation,
    rounding_left,
    upper_triangle,
)
from pyomo_decomp.subproblems.line_search import Direction, LineSearch, Values
from pyomo_decomp.subproblems.subproblem import Guess, Outcome, Sensitivity, Subproblem, Verdict

_MAX_STEPS = 60
# A barrier problem is solved to this fraction of its parameter.
_INEXACTNESS = 1e-5
# An error this many times the first one means that the solution has moved too far.
_DIVERGENCE = 1e6
# Ipopt's kappa_d: a slope that keeps a variable with one bound from running away from it.
_DAMPING = 1e-5
# Limits closer than this, relative to their size, are an equality.
_NO_ROOM = 1e-10
# Shifts of the diagonal: without pivoting, and with it, where they only stand in for lost rank.
_SHIFT, _PIVOTED_SHIFTS = 1e-9, (1e-13, 1e-9, 1e-6)
_CONVEXIFYING_SHIFTS = 1e-4, 1e-2, 1.0, 1e2, 1e4, 1e6, 1e8
_RIGID = 1e30
# Relative errors: of a value, and of an objective that sums many.
_VALUE_ROUNDING, _OBJECTIVE_ROUNDING = 1e-13, 1e-14
# A solve without pivoting that leaves this much of its right-hand side, refined once, is too poor.
_POOR_SOLVE = 1e-3
# The most numbers in the right-hand sides that are solved for at once.
_CHUNK = 4_000_000
# The lower limit's distance grows with a value, and the upper limit's shrinks.
_SIDES = np.array([[1.0], [-1.0]])


@dataclass
class _Iterate:
    """`distance` and `z` have a row for each side. Where there is no limit they are 1 and 0."""

    values: Floats
    y: Floats
    distance: Floats
    z: Floats


class NewtonSystem(NamedTuple):
    """The lower triangle and the right-hand side for the scaled variables and row multipliers.

    `merit` is the barrier objective, unscaled, to within `rounding`. `decrement` gives the scaled
    gain that a solution of the system predicts. `is_centred` says whether the point is at the
    barrier parameter.
    """

    matrix: sp.csr_array
    right: Floats
    decrement: Callable[[Floats], float]
    merit: float
    rounding: float
    n_limits: int
    is_centred: bool


class BarrierProblem:
    """Holds the derivatives and factors of one subproblem at the last point that it saw."""

    def __init__(self, subproblem: Subproblem) -> None:
        problem, scaling, n = subproblem.problem, subproblem.scaling, subproblem.n_free
        self._problem, self._scaling, self._n = problem, scaling, n
        self._scale = scale = np.concatenate([scaling.variables[:n], scaling.rows])
        lower = np.concatenate([problem.lower[:n], problem.row_lower])
        upper = np.concatenate([problem.upper[:n], problem.row_upper])
        self._limits = scale * np.array([lower, upper])
        self._fixed = upper - lower < _NO_ROOM * np.maximum(
            1.0, np.abs(np.nan_to_num(lower, neginf=0))
        )
        self._limited = np.isfinite(self._limits) & ~self._fixed
        self._damping = _DAMPING * (_SIDES * self._limited).sum(axis=0)

        rows = problem.rows
        self._free_partials = np.flatnonzero(rows.entry_column < n)
        self._row = rows.entry_function[self._free_partials]
        self._column = rows.entry_column[self._free_partials]
        self._partial_scale = scaling.rows[self._row] / scale[self._column]
        first, second = np.hstack([problem.terms.hessian_entries, rows.hessian_entries])
        self._free_curvature = np.flatnonzero((first < n) & (second < n))
        first, second = first[self._free_curvature], second[self._free_curvature]
        self._curvature_scale = 1 / (scale[first] * scale[second])
        self._assemble = upper_triangle(
            np.concatenate([first, n + self._row]),
            np.concatenate([second, self._column]),
            len(scale),
        )
        self._lower_triangle = self._assemble.pattern.copy()
        self._upper_triangle = self._lower_triangle.T
        self._diagonal = self._lower_triangle.indptr[1:] - 1
        self._unpivoted: Factorisation | None = None
        self._pivoted = PivotedFactorisation(self._upper_triangle)
        self._needs_pivots, self._evaluations = False, 0

    def follow(
        self, guess: Guess, tol: float, expired: Callable[[], bool], convexify: bool = False
    ) -> Outcome:
        """Primal-dual Newton steps from `guess`. Negative curvature ends them, unless `convexify`.

        The verdict is `SOLVED` only at a point whose error is small beside the barrier parameter,
        or near `tol` and kept from falling by rounding. With `convexify` it may be a saddle point.
        """
        mu, verdict = guess.barrier, Verdict.FAILED
        first = previous = np.inf
        line_search, self._evaluations = LineSearch(self._problem.n_rows), 0
        goal = max(_INEXACTNESS * mu, min(tol, max(mu, _VALUE_ROUNDING / 100)))
        with np.errstate(all="ignore"):
            point = self._start(guess)[0]
            self._move_inside(point)
            for step in range(_MAX_STEPS + 1):
                error = self._error(point, mu)
                centred = largest((point.distance * point.z - mu) * self._limited) <= 1e-3 * mu
                if step and centred and (error <= goal or previous / 2 < error <= 1e3 * tol):
                    verdict = Verdict.SOLVED
                    break
                first, previous = first if step else max(error, mu, tol), error
                if not error < _DIVERGENCE * first or expired():
                    break
                if not self._step(point, mu, line_search, convexify):
                    break
        n, unit = self._n, self._scale / self._scaling.objective
        bound_multipliers = (point.z[1] - point.z[0])[:n] * unit[:n]
        x = self._point[:n].copy()
        return Outcome(verdict, "", x, point.y * unit[n:], bound_multipliers, self._evaluations)

    def sensitivity(
        self, solution: Guess, links: Ints, rank: Ints, convexify: bool = False
    ) -> Sensitivity | None:
        """At a `solution`, for the columns `links`. `rank` numbers each block's links from zero.

        None at a saddle point, unless `convexify` lets the Hessian be shifted.
        """
        with np.errstate(all="ignore"):
            point, mu = self._at(solution)
            if not self._factor_pivoted(self._matrix_data(point), convexify):
                return None
            count, size = int(rank.max(initial=-1)) + 1, len(self._scale)
            scale, objective_scale = self._scale[links], self._scaling.objective
            inverse, width = np.zeros((len(links), count)), max(1, _CHUNK // size)
            for at in range(0, count, width):
                chosen = (at <= rank) & (rank < at + width)
                right = np.zeros((size, min(width, count - at)))
                right[links[chosen], rank[chosen] - at] = objective_scale / scale[chosen]
                inverse[:, at : at + width] = self._pivoted.solve(right)[links] / scale[:, None]
            push = self._barrier_slope(point)
            push[self._n :] *= self._softness(point)
            drift = -self._pivoted.solve(push)[links] / scale
            values = self._barrier_objective(point, mu)
        if not np.isfinite([inverse.sum(), drift.sum(), *values]).all():
            return None
        if not mu:
            return Sensitivity(values[0], 0.0, values[2], inverse, 0 * drift, 0)
        return Sensitivity(*values, inverse, drift, int(self._limited.sum()))

    def newton_system(self, solution: Guess) -> NewtonSystem:
        """At a point that solves the rows, perhaps for a larger barrier parameter."""
        with np.errstate(all="ignore"):
            (point, centred), mu, n = self._start(solution), solution.barrier, self._n
            self._error(point, mu)
            residual, softness, right = self._right_side(point, mu)
            matrix = self.pattern.copy()
            matrix.data = self._matrix_data(point)
            merit, _, rounding = self._barrier_objective(point, mu)

        def decrement(solved: Floats) -> float:
            move = np.concatenate([solved[:n], softness * (solved[n:] - residual[n:])])
            return abs(float(residual @ move)) / 2

        return NewtonSystem(
            matrix, right, decrement, merit, rounding, int(self._limited.sum()), centred
        )

    @property
    def pattern(self) -> sp.csr_array:
        """Of the lower triangle of the KKT matrix, with a full diagonal."""
        return self._assemble.pattern

    def _at(self, solution: Guess) -> tuple[_Iterate, float]:
        """The point, and the barrier parameter that its solver really stopped at."""
        point, smoothed = self._start(solution)
        if smoothed:
            return point, solution.barrier
        return self._start(solution._replace(barrier=0.0))[0], 0.0

    def _start(self, guess: Guess) -> tuple[_Iterate, bool]:
        """Splits the multipliers by side, and moves each value off its limits as `mu` asks.

        Also says whether the point was at that barrier parameter: a solver may ignore it.
        """
        n, mu, limited = self._n, guess.barrier, self._limited
        self._point = guess.point.copy()
        y = guess.row_multipliers * self._scaling.objective / self._scaling.rows
        x = self._point[:n] * self._scale[:n]
        self._evaluate(x)
        values = np.concatenate([x, self._rows]).clip(*self._limits)
        distance = np.where(limited, _SIDES * (values - self._limits), np.inf)
        z = guess.bound_multipliers * self._scaling.objective / self._scale[:n]
        # A solver that gives no bound multipliers leaves them in the gradient.
        net = -np.concatenate([z if z.any() else -self._lagrangian_gradient(y), y])
        nearer = limited & (distance <= distance[::-1])
        z = np.where(nearer, (_SIDES * net + mu / distance[::-1]).clip(min=0), mu / distance)
        # A value cannot show a distance below its own rounding, but its multiplier can.
        least = np.fmin(mu / z, np.minimum(mu**0.5, distance.sum(axis=0) / 2))
        seen = np.maximum(distance, np.fmin(least, _VALUE_ROUNDING * np.abs(values)))
        centred = np.abs(seen * z - mu)[nearer] < mu / 10
        distance = np.where(limited, np.maximum(distance, least.clip(min=1 / _RIGID)), 1.0)
        point = _Iterate(values, y, distance, np.maximum(z, mu / distance) * limited)
        return point, 2 * int(centred.sum()) > len(centred)

    def _move_inside(self, point: _Iterate) -> None:
        """Move the values to the distances that `_start` chose, or the limits would shift."""
        measured = np.where(self._limited, _SIDES * (point.values - self._limits), np.inf)
        shortfall = (point.distance - measured).clip(min=0)
        point.values += shortfall[0] - shortfall[1]
        point.distance -= shortfall[::-1] * self._limited
        if shortfall[:, : self._n].any():
            self._evaluate(point.values[: self._n])

    def _evaluate(self, x: Floats) -> None:
        self._evaluate_values(x)
        self._evaluate_slopes()

    def _evaluate_values(self, x: Floats) -> None:
        problem, scaling, n = self._problem, self._scaling, self._n
        self._point[:n] = (x / self._scale[:n]).clip(problem.lower[:n], problem.upper[:n])
        self._terms = problem.terms.values(self._point)
        self._objective = scaling.objective * float(self._terms.sum())
        self._rows = scaling.rows * problem.rows.values(self._point)
        self._evaluations += 1

    def _evaluate_slopes(self) -> None:
        problem, n = self._problem, self._n
        gradient = problem.terms.gradient(self._point)[:n]
        self._gradient = self._scaling.objective * gradient / self._scale[:n]
        partials = problem.rows.partials(self._point)[self._free_partials]
        self._partials = partials * self._partial_scale

    def _lagrangian_gradient(self, y: Floats) -> Floats:
        """Without the bound multipliers."""
        return self._gradient + sum_by(self._column, self._partials * y[self._row], self._n)

    def _barrier_slope(self, point: _Iterate) -> Floats:
        """The gradient of the barrier term, per unit of mu."""
        return (
            self._damping - (_SIDES * self._limited / point.distance).sum(axis=0)
        ) * ~self._fixed

    def _error(self, point: _Iterate, mu: float) -> float:
        self._slope = np.concatenate([self._lagrangian_gradient(point.y), -point.y]) * ~self._fixed
        dual = self._slope + mu * self._damping - point.z[0] + point.z[1]
        size = max(1.0, largest(self._gradient) / 100)
        return max(largest(dual) / size, largest(self._rows - point.values[self._n :]))

    def _softness(self, point: _Iterate) -> Floats:
        """How far each row's slack gives way to a unit change of its multiplier."""
        stiffness = (point.z / point.distance).sum(axis=0)[self._n :]
        return ~self._fixed[self._n :] / np.maximum(stiffness, 1 / _RIGID)

    def _right_side(self, point: _Iterate, mu: float) -> tuple[Floats, Floats, Floats]:
        """The barrier Lagrangian's gradient, the rows' softness, and the right-hand side."""
        n, softness = self._n, self._softness(point)
        residual = self._slope + mu * self._barrier_slope(point)
        rows = self._rows - point.values[n:] + softness * residual[n:]
        return residual, softness, -np.concatenate([residual[:n], rows])

    def _step(self, point: _Iterate, mu: float, line_search: LineSearch, convexify: bool) -> bool:
        n, (residual, softness, right) = self._n, self._right_side(point, mu)
        start = Values(self._objective, self._rows - point.values[n:])
        solved = self._solve(self._matrix_data(point), right, convexify)
        if solved is None:
            return False

        def primal_move(solved: Floats, residual: Floats | float, violation: Floats) -> Floats:
            slacks = softness * (solved[n:] - residual)
            # For a loose row that product loses its digits, and the row's own change does not.
            slacks = np.where(softness > 1, violation + self._row_change(solved), slacks)
            return np.concatenate([solved[:n], slacks]) * ~self._fixed

        def correction(violation: Floats) -> Floats:
            factors = self._pivoted if self._needs_pivots else self._unpivoted
            assert factors
            return primal_move(factors.solve(-np.pad(violation, (n, 0))), 0.0, violation)

        move = primal_move(solved, residual[n:], start.violation)
        distance_move = _SIDES * move * self._limited
        z_move = ((mu - point.z * distance_move) / point.distance - point.z) * self._limited
        kept = min(0.01, mu**0.5)
        longest = min(1.0, (1 - kept) / max((-distance_move / point.distance).max(), 1e-300))
        dual_length = min(1.0, (1 - kept) / max(np.nanmax(-z_move / point.z, initial=0), 1e-300))
        slope = self._gradient @ move[:n] + mu * self._barrier_slope(point) @ move
        change = Values(float(slope), self._row_change(move) - move[n:])
        line_search.raise_weights(point.y + solved[n:])
        step = line_search.search(
            start,
            Direction(move, longest, change, correction),
            partial(self._values_after, point, mu, kept / 2),
            _VALUE_ROUNDING * self._merit_size(point, mu, line_search.weights),
        )
        if step is None:
            return False
        point.values += step
        point.distance += _SIDES * step * self._limited
        point.y += longest * solved[n:]
        point.z += dual_length * z_move
        self._evaluate_slopes()
        return True

    def _row_change(self, move: Floats) -> Floats:
        return sum_by(self._row, self._partials * move[self._column], len(self._rows))

    def _values_after(self, point: _Iterate, mu: float, kept: float, step: Floats) -> Values:
        """With the barrier term measured from `point`. Each distance must keep a share `kept`."""
        growth = _SIDES * step * self._limited / point.distance
        if not (growth > kept - 1).all():
            return Values(np.inf, np.full(len(self._rows), np.inf))
        values = point.values + step
        self._evaluate_values(values[: self._n])
        barrier = self._damping @ step - np.log1p(growth).sum()
        return Values(self._objective + mu * float(barrier), self._rows - values[self._n :])

    def _merit_size(self, point: _Iterate, mu: float, weights: Floats) -> float:
        """The sum of the magnitudes that the merit function adds up."""
        sizes = np.abs(point.values)
        rows = np.abs(self._partials * weights[self._row]) @ sizes[self._column]
        slopes = np.abs(self._gradient) @ sizes[: self._n] + weights @ sizes[self._n :]
        terms = self._scaling.objective * np.abs(self._terms).sum()
        return float(terms + rows + slopes + mu * self._limited.sum())

    def _matrix_data(self, point: _Iterate) -> Floats:
        problem, scaling, n = self._problem, self._scaling, self._n
        curvature = np.concatenate(
            [
                scaling.objective * problem.terms.hessian(self._point),
                problem.rows.hessian(self._point, point.y * scaling.rows),
            ]
        )
        stiffness = np.where(self._fixed, _RIGID, (point.z / point.distance).sum(axis=0))[:n]
        curvature = curvature[self._free_curvature] * self._curvature_scale
        entries = curvature, self._partials, stiffness, -self._softness(point)
        return self._assemble.data(np.concatenate(entries))

    def _shifted(self, data: Floats, variables: Floats | float, rows: Floats | float) -> Floats:
        shifted = data.copy()
        shifted[self._diagonal[: self._n]] += variables
        shifted[self._diagonal[self._n :]] -= rows
        return shifted

    def _factor_pivoted(self, data: Floats, convexify: bool = False) -> bool:
        """True at the inertia of a minimum."""
        shifts: list[tuple[float, Floats | float]] = [(shift, shift) for shift in _PIVOTED_SHIFTS]
        if not (equalities := self._fixed[self._n :]).all():
            # An inequality has its own softness, and any more lets a long chain of them bend.
            shifts.insert(0, (_PIVOTED_SHIFTS[0], _PIVOTED_SHIFTS[0] * equalities))
        if convexify:
            shifts += [(shift, _SHIFT) for shift in _CONVEXIFYING_SHIFTS]
        return any(self._pivoted.factor(self._shifted(data, *s)) == self._n for s in shifts)

    def _solve(self, data: Floats, right: Floats, convexify: bool) -> Floats | None:
        """None unless the matrix has the inertia of a minimum. It pivots once that is needed."""
        if not self._needs_pivots and (solved := self._solve_unpivoted(data, right)) is not None:
            return solved
        if not self._factor_pivoted(data, convexify):
            return None
        self._needs_pivots = True
        return self._pivoted.solve(right)

    def _solve_unpivoted(self, data: Floats, right: Floats) -> Floats | None:
        n, diagonal = self._n, data[self._diagonal]
        if self._unpivoted is None:
            self._unpivoted = Factorisation(self._upper_triangle)
        rounding = rounding_left(self._column, self._partials, diagonal[n:][self._row] - _SHIFT, n)
        if self._unpivoted.factor(self._shifted(data, _SHIFT + rounding, _SHIFT)) != n:
            return None
        self._lower_triangle.data = self._upper_triangle.data = data
        solved = np.zeros(len(right))
        residual, weight = right, 1 / np.maximum(np.abs(diagonal), 1.0) ** 0.5
        for _ in range(2):
            solved += self._unpivoted.solve(residual)
            product = self._lower_triangle @ solved + self._upper_triangle @ solved
            residual = right - product + diagonal * solved
        good = largest(weight * residual) <= _POOR_SOLVE * largest(weight * right) + 1e-14
        return solved if good else None

    def _barrier_objective(self, point: _Iterate, mu: float) -> tuple[float, float, float]:
        """The first fields of `Sensitivity`. The objective is corrected for violated rows."""
        terms, n = self._terms, self._n
        one_sided = self._limited & ~self._limited[::-1]
        barrier = (_DAMPING * point.distance * one_sided - np.log(point.distance)).sum()
        correction = point.y @ (self._rows - point.values[n:])
        forces = np.abs(self._partials * point.y[self._row]) @ np.abs(point.values[self._column])
        scale = self._scaling.objective
        magnitude = np.abs(terms).sum() + (abs(mu * barrier) + forces) / scale
        return (
            float(terms.sum() + (mu * barrier + correction) / scale),
            float(barrier / scale),
            _OBJECTIVE_ROUNDING * float(magnitude),
        )
