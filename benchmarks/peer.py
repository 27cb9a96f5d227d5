"""Consensus ADMM in mpi-sppy, on our blocks and under our stopping test.

Usage: python -m benchmarks.peer [BUSES ...]
"""

import contextlib
import io
import sys
import time

import numpy as np

import pyomo_decomp as decomp
from benchmarks.others import CASES, pounce_as_ipopt, power_flow
from pyomo_decomp.methods.base import Setting
from pyomo_decomp.report.tables import Table, brief
from pyomo_decomp.verify.kkt import check
from pyomo_decomp.verify.multipliers import estimate_multipliers

TOLERANCE = 1e-4
PENALTIES = 1e3, 1e4, 1e5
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


def main(*buses):
    rows = []
    for size in map(int, buses or (14, 30, 118)):
        count = CASES[size][1]
        plan = decomp.decompose(power_flow(size), blocks=count)
        runs = {rho: run_peer(plan, rho) for rho in PENALTIES}
        rho = min(runs, key=lambda rho: runs[rho][:2])
        rounds, error, seconds = runs[rho]
        rows.append(
            (size, f"mpi-sppy, rho = {rho:g}", rounds, brief(error), brief(1000 * seconds), None)
        )
        for method in ("admm", "alc", "dual-admm", "newton"):
            result = decomp.solve(
                power_flow(size), blocks=plan, method=method, tol=TOLERANCE, workers=1
            )
            ours = float(np.mean(np.diff([line.seconds for line in result.history])))
            passed = next(
                (line for line in result.history if line.kkt_error <= TOLERANCE), result.history[-1]
            )
            rows.append(
                (
                    size,
                    method,
                    passed.round,
                    brief(passed.kkt_error),
                    brief(1000 * ours),
                    brief(seconds / ours),
                )
            )
    header = "buses", "method", "rounds", "KKT error", "ms per round", "times faster per round"
    print(Table(f"Rounds until the KKT error is {TOLERANCE:g}, {MAX_ROUNDS} at most", header, rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
