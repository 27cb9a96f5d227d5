"""Where each number of a batch's KKT matrix goes.

*Nodes* are variables, then rows. A node is interior to one block, or on the *border* that blocks
share. A *port* is a border node as one block sees it.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Ints, entry_rows, members
from pyomo_decomp.algebra.factorisation import upper_triangle


class Layout:
    """For a matrix with entries at (`first`, `second`). Interior nodes are ordered first."""

    def __init__(self, first: Ints, second: Ints, block: Ints) -> None:
        self.order = np.concatenate([np.flatnonzero(block >= 0), np.flatnonzero(block < 0)])
        self.position = np.empty(len(block), int)
        self.position[self.order] = np.arange(len(block))
        inner = self.inner = int(np.count_nonzero(block >= 0))
        self.assemble = upper_triangle(self.position[first], self.position[second], len(block))
        pattern = self.assemble.pattern
        self.diagonal = pattern.indptr[1:] - 1
        self.n_inner_entries = pattern.indptr[inner]
        self.interior_pattern = sp.csc_array(
            (
                pattern.data[: self.n_inner_entries],
                pattern.indices[: self.n_inner_entries],
                pattern.indptr[: inner + 1],
            ),
            (inner, inner),
        )

        # The border's rows hold *edges*, which join it to the interior, and its own entries.
        high = np.repeat(np.arange(len(block) - inner), np.diff(pattern.indptr[inner:]))
        low = pattern.indices[self.n_inner_entries :]
        is_edge = low < inner
        self.edges = self.n_inner_entries + np.flatnonzero(is_edge)
        self.direct = self.n_inner_entries + np.flatnonzero(~is_edge)
        self.edge_border, self.edge_node = high[is_edge], low[is_edge]

        # Ports of different blocks can be solved for together, so each has a colour: its rank
        # within its block.
        edge_block = block[self.order[self.edge_node]].astype(np.int64)
        ports, self.edge_port = np.unique(
            edge_block * len(block) + self.edge_border, return_inverse=True
        )
        self.port_block, port_node = np.divmod(ports, max(len(block), 1))
        self.colour = np.arange(len(ports)) - np.searchsorted(self.port_block, self.port_block)
        self.n_colours = int(self.colour.max(initial=-1)) + 1
        together = members(self.port_block, int(block.max(initial=0)) + 1)
        cliques = (together.T @ together).tocsr() if len(ports) else sp.csr_array((0, 0))
        left, right = entry_rows(cliques), cliques.indices
        self.pairs = left[left <= right], right[left <= right]
        self.schur_entries = (
            np.concatenate([port_node[self.pairs[0]], low[~is_edge] - inner]),
            np.concatenate([port_node[self.pairs[1]], high[~is_edge]]),
        )
