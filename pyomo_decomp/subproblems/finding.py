"""Finds the user's Pyomo solver, and tells what kind it is."""

import logging
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.core.base.external import PythonCallbackFunction

from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.errors import ModelError, OptionError, suggestion

_HOW_TO_GET_IPOPT = (
    "No Ipopt executable is on PATH or in IDAES's bin folder. Get one with 'conda install -c "
    "conda-forge ipopt', or with 'pip install idaes-pse' and 'idaes get-extensions'. Or leave "
    "out solver= to use the embedded Ipopt."
)


def find_solver(solver: Any, problem: Problem) -> Any:
    """A working Pyomo solver for a name, a path to an executable, or a solver object."""
    for call in (*problem.terms.box_calls, *problem.rows.box_calls):
        raise ModelError(
            f"Grey box '{call.box.name}' is Python code, which an external solver cannot call. "
            "Leave out solver= to use the embedded Ipopt."
        )
    for external in problem.calls:
        if isinstance(external.component, PythonCallbackFunction):
            raise ModelError(
                f"ExternalFunction '{external.component.name}' is a Python callback, which an "
                "external solver cannot call. Leave out solver= to use the embedded Ipopt."
            )
    if not isinstance(solver, str | os.PathLike):
        if not callable(getattr(solver, "solve", None)):
            raise OptionError(f"solver must be a name or a Pyomo solver object, not {solver!r}.")
        if not _is_available(solver):
            raise OptionError(f"The solver object is not available. {_HOW_TO_GET_IPOPT}")
        return solver
    name = os.fspath(solver)
    if name == "decomp":
        raise OptionError("solver names the solver for the blocks, so it cannot be 'decomp'.")
    with quiet():
        executable = _ipopt_path() if name == "ipopt" else name if os.path.dirname(name) else None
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


def _is_available(solver: Any) -> bool:
    if is_contrib_solver(solver):
        return bool(solver.available())
    return not hasattr(solver, "available") or solver.available(exception_flag=False)


def is_contrib_solver(solver: Any) -> bool:
    """Whether it has the interface of `pyomo.contrib.solver`, and not the legacy one."""
    return isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper)


def is_ipopt(solver: Any) -> bool:
    """Whether it takes Ipopt's options and suffixes."""
    return getattr(solver, "name", None) in ("ipopt", "ipopt_v2", "pounce")


def own_options(solver: Any) -> Mapping[str, Any]:
    """The options that the user has set on the solver object."""
    return solver.config.solver_options if is_contrib_solver(solver) else solver.options


def _ipopt_path() -> str | None:
    windows = Path(os.environ.get("LOCALAPPDATA", "~")) / "idaes"
    homes = os.environ.get("IDAES_DATA"), "~/.idaes", windows
    folders = os.pathsep.join(str(Path(home).expanduser() / "bin") for home in homes if home)
    return shutil.which("ipopt") or shutil.which("ipopt", path=folders)


def quiet() -> LoggingIntercept:
    return LoggingIntercept(module="pyomo", level=logging.CRITICAL)
