"""`solve_parts` on kinetic estimation, with model building counted on every side.

Usage: python -m benchmarks.parts [scaling] [large] [pounce] [--experiments N] [--large N] ...

Each solve runs in its own process. The exit status is 1 if one of ours fails, or if two solves of
one model reach different objectives.
"""

import argparse
import math
import random
import sys
import time
from functools import partial
from itertools import product
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo_decomp.models.estimation import STEP, STEPS, TRUE_RATES

from benchmarks.isolation import isolated, own_peak_bytes, warm_imports
from benchmarks.markdown import print_header, print_row
from benchmarks.others import pounce
from pyomo_decomp import solve, solve_parts
from pyomo_decomp.workers.lanes import Processes

TOL, SAME_OBJECTIVE = 1e-6, 1e-6
NOISE = 0.01
# Each implicit step of the true solution is found by this many substitutions.
SUBSTITUTIONS = 8
# What the projection assumes of the network at the caller: one gigabit, and this round trip.
BYTES_PER_SECOND, LATENCY = 125e6, 2e-4
PROJECTED_WORKERS, PROJECTED_GROWTH = (64, 1000), (1, 100)
FEW_WORKERS, MANY_WORKERS = 2, 6
MB = 1e6


def slopes(k, a, b):
    return -k[0] * a + k[1] * b - k[2] * a * b, k[0] * a - k[1] * b - k[3] * b**2


def measurements(number):
    """An experiment's initial state and its noisy states, from its number alone."""
    chance = random.Random(number)
    initial = a, b = chance.uniform(0.5, 2.0), chance.uniform(0.0, 0.5)
    measured = {}
    for t in range(1, STEPS + 1):
        before = a, b
        for _ in range(SUBSTITUTIONS):
            slope_a, slope_b = slopes(TRUE_RATES, a, b)
            a, b = before[0] + STEP * slope_a, before[1] + STEP * slope_b
        measured[t] = chance.gauss(a, NOISE), chance.gauss(b, NOISE)
    return initial, measured


def add_experiment(block, k, number):
    """Returns its misfit."""
    initial, measured = measurements(number)
    block.steps = pyo.RangeSet(STEPS)
    a = block.a = pyo.Var(block.steps, initialize=1.0)
    b = block.b = pyo.Var(block.steps, initialize=0.5)

    @block.Constraint(block.steps, [0, 1])
    def euler(_, t, species):
        state = (a, b)[species]
        before = state[t - 1] if t > 1 else initial[species]
        return state[t] == before + STEP * slopes(k, a[t], b[t])[species]

    return sum((a[t] - seen[0]) ** 2 + (b[t] - seen[1]) ** 2 for t, seen in measured.items())


def with_rates():
    m = pyo.ConcreteModel()
    m.k = pyo.Var(range(len(TRUE_RATES)), bounds=(0, 10), initialize=1.0)
    return m


def experiment(number):
    m = with_rates()
    m.misfit = pyo.Objective(expr=add_experiment(m, m.k, number))
    return m


def rates(number, model):
    return dict(model.k.items())


def fitted_end(number, model):
    return model.a[STEPS].value


def assembled(experiments):
    m = with_rates()
    m.experiment = pyo.Block(range(experiments))
    misfits = [add_experiment(block, m.k, number) for number, block in m.experiment.items()]
    m.misfit = pyo.Objective(expr=pyo.quicksum(misfits))
    return m


class Run(NamedTuple):
    """`caller_seconds` is processor time, of which `round_seconds` goes into each round."""

    seconds: float
    building: float
    objective: float
    rounds: int | None
    caller_bytes: int
    caller_seconds: float = math.nan
    round_seconds: float = math.nan
    round_bytes: float = math.nan
    round_exchanges: float = math.nan


def in_parts(experiments, workers):
    began, clock, marks = time.perf_counter(), time.process_time(), []
    with Traffic() as traffic:
        result = solve_parts(
            experiment,
            range(experiments),
            links=rates,
            collect=fitted_end,
            workers=workers,
            tol=TOL,
            callback=lambda _: marks.append(
                (time.process_time(), traffic.bytes, traffic.exchanges)
            ),
        )
    seconds, clock = time.perf_counter() - began, time.process_time() - clock
    if not result.converged:
        raise RuntimeError(result.message)
    per_round = [
        (last - first) / (len(marks) - 1) for first, last in zip(marks[0], marks[-1], strict=True)
    ]
    found = result.timing["read"], result.objective, result.rounds
    return Run(seconds, *found, own_peak_bytes(), clock, *per_round)


class Traffic:
    """Counts what the caller exchanges with its worker processes, as the solve goes."""

    bytes = exchanges = 0

    def __enter__(self):
        self._exchange = exchange = Processes.exchange

        def counted(lanes, *arguments):
            replies = exchange(lanes, *arguments)
            self.bytes, self.exchanges = lanes.bytes_moved, self.exchanges + 1
            return replies

        Processes.exchange = counted
        return self

    def __exit__(self, *_):
        Processes.exchange = self._exchange


def whole(experiments, by_pounce=False):
    began = time.perf_counter()
    model = assembled(experiments)
    building, rounds = time.perf_counter() - began, None
    if by_pounce:
        pyo.assert_optimal_termination(pounce().solve(model, options={"tol": TOL}))
    elif (result := solve(model, tol=TOL)).converged:
        rounds = result.rounds
    else:
        raise RuntimeError(result.message)
    seconds = time.perf_counter() - began
    return Run(seconds, building, pyo.value(model.misfit), rounds, own_peak_bytes())


COLUMNS = (
    *("Solve", "Variables", "Seconds", "Of which building", "Rounds", "Objective"),
    *("Caller's peak, MB", "All processes' peak, MB"),
)


def measure(title, function, experiments, **limits):
    """Prints a row, and returns the `Run`; or None if there is none."""
    outcome = isolated(partial(function, experiments), **limits)
    run, variables = outcome.value, 2 * STEPS * experiments + len(TRUE_RATES)
    if run is None:
        print_row(title, variables, outcome.failure, *[None] * 4, outcome.peak_bytes / MB)
    else:
        figures = run.seconds, run.building, run.rounds, f"{run.objective:.7g}"
        print_row(title, variables, *figures, run.caller_bytes / MB, outcome.peak_bytes / MB)
    return run


def agree(*runs):
    return all(runs) and all(
        math.isclose(run.objective, runs[0].objective, rel_tol=SAME_OBJECTIVE) for run in runs
    )


class Overhead(NamedTuple):
    """The workers' start-up; and the caller's seconds and bytes for one more, in one round."""

    start_up: float
    seconds: float
    bytes: float


def worker_overhead():
    """With two parts on each worker, all that is left is what a worker costs the caller."""
    few, many = (
        isolated(partial(in_parts, 2 * workers, workers), sampled=False).value
        for workers in (FEW_WORKERS, MANY_WORKERS)
    )
    if not (few and many):
        return None
    more = MANY_WORKERS - FEW_WORKERS
    seconds = max(many.round_seconds - few.round_seconds, 0.0) / more
    return Overhead(few.building, seconds, many.round_bytes / MANY_WORKERS)


def scaling(options):
    count = options.experiments
    print_header(f"{count:,} experiments. For parts, building includes reading.", *COLUMNS)
    one = measure("Parts, `workers=1`", partial(in_parts, workers=1), count)
    two = measure("Parts, `workers=2`", partial(in_parts, workers=2), count)
    entire = measure("Whole model, `solve`", whole, count)
    overhead = worker_overhead()
    if not (agree(one, two, entire) and overhead):
        return False
    print_header("From those runs", "Measure", "Value")
    print_row("Speed-up of two workers over one", one.seconds / two.seconds)
    print_row("Caller's peak over the whole model's", two.caller_bytes / entire.caller_bytes)
    print_row("Caller's processor time with two workers, s", two.caller_seconds)
    print_row(
        "Serial share: that over the one-worker time, %", 100 * two.caller_seconds / one.seconds
    )
    print_row("Bytes per round", round(two.round_bytes))
    print_row("Exchanges per round", two.round_exchanges)
    print_row("Start-up of two workers, s", overhead.start_up)
    print_row("For each further worker and round: caller's time, ms", 1e3 * overhead.seconds)
    print_row("For each further worker and round: bytes", round(overhead.bytes))
    project(count, one, two, overhead)
    return True


def project(count, one, two, overhead):
    """Amdahl's law, plus what each further worker costs the caller in every round."""
    print_header(
        "A projection, not a measurement. It assumes equal parts, the same rounds, and 1 Gbit/s.",
        *("Experiments", "Workers", "Seconds", "Speed-up over one worker"),
        *("Workers' share of the time, %", "Bytes per round"),
    )
    for growth, workers in product(PROJECTED_GROWTH, PROJECTED_WORKERS):
        parallel = growth * (one.seconds - two.caller_seconds) / workers
        round_bytes = growth * two.round_bytes + workers * overhead.bytes
        network = round_bytes / BYTES_PER_SECOND + two.round_exchanges * LATENCY
        per_round = workers * overhead.seconds + network
        seconds = (
            overhead.start_up + parallel + growth * two.caller_seconds + two.rounds * per_round
        )
        figures = seconds, growth * one.seconds / seconds, 100 * parallel / seconds
        print_row(growth * count, workers, *figures, round(round_bytes))


def large(options):
    print_header(f"{options.large:,} experiments", *COLUMNS)
    return bool(measure("Parts, `workers=2`", partial(in_parts, workers=2), options.large))


def all_in_one(options):
    """Growing sizes, up to the first that pounce does not finish within the limits."""
    limits = {"seconds": options.seconds, "max_bytes": options.gigabytes * 1e9}
    title = f"pounce on the whole model, within {options.seconds:g} s and {options.gigabytes:g} GB"
    print_header(title, *COLUMNS)
    for count in options.pounce:
        if not measure("Whole model, pounce", partial(whole, by_pounce=True), count, **limits):
            break
    return True


SECTIONS = {"scaling": scaling, "large": large, "pounce": all_in_one}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--experiments", type=int, default=8000, help="for `scaling`")
    parser.add_argument("--large", type=int, default=37_500, help="experiments for `large`")
    parser.add_argument("--pounce", type=int, nargs="+", default=[2000, 8000, 37_500])
    parser.add_argument("--seconds", type=float, default=600, help="pounce's limit at each size")
    parser.add_argument("--gigabytes", type=float, default=16, help="the same, for its memory")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    warm_imports()
    passed = [SECTIONS[name](options) for name in options.sections or SECTIONS]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
