"""Which variables each row and each objective term uses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_decomp.algebra.arrays import Floats, Ints, entry_rows, relation
from pyomo_decomp.algebra.problem import Problem


@dataclass(frozen=True, eq=False)
class Incidence:
    """A problem's bipartite graph. Its *functions* are the rows, then the objective terms."""

    problem: Problem

    @cached_property
    def matrix(self) -> sp.csr_array:
        """Functions by variables."""
        return sp.vstack([self.problem.rows.pattern, self.problem.terms.pattern], format="csr")

    @cached_property
    def transposed(self) -> sp.csr_array:
        return self.matrix.T.tocsr()

    @cached_property
    def elements(self) -> sp.csr_array:
        """The additive elements of the rows, by variables."""
        rows = self.problem.rows
        shape = len(rows.element_function), rows.n_columns
        return relation(rows.entry_element, rows.entry_column, shape)

    @property
    def n_functions(self) -> int:
        return self.matrix.shape[0]

    @cached_property
    def variable_degree(self) -> Ints:
        return np.diff(self.transposed.indptr)

    @cached_property
    def function_degree(self) -> Ints:
        return np.diff(self.matrix.indptr)

    @cached_property
    def weight(self) -> Floats:
        """Each function's part of the model's size, which counts variables and rows."""
        is_row = np.arange(self.n_functions) < self.problem.n_rows
        return is_row + self.matrix @ (1 / self.variable_degree)


def bipartite(matrix: sp.csr_array) -> sp.csr_array:
    """The adjacency matrix of a matrix's rows, then its columns."""
    return sp.block_array([[None, matrix], [matrix.T, None]], format="csr")


def column_components(matrix: sp.csr_array) -> Ints:
    """Labels the columns so that two which meet in a row have one label."""
    first = matrix.indices[matrix.indptr[entry_rows(matrix)]]
    stars = relation(first, matrix.indices, (matrix.shape[1],) * 2)
    return connected_components(stars, directed=False)[1]


def colouring(touches: sp.csr_array) -> Ints:
    """Colours the rows of `touches` greedily, so that two with a common column differ."""
    busy = touches[:, np.flatnonzero(np.bincount(touches.indices) > 1)]
    taken = [0] * busy.shape[1]  # the colours seen at each column, as bits
    starts, columns = busy.indptr.tolist(), busy.indices.tolist()
    colours = np.zeros(touches.shape[0], int)
    for row in np.flatnonzero(np.diff(busy.indptr)).tolist():
        mine, used = columns[starts[row] : starts[row + 1]], 0
        for column in mine:
            used |= taken[column]
        free = ~used & (used + 1)
        for column in mine:
            taken[column] |= free
        colours[row] = free.bit_length() - 1
    return colours
