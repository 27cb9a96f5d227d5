"""Balanced cuts and communities of a functions-by-variables matrix."""

import networkx as nx
import numpy as np
import pymetis
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, entry_rows, members
from pyomo_decomp.structure.incidence import bipartite

# The largest block of a cut, as a multiple of the mean.
_IMBALANCE = 1.35
_CELLS = 128
_SWEEPS = 2
# Functions that may move, for each variable on a border.
_BAND = 40


def balanced_cut(matrix: sp.csr_array, weight: Floats, count: int) -> Ints:
    """A block for each function, none empty, such that few variables are shared."""
    # Small models can afford more attempts.
    attempts = int(np.clip(60_000 // (matrix.nnz + 4000), 1, 6))
    cuts = [
        _refined(matrix, weight, _metis(matrix, weight, count, seed), count)
        for seed in range(attempts)
    ]
    limit = 1.1 * _IMBALANCE * weight.sum() / count
    return min(
        cuts, key=lambda cut: (np.bincount(cut, weight).max() > limit, _shared(matrix, cut, count))
    )


def communities(matrix: sp.csr_array, weight: Floats) -> Ints:
    """Louvain communities of the functions. A large model is first coarsened into cells."""
    size = matrix.shape[0]
    cell = np.arange(size) if size <= _CELLS else _metis(matrix, weight, _CELLS, 0)
    uses = members(cell, int(cell.max()) + 1) @ matrix
    affinity = uses @ sp.diags_array(1 / np.maximum(uses.sum(axis=0), 1)) @ uses.T
    found = nx.community.louvain_communities(nx.from_scipy_sparse_array(affinity), seed=0)
    label = np.empty(affinity.shape[0], int)
    for number, cells in enumerate(sorted(found, key=min)):
        label[list(cells)] = number
    return label[cell]


def _shared(matrix: sp.csr_array, block: Ints, count: int) -> int:
    return int((np.bincount((members(block, count) @ matrix).indices) > 1).sum())


def _metis(matrix: sp.csr_array, weight: Floats, count: int, seed: int) -> Ints:
    size = matrix.shape[0]
    if size < 4 * count:
        # METIS prints complaints, and leaves blocks empty, on graphs this small.
        order = np.argsort(matrix @ np.arange(matrix.shape[1]) / np.maximum(matrix.sum(axis=1), 1))
        return np.argsort(order) * count // size
    # Sharing a variable costs the same however many of its edges are cut.
    edge = np.ceil(24 / np.maximum(np.bincount(matrix.indices) - 1, 1))[matrix.indices]
    graph = bipartite(sp.csr_array((edge, matrix.indices, matrix.indptr), matrix.shape))
    capped = np.minimum(weight, weight.sum() / (2 * count))
    block = np.array(
        pymetis.part_graph(
            count,
            pymetis.CSRAdjacency(graph.indptr, graph.indices),
            vweights=np.pad(np.ceil(8 * capped).astype(int), (0, matrix.shape[1])),
            eweights=graph.data.astype(int),
            recursive=False,
            options=pymetis.Options(seed=seed + 1, ufactor=200),
        ).vertex_part
    )[:size]
    for empty in np.flatnonzero(np.bincount(block, matrix.sum(axis=1), count) == 0):
        fullest = np.flatnonzero(block == np.bincount(block).argmax())
        block[fullest[len(fullest) // 2 :]] = empty
    return block


def _refined(matrix: sp.csr_array, weight: Floats, block: Ints, count: int) -> Ints:
    """Moves the border between each pair of neighbouring blocks to a minimum vertex cut."""
    limit = _IMBALANCE * weight.sum() / count
    changed = np.ones(count, bool)
    for _ in range(_SWEEPS if count <= 64 else 0):
        uses = (members(block, count) @ matrix).sign()
        pairs = sp.triu(uses @ uses.T, 1).tocoo()
        active, changed = changed, np.zeros(count, bool)
        for at in np.argsort(-pairs.data, kind="stable")[: 3 * count]:
            a, b = pairs.row[at], pairs.col[at]
            if pairs.data[at] < 2 or not (active[a] or active[b]):
                continue
            both = np.flatnonzero((block == a) | (block == b))
            side = _better_border(matrix[both], weight[both], block[both] == a, limit)
            if side is not None:
                block[both] = np.where(side, a, b)
                changed[[a, b]] = True
    return block


def _better_border(matrix: sp.csr_array, weight: Floats, first: Mask, limit: float) -> Mask | None:
    border = (first @ matrix > 0) & (~first @ matrix > 0)
    if not border.any():
        return None
    # Only functions near the border may move, and no more than the other side has room for.
    size, width = matrix.shape
    tails = np.concatenate([entry_rows(matrix), size + matrix.indices, np.full(border.sum(), -1)])
    heads = np.concatenate([size + matrix.indices, entry_rows(matrix), size + border.nonzero()[0]])
    root = size + width
    graph = sp.csr_array((np.ones(len(tails)), (tails % (root + 1), heads)), (root + 1,) * 2)
    near = breadth_first_order(graph, root, return_predecessors=False)
    near = near[near < size][: max(_BAND * border.sum(), 1200)]
    for overshoot in (2.0, 1.0):
        movable = np.zeros(size, bool)
        for side in (first, ~first):
            room = min(overshoot * (limit - weight[~side].sum()), 0.7 * weight[side].sum())
            mine = near[side[near]]
            movable[mine[np.cumsum(weight[mine]) <= room]] = True
        side = _minimum_cut(matrix, first, movable)
        if ((side @ matrix > 0) & (~side @ matrix > 0)).sum() >= border.sum():
            return None
        if max(weight[side].sum(), weight[~side].sum()) <= limit:
            return side
    return None


def _minimum_cut(matrix: sp.csr_array, first: Mask, movable: Mask) -> Mask:
    """The first side of the split of the movable functions that shares the fewest variables."""
    used = np.flatnonzero(movable @ matrix)
    local, width = matrix[:, used], len(used)
    # Nodes: source, sink, movable functions, then each variable as an arc of capacity one.
    node = np.where(movable, 1 + np.cumsum(movable), np.where(first, 0, 1))
    entering = 2 + movable.sum() + np.arange(width)
    functions, inlets = node[entry_rows(local)], entering[local.indices]
    total = 2 + movable.sum() + 2 * width
    arcs = np.r_[entering, functions, inlets + width], np.r_[entering + width, inlets, functions]
    capacity = sp.csr_array((np.ones(len(arcs[0]), np.int32), arcs), (total, total))
    capacity.data[:] = np.where(np.isin(entry_rows(capacity), entering), 1, width + 1)
    residual = capacity - maximum_flow(capacity, 0, 1).flow
    return np.isin(node, breadth_first_order(residual > 0, 0, return_predecessors=False))
