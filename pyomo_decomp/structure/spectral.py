"""Balanced cuts by recursive spectral bisection, for platforms on which METIS is not installed."""

import numpy as np
import qdldl
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.structure.incidence import Pattern, bipartite
from pyomo_decomp.structure.refinement import refined

# The Laplacian's lowest modes that are found, and the inverse iterations that find them. They need
# not converge, since any smooth vector orders the functions well.
_MODES, _ITERATIONS = 4, 4
# Makes the Laplacian regular, and lies below the second eigenvalue of a chain of 100,000 nodes.
_SHIFT = 1e-10
# How far a side's weight may be from its target: before refinement, and after.
_SWEEP_SLACK, _REFINED_SLACK = 0.1, 0.15


def spectral_cut(matrix: sp.csr_array, weight: Floats, count: int, seed: int) -> Ints:
    """A block for each function. An entry of `matrix` is the cost of cutting that edge."""
    size = matrix.shape[0]
    if count == 1 or size <= count:
        return np.arange(size) % count
    check_deadline()
    matrix = matrix[:, np.flatnonzero(np.bincount(matrix.indices) > 1)]
    counts = count // 2, count - count // 2
    first = _bisect(matrix, weight, counts[0] / count, seed)
    block = np.empty(size, int)
    for side, number, offset in zip((first, ~first), counts, (0, counts[0]), strict=True):
        functions = np.flatnonzero(side)
        block[functions] = offset + spectral_cut(matrix[functions], weight[functions], number, seed)
    return block


def _bisect(matrix: sp.csr_array, weight: Floats, share: float, seed: int) -> Mask:
    """A side with about `share` of the weight: the best threshold on any of the lowest modes."""
    modes, entries = _lowest_modes(matrix, seed), Pattern.of(matrix)
    # On a square mesh the lowest two modes are any mixture of the two directions.
    vectors = [*modes, modes[0] + modes[1], modes[0] - modes[1]]
    if share != 0.5:
        vectors += [-vector for vector in vectors]
    sweeps = (_sweep(entries, matrix.shape[1], weight, vector, share) for vector in vectors)
    _, first = min(sweeps, key=lambda found: found[0])
    if share == 0.5:
        limit = (1 + _REFINED_SLACK) * weight.sum() / 2
        return refined(matrix, weight, np.where(first, 0, 1), 2, limit) == 0
    return first


def _lowest_modes(matrix: sp.csr_array, seed: int) -> Floats:
    """A row for each mode but the constant one, with a value for each function."""
    graph = bipartite(matrix)
    degree = graph.sum(axis=1)
    laplacian = sp.diags_array(degree + _SHIFT * np.maximum(degree, 1)) - graph
    solver = qdldl.Solver(sp.csc_matrix(laplacian))
    modes = np.random.default_rng(seed).normal(size=(min(_MODES, len(degree)), len(degree)))
    for _ in range(_ITERATIONS):
        modes -= modes.mean(axis=1, keepdims=True)
        modes = np.array([solver.solve(mode) for mode in modes])
        modes = np.linalg.qr((modes - modes.mean(axis=1, keepdims=True)).T)[0].T
    rotation = np.linalg.eigh(modes @ (laplacian @ modes.T))[1]
    return (rotation.T @ modes)[:, : matrix.shape[0]]


def _sweep(
    entries: Pattern, width: int, weight: Floats, vector: Floats, share: float
) -> tuple[float, Mask]:
    """The fewest shared variables of any balanced prefix in `vector`'s order, and that prefix."""
    size, order = len(vector), np.argsort(vector, kind="stable")
    rank = np.empty(size, int)
    rank[order] = np.arange(size)
    earliest, latest = np.full(width, size - 1), np.zeros(width, int)
    np.minimum.at(earliest, entries.variable, rank[entries.function])
    np.maximum.at(latest, entries.variable, rank[entries.function])
    opened = np.bincount(earliest, minlength=size) - np.bincount(latest, minlength=size)
    deviation = np.abs(weight[order].cumsum() / max(weight.sum(), 1e-300) - share)[:-1]
    balanced = deviation <= max(_SWEEP_SLACK * share, deviation.min())
    # The deviation is below one, so it only breaks ties.
    cost = np.where(balanced, opened.cumsum()[:-1] + deviation, np.inf)
    return float(cost.min()), rank <= cost.argmin()
