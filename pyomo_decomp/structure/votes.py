"""Gives items the label that most of their neighbours have."""

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, distinct
from pyomo_decomp.read.groupings import FREE

# A table of every item and label is quicker than sorting the votes, up to this many cells more
# than there are votes.
_TABLE_CELLS = 4096


def disputed(items: Ints, labels: Ints, size: int) -> tuple[Ints, Mask]:
    """One of the labels that each of `size` items is given, or `FREE`; and whether they differ."""
    some, differ = np.full(size, FREE), np.zeros(size, bool)
    some[items] = labels
    differ[items[labels != some[items]]] = True
    return some, differ


def winners(items: Ints, labels: Ints, weights: Floats, size: int, count: int) -> Ints:
    """Each item's label of most weight, the lowest of equals; `FREE` if it has no vote."""
    if _fits_a_table(len(items), size, count):
        table = np.bincount(items * count + labels, weights, size * count).reshape(size, count)
        return np.where(table.any(axis=1), table.argmax(axis=1), FREE)
    best, differ = disputed(items, labels, size)
    counted, n_disputed = differ[items], int(differ.sum())
    items, labels, weights = differ.cumsum()[items[counted]] - 1, labels[counted], weights[counted]
    tally = winners if _fits_a_table(len(items), n_disputed, count) else _winners_by_sorting
    best[differ] = tally(items, labels, weights, n_disputed, count)
    return best


def _winners_by_sorting(items: Ints, labels: Ints, weights: Floats, size: int, count: int) -> Ints:
    pairs, pair = np.unique(items * count + labels, return_inverse=True)
    item, label = np.divmod(pairs, count)
    total, most, best = np.bincount(pair, weights), np.zeros(size), np.full(size, count)
    np.maximum.at(most, item, total)
    top = total == most[item]
    np.minimum.at(best, item[top], label[top])
    return best


def distinct_pairs(items: Ints, labels: Ints, count: int) -> Ints:
    """The distinct pairs, sorted, each as the code item * count + label."""
    if len(items) > _TABLE_CELLS:
        present = np.bincount(items) > 0
        named = np.flatnonzero(present)
        if _fits_a_table(len(items), len(named), count):
            cells = np.flatnonzero(np.bincount((present.cumsum() - 1)[items] * count + labels))
            return named[cells // count] * count + cells % count
    return distinct(items * count + labels)


def _fits_a_table(votes: int, size: int, count: int) -> bool:
    return size * count <= votes + _TABLE_CELLS


def fill(labels: Ints, items: Ints, theirs: Ints, neighbours: Ints, count: int) -> None:
    """Give each free label that of most of its neighbours; busy neighbours count less.

    `items` and `neighbours` list the edges, and `theirs` has the neighbours' labels.
    """
    free = labels == FREE
    if free.any():
        voting = free[items] & (theirs >= 0)[neighbours]
        voters = neighbours[voting]
        weights = 1 / np.bincount(neighbours)[voters]
        labels[free] = winners(items[voting], theirs[voters], weights, len(labels), count)[free]
