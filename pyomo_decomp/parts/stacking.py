"""Makes one batch of several parts, so that equal shapes are evaluated together."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, joined
from pyomo_decomp.algebra.functions import Functions, Group
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.algebra.shapes import Shape
from pyomo_decomp.batches.batch import BORDER, Batch
from pyomo_decomp.batches.lifted import Level
from pyomo_decomp.batches.reductions import Nodes
from pyomo_decomp.parts.part import UNUSED, Part


class Placement(NamedTuple):
    """Where a run of parts is in the whole model: the linked variables come first in that.

    `links` are the sorted numbers of the linked variables that these parts name, and the five
    arrays after it are by those. `of_parts` has the positions in `links` of all parts' links.
    """

    links: Ints
    owned: Mask
    lower: Floats
    upper: Floats
    start: Floats
    scale: Floats
    of_parts: Ints
    n_links: int
    first_variable: int
    first_row: int
    lifted_depth: int


def links_of(parts: Sequence[Part], placement: Placement) -> list[Ints]:
    """For each part, the batch's column for each of its links."""
    return np.split(
        placement.of_parts, np.cumsum([len(part.links) for part in parts[:-1]], dtype=int)
    )


def columns_of(parts: Sequence[Part], placement: Placement) -> list[Ints]:
    """For each part, the batch's column for each of its own."""
    every, taken = [], len(placement.links)
    for part, positions in zip(parts, links_of(parts, placement), strict=True):
        columns = np.empty(part.reading.problem.n_variables, int)
        columns[part.interior] = np.arange(taken, taken + len(part.interior))
        for link, position in zip(part.links, positions.tolist(), strict=True):
            if link.column != UNUSED:
                columns[link.column] = position
        every.append(columns)
        taken += len(part.interior)
    return every


def stack(parts: Sequence[Part], placement: Placement) -> Batch:
    """Each part is a block. The batch is at the parts' start, with the user's scaling alone."""
    readings = [part.reading for part in parts]
    problems, columns = [reading.problem for reading in readings], columns_of(parts, placement)

    def by_variable(linked: Floats, each: Sequence[Floats]) -> Floats:
        interiors = (values[part.interior] for values, part in zip(each, parts, strict=True))
        return joined((linked, *interiors), float)

    def blocks(counts: Sequence[int]) -> Ints:
        return np.repeat(np.arange(len(parts)), counts)

    start = by_variable(placement.start, [reading.start for reading in readings])
    problem = Problem(
        _stacked([one.terms for one in problems], columns, len(start)),
        _stacked([one.rows for one in problems], columns, len(start)),
        by_variable(placement.lower, [one.lower for one in problems]),
        by_variable(placement.upper, [one.upper for one in problems]),
        joined((one.row_lower for one in problems), float),
        joined((one.row_upper for one in problems), float),
    )
    given = Scaling(
        1.0,
        joined((reading.scaling.rows for reading in readings), float),
        by_variable(placement.scale, [reading.scaling.variables for reading in readings]),
    )
    count = len(placement.links)
    interior = placement.first_variable + np.arange(len(start) - count)
    variables = Nodes(
        np.concatenate([placement.links, interior]),
        np.arange(count),
        placement.links,
        placement.n_links,
        np.concatenate([placement.owned, np.ones(len(interior), bool)]),
    )
    rows = Nodes.private(problem.n_rows)
    block = (
        np.full(count, BORDER),
        blocks([len(part.interior) for part in parts]),
        blocks([one.n_rows for one in problems]),
    )
    batch = Batch(
        problem,
        given,
        np.concatenate(block),
        variables,
        rows._replace(number=placement.first_row + rows.number),
        blocks([len(one.terms) for one in problems]),
        [_level(parts, columns, depth) for depth in range(placement.lifted_depth)],
    )
    batch.move_to(start, np.zeros(problem.n_rows))
    return batch


def _level(parts: Sequence[Part], columns: Sequence[Ints], depth: int) -> Level:
    """The lifted variables of all parts at one depth."""
    variables, rows, first_row = [], [], 0
    for part, column in zip(parts, columns, strict=True):
        for level in part.lifted[depth : depth + 1]:
            variables.append(column[level.columns])
            rows.append(first_row + level.rows)
        first_row += part.reading.problem.n_rows
    return Level.private(joined(variables), joined(rows))


def _stacked(each: Sequence[Functions], columns: Sequence[Ints], n_columns: int) -> Functions:
    by_shape: dict[Shape, list[tuple[Ints, Floats, Ints, Floats]]] = defaultdict(list)
    first = 0
    for functions, column in zip(each, columns, strict=True):
        if len(set(column.tolist())) < len(column):
            merged = functions.with_columns(column[functions.entry_column], n_columns)
            functions, column = _with_distinct_columns(merged), np.arange(n_columns)
        for g in functions.groups:
            by_shape[g.shape].append((first + g.function, g.weight, column[g.columns], g.constants))
        first += len(functions)
    groups = (
        Group(shape, *(np.concatenate(arrays, axis=-1) for arrays in zip(*members, strict=True)))
        for shape, members in by_shape.items()
    )
    return Functions(tuple(groups), joined((one.offset for one in each), float), n_columns)


def _with_distinct_columns(functions: Functions) -> Functions:
    """Links can make two variables of a part one, and no element may read a column twice."""
    groups = []
    for group in functions.groups:
        # For each slot of each element, the first slot that reads the same column.
        first = (group.columns[:, None] == group.columns).argmax(axis=0)
        patterns, pattern_of = np.unique(first, axis=1, return_inverse=True)
        for number, pattern in enumerate(patterns.T):
            kept, slot = np.unique(pattern, return_inverse=True)
            tokens = tuple(int(slot[t]) if isinstance(t, int) else t for t in group.shape.tokens)
            chosen = np.flatnonzero(pattern_of.ravel() == number)
            groups.append(
                Group(
                    replace(group.shape, tokens=tokens, n_variables=len(kept)),
                    group.function[chosen],
                    group.weight[chosen],
                    group.columns[kept].take(chosen, axis=1),
                    group.constants.take(chosen, axis=1),
                )
            )
    return replace(functions, groups=tuple(groups))
