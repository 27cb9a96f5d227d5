"""Picks from a model's Block hierarchy the *units* that a cut should keep whole."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_decomp.algebra.arrays import Ints
from pyomo_decomp.read.groupings import FREE, Hierarchy
from pyomo_decomp.structure.votes import winners

# A Block with more than this share of its level's size dominates it, and may be cut.
_DOMINANT_SHARE = 2 / 3
# At each finer level, the Blocks with more than this share are opened.
_LARGE_SHARE = 1 / 8
_MAX_LEVELS = 3
# Looking for Ports walks a Block, so only this many of the largest units are asked.
_PORT_SAMPLE = 8


@dataclass(frozen=True, eq=False)
class Units:
    """The unit of each variable and then of each row, or `FREE`. Level 1 is the coarsest."""

    level: int
    labels: Ints
    count: int
    cover_the_model: bool
    have_ports: bool

    def kept_whole(self, blocks: Ints, count: int) -> Ints:
        """`blocks`, with each unit that does not dominate moved to where most of it is."""
        inside = (self.labels >= 0) & (blocks >= 0)
        unit = self.labels[inside]
        home = winners(unit, blocks[inside], np.ones(len(unit)), self.count, count)
        dominant = np.bincount(unit, minlength=self.count) > _DOMINANT_SHARE * len(blocks)
        moved = blocks.copy()
        moved[inside] = np.where(dominant[unit], blocks[inside], home[unit])
        return moved


def levels(tree: Hierarchy) -> Iterator[Units]:
    """The units of each level that has at least two, coarsest first."""
    variables = tree.totals(tree.variables)
    sizes = variables + tree.totals(tree.rows)
    nodes = tree.children[0]
    for level in range(1, _MAX_LEVELS + 1):
        while (opened := _opened(tree, nodes, sizes, _DOMINANT_SHARE)) != nodes:
            nodes = opened
        # Where Blocks hold the variables, one with rows alone is a link, such as an expanded Arc.
        if 2 * variables[nodes].sum() >= len(tree.variables):
            nodes = [node for node in nodes if variables[node]]
        if len(nodes) < 2:
            return
        yield _units(tree, level, nodes, sizes)
        if (opened := _opened(tree, nodes, sizes, _LARGE_SHARE)) == nodes:
            return
        nodes = opened


def _opened(tree: Hierarchy, nodes: list[int], sizes: Ints, share: float) -> list[int]:
    """`nodes`, with each container above `share` of their size replaced by its children."""
    limit, opened = share * sizes[nodes].sum(), []
    for node in nodes:
        if sizes[node] > limit and _is_container(tree, node, sizes):
            opened += tree.children[node]
        else:
            opened.append(node)
    return opened


def _is_container(tree: Hierarchy, node: int, sizes: Ints) -> bool:
    """Whether its children make up most of it.

    In a Block with Ports only children with Ports count: a column's trays do, and a unit's
    control volumes and property blocks do not.
    """
    children = tree.children[node]
    if children and tree.has_ports(node, at_any_depth=False):
        children = [child for child in children if tree.has_ports(child)]
    return 2 * sizes[children].sum() >= sizes[node]


def _units(tree: Hierarchy, level: int, nodes: list[int], sizes: Ints) -> Units:
    unit = np.full(len(tree.blocks), FREE)
    for number, node in enumerate(nodes):
        unit[node : tree.end[node]] = number
    variables, rows = unit[tree.variables], unit[tree.rows]
    cover = any(2 * np.count_nonzero(part >= 0) > len(part) for part in (variables, rows))
    largest = sorted(nodes, key=lambda node: -sizes[node])[:_PORT_SAMPLE]
    ports = any(tree.has_ports(node) for node in largest)
    return Units(level, np.concatenate([variables, rows]), len(nodes), cover, ports)
