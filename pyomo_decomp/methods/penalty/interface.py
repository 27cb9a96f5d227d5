"""The Newton step on what couples SDMP's blocks, with each block condensed onto that interface."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask
from pyomo_decomp.algebra.factorisation import PivotedFactorisation
from pyomo_decomp.deadline import check_deadline

SHARED = -1
# The blocks' own matrices can be singular. Refinement corrects for this shift of their diagonals.
_SHIFT, _REFINEMENTS = 1e-9, 3
# The coordinator's matrix is dense, and each of its columns costs the blocks a solve.
_MAX_INTERFACE, _MAX_WORK = 1500, 30_000_000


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
        self._n, self._inner, self._outer = (
            n_variables,
            np.flatnonzero(~self.shared),
            np.flatnonzero(self.shared),
        )
        self._blocks: PivotedFactorisation | None = None
        numbered = sp.csr_array((np.arange(1, lower.nnz + 1), lower.indices, lower.indptr))
        self._inner_pattern = numbered[self._inner][:, self._inner]
        self._inner_pattern.sort_indices()

    @property
    def is_affordable(self) -> bool:
        size = len(self._outer)
        return size <= _MAX_INTERFACE and size * len(self._inner) <= _MAX_WORK

    def factor(self, lower: sp.csr_array, damping: Floats) -> Callable[[Floats], Floats] | None:
        """A solver with `damping` on the variables' diagonal; None unless that gives a minimum."""
        check_deadline()
        inner, outer, n = self._inner, self._outer, self._n
        damped = lower.copy()
        damped.data[lower.indptr[1 : n + 1] - 1] += damping
        matrix = (damped + sp.tril(damped, -1).T).tocsr()
        shift = np.where(np.arange(matrix.shape[0]) < n, _SHIFT, -_SHIFT)
        damped.data[lower.indptr[1:] - 1] += shift * ~self.shared
        if self._blocks is None:
            self._blocks = PivotedFactorisation(self._inner_pattern.T)
        blocks = self._blocks
        positive = blocks.factor(damped.data[self._inner_pattern.data - 1])
        if positive < 0:
            return None
        edges = matrix[inner][:, outer]
        response = blocks.solve(edges.toarray()) if len(outer) else np.zeros(edges.shape)
        schur = matrix[outer][:, outer].toarray() - edges.T @ response
        upper = sp.csc_array(np.triu(schur + np.diag(_SHIFT**2 * np.sign(shift[outer]))))
        coordinator = PivotedFactorisation(upper)
        if (more := coordinator.factor(upper.data)) < 0 or positive + more != n:
            return None

        def solve(right: Floats) -> Floats:
            solved = np.zeros(len(right))
            for _ in range(_REFINEMENTS):
                residual = right - matrix @ solved
                alone = blocks.solve(residual[inner])
                step = coordinator.solve(residual[outer] - edges.T @ alone)
                solved[outer] += step
                solved[inner] += alone - response @ step
            return solved

        return solve
