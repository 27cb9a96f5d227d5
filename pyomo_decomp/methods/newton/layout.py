"""Where each number of a batch's KKT matrix goes.

*Nodes* are variables, then rows. A node is interior to one block, or on the *border* that blocks
share. An *edge* is an entry that joins the two.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Ints, unique_with_positions
from pyomo_decomp.algebra.factorisation import upper_triangle

# A border this short costs too few solves for it to matter which block touches which node.
_SHORT_BORDER = 4


class Layout:
    """For a matrix with entries at (`first`, `second`). Interior nodes are ordered first."""

    def __init__(self, first: Ints, second: Ints, block: Ints) -> None:
        self.order = np.argsort(block < 0, kind="stable")
        self.position = np.empty(len(block), int)
        self.position[self.order] = np.arange(len(block))
        inner = self.inner = int(np.count_nonzero(block >= 0))
        self.n_border = len(block) - inner
        self.assemble = upper_triangle(self.position[first], self.position[second], len(block))
        pattern = self.assemble.pattern
        self.diagonal = pattern.indptr[1:] - 1
        end = self.n_inner_entries = pattern.indptr[inner]
        self.interior_pattern = sp.csc_array(
            (pattern.data[:end], pattern.indices[:end], pattern.indptr[: inner + 1]), (inner, inner)
        )

        high = np.repeat(np.arange(self.n_border), np.diff(pattern.indptr[inner:]))
        low = pattern.indices[end:]
        is_edge = low < inner
        self.edges, self.direct = end + np.flatnonzero(is_edge), end + np.flatnonzero(~is_edge)
        self.edge_border, self.edge_node = high[is_edge], low[is_edge]
        self.block = block[self.order[:inner]]
        self.ports = ports = Ports(self, self.block)
        # The condensed matrix has an entry for each pair of ports, and the border's own entries.
        entries, self.schur_slot = unique_with_positions(
            np.concatenate([ports.node[ports.pairs[0]], low[~is_edge] - inner]) * self.n_border
            + np.concatenate([ports.node[ports.pairs[1]], high[~is_edge]])
        )
        self.schur_entries = np.divmod(entries, max(self.n_border, 1))


class Ports:
    """A *port* is a border node as one *group* of interior nodes sees it.

    Ports of different groups can be solved for together, so each has a colour: its rank in its
    group. The groups are the blocks; or all are one, if that takes no more colours.
    """

    def __init__(self, layout: Layout, block: Ints) -> None:
        if layout.n_border > _SHORT_BORDER:
            self._find(layout, block)
        if layout.n_border <= _SHORT_BORDER or self.n_colours == layout.n_border:
            self._find(layout, np.zeros(layout.inner, int))
        # Each port is paired with itself and the later ones of its group.
        later = self.count[self.group] - self.colour
        left = np.repeat(np.arange(len(later)), later)
        self.pairs = left, left + np.arange(len(left)) - np.repeat(np.cumsum(later) - later, later)

    def _find(self, layout: Layout, group_of_node: Ints) -> None:
        width, self.group_of_node = max(layout.n_border, 1), group_of_node
        ports, self.of_edge = unique_with_positions(
            group_of_node[layout.edge_node] * width + layout.edge_border
        )
        self.group, self.node = np.divmod(ports, width)
        self.colour = np.arange(len(ports)) - np.searchsorted(self.group, self.group)
        self.count = np.bincount(self.group, minlength=int(group_of_node.max(initial=0)) + 1)
        self.n_colours = int(self.count.max())
        self.edge_colour = self.colour[self.of_edge]
