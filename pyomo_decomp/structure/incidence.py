"""Which variables each row and each objective term uses."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, distinct, entry_rows, sum_by
from pyomo_decomp.algebra.problem import Problem


class Pattern(NamedTuple):
    """Pairs of a function and a variable that it uses, in order of function.

    Detection works on these plain arrays, since making a SciPy matrix costs as much as dozens of
    operations on a small model's.
    """

    function: Ints
    variable: Ints

    @classmethod
    def of(cls, matrix: sp.csr_array) -> "Pattern":
        return cls(entry_rows(matrix), matrix.indices.astype(int))

    def where(self, kept: Mask | slice) -> "Pattern":
        return Pattern(self.function[kept], self.variable[kept])

    def matrix(self, n_functions: int, n_variables: int) -> sp.csr_array:
        starts = offsets(np.bincount(self.function, minlength=n_functions))
        return compressed(starts, self.variable, n_variables)

    def weights(self, is_row: Mask) -> Floats:
        """Each function's part of the model's size, which counts variables and rows."""
        share = 1 / np.bincount(self.variable)[self.variable]
        return is_row + sum_by(self.function, share, len(is_row))

    def components(self, n_variables: int) -> Ints:
        """Labels the variables so that two which meet in a function have one label."""
        degree = np.bincount(self.function)
        starts = np.concatenate([np.zeros(n_variables, int), offsets(degree)])
        graph = compressed(starts, self.variable, n_variables + len(degree))
        return connected_components(graph, directed=False)[1][:n_variables]


@dataclass(frozen=True, eq=False)
class Incidence:
    """A problem's bipartite graph. Its *functions* are the rows, then the objective terms.

    The last `n_lifted` variables and rows are internal, and are not counted for users.
    """

    problem: Problem
    n_lifted: int = 0

    @cached_property
    def row_entries(self) -> Pattern:
        return self.entries.where(slice(self.problem.rows.pattern.nnz))

    @cached_property
    def term_entries(self) -> Pattern:
        """With the terms numbered from zero."""
        terms = self.entries.where(slice(self.problem.rows.pattern.nnz, None))
        return Pattern(terms.function - self.problem.n_rows, terms.variable)

    @cached_property
    def entries(self) -> Pattern:
        used = self.problem.rows.pattern.indices, self.problem.terms.pattern.indices
        functions = np.repeat(np.arange(self.n_functions), self.function_degree)
        return Pattern(functions, np.concatenate(used, dtype=int))

    @cached_property
    def matrix(self) -> sp.csr_array:
        """Functions by variables."""
        starts = offsets(self.function_degree)
        return compressed(starts, self.entries.variable, self.problem.n_variables)

    def elements(self, rows: Mask) -> Pattern:
        """The entries of the additive elements of `rows`, with each element as a function."""
        functions = self.problem.rows
        chosen = np.flatnonzero(rows[functions.entry_function])
        width = functions.n_columns
        pairs = functions.entry_element[chosen] * width + functions.entry_column[chosen]
        return Pattern(*np.divmod(distinct(pairs), width))

    @property
    def n_functions(self) -> int:
        return self.problem.n_rows + len(self.problem.terms)

    @property
    def size(self) -> int:
        return self.problem.n_variables + self.problem.n_rows

    @cached_property
    def variable_degree(self) -> Ints:
        return np.bincount(self.entries.variable, minlength=self.problem.n_variables)

    @cached_property
    def function_degree(self) -> Ints:
        starts = self.problem.rows.pattern.indptr, self.problem.terms.pattern.indptr
        return np.concatenate([s[1:] - s[:-1] for s in starts], dtype=int)

    @cached_property
    def weight(self) -> Floats:
        return self.entries.weights(np.arange(self.n_functions) < self.problem.n_rows)


def offsets(lengths: Ints | Mask) -> Ints:
    """Where each of consecutive runs starts, and where the last one ends."""
    starts = np.zeros(len(lengths) + 1, int)
    np.cumsum(lengths, out=starts[1:])
    return starts


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The concatenation of `range(start, start + length)` for each pair."""
    first = offsets(lengths)
    return np.arange(first[-1]) + np.repeat(starts - first[:-1], lengths)


def compressed(
    starts: Ints, columns: Ints, width: int, data: Floats | Ints | None = None
) -> sp.csr_array:
    """A matrix from its compressed rows, of ones unless `data` is given."""
    arrays = columns.astype(np.int32), starts.astype(np.int32)
    values = np.ones(len(columns)) if data is None else data
    return sp.csr_array((values, *arrays), (len(starts) - 1, width))


def bipartite(matrix: sp.csr_array) -> sp.csr_array:
    """The adjacency matrix of a matrix's rows, then its columns."""
    by_column, height = matrix.tocsc(), matrix.shape[0]
    return compressed(
        np.concatenate([matrix.indptr, matrix.nnz + by_column.indptr[1:]]),
        np.concatenate([height + matrix.indices, by_column.indices]),
        sum(matrix.shape),
        np.concatenate([matrix.data, by_column.data]),
    )


def column_components(matrix: sp.csr_array) -> Ints:
    """Labels the columns so that two which meet in a row have one label."""
    return Pattern.of(matrix).components(matrix.shape[1])


def colouring(touches: sp.csr_array) -> Ints:
    """Colours the rows of `touches` greedily, so that two with a common column differ."""
    row, column = Pattern.of(touches)
    shared = np.bincount(column, minlength=1) > 1
    degree = np.bincount(row[shared[column]], minlength=touches.shape[0])
    rows, columns = np.flatnonzero(degree), (shared.cumsum() - 1)[column[shared[column]]]
    starts, stops = offsets(degree[rows])[:-1], degree[rows].cumsum()
    # Most rows have only a first and a last shared column, which then need no inner loop.
    between: list[Any] = [()] * len(rows)
    for i in np.flatnonzero(stops - starts > 2).tolist():
        between[i] = columns[starts[i] + 1 : stops[i] - 1].tolist()
    ends = columns[starts].tolist(), columns[stops - 1].tolist()
    taken, bits = [0] * int(shared.sum()), []  # the colours seen at each shared column, as bits
    for first, last, others in zip(*ends, between, strict=True):
        used = taken[first] | taken[last]
        for other in others:
            used |= taken[other]
        bits.append(free := ~used & (used + 1))
        taken[first] |= free
        taken[last] |= free
        for other in others:
            taken[other] |= free
    colours = np.zeros(touches.shape[0], int)
    colours[rows] = np.array(list(map(int.bit_length, bits)), int) - 1
    return colours
