"""Symmetric matrices with the KKT matrix's pattern, of which each batch works on its own share."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, joined
from pyomo_decomp.batches.batch import Batch, hessian_entries
from pyomo_decomp.batches.group import Role
from pyomo_decomp.methods.newton.condensed import CondensedBlocks


def nodes_of(batch: Batch, n_variables: int) -> Ints:
    """The whole model's numbers for a batch's variables and rows."""
    return np.concatenate([batch.variables.number, n_variables + batch.rows.number])


class Pattern:
    """A batch's side. Entries are its Hessian's, then its Jacobian's; vectors are whole."""

    def __init__(self, batch: Batch, n_variables: int) -> None:
        problem, self._nodes = batch.problem, nodes_of(batch, n_variables)
        first, second = hessian_entries(problem)
        self._first = np.concatenate([first, problem.rows.entry_column])
        self._second = np.concatenate([second, problem.n_variables + problem.rows.entry_function])
        # Newton's method has sorted the entries, which makes a product three times as quick.
        self._layout = batch.roles[CondensedBlocks.__name__].layout
        self._ordered_nodes = self._nodes[self._layout.order]

    def places(self, chosen: Ints | slice) -> tuple[Ints, Ints]:
        return self._nodes[self._first[chosen]], self._nodes[self._second[chosen]]

    def scaled(self, entries: Floats, scale: Floats) -> Floats:
        own = scale[self._nodes]
        return entries * (own[self._first] * own[self._second])

    def triangles(self, entries: Floats) -> tuple[sp.sparray, sp.sparray]:
        """The lower and the upper, each with half of the diagonal."""
        lower = self._layout.assemble(np.concatenate([entries, np.zeros(len(self._nodes))]))
        lower.data[self._layout.diagonal] /= 2
        return lower, lower.T

    def product(self, triangles: tuple[Any, Any], vector: Floats) -> tuple[Ints, Floats]:
        own = vector[self._ordered_nodes]
        return self._ordered_nodes, triangles[0] @ own + triangles[1] @ own


class Symmetric:
    """`shares` are each batch's entries. A pair appears in one order only, and repeats add up."""

    def __init__(self, pattern: Role[Pattern], shares: Sequence[Floats]) -> None:
        self._pattern, self.shares = pattern, shares

    def _each(self, method: Callable[..., Any], own: Sequence[Any], *common: Any) -> list[Any]:
        self._pattern.post_each(method, [(share, *common) for share in own])
        return self._pattern.batches.flush()

    @cached_property
    def magnitudes(self) -> "Symmetric":
        """Those of the entries before they add up, so that nothing cancels."""
        return Symmetric(self._pattern, [np.abs(share) for share in self.shares])

    def __sub__(self, other: "Symmetric") -> "Symmetric":
        return Symmetric(self._pattern, list(map(np.subtract, self.shares, other.shares)))

    def scaled(self, scale: Floats) -> "Symmetric":
        """With its rows and its columns multiplied by `scale`."""
        return Symmetric(self._pattern, self._each(Pattern.scaled, self.shares, scale))

    def largest(self) -> float:
        """The largest entry, or zero."""
        return float(np.max([share.max(initial=0.0) for share in self.shares]))

    def places_of(self, size: float) -> tuple[Ints, Ints]:
        """The two nodes of each entry that is at least this large."""
        chosen = [np.flatnonzero(np.abs(share) >= size) for share in self.shares]
        first, second = zip(*self._each(Pattern.places, chosen), strict=True)
        return joined(first), joined(second)

    @cached_property
    def _triangles(self) -> list[tuple[sp.sparray, sp.sparray]]:
        return self._each(Pattern.triangles, self.shares)

    def __matmul__(self, vector: Floats) -> Floats:
        product = np.zeros(len(vector))
        for nodes, share in self._each(Pattern.product, self._triangles, vector):
            np.add.at(product, nodes, share)
        return product

    def sparse(self, size: int) -> sp.csr_array:
        first, second = zip(*self._pattern.each(Pattern.places, slice(None)), strict=True)
        half = sp.csr_array(
            (joined(self.shares, float), (joined(first), joined(second))), (size,) * 2
        )
        return half + half.T - sp.diags_array(half.diagonal())
