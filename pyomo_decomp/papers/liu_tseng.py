"""The tables of Liu and Tseng (1999) on SDM, and of Liu and Tseng (2001) on SDMP."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from pyomo_decomp.algebra.arrays import largest
from pyomo_decomp.api.result import Result
from pyomo_decomp.api.solve import solve
from pyomo_decomp.methods.penalty.sdmp import SDMP
from pyomo_decomp.methods.sdm.method import DirectSDM, HybridSDM
from pyomo_decomp.models import dixon, powell, rosenbrock, sdmp1, sdmp2, sdmp3, tridia, wood
from pyomo_decomp.papers.experiment import Experiment
from pyomo_decomp.read.model import Reading, read_model
from pyomo_decomp.report import convergence_plot
from pyomo_decomp.report.figures import INK, PALETTE
from pyomo_decomp.report.tables import Table, brief

# For SDMP and for SQP: x, violation, objective and seconds.
_SDMP_TABLES = {
    sdmp1: (
        (1.99999, 2.0, 0.84853, 1.13138, 1.19e-10, 13.8578, 0.015),
        (2.0, 1.99989, 0.84852, 1.13138, 2.11e-8, 13.8579, 0.02),
    ),
    sdmp2: (
        (1.00117, 1.00233, 0.99882, 0.99767, 0.0, 5e-6, 0.08),
        (0.99888, 0.99787, 1.00083, 1.0004, 0.0, 0.01, 0.11),
    ),
    sdmp3: (
        (2.24e-5, 2.9999, -9.89e-7, 4.0, 3.99e-9, -14.9999, 0.015),
        (0.0, 3.0, 0.0, 4.0, 2.45e-10, -15.0, 0.01),
    ),
}
_SDMP_NOTE = (
    "The published form has the paper's tolerances: 1e-4 inside, 1e-8 outside. The final check "
    "asks 1e-8 of stationarity too."
)
_SIZES = 20, 40, 100, 200, 400, 600, 800, 1000
# By size: the iterations of direct search, of conjugate gradients and of the hybrid's stage I;
# then the speed-ups of direct search and of the hybrid.
_SDM_TABLES = {
    powell: (
        (90, 134, 214, 294, 394, 465, 521, 569),
        (67, 85, 110, 203, 371, 425, 456, 459),
        (7,) * 8,
        (11.707, 5.938, 3.004, 2.964, 3.518, 3.303, 3.034, 2.701),
        (3.692, 4.515, 3.338, 4.202, 7.364, 8.418, 8.836, 8.79),
    ),
    dixon: (
        (13, 13, 14, 15, 15, 15, 16, 16),
        (66, 108, 210, 212, 416, 616, 814, 1008),
        (3,) * 8,
        (114.2, 106.1, 73.35, 61.8, 97.643, 137.052, 159.955, 184.345),
        (1.969, 1.929, 3.663, 2.824, 4.893, 6.859, 8.771, 9.39),
    ),
    tridia: (
        (27, 32, 67, 95, 131, 143, 168, 187),
        (26, 42, 74, 113, 190, 341, 482, 495),
        (14, 14, 26, 38, 54, 57, 75, 77),
        (20.1, 11.0, 3.67, 3.551, 3.354, 6.851, 7.075, 7.139),
        (1.546, 1.5, 1.882, 3.269, 3.161, 5.114, 5.002, 4.663),
    ),
    wood: (
        (593, 615, 643, 664, 685, 697, 706, 713),
        (63, 73, 147, 246, 760, 1038, 1161, 1447),
        (20,) * 8,
        (0.855, 0.529, 0.681, 0.937, 2.319, 3.1, 3.343, 4.021),
        (2.048, 1.586, 3.089, 5.346, 14.239, 19.331, 21.979, 27.708),
    ),
    rosenbrock: (
        (959, 998, 1049, 1087, 1125, 1148, 1164, 1176),
        (53, 129, 60, 61, 61, 61, 61, 61),
        (6,) * 8,
        (0.588, 0.757, 0.203, 0.155, 0.125, 0.121, 0.113, 0.109),
        (2.65, 5.888, 2.804, 2.557, 2.653, 2.574, 2.537, 2.459),
    ),
}
_SDM_TOLERANCE = 1e-3
_REPEATS = 5


def _by_scipy(reading: Reading, method: str, **options: Any) -> Any:
    """SciPy on the same compiled functions. The answer also has the `seconds` it took."""
    problem, limits = reading.problem, {}
    if method == "SLSQP":
        rows = NonlinearConstraint(
            problem.rows.values,
            problem.row_lower,
            problem.row_upper,
            lambda x: problem.rows.jacobian(x).toarray(),
        )
        limits = {
            "bounds": Bounds(problem.lower, problem.upper),
            "constraints": [rows] if problem.n_rows else [],
        }
    began = time.perf_counter()
    found = minimize(
        problem.objective,
        reading.start,
        jac=problem.terms.gradient,
        method=method,
        options=options,
        **limits,
    )
    found.seconds = time.perf_counter() - began
    return found


def _by_index(reading: Reading, x: Any) -> list[float]:
    return [
        round(float(value), 5)
        for _, value in sorted(zip((v.index() for v in reading.variables), x, strict=True))
    ]


def sdmp() -> Experiment:
    for number, (module, papers) in enumerate(_SDMP_TABLES.items(), 1):
        reading, blocks = read_model(module.build()), module.blocks()
        results = {
            "published": solve(
                module.build(), method=SDMP.published(inner_tol=1e-4), blocks=blocks, tol=1e-8
            ),
            "safeguarded": solve(module.build(), method="sdmp", blocks=blocks),
        }
        sqp = _by_scipy(reading, "SLSQP", ftol=1e-12, maxiter=500)
        violation = largest(reading.problem.excess(reading.problem.rows.values(sqp.x)))
        yield Table(
            f"Table {number}: SDMP example {number}, optimum {module.OPTIMUM:.6g}",
            (
                "method",
                "x1",
                "x2",
                "x3",
                "x4",
                "violation",
                "objective",
                "seconds",
                "rounds",
                "status",
            ),
            [
                ("SDMP, paper", *papers[0], None, ""),
                *(
                    (
                        f"SDMP, {form}",
                        *_by_index(reading, r._point.x),
                        brief(r.max_violation),
                        r.objective,
                        brief(r._solve_seconds),
                        r.rounds,
                        r.status,
                    )
                    for form, r in results.items()
                ),
                ("SQP, paper", *papers[1], None, ""),
                (
                    "SciPy SLSQP",
                    *_by_index(reading, sqp.x),
                    brief(violation),
                    reading.user_objective(sqp.fun),
                    brief(sqp.seconds),
                    int(sqp.nit),
                    "",
                ),
            ],
            _SDMP_NOTE if number == 1 else "",
        )
        yield partial(
            convergence_plot.kkt_errors, results, "round", title=f"Example {number}: KKT error"
        )


def _peak_kilobytes(run: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1] // 1000
    finally:
        tracemalloc.stop()


def _published(module: Any, n: int, method: Any, repeats: int = 1) -> Result:
    runs = (
        solve(module.build(n), method=method.published(), tol=_SDM_TOLERANCE)
        for _ in range(repeats)
    )
    return min(runs, key=lambda result: result._solve_seconds)


def _conjugate_gradients(model: Any) -> Any:
    return _by_scipy(read_model(model), "CG", gtol=_SDM_TOLERANCE, norm=2)


def sdm() -> Experiment:
    first, second, memory = [], [], []
    speed_ups: dict[str, list[Any]] = {}
    header: tuple[str, ...]
    for module, papers in _SDM_TABLES.items():
        name = module.__name__.rpartition(".")[2].capitalize()
        for n, paper in zip(_SIZES, zip(*papers, strict=True), strict=True):
            cg = min(
                (_conjugate_gradients(module.build(n)) for _ in range(_REPEATS)),
                key=lambda found: found.seconds,
            )
            direct, hybrid = (
                _published(module, n, DirectSDM),
                _published(module, n, HybridSDM, _REPEATS),
            )
            ratios = [brief(cg.seconds / result._solve_seconds) for result in (direct, hybrid)]
            solved = all(result.converged for result in (direct, hybrid))
            seconds = map(brief, (direct._solve_seconds, cg.seconds, hybrid._solve_seconds))
            first.append(
                (
                    name,
                    n,
                    direct.rounds,
                    paper[0],
                    int(cg.nit),
                    paper[1],
                    hybrid.rounds - 1,
                    paper[2],
                    *seconds,
                    "yes" if solved else "no",
                )
            )
            second.append(
                (
                    name,
                    n,
                    ratios[0],
                    brief(paper[3]),
                    ratios[1],
                    brief(paper[4]),
                    brief(cg.fun),
                    brief(hybrid.objective),
                )
            )
            speed_ups.setdefault(name, []).append(ratios[1])
        runs = [
            partial(solve, module.build(n), method=m.published(), tol=_SDM_TOLERANCE)
            for m in (DirectSDM, HybridSDM)
        ]
        memory.append(
            (name, *map(_peak_kilobytes, (*runs, partial(_conjugate_gradients, module.build(n)))))
        )
    header = (
        "problem",
        "n",
        "direct",
        "paper",
        "CG",
        "paper",
        "stage I",
        "paper",
        "direct s",
        "CG s",
        "hybrid s",
        "verified",
    )
    yield Table(
        "Table 1: iterations and seconds",
        header,
        first,
        "Times leave out reading and detection. Those of CG and the hybrid are the best of five.",
    )
    header = (
        "problem",
        "n",
        "direct",
        "paper",
        "hybrid",
        "paper",
        "CG objective",
        "hybrid objective",
    )
    mean = geometric_mean(ratios[-1] for ratios in speed_ups.values())
    note = f"At n = {_SIZES[-1]}, the hybrid's geometric mean is {mean:.2f}."
    yield Table("Table 2: speed-up over conjugate gradients", header, second, note)
    note = (
        "Python's traced allocations, reading the model included. The paper counts n numbers "
        "for direct search, and 3n for CG."
    )
    yield Table(
        f"Peak memory at n = {_SIZES[-1]}, kB", ("problem", "direct", "hybrid", "CG"), memory, note
    )
    yield partial(_speed_ups, speed_ups)


def _speed_ups(speed_ups: dict[str, list[Any]], axes: Axes) -> None:
    for (name, ratios), colour in zip(speed_ups.items(), PALETTE, strict=False):
        axes.loglog(_SIZES, np.array(ratios), "o-", color=colour, label=name)
    axes.axhline(1, color=INK, linestyle=":", linewidth=1)
    axes.set_yticks([0.25, 0.5, 1, 2, 4], ["1/4", "1/2", "1", "2", "4"])
    axes.minorticks_off()
    axes.set(title="Hybrid SDM over conjugate gradients", xlabel="n", ylabel="speed-up")
    axes.legend(fontsize=9)
