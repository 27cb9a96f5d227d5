"""Two ways to factor a batch's interior matrix K, and to form B'K^-1 B for its border columns B."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr
from scipy.sparse.linalg import spsolve_triangular

from pyomo_decomp.algebra.arrays import Entries, Floats, Ints, joined, largest, max_by
from pyomo_decomp.algebra.factorisation import Factorisation, PivotedFactorisation
from pyomo_decomp.methods.newton.layout import Layout

# Up to this many border columns per block, plain solves beat working out which pivots they reach.
_FEW_COLUMNS = 8
# An entry of K^-1 B beyond the first leaves the Schur complement too few digits to refine; the
# second applies once solves have proved inaccurate. Then all beyond the third are dealt with.
_MAX_GROWTH, _MAX_GROWTH_IF_POOR, _NOTABLE_GROWTH = 1e11, 1e8, 1e7


class Interior:
    """Solves for each colour of ports in full."""

    factors: Factorisation | PivotedFactorisation

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._by_port: Entries | None = None

    def port_products(self, edges: Floats) -> Floats:
        """The entries of B'K^-1 B, for each pair of ports of one group."""
        ports = self._layout.ports
        if not ports.n_colours:
            return np.zeros(0)
        solved, nodes = self._solved(edges)
        shape = len(ports.colour), solved.shape[1]
        if ports.n_colours <= _FEW_COLUMNS:
            self._by_port = self._by_port or Entries(ports.of_edge, nodes, shape)
            products = np.array([self._by_port.times(edges, row) for row in solved]).T
        else:
            products = sp.csr_array((edges, (ports.of_edge, nodes)), shape) @ solved.T
        return products[ports.pairs[0], ports.colour[ports.pairs[1]]]

    def _solved(self, edges: Floats) -> tuple[Floats, Ints]:
        """K^-1 B with a row for each colour, and the column of each edge in it."""
        layout = self._layout
        right = np.zeros((layout.ports.n_colours, layout.inner))
        right[layout.ports.edge_colour, layout.edge_node] = edges
        for row in right:
            row[:] = self.factors.solve(row)
        return right, layout.edge_node


class PivotedInterior(Interior):
    """Knows which pivots a factorisation of the whole would have put off until the border."""

    factors: PivotedFactorisation

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.factors = PivotedFactorisation(layout.interior_pattern)
        self._solution: Floats = np.zeros((0, layout.inner))

    def _solved(self, edges: Floats) -> tuple[Floats, Ints]:
        layout = self._layout
        right = np.zeros((layout.inner, layout.ports.n_colours))
        right[layout.edge_node, layout.ports.edge_colour] = edges
        self._solution = self.factors.solve(right).T
        return self._solution, layout.edge_node

    def is_clearly_stable(self, data: Floats) -> bool:
        """Spares the closer look where no equilibration could show much growth."""
        return largest(self._solution) * max(1.0, largest(data)) ** 0.5 < _NOTABLE_GROWTH / 10

    def unstable_pivots(self, edges: Floats, scale: Floats, strict: bool) -> Ints:
        """Where the last K^-1 B is huge, with K equilibrated by `scale`: K is near singular.

        Complete pivoting picks one node for each such direction.
        """
        layout, ports, block = self._layout, self._layout.ports, self._layout.block
        port_size = max_by(ports.of_edge, edges * scale[layout.edge_node], len(ports.colour))
        sizes = np.full((ports.n_colours, len(ports.count)), np.inf)
        sizes[ports.colour, ports.group] = np.where(port_size > 0, port_size, np.inf)
        growth = np.nan_to_num(self._solution / scale / sizes[:, ports.group_of_node])
        chosen, limit = [], _MAX_GROWTH_IF_POOR if strict else _MAX_GROWTH
        for label in np.unique(block[(np.abs(growth) > limit).any(axis=0)]):
            nodes = np.flatnonzero(block == label)
            triangle, order = qr(growth[:, nodes], mode="r", pivoting=True)
            count = np.count_nonzero(np.abs(triangle.diagonal()) > _NOTABLE_GROWTH)
            chosen.append(nodes[order[:count]])
        return joined(chosen)


class SparseInterior(Interior):
    """Solves only on the pivots that B reaches in the elimination tree, which must stay fixed."""

    factors: Factorisation

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.factors = Factorisation(layout.interior_pattern)
        self._reach: tuple[Ints, Ints, sp.csc_array] | None = None

    def _solved(self, edges: Floats) -> tuple[Floats, Ints]:
        layout = self._layout
        if layout.ports.n_colours <= _FEW_COLUMNS:
            return super()._solved(edges)
        reach, nodes, gather = self._reach = self._reach or self._find_reach()
        right = np.zeros((len(reach), layout.ports.n_colours), order="F")
        right[nodes, layout.ports.edge_colour] = edges
        lower = gather.copy()
        lower.data = np.append(self.factors.lower.data, 1.0)[gather.data]
        half = spsolve_triangular(lower, right, unit_diagonal=True, overwrite_b=True)
        half /= self.factors.pivots[reach, None]
        return spsolve_triangular(lower.T, half, lower=False, unit_diagonal=True).T, nodes

    def _find_reach(self) -> tuple[Ints, Ints, sp.csc_array]:
        """The pivots reached, B's rows among them, and L there.

        The matrix holds positions in L's data, with -1 on the diagonal.
        """
        lower = self.factors.lower
        pivot = np.argsort(self.factors.order)[self._layout.edge_node]
        starts = lower.indptr
        first_below = np.append(lower.indices, -1)[starts[:-1]]
        parent = np.where(np.diff(starts) > 0, first_below, -1).tolist()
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
        gather.indices = gather.indices.astype(np.int32)
        gather.indptr = gather.indptr.astype(np.int32)
        return reach, np.searchsorted(reach, pivot), gather
