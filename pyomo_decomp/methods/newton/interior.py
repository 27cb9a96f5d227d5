"""Ways to factor a batch's interior matrix K, and to work with its border columns B."""

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, joined, largest, max_by, sum_by
from pyomo_decomp.algebra.factorisation import Factorisation, PivotedFactorisation
from pyomo_decomp.algebra.products import CAN_SUBSTITUTE, Entries, UnitTriangle
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.methods.newton.layout import Layout

# An entry of K^-1 B beyond the first leaves the Schur complement too few digits to refine; the
# second applies once solves have proved inaccurate. Then all beyond the third are dealt with.
_MAX_GROWTH, _MAX_GROWTH_IF_POOR, _NOTABLE_GROWTH = 1e11, 1e8, 1e7
# A solve cannot be interrupted, and takes about a tenth of a second for this much of B.
_ENTRIES_AT_ONCE = 2_000_000


def interior_for(layout: Layout, pivoted: bool) -> "Interior":
    if pivoted:
        return PivotedInterior(layout)
    factors = Factorisation(layout.interior_pattern)
    if len(layout.edges) and CAN_SUBSTITUTE:
        return SplitInterior(layout, factors)
    return Interior(layout, factors)


class Interior:
    """Solves with K as a whole: for each colour of ports, and twice for a right-hand side."""

    def __init__(self, layout: Layout, factors: Factorisation | PivotedFactorisation) -> None:
        self._layout, self.factors = layout, factors
        shape = layout.n_border, layout.inner
        self._to_border = Entries(layout.edge_border, layout.edge_node, shape)
        self._from_border = self._to_border.transposed()
        self._to_ports = self._by_port(layout.edge_node, layout.inner)

    def port_products(self, edges: Floats) -> Floats:
        """Take the entries of B. Gives those of B'K^-1 B, for each pair of ports of one group."""
        self._edges, ports = edges, self._layout.ports
        if not ports.n_colours:
            return np.zeros(0)
        return self._products()[ports.pairs[0], ports.colour[ports.pairs[1]]]

    def _products(self) -> Floats:
        """With a row for each port, and a column for each colour."""
        layout = self._layout
        self._solution = columns = self._coloured(layout.edge_node, layout.inner)
        width = max(_ENTRIES_AT_ONCE // layout.inner, 1)
        for first in range(0, columns.shape[1], width):
            if first:
                check_deadline()
            some = columns[:, first : first + width]
            some[:] = self.factors.solve(np.ascontiguousarray(some))
        return self._to_ports.times_columns(self._edges, self._solution)

    def _coloured(self, nodes: Ints, size: int) -> Floats:
        """B with a column for each colour. `nodes` has each edge's row."""
        ports = self._layout.ports
        columns = np.zeros((size, ports.n_colours))
        columns[nodes, ports.edge_colour] = self._edges
        return columns

    def _by_port(self, nodes: Ints, size: int) -> Entries:
        """B', with a row for each port."""
        ports = self._layout.ports
        return Entries(ports.of_edge, nodes, (len(ports.colour), size))

    def reduce(self, right: Floats) -> Floats:
        """B'K^-1 right."""
        self._right = right
        if not len(self._edges):
            return np.zeros(self._layout.n_border)
        return self._to_border.times(self._edges, self.factors.solve(right))

    def expand(self, border: Floats) -> Floats:
        """K^-1 (right - B border), for the `right` that was last reduced."""
        right = self._right
        if len(self._edges):
            right = right - self._from_border.times(self._edges, border)
        return self.factors.solve(right)


class SplitInterior(Interior):
    """With K = LDL', it reduces with L and expands with L', so that a cut adds no solve.

    L^-1 B is nonzero only at the pivots that B reaches in the elimination tree.
    """

    factors: Factorisation

    def __init__(self, layout: Layout, factors: Factorisation) -> None:
        super().__init__(layout, factors)
        lower, order = factors.structure()
        self._lower, self._pivot_of = UnitTriangle.of(lower, order), np.empty(len(order), int)
        self._pivot_of[order] = np.arange(len(order))
        self._find_reach()

    def _find_reach(self) -> None:
        layout, lower, ports = self._layout, self._lower, self._layout.ports
        paths = np.zeros(layout.inner)
        paths[layout.edge_node] = 1.0
        lower.set_values(np.full(len(lower.rows), -1.0))
        is_reached = lower.forward(paths) > 0
        self._reach, place = np.flatnonzero(is_reached), np.cumsum(is_reached) - 1
        self._entries_reached = entries = np.flatnonzero(is_reached[lower.columns])
        size, self._edge_place = len(self._reach), place[layout.edge_node]
        self._to_ports = self._by_port(self._edge_place, size)
        self._lower_reached = UnitTriangle(
            place[lower.rows[entries]], place[lower.columns[entries]], size
        )
        # A group with fewer ports has zeros in the other colours, so any port will do for those.
        port_of = np.zeros((len(ports.count), ports.n_colours), np.int32)
        port_of[ports.group, ports.colour] = np.arange(len(ports.colour))
        columns = port_of[ports.group_of_node[self._reach]].ravel()
        starts = np.arange(size + 1, dtype=np.int32) * ports.n_colours
        self._half = sp.csr_array(
            (np.zeros(len(columns)), columns, starts), (size, len(ports.colour))
        )
        self._half_transposed = self._half.T

    def _products(self) -> Floats:
        values, size = self.factors.lower.data, len(self._reach)
        self._pivots = self.factors.pivots.take(self._pivot_of)
        self._lower.set_values(values)
        self._lower_reached.set_values(values.take(self._entries_reached))
        half = self._lower_reached.forward(self._coloured(self._edge_place, size))
        self._half.data = self._half_transposed.data = half.ravel()
        divided = half / self._pivots.take(self._reach)[:, None]
        # In the product of the halves, the terms of small pivots would cancel with less accuracy.
        return self._to_ports.times_columns(self._edges, self._lower_reached.backward(divided))

    def reduce(self, right: Floats) -> Floats:
        self._right = self._lower.forward(right.copy())
        self._right /= self._pivots
        by_port = self._half_transposed @ self._right.take(self._reach)
        return sum_by(self._layout.ports.node, by_port, self._layout.n_border)

    def expand(self, border: Floats) -> Floats:
        solution, reach = self._right.copy(), self._reach
        solution[reach] -= self._half @ border[self._layout.ports.node] / self._pivots.take(reach)
        return self._lower.backward(solution)


class PivotedInterior(Interior):
    """Knows which pivots a factorisation of the whole would have put off until the border."""

    factors: PivotedFactorisation

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout, PivotedFactorisation(layout.interior_pattern))
        self._solution = np.zeros((layout.inner, 0))

    def is_clearly_stable(self, data: Floats) -> bool:
        """Spares the closer look where no equilibration could show much growth."""
        return largest(self._solution) * max(1.0, largest(data)) ** 0.5 < _NOTABLE_GROWTH / 10

    def unstable_pivots(self, edges: Floats, scale: Floats, strict: bool) -> Ints:
        """Where the last K^-1 B is huge, with K equilibrated by `scale`: K is near singular.

        Column pivoting picks one node for each such direction.
        """
        layout, ports, block = self._layout, self._layout.ports, self._layout.block
        port_size = max_by(ports.of_edge, edges * scale[layout.edge_node], len(ports.colour))
        sizes = np.full((ports.n_colours, len(ports.count)), np.inf)
        sizes[ports.colour, ports.group] = np.where(port_size > 0, port_size, np.inf)
        growth = np.nan_to_num(self._solution.T / scale / sizes[:, ports.group_of_node])
        chosen, limit = [], _MAX_GROWTH_IF_POOR if strict else _MAX_GROWTH
        for label in np.unique(block[(np.abs(growth) > limit).any(axis=0)]):
            nodes = np.flatnonzero(block == label)
            chosen.append(nodes[_independent_columns(growth[:, nodes], _NOTABLE_GROWTH)])
        return joined(chosen)


def _independent_columns(matrix: Floats, least: float) -> Ints:
    """The first pivots of a QR factorisation with column pivoting: those larger than `least`.

    They are few, so it stops there, and drops each column as soon as it is too short.
    """
    columns, chosen = np.arange(matrix.shape[1]), list[int]()
    # Not beyond the root of the largest number, or the squares would overflow.
    matrix = matrix.clip(-1e150, 1e150)
    while len(chosen) < len(matrix):
        check_deadline()
        lengths = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
        if not (long := lengths > least).any():
            break
        pivot = int(lengths.argmax())
        chosen.append(columns[pivot])
        direction, long[pivot] = matrix[:, pivot] / lengths[pivot], False
        matrix, columns = matrix[:, long], columns[long]
        matrix -= direction[:, None] * np.einsum("i,ij->j", direction, matrix)
    return np.array(chosen, int)
