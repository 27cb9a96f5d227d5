"""The problems and experiments of Xu, Fadel, Wiecek and Guarneri."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pyomo_decomp.api.method_comparison import MethodComparison, compare_methods
from pyomo_decomp.api.result import Result
from pyomo_decomp.api.solve import solve
from pyomo_decomp.methods.consensus.alc import ALC
from pyomo_decomp.methods.consensus.dual_admm import DualADMM
from pyomo_decomp.methods.penalty.sdmp import SDMP
from pyomo_decomp.models import geometric7, geometric14, portal_frame
from pyomo_decomp.papers import frame_drawing
from pyomo_decomp.papers.experiment import Experiment
from pyomo_decomp.report import convergence_plot
from pyomo_decomp.report.figures import INK, PALETTE
from pyomo_decomp.report.tables import Table, brief, method_comparison_table

_METHODS = {name: name for name in ("sdmp", "alc", "dual-admm")}
_TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-5
_STARTS = 20


def _side_by_side(comparison: MethodComparison) -> Experiment:
    table = method_comparison_table(comparison.results, comparison.refusals)
    yield table
    title = table.title.partition(":")[0] + ": KKT error"
    yield partial(convergence_plot.kkt_errors, comparison.results, "round", title=title)


def geometric() -> Experiment:
    for module in (geometric7, geometric14):
        yield from _side_by_side(compare_methods(module.build(), _METHODS))


def frame() -> Experiment:
    model, methods = portal_frame.build(), {**_METHODS, "sdmp, implicit": SDMP(states="auto")}
    model.name = "portal frame (a reconstruction)"
    comparison = compare_methods(
        model, methods, blocks=portal_frame.blocks(), max_rounds=500, workers=1
    )
    yield from _side_by_side(comparison)
    best = min(
        comparison.results.values(), key=lambda result: (not result.converged, result.objective)
    )
    best.load()
    sections = [portal_frame.dimensions(model, beam) for beam in portal_frame.BEAMS]
    yield partial(frame_drawing.frame, sections)
    yield partial(frame_drawing.cross_sections, sections, best.objective)


def _error(result: Result, optimum: float) -> float:
    return abs(result.objective / optimum - 1)


def dual_admm() -> Experiment:
    """Figures 5 and 6, with the published forms."""
    papers = {10.0: "487 rounds", 1.0: "", 0.1: "", 0.01: "multipliers about 0.5 apart"}
    sweep = {
        rho: solve(geometric7.build(), method=DualADMM.published(rho=rho), tol=1e-3)
        for rho in papers
    }
    yield Table(
        "Figure 5: dual ADMM at a fixed rho, tolerance 1e-3",
        ("rho", "rounds", "primal error", "dual error", "objective error", "status", "paper"),
        [
            (
                rho,
                r.rounds,
                *map(
                    brief,
                    (
                        r.history[-1].primal_residual,
                        r.history[-1].dual_residual,
                        _error(r, geometric7.OPTIMUM),
                    ),
                ),
                r.status,
                papers[rho],
            )
            for rho, r in sweep.items()
        ],
    )
    for field in ("primal_residual", "dual_residual"):
        yield partial(_consistency, sweep, field)

    methods = {"dual ADMM": DualADMM.published(beta=0.8), "centralised ALC": ALC.published()}
    runs = {
        name: [solve(geometric7.build(), method=method, tol=tol) for tol in _TOLERANCES]
        for name, method in methods.items()
    }
    yield Table(
        "Figure 6: evaluations against tolerance",
        ("method", "tolerance", "rounds", "evaluations", "objective error", "status"),
        [
            (name, r.tol, r.rounds, r.evaluations, brief(_error(r, geometric7.OPTIMUM)), r.status)
            for name, results in runs.items()
            for r in results
        ],
        "The paper finds that dual ADMM needs fewer evaluations than ALC.",
    )
    yield partial(_effort, runs)


def _consistency(sweep: dict[float, Result], field: str, axes: Axes) -> None:
    for (rho, result), colour in zip(sweep.items(), PALETTE, strict=False):
        axes.loglog(
            range(1, result.rounds + 1),
            [getattr(line, field) for line in result.history],
            color=colour,
            label=f"rho = {rho:g}",
        )
    axes.set(title=f"Figure 5: {field.partition('_')[0]} consistency error", xlabel="round")
    axes.legend(fontsize=9)


def _effort(runs: dict[str, list[Result]], axes: Axes) -> None:
    for (name, results), colour in zip(runs.items(), PALETTE, strict=False):
        axes.semilogx(
            [r.tol for r in results],
            [r.evaluations for r in results],
            "o-",
            color=colour,
            label=name,
        )
    axes.set(title="Figure 6: effort", xlabel="tolerance", ylabel="evaluations")
    axes.legend(fontsize=9)


def _from_start(seed: int, method: Any, tol: float, compare: bool) -> Result:
    model = portal_frame.build(portal_frame.random_start(seed))
    # The published penalties suit an objective near one.
    model.volume.expr *= 10
    return solve(
        model,
        method=method,
        blocks=portal_frame.blocks(),
        tol=tol,
        max_rounds=1000,
        compare=compare,
    )


def random_starts() -> Experiment:
    """Figure 8, and the same starts with the search within blocks."""
    settings = {
        "dual ADMM": (DualADMM.published(beta=0.96), 1e-3, "0.1 %, 181,421 evaluations"),
        "centralised ALC": (ALC.published(w=0.01, beta=1.05), 1e-3, "3.5 %, 368,028 evaluations"),
        "with search": (DualADMM(starts=4), 1e-6, ""),
    }
    runs = {
        name: [_from_start(seed, method, tol, name == "with search") for seed in range(_STARTS)]
        for name, (method, tol, _) in settings.items()
    }
    columns: dict[str, list[Any]] = {
        **runs,
        "all-in-one Ipopt": [r.comparison for r in runs["with search"]],
    }
    columns["with search"] = columns.pop("with search")
    errors = {
        name: np.array([r.objective / 10 / portal_frame.OPTIMUM - 1 for r in results])
        for name, results in columns.items()
    }
    yield Table(
        "Figure 8: portal frame volume from random starts (* fails the final check)",
        ("start", *columns),
        [
            (
                seed,
                *(
                    f"{r[seed].objective / 10:.6f}{'*' * (r[seed].status != 'converged')}"
                    for r in columns.values()
                ),
            )
            for seed in range(_STARTS)
        ],
    )
    yield Table(
        "Summary",
        ("method", "converged", "within 0.1 %", "mean error %", "mean evaluations", "paper"),
        [
            (
                name,
                sum(r.status == "converged" for r in results),
                int(
                    sum(
                        abs(e) < 1e-3 and r.max_violation < 1e-2
                        for e, r in zip(errors[name], results, strict=True)
                    )
                ),
                brief(100 * np.abs(errors[name]).mean()),
                round(np.mean([r.evaluations for r in results])),
                settings[name][2] if name in settings else "",
            )
            for name, results in columns.items()
        ],
        "The first two are the published forms. 'With search' is DualADMM(starts=4). The frame "
        "is a reconstruction, so the paper's figures are for another instance.",
    )
    yield partial(_spread, errors)


def _spread(errors: dict[str, Any], axes: Axes) -> None:
    for i, values in enumerate(errors.values()):
        axes.plot(
            100 * np.abs(values), i + np.linspace(-0.25, 0.25, len(values)), ".", color=PALETTE[i]
        )
    axes.axvline(0.1, color=INK, linestyle=":", linewidth=1)
    axes.set_xscale("symlog", linthresh=0.1)
    axes.set_yticks(range(len(errors)), list(errors))
    axes.set(title="Figure 8: random starts", xlabel="volume error, %", xlim=(-0.02, 300))
