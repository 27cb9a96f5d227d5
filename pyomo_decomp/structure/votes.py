"""Gives items the label that most of their neighbours have."""

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask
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
    if size * count <= len(items) + _TABLE_CELLS:
        table = np.bincount(items * count + labels, weights, size * count).reshape(size, count)
        return np.where(table.any(axis=1), table.argmax(axis=1), FREE)
    best, differ = disputed(items, labels, size)
    open_ = differ[items]
    pairs, pair = np.unique(items[open_] * count + labels[open_], return_inverse=True)
    item, label = np.divmod(pairs, count)
    total, most = np.bincount(pair, weights[open_], len(pairs)), np.zeros(size)
    np.maximum.at(most, item, total)
    top = total == most[item]
    best[differ] = count
    np.minimum.at(best, item[top], label[top])
    return best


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
