"""What a decomposition is expected to cost. It depends on the model alone, never on the machine."""

from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, distinct, sum_by
from pyomo_decomp.read.groupings import COUPLING
from pyomo_decomp.structure.incidence import Incidence, offsets
from pyomo_decomp.structure.merging import MAX_IMBALANCE, batch_count, batch_of_block
from pyomo_decomp.structure.partition import Partition

# Times are the mean over a laptop and a workstation, for a typical number of Newton rounds.
_CORES = 2, 8
_ROUNDS = 30
# Seconds in a round, measured on networks, grids, collocation and estimation models. A *node* is
# a variable or a row, and an *entry* is a function's use of a variable.
_PER_BATCH = 2e-3
_PER_NODE = 3.5e-7
_PER_ENTRY = 5e-8
_PER_NODE_AND_COLUMN = 1.2e-8
_PER_SCHUR_ENTRY = 1e-8
_PER_SCHUR_FLOP = 4e-10
# The first few border columns are solved for on the whole of a block's factor, which costs more.
_FULL_COLUMNS, _PER_NODE_AND_FULL_COLUMN = 4, 2e-8
# Beyond this size a block's factor fills in and outgrows the cache, so that its time is quadratic.
_LARGE_BLOCK = 200_000

# A block solve has a fixed cost, of about this many variables and rows.
_BLOCK_OVERHEAD = 1000
_IDLE_BLOCK_PENALTY = 10


class Prediction(NamedTuple):
    """Seconds for a solve by Newton's method, and the part of them that the border causes."""

    seconds: float
    border_seconds: float


def predict(incidence: Incidence, partition: Partition) -> Prediction:
    """Batches evaluate, factor and condense side by side; then the Schur complement is factored."""
    batch, sizes = batch_of_block(partition, incidence.problem), partition.sizes
    excess = np.maximum(1.0, sizes / _LARGE_BLOCK)
    work = sum_by(batch, excess * _block_seconds(incidence, partition), 1)
    inside = _side_by_side(work)
    if not partition.n_links:
        return Prediction(_ROUNDS * inside, 0.0)
    border = _border_sizes(incidence, partition).astype(float)
    work += np.bincount(batch, excess * _condensing_seconds(border, sizes))
    seconds = _side_by_side(work) + _schur_seconds(border, partition.n_links)
    return Prediction(_ROUNDS * seconds, _ROUNDS * (seconds - inside))


def ideal_seconds(incidence: Incidence, count: int | None) -> float:
    """The prediction for `count` equal blocks that share nothing, or for any number of them."""
    work = _PER_NODE * incidence.size + _PER_ENTRY * len(incidence.entries.variable)
    batches = min(batch_count(incidence.size), count or incidence.size)
    if count:
        work *= max(1.0, incidence.size / count / _LARGE_BLOCK)
    return _ROUNDS * _side_by_side(np.full(batches, work / batches))


def coordination_cost(partition: Partition, count: int | None) -> float:
    """Ranks cuts for methods whose rounds grow with the links. A single block costs 1."""
    largest, total = int(partition.sizes.max()), int(partition.sizes.sum())
    cost = cost_of(largest, total, partition.n_links)
    imbalance = largest * len(partition) / total / MAX_IMBALANCE
    if count and imbalance > 1:
        cost *= 2 * imbalance**2
    return cost * _IDLE_BLOCK_PENALTY if partition.n_idle else cost


def cost_of(largest: float, total: int, links: float) -> float:
    """A round takes as long as its slowest worker, and the rounds grow with the links."""
    round_time = _BLOCK_OVERHEAD + max(largest, total / max(_CORES))
    return round_time * (1 + links) ** 0.5 / (_BLOCK_OVERHEAD + total)


def _block_seconds(incidence: Incidence, partition: Partition) -> Floats:
    """Each block's evaluations and factorisation. Coupling rows are spread over all."""
    count = len(partition)
    block = np.concatenate([partition.row_block, partition.term_block])
    seconds = _PER_ENTRY * incidence.function_degree
    seconds[: len(partition.row_block)] += _PER_NODE
    owned = block >= 0
    work = _PER_NODE * np.bincount(partition.owner, minlength=count)
    work += np.bincount(block[owned], seconds[owned], count)
    return work * (1 + seconds[~owned].sum() / work.sum())


def _condensing_seconds(border: Floats, sizes: Ints) -> Floats:
    """A border as long as the side of a square mesh reaches all of a block's factor."""
    reached = np.sqrt(np.minimum(1.0, border / np.sqrt(np.maximum(sizes, 1))))
    few = _PER_NODE_AND_FULL_COLUMN * np.minimum(border, _FULL_COLUMNS)
    return sizes * np.maximum(few, _PER_NODE_AND_COLUMN * border * reached)


def _side_by_side(batches: Floats) -> float:
    """A batch's fixed cost is Python's, which threads do not share out."""
    largest, total = float(batches.max()), float(batches.sum())
    parallel = sum(max(largest, total / cores) for cores in _CORES) / len(_CORES)
    return _PER_BATCH * len(batches) + parallel


def _border_sizes(incidence: Incidence, partition: Partition) -> Ints:
    """The shared variables and coupling constraints that each block meets."""
    copies, count = partition.copies, len(partition)
    shared = np.zeros(copies.shape[1], bool)
    shared[partition.shared] = True
    before = offsets(shared[copies.indices])[copies.indptr]
    border = before[1:] - before[:-1]
    if len(partition.coupling):
        row = incidence.problem.rows.element_function
        loose = partition.row_block[row] == COUPLING
        pairs = distinct(row[loose] * count + partition.element_block[loose])
        border += np.bincount(pairs % count, minlength=count)
    return border


def _schur_seconds(border: Floats, links: int) -> float:
    """Each block adds a dense clique. Eliminating them costs no more than a dense matrix does."""
    flops = min(links**3 / 3, float((border**3).sum()))
    return _PER_SCHUR_ENTRY * float(border @ border) + _PER_SCHUR_FLOP * flops
