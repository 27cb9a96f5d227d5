"""CSSO's subproblems, with their Kreisselmeier-Steinhauser (KS) cumulative constraints."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, largest, members, sum_by
from pyomo_decomp.algebra.shapes import traced
from pyomo_decomp.errors import ModelError
from pyomo_decomp.methods.base import Setting
from pyomo_decomp.methods.csso.sequential import subsystem_of_rows
from pyomo_decomp.subproblems.formulation import Formulation, Label
from pyomo_decomp.subproblems.sweep import Point

# The coefficients are dense in the subsystems.
_MAX_SUBSYSTEMS = 1000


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
        problem, self._owner, count = (
            setting.problem,
            setting.partition.owner,
            len(setting.partition),
        )
        if count > _MAX_SUBSYSTEMS:
            raise ModelError(
                f"CSSO handles {_MAX_SUBSYSTEMS} blocks at most, not {count}. Ask for fewer "
                "with blocks=."
            )
        self._count, self._move_limit, n = count, move_limit, problem.n_variables
        subsystem, equal = subsystem_of_rows(setting), problem.row_lower == problem.row_upper
        live = ~equal & (np.diff(problem.rows.pattern.indptr) > 0)
        has_upper, has_lower = (
            live & np.isfinite(problem.row_upper),
            live & np.isfinite(problem.row_lower),
        )
        first, second = np.flatnonzero(has_upper | has_lower), np.flatnonzero(has_upper & has_lower)
        sides = np.concatenate([first, second])
        self._sign = np.concatenate([np.where(has_upper[first], 1.0, -1.0), -np.ones(len(second))])
        self._bound = np.where(self._sign > 0, problem.row_upper[sides], problem.row_lower[sides])
        self._sides, self._side_block = problem.rows.take(sides), subsystem[sides]

        # Own rows: the equalities, then the sides if they are kept.
        self._natural = natural
        rows = np.concatenate([np.flatnonzero(equal), sides][: 1 + natural])
        self._side_rows = own = np.arange(equal.sum(), len(rows))
        lower, upper = problem.row_lower[rows], problem.row_upper[rows]
        lower[own[self._sign[: len(own)] > 0]], upper[own[self._sign[: len(own)] < 0]] = (
            -np.inf,
            np.inf,
        )
        named = len(rows) - natural * len(second)
        self.formulation = formulation = Formulation(
            replace(problem, rows=problem.rows.take(rows), row_lower=lower, row_upper=upper),
            replace(setting.scaling, rows=setting.scaling.rows[rows]),
            setting.start.copy(),
            [Label(None, np.arange(n), n)],
            [
                Label(None, n + rows[:named], named),
                Label("lower_side", n + rows[named:], len(rows) - named),
            ],
            count,
        )
        formulation.let_move(self._owner, np.arange(n))
        self._allowance = formulation.columns("allowance", len(own))
        formulation.add_to_rows(own, self._allowance, weight=-self._sign[: len(own)])

        # A linearised row for each constraint p and each subsystem i that can influence it.
        p, j = (members(self._side_block, count) @ self._sides.pattern).nonzero()
        seen = (self._owner[j] != p) | (not natural)
        self._slope_at = p[seen], j[seen]
        pairs, self._pair = np.unique(p[seen] * count + self._owner[j[seen]], return_inverse=True)
        self._p, self._i = np.divmod(pairs, count)
        self._linear = formulation.rows("cumulative", len(pairs), -np.inf, 0.0)
        self._slopes, self._limit = (
            formulation.columns("slope", len(self._pair)),
            formulation.columns("limit", len(pairs)),
        )
        formulation.add_to_rows(
            self._linear[self._pair], self._slopes, j[seen], shape=traced(_product)
        )
        formulation.add_to_rows(self._linear, self._limit, weight=-1.0)
        row_blocks = [subsystem[rows], self._i]

        self._omega = np.zeros(0, int)
        if omega_weight:
            self._omega = formulation.columns("omega", count, bounds=(0.0, np.inf))
            formulation.let_move(np.arange(count), self._omega)
            formulation.add_to_rows(
                own, self._omega[subsystem[rows[own]]], weight=-self._sign[: len(own)]
            )
            formulation.add_to_rows(self._linear, self._omega[self._i], weight=-1.0)
            formulation.add_terms(
                traced(_product),
                formulation.columns("omega_weight", count, omega_weight),
                self._omega,
            )
        if move_limit:
            self._box = [formulation.columns(name, np.arange(n)) for name in ("least", "most")]
            for name, edge, bounds in zip(
                ("fall", "rise"), self._box, ((0, np.inf), (-np.inf, 0)), strict=True
            ):
                limits = formulation.rows(name, np.arange(n), *bounds)
                formulation.add_to_rows(limits, np.arange(n))
                formulation.add_to_rows(limits, edge, weight=-1.0)
                row_blocks.append(self._owner)
        formulation.assign_rows(np.concatenate(row_blocks))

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
            reach = self._move_limit * np.abs(at.x) + 0.1
            columns[self._box[0]], columns[self._box[1]] = at.x - reach, at.x + reach

    def sensitivities(self, point: Point, at: Linearisation, s: Floats) -> Floats:
        """The derivatives of the subproblems' minima by r and by t, from their multipliers."""
        multipliers = np.abs(np.nan_to_num(point.row_multipliers))
        price, duty = np.zeros((2, self._count, self._count))
        price[self._p, self._i] = multipliers[self._linear]
        duty[self._p, self._i] = multipliers[self._linear] * at.cumulative[self._p]
        if self._natural:
            own = multipliers[self._side_rows]
            np.fill_diagonal(price, sum_by(self._side_block, own, self._count))
            np.fill_diagonal(
                duty, sum_by(self._side_block, own * at.sides.clip(min=0), self._count)
            )
        return np.array([s[:, None] * duty, -(1 - s[:, None]) * price])

    def relaxation(self, point: Point) -> float:
        """The most that a subproblem had to be relaxed by."""
        return largest(point.values[self._omega])
