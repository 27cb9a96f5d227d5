"""A batch's share of the lifted sums."""

from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints
from pyomo_decomp.algebra.lifting import Lifting
from pyomo_decomp.batches.reductions import Nodes


class Level(NamedTuple):
    """Sums that use only those of lower levels.

    A batch may hold a sum's variable, terms of its row, or both. `columns` and `rows` are those
    that it holds, and `of_columns` and `of_rows` their places among the level's `sums`.
    """

    sums: Nodes
    columns: Ints
    of_columns: Ints
    rows: Ints
    of_rows: Ints

    @classmethod
    def of(cls, lifting: Lifting, sums: Nodes, columns: Ints, rows: Ints) -> "Level":
        """`sums` are numbered among all lifted ones; `columns` and `rows` are the batch's."""
        _, at_columns, of_columns = _common(columns, lifting.first_column + sums.number)
        _, at_rows, of_rows = _common(rows, lifting.first_row + sums.number)
        return cls(sums, at_columns, of_columns, at_rows, of_rows)

    @classmethod
    def private(cls, columns: Ints, rows: Ints) -> "Level":
        """Sums that no other batch has a share of."""
        places = np.arange(len(columns))
        return cls(Nodes.private(len(columns)), columns, places, rows, places)

    def spread(self, places: Ints, values: Floats) -> Floats:
        """A value for each sum: `values` at `places`, and zero elsewhere."""
        every = np.zeros(len(self.sums.number))
        every[places] = values
        return every


def private_levels(lifting: Lifting) -> list[Level]:
    """For a batch that holds the whole problem."""
    return [
        Level.private(lifting.first_column + sums, lifting.first_row + sums)
        for sums, _ in lifting.levels
    ]


def _common(first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    return np.intersect1d(first, second, assume_unique=True, return_indices=True)
