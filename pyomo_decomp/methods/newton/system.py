"""The Newton system [[H + D1, J'], [J, D2]], solved through a sparse Schur complement."""

import math
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, dot, joined, largest, sum_by
from pyomo_decomp.algebra.factorisation import (
    Factorisation,
    PivotedFactorisation,
    upper_triangle,
)
from pyomo_decomp.batches.group import Batches, Role
from pyomo_decomp.methods.newton.condensed import (
    Border,
    CondensedBlocks,
    Effect,
    Residual,
    residual_weights,
)

# Up to this many nodes, pivoting costs nothing that matters.
_SMALL = 200
_MAX_REFINEMENTS = 12
# A direction whose new effect is below this share of the residual is a null direction.
_NO_EFFECT = 1e-5
# Residuals over the right-hand side. Refinement aims at the first. Without pivoting, one above
# the second is poor, and one above the third is never taken.
_GOAL, _POOR, _USELESS = 1e-7, 1e-6, 1e-3
# A system of more nodes than this refines only until it is not poor. It pivots only once its poor
# solves outnumber its good ones by so many, since pivoting makes rounds several times as long.
_LARGE, _POOR_SOLVES = 10_000, 3
# A pivoted block is solved in full for each border column. So many of those cost a round, and buy
# patience for one more poor solve.
_COLUMNS_PER_ROUND = 10
# With pivoting, Ipopt's measure applies: the residual over the solution plus the right-hand side,
# where the solution counts for at most a million times the other.
_POOR_WHEN_PIVOTED = 1e-8
_SINGULAR = 1e-5
_MAX_CONDITION = 1e6


class Inertia(Enum):
    MINIMUM = "that of a minimum"
    NEGATIVE_CURVATURE = "too many negative eigenvalues"
    SINGULAR = "singular"


class Accuracy(Enum):
    GOOD = "good"
    FACTOR_AGAIN = "poor, and the next factorisation will pivot more"
    SINGULAR = "poor whatever is done"


class SchurSystem:
    """The coordinator's side. The matrix, the right-hand side and the solution stay in batches."""

    def __init__(self, batches: Batches, reuse: bool = False) -> None:
        """With `reuse`, the batches have `CondensedBlocks` already, and keep their analysis."""
        self._batches, self.factorisations = batches, 0
        small = batches.n_variables + batches.n_rows <= _SMALL
        if reuse:
            self._blocks: Role[CondensedBlocks] = Role(batches, CondensedBlocks.__name__)
            self._pivoted = self._blocks.each(CondensedBlocks.reopen)
        else:
            self._blocks = batches.attach(CondensedBlocks, small)
            self._pivoted = [small] * len(batches.keys)
        self._borders: dict[int, Border] = {}
        self._poor_solves, self._large = 0, batches.n_variables + batches.n_rows > _LARGE
        self._goal = _POOR if self._large else _GOAL
        self.has_rows = batches.n_rows > 0

    @property
    def pivoted(self) -> bool:
        """Whether the inertia is exact, and not that of a shifted matrix."""
        return all(self._pivoted)

    def factor(self, row_weight: float = 1.0) -> Inertia:
        """In the solves that follow, a row's residual counts `row_weight` times."""
        self.factorisations += 1
        parts = self._blocks.each(CondensedBlocks.condense, row_weight)
        if changed := {i: part.border for i, part in enumerate(parts) if part.border}:
            self._borders |= changed
            self._lay_out()
        counts = [part.n_positive for part in parts]
        if min(counts) >= 0:
            values = joined([*(part.values for part in parts), np.zeros(self._size)], float)
            counts.append(self._factors.factor(self._assemble.data(values)))
        diagonal = self._summed([part.diagonal for part in parts])
        self._weight = residual_weights(diagonal, self._is_row, row_weight)
        # The inertias of the blocks and of their Schur complement add up (Haynsworth).
        if min(counts) < 0 or sum(counts) > self._batches.n_variables:
            return Inertia.SINGULAR
        if sum(counts) < self._batches.n_variables:
            return Inertia.NEGATIVE_CURVATURE
        return Inertia.MINIMUM

    def _lay_out(self) -> None:
        """Number the border: first the nodes that batches share, then each batch's own."""
        borders, self._places = list(self._borders.values()), list[Ints]()
        self._size = borders[0].n_links
        for border in borders:
            place, own = border.link.copy(), np.flatnonzero(border.link < 0)
            place[own] = self._size + np.arange(len(own))
            self._places.append(place)
            self._size += len(own)
        self._every_place = joined(self._places)
        self._is_row = self._summed([border.is_row * 1.0 for border in borders]) > 0
        pairs = list(zip(self._places, borders, strict=True))
        self._assemble = upper_triangle(
            joined(place[border.first] for place, border in pairs),
            joined(place[border.second] for place, border in pairs),
            self._size,
        )
        self._choose_factors()

    def _choose_factors(self) -> None:
        pivoted = any(self._pivoted) or self._size <= _SMALL
        kind: Any = PivotedFactorisation if pivoted else Factorisation
        self._factors = kind(self._assemble.pattern.T)

    def _summed(self, shares: Sequence[Floats]) -> Floats:
        return sum_by(self._every_place, np.concatenate(shares), self._size)

    def _size_of(self, residuals: Sequence[Residual]) -> float:
        border = self._weight * self._summed([residual.border for residual in residuals])
        return largest(np.array([largest(border), *(residual.interior for residual in residuals)]))

    def solve(self) -> None:
        """Solve for the batches' right-hand sides, and refine by generalised conjugate residuals.

        Plain refinement stalls on the few eigenvalues that are small beside a shift.
        """
        self._right = self._size_of(self._post_border_step(CondensedBlocks.expand))
        self._note_residuals()
        effects: list[Floats] = []
        idle = 0
        while (
            self._left > self._goal * self._right and len(effects) < _MAX_REFINEMENTS and idle < 2
        ):
            before = self._left
            if not self._refine(effects):
                break
            idle = 0 if self._left < before / 2 else idle + 1

    def _post_border_step(self, method: Callable[..., Any]) -> Sequence[Residual]:
        """Solve the Schur complement for what is left, and queue `method` with the solution."""
        shares, residuals = zip(*self._blocks.each(CondensedBlocks.reduce), strict=True)
        border = self._factors.solve(self._summed(shares))
        self._blocks.post_each(method, [(border[place],) for place in self._places])
        return residuals

    def _note_residuals(self) -> None:
        self._residuals: list[Residual] = self._batches.flush()
        self._left = self._size_of(self._residuals)

    def _refine(self, effects: list[Floats]) -> bool:
        """`effects` are the border's entries of the orthonormal effects of earlier directions."""
        residuals = self._post_border_step(CondensedBlocks.propose)
        shares: list[Effect] = self._batches.flush()
        left = self._weight * self._summed([residual.border for residual in residuals])
        effect = self._weight * self._summed([share.border for share in shares])
        at_border = np.array([dot(effect, other) for other in (left, *effects, effect)])
        products = at_border + sum(share.products for share in shares)
        overlaps = products[1:-1]
        length = math.sqrt(max(products[-1] - dot(overlaps, overlaps), 0.0))
        # What a singular matrix cannot remove stays, or the step would grow without limit.
        if not length > _NO_EFFECT * max(self._left, math.sqrt(products[-1])):
            return False
        combination = np.append(-overlaps, 1.0) / length
        effects.append(combination @ np.array([*effects, effect]))
        self._blocks.post(CondensedBlocks.refine, combination, products[0] / length)
        self._note_residuals()
        return True

    def accuracy(self) -> Accuracy:
        """Judge the last solve. If it was poor, pivot more in the batches that were at fault."""
        poor = not self._left <= _POOR * self._right
        self._poor_solves = max(self._poor_solves + (1 if poor else -1), 0)
        if self._left <= _GOAL * self._right:
            return Accuracy.GOOD
        columns = max(border.n_columns for border in self._borders.values())
        tolerated = (
            self._large
            and self._poor_solves < _POOR_SOLVES + columns // _COLUMNS_PER_ROUND
            and self._left <= _USELESS * self._right
        )
        if poor and not (self.pivoted or tolerated):
            residuals = np.nan_to_num([r.interior for r in self._residuals], nan=np.inf)
            at_fault = [
                i
                for i, residual in enumerate(residuals)
                if not self._pivoted[i] and residual > _GOAL * self._right
            ]
            self.start_pivoting(at_fault)
            return Accuracy.FACTOR_AGAIN
        solution = max(residual.solution for residual in self._residuals)
        ratio = self._left / (self._right + min(solution, _MAX_CONDITION * self._right) or 1.0)
        if ratio <= _POOR_WHEN_PIVOTED or not self.pivoted:
            return Accuracy.GOOD
        if any([*self._blocks.each(CondensedBlocks.pivot_more), self._factors.pivot_more()]):
            return Accuracy.FACTOR_AGAIN
        return Accuracy.GOOD if ratio <= _SINGULAR else Accuracy.SINGULAR

    def start_pivoting(self, batches: Sequence[int] = ()) -> None:
        """From now on pivot in the Schur complement, and in `batches`; by default in all."""
        for i in batches or [i for i, pivoted in enumerate(self._pivoted) if not pivoted]:
            self._blocks.post_to(i, CondensedBlocks.pivot_more)
            self._pivoted[i] = True
        if self._borders:
            self._choose_factors()
