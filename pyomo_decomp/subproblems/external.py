"""Solves a subproblem's Pyomo submodel with any Pyomo solver."""

import logging
import os
import shutil
import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import TerminationCondition as Condition
from pyomo.opt.solver import SystemCallSolver

from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.errors import ModelError, OptionError, suggestion
from pyomo_decomp.subproblems.solver import BlockSolver
from pyomo_decomp.subproblems.submodel import Submodel, build_submodel, set_point
from pyomo_decomp.subproblems.subproblem import Guess, Outcome, Subproblem, Verdict

_HOW_TO_GET_IPOPT = (
    "No Ipopt executable is on PATH or in IDAES's bin folder. Get one with 'conda install -c "
    "conda-forge ipopt', or with 'pip install idaes-pse' and 'idaes get-extensions'. Or leave "
    "out solver= to use the embedded Ipopt."
)
_VERDICTS = {
    Condition.optimal: Verdict.SOLVED,
    Condition.locallyOptimal: Verdict.SOLVED,
    Condition.globallyOptimal: Verdict.SOLVED,
    Condition.minStepLength: Verdict.SOLVED,
    Condition.infeasible: Verdict.INFEASIBLE,
    Condition.unbounded: Verdict.UNBOUNDED,
}


def find_solver(solver: Any, problem: Problem) -> Any:
    """A working Pyomo solver for a name, a path to an executable, or a solver object."""
    for external in problem.calls:
        if isinstance(external.component, PythonCallbackFunction):
            raise ModelError(
                f"ExternalFunction '{external.component.name}' is a Python callback, which an "
                "external solver cannot call. Leave out solver= to use the embedded Ipopt."
            )
    if not isinstance(solver, str | os.PathLike):
        if not callable(getattr(solver, "solve", None)):
            raise OptionError(f"solver must be a name or a Pyomo solver object, not {solver!r}.")
        if hasattr(solver, "available") and not solver.available(exception_flag=False):
            raise OptionError(f"The solver object is not available. {_HOW_TO_GET_IPOPT}")
        return solver
    name = os.fspath(solver)
    if name == "decomp":
        raise OptionError("solver names the solver for the blocks, so it cannot be 'decomp'.")
    with _quiet():
        executable = _ipopt_path() if name == "ipopt" else name if os.sep in name else None
        found = (
            pyo.SolverFactory("ipopt", executable=executable)
            if executable
            else pyo.SolverFactory(name)
        )
        if found.available(exception_flag=False):
            return found
    if name == "ipopt":
        raise OptionError(_HOW_TO_GET_IPOPT)
    raise OptionError(
        f"Solver '{name}' is not available.{suggestion(name, set(pyo.SolverFactory) - {name})} "
        "Install it and put it on PATH, or leave out solver= to use the embedded Ipopt."
    )


def _ipopt_path() -> str | None:
    windows = Path(os.environ.get("LOCALAPPDATA", "~")) / "idaes"
    homes = os.environ.get("IDAES_DATA"), "~/.idaes", windows
    folders = os.pathsep.join(str(Path(home).expanduser() / "bin") for home in homes if home)
    return shutil.which("ipopt") or shutil.which("ipopt", path=folders)


def _quiet() -> LoggingIntercept:
    return LoggingIntercept(module="pyomo", level=logging.CRITICAL)


@contextmanager
def _staleness_kept() -> Iterator[None]:
    """Pyomo's stale flag is global, so solving a submodel would mark the user's variables."""
    saved = dict(vars(StaleFlagManager))
    try:
        yield
    finally:
        vars(StaleFlagManager).update(saved)


class ExternalSolver(BlockSolver):
    """Builds the submodel once, and changes only its Params and start between solves."""

    def __init__(self, subproblem: Subproblem, solver: Any, options: Mapping[str, Any]) -> None:
        super().__init__(subproblem)
        self._solver, self._options = solver, dict(options)
        self._built: Submodel | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return ExternalSolver, (self.subproblem, self._solver, self._options)

    def attempt(self, guess: Guess, deadline: float | None) -> Outcome:
        subproblem, free = self.subproblem, self.subproblem.n_free
        keywords: dict[str, Any] = {"options": dict(self._options)} if self._options else {}
        if deadline is not None:
            keywords["timelimit"] = max(deadline - time.time(), 0.01)
        with _staleness_kept():
            model, columns, rows = self._loaded(guess)
            verdict, detail = self._call(model, keywords)
        if verdict is not Verdict.SOLVED and deadline is not None and time.time() > deadline:
            verdict = Verdict.OUT_OF_TIME
        x = np.array([column.value for column in columns[:free]], float)
        duals = np.array([model.dual.get(row, np.nan) for row in rows], float)
        bounds = subproblem.problem.lower[:free], subproblem.problem.upper[:free]
        multipliers = -duals / subproblem.scaling.objective
        return Outcome(verdict, detail, np.clip(x, *bounds), multipliers, np.zeros(free), 1)

    def _loaded(self, guess: Guess) -> Submodel:
        if self._built is None:
            self._built = build_submodel(self.subproblem, guess.point)
            model = self._built.model
            if (taken := model.component("dual")) is not None:
                model.del_component(taken)
                model.add_component(unique_component_name(model, "dual_"), taken)
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        set_point(self._built.columns, guess.point)
        self._built.model.dual.clear()
        return self._built

    def _call(self, model: Any, keywords: dict[str, Any]) -> tuple[Verdict, str]:
        # A solver that runs an executable can load a failed solve, which shows what is violated.
        tolerant = isinstance(self._solver, SystemCallSolver)
        try:
            with _quiet():
                results = self._solver.solve(model, load_solutions=tolerant, **keywords)
                condition = results.solver.termination_condition
                verdict = _VERDICTS.get(condition, Verdict.FAILED)
                if verdict is Verdict.SOLVED and not tolerant:
                    model.solutions.load_from(results)
        except (
            ApplicationError,
            PyomoException,
            RuntimeError,
            ValueError,
            subprocess.SubprocessError,
        ) as error:
            return Verdict.FAILED, str(error).strip()
        return verdict, str(condition)
