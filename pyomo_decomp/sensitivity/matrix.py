"""The KKT matrix [[H, J'], [J, 0]] in the user's units, evaluated and factored by the batches.

Vectors are by *node*: the variables, then the rows.
"""

from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, joined, largest, sum_by
from pyomo_decomp.batches.batch import Batch, Evaluation
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.methods.newton.condensed import CondensedBlocks
from pyomo_decomp.methods.newton.system import Accuracy, Inertia, SchurSystem
from pyomo_decomp.sensitivity.symmetric import Pattern, Symmetric, nodes_of

# Stands for an infinite slope, so that a move of zero along it changes nothing.
STEEP = 1e100
# Shifts of an equilibrated diagonal, for the variables and the rows, that let it be factored in any
# order. Small ones are refined away sooner. The last exceed the rounding that elimination leaves.
_SHIFTS = (1e-9, -1e-9), (1e-7, -1e-8)
# Even with pivoting, an ill-conditioned matrix may need its rows shifted by this much.
_LAST_SHIFT = -1e-12
# Each equation's residual may be this share of its own terms (Oettli and Prager's measure), plus
# rounding in the largest entry. A Newton step needs far less, so solutions are refined here too.
_ACCURATE, _ROUNDING = 1e-9, 1e-15
# However large the solution, a residual of this share of the right-hand side shows a singularity.
_UNSOLVED = 1e-4
_MAX_REFINEMENTS = 5


class Linearisation(NamedTuple):
    """The model at variables `x` and row multipliers `y`. `gradient` is the objective's."""

    x: Floats
    y: Floats
    gradient: Floats
    rows: Floats
    matrix: Symmetric

    @property
    def magnitudes(self) -> Symmetric:
        return self.matrix.magnitudes


class Refined(NamedTuple):
    solution: Floats
    residual: Floats


class _Derivatives(NamedTuple):
    gradient: Floats
    rows: Floats
    entries: Floats


class _Share:
    """A batch's side. It is given whole vectors, since the batches are in this process."""

    def __init__(self, batch: Batch, n_variables: int) -> None:
        self._batch = batch
        self._nodes = nodes_of(batch, n_variables)
        self._owned = np.concatenate([batch.variables.owned, batch.rows.owned])

    @property
    def _system(self) -> CondensedBlocks:
        return self._batch.roles[CondensedBlocks.__name__]

    def nodes(self) -> Ints:
        return self._nodes

    def evaluate(self, x: Floats, y: Floats) -> _Derivatives:
        batch = self._batch
        at = Evaluation(batch.problem, x[batch.variables.number])
        if hasattr(batch, "current") and np.array_equal(batch.current.at.x, at.x):
            at = batch.current.at  # the final check's, which has the first derivatives
        entries = np.concatenate([at.hessian(1.0, y[batch.rows.number]), at.partials])
        return _Derivatives(_finite(at.gradient), at.rows, _finite(entries))

    def set_matrix(self, entries: Floats, diagonal: Floats, shift: Floats) -> None:
        self._system.set_entries(entries)
        self._system.set_diagonal(diagonal[self._nodes] * self._owned, shift[self._nodes])

    def set_right(self, right: Floats) -> None:
        self._system.set_right(right[self._nodes] * self._owned)

    def solution(self) -> Floats:
        return self._system.solution


class KKTSystem:
    def __init__(self, batches: Batches) -> None:
        self.n = batches.n_variables
        self.size = self.n + batches.n_rows
        self.is_variable: Mask = np.arange(self.size) < self.n
        self._schur = SchurSystem(batches, reuse=all(batches.itself.each(_is_analysed)))
        self._shares = batches.attach(_Share, self.n)
        self._pattern = batches.attach(Pattern, self.n)
        self._nodes = self._shares.each(_Share.nodes)

    def linearise(self, x: Floats, y: Floats) -> Linearisation:
        shares = self._shares.each(_Share.evaluate, x, y)
        values = joined((v for share in shares for v in (share.gradient, share.rows)), float)
        gradient, rows = np.split(sum_by(joined(self._nodes), values, self.size), [self.n])
        matrix = Symmetric(self._pattern, [share.entries for share in shares])
        return Linearisation(x, y, gradient, rows, matrix)

    def factor(self, matrix: Symmetric, scale: Floats, diagonal: Floats) -> bool:
        """Factor `matrix`, equilibrated by `scale`, plus `diagonal`.

        True if it has the inertia of a strict minimum.
        """
        self._matrix, self._scale, self._diagonal = matrix, scale, diagonal
        self._entries = matrix.scaled(scale).shares
        for shifts in () if self._schur.pivoted else _SHIFTS:
            if self._is_minimum(diagonal, np.where(self.is_variable, *shifts) * (diagonal == 0)):
                return True
        return self._factor_with_pivoting()

    def _factor_with_pivoting(self) -> bool:
        if not self._schur.pivoted:
            self._schur.start_pivoting()
        diagonal, no_shift = self._diagonal, np.zeros(self.size)
        shifted = np.where(self.is_variable | (diagonal != 0), diagonal, _LAST_SHIFT)
        return self._is_minimum(diagonal, no_shift) or self._is_minimum(shifted, no_shift)

    def _is_minimum(self, diagonal: Floats, shift: Floats) -> bool:
        arguments = [(entries, diagonal, shift) for entries in self._entries]
        self._shares.post_each(_Share.set_matrix, arguments)
        return self._schur.factor() is Inertia.MINIMUM

    def solve(self, right: Floats, negligible: Floats | float = 0.0) -> Refined | None:
        """None if the matrix proves singular. Refinement ends at a `negligible` residual too."""
        found = self._refined(right, negligible)
        if found is None and not self._schur.pivoted and self._factor_with_pivoting():
            return self._refined(right, negligible)
        return found

    def _refined(self, right: Floats, negligible: Floats | float) -> Refined | None:
        solution, residual, scale = np.zeros(self.size), right, self._scale
        for _ in range(_MAX_REFINEMENTS):
            if (correction := self._solved(residual)) is None:
                return None
            solution += correction
            product = scale * (self._matrix @ (scale * solution)) + self._diagonal * solution
            residual = right - product
            errors = np.abs(residual)
            solved = errors.max(initial=0.0) <= _UNSOLVED * largest(right)
            if solved and (errors <= negligible).all():
                return Refined(solution, residual)
            allowed = self._allowed(right, np.abs(solution))
            if solved and (errors <= allowed + negligible).all():
                return Refined(solution, residual)
        # With pivoting, nothing more can be done for the smallest entries.
        nearly = solved and errors.max() <= largest(allowed)
        return Refined(solution, residual) if nearly and self._schur.pivoted else None

    def _allowed(self, right: Floats, sizes: Floats) -> Floats:
        """The residuals of an accurate solution with these magnitudes."""
        terms = self._scale * (self._matrix.magnitudes @ (self._scale * sizes))
        terms += np.abs(right) + np.abs(self._diagonal) * sizes
        return _ACCURATE * terms + _ROUNDING * largest(sizes)

    def _solved(self, right: Floats) -> Floats | None:
        while True:
            self._shares.post(_Share.set_right, right)
            self._schur.solve()
            accuracy = self._schur.accuracy()
            if accuracy is Accuracy.GOOD:
                break
            if accuracy is Accuracy.SINGULAR or self._schur.factor() is not Inertia.MINIMUM:
                return None
        solution = np.zeros(self.size)
        for nodes, share in zip(self._nodes, self._shares.each(_Share.solution), strict=True):
            solution[nodes] = share
        return solution


def _is_analysed(batch: Batch) -> bool:
    return CondensedBlocks.__name__ in batch.roles


def _finite(values: Floats) -> Floats:
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, False, 0, STEEP, -STEEP)
