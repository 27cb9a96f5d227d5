"""Blocks with no function in common, which can all move in one vectorised step."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Assembler, Floats, Ints, members, relation, sum_by
from pyomo_decomp.algebra.factorisation import upper_triangle
from pyomo_decomp.algebra.functions import Functions
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.methods.sdm.tape import taped
from pyomo_decomp.structure.incidence import colouring
from pyomo_decomp.structure.votes import disputed

# Two numbers that differ by less than this, relatively, may differ by rounding alone.
RELATIVE_PRECISION = 4e-16
# The same for a merit, which is a sum.
MERIT_PRECISION = 4 * RELATIVE_PRECISION


class RowPenalty(Protocol):
    """A function of each row's value that is added to the objective."""

    def __call__(self, values: Floats, rows: Ints | slice) -> tuple[Floats, Floats, Floats]:
        """The penalties of `rows`, and their first and second derivatives."""


@dataclass(eq=False)
class Colour:
    """Blocks with no function in common. Each evaluates only its own terms and rows.

    `block` gives each of `variables` its block, numbered from zero.
    """

    problem: Problem
    variables: Ints
    block: Ints
    penalty: RowPenalty | None = None

    def __post_init__(self) -> None:
        problem = self.problem
        self.count, self.evaluations = int(self.block.max()) + 1, 0
        self.lower, self.upper = problem.lower[self.variables], problem.upper[self.variables]
        self._position = np.full(problem.n_variables, -1)
        self._position[self.variables] = np.arange(len(self.variables))
        self.bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        self._terms, _, term_block = self._own(problem.terms)
        self._element_block = term_block[self._terms.element_function]
        self._tapes: dict[int, Callable[[Floats], Floats]] = {}
        if self.penalty:
            self._rows, self._row_ids, self._row_block = self._own(problem.rows)

    def _own(self, functions: Functions) -> tuple[Functions, Ints, Ints]:
        """The functions that use the colour's variables, their numbers, and their blocks."""
        position, block = self._position[functions.entry_column], np.full(len(functions), -1)
        mine = position >= 0
        block[functions.entry_function[mine]] = self.block[position[mine]]
        own = np.flatnonzero(block >= 0)
        if len(own) < len(functions):
            elements = np.flatnonzero(block[functions.element_function] >= 0)
            numbers = own.searchsorted(functions.element_function[elements])
            functions = functions.regroup(elements, numbers, functions.offset[own])
        return functions, own, block[own]

    def _of_terms(self, order: int, x: Floats) -> Floats:
        """The elements' values, partials or second derivatives."""
        if order not in self._tapes:
            self._tapes[order] = taped(self._terms, order)
        return self._tapes[order](x)

    def clip(self, values: Floats) -> Floats:
        return np.minimum(np.maximum(values, self.lower), self.upper) if self.bounded else values

    def _penalties(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        assert self.penalty
        return self.penalty(self._rows.values(x), self._row_ids)

    def merit(self, x: Floats, values: Floats) -> Floats:
        """Set the colour's variables in `x` to `values`, and give each block's merit there."""
        x[self.variables] = values
        self.evaluations += self.count
        merit = sum_by(self._element_block, self._of_terms(0, x), self.count)
        if self.penalty:
            merit += sum_by(self._row_block, self._penalties(x)[0], self.count)
        return np.fmin(merit, np.inf)  # which replaces NaN

    def merits(self, x: Floats, trials: Iterable[Floats]) -> list[Floats]:
        return [self.merit(x, values) for values in trials]

    def gradient(self, x: Floats) -> Floats:
        gradient = sum_by(self._terms.entry_column, self._of_terms(1, x), len(x))
        if self.penalty:
            gradient += self._rows.gradient(x, self._penalties(x)[1])
        return gradient[self.variables]

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints]:
        """The pairs of one row's partials whose products add to the Hessian of its penalty."""
        columns = self._rows.entry_column
        mine = np.flatnonzero(self._position[columns] >= 0)
        by_row = members(self._rows.entry_function[mine], len(self._rows))
        left, right = (mine[side] for side in (by_row.T @ by_row).tocoo().coords)
        ordered = columns[left] <= columns[right]
        return left[ordered], right[ordered]

    @cached_property
    def _entries(self) -> tuple[Ints | slice, Assembler, Floats]:
        """Those of the second derivatives that lie within blocks, where they go, and a diagonal."""
        parts = [self._terms.hessian_entries]
        if self.penalty:
            (left, right), columns = self._pairs, self._rows.entry_column
            parts += self._rows.hessian_entries, (columns[left], columns[right])
        first, second = (self._position[np.concatenate(side)] for side in zip(*parts, strict=True))
        within, size = (first >= 0) & (second >= 0), len(self.variables)
        inside = slice(None) if within.all() else np.flatnonzero(within)
        return inside, upper_triangle(first[inside], second[inside], size), np.zeros(size)

    def hessian(self, x: Floats) -> sp.csr_array:
        """The lower triangle, with one pattern and a full diagonal. The next call overwrites it."""
        inside, assemble, diagonal = self._entries
        values = self._of_terms(2, x)
        if self.penalty:
            (_, slope, curvature), partials = self._penalties(x), self._rows.partials(x)
            left, right = self._pairs
            outer = curvature[self._rows.entry_function[left]] * partials[left] * partials[right]
            values = np.concatenate([values, self._rows.hessian(x, slope), outer])
        assemble.pattern.data = assemble.data(np.concatenate([values[inside], diagonal]))
        return assemble.pattern


def colours(problem: Problem, owner: Ints, penalty: RowPenalty | None = None) -> list[Colour]:
    """Splits the blocks that `owner` gives into colours."""
    terms, rows = problem.terms, problem.rows
    function = np.concatenate([terms.entry_function, len(terms) + rows.entry_function])
    block = owner[np.concatenate([terms.entry_column, rows.entry_column])]
    shared = disputed(function, block, len(terms) + len(rows))[1][function]
    colour = np.zeros(len(owner), int)
    if shared.any():
        shape = int(owner.max()) + 1, len(terms) + len(rows)
        colour = colouring(relation(block[shared], function[shared], shape))[owner]
    found = []
    for number in np.flatnonzero(np.bincount(colour)):
        variables = np.flatnonzero(colour == number)
        renumbered = (np.bincount(owner[variables]) > 0).cumsum() - 1
        found.append(Colour(problem, variables, renumbered[owner[variables]], penalty))
    return found


def projected(gradient: Floats, x: Floats, lower: Floats, upper: Floats) -> Floats:
    """The gradient, less what pushes against an active bound."""
    return np.where(
        ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)), 0.0, gradient
    )


def spent(used: list[Colour]) -> int:
    """The evaluations of these colours since they were last asked."""
    total = sum(colour.evaluations for colour in used)
    for colour in used:
        colour.evaluations = 0
    return total
