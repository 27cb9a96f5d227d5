"""The groupings that a modeller has already made: Blocks and index sets."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_decomp.algebra.arrays import Ints
from pyomo_decomp.read.model import Reading

# Labels that stand in for a block.
FREE = -1
COUPLING = -2

_MAX_DEPTH = 3
_MAX_SETS = 3


@dataclass(frozen=True, eq=False)
class Grouping:
    """A group for some of the variables and rows; `FREE` leaves the choice to us."""

    title: str
    names: list[str]
    variables: Ints
    rows: Ints


def block_groupings(reading: Reading) -> Iterator[Grouping]:
    """One grouping for each level of the Block hierarchy that tells components apart."""
    parents = [c.parent_block() for c in (*reading.variables, *reading.constraints)]
    paths = {id(b): _path(b, reading.model) for b in {id(p): p for p in parents}.values()}
    previous = 1
    for depth in range(1, _MAX_DEPTH + 1):
        ancestor = {key: path[:depth][-1] for key, path in paths.items() if path}
        blocks = list({id(block): block for block in ancestor.values()}.values())
        if len(blocks) > previous:
            previous = len(blocks)
            position = {id(block): i for i, block in enumerate(blocks)}
            label = {key: position[id(block)] for key, block in ancestor.items()}
            labels = np.array([label.get(id(parent), FREE) for parent in parents], int)
            title = "Block hierarchy" + (f", level {depth}" if depth > 1 else "")
            names = [block.name for block in blocks]
            yield Grouping(title, names, *np.split(labels, [len(reading.variables)]))


def _path(block: Any, model: Any) -> list[Any]:
    path = []
    while block is not None and block is not model:
        path.append(block)
        block = block.parent_block()
    return path[::-1] if block is model else []


def index_groupings(reading: Reading) -> Iterator[Grouping]:
    """One grouping for each of the sets that index most of the variables."""
    columns_of = defaultdict(list)
    for column, variable in enumerate(reading.variables):
        columns_of[id(variable.parent_component())].append(column)
    # Sets are told apart by their members, since each `range(n)` index makes a new Set.
    members: dict[int, tuple[Any, ...]] = {}
    uses: dict[tuple[Any, ...], list[tuple[Any, slice, list[int]]]] = defaultdict(list)
    for columns in columns_of.values():
        for subset, span in _factors(reading.variables[columns[0]].parent_component()):
            if id(subset) not in members:
                members[id(subset)] = tuple(subset)
            uses[members[id(subset)]].append((subset, span, columns))
    cover = {key: sum(len(columns) for *_, columns in found) for key, found in uses.items()}
    for key in sorted(cover, key=lambda key: -cover[key])[:_MAX_SETS]:
        if len(key) < 2 or 2 * cover[key] < len(reading.variables):
            continue
        position = {_as_tuple(member): i for i, member in enumerate(key)}
        labels = np.full(len(reading.variables), FREE)
        for _, span, columns in uses[key]:
            indices = (_as_tuple(reading.variables[c].index())[span] for c in columns)
            labels[columns] = [position.get(index, FREE) for index in indices]
        subset, _, columns = uses[key][0]
        name = subset.name
        if reading.model.model().find_component(name) is not subset:
            name = f"of {reading.variables[columns[0]].parent_component().name}"
        names = [f"{name.removeprefix('of ')} {member}" for member in key]
        yield Grouping(f"index set {name}", names, labels, np.full(len(reading.constraints), FREE))


def _factors(component: Any) -> Iterator[tuple[Any, slice]]:
    """Each finite set in a component's index, and its place in an index tuple."""
    at = 0
    # A variable that was deleted, and is still used, has no component.
    indexed = component is not None and component.is_indexed()
    for subset in component.index_set().subsets(expand_all_set_operators=False) if indexed else ():
        if not isinstance(subset.dimen, int) or not subset.isfinite():
            return
        yield subset, slice(at, at + subset.dimen)
        at += subset.dimen


def _as_tuple(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)
