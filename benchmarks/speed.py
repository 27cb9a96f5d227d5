"""Time from a built model to loaded values, with both sides of each ratio from one run.

Usage: python -m benchmarks.speed [SECTION ...] [--models estimation-800 periods-118 ...]

A model is built once, and each solve runs in its own copy of that process. Imports are not timed.
The exit status is 1 if a solve fails, or if two solves of a model reach different objectives.
"""

import argparse
import logging
import math
import sys
from functools import partial
from typing import NamedTuple

from benchmarks.baseline import ipopt_alone, timed, with_pounce
from benchmarks.isolation import isolated, warm_imports
from benchmarks.markdown import figure, print_header, print_row
from benchmarks.others import power_flow
from benchmarks.power_flow import periods
from pyomo_decomp import solve
from pyomo_decomp.models import budget, control, estimation, geometric14, rosenbrock, wood

# Our default. The all-in-one solvers get it too, in place of their tighter one.
TOL = 1e-6
# A barrier method's objective is off by about TOL for each active bound, so allow for many.
SAME_OBJECTIVE = 100 * TOL
# ALC needs many more to converge. These are enough to time a round.
ALC_ROUNDS = 15

# A model is named by its family and its size, as in "estimation-800".
FAMILIES = {
    "estimation": ("Estimation, {:,} experiments", estimation.build),
    "periods": ("24 periods of {} buses", periods),
    "buses": ("Power flow, {} buses", power_flow),
    "rosenbrock": ("Rosenbrock, n = {:,}", rosenbrock.build),
    "wood": ("Wood, n = {:,}", wood.build),
    "control": ("Control, {:,} steps", control.build),
    "budget": ("Budget, {:,} units", budget.build),
    "geometric": ("Geometric, 14 variables", lambda _: geometric14.build()),
}
OUR_SOLVES = {
    "default": {},
    "one-block": {"blocks": 1, "workers": 1},
    "one-worker": {"workers": 1},
    "two-workers": {"workers": 2},
}
SOLVES = (*OUR_SOLVES, "all-in-one")
# The others take minutes on these models, and run only if --solves asks for them.
AFFORDABLE = {"buses-9241": ("default", "one-block"), "periods-1354": ("default",)}


class OurRun(NamedTuple):
    seconds: float
    objective: float
    method: str
    blocks: int
    shared: int
    round_ends: list[float]
    serial_share: float
    bytes_moved: int

    @property
    def rounds(self):
        return len(self.round_ends)

    @property
    def per_round(self):
        """Without the first round, which waits for compilation and for workers to start."""
        if self.rounds == 1:
            return self.round_ends[0]
        return (self.round_ends[-1] - self.round_ends[0]) / (self.rounds - 1)


def our_run(model, **options):
    seconds, result = timed(solve, model, tol=TOL, **options)
    if not (result.converged or result.rounds == options.get("max_rounds")):
        raise RuntimeError(f"{result.status}: {result.message}")
    serial, plan = result.timing["coordinate"], result.decomposition
    return OurRun(
        seconds,
        result.objective,
        result.method,
        len(plan.blocks),
        len(plan.shared_variables) + len(plan.coupling_constraints),
        [line.seconds for line in result.history],
        serial / (serial + result.timing["blocks"]),
        result.bytes_moved,
    )


class Trial:
    """One built model, the solves of it, and what went wrong in them."""

    def __init__(self, name, arguments):
        family, size = name.split("-")
        title, build = FAMILIES[family]
        self.name, self.title, self.model = name, title.format(int(size)), build(int(size))
        self.arguments, self.faults = arguments, []

    def _once(self, function, seconds=math.inf, sampled=False):
        limit = min(seconds, self.arguments.limit)
        return isolated(partial(function, self.model), limit, sampled)

    def fastest(self, functions, seconds=math.inf):
        """The best outcome of each. They take turns, since the machine's speed drifts."""
        best = [self._once(function, seconds) for function in functions]
        for _ in range(self.arguments.repeats - 1):
            for i, function in enumerate(functions):
                if not best[i].failure:
                    again = self._once(function, seconds)
                    if again.failure or again.value.seconds < best[i].value.seconds:
                        best[i] = again
        return best

    def ours(self, *options):
        outcomes = self.fastest([partial(our_run, **each) for each in options])
        for each, outcome in zip(options, outcomes, strict=True):
            if outcome.failure:
                self.faults.append(f"{self.name} with {each}: {outcome.failure}")
        return outcomes

    def required(self, *options):
        """Our runs, for a row that means nothing without them."""
        outcomes = self.ours(*options)
        if any(outcome.failure for outcome in outcomes):
            raise RuntimeError(self.faults[-1])
        return [outcome.value for outcome in outcomes]

    def memory(self):
        """From a solve of its own, since sampling takes a core from it."""
        outcome = self._once(our_run, sampled=True)
        if outcome.failure:
            raise RuntimeError(outcome.failure)
        return outcome

    def all_in_one(self):
        """The faster solver's name and outcome. The second stops once it has lost."""
        (ipopt,) = self.fastest([partial(ipopt_alone, tol=TOL)])
        to_beat = math.inf if ipopt.failure else ipopt.value.seconds
        (pounce,) = self.fastest([partial(with_pounce, tol=TOL)], to_beat)
        if not pounce.failure and pounce.value.seconds < to_beat:
            return "pounce", pounce
        if ipopt.failure:
            self.faults.append(f"{self.name} all-in-one: {ipopt.failure}; {pounce.failure}")
        return "Ipopt", ipopt

    def objective_spread(self, runs):
        objectives = [run.objective for run in runs]
        if len(objectives) < 2:
            return None
        spread = (max(objectives) - min(objectives)) / max(1, *map(abs, objectives))
        if not spread <= SAME_OBJECTIVE:
            self.faults.append(f"{self.name}: the objectives differ: {objectives}")
        return spread


def _megabytes(count):
    return round(count / 1e6)


def _time_cell(outcome):
    if outcome is None:
        return None
    if outcome.failure:
        return outcome.failure if outcome.failure.startswith("over") else "failed"
    return outcome.value.seconds


def baseline(trial, _):
    chosen = trial.arguments.solves or AFFORDABLE.get(trial.name, SOLVES)
    ours = {name: options for name, options in OUR_SOLVES.items() if name in chosen}
    outcomes = dict(zip(ours, trial.ours(*ours.values()), strict=True))
    solver = None
    if "all-in-one" in chosen:
        solver, outcomes["all-in-one"] = trial.all_in_one()
    runs = {name: outcome.value for name, outcome in outcomes.items() if not outcome.failure}
    default = runs.get("default")
    speed_ups = [
        runs[name].seconds / default.seconds if default and name in runs else None
        for name in ("one-block", "all-in-one")
    ]
    print_row(
        trial.title,
        *((default.blocks, default.rounds) if default else (None, None)),
        *(_time_cell(outcomes.get(name)) for name in SOLVES),
        solver,
        *speed_ups,
        _megabytes(trial.memory().peak_bytes) if default else None,
        trial.objective_spread(runs.values()),
    )


def workers(trial, _):
    """Newton's rounds on the estimation model, and ALC's on any other."""
    options = {"method": "alc", "max_rounds": ALC_ROUNDS}
    if trial.name.startswith("estimation"):
        options = {"method": "newton"}
    one, two = trial.required({**options, "workers": 1}, {**options, "workers": 2})
    print_row(
        trial.title,
        one.method,
        one.rounds,
        one.round_ends[-1],
        two.round_ends[-1],
        one.round_ends[-1] / two.round_ends[-1],
        one.per_round / two.per_round,
        f"{one.serial_share:.0%}",
        trial.objective_spread([one, two]),
    )


def serial(trial, _):
    """A solve of two rounds is subtracted, as it holds the traffic that sets the blocks up."""
    full, short = trial.required({"workers": 2}, {"workers": 2, "max_rounds": 2})
    per_round = (full.bytes_moved - short.bytes_moved) / max(1, full.rounds - short.rounds)
    print_row(
        trial.title,
        full.blocks,
        full.shared,
        full.rounds,
        f"{full.serial_share:.0%}",
        short.bytes_moved / 1e3,
        per_round / 1e3,
    )


def growth(trial, previous):
    (run,), outcome = trial.required({}), trial.memory()
    added = outcome.peak_bytes - outcome.start_bytes
    sizes = run.per_round, added / 1e6, outcome.peak_bytes / 1e6
    cells = sizes
    if previous:
        pairs = zip(sizes, previous, strict=True)
        cells = [f"{figure(now)} ({now / before:.1f} times)" for now, before in pairs]
    print_row(trial.title, run.rounds, *cells)
    return sizes


def resolve(trial, _):
    """For the family "buses" only."""
    first = our_run(trial.model)
    for load in trial.model.pl.values():
        load.fix(load.value * 1.001)
    second = our_run(trial.model)
    print_row(trial.title, first.rounds, first.seconds, second.rounds, second.seconds)


# Each section's title, its columns after the first, and its models. A section prints one model's
# row, and is given what it returned for the model before.
SECTIONS = {
    baseline: (
        "Seconds by default, with other options, and all-in-one",
        "Blocks | Rounds | Default | `blocks=1, workers=1` | `workers=1` | `workers=2` | All-in-one"
        " | By | Speed-up over one block | Over all-in-one | Peak MB | Objectives differ by",
        "estimation-800 periods-118 buses-2869 buses-9241 periods-1354 rosenbrock-100000"
        " control-5000 budget-2000 buses-118 geometric-14",
    ),
    workers: (
        "Seconds in rounds, on one worker and on two",
        "Method | Rounds | One | Two | Speed-up | After the first round | Serial share on one"
        " | Objectives differ by",
        "estimation-800 periods-118",
    ),
    serial: (
        "The coordinator's share of the time in rounds, and traffic, on two workers",
        "Blocks | Border | Rounds | Serial share | kB to the second round | kB per later round",
        "estimation-800 estimation-8000",
    ),
    growth: (
        "Growth with size, by default",
        "Rounds | Seconds per round | MB added by the solve | Peak MB",
        "estimation-80 estimation-800 estimation-8000",
    ),
    resolve: (
        "Solving again with 0.1 % more load",
        "First: rounds | Seconds | Second: rounds | Seconds",
        "buses-1354",
    ),
}


def _model_name(text):
    family, _, size = text.partition("-")
    if family not in FAMILIES or not size.isdigit():
        raise argparse.ArgumentTypeError(f"give FAMILY-SIZE, with one of {', '.join(FAMILIES)}")
    return text


def _row(section, name, arguments, previous):
    trial = Trial(name, arguments)
    return section(trial, previous), trial.faults


def main():
    sections = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)}; all by default")
    parser.add_argument("--models", nargs="+", type=_model_name, help="such as estimation-800")
    parser.add_argument("--solves", nargs="+", choices=SOLVES, help="the columns of `baseline`")
    parser.add_argument("--repeats", type=int, default=1, help="keep the fastest of this many")
    parser.add_argument("--limit", type=float, default=300, help="seconds for one solve")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {unknown.pop()}; choose from {', '.join(sections)}")

    warm_imports()
    logging.getLogger("pyomo_decomp.convergence").disabled = True  # some solves are cut short
    faults = []
    for section in (sections[name] for name in arguments.sections or sections):
        title, columns, models = SECTIONS[section]
        print_header(title, "Model", *columns.split(" | "))
        previous = None
        for name in arguments.models or models.split():
            row = isolated(partial(_row, section, name, arguments, previous), sampled=False)
            previous, found = row.value or (None, [f"{name}: {row.failure}"])
            faults += found
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
