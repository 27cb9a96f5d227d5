"""Consensus ADMM in mpi-sppy, on our blocks and under our stopping test.

Usage: python -m benchmarks.peer [BUSES ...] [--ours-only]
"""

import argparse
import contextlib
import io
import time
from functools import partial

import numpy as np

import pyomo_decomp as decomp
from benchmarks.markdown import print_header, print_row
from benchmarks.others import CASES, pounce_as_ipopt, power_flow
from pyomo_decomp.methods.base import Setting
from pyomo_decomp.verify.kkt import check
from pyomo_decomp.verify.multipliers import estimate_multipliers

TOLERANCE = 1e-4
# The search for mpi-sppy's best penalty starts at this power of ten.
FIRST_EXPONENT = 4
METHODS = "admm", "alc", "dual-admm", "newton"
MAX_ROUNDS = 400


def _plain_block(plan, name):
    """The block's submodel with our own coordination terms switched off."""
    model = plan.submodel(name, decomp.ADMM.published())
    model.coordination.penalty.store_values(0.0)
    return model


def run_peer(plan, rho, max_rounds=MAX_ROUNDS):
    """The rounds that mpi-sppy takes, its last KKT error, and a later round's mean seconds."""
    from mpisppy import MPI
    from mpisppy.extensions.extension import Extension
    from mpisppy.opt.ph import PH
    from mpisppy.utils.admmWrapper import AdmmWrapper

    setting = Setting.of(plan._reading, plan._partition, TOLERANCE)
    problem, names = setting.problem, [f"block{i}" for i in range(len(plan.blocks))]
    blocks = {name: _plain_block(plan, b.name) for name, b in zip(names, plan.blocks, strict=True)}
    held = {
        name: {
            v.name: copy for v in plan._reading.variables if (copy := _copy(model, v)) is not None
        }
        for name, model in blocks.items()
    }
    shared = [variable.name for variable in plan.shared_variables]
    consensus = {name: [v for v in shared if v in held[name]] for name in names}
    copies = [
        [own[v.name] for own in held.values() if v.name in own] for v in plan._reading.variables
    ]
    errors, durations = [], []

    class OurTest(Extension):
        """mpi-sppy's own metric counts dummy variables. The time spent here is left out."""

        def post_iter0(self):
            self.began = time.perf_counter()

        def enditer(self):
            durations.append(time.perf_counter() - self.began)
            x = problem.clip(np.array([np.mean([copy.value for copy in each]) for each in copies]))
            y = estimate_multipliers(problem, setting.scaling, x)
            errors.append(check(problem, setting.scaling, x, y, TOLERANCE).error)
            if errors[-1] <= TOLERANCE:
                raise StopIteration
            self.began = time.perf_counter()

    options = {
        "solver_name": "ipopt",
        "PHIterLimit": max_rounds - 1,
        # Its rho is the textbook's times the number of blocks.
        "defaultPHrho": rho * len(names),
        "convthresh": -1,
        # Its dummy variables, for what a block does not share, have other names.
        "turn_off_names_check": True,
        "verbose": False,
        "display_progress": False,
        "iter0_solver_options": {},
        "iterk_solver_options": {},
    }
    with (
        pounce_as_ipopt(),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.suppress(StopIteration),
    ):
        wrapper = AdmmWrapper(
            {}, names, lambda name: blocks[name], consensus, 1, MPI.COMM_WORLD, {}
        )
        PH(
            options,
            names,
            wrapper.admmWrapper_scenario_creator,
            variable_probability=wrapper.var_prob_list,
            extensions=OurTest,
        ).ph_main(finalize=False)
    return len(errors) + 1, errors[-1], float(np.mean(durations))


def _copy(model, variable):
    component = model.component(variable.parent_component().name)
    return (
        component[variable.index()]
        if component is not None and variable.index() in list(component)
        else None
    )


def best_penalty(run):
    """The best power of ten, and what `run(rho, max_rounds)` gave at each that was tried.

    The grid widens until the best has a worse neighbour on both sides. A run stops once it has
    taken as many rounds as the best so far.
    """
    best = FIRST_EXPONENT
    runs = {best: run(10.0**best, MAX_ROUNDS)}
    while untried := [exponent for exponent in (best + 1, best - 1) if exponent not in runs]:
        runs[untried[0]] = run(10.0 ** untried[0], runs[best][0])
        best = min(runs, key=lambda exponent: runs[exponent][:2])
    return best, runs


def _rounds_cell(rounds, error):
    return str(rounds) if error <= TOLERANCE else f"over {rounds}"


def run_ours(buses, plan, method):
    """The rounds until the KKT error passes, as a table's cell, and a later round's seconds."""
    result = decomp.solve(power_flow(buses), blocks=plan, method=method, tol=TOLERANCE, workers=1)
    history = result.history
    passed = next((line for line in history if line.kkt_error <= TOLERANCE), history[-1])
    seconds = float(np.mean(np.diff([line.seconds for line in history])))
    return _rounds_cell(passed.round, passed.kkt_error), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("buses", nargs="*", type=int, default=[14, 30, 118])
    parser.add_argument("--ours-only", action="store_true", help="mpi-sppy's runs take minutes")
    arguments = parser.parse_args()
    print_header(
        f"Rounds until the KKT error is {TOLERANCE:g}",
        *("Buses", "mpi-sppy", "Its best rho", "Of", *(f"`{method}`" for method in METHODS)),
        *("ms per round: mpi-sppy", "`admm`"),
    )
    for buses in arguments.buses:
        plan = decomp.decompose(power_flow(buses), blocks=CASES[buses][1])
        peer, milliseconds = (None, None, None), None
        if not arguments.ours_only:
            best, runs = best_penalty(partial(run_peer, plan))
            rounds, error, seconds = runs[best]
            peer = _rounds_cell(rounds, error), f"1e{best}", f"1e{min(runs)} to 1e{max(runs)}"
            milliseconds = 1000 * seconds
        ours = {method: run_ours(buses, plan, method) for method in METHODS}
        cells = [cell for cell, _ in ours.values()]
        print_row(str(buses), *peer, *cells, milliseconds, 1000 * ours["admm"][1])


if __name__ == "__main__":
    main()
