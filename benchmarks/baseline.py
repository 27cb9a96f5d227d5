"""The all-in-one solves that speed is measured against. Neither uses this package's reader."""

import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import pyomo.environ as pyo

from benchmarks.others import pounce
from pyomo_decomp.workers.threads import single_threaded


class IpoptRun(NamedTuple):
    writing: float
    solving: float
    iterations: int
    objective: float


def timed(function, *arguments, **keywords):
    began = time.perf_counter()
    answer = function(*arguments, **keywords)
    return time.perf_counter() - began, answer


def ipopt_alone(model):
    """Pyomo's NL writer, then Ipopt on that file. CasADi's set-up in between is not counted."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "model.nl"))
        writing, _ = timed(model.write, path)
        nl = ca.NlpBuilder()
        nl.import_nl(path)
    problem = {"x": ca.vertcat(*nl.x), "f": nl.f, "g": ca.vertcat(*nl.g)}
    options = {"expand": True, "print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    ipopt = ca.nlpsol("ipopt", "ipopt", problem, options)
    inputs = {"x0": nl.x_init, "lbx": nl.x_lb, "ubx": nl.x_ub, "lbg": nl.g_lb, "ubg": nl.g_ub}
    with single_threaded():
        solving, answer = timed(ipopt, **{name: ca.DM(value) for name, value in inputs.items()})
    if not ipopt.stats()["success"]:
        raise RuntimeError(f"Ipopt failed on the baseline: {ipopt.stats()['return_status']}")
    return IpoptRun(writing, solving, ipopt.stats()["iter_count"], float(answer["f"]))


def with_pounce(model):
    seconds, results = timed(pounce().solve, model)
    pyo.assert_optimal_termination(results)
    return seconds
