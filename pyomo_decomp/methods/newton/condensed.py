"""A batch of blocks for the Newton coordinator: factors its KKT matrix and condenses it.

*Nodes* are variables, then rows. A node is interior to one block, or on the *border* that blocks
share. With K the interior matrix and B its border columns, the batch adds -B'K^-1 B to the
coordinator's matrix.
"""

import time
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from pyomo_decomp.algebra.arrays import Floats, Ints, digest, entry_rows, members, sum_by
from pyomo_decomp.algebra.factorisation import Factorisation, upper_triangle
from pyomo_decomp.algebra.functions import Functions

# Up to this many border columns per block, plain solves beat working out which pivots they reach.
_FEW_COLUMNS = 8


class Condensed(NamedTuple):
    """`values` belong at `CondensedBlocks.schur_entries`."""

    values: Floats
    n_positive: int
    seconds: float


@dataclass(frozen=True)
class _Structure:
    key: tuple[Any, ...]
    example: "CondensedBlocks" = field(compare=False)


class _Layout:
    """Where each number goes. Equal batches share it. Interior nodes are ordered first."""

    def __init__(self, structure: _Structure) -> None:
        terms, rows, block = (
            structure.example.terms,
            structure.example.rows,
            structure.example.block,
        )
        self.order = np.argsort(block < 0, kind="stable")
        position, self.inner = np.argsort(self.order), int((block >= 0).sum())
        jacobian = rows.entry_column, rows.n_columns + rows.entry_function
        sides = zip(terms.hessian_entries, rows.hessian_entries, jacobian, strict=True)
        first, second = (position[np.concatenate(side)] for side in sides)
        self.assemble = upper_triangle(first, second, len(block))
        pattern, inner = self.assemble.pattern, self.inner
        self.high, self.low = entry_rows(pattern), pattern.indices
        self.diagonal = pattern.indptr[1:] - 1
        self.n_inner_entries = pattern.indptr[inner]

        # A *port* is a border node as one block sees it. Ports of different blocks can be solved
        # for together, so each has a colour: its rank within its block.
        self.edges = np.flatnonzero((self.high >= inner) & (self.low < inner))
        edge_block = block[self.order][self.low[self.edges]].astype(np.int64)
        ports, self.edge_port = np.unique(
            edge_block * len(block) + self.high[self.edges], return_inverse=True
        )
        port_block, self.port_node = np.divmod(ports, len(block))
        self.colour = np.arange(len(ports)) - np.searchsorted(port_block, port_block)
        self.n_colours = int(self.colour.max(initial=-1)) + 1
        together = members(port_block, int(block.max(initial=0)) + 1)
        self.pairs = sp.triu(together.T @ together).tocoo().coords
        self.direct = np.flatnonzero(self.low >= inner)
        self.schur_entries = tuple(
            np.concatenate([self.port_node[pair], side[self.direct]]) - inner
            for pair, side in zip(self.pairs, (self.low, self.high), strict=True)
        )


_layout = lru_cache(maxsize=16)(_Layout)


@dataclass(eq=False)
class CondensedBlocks:
    """`block` is -1 on the border. The matrix is scaled by `stretch` on both sides.

    The vectors that its methods take and give list interior nodes first, then border nodes.
    """

    terms: Functions
    rows: Functions
    block: Ints
    stretch: Floats

    def __reduce__(self) -> tuple[Any, ...]:
        return CondensedBlocks, (self.terms, self.rows, self.block, self.stretch)

    @cached_property
    def _layout(self) -> _Layout:
        key = self.terms.structure, self.rows.structure, digest(self.block)
        return _layout(
            _Structure(key, CondensedBlocks(self.terms, self.rows, self.block, self.stretch))
        )

    @cached_property
    def _entry_scale(self) -> Floats:
        stretch = self.stretch[self._layout.order]
        return stretch[self._layout.high] * stretch[self._layout.low]

    @cached_property
    def _factors(self) -> Factorisation:
        inner = self._layout.inner
        return Factorisation(self._layout.assemble.pattern[:inner, :inner].T)

    def schur_entries(self) -> tuple[Ints, ...]:
        return self._layout.schur_entries

    def condense(
        self, x: Floats, objective_weight: float, y: Floats, diagonal: Floats
    ) -> Condensed:
        """Factor the interior of the KKT matrix plus `diagonal`. `x` and `y` are unscaled."""
        began, layout = time.perf_counter(), self._layout
        curvature = np.concatenate(
            [objective_weight * self.terms.hessian(x), self.rows.hessian(x, y)]
        )
        curvature[~np.isfinite(curvature)] = 0.0
        matrix = layout.assemble(
            np.concatenate([curvature, self.rows.partials(x), np.zeros(len(self.block))])
        )
        matrix.data *= self._entry_scale
        self._lower, self._upper = matrix, matrix.T
        interior = matrix.data[: layout.n_inner_entries].copy()
        interior[layout.diagonal[: layout.inner]] += diagonal
        n_positive = self._factors.factor(interior)
        self._edges = matrix.data[layout.edges]
        products = self._port_products() if n_positive >= 0 else np.zeros(len(layout.pairs[0]))
        values = np.concatenate([-products, matrix.data[layout.direct]])
        return Condensed(values, n_positive, time.perf_counter() - began)

    def _port_products(self) -> Floats:
        """The entries of B'K^-1 B, for each pair of ports of one block."""
        layout = self._layout
        if not layout.n_colours:
            return np.zeros(0)
        nodes = layout.low[layout.edges]
        if layout.n_colours <= _FEW_COLUMNS:
            right = np.zeros((layout.n_colours, layout.inner))
            right[layout.colour[layout.edge_port], nodes] = self._edges
            solved = np.column_stack([self._factors.solve(column) for column in right])
        else:
            reach, nodes, gather = self._reach
            right = np.zeros((len(reach), layout.n_colours))
            right[nodes, layout.colour[layout.edge_port]] = self._edges
            lower = gather.copy()
            lower.data = np.append(self._factors.lower.data, 1.0)[gather.data]
            half = (
                spsolve_triangular(lower, right, unit_diagonal=True)
                / self._factors.pivots[reach, None]
            )
            solved = spsolve_triangular(lower.T, half, lower=False, unit_diagonal=True)
        ports = sp.csr_array(
            (self._edges, (layout.edge_port, nodes)), (len(layout.colour), len(solved))
        )
        return (ports @ solved)[layout.pairs[0], layout.colour[layout.pairs[1]]]

    @cached_property
    def _reach(self) -> tuple[Ints, Ints, sp.csc_array]:
        """The pivots that B reaches in the elimination tree, B's rows among them, and L there.

        The matrix holds positions in L's data, with -1 on the diagonal.
        """
        lower, layout = self._factors.lower, self._layout
        pivot = np.argsort(self._factors.order)[layout.low[layout.edges]]
        starts = lower.indptr
        parent = np.where(
            np.diff(starts) > 0, np.append(lower.indices, -1)[starts[:-1]], -1
        ).tolist()
        reached = {-1}
        for node in pivot.tolist():
            while node not in reached:
                reached.add(node)
                node = parent[node]
        reach = np.array(sorted(reached)[1:])
        positions = sp.csc_array((np.arange(2, lower.nnz + 2), lower.indices, starts), lower.shape)
        gather = (positions[:, reach][reach] + sp.eye_array(len(reach), dtype=int)).tocsc()
        gather.sort_indices()
        gather.data -= 2
        gather.indices, gather.indptr = (
            gather.indices.astype(np.int32),
            gather.indptr.astype(np.int32),
        )
        return reach, np.searchsorted(reach, pivot), gather

    def reduce(self, right: Floats) -> Floats:
        """B'K^-1 `right`: what the interior right-hand side takes from the border's."""
        layout = self._layout
        pulls = self._edges * self._factors.solve(right)[layout.low[layout.edges]]
        return sum_by(
            layout.high[layout.edges] - layout.inner, pulls, len(self.block) - layout.inner
        )

    def expand(self, right: Floats, border: Floats) -> tuple[Floats, Floats]:
        """The interior step for a border step, and the matrix (less `diagonal`) times both."""
        layout = self._layout
        pulls = self._edges * border[layout.high[layout.edges] - layout.inner]
        interior = self._factors.solve(
            right - sum_by(layout.low[layout.edges], pulls, layout.inner)
        )
        step = np.concatenate([interior, border])
        twice = self._lower.data[layout.diagonal] * step
        return interior, self._lower @ step + self._upper @ step - twice
