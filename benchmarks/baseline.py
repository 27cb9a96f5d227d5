"""The all-in-one solves that we are measured against. Neither uses this package's reader."""

import re
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import pyomo.environ as pyo

from benchmarks.others import pounce
from pyomo_decomp.workers.threads import single_threaded

IPOPT_DEFAULT_TOL = 1e-8


class AllInOneRun(NamedTuple):
    seconds: float
    iterations: int
    objective: float


def timed(function, *arguments, **keywords):
    began = time.perf_counter()
    answer = function(*arguments, **keywords)
    return time.perf_counter() - began, answer


def active_objective(model):
    return next(model.component_data_objects(pyo.Objective, active=True), None)


def ipopt_alone(model, tol=IPOPT_DEFAULT_TOL):
    """Pyomo's NL writer, then Ipopt on that file. CasADi's set-up in between is not counted."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "model.nl"))
        writing, _ = timed(model.write, path)
        nl = ca.NlpBuilder()
        nl.import_nl(path)
    problem = {"x": ca.vertcat(*nl.x), "f": nl.f, "g": ca.vertcat(*nl.g)}
    settings = {"print_level": 0, "sb": "yes", "tol": tol}
    options = {"expand": True, "print_time": False, "ipopt": settings}
    ipopt = ca.nlpsol("ipopt", "ipopt", problem, options)
    inputs = {"x0": nl.x_init, "lbx": nl.x_lb, "ubx": nl.x_ub, "lbg": nl.g_lb, "ubg": nl.g_ub}
    with single_threaded():
        solving, answer = timed(ipopt, **{name: ca.DM(value) for name, value in inputs.items()})
    if not ipopt.stats()["success"]:
        raise RuntimeError(f"Ipopt failed on the baseline: {ipopt.stats()['return_status']}")
    # CasADi negates an objective that is maximised.
    objective = int(active_objective(model).sense) * float(answer["f"])
    return AllInOneRun(writing + solving, ipopt.stats()["iter_count"], objective)


def with_pounce(model, tol=IPOPT_DEFAULT_TOL):
    """Solves and loads. Pounce may solve again to polish, and only its first iterations count."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        seconds, results = timed(pounce().solve, model, options={"tol": tol}, logfile=str(log))
        pyo.assert_optimal_termination(results)
        iterations = re.search(r"Number of Iterations\.*: *(\d+)", log.read_text(encoding="utf-8"))
    objective = active_objective(model)
    return AllInOneRun(
        seconds, int(iterations[1]), 0.0 if objective is None else pyo.value(objective)
    )
