"""Runs benchmarks by name."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

from pyomo_decomp.errors import unknown
from pyomo_decomp.papers import liu_tseng, shankar, xu
from pyomo_decomp.papers.experiment import Experiment
from pyomo_decomp.report import document, figures
from pyomo_decomp.report.progress import say
from pyomo_decomp.report.tables import Table

BENCHMARKS: dict[str, Callable[[], Experiment]] = {
    "geometric": xu.geometric,
    "portal-frame": xu.frame,
    "sdmp": liu_tseng.sdmp,
    "sdm": liu_tseng.sdm,
    "csso": shankar.csso,
    "qp": shankar.safeguarded,
    "dual-admm": xu.dual_admm,
    "portal-starts": xu.random_starts,
}
DEFAULT = "geometric", "portal-frame"


def run_benchmarks(names: Sequence[str], plot: str | None) -> dict[str, Any]:
    """Print each table, save the plot if asked, and return the tables as a document."""
    for name in set(names) - {*BENCHMARKS, "all"}:
        raise unknown("benchmark", name, [*BENCHMARKS, "all"])
    tables: dict[str, list[dict[str, Any]]] = {}
    panels = []
    for name in BENCHMARKS if "all" in names else dict.fromkeys(names or DEFAULT):
        for item in BENCHMARKS[name]():
            if isinstance(item, Table):
                say(f"{item}\n")
                tables.setdefault(name, []).append(asdict(item))
            else:
                panels.append(item)
    if plot:
        figures.saved(figures.sheet(panels), plot)
    return document.stamped("benchmarks", {"benchmarks": tables})
