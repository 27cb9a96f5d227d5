"""The KKT matrix [[H, J'], [J, 0]] in the user's units, evaluated and factored by the batches.

Vectors are by *node*: the variables, then the rows.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, joined, largest, sum_by
from pyomo_decomp.batches.batch import Batch, Evaluation, hessian_entries
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.methods.newton.condensed import CondensedBlocks
from pyomo_decomp.methods.newton.system import Accuracy, Inertia, SchurSystem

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


class Symmetric:
    """A symmetric matrix, from each pair of entries in one order only. Repeats add up."""

    def __init__(self, first: Ints, second: Ints, entries: Floats, size: int) -> None:
        self.first, self.second, self.entries, self.size = first, second, entries, size
        self._half = sp.coo_array((entries, (first, second)), (size, size))
        on_diagonal = np.flatnonzero(first == second)
        self._diagonal = sp.diags_array(sum_by(first[on_diagonal], entries[on_diagonal], size))

    def with_entries(self, entries: Floats) -> "Symmetric":
        return Symmetric(self.first, self.second, entries, self.size)

    def __matmul__(self, other: Floats) -> Floats:
        return self._half @ other + self._half.T @ other - self._diagonal @ other


class Linearisation(NamedTuple):
    """The model at variables `x` and row multipliers `y`. `gradient` is the objective's."""

    x: Floats
    y: Floats
    gradient: Floats
    rows: Floats
    matrix: Symmetric
    magnitudes: Symmetric


class _Derivatives(NamedTuple):
    gradient: Floats
    rows: Floats
    entries: Floats


class _Share:
    """A batch's side. It is given whole vectors, since the batches are in this process."""

    def __init__(self, batch: Batch, n_variables: int) -> None:
        self._batch = batch
        self._nodes = np.concatenate([batch.variables.number, n_variables + batch.rows.number])
        self._owned = np.concatenate([batch.variables.owned, batch.rows.owned])

    @property
    def _system(self) -> CondensedBlocks:
        return self._batch.roles[CondensedBlocks.__name__]

    def pattern(self) -> tuple[Ints, Ints, Ints]:
        problem = self._batch.problem
        first, second = hessian_entries(problem)
        first = np.concatenate([first, problem.rows.entry_column])
        second = np.concatenate([second, problem.n_variables + problem.rows.entry_function])
        nodes = self._nodes.astype(np.int32)
        return self._nodes, nodes[first], nodes[second]

    def evaluate(self, x: Floats, y: Floats) -> _Derivatives:
        batch = self._batch
        at = Evaluation(batch.problem, x[batch.variables.number])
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
        self._nodes, first, second = zip(*self._shares.each(_Share.pattern), strict=True)
        self._ends = np.cumsum([len(share) for share in first])[:-1]
        self._first, self._second = np.concatenate(first), np.concatenate(second)

    def linearise(self, x: Floats, y: Floats) -> Linearisation:
        shares = self._shares.each(_Share.evaluate, x, y)
        values = joined((v for share in shares for v in (share.gradient, share.rows)), float)
        gradient, rows = np.split(sum_by(joined(self._nodes), values, self.size), [self.n])
        entries = np.concatenate([share.entries for share in shares])
        matrix = Symmetric(self._first, self._second, entries, self.size)
        return Linearisation(x, y, gradient, rows, matrix, matrix.with_entries(np.abs(entries)))

    def factor(self, entries: Floats, diagonal: Floats) -> bool:
        """Factor an equilibrated matrix. True if it has the inertia of a strict minimum."""
        self._matrix, self._diagonal = (
            Symmetric(self._first, self._second, entries, self.size),
            diagonal,
        )
        self._magnitudes = self._matrix.with_entries(np.abs(entries))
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
        shares = np.split(self._matrix.entries, self._ends)
        self._shares.post_each(_Share.set_matrix, [(share, diagonal, shift) for share in shares])
        return self._schur.factor() is Inertia.MINIMUM

    def solve(self, right: Floats) -> Floats | None:
        """None if the matrix proves singular."""
        solution = self._refined(right)
        if solution is None and not self._schur.pivoted and self._factor_with_pivoting():
            return self._refined(right)
        return solution

    def _refined(self, right: Floats) -> Floats | None:
        solution, residual = np.zeros(self.size), right
        for _ in range(_MAX_REFINEMENTS):
            if (correction := self._solved(residual)) is None:
                return None
            solution += correction
            residual = right - self._matrix @ solution - self._diagonal * solution
            sizes = np.abs(solution)
            terms = np.abs(right) + self._magnitudes @ sizes + np.abs(self._diagonal) * sizes
            solved = largest(residual) <= _UNSOLVED * largest(right)
            allowed = _ACCURATE * terms + _ROUNDING * largest(sizes)
            if solved and (np.abs(residual) <= allowed).all():
                return solution
        # With pivoting, nothing more can be done for the smallest entries.
        nearly = solved and largest(residual) <= largest(allowed)
        return solution if nearly and self._schur.pivoted else None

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
