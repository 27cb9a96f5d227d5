"""Time from a built model to loaded values, beside the all-in-one solve in the same run.

Usage: python -m benchmarks.speed [baseline | growth | workers | resolve ...]

Each of our solves runs in a new process, so that nothing is compiled or remembered beforehand.
Imports are not timed, on either side. Each figure is the best of `REPEATS`.
"""

import multiprocessing
import resource
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks.baseline import ipopt_alone, timed, with_pounce
from benchmarks.others import power_flow
from pyomo_decomp import HybridSDM, solve
from pyomo_decomp.models import budget, control, estimation, geometric14, rosenbrock, wood
from pyomo_decomp.report.tables import Table, brief

REPEATS = 2
PROJECTED_WORKERS = 64
# For the projection: 10 Gbit/s into the coordinator, and a millisecond of latency per round.
BYTES_PER_SECOND, LATENCY = 1.25e9, 1e-3


def _measure(build, traced=False, **options):
    model = build()
    if traced:
        tracemalloc.start()
    seconds, result = timed(solve, model, **options)
    if not result.converged and "max_rounds" not in options:
        raise RuntimeError(result.message)
    rounds = np.array([line.seconds for line in result.history])
    return {
        **result.timing,
        "seconds": seconds,
        "rounds": result.rounds,
        "objective": result.objective,
        "per round": (result.timing["coordinate"] + result.timing["blocks"]) / result.rounds,
        "in rounds": rounds[-1],
        "block seconds": result.block_seconds,
        "bytes": result.bytes_moved / result.rounds,
        "peak": tracemalloc.get_traced_memory()[1],
        "resident": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
    }


def _fresh(function, *arguments, **keywords):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments, **keywords).result()


def ours(build, repeats=REPEATS, **options):
    return min(
        (_fresh(_measure, build, **options) for _ in range(repeats)), key=lambda run: run["seconds"]
    )


def _on_new_model(function, build):
    return function(build())


def baseline():
    rows = []
    for name, build, blocks in (
        ("estimation, 800 experiments", partial(estimation.build, 800), None),
        ("Rosenbrock, n = 100,000", partial(rosenbrock.build, 100_000), None),
        ("Wood, n = 100,000", partial(wood.build, 100_000), None),
        ("power flow, 1354 buses", partial(power_flow, 1354), 8),
        ("power flow, 118 buses", partial(power_flow, 118), 4),
        ("control, 5,000 steps", partial(control.build, 5000), None),
        ("budget, 2,000 units", partial(budget.build, 2000), None),
        ("geometric, 14 variables", geometric14.build, None),
    ):
        by_pounce = min(_fresh(_on_new_model, with_pounce, build) for _ in range(REPEATS))
        runs = [_fresh(_on_new_model, ipopt_alone, build) for _ in range(REPEATS)]
        writing, solving = min(run.writing for run in runs), min(run.solving for run in runs)
        run = ours(build, blocks=blocks)
        figures = (
            by_pounce,
            writing + solving,
            run["seconds"],
            min(by_pounce, writing + solving) / run["seconds"],
        )
        rows.append((name, *map(brief, (*figures, (run["read"] + run["detect"]) / writing))))
    header = "model", "pounce s", "NL + Ipopt s", "ours s", "speed-up", "read + detect over NL"
    return Table("Against the faster all-in-one solve", header, rows)


def growth():
    rows, before = [], None
    for experiments in (80, 800, 8000):
        build = partial(estimation.build, experiments)
        run = ours(build, 1 if experiments > 1000 else REPEATS)
        now = np.array(
            [
                run["per round"],
                _fresh(_measure, build, True, max_rounds=12)["peak"] / 1e6,
                run["resident"] / 1e6,
            ]
        )
        factors = [None] * 3 if before is None else now / before
        rows.append(
            (
                experiments,
                run["rounds"],
                *(brief(v) for pair in zip(now, factors, strict=True) for v in pair),
            )
        )
        before = now
    hybrid = [
        ours(partial(rosenbrock.build, n), method=HybridSDM.published(), tol=1e-3)
        for n in (10_000, 100_000)
    ]
    note = "Hybrid SDM on Rosenbrock from n = 10,000 to 100,000: " + ", ".join(
        f"{title} grows {hybrid[1][key] / hybrid[0][key]:.1f} times"
        for title, key in (("the whole solve", "seconds"), ("its rounds' time", "in rounds"))
    )
    header = (
        "experiments",
        "rounds",
        "s per round",
        "growth",
        "allocated MB",
        "growth",
        "process MB",
        "growth",
    )
    return Table("Growth of the estimation model", header, rows, note + ".")


def workers():
    rows, alc = [], {"method": "alc", "blocks": 8, "max_rounds": 200}
    for name, build, options in (
        ("ALC, 300 buses in 8 blocks", partial(power_flow, 300), alc),
        # Any solver option turns off the Newton steps that spare most calls of Ipopt.
        (
            "the same, all by Ipopt",
            partial(power_flow, 300),
            {**alc, "solver_options": {"print_level": 0}},
        ),
        (
            "ALC, 800 experiments",
            partial(estimation.build, 800),
            {"method": "alc", "max_rounds": 20},
        ),
        ("Newton, 800 experiments", partial(estimation.build, 800), {}),
    ):
        one, two = (ours(build, workers=count, **options) for count in (1, 2))
        serial = one["seconds"] - one["blocks"]
        # No number of workers finishes before the slowest block does.
        parallel = max(one["blocks"] / PROJECTED_WORKERS, max(one["block seconds"]))
        network = one["rounds"] * (two["bytes"] / BYTES_PER_SECOND + LATENCY)
        figures = (
            one["seconds"],
            two["seconds"],
            one["seconds"] / two["seconds"],
            sum(two["block seconds"]) / sum(one["block seconds"]),
            abs(one["objective"] - two["objective"]),
        )
        outlook = (
            100 * serial / one["seconds"],
            two["bytes"] / 1e3,
            one["seconds"] / (serial + parallel + network),
        )
        rows.append((name, one["rounds"], *map(brief, (*figures, *outlook))))
    header = (
        "solve",
        "rounds",
        "1 worker s",
        "2 workers s",
        "speed-up",
        "block time, 2 over 1",
        "difference",
        "serial %",
        "kB per round",
        f"projected, {PROJECTED_WORKERS}",
    )
    return Table("Workers. The last column is a projection, not a measurement.", header, rows)


def _sweep():
    model = power_flow(1354)
    first, cold = timed(solve, model, blocks=8)
    for load in model.pl.values():
        load.fix(load.value * 1.001)
    second, warm = timed(solve, model, blocks=8)
    return [
        (name, r.status, r.rounds, brief(s))
        for name, r, s in (("first", cold, first), ("second", warm, second))
    ]


def resolve():
    return Table(
        "Solving the 1354-bus case again, with 0.1 % more load",
        ("solve", "status", "rounds", "seconds"),
        _fresh(_sweep),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (baseline, growth, workers, resolve)}
    for chosen in sys.argv[1:] or parts:
        print(parts[chosen](), end="\n\n", flush=True)
