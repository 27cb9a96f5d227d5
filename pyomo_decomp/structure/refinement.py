"""Moves the border between two blocks to a minimum vertex cut, by a maximum flow near it."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, distinct
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.structure.incidence import Pattern, bipartite, compressed, offsets, ranges

_SWEEPS = 2
# With more blocks than this, each is small and the pairs are too many to be worth it.
_MAX_BLOCKS = 64
# The pairs of blocks that a sweep visits, those that share most first: a planar graph has no more.
_PAIRS_PER_BLOCK = 3
# Functions that may move: so many for each variable on the border, or else the minimum.
_BAND, _MIN_BAND = 40, 1200
# A side keeps some functions fixed, or the minimum cut would be to empty it.
_MAX_MOVABLE_SHARE = 0.7
# Cuts seldom move all that they may, so twice the other side's room is offered first.
_ROOM_FACTORS = 2.0, 1.0


def shared_variables(entries: Pattern, block: Ints, n_variables: int) -> Mask:
    """The variables that functions of more than one block use."""
    user, some = block[entries.function], np.empty(n_variables, block.dtype)
    some[entries.variable] = user
    shared = np.zeros(n_variables, bool)
    shared[entries.variable[user != some[entries.variable]]] = True
    return shared


def refined(matrix: sp.csr_array, weight: Floats, block: Ints, count: int, limit: float) -> Ints:
    """Improves `block` in place, pair by pair. No block that changes weighs more than `limit`."""
    changed, entries = np.ones(count, bool), Pattern.of(matrix)
    for _ in range(_SWEEPS if count <= _MAX_BLOCKS else 0):
        active, changed = changed, np.zeros(count, bool)
        for a, b in _neighbouring_blocks(entries, block, count, matrix.shape[1]):
            if not (active[a] or active[b]):
                continue
            check_deadline()
            both = np.flatnonzero((block == a) | (block == b))
            pair = _Pair(matrix if count == 2 else matrix[both], weight[both], block[both] == a)
            side = pair.better_side(limit)
            if side is not None:
                block[both] = np.where(side, a, b)
                changed[[a, b]] = True
        if not changed.any():
            break
    return block


def _neighbouring_blocks(entries: Pattern, block: Ints, count: int, width: int) -> list[list[int]]:
    """The pairs that share two variables or more, those that share most first."""
    shared = shared_variables(entries, block, width)
    function, variable = entries.where(shared[entries.variable])
    uses = np.zeros((count, shared.sum()))
    uses[block[function], shared.cumsum()[variable] - 1] = 1
    common = np.triu(uses @ uses.T, 1).ravel()
    most = np.argsort(-common, kind="stable")[: _PAIRS_PER_BLOCK * count]
    return np.transpose(np.divmod(most[common[most] >= 2], count)).tolist()


class _Pair:
    """The functions of two blocks. `first` marks those of the first."""

    def __init__(self, matrix: sp.csr_array, weight: Floats, first: Mask) -> None:
        self._size, self._weight, self._first = matrix.shape[0], weight, first
        self._graph = bipartite(matrix)
        self._border = (first @ matrix > 0) & (~first @ matrix > 0)

    def better_side(self, limit: float) -> Mask | None:
        """A first side that shares fewer variables, or None."""
        if not self._border.any():
            return None
        first, weight, near = self._first, self._weight, self._near_the_border()
        for factor in _ROOM_FACTORS:
            movable = np.zeros(self._size, bool)
            for side in (first, ~first):
                room = factor * (limit - weight[~side].sum())
                room = min(room, _MAX_MOVABLE_SHARE * weight[side].sum())
                mine = near[side[near]]
                movable[mine[np.cumsum(weight[mine]) <= room]] = True
            better = self._minimum_cut(movable)
            if better is None or max(weight[better].sum(), weight[~better].sum()) <= limit:
                return better
        return None

    def _near_the_border(self) -> Ints:
        """The functions that may move, nearest first."""
        graph, border = self._graph, self._size + np.flatnonzero(self._border)
        root = graph.shape[0]
        starts = np.append(graph.indptr, graph.nnz + len(border))
        rooted = compressed(starts, np.concatenate([graph.indices, border]), root + 1)
        near = breadth_first_order(rooted, root, return_predecessors=False)
        return near[near < self._size][: max(_BAND * len(border), _MIN_BAND)]

    def _neighbours(self, nodes: Ints) -> tuple[Ints, Ints]:
        """The neighbours of all `nodes`, and the position in `nodes` that each came from."""
        starts = self._graph.indptr[nodes]
        degree = self._graph.indptr[nodes + 1] - starts
        return self._graph.indices[ranges(starts, degree)], np.arange(len(nodes)).repeat(degree)

    def _minimum_cut(self, movable: Mask) -> Mask | None:
        """The split of the movable functions that shares least, if that is less than now."""
        used = distinct(self._neighbours(np.flatnonzero(movable))[0])
        functions, variables = self._neighbours(used)
        # Nodes: source, sink, movable functions, then each variable as an arc of capacity one.
        node = np.where(movable, 1 + movable.cumsum(), ~self._first)
        width, inlet = len(used), 2 + int(movable.sum())
        outlet, total = inlet + width, inlet + 2 * width
        ends = node[functions]
        tails = np.concatenate([inlet + np.arange(width), ends, outlet + variables])
        heads = np.concatenate([outlet + np.arange(width), inlet + variables, ends])
        tails, heads = np.divmod(distinct(tails * total + heads), total)
        capacity = np.where((inlet <= tails) & (tails < outlet), 1, width + 1).astype(np.int32)
        network = compressed(offsets(np.bincount(tails, minlength=total)), heads, total, capacity)
        flow = maximum_flow(network, 0, 1)
        if flow.flow_value >= self._border[used - self._size].sum():
            return None
        reached = np.zeros(total, bool)
        reached[breadth_first_order(network - flow.flow > 0, 0, return_predecessors=False)] = True
        return reached[node]
