"""The groupings that a modeller has already made: Blocks and index sets."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import Block
from pyomo.network import Port

from pyomo_decomp.algebra.arrays import Ints
from pyomo_decomp.read.model import Reading

# Labels that stand in for a block.
FREE = -1
COUPLING = -2

_MAX_SETS = 3


@dataclass(frozen=True, eq=False)
class Grouping:
    """A named group for some of the variables and rows; `FREE` leaves the choice to us."""

    names: list[str]
    variables: Ints
    rows: Ints


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The Blocks that hold a variable or a row, each before its children, as they were declared.

    Node 0 is the model, which also stands for whatever lies outside it. The nodes from i up to
    `end[i]` are i and all that is in it. `variables` and `rows` give the node of each.
    """

    blocks: list[Any]
    children: list[list[int]]
    end: Ints
    variables: Ints
    rows: Ints

    def totals(self, nodes: Ints) -> Ints:
        """How many of `nodes` lie in each node, at any depth."""
        before = np.append(0, np.bincount(nodes, minlength=len(self.blocks)).cumsum())
        return before[self.end] - before[:-1]

    def has_ports(self, node: int, at_any_depth: bool = True) -> bool:
        ports = self.blocks[node].component_objects(Port, descend_into=at_any_depth)
        return next(ports, None) is not None


class _Use(NamedTuple):
    """A set's place in the index of one Var, and that Var's columns."""

    subset: Any
    span: slice
    columns: Ints


@dataclass(frozen=True, eq=False)
class IndexSet:
    """A set that indexes most variables. Equal sets count as one, as each `range(n)` is new."""

    members: tuple[Any, ...]
    _uses: list[_Use]
    _reading: Reading

    @cached_property
    def own_name(self) -> str | None:
        """None unless it is a component of the model."""
        return next((use.subset.name for use in self._uses if _is_declared(use.subset)), None)

    @cached_property
    def main_use(self) -> tuple[Any, slice, Ints]:
        """The largest Var that it indexes, its place in that Var's index, and the Var's columns."""
        use = max(self._uses, key=lambda use: len(use.columns))
        return self._reading.variables[use.columns[0]].parent_component(), use.span, use.columns

    @property
    def title(self) -> str:
        return f"index set {self.own_name or f'of {self.main_use[0].name}'}"

    @cached_property
    def variables(self) -> Ints:
        """The position of each variable's member, or `FREE`."""
        variables = self._reading.variables
        position = {member: i for i, member in enumerate(self.members)}
        labels = np.full(len(variables), FREE)
        for _, span, columns in self._uses:
            # `index()` checks its answer, which makes it several times slower.
            keys = map(attrgetter("_index"), map(variables.__getitem__, columns.tolist()))
            width = span.stop - span.start
            if variables[columns[0]].parent_component().dim() != width:
                keys = map(itemgetter(span.start if width == 1 else span), keys)
            labels[columns] = np.fromiter(map(position.get, keys, repeat(FREE)), int, len(columns))
        return labels


@dataclass(frozen=True, eq=False)
class Groupings:
    """How the user arranged the model's variables and constraints."""

    reading: Reading

    @cached_property
    def components(self) -> tuple[list[Any], Ints]:
        """The Vars, and the position among them of each of the user's variables."""
        return _parents(self.reading.user_variables)

    @cached_property
    def hierarchy(self) -> Hierarchy | None:
        """None for a model with no Blocks."""
        reading, model = self.reading, self.reading.model
        if next(model.component_objects(Block, descend_into=False), None) is None:
            return None
        found = self.components, _parents(reading.user_constraints)
        homes = [[None if c is None else c.parent_block() for c in parents] for parents, _ in found]
        blocks, children, end = _tree(model, [*homes[0], *homes[1]])
        node = {id(block): i for i, block in enumerate(blocks)}
        variables, rows = (
            np.array([node.get(id(block), 0) for block in home], int)[position]
            for home, (_, position) in zip(homes, found, strict=True)
        )
        lifted = np.zeros(reading.n_lifted, int)
        return Hierarchy(
            blocks, children, end, np.append(variables, lifted), np.append(rows, lifted)
        )

    @cached_property
    def index_sets(self) -> list[IndexSet]:
        """The sets that index at least half of the variables, those that index most first."""
        components, position = self.components
        order, ends = np.argsort(position, kind="stable"), np.bincount(position).cumsum().tolist()
        members: dict[int, list[_Use]] = {}
        uses: dict[tuple[Any, ...], list[_Use]] = defaultdict(list)
        for component, start, stop in zip(components, [0, *ends], ends, strict=False):
            for subset, span in _factors(component):
                if id(subset) not in members:
                    members[id(subset)] = uses[tuple(subset)]
                members[id(subset)].append(_Use(subset, span, order[start:stop]))
        cover = {key: sum(len(use.columns) for use in found) for key, found in uses.items()}
        usable = (key for key in cover if len(key) > 1 and 2 * cover[key] >= len(position))
        chosen = sorted(usable, key=lambda key: -cover[key])[:_MAX_SETS]
        return [IndexSet(key, uses[key], self.reading) for key in chosen]


def _parents(members: list[Any]) -> tuple[list[Any], Ints]:
    """The components of `members`, in order of appearance, and the position of each member's."""
    # The members of one component share their weak reference to it.
    references = map(id, map(attrgetter("_component"), members))
    identities = np.fromiter(references, np.int64, len(members))
    _, first, position = np.unique(identities, return_index=True, return_inverse=True)
    order = np.argsort(first)
    parents = [members[i].parent_component() for i in first[order].tolist()]
    return parents, np.argsort(order)[position]


def _tree(model: Any, homes: list[Any]) -> tuple[list[Any], list[list[int]], Ints]:
    """The Blocks on the way from `model` to each of `homes`, as `Hierarchy` lists them."""
    inside: dict[int, dict[int, Any]] = defaultdict(dict)
    for block in homes:
        while block is not None and block is not model:
            parent = block.parent_block()
            if id(block) in inside[id(parent)]:
                break
            inside[id(parent)][id(block)] = block
            block = parent
    blocks: list[Any] = []
    children: list[list[int]] = []
    end: list[int] = []

    def visit(block: Any) -> int:
        node = len(blocks)
        blocks.append(block)
        children.append([])
        end.append(0)
        children[node] = [visit(child) for child in _as_declared(block, inside[id(block)])]
        end[node] = len(blocks)
        return node

    visit(model)
    return blocks, children, np.array(end)


def _as_declared(parent: Any, blocks: dict[int, Any]) -> list[Any]:
    if len(blocks) < 2:
        return list(blocks.values())
    wanted = {id(block.parent_component()) for block in blocks.values()}
    components = (c for c in parent.component_objects(descend_into=False) if id(c) in wanted)
    return [block for c in components for block in c.values() if id(block) in blocks]


def _is_declared(subset: Any) -> bool:
    # An anonymous set has a parent too, and its name spells out all its members.
    parent, component = subset.parent_block(), subset.parent_component()
    siblings = () if parent is None else parent.component_objects(subset.ctype, descend_into=False)
    return any(sibling is component for sibling in siblings)


def _factors(component: Any) -> Iterator[tuple[Any, slice]]:
    """Each finite set in a component's index, and its place in an index tuple."""
    # A variable that was deleted, and is still used, has no component.
    if component is None or not component.is_indexed():
        return
    at = 0
    for subset in component.index_set().subsets(expand_all_set_operators=False):
        if not isinstance(subset.dimen, int) or not subset.isfinite():
            return
        yield subset, slice(at, at + subset.dimen)
        at += subset.dimen
