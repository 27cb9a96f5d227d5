"""Pictures of a solve."""

from collections.abc import Mapping
from functools import partial
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.report.figures import INK, PALETTE, Panel, label, sheet
from pyomo_decomp.report.findings import Findings

_MAX_BARS = 12
# Beyond this many points, markers would hide the line.
_MAX_MARKERS = 60
# Matplotlib's axis limits overflow on larger values.
_MAX_PLOTTED = 1e100
# Errors below this fraction of the tolerance are drawn at it.
_ERROR_FLOOR = 1e-6


def panels(result: Findings) -> dict[str, Panel]:
    return {
        "Residuals by round": partial(_residuals, result),
        "Objective by round": partial(_objective, result),
        "Time per block": partial(_block_times, result),
    }


def several_panels(results: Mapping[str, Findings]) -> dict[str, Panel]:
    return {f"KKT error by {by}": partial(kkt_errors, results, by) for by in ("round", "seconds")}


def draw(result: Findings) -> Figure:
    return sheet(list(panels(result).values()))


def draw_several(results: Mapping[str, Findings]) -> Figure:
    return sheet(list(several_panels(results).values()), width=5.0)


def _column(result: Findings, field: str) -> Floats:
    values = np.array([getattr(line, field) for line in result.history], float)
    return np.where(np.abs(values) < _MAX_PLOTTED, values, np.nan)


def _curve(axes: Axes, x: Floats, y: Floats, name: str, colour: str) -> None:
    marker = "." if len(x) < _MAX_MARKERS else None
    axes.plot(x, y, label=name, color=colour, marker=marker, linewidth=1.4)


def _errors(result: Findings, field: str) -> Floats:
    """For a log axis: zero has no place there, and rounding noise would squash the rest."""
    values = _column(result, field)
    return np.where(values > 0, values.clip(min=result.tol * _ERROR_FLOOR), np.nan)


def _by_round(axes: Axes, result: Findings, title: str) -> None:
    axes.set(title=title, xlabel="round")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.grid(color="#eeeeee")
    if not result.history:
        axes.text(0.5, 0.7, "no round was completed", transform=axes.transAxes, ha="center")


def _tolerance(axes: Axes, tol: float, *others: float) -> None:
    # If every error is zero, the axis would have no height.
    axes.update_datalim([(1, tol / 2), (1, tol * 2)], updatex=False)
    axes.set_yscale("log")
    axes.axhline(tol, color=INK, linestyle=":", linewidth=1, label="tolerance")
    for other in set(others) - {tol}:
        axes.axhline(other, color=INK, linestyle=":", linewidth=1)
    axes.legend(fontsize=9, framealpha=0.85)


def _residuals(result: Findings, axes: Axes) -> None:
    fields = {"primal_residual": "primal", "dual_residual": "dual", "kkt_error": "KKT error"}
    for (field, name), colour in zip(fields.items(), (PALETTE[4], PALETTE[1], INK), strict=True):
        _curve(axes, _column(result, "round"), _errors(result, field), name, colour)
    _by_round(axes, result, "Residuals")
    _tolerance(axes, result.tol)


def _objective(result: Findings, axes: Axes) -> None:
    _curve(axes, _column(result, "round"), _column(result, "objective"), result.method, PALETTE[0])
    if (other := result.comparison) and other.status == "converged":
        axes.axhline(other.objective, color=INK, linestyle="--", linewidth=1, label="all-in-one")
        axes.legend(fontsize=9)
    axes.ticklabel_format(axis="y", useOffset=False)
    _by_round(axes, result, "Objective")


def _block_times(result: Findings, axes: Axes) -> None:
    seconds, blocks = np.array(result.block_seconds), result.decomposition.blocks
    chosen = np.sort(np.argsort(-seconds, kind="stable")[:_MAX_BARS])
    axes.barh(
        range(len(chosen)), seconds[chosen], color=[PALETTE[i % len(PALETTE)] for i in chosen]
    )
    axes.set_yticks(range(len(chosen)), [label(blocks[i].name, 16) for i in chosen])
    axes.invert_yaxis()
    axes.xaxis.set_major_locator(MaxNLocator(4))
    title = (
        "Time per block"
        if len(chosen) == len(seconds)
        else f"Slowest {len(chosen)} of {len(seconds):,} blocks"
    )
    axes.set(title=title, xlabel="seconds", xlim=(0, None))


def kkt_errors(results: Mapping[str, Findings], by: str, axes: Axes, title: str = "") -> None:
    for (name, result), colour in zip(results.items(), cycle(PALETTE)):
        _curve(axes, _column(result, by), _errors(result, "kkt_error"), label(name), colour)
    axes.set(title=title or f"KKT error by {'time' if by == 'seconds' else by}", xlabel=by)
    if any(result.history for result in results.values()):
        axes.set_xscale("log")
    axes.grid(color="#eeeeee")
    _tolerance(axes, *(result.tol for result in results.values()))
