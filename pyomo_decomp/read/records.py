"""Where the walkers write the elements that they find, in any order."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, joined
from pyomo_decomp.algebra.functions import Group
from pyomo_decomp.algebra.shapes import LINEAR, Shape, Token

# The shape of an element that is its weight alone.
CONSTANT_TERM = Shape((), 0, 0)


class Written(NamedTuple):
    """All elements, as groups whose `function` is the element's place in the order of writing."""

    groups: list[Group]
    owner: Ints  # by that place

    def narrowed(self) -> "Written":
        """With 32-bit indices, which are quicker to send."""
        groups = [
            replace(g, function=g.function.astype(np.int32), columns=g.columns.astype(np.int32))
            for g in self.groups
        ]
        return Written(groups, self.owner.astype(np.int32))


class Records:
    """Each element is a serial number, a weight, its columns and its constants.

    Serial numbers follow the order of discovery, and `reorder` notes where that differs from the
    order in which the user wrote the terms.
    """

    def __init__(self) -> None:
        self.count = 0
        self.variables: list[Any] = []
        self.columns: dict[int, int] = {}
        self.shapes = {shape.tokens: shape for shape in (CONSTANT_TERM, LINEAR)}
        # Elements that came one at a time, laid end to end; and those that came as tables.
        self.singles: dict[tuple[Token, ...], list[float]] = {key: [] for key in self.shapes}
        self._tables: dict[tuple[Token, ...], list[Floats]] = {}
        self._reorderings: list[tuple[int, Ints]] = []
        self._owners: list[Ints] = []

    def column(self, variable: Any) -> int:
        column = self.columns.setdefault(id(variable), len(self.variables))
        if column == len(self.variables):
            self.variables.append(variable)
        return column

    def columns_of(self, variables: list[Any]) -> Ints:
        found = np.fromiter(
            map(self.columns.get, map(id, variables), repeat(-1)), int, len(variables)
        )
        if len(unknown := np.flatnonzero(found < 0)):
            fresh = list(map(variables.__getitem__, unknown.tolist()))
            new, known = dict(zip(map(id, fresh), fresh, strict=True)), len(self.variables)
            self.columns.update(zip(new, range(known, known + len(new)), strict=True))
            self.variables += new.values()
            found[unknown] = list(map(self.columns.__getitem__, map(id, fresh)))
        return found

    def declare(self, tokens: tuple[Token, ...], n_variables: int, n_constants: int) -> list[float]:
        """The list for single elements of this shape."""
        if tokens not in self.shapes:
            self.shapes[tokens] = Shape(tokens, n_variables, n_constants)
        return self.singles.setdefault(tokens, [])

    def add_table(self, tokens: tuple[Token, ...], weights: Floats, *rows: Any) -> None:
        """Elements of a declared shape, with a row for each of its variables, then constants."""
        serials = np.arange(self.count, self.count + len(weights))
        self._tables.setdefault(tokens, []).append(np.array([serials, weights, *rows], float))
        self.count += len(weights)

    def extend(self, written: Written, ids: list[int], variables: Mapping[int, Any]) -> None:
        """Append what other records hold, whose columns are the variables with these `ids`.

        Raises `KeyError`, and changes nothing, if a new one is not among `variables`.
        """
        column = np.fromiter(map(self.columns.get, ids, repeat(-1)), int, len(ids))
        unknown = np.flatnonzero(column < 0)
        new = list(map(ids.__getitem__, unknown.tolist()))
        places = range(len(self.variables), len(self.variables) + len(new))
        self.variables += list(map(variables.__getitem__, new))
        self.columns.update(zip(new, places, strict=True))
        column[unknown] = np.arange(places.start, places.stop)
        for g in written.groups:
            self.declare(g.shape.tokens, g.shape.n_variables, g.shape.n_constants)
            table = np.vstack([self.count + g.function, g.weight, column[g.columns], g.constants])
            self._tables.setdefault(g.shape.tokens, []).append(table)
        self.count += len(written.owner)
        self._owners.append(written.owner)

    def reorder(self, positions: Ints) -> None:
        """The last `len(positions)` elements were written in the order of these positions."""
        self._reorderings.append((self.count - len(positions), positions))

    def assign(self, owners: list[int], sizes: Ints) -> None:
        """Share out the elements since the last call, in the order of writing."""
        self._owners.append(np.repeat(np.array(owners, int), sizes))

    def written(self) -> Written:
        order = np.arange(self.count)
        for first, positions in self._reorderings:
            part = order[first : first + len(positions)]
            part[:] = part[np.argsort(positions, kind="stable")]
        place = np.empty_like(order)
        place[order] = np.arange(self.count)
        groups = []
        for tokens, shape in self.shapes.items():
            split = 2 + shape.n_variables
            table = np.array(self.singles[tokens], float).reshape(-1, split + shape.n_constants).T
            table = np.concatenate([table, *self._tables.get(tokens, ())], axis=1)
            places = place[table[0].astype(int)]
            if self._tables:
                by_place = np.argsort(places, kind="stable")
                places, table = places[by_place], table.take(by_place, axis=1)
            columns = table[2:split].astype(int)
            groups.append(Group(shape, places, table[1], columns, table[split:]))
        return Written(groups, joined(self._owners))
