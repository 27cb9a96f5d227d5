"""Draws the portal frame and its sections."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, Rectangle

from pyomo_decomp.models.portal_frame import Data
from pyomo_decomp.report.figures import ALERT, INK, PALETTE

# Each beam's six dimensions, in metres.
Sections = Sequence[Sequence[float]]


def frame(sections: Sections, axes: Axes) -> None:
    data = Data()
    nodes = np.array(data.nodes, float)
    for i, (depth, *_) in enumerate(sections):
        ends = nodes[i : i + 2]
        axes.plot(*ends.T, color=PALETTE[i], linewidth=22 * depth, solid_capstyle="projecting")
        inward = np.array(data.axis(i + 1)[:0:-1]) * (1.6, -0.9)
        x, y = ends.mean(axis=0) + inward
        axes.text(x, y, f"beam {i + 1}", ha="center", va="center")
    for x, y in nodes[[0, -1]]:
        axes.add_patch(
            Rectangle(
                (x - 0.8, y - 0.5),
                1.6,
                0.5,
                hatch="////",
                facecolor="white",
                edgecolor=INK,
                zorder=3,
            )
        )
    (x, y), (force, _, moment) = nodes[2], data.load
    arrow: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 14, "color": ALERT, "zorder": 4}
    axes.add_patch(FancyArrowPatch((x + 0.2, y), (x + 3, y), **arrow))
    axes.add_patch(
        FancyArrowPatch(
            (x - 1.1, y + 0.5), (x + 1.1, y + 0.5), connectionstyle="arc3,rad=-0.7", **arrow
        )
    )
    axes.text(x + 1.8, y - 0.9, f"{force:g} kN", color=ALERT, ha="center")
    axes.text(x, y + 1.6, f"{abs(moment):g} kN m", color=ALERT, ha="center")
    axes.set(
        title="Portal frame (a reconstruction)",
        aspect="equal",
        xlabel="m",
        xlim=(-1.5, 13.5),
        ylim=(-1, 12.6),
    )


def cross_sections(sections: Sections, volume: float, axes: Axes) -> None:
    centres = [260.0 * i for i in range(len(sections))]
    for i, (centre, size) in enumerate(zip(centres, sections, strict=True)):
        h, w_t, w_b, t_t, t_b, d = 1000 * np.array(size)
        for width, bottom, height in ((w_b, 0, t_b), (d, t_b, h - t_t - t_b), (w_t, h - t_t, t_t)):
            axes.add_patch(
                Rectangle(
                    (centre - width / 2, bottom), width, height, color=PALETTE[i], linewidth=0
                )
            )
        axes.text(centre, h + 12, f"{h:.0f} mm", ha="center")
    axes.set_xticks(centres, [f"beam {i + 1}" for i in range(len(sections))])
    top = 1000 * max(size[0] for size in sections) + 70
    axes.set(
        title=f"Optimal sections: {volume:.6f} m³",
        aspect="equal",
        ylabel="mm",
        xlim=(-130, centres[-1] + 130),
        ylim=(-10, top),
    )
