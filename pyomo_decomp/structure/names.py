"""Names detected blocks for what they hold: `fs.flash`, `fs.mixer + 2 more`, `hour[0..5]`."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.component_namer import index_repr

from pyomo_decomp.algebra.arrays import Ints, Mask
from pyomo_decomp.read.groupings import FREE, Groupings, Hierarchy, IndexSet
from pyomo_decomp.structure.incidence import offsets
from pyomo_decomp.structure.merging import box_blocks
from pyomo_decomp.structure.partition import Partition
from pyomo_decomp.structure.votes import winners

# A block holds a Block, or the members of a set, if it has this share of what belongs to them.
_HELD_SHARE = 0.9
# A block is named for its Blocks if they make up this share of its rows, variables and copies.
_COVERED_SHARE = 0.25

Named = Iterator[tuple[int, str]]


class BlockNames(Sequence[str]):
    """Unique names, worked out when one is first read, since many solves show none."""

    def __init__(self, groupings: Groupings, partition: Partition) -> None:
        self._groupings, self._partition = groupings, partition

    def __len__(self) -> int:
        return len(self._partition)

    def __getitem__(self, index: Any) -> Any:
        return self._names[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (self._names,)

    @cached_property
    def _names(self) -> list[str]:
        found: dict[int, str] = {}
        for namer in (_by_blocks, _by_boxes, _by_index_set, _by_variables, _by_constraints):
            if len(found) < len(self):
                found = dict(namer(self._groupings, self._partition)) | found
        unique: dict[str, None] = {}
        for block, number in enumerate(self._partition.names):
            name = found.get(block, number)
            unique[f"{name} ({number})" if name in unique else name] = None
        return list(unique)


def position_of(name: str, names: Sequence[str]) -> int | None:
    """Also takes "block 3" for the third block, and "experiments 3" for `experiments[3]`."""
    known = list(names)
    if name in known:
        return known.index(name)
    if (number := re.fullmatch(r"block ([1-9][0-9]{0,9})", name)) and int(number[1]) <= len(known):
        return int(number[1]) - 1
    words = _words(name)
    alike = [i for i, other in enumerate(known) if _words(other.partition(" + ")[0]) == words]
    return alike[0] if len(alike) == 1 and len(words) > 1 else None


def _words(name: str) -> list[str]:
    return re.findall(r"[^][(),*'\s]+", name)


class _Run(NamedTuple):
    """Items `first` to `last` are the heaviest unbroken run in `block`, which has `others` more."""

    block: int
    first: int
    last: int
    others: int


def _heaviest_runs(blocks: Ints, weights: Ints, breaks: Mask | bool = False) -> list[_Run]:
    """`blocks` gives each item's block, in order. `breaks` marks items that start a new run."""
    starts = np.flatnonzero((np.diff(blocks, prepend=FREE) != 0) | breaks)
    lengths, block = np.diff(starts, append=len(blocks)), blocks[starts]
    order = np.lexsort((-np.add.reduceat(weights, starts), block))
    best = order[np.diff(block[order], prepend=FREE) != 0]
    others = np.bincount(blocks)[block[best]] - lengths[best]
    columns = block[best], starts[best], starts[best] + lengths[best] - 1, others
    return list(map(_Run, *(column.tolist() for column in columns)))


def _by_blocks(groupings: Groupings, partition: Partition) -> Named:
    """For blocks that consist largely of whole Blocks."""
    tree = groupings.hierarchy
    if tree is None or not (held := _held_blocks(tree, partition)):
        return
    nodes, blocks, sizes = np.array(held).T
    components = np.array([id(tree.blocks[node].parent_component()) for node in nodes.tolist()])
    follows = (components[1:] == components[:-1]) & (tree.end[nodes[:-1]] == nodes[1:])
    breaks = np.append(True, ~follows)
    covered = np.bincount(blocks, sizes, len(partition)) >= _COVERED_SHARE * partition.sizes
    # A Block of rows alone, such as an expanded Arc, counts only where there is no other.
    has_variables = tree.totals(tree.variables)[nodes] > 0
    shown = has_variables | (np.bincount(blocks, has_variables)[blocks] == 0)
    nodes = nodes[shown]
    for run in _heaviest_runs(blocks[shown], sizes[shown], breaks[shown]):
        if covered[run.block]:
            first, last = tree.blocks[nodes[run.first]], tree.blocks[nodes[run.last]]
            name = first.name
            if first is not last:
                name = f"{first.parent_component().name}[{_span(first.index(), last.index())}]"
            yield run.block, _and_more(name, run.others)


def _held_blocks(tree: Hierarchy, partition: Partition) -> list[tuple[int, int, int]]:
    """The outermost nodes that one block holds, in order: each with that block, and its size."""
    nodes = np.concatenate([tree.variables, tree.rows])
    blocks = np.concatenate([partition.owner, partition.row_block])
    nodes, blocks = nodes[blocks >= 0], blocks[blocks >= 0]
    blocks = blocks[np.argsort(nodes, kind="stable")]
    starts = offsets(np.bincount(nodes, minlength=len(tree.blocks))).tolist()
    held, node = [], 1
    while node < len(tree.blocks):
        end = int(tree.end[node])
        inside = blocks[starts[node] : starts[end]]
        votes = np.bincount(inside, minlength=1)
        block = int(votes.argmax())
        if len(inside) and votes[block] >= _HELD_SHARE * len(inside):
            held.append((node, block, len(inside)))
            node = end
        else:
            node += 1
    return held


def _by_boxes(groupings: Groupings, partition: Partition) -> Named:
    """For blocks that hold a grey box."""
    held: dict[int, list[str]] = defaultdict(list)
    problem = groupings.reading.problem
    for call, block in zip(problem.rows.box_calls, box_blocks(partition, problem), strict=True):
        held[block].append(call.box.name)
    return ((block, _and_more(names[0], len(names) - 1)) for block, names in held.items())


def _by_index_set(groupings: Groupings, partition: Partition) -> Named:
    """By the first set whose members each lie in one block."""
    for index_set in groupings.index_sets:
        indexed = index_set.variables >= 0
        member, owner = index_set.variables[indexed], partition.owner[indexed]
        home = winners(member, owner, np.ones(len(member)), len(index_set.members), len(partition))
        if len(member) and np.count_nonzero(home[member] == owner) >= _HELD_SHARE * len(member):
            if index_set.own_name:
                return _by_members(index_set, home)
            return _by_slices(index_set, home, _owned(groupings, partition), partition)
    return iter(())


def _by_members(index_set: IndexSet, home: Ints) -> Named:
    """As `t[0..4.9]`."""
    present = np.flatnonzero(home >= 0)
    members = [index_set.members[i] for i in present.tolist()]
    for block, first, last, others in _heaviest_runs(home[present], np.ones(len(present), int)):
        name = f"{index_set.own_name}[{_span(members[first], members[last])}]"
        yield block, _and_more(name, others)


def _by_slices(index_set: IndexSet, home: Ints, owned: Ints, partition: Partition) -> Named:
    """As `x[0..9,*]`, for a set with no name. What else there is, is counted in variables."""
    component, span, columns = index_set.main_use
    member = index_set.variables[columns]
    member = member[(member >= 0) & (home[member] == partition.owner[columns])]
    counts = np.bincount(member, minlength=len(home))
    present = np.flatnonzero(counts)
    if not len(present):
        return
    members, before = [index_set.members[i] for i in present.tolist()], offsets(counts[present])
    head = f"{component.name}[{'*,' * span.start}"
    tail = ",*" * (component.dim() - span.stop) if component.dim() else ",**"
    for block, first, last, _ in _heaviest_runs(home[present], counts[present]):
        name = f"{head}{_span(members[first], members[last])}{tail}]"
        yield block, _and_more(name, owned[block] - before[last + 1] + before[first])


def _by_variables(groupings: Groupings, partition: Partition) -> Named:
    """By the Var of which a block owns most: all of it, or else its first member there."""
    components, position = groupings.components
    owner, owned = partition.owner[: len(position)], _owned(groupings, partition)
    main = winners(owner, position, np.ones(len(owner)), len(partition), max(len(components), 1))
    columns = np.flatnonzero(main[owner] == position)
    blocks, first, counts = np.unique(owner[columns], return_index=True, return_counts=True)
    whole = counts == np.bincount(position)[main[blocks]]
    for block, column, count, is_whole in zip(blocks, columns[first], counts, whole, strict=True):
        if is_whole and count > 1 and components[main[block]] is not None:
            yield block, _and_more(components[main[block]].name, owned[block] - count)
        else:
            yield block, _and_more(groupings.reading.variables[column].name, owned[block] - 1)


def _by_constraints(groupings: Groupings, partition: Partition) -> Named:
    """For blocks that own no variable."""
    constraints = groupings.reading.user_constraints
    found = np.unique(
        partition.row_block[: len(constraints)], return_index=True, return_counts=True
    )
    for block, row, count in zip(*found, strict=True):
        if block >= 0:
            yield block, _and_more(constraints[row].name, count - 1)


def _owned(groupings: Groupings, partition: Partition) -> Ints:
    return np.bincount(partition.owner[: len(groupings.components[1])], minlength=len(partition))


def _span(first: Any, last: Any) -> str:
    """An index, or a range of them. What two tuples begin with is written once."""
    if first is last:
        return index_repr(first)[1:-1]
    if not (isinstance(first, tuple) and isinstance(last, tuple)):
        return f"{_end(first)}..{_end(last)}"
    if len(first) > 1 and first[:-1] == last[:-1]:
        return f"{_end(first)}..{_end(last[-1])}"
    return f"({_end(first)})..({_end(last)})"


def _end(index: Any) -> str:
    """One end of a range."""
    keys = index if isinstance(index, tuple) else (index,)
    return ",".join(_rounded(k) if isinstance(k, float) else index_repr(k)[1:-1] for k in keys)


def _rounded(number: float) -> str:
    """A time or a position to six digits, or to more if those would not tell seconds apart."""
    return f"{number:g}" if abs(number) < 1e5 else f"{number:.12g}"


def _and_more(name: str, others: int) -> str:
    return f"{name} + {others:,} more" if others else name
