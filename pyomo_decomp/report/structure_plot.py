"""Pictures of a decomposition. Matrices are binned into pixels, so any size draws quickly."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from pyomo.core.base import Var

from pyomo_decomp.algebra.arrays import Floats, Ints, entry_rows, relation
from pyomo_decomp.read.model import Reading
from pyomo_decomp.report.figures import ALERT, INK, PALETTE, Panel, label, sheet
from pyomo_decomp.report.views import Structure
from pyomo_decomp.structure.incidence import Incidence
from pyomo_decomp.structure.partition import Partition

_PIXELS = 140
# Beyond these, the block graph would be too crowded to read.
_MAX_NODES, _MAX_NAMED_NODES, _MAX_NUMBERED_EDGES, _MAX_NAME = 24, 12, 16, 28
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 9}


def panels(structure: Structure) -> dict[str, Panel]:
    return {
        "Incidence matrix as written": partial(_matrix, structure, False),
        "Incidence matrix ordered by block": partial(_matrix, structure, True),
        "Block graph": partial(_graph, structure),
    }


def draw(structure: Structure) -> Figure:
    return sheet(list(panels(structure).values()), height=4.2)


def _matrix(structure: Structure, reordered: bool, axes: Axes) -> None:
    reading, partition = structure._reading, structure._partition
    matrix, drawn = _drawn_functions(reading)
    count, n_variables = len(partition), matrix.shape[1]
    row_block = np.concatenate([partition.row_block, partition.term_block])[drawn]
    row_block[row_block < 0] = count
    column_block = partition.owner.copy()
    column_block[partition.shared] = count
    rows, columns = entry_rows(matrix), matrix.indices
    coupled = (row_block[rows] == count) | (column_block[columns] == count)
    colours = np.array([*map(to_rgb, PALETTE)])[row_block[rows] % len(PALETTE)]

    keys = (row_block, column_block[:n_variables]) if reordered else (drawn, _declared(reading))
    shape = [min(max(size, 1), _PIXELS) for size in matrix.shape]
    y, x = (
        np.argsort(np.argsort(key, kind="stable"))[index] * pixels // max(len(key), 1)
        for key, index, pixels in zip(keys, (rows, columns), shape, strict=True)
    )
    image = np.ones((*shape, 3))
    image[y, x] = colours
    image[y[coupled], x[coupled]] = to_rgb(ALERT)
    height, width = (max(size, 1) for size in matrix.shape)
    axes.imshow(image, extent=(0, width, height, 0), aspect="auto", interpolation="nearest")
    for spine in axes.spines.values():
        spine.set(visible=True, color="#bbbbbb", position=("outward", 2))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=True))
    what = ["constraints"] if reading.user_constraints else []
    if (drawn >= len(reading.user_constraints)).any():
        what.append("long sums and terms" if reading.n_lifted else "objective terms")
    axes.set(
        title="By block" if reordered else "As written",
        xlabel="variables (red: shared or coupling)" if partition.n_links else "variables",
        ylabel=", then ".join(what),
    )


def _drawn_functions(reading: Reading) -> tuple[sp.csr_array, Ints]:
    """Every row; and objective terms where they couple variables, or where there is no row."""
    incidence, n_rows = Incidence(reading.problem), reading.problem.n_rows
    matrix = incidence.matrix[:, : len(reading.user_variables)]
    least_degree = 2 if n_rows else 1
    is_row = np.arange(incidence.n_functions) < n_rows
    drawn = np.flatnonzero(is_row | (np.diff(matrix.indptr) >= least_degree))
    return matrix[drawn], drawn


def _declared(reading: Reading) -> Ints:
    """The place of each variable in the model as it was written."""
    order = {id(v): i for i, v in enumerate(reading.model.component_data_objects(Var))}
    return np.array([order.get(id(v), len(order)) for v in reading.user_variables], int)


def _links(structure: Structure) -> sp.csr_array:
    """Blocks by the shared variables and the coupling rows that they meet."""
    partition, problem = structure._partition, structure._reading.problem
    shape = len(partition), problem.n_rows
    pieces = relation(partition.element_block, problem.rows.element_function, shape)
    shared = partition.shared[partition.shared < len(structure._reading.user_variables)]
    return sp.hstack([partition.copies[:, shared], pieces[:, partition.coupling]], "csr")


def _graph(structure: Structure, axes: Axes) -> None:
    """Blocks joined by what two of them share, and through a hub by what more of them share."""
    partition, links = structure._partition, _links(structure)
    count = min(len(partition), _MAX_NODES)
    wide = links.sum(axis=0) > 2
    pairs = links[:count][:, np.flatnonzero(~wide)]
    graph = nx.from_scipy_sparse_array(sp.triu(pairs @ pairs.T, 1))
    spokes = links[:count][:, np.flatnonzero(wide)].sum(axis=1)
    graph.add_weighted_edges_from((count, block, spokes[block]) for block in np.flatnonzero(spokes))
    ring = nx.circular_layout(list(nx.dfs_preorder_nodes(graph.subgraph(range(count)))))
    _draw_edges(graph, {**ring, count: np.zeros(2)}, axes)
    _draw_blocks(partition, ring, axes)
    caption = "numbers count shared variables and couplings"
    if spokes.any():
        axes.scatter(0, 0, s=420, marker="s", color=ALERT, zorder=2)
        axes.text(0, 0, f"{wide.sum()}", color="white", **_CENTRED)
        caption += "\nsquare: common to three or more blocks"
    title = "Block graph"
    if count < len(partition):
        title += f": {count} of {len(partition):,}"
    axes.set(title=title, xlim=(-1.6, 1.6), ylim=(-1.45, 1.45), xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    axes.set_xlabel(caption if partition.n_links else "nothing is shared", fontsize=9)


def _draw_edges(graph: nx.Graph, position: dict[int, Floats], axes: Axes) -> None:
    for a, b, weight in graph.edges(data="weight"):
        ends = np.array([position[a], position[b]])
        width = min(0.8 + weight**0.5 / 2, 4)
        axes.plot(*ends.T, color=ALERT, alpha=0.55, linewidth=width, zorder=1)
        if graph.number_of_edges() <= _MAX_NUMBERED_EDGES:
            # Off the middle, where two diagonals would cross.
            x, y = 0.58 * ends[0] + 0.42 * ends[1]
            box = {"boxstyle": "round,pad=0.15", "color": "white"}
            axes.text(x, y, f"{weight:.0f}", bbox=box, **_CENTRED)


def _draw_blocks(partition: Partition, position: dict[int, Floats], axes: Axes) -> None:
    share = partition.sizes / max(partition.sizes.max(), 1)
    areas = 4000 / max(len(position), 5) * (0.3 + 0.7 * share)
    captions = _captions(partition.names) if len(partition) <= _MAX_NAMED_NODES else []
    for block, (x, y) in position.items():
        axes.scatter(x, y, s=areas[block], color=PALETTE[block % len(PALETTE)], zorder=2)
        if captions:
            distance = areas[block] ** 0.5 / 2 + 3 + 5.5 * len(captions[block].splitlines())
            offset = 0, distance if y >= -0.01 else -distance
            axes.annotate(
                captions[block], (x, y), offset, textcoords="offset points", color=INK, **_CENTRED
            )


def _captions(names: Sequence[str]) -> list[str]:
    """A long name loses its beginning, which other blocks' names are likely to have too."""
    captions = []
    for name in names:
        lead, plus, others = name.partition(" + ")
        if len(lead) > _MAX_NAME:
            last_part = re.split(r"\.(?![^[]*\])", lead)[-1]
            lead = "…" + last_part[1 - _MAX_NAME :]
        captions.append(
            label(lead, _MAX_NAME) + (f"\n+ {label(others, _MAX_NAME)}" if plus else "")
        )
    return captions
