"""Pictures of a decomposition. Matrices are binned into pixels, so any size draws quickly."""

from functools import partial

import networkx as nx
import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pyomo_decomp.algebra.arrays import entry_rows, relation
from pyomo_decomp.report.figures import ALERT, INK, PALETTE, Panel, label, sheet
from pyomo_decomp.report.views import Structure
from pyomo_decomp.structure.incidence import Incidence

_PIXELS = 140
_MAX_NODES = 24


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
    # Objective terms are drawn where they couple variables, or where there is nothing else.
    incidence = Incidence(reading.problem)
    is_row = np.arange(incidence.n_functions) < reading.problem.n_rows
    drawn = np.flatnonzero(is_row | (incidence.function_degree > is_row.any()))
    matrix, count = incidence.matrix[drawn], len(partition)
    row_block = np.concatenate([partition.row_block, partition.term_block])[drawn]
    row_block[row_block < 0] = count
    column_block = partition.owner.copy()
    column_block[partition.shared] = count
    rows, columns = entry_rows(matrix), matrix.indices
    coupled = (row_block[rows] == count) | (column_block[columns] == count)
    colours = np.array([*map(to_rgb, PALETTE)])[row_block[rows] % len(PALETTE)]

    def declared(components: list) -> np.ndarray:
        order = (
            {
                id(c): i
                for i, c in enumerate(reading.model.component_data_objects(components[0].ctype))
            }
            if components
            else {}
        )
        return np.array([order.get(id(c), len(order)) for c in components], int)

    keys = (row_block, column_block) if reordered else (drawn, declared(reading.variables))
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
    what = ["constraints"] if is_row.any() else []
    if not is_row[drawn].all():
        what.append("objective terms")
    axes.set(
        title="By block" if reordered else "As written",
        xlabel="variables (red: shared or coupling)" if partition.n_links else "variables",
        ylabel=", then ".join(what),
    )


def _graph(structure: Structure, axes: Axes) -> None:
    """Blocks joined by what two of them share, and through a hub by what more of them share."""
    partition, problem = structure._partition, structure._reading.problem
    count = min(len(partition), _MAX_NODES)
    pieces = relation(
        partition.element_block, problem.rows.element_function, (len(partition), problem.n_rows)
    )
    links = sp.hstack([partition.copies[:, partition.shared], pieces[:, partition.coupling]], "csr")
    wide = links.sum(axis=0) > 2
    pairs = links[:count][:, np.flatnonzero(~wide)]
    graph = nx.from_scipy_sparse_array(sp.triu(pairs @ pairs.T, 1))
    spokes = links[:count][:, np.flatnonzero(wide)].sum(axis=1)
    graph.add_weighted_edges_from((count, block, spokes[block]) for block in np.flatnonzero(spokes))
    ring = nx.circular_layout(list(nx.dfs_preorder_nodes(graph.subgraph(range(count)))))
    position = {**ring, count: np.zeros(2)}
    few = graph.number_of_edges() <= 16
    for a, b, weight in graph.edges(data="weight"):
        ends = np.array([position[a], position[b]])
        axes.plot(
            *ends.T, color=ALERT, alpha=0.55, linewidth=min(0.8 + weight**0.5 / 2, 4), zorder=1
        )
        if few:
            box = {"boxstyle": "round,pad=0.15", "color": "white"}
            x, y = 0.58 * ends[0] + 0.42 * ends[1]
            axes.text(
                x,
                y,
                f"{weight:.0f}",
                ha="center",
                va="center",
                fontsize=9,
                bbox=box,
            )
    if spokes.any():
        axes.scatter(0, 0, s=420, marker="s", color=ALERT, zorder=2)
        axes.text(0, 0, f"{wide.sum()}", color="white", ha="center", va="center", fontsize=9)
    areas = (4000 / max(count, 5)) * (0.3 + 0.7 * partition.sizes / max(partition.sizes.max(), 1))
    for block, (x, y) in ring.items():
        axes.scatter(x, y, s=areas[block], color=PALETTE[block % len(PALETTE)], zorder=2)
        if count <= 12:
            offset = (1 if y >= -0.01 else -1) * (areas[block] ** 0.5 / 2 + 8)
            axes.annotate(
                label(partition.names[block], 16),
                (x, y),
                (0, offset),
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize=9,
                color=INK,
            )
    title = (
        "Block graph" if count == len(partition) else f"Block graph: {count} of {len(partition):,}"
    )
    axes.set(title=title, xlim=(-1.45, 1.45), ylim=(-1.4, 1.4), xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    caption = "numbers count shared variables and couplings"
    if spokes.any():
        caption += "\nsquare: common to three or more blocks"
    axes.set_xlabel(caption if partition.n_links else "nothing is shared", fontsize=9)
