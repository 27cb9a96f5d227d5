"""What a decomposition is expected to cost. It depends on the model alone, never on the machine."""

from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, distinct
from pyomo_decomp.read.groupings import COUPLING
from pyomo_decomp.structure.incidence import Incidence
from pyomo_decomp.structure.merging import MAX_IMBALANCE
from pyomo_decomp.structure.partition import Partition

# Times are the mean over a laptop and a workstation, for a typical number of Newton rounds.
_CORES = 2, 8
_ROUNDS = 30
# Seconds in a round.
_PER_ROUND = 1e-3
_PER_THREAD = 1e-3
_PER_NODE = 3e-7
_PER_ENTRY = 1e-7
_PER_BORDER_SOLVE = 3e-9
_PER_SCHUR_ENTRY = 3e-8
_PER_SCHUR_FLOP = 3e-10

# A block solve has a fixed cost, of about this many variables and rows.
_BLOCK_OVERHEAD = 1000
_IDLE_BLOCK_PENALTY = 10


class Prediction(NamedTuple):
    """Seconds for a solve by Newton's method, and the part of them that the border causes."""

    seconds: float
    border_seconds: float


def predict(incidence: Incidence, partition: Partition) -> Prediction:
    work = _block_seconds(incidence, partition)
    inside = _in_parallel(work.sum(), work.max())
    if not partition.n_links:
        return Prediction(_ROUNDS * (_PER_ROUND + inside), 0.0)
    border = _border_sizes(incidence, partition).astype(float)
    work += _PER_BORDER_SOLVE * border * partition.sizes
    seconds = _in_parallel(work.sum(), work.max()) + _schur_seconds(border, partition.n_links)
    return Prediction(_ROUNDS * (_PER_ROUND + seconds), _ROUNDS * (seconds - inside))


def ideal_seconds(incidence: Incidence, count: int | None) -> float:
    """The prediction for `count` equal blocks that share nothing, or for any number of them."""
    work = _PER_NODE * incidence.size + _PER_ENTRY * len(incidence.entries.variable)
    return _ROUNDS * (_PER_ROUND + _in_parallel(work, work / count if count else 0.0))


def coordination_cost(partition: Partition, count: int | None) -> float:
    """Ranks cuts for methods whose rounds grow with the links. A single block costs 1."""
    largest, total = int(partition.sizes.max()), int(partition.sizes.sum())
    round_time = _BLOCK_OVERHEAD + max(largest, total / max(_CORES))
    cost = round_time * (1 + partition.n_links) ** 0.5 / (_BLOCK_OVERHEAD + total)
    imbalance = largest * len(partition) / total / MAX_IMBALANCE
    if count and imbalance > 1:
        cost *= 2 * imbalance**2
    return cost * _IDLE_BLOCK_PENALTY if partition.n_idle else cost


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


def _in_parallel(total: float, largest: float) -> float:
    """Each machine uses as many of its cores as pay for their threads."""
    by_threads = [
        max(largest, total / threads) + _PER_THREAD * (threads - 1)
        for threads in range(1, max(_CORES) + 1)
    ]
    return float(sum(min(by_threads[:cores]) for cores in _CORES)) / len(_CORES)


def _border_sizes(incidence: Incidence, partition: Partition) -> Ints:
    """The shared variables and coupling constraints that each block meets."""
    copies, count = partition.copies, len(partition)
    shared = np.zeros(copies.shape[1], bool)
    shared[partition.shared] = True
    before = np.append(0, shared[copies.indices].cumsum())[copies.indptr]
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
