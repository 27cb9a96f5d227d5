"""Sparse symmetric matrices that are factored again and again with one pattern."""

import numpy as np
import qdldl
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Assembler, Floats, Ints, sum_by

_ROUNDING = 6e-16


def rounding_left(columns: Ints, entries: Floats, pivots: Floats | float, size: int) -> Floats:
    """The rounding that eliminating small `pivots` first leaves on their `entries`' columns.

    Unless the diagonal is raised by as much, it is mistaken for negative curvature.
    """
    return _ROUNDING * sum_by(columns, entries**2 / np.abs(pivots), size)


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

    def factor(self, data: Floats) -> int:
        """Returns the number of positive eigenvalues, or -1 if the factorisation broke down."""
        if self._solver is None:
            return 0
        self._matrix.data = data
        self._solver.update(self._matrix, upper=True)
        self.lower, self.pivots, self.order = self._solver.factors()
        usable = np.isfinite(self.pivots).all() and self.pivots.all()
        return int((self.pivots > 0).sum()) if usable else -1

    def solve(self, right: Floats) -> Floats:
        return right if self._solver is None else self._solver.solve(right)


def upper_triangle(first: Ints, second: Ints, size: int) -> Assembler:
    """Assembles, with a full diagonal appended to the entries, the transpose of the triangle."""
    every = np.arange(size)
    high, low = np.maximum(first, second), np.minimum(first, second)
    return Assembler(np.concatenate([high, every]), np.concatenate([low, every]), (size, size))
