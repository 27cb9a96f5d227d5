"""The Newton step on what couples SDMP's blocks, with each block condensed onto that interface."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Assembler, Floats, Ints, Mask, distinct, largest
from pyomo_decomp.algebra.factorisation import PivotedFactorisation, upper_triangle
from pyomo_decomp.deadline import check_deadline

SHARED = -1
# Shifts of the blocks' diagonals. Refinement only undoes one that is below the smallest eigenvalue,
# which is 1e-13 for a chain of 5,000 second differences. The second is for singular blocks.
_SHIFTS, _REFINEMENTS = (1e-18, 1e-9), 3
# A larger response comes from the first shift alone, and its rounding would swamp the interface.
_SINGULAR_RESPONSE = 1e14
# The coordinator's matrix is dense where the blocks reach it, and each such column costs a solve.
_MAX_REACHED, _MAX_WORK = 1500, 30_000_000


class Interface:
    """Splits the unknowns of a symmetric system, of which the first `n_variables` are variables.

    `block` has each one's block, or `SHARED`. The interface is those, and both ends of any entry of
    `lower`, the pattern of the lower triangle, that joins two blocks.
    """

    def __init__(self, lower: sp.csr_array, block: Ints, n_variables: int) -> None:
        first, second = lower.tocoo().coords
        joining = (block[first] != block[second]) & (np.minimum(block[first], block[second]) >= 0)
        self.shared: Mask = block == SHARED
        self.shared[first[joining]] = self.shared[second[joining]] = True
        # One variable in many spanning rows would join them all. The fewer side takes the fill.
        into_rows = self.shared[first] & (first >= n_variables) & ~self.shared[second]
        if len(distinct(second[into_rows])) < len(distinct(first[into_rows])):
            self.shared[second[into_rows]] = True
        self._n, self._inner, self._outer = (
            n_variables,
            np.flatnonzero(~self.shared),
            np.flatnonzero(self.shared),
        )
        self._lower = lower
        reached = np.zeros(len(block), bool)
        crossing = self.shared[first] != self.shared[second]
        reached[first[crossing]] = reached[second[crossing]] = True
        # The blocks fill in the interface's matrix only among the unknowns next to their interiors.
        self._reached = np.flatnonzero(reached[self._outer])

    @property
    def is_affordable(self) -> bool:
        size = len(self._reached)
        return size <= _MAX_REACHED and size * len(self._inner) <= _MAX_WORK

    @cached_property
    def _interiors(self) -> tuple[Ints, PivotedFactorisation]:
        """Where the blocks' own entries are in the whole triangle, and their factors."""
        pattern = self._positions(self._inner)
        return pattern.data - 1, PivotedFactorisation(pattern.T)

    @cached_property
    def _coordinator(self) -> tuple[Ints, Assembler, PivotedFactorisation]:
        """The same for the interface, with what adds the blocks' contributions to its entries."""
        own = self._positions(self._outer).tocoo()
        filled = self._reached[np.array(np.tril_indices(len(self._reached)))]
        first, second = np.hstack([own.coords, filled])
        assemble = upper_triangle(first, second, len(self._outer))
        return own.data - 1, assemble, PivotedFactorisation(assemble.pattern.T)

    def _positions(self, unknowns: Ints) -> sp.csr_array:
        """The triangle of these `unknowns`, with each entry's position in the whole, from one."""
        lower = self._lower
        numbered = sp.csr_array((np.arange(1, lower.nnz + 1), lower.indices, lower.indptr))
        part = numbered[unknowns][:, unknowns]
        part.sort_indices()
        return part

    def factor(self, lower: sp.csr_array, damping: Floats) -> Callable[[Floats], Floats] | None:
        """A solver with `damping` on the variables' diagonal; None unless that gives a minimum."""
        damped = lower.copy()
        damped.data[lower.indptr[1 : self._n + 1] - 1] += damping
        matrix = (damped + sp.tril(damped, -1).T).tocsr()
        edges = matrix[self._outer[self._reached]][:, self._inner]
        for shift in _SHIFTS:
            check_deadline()
            positive, response = self._condense(damped, edges, shift)
            if positive == self._n:
                return partial(self._solve, matrix, edges, response)
            if 0 <= positive < self._n:  # negative curvature, and not a loss of rank
                break
        return None

    def _condense(
        self, lower: sp.csr_array, edges: sp.csr_array, shift: float
    ) -> tuple[int, Floats]:
        """Factors the blocks, then the interface.

        Gives the number of positive eigenvalues, or -1 if the matrix is singular, and the blocks'
        response to each unknown that they reach.
        """
        sign = np.where(np.arange(lower.shape[0]) < self._n, 1.0, -1.0)
        shifted, response = lower.data.copy(), np.zeros(edges.shape[::-1])
        shifted[lower.indptr[1:] - 1] += sign * np.where(self.shared, _SHIFTS[0], shift)
        entries, blocks = self._interiors
        if (in_blocks := blocks.factor(shifted[entries])) < 0:
            return -1, response
        if response.size:
            response = blocks.solve(edges.T.toarray())
        if not largest(response) < _SINGULAR_RESPONSE:
            return -1, response
        entries, assemble, coordinator = self._coordinator
        contribution = -(edges @ response)[np.tril_indices(len(self._reached))]
        schur = np.concatenate([shifted[entries], contribution, np.zeros(len(self._outer))])
        on_interface = coordinator.factor(assemble.data(schur))
        return -1 if on_interface < 0 else in_blocks + on_interface, response

    def _solve(
        self, matrix: sp.csr_array, edges: sp.csr_array, response: Floats, right: Floats
    ) -> Floats:
        inner, outer, reached = self._inner, self._outer, self._reached
        blocks, coordinator = self._interiors[-1], self._coordinator[-1]
        solved = np.zeros(len(right))
        for _ in range(_REFINEMENTS):
            residual = right - matrix @ solved
            alone, condensed = blocks.solve(residual[inner]), residual[outer]
            condensed[reached] -= edges @ alone
            step = coordinator.solve(condensed)
            solved[outer] += step
            solved[inner] += alone - response @ step[reached]
        return solved
