"""CSSO's subproblems, with their Kreisselmeier-Steinhauser (KS) cumulative constraints."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, largest, members, sum_by
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.shapes import traced
from pyomo_decomp.errors import ModelError
from pyomo_decomp.methods.base import Setting
from pyomo_decomp.methods.csso.sequential import subsystem_of_rows
from pyomo_decomp.subproblems.formulation import Formulation, Label
from pyomo_decomp.subproblems.sweep import Point

# The coefficients are dense in the subsystems.
_MAX_SUBSYSTEMS = 1000
# Section 8 adds this to the move limit, so that a variable can leave zero.
_LEAST_MOVE = 0.1


def _product(slope: Floats, variable: Floats) -> Floats:
    return slope * variable


class Linearisation(NamedTuple):
    """At `x`: each inequality's g, each subsystem's K and its gradient, and the influences a."""

    x: Floats
    sides: Floats
    cumulative: Floats
    gradient: sp.csr_array
    influence: Floats


class Subspaces:
    """The formulation of section 4. A *side* is one bound of an inequality, as g <= 0."""

    def __init__(
        self, setting: Setting, natural: bool, omega_weight: float | None, move_limit: float | None
    ) -> None:
        count = len(setting.partition)
        if count > _MAX_SUBSYSTEMS:
            raise ModelError(
                f"CSSO handles {_MAX_SUBSYSTEMS} blocks at most, not {count}. Ask for fewer "
                "with blocks=."
            )
        self._owner, self._count = setting.partition.owner, count
        self._natural, self._move_limit = natural, move_limit
        subsystem = subsystem_of_rows(setting)
        sides = self._find_sides(setting.problem, subsystem)
        row_blocks = [subsystem[self._add_own_rows(setting, sides)]]
        row_blocks.append(self._add_cumulative_rows())
        self._omega = np.zeros(0, int)
        if omega_weight:
            self._add_relaxation(omega_weight)
        if move_limit:
            self._add_move_limits()
            row_blocks += self._owner, self._owner
        self.formulation.assign_rows(np.concatenate(row_blocks))

    def _find_sides(self, problem: Problem, subsystem: Ints) -> Ints:
        """The row of each side: one of every inequality, then the lower sides of ranges."""
        live = (problem.row_lower != problem.row_upper) & (np.diff(problem.rows.pattern.indptr) > 0)
        has_upper = live & np.isfinite(problem.row_upper)
        has_lower = live & np.isfinite(problem.row_lower)
        first, second = np.flatnonzero(has_upper | has_lower), np.flatnonzero(has_upper & has_lower)
        sides, self._n_ranges = np.concatenate([first, second]), len(second)
        self._sign = np.concatenate([np.where(has_upper[first], 1.0, -1.0), -np.ones(len(second))])
        self._bound = np.where(self._sign > 0, problem.row_upper[sides], problem.row_lower[sides])
        self._sides, self._side_block = problem.rows.take(sides), subsystem[sides]
        return sides

    def _add_own_rows(self, setting: Setting, sides: Ints) -> Ints:
        """Starts the formulation with the equalities, then the sides if they are kept."""
        problem, n = setting.problem, setting.problem.n_variables
        equalities = np.flatnonzero(problem.row_lower == problem.row_upper)
        rows = np.concatenate([equalities, sides]) if self._natural else equalities
        named = len(rows) - self._n_ranges if self._natural else len(rows)
        self._side_rows = own = np.arange(len(equalities), len(rows))
        sign = self._sign[: len(own)]
        lower, upper = problem.row_lower[rows], problem.row_upper[rows]
        lower[own[sign > 0]] = -np.inf
        upper[own[sign < 0]] = np.inf
        self.formulation = formulation = Formulation(
            replace(problem, rows=problem.rows.take(rows), row_lower=lower, row_upper=upper),
            replace(setting.scaling, rows=setting.scaling.rows[rows]),
            setting.start.copy(),
            [Label(None, np.arange(n), n)],
            [
                Label(None, n + rows[:named], named),
                Label("lower_side", n + rows[named:], len(rows) - named),
            ],
            self._count,
        )
        formulation.let_move(self._owner, np.arange(n))
        self._allowance = formulation.columns("allowance", len(own))
        formulation.add_to_rows(own, self._allowance, weight=-sign)
        return rows

    def _add_cumulative_rows(self) -> Ints:
        """A linearised row for each constraint p and each subsystem i that can influence it."""
        formulation, count = self.formulation, self._count
        p, j = (members(self._side_block, count) @ self._sides.pattern).nonzero()
        if self._natural:
            foreign = self._owner[j] != p
            p, j = p[foreign], j[foreign]
        self._slope_at = p, j
        pairs, self._pair = np.unique(p * count + self._owner[j], return_inverse=True)
        self._p, self._i = np.divmod(pairs, count)
        self._linear = formulation.rows("cumulative", len(pairs), -np.inf, 0.0)
        self._slopes = formulation.columns("slope", len(self._pair))
        self._limit = formulation.columns("limit", len(pairs))
        formulation.add_to_rows(self._linear[self._pair], self._slopes, j, shape=traced(_product))
        formulation.add_to_rows(self._linear, self._limit, weight=-1.0)
        return self._i

    def _add_relaxation(self, weight: float) -> None:
        """Section 7's omega: a variable for each subsystem that relaxes all its inequalities."""
        formulation, count, own = self.formulation, self._count, self._side_rows
        self._omega = formulation.columns("omega", count, bounds=(0.0, np.inf))
        formulation.let_move(np.arange(count), self._omega)
        relaxing = self._omega[self._side_block[: len(own)]]
        formulation.add_to_rows(own, relaxing, weight=-self._sign[: len(own)])
        formulation.add_to_rows(self._linear, self._omega[self._i], weight=-1.0)
        weights = formulation.columns("omega_weight", count, weight)
        formulation.add_terms(traced(_product), weights, self._omega)

    def _add_move_limits(self) -> None:
        formulation, every = self.formulation, np.arange(len(self._owner))
        self._box = [formulation.columns(name, every) for name in ("least", "most")]
        bounds = (0, np.inf), (-np.inf, 0)
        for name, edge, limits in zip(("fall", "rise"), self._box, bounds, strict=True):
            rows = formulation.rows(name, every, *limits)
            formulation.add_to_rows(rows, every)
            formulation.add_to_rows(rows, edge, weight=-1.0)

    def linearise(self, x: Floats, rho: float) -> Linearisation:
        block, count = self._side_block, self._count
        sides = self._sign * (self._sides.values(x) - self._bound)
        top = np.full(count, -np.inf)
        np.maximum.at(top, block, sides)
        weights = np.exp(rho * (sides - top[block]))
        total = sum_by(block, weights, count)
        cumulative = np.where(total > 0, top + np.log(np.maximum(total, 1.0)) / rho, 0.0)
        mixing = members(block, count) @ sp.diags_array(self._sign * weights / total[block])
        gradient = (mixing @ self._sides.jacobian(x)).tocsr()
        influence, entries = np.zeros((count, count)), gradient.tocoo()
        np.maximum.at(influence, (entries.row, self._owner[entries.col]), np.abs(entries.data))
        return Linearisation(x, sides, cumulative, gradient, influence)

    def prescribe(
        self, columns: Floats, at: Linearisation, r: Floats, t: Floats, s: Floats
    ) -> None:
        if self._natural:
            own = self._side_block
            columns[self._allowance] = (
                s[own] * at.sides.clip(min=0) * (1 - r[own, own]) + (1 - s[own]) * t[own, own]
            )
        p, i = self._p, self._i
        if len(p):
            columns[self._slopes] = slopes = at.gradient[self._slope_at]
            allowed = at.cumulative[p] * s[p] * (1 - r[p, i]) + (1 - s[p]) * t[p, i]
            constant = at.cumulative[p] - sum_by(
                self._pair, slopes * at.x[self._slope_at[1]], len(p)
            )
            columns[self._limit] = allowed - constant
        if self._move_limit:
            move = self._move_limit * np.abs(at.x) + _LEAST_MOVE
            columns[self._box[0]], columns[self._box[1]] = at.x - move, at.x + move

    def sensitivities(self, point: Point, at: Linearisation, s: Floats) -> Floats:
        """The derivatives of the subproblems' minima by r and by t, from their multipliers."""
        multipliers = np.abs(np.nan_to_num(point.row_multipliers))
        by_t, by_r = np.zeros((2, self._count, self._count))
        by_t[self._p, self._i] = multipliers[self._linear]
        by_r[self._p, self._i] = multipliers[self._linear] * at.cumulative[self._p]
        if self._natural:
            own = multipliers[self._side_rows]
            np.fill_diagonal(by_t, sum_by(self._side_block, own, self._count))
            np.fill_diagonal(
                by_r, sum_by(self._side_block, own * at.sides.clip(min=0), self._count)
            )
        return np.array([s[:, None] * by_r, -(1 - s[:, None]) * by_t])

    def relaxation(self, point: Point) -> float:
        """The most that a subproblem had to be relaxed by."""
        return largest(point.values[self._omega])
