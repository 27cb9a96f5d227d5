"""Solves with the Hessians of uncoupled blocks, and finds those that are not positive definite."""

from functools import cached_property, partial
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, entry_rows
from pyomo_decomp.algebra.factorisation import Factorisation
from pyomo_decomp.methods.sdm.tape import Call

# With up to this many operations, eliminating in all blocks at once with NumPy is quicker than a
# sparse factorisation, provided that padding them to one size at most doubles them.
_MAX_OPERATIONS, _MAX_PADDING = 250, 2
# A wider block needs more than that, unless it is nearly diagonal.
_MAX_WIDTH = 32


class BlockDiagonalSolver(Protocol):
    def solve(self, data: Floats, right: Floats) -> tuple[Floats, Mask]:
        """The solution for these entries, and the blocks whose indefinite part spoils it."""


def block_diagonal_solver(lower: sp.csr_array, block: Ints) -> BlockDiagonalSolver:
    """For matrices with the pattern of the triangle `lower`. `block` labels its rows."""
    sizes = np.bincount(block)
    width = int(sizes.max())
    if width <= _MAX_WIDTH and width * len(sizes) <= _MAX_PADDING * len(block):
        stacked = StackedBlocks(lower, block)
        if stacked.operations <= _MAX_OPERATIONS:
            return stacked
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


class StackedBlocks:
    """Symmetric elimination in which an entry is a vector, with a number for each block.

    Only entries that some block has, or that fill in, are worked on. The right-hand sides are a
    last row, so that the elimination is their forward solve too.
    """

    def __init__(self, lower: sp.csr_array, block: Ints) -> None:
        sizes = np.bincount(block)
        self._width = width = int(sizes.max())
        count, place = len(sizes), np.empty(len(block), int)
        first = np.repeat(sizes.cumsum() - sizes, sizes)
        place[np.argsort(block, kind="stable")] = np.arange(len(block)) - first
        rows = entry_rows(lower)
        self._below = _filled(place[rows], place[lower.indices], width)
        # The stack holds the diagonal, the entries below it, and the right-hand sides.
        pairs = [(k, k) for k in range(width)]
        pairs += [(i, k) for k, below in enumerate(self._below) for i in below]
        pairs += [(width, k) for k in range(width)]
        self._pairs, slot = pairs, np.zeros((width + 1, width), int)
        slot[tuple(zip(*pairs, strict=True))] = np.arange(len(pairs))
        self._entries = slot[place[rows], place[lower.indices]] * count + block[rows]
        self._unknowns = place * count + block
        self._stack, self._solution = np.empty((len(pairs), count)), np.empty((width, count))

    @property
    def operations(self) -> int:
        """For each pivot: the divisions, the updates, and the back substitution."""
        return sum(1 + len(below) * (len(below) + 6) for below in self._below)

    @cached_property
    def _calls(self) -> list[Call]:
        width, solution, calls = self._width, list(self._solution), list[Call]()
        entry, multiplier = dict(zip(self._pairs, self._stack, strict=True)), {}
        product = np.empty_like(solution[0])

        def subtract(target: Floats, left: Floats, right: Floats) -> None:
            calls.append(partial(np.multiply, left, right, product))
            calls.append(partial(np.subtract, target, product, target))

        for k, below in enumerate(self._below):
            for i in (*below, width):
                multiplier[i, k] = solution[k] if i == width else np.empty_like(product)
                calls.append(partial(np.divide, entry[i, k], entry[k, k], multiplier[i, k]))
                for j in (j for j in below if j <= i):
                    subtract(entry[i, j], multiplier[i, k], entry[j, k])
        for k in reversed(range(width)):
            for i in reversed(self._below[k]):
                subtract(solution[k], multiplier[i, k], solution[i])
        return calls

    def solve(self, data: Floats, right: Floats) -> tuple[Floats, Mask]:
        stack, pivots = self._stack, self._stack[: self._width]
        stack.fill(0.0)
        pivots.fill(1.0)  # for the padding
        stack.ravel()[self._entries] = data
        stack[-self._width :].ravel()[self._unknowns] = right
        with np.errstate(all="ignore"):
            for call in self._calls:
                call()
        return self._solution.take(self._unknowns), ~(np.minimum.reduce(pivots) > 0)


def _filled(rows: Ints, columns: Ints, width: int) -> list[list[int]]:
    """For each column of the factor of a triangle with these entries, its rows below the pivot."""
    present = np.zeros((width, width), bool)
    present[columns, rows] = True
    below = [[i for i in range(k + 1, width) if has[i]] for k, has in enumerate(present.tolist())]
    for column in below:
        if column:  # what eliminating it fills in passes to its parent in the elimination tree
            below[column[0]][:] = sorted({*below[column[0]], *column[1:]})
    return below
