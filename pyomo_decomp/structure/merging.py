"""Merges units, periods or connected parts into blocks, and blocks into batches."""

import heapq
from collections import Counter

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, entry_rows
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.structure.partition import Partition

# The largest block, as a multiple of the mean, with which blocks still count as even.
MAX_IMBALANCE = 1.5
# In variables and rows. Below the first size a second thread costs more than it saves. Batches
# of the second are long enough for NumPy to work outside the GIL, and still fit the cache.
_SMALLEST_BATCH = 4_000
_BATCH_SIZE = 40_000
# Each batch costs a fraction of a millisecond per exchange, even with one worker.
_MAX_BOX_BATCHES = 64


def box_blocks(partition: Partition, problem: Problem) -> Ints:
    """The block of each grey box that has rows."""
    return partition.element_block[[call.elements[0] for call in problem.rows.box_calls]]


def batch_count(size: int) -> int:
    """A power of two, which shares out evenly among the usual numbers of cores."""
    if size < 2 * _SMALLEST_BATCH:
        return 1
    return 2 ** max(1, int(np.log2(max(1, size / _BATCH_SIZE))))


def batch_of_block(partition: Partition, problem: Problem) -> Ints:
    """Runs of blocks of equal size. They depend on the partition alone, and not on the workers.

    Grey boxes take far longer than formulas, so the runs have equally many blocks with a box.
    """
    if (
        with_box := np.bincount(box_blocks(partition, problem), minlength=len(partition)) > 0
    ).sum() > 1:
        before = np.maximum(np.cumsum(with_box) - 1, 0)
        return before * min(with_box.sum(), _MAX_BOX_BATCHES) // with_box.sum()
    sizes, total = partition.sizes, int(partition.sizes.sum())
    if (count := batch_count(total)) == 1:
        return np.zeros(len(sizes), int)
    middles = np.cumsum(sizes) - sizes / 2
    return np.unique(np.minimum(middles * count // total, count - 1), return_inverse=True)[1]


def packed(sizes: Floats | Ints, count: int) -> Ints:
    """Runs of neighbouring groups, as time needs; if those are uneven, largest group first."""
    runs = ((np.cumsum(sizes) - sizes / 2) * count / sizes.sum()).astype(int)
    totals = np.bincount(runs, sizes, count)
    if totals.min() > 0 and totals.max() <= MAX_IMBALANCE * totals.mean():
        return runs
    loads = [(0.0, block) for block in range(count)]
    for group in np.argsort(-sizes, kind="stable"):
        load, runs[group] = loads[0]
        heapq.heapreplace(loads, (load + sizes[group], loads[0][1]))
    return runs


def clustered(partition: Partition, count: int, smallest: float = np.inf) -> Ints:
    """Merges blocks until `count` are left, or none is below the size `smallest`.

    The smallest block joins the neighbour with which it shares most, among those that have room.
    The result is numbered in the order of each cluster's first block.
    """
    sizes, links = dict(enumerate(partition.sizes.tolist())), _links(partition)
    room = MAX_IMBALANCE * sum(sizes.values()) / count
    queue = sorted((size, block) for block, size in sizes.items())
    target = np.arange(len(partition))
    merges = []
    while len(sizes) > count and queue[0][0] < smallest:
        size, block = heapq.heappop(queue)
        if sizes.get(block) != size:
            continue
        del sizes[block]
        fitting = [other for other in links[block] if size + sizes[other] <= room]
        if fitting:
            host = max(fitting, key=lambda other: (links[block][other], -sizes[other]))
        else:
            while sizes.get(queue[0][1]) != queue[0][0]:
                heapq.heappop(queue)
            host = queue[0][1]
        _move_links(links, block, host)
        sizes[host] += size
        heapq.heappush(queue, (sizes[host], host))
        merges.append((block, host))
    for block, host in reversed(merges):
        target[block] = target[host]
    _, first, cluster = np.unique(target, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[cluster]


def _links(partition: Partition) -> list[Counter[int]]:
    """For each block, how many variables it copies from each other block, or lends to it."""
    user, owner = entry_rows(partition.copies), partition.owner[partition.copies.indices]
    links: list[Counter[int]] = [Counter() for _ in range(len(partition))]
    copied = user != owner
    for a, b in zip(user[copied].tolist(), owner[copied].tolist(), strict=True):
        links[a][b] += 1
        links[b][a] += 1
    return links


def _move_links(links: list[Counter[int]], block: int, host: int) -> None:
    for other, shared in links[block].items():
        del links[other][block]
        if other != host:
            links[other][host] += shared
            links[host][other] += shared
