"""Sparse symmetric matrices that are factored again and again with one pattern."""

import threading
import weakref
from collections.abc import Callable
from typing import Any

import feral
import numpy as np
import qdldl
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Assembler, Floats, Ints, sum_by

# The relative error of one elimination step: a few units in the last place.
ELIMINATION_ERROR = 6e-16
# A pivot must be this large beside its column: at first, and if solutions prove inaccurate.
_PIVOT_THRESHOLDS = 1e-3, 1e-1
# Delayed pivots can fill in a matrix larger than this. Scaling by a matching leaves few to delay.
_LARGE = 2000


def rounding_left(columns: Ints, entries: Floats, pivots: Floats | float, size: int) -> Floats:
    """The rounding that eliminating small `pivots` first leaves on their `entries`' columns.

    Unless the diagonal is raised by as much, it is mistaken for negative curvature.
    """
    return ELIMINATION_ERROR * sum_by(columns, entries**2 / np.abs(pivots), size)


class Factorisation:
    """LDL' of a symmetric matrix with a fixed pattern. The ordering is found once.

    It does not pivot, so the caller regularises the matrix and refines the solutions.
    """

    def __init__(self, upper: sp.csc_array) -> None:
        # A dominant diagonal, since a zero pivot in the first matrix would be fatal.
        self._matrix = sp.csc_matrix(upper, copy=True)
        self._matrix.data[:] = 1.0
        self._matrix.data[self._matrix.indptr[1:] - 1] = 2.0 * upper.shape[0]
        self._solver = qdldl.Solver(self._matrix, upper=True) if upper.shape[0] else None

    def __getstate__(self) -> sp.csc_matrix:
        return self._matrix

    def __setstate__(self, matrix: sp.csc_matrix) -> None:
        Factorisation.__init__(self, matrix)
        self.factor(matrix.data)

    def factor(self, data: Floats) -> int:
        """Returns the number of positive eigenvalues, or -1 if the factorisation broke down."""
        if self._solver is None:
            return 0
        self._matrix.data = data
        self._solver.update(self._matrix, upper=True)
        self.lower, self.pivots, self.order = self._solver.factors()
        usable = np.isfinite(self.pivots).all() and self.pivots.all()
        return int((self.pivots > 0).sum()) if usable else -1

    def structure(self) -> tuple[sp.csc_array, Ints]:
        """The pattern of L, and the unknown of each pivot. Neither depends on the values."""
        assert self._solver
        lower, _, order = self._solver.factors()
        return lower, order

    def solve(self, right: Floats) -> Floats:
        """`right` may have several columns."""
        if self._solver is None:
            return right
        if right.ndim == 2:
            return np.column_stack([self._solver.solve(column) for column in right.T])
        return self._solver.solve(right)


def upper_triangle(first: Ints, second: Ints, size: int) -> Assembler:
    """Assembles, with a full diagonal appended to the entries, the transpose of the triangle."""
    every = np.arange(size)
    high, low = np.maximum(first, second), np.minimum(first, second)
    return Assembler(np.concatenate([high, every]), np.concatenate([low, every]), (size, size))


class _ThreadSolvers(threading.local):
    """A feral solver may be used and freed only on the thread that made it, so that owns it."""

    def __init__(self) -> None:
        self.by_owner: dict[weakref.ref[Any], Any] = {}

    def free_orphans(self) -> None:
        for owner in [owner for owner in list(self.by_owner) if owner() is None]:
            self.by_owner.pop(owner, None)


_SOLVERS = _ThreadSolvers()


class PivotedFactorisation:
    """As `Factorisation`, with pivoting: accurate unshifted, and some thirty times slower."""

    def __init__(self, upper: sp.csc_array) -> None:
        # feral takes the lower triangle.
        size, self._order = upper.shape[0], np.argsort(upper.indices, kind="stable")
        columns = np.repeat(np.arange(size), np.diff(upper.indptr))
        starts = np.searchsorted(upper.indices[self._order], np.arange(size + 1))
        self._pattern = size, starts, columns[self._order]
        self._data: Floats = np.zeros(0)
        self._threshold = _PIVOT_THRESHOLDS[0]

    def __del__(self, free_orphans: Callable[[], None] = _SOLVERS.free_orphans) -> None:
        free_orphans()

    def _solver(self) -> Any:
        """This thread's solver, holding the factors of the latest matrix."""
        key = weakref.ref(self)
        solver, threshold, data = _SOLVERS.by_owner.get(key, (None, None, None))
        if threshold != self._threshold:
            scaling = "mc64" if self._pattern[0] > _LARGE else "auto"
            solver = feral.Solver(parallel=False, pivot_threshold=self._threshold, scaling=scaling)
        if threshold != self._threshold or data is not self._data:
            solver.factor(feral.CscMatrix(*self._pattern, self._data))
            _SOLVERS.by_owner[key] = solver, self._threshold, self._data
        return solver

    def factor(self, data: Floats) -> int:
        """Returns the number of positive eigenvalues, or -1 if the matrix is singular."""
        self._data = data[self._order]
        if not len(data):
            return 0
        try:
            inertia = self._solver().inertia if np.isfinite(data).all() else None
        except feral.FeralError:
            return -1
        return -1 if inertia is None or inertia.n_zero else inertia.n_pos

    def solve(self, right: Floats) -> Floats:
        """`right` may have several columns."""
        return self._solver().solve(right) if len(right) else right

    def pivot_more(self) -> bool:
        """Trade sparsity for accuracy from the next `factor` on. False if none is left to trade."""
        stricter = [threshold for threshold in _PIVOT_THRESHOLDS if threshold > self._threshold]
        self._threshold = stricter[0] if stricter else self._threshold
        return bool(stricter)
