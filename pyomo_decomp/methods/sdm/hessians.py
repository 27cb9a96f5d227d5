"""Solves with the Hessians of uncoupled blocks, and finds those that are not positive definite."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, entry_rows
from pyomo_decomp.algebra.factorisation import Factorisation

# Up to this many variables in each block, eliminating in all blocks at once with NumPy is quicker
# than a sparse factorisation, provided that padding them to one size at most doubles them.
_MAX_DENSE, _MAX_PADDING = 6, 2


class BlockDiagonalSolver(Protocol):
    def solve(self, data: Floats, right: Floats) -> tuple[Floats, Mask]:
        """The solution for these entries, and the blocks whose indefinite part spoils it."""


def block_diagonal_solver(lower: sp.csr_array, block: Ints) -> BlockDiagonalSolver:
    """For matrices with the pattern of the triangle `lower`. `block` labels its rows."""
    sizes = np.bincount(block)
    width = int(sizes.max())
    if width <= _MAX_DENSE and width * len(sizes) <= _MAX_PADDING * len(block):
        return DenseBlocks(lower, block)
    return SparseBlocks(lower, block)


class SparseBlocks:
    def __init__(self, lower: sp.csr_array, block: Ints) -> None:
        self._factors, self._block = Factorisation(lower.T), block
        self._count = int(block.max()) + 1

    def solve(self, data: Floats, right: Floats) -> tuple[Floats, Mask]:
        factors, indefinite = self._factors, np.zeros(self._count, bool)
        if factors.factor(data) == len(right):
            return factors.solve(right), indefinite
        indefinite[self._block[factors.order[~(factors.pivots > 0)]]] = True
        return right, indefinite


class DenseBlocks:
    """Symmetric elimination on an array of rows by columns by blocks.

    The right-hand sides are a last row, so that the elimination is their forward solve too.
    """

    def __init__(self, lower: sp.csr_array, block: Ints) -> None:
        sizes = np.bincount(block)
        width, count = int(sizes.max()), len(sizes)
        place = np.empty(len(block), int)
        first = np.repeat(sizes.cumsum() - sizes, sizes)
        place[np.argsort(block, kind="stable")] = np.arange(len(block)) - first
        self._padded = np.zeros((width + 1, width, count))
        self._padded[np.arange(width), np.arange(width)] = 1.0
        rows = entry_rows(lower)
        self._entries = (place[rows] * width + place[lower.indices]) * count + block[rows]
        self._unknowns = place * count + block

    def solve(self, data: Floats, right: Floats) -> tuple[Floats, Mask]:
        matrix = self._padded.copy()
        width, solution = matrix.shape[1], matrix[-1]
        matrix.ravel()[self._entries] = data
        solution.ravel()[self._unknowns] = right
        with np.errstate(all="ignore"):
            for k in range(width):
                multipliers = matrix[k + 1 :, k] / matrix[k, k]
                matrix[k + 1 :, k + 1 :] -= multipliers[:, None] * matrix[k + 1 : width, k]
                matrix[k + 1 :, k] = multipliers
            for k in range(width - 1, 0, -1):
                solution[:k] -= matrix[k, :k] * solution[k]
        least_pivot = matrix.diagonal().min(axis=1)
        return solution.ravel()[self._unknowns], ~(least_pivot > 0)
