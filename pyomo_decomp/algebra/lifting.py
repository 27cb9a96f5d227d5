"""Lifted sums: variables that stand for long sums, each defined by a row `sum - variable = 0`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, entry_rows, max_by, relation
from pyomo_decomp.algebra.functions import Functions


@dataclass(frozen=True, eq=False)
class Lifting:
    """The last `count` of the `rows` define the last `count` columns, in the same order."""

    terms: Functions
    rows: Functions
    count: int

    @property
    def first_column(self) -> int:
        return self.rows.n_columns - self.count

    @property
    def first_row(self) -> int:
        return len(self.rows) - self.count

    @cached_property
    def levels(self) -> list[tuple[Ints, Functions]]:
        """The sums by their number and with their rows, each after the sums that it uses."""
        if not self.count:
            return []
        user = self.rows.entry_function - self.first_row
        used = self.rows.entry_column - self.first_column
        nested = (user >= 0) & (used >= 0) & (user != used)
        user, used, depth = user[nested], used[nested], np.zeros(self.count, int)
        while (depth[user] <= depth[used]).any():
            np.maximum.at(depth, user, depth[used] + 1)
        sums = (np.flatnonzero(depth == level) for level in range(depth.max() + 1))
        return [(level, self.rows.take(self.first_row + level)) for level in sums]

    def consistent(self, x: Floats) -> Floats:
        """`x` with each lifted variable at its sum, so that functions have the user's values."""
        if self.count:
            x = x.copy()
            x[self.first_column :] = 0.0
        for sums, rows in self.levels:
            x[self.first_column + sums] = rows.values(x)
        return x

    def multipliers(self, x: Floats, given: Floats) -> Floats:
        """`given`, with the multipliers for the definitions that the chain rule dictates.

        At a consistent `x`, the Lagrangian then has the gradient of the user's own.
        """
        if not self.count:
            return given
        found = np.concatenate([given[: self.first_row], np.zeros(self.count)])
        gradient = self.terms.gradient(x) + self.rows.gradient(x, found)
        for sums, rows in reversed(self.levels):
            found[self.first_row + sums] = gradient[self.first_column + sums]
            gradient += rows.gradient(x, found[self.first_row + sums])
        return found

    def with_operands(self, columns: Mask) -> Mask:
        """The marked `columns`, and all that the lifted ones among them are made of."""
        columns = columns.copy()
        for sums, rows in reversed(self.levels):
            marked = columns[self.first_column + sums]
            columns[rows.entry_column[marked[rows.entry_function]]] = True
        return columns

    @cached_property
    def operands(self) -> sp.csr_array:
        """Columns by the user's variables that they are, or are made of."""
        n = self.first_column
        found = sp.eye_array(n + self.count, n, format="csr")
        for sums, rows in self.levels:
            into = relation(n + sums, np.arange(len(sums)), (n + self.count, len(sums)))
            found = (found + into @ (rows.pattern @ found)).sign()
        return found

    def scales(self, x: Floats, of_variables: Floats) -> Floats:
        """A factor for each sum and its row, that brings its largest scaled slope at `x` to one.

        A function's slope in a lifted variable is then of the size of its slopes in the user's.
        """
        factors = np.append(of_variables, np.full(self.count, np.inf))
        for sums, rows in self.levels:
            slopes = rows.jacobian(x)
            slope = max_by(entry_rows(slopes), slopes.data / factors[slopes.indices], len(sums))
            factors[self.first_column + sums] = 1 / np.where(slope > 0, slope, 1.0)
        return factors[self.first_column :]
