"""Turns the objective and the rows into `Functions` of the variables that they really use."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr.numeric_expr import SumExpression
from scipy.sparse.csgraph import breadth_first_order

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, joined, relation, sum_by
from pyomo_decomp.algebra.functions import Functions, Group
from pyomo_decomp.algebra.shapes import LINEAR
from pyomo_decomp.read import zeros
from pyomo_decomp.read.expressions import Walker
from pyomo_decomp.read.folding import Folder
from pyomo_decomp.read.long_sums import Length, LongSums
from pyomo_decomp.read.nodes import Unreadable
from pyomo_decomp.read.records import Records
from pyomo_decomp.read.vectorised import MAX_SIZE


class Bodies(NamedTuple):
    """The functions to read: the objective, then the rows.

    Function i is the sum of the `expressions`, times their `weights`, whose owner is 2i or 2i + 1.
    `lower` and `upper` are its limits; the objective's are NaN.
    """

    expressions: list[Any]
    weights: list[float]
    owners: list[int]
    lower: Floats
    upper: Floats

    def part(self, span: slice) -> tuple[list[Any], list[float], list[int]]:
        return self.expressions[span], self.weights[span], self.owners[span]

    @property
    def pieces(self) -> list[slice]:
        """The objective, then runs of rows that are read side by side."""
        first_row = int(bool(self.owners) and self.owners[0] == 0)
        starts = range(first_row, len(self.owners), MAX_SIZE)
        return [slice(first_row), *(slice(start, start + MAX_SIZE) for start in starts)]


def add_pieces(walker: Walker, bodies: Bodies, pieces: Sequence[slice]) -> None:
    for piece in pieces:
        walker.add_all(*bodies.part(piece))


class UnreadableFunction(Exception):
    def __init__(self, function: int, reason: str) -> None:
        self.function, self.reason = function, reason


@dataclass(frozen=True, eq=False)
class Algebra:
    """The lifted sums come after the user's `variables`, and their definitions after the rows.

    Attributes
    ----------
    unlimited
        The rows whose constant term is infinite on the side that has no limit.
    sums, sources
        The node of each lifted sum, and a function of the user's that it is in.
    fixed
        The constants met that are, or may hold, fixed variables.
    """

    terms: Functions
    constant: float
    rows: Functions
    unlimited: Mask
    variables: list[Any]
    sums: list[Any]
    sources: list[int]
    fixed: list[Any]


class _Draft(NamedTuple):
    """Every function so far, with the objective as one; and each element's place in the model."""

    functions: Functions
    places: Ints

    def without(self, elements: Mask) -> "_Draft":
        if not elements.any():
            return self
        kept, functions = np.flatnonzero(~elements), self.functions
        fewer = functions.regroup(kept, functions.element_function[kept], functions.offset)
        return _Draft(fewer, self.places[kept])


def read_algebra(
    bodies: Bodies,
    lift: Length | None,
    released: bool = False,
    first_pass: Callable[[Walker, Bodies, Sequence[slice]], None] = add_pieces,
) -> Algebra:
    """With `released`, every term that was written stays, as in the first release."""
    walker = Walker(Records(), LongSums(None if released else lift), released)
    first_pass(walker, bodies, bodies.pieces)
    reader = _Reader(bodies, walker)
    draft = reader.draft()
    while not released:
        draft, again = reader.pruned(draft)
        if not again.any():
            draft = draft.without(zeros.cancelled(draft.functions))
            break
        reader.simplify(again)
        draft = reader.draft()
    return reader.finished(draft)


class _Reader:
    """After a quick reading of everything, reads again, simplified, the functions that need it."""

    def __init__(self, bodies: Bodies, walker: Walker) -> None:
        self._bodies, self._walker, self._records = bodies, walker, walker.records
        self._n_given = len(bodies.lower)
        self._sums: dict[int, Any] = {}
        self._folder = Folder()
        # For a function that was read again: the place before which its elements are void.
        self._read_again = np.zeros(self._n_given, int)

    def _define_sums(self) -> None:
        """Give a function to each lifted sum that is in use, and then to those that it uses."""
        walker, sums, in_use = self._walker, self._sums, self._records.columns
        while new := {k: n for k, n in walker.sums.lifted.items() if k in in_use and k not in sums}:
            first = self._n_given + len(sums)
            sums.update(new)
            walker.summed = set(sums)
            copies = [SumExpression(list(node.args)) for node in new.values()]
            owners = list(range(2 * first, 2 * (first + len(new)), 2))
            walker.add_all(copies, [1.0] * len(new), owners)
        walker.summed = set()

    def draft(self) -> _Draft:
        self._define_sums()
        (constants, *groups), owner = self._records.written()
        count, function = self._n_given + len(self._sums), owner // 2
        void = np.zeros(len(owner), bool)
        if self._read_again.any():
            void = np.arange(len(owner)) < np.pad(self._read_again, (0, len(self._sums)))[function]
        values = np.where(void[constants.function], 0.0, constants.weight)
        sides = sum_by(owner[constants.function], values, 2 * count)
        places = joined(g.function for g in groups)
        functions = Functions(
            tuple(replace(g, function=function[g.function]) for g in groups if len(g)),
            sides[::2] + sides[1::2],
            len(self._records.variables),
        )
        return _Draft(functions, places).without(void[places])

    @property
    def _sum_columns(self) -> Ints:
        return np.array([self._records.columns[key] for key in self._sums], int)

    def _uses(self, functions: Functions) -> tuple[Ints, Ints]:
        """Pairs of a function and the definition of a lifted sum that it uses."""
        definition = np.zeros(functions.n_columns, int)
        definition[self._sum_columns] = np.arange(self._n_given, len(functions))
        used = definition[functions.entry_column]
        return functions.entry_function[used > 0], used[used > 0]

    def _sources(self, functions: Functions) -> Ints:
        """For each function, a function of the user's that needs it; -1 if none does."""
        count, given = len(functions), np.arange(self._n_given)
        users, used = self._uses(functions)
        order, before = _reached(users, used, given, count)
        sources = np.concatenate([given, np.full(len(self._sums), -1)])
        for function in order[order >= self._n_given].tolist():
            sources[function] = sources[before[function]]
        return sources

    def _unlimited(self, offset: Floats) -> Mask:
        lower, upper, offset = self._bodies.lower, self._bodies.upper, offset[: self._n_given]
        no_lower, no_upper = lower == -np.inf, upper == np.inf
        slack = (no_lower & (offset == -np.inf)) | (no_upper & (offset == np.inf))
        return slack | (no_lower & no_upper)

    def pruned(self, draft: _Draft) -> tuple[_Draft, Mask]:
        """Without the terms that are switched off; and the user's functions to read again."""
        while True:
            functions = draft.functions
            owner, unlimited = functions.element_function, np.zeros(len(functions), bool)
            unlimited[: self._n_given] = self._unlimited(functions.offset)
            needed = self._sources(functions) >= 0 if self._sums else np.ones(len(functions), bool)
            found = zeros.find(functions, unlimited)
            must_go = zeros.must_go(functions, found)
            if not (dropped := (must_go & found.off) | ~needed[owner]).any():
                break
            draft = draft.without(dropped)
        weights = joined((g.weight for g in functions.groups), float)
        again = ~np.isfinite(functions.offset)
        again[owner[must_go | ~np.isfinite(weights)]] = True
        if self._sums:
            # A sum with no live term is a constant, which changes the function that it is in.
            empty = np.bincount(owner[~(found.off | found.partly_off)], minlength=len(again)) == 0
            again[self._n_given :] |= empty[self._n_given :]
            users, used = self._uses(functions)
            again[_reached(used, users, np.flatnonzero(again & needed), len(again))[0]] = True
        return draft, (again & ~unlimited)[: self._n_given] & (self._read_again == 0)

    def simplify(self, functions: Mask) -> None:
        bodies, expressions = self._bodies, []
        chosen = np.flatnonzero(functions[np.array(bodies.owners, int) // 2]).tolist()
        for i in chosen:
            try:
                expressions.append(self._folder.fold(bodies.expressions[i]))
            except Unreadable as error:
                raise UnreadableFunction(bodies.owners[i] // 2, str(error)) from None
        self._read_again[functions] = self._records.count
        weights, owners = [bodies.weights[i] for i in chosen], [bodies.owners[i] for i in chosen]
        self._walker.add_all(expressions, weights, owners)

    def finished(self, draft: _Draft) -> Algebra:
        functions, given = draft.functions, self._n_given
        sources = self._sources(functions)[given:] if self._sums else np.empty(0, int)
        needed = np.flatnonzero(sources >= 0)
        own = _in_order_of_appearance(draft)
        if self._sums:
            own = own[~np.isin(own, self._sum_columns)]
        width = len(own) + len(needed)
        column = np.zeros(functions.n_columns, int)
        column[np.concatenate([own, self._sum_columns[needed]])] = np.arange(width)
        rows = np.concatenate([np.arange(1, given), given + needed])
        row = np.full(len(functions), -1)
        row[rows] = np.arange(len(rows))

        in_objective = functions.element_function == 0
        n_terms = int(in_objective.sum())
        term = np.full(len(draft.places), -1)
        term[np.flatnonzero(in_objective)[draft.places[in_objective].argsort()]] = np.arange(
            n_terms
        )
        row_groups = _groups(draft, row[functions.element_function], column)
        if len(needed):
            definitions = np.arange(given - 1, len(rows))
            row_groups.append(
                Group.of(LINEAR, definitions, np.arange(len(own), width), weight=-1.0)
            )
        unlimited = self._unlimited(functions.offset)
        offset = functions.offset.copy()
        offset[:given][unlimited & ~np.isfinite(offset[:given])] = 0.0
        variables, sums = self._records.variables, list(self._sums.values())
        return Algebra(
            Functions(tuple(_groups(draft, term, column)), np.zeros(n_terms), width),
            float(offset[0]),
            Functions(tuple(row_groups), offset[rows], width),
            unlimited[1:],
            list(map(variables.__getitem__, own.tolist())),
            [sums[i] for i in needed.tolist()],
            sources[needed].tolist(),
            self._walker.fixed,
        )


def _reached(tails: Ints, heads: Ints, starts: Ints, count: int) -> tuple[Ints, Ints]:
    """The nodes that arcs lead to from `starts`, nearest first; and the node before each."""
    tails, heads = np.append(tails, np.full(len(starts), count)), np.append(heads, starts)
    order, before = breadth_first_order(relation(tails, heads, (count + 1, count + 1)), count)
    return order[1:], before


def _in_order_of_appearance(draft: _Draft) -> Ints:
    """The columns in use, as a reader of the model would meet them."""
    functions, never = draft.functions, np.iinfo(np.int64).max
    most = max((len(g.columns) for g in functions.groups), default=1)
    slots = joined(np.arange(len(g.columns)).repeat(len(g)) for g in functions.groups)
    first = np.full(functions.n_columns, never)
    np.minimum.at(
        first, functions.entry_column, draft.places[functions.entry_element] * most + slots
    )
    return np.argsort(first, kind="stable")[: np.count_nonzero(first < never)]


def _groups(draft: _Draft, function: Ints, column: Ints) -> list[Group]:
    """The elements that have a new `function`: linear ones, then shapes as they first appear."""
    found, end = [], 0
    for g in draft.functions.groups:
        start, end = end, end + len(g)
        if len(kept := np.flatnonzero(function[start:end] >= 0)):
            columns, constants = g.columns.take(kept, axis=1), g.constants.take(kept, axis=1)
            group = Group(
                g.shape, function[start + kept], g.weight[kept], column[columns], constants
            )
            found.append((-1 if g.shape == LINEAR else draft.places[start + kept[0]], group))
    return [group for _, group in sorted(found, key=lambda pair: pair[0])]
