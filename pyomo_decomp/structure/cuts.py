"""Balanced cuts and communities of a functions-by-variables matrix."""

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, members
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.structure.incidence import Pattern, bipartite, compressed
from pyomo_decomp.structure.refinement import refined, shared_variables
from pyomo_decomp.structure.spectral import spectral_cut

try:
    import pymetis
except ImportError:  # It has no wheel for some platforms.
    pymetis = None

# The largest block of a cut, as a multiple of the mean: what METIS aims for, what refinement may
# leave, and what still counts as balanced when attempts are compared.
_METIS_IMBALANCE, _IMBALANCE, _WORST_IMBALANCE = 1.2, 1.35, 1.485
# METIS takes whole numbers. These are the weights of a variable's edges, and of a unit of size.
_EDGE_UNITS, _WEIGHT_UNITS = 24, 8
# METIS prints complaints, and leaves blocks empty, with fewer functions than this for each block.
_MIN_FUNCTIONS = 4
# It does so too if one function has more than about this share of a block's weight.
_MAX_BLOCK_SHARE = 0.75
# networkx is slow, so it sees a graph of at most this many nodes.
_CELLS = 128


def balanced_cut(matrix: sp.csr_array, weight: Floats, count: int, attempts: int) -> Ints:
    """A block for each function, none empty, such that few variables are shared.

    The best of `attempts` refined cuts. With none, it is one cut that is not refined.
    """
    if not attempts:
        return _cut(matrix, weight, count, 0)
    mean, entries = weight.sum() / count, Pattern.of(matrix)
    cuts = [
        refined(matrix, weight, _cut(matrix, weight, count, seed), count, _IMBALANCE * mean)
        for seed in range(attempts)
    ]

    def rank(cut: Ints) -> tuple[bool, int]:
        unbalanced = np.bincount(cut, weight).max() > _WORST_IMBALANCE * mean
        return unbalanced, shared_variables(entries, cut, matrix.shape[1]).sum()

    return min(cuts, key=rank) if attempts > 1 else cuts[0]


def communities(matrix: sp.csr_array, weight: Floats) -> Ints:
    """Louvain communities of the functions. A large model is first coarsened into cells."""
    import networkx as nx

    size = matrix.shape[0]
    cell = np.arange(size) if size <= _CELLS else _cut(matrix, weight, _CELLS, 0)
    uses = members(cell, int(cell.max()) + 1) @ matrix
    affinity = uses @ sp.diags_array(1 / np.maximum(uses.sum(axis=0), 1)) @ uses.T
    found = nx.community.louvain_communities(nx.from_scipy_sparse_array(affinity), seed=0)
    label = np.empty(affinity.shape[0], int)
    for number, cells in enumerate(sorted(found, key=min)):
        label[list(cells)] = number
    return label[cell]


def _cut(matrix: sp.csr_array, weight: Floats, count: int, seed: int) -> Ints:
    check_deadline()
    size, width = matrix.shape
    degree = matrix.indptr[1:] - matrix.indptr[:-1]
    if size < _MIN_FUNCTIONS * count:
        order = np.argsort(matrix @ np.arange(width) / np.maximum(degree, 1))
        return np.argsort(order) * count // size
    # Sharing a variable costs the same however many of its edges are cut.
    edge = np.ceil(_EDGE_UNITS / np.maximum(np.bincount(matrix.indices) - 1, 1))[matrix.indices]
    edges = compressed(matrix.indptr, matrix.indices, width, edge)
    block = (_metis if pymetis else spectral_cut)(edges, _capped(weight, count), count, seed)
    for empty in np.flatnonzero(np.bincount(block, degree, count) == 0):
        fullest = np.flatnonzero(block == np.bincount(block).argmax())
        block[fullest[len(fullest) // 2 :]] = empty
    return block


def _capped(weight: Floats, count: int) -> Floats:
    """No function outweighs a block, or METIS would leave one empty and print a complaint."""
    capped = np.minimum(weight, weight.sum() / (2 * count))
    if count * capped.max() < _MAX_BLOCK_SHARE * capped.sum():
        return capped
    # A few functions have nearly all the weight, so two for each block are made equal.
    heaviest = np.sort(weight)[-2 * count]
    return np.minimum(weight, heaviest) if heaviest else np.ones(len(weight))


def _metis(edges: sp.csr_array, weight: Floats, count: int, seed: int) -> Ints:
    graph, whole = bipartite(edges), pymetis.zero_copy_dtype()
    weights = np.zeros(graph.shape[0], whole)
    weights[: len(weight)] = np.ceil(_WEIGHT_UNITS * weight)
    found = pymetis.part_graph(
        count,
        pymetis.CSRAdjacency(graph.indptr.astype(whole), graph.indices.astype(whole)),
        vweights=weights,
        eweights=graph.data.astype(whole),
        recursive=False,
        options=pymetis.Options(seed=seed + 1, ufactor=round(1000 * (_METIS_IMBALANCE - 1))),
    )
    return np.array(found.vertex_part, int)[: len(weight)]
