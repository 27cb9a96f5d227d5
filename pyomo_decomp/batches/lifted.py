"""A batch's share of the *lifted* variables, each of which a row gives as `f(others) - it = 0`.

They are long sums, and outputs of grey boxes.
"""

from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints
from pyomo_decomp.batches.reductions import Nodes


class Definitions(NamedTuple):
    """Lifted variables that use only those of lower levels, and the row of each."""

    columns: Ints
    rows: Ints


class Level(NamedTuple):
    """A batch may hold a lifted variable, terms of its row, or both.

    `columns` and `rows` are those that it holds, and `of_columns` and `of_rows` their places among
    `nodes`.
    """

    nodes: Nodes
    columns: Ints
    of_columns: Ints
    rows: Ints
    of_rows: Ints

    @classmethod
    def of(cls, level: Definitions, nodes: Nodes, columns: Ints, rows: Ints) -> "Level":
        """`nodes` are numbered within the `level`. `columns` and `rows` are all of the batch's."""
        _, at_columns, of_columns = _common(columns, level.columns[nodes.number])
        _, at_rows, of_rows = _common(rows, level.rows[nodes.number])
        return cls(nodes, at_columns, of_columns, at_rows, of_rows)

    @classmethod
    def private(cls, columns: Ints, rows: Ints) -> "Level":
        """Of which no other batch has a share."""
        places = np.arange(len(columns))
        return cls(Nodes.private(len(columns)), columns, places, rows, places)

    def spread(self, places: Ints, values: Floats) -> Floats:
        """A value for each node: `values` at `places`, and zero elsewhere."""
        every = np.zeros(len(self.nodes.number))
        every[places] = values
        return every


def _common(first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    return np.intersect1d(first, second, assume_unique=True, return_indices=True)
