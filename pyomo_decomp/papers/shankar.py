"""The tables of Shankar, Ribbens, Haftka and Watson (1992), with their outcome codes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from pyomo_decomp.algebra.arrays import Floats, largest
from pyomo_decomp.api.solve import solve
from pyomo_decomp.methods.base import Rounds, Run, Setting
from pyomo_decomp.methods.csso.method import CSSO
from pyomo_decomp.models import shankar1, shankar2, shankar3
from pyomo_decomp.papers.experiment import Experiment
from pyomo_decomp.read.model import read_model
from pyomo_decomp.report.figures import ALERT, PALETTE
from pyomo_decomp.report.tables import Table, brief
from pyomo_decomp.status import Status
from pyomo_decomp.subproblems.sweep import Resources
from pyomo_decomp.verify.comparison import AllInOne

_TOLERANCE = 1e-4
# How near a point must be to count as the solution, which the paper prints to about this.
_NEAR = 5e-3
# The paper's limit; a run that holds the bound on t for long gets time for it to shrink.
_PAPER_ROUNDS, _ROUNDS_AFTER_HOLD = 150, 130
# The cycles that count as oscillation.
_PERIODS = range(2, 7)
_LEGEND = (
    "Each cell is ours, then the paper's. C: converged to the solution. WC: converged elsewhere. "
    "NC: no convergence. O: oscillation. IF: an infeasible subproblem at once. R, WR: one after "
    "reaching the solution, or a wrong point. ?: illegible in our copy. A + marks a run that "
    "passes our final check."
)


class Setup(NamedTuple):
    """`paper` has a line of cells for each beta, and `settings` a (t_hold, move_limit) per cell."""

    title: str
    module: Any
    method: CSSO
    paper: Sequence[str]
    settings: Sequence[Sequence[tuple[int, float]]] = ()


@dataclass(frozen=True, kw_only=True)
class _Traced(CSSO):
    """Keeps each iterate, which a solve's history does not."""

    trace: list[Floats] = field(default_factory=list)

    def begin(self, setting: Setting) -> Run:
        run: Any = super().begin(setting)
        rounds = run.rounds

        def recorded(resources: Resources) -> Rounds:
            iterates = rounds(resources)
            while True:
                try:
                    iterate = next(iterates)
                except StopIteration as end:
                    return end.value
                self.trace.append(iterate.x)
                yield iterate

        run.rounds = recorded
        return run


_USUAL = (30, 0.1)
TABLES = {
    "I": Setup(
        "the original algorithm, example 1",
        shankar1,
        CSSO.original(),
        (
            "R1 R1 R1 R1 R1",
            "WR1 IF1 WC4 WC4 IF1",
            "WR1 IF1 WC5 WC4 IF1",
            "WR1 IF1 O150 NC150 WR1",
            "O150 O150 O150 O150 O150",
        ),
    ),
    "II": Setup(
        "modified, no COP after an infeasibility, example 1",
        shankar1,
        CSSO.published(cop_when_infeasible=False),
        (
            "C6 C6 C6 C6 C6",
            "C71 WC12 C71 C71 C71",
            "C67 WC25 C64 C67 C67",
            "C66 WC18 C66 C65 C64",
            "C7 C8 C7 C62 C8",
        ),
    ),
    "III": Setup(
        "modified, example 1",
        shankar1,
        CSSO.published(),
        (
            "C6 C6 C6 C6 C6",
            "C71 C67 C71 C71 C71",
            "C67 C72 C64 C67 C67",
            "C66 C65 C66 C65 C64",
            "C7 C8 C7 C62 C8",
        ),
    ),
    "IV": Setup(
        "modified, example 2",
        shankar2,
        CSSO.published(t_hold=30),
        (
            "C6 C6 C6 C6 C6",
            "C86 C89 C98 C89 C87",
            "C85 C82 C92 C82 C80",
            "C93 C81 C81 C89 WC80",
            "WC102 C103 C77 WC102 C76",
        ),
    ),
    "V": Setup(
        "with move limits, example 3",
        shankar3,
        CSSO.published(t_hold=30, move_limit=0.3),
        (
            "C17 C17 C19 C17 C17",
            "NC154 NC154 WC113 NC154 NC?",
            "NC151 WC153 WC105 WC105 NC150",
            "? ? ? ? ?",
            "WC102 WC105 WC102 WC102 WC105",
        ),
    ),
    "VI": Setup(
        "with averaged sensitivities, example 3",
        shankar3,
        CSSO.published(average_sensitivities=True),
        (
            "C17 C17 C19 C17 C17",
            "C110 C190 C113 C72 WC109",
            "WC105 C203 C103 C163 WC103",
            "WC103 WC103 WC104 WC107 WC107",
            "WC103 WC103 WC104 WC102 WC102",
        ),
        (
            [(10, 0.3)] * 5,
            [_USUAL, (70, 0.3), _USUAL, (10, 0.3), _USUAL],
            [_USUAL, (80, 0.1), _USUAL, (60, 0.1), _USUAL],
            [_USUAL] * 5,
            [_USUAL] * 5,
        ),
    ),
}


class Cell(NamedTuple):
    code: str
    rounds: int
    converged: bool
    trace: Floats
    solution: Floats

    def __str__(self) -> str:
        return f"{self.code}{self.rounds}{'+' if self.converged else ''}"


def run_cell(setup: Setup, row: int, column: int) -> Cell:
    module, options = setup.module, vars(setup.method)
    model = module.build(list(module.OPTIMA)[row], module.STARTS[column])
    solution = AllInOne.solve(read_model(model), 1.0, None).x
    hold, move = (
        setup.settings[row][column]
        if setup.settings
        else (setup.method.t_hold, setup.method.move_limit)
    )
    method = _Traced(**{**options, "t_hold": hold, "move_limit": move})
    max_rounds = max(_PAPER_ROUNDS, hold + _ROUNDS_AFTER_HOLD)
    result = solve(
        model,
        method=method,
        blocks=module.blocks(),
        tol=_TOLERANCE,
        max_rounds=max_rounds,
        workers=1,
    )
    trace = np.array(method.trace)
    right = len(trace) > 0 and largest(trace[-1] - solution) < _NEAR * max(1.0, largest(solution))
    if result.status is Status.block_failed and not len(trace):
        code = "IF"
    elif result.status is Status.block_failed:
        code = "R" if right else "WR"
    elif result.rounds < max_rounds:
        code = "C" if right else "WC"
    elif any(largest(trace[-1] - trace[-1 - period]) < _TOLERANCE for period in _PERIODS):
        code = "O"
    else:
        code = "NC"
    return Cell(code, max(result.rounds, 1), result.converged, trace, solution)


def csso() -> Experiment:
    for number, setup in TABLES.items():
        rows, agreeing, legible = [], 0, 0
        for row, (beta, papers) in enumerate(zip(setup.module.OPTIMA, setup.paper, strict=True)):
            pairs = [
                (run_cell(setup, row, column), paper) for column, paper in enumerate(papers.split())
            ]
            rows.append((beta, *(f"{cell} / {paper}" for cell, paper in pairs)))
            agreeing += sum(c.code == paper.rstrip("0123456789?") for c, paper in pairs)
            legible += sum(paper != "?" for _, paper in pairs)
        header = (
            "beta",
            *(",".join(f"{value:g}" for value in start) for start in setup.module.STARTS),
        )
        note = f"The codes agree in {agreeing} of {legible} cells."
        if number == "I":
            note += f" {_LEGEND}"
        yield Table(f"Table {number}: {setup.title}", header, rows, note)
    first, third = run_cell(TABLES["III"], 1, 0), run_cell(TABLES["IV"], 3, 0)
    yield partial(_trace, "Figure 1: example 1, beta 0.1", first, 0, (0, 1))
    yield partial(_trace, "Figure 2: the same, near the end", first, len(first.trace) // 2, (0, 1))
    yield partial(_trace, "Figure 3: example 2, beta 0.5", third, 0, (0, 2))


def _trace(title: str, cell: Cell, skip: int, shown: tuple[int, int], axes: Axes) -> None:
    axes.plot(*cell.trace[skip:, shown].T, ".-", color=PALETTE[0], linewidth=0.7, label="iterates")
    axes.plot(*cell.solution[list(shown)], "*", color=ALERT, markersize=13, label="solution")
    axes.set(title=title, xlabel=f"x{shown[0] + 1}", ylabel=f"x{shown[1] + 1}")
    axes.locator_params(nbins=4)
    axes.legend(fontsize=9)


def safeguarded() -> Experiment:
    """The same 75 cells, with the methods that we recommend."""
    rows, rounds = [], {}
    for method in ("sdmp", "alc", "dual-admm"):
        runs = [
            (
                solve(module.build(beta, start), method=method, blocks=module.blocks(), workers=1),
                optimum,
            )
            for module in (shankar1, shankar2, shankar3)
            for beta, optimum in module.OPTIMA.items()
            for start in module.STARTS
        ]
        errors = [abs(result.objective / optimum - 1) for result, optimum in runs]
        solved = sum(
            result.converged and error < 1e-5
            for (result, _), error in zip(runs, errors, strict=True)
        )
        rounds[method] = [result.rounds for result, _ in runs]
        rows.append(
            (
                method,
                solved,
                len(runs),
                brief(max(errors)),
                int(np.median(rounds[method])),
                max(rounds[method]),
            )
        )
    header = "method", "solved", "cells", "largest objective error", "median rounds", "most rounds"
    yield Table(
        "Safeguarded methods on Shankar's three QPs, five betas and five starts", header, rows
    )

    def panel(axes: Axes) -> None:
        axes.boxplot(list(rounds.values()))
        axes.set_xticks(range(1, len(rounds) + 1), list(rounds))
        axes.set(title="Rounds over the 75 cells", ylabel="rounds")

    yield panel
