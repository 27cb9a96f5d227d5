"""Solves a subproblem's Pyomo submodel with any Pyomo solver."""

import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.solver.common.results import legacy_termination_condition_map
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import TerminationCondition as Condition
from pyomo.opt.solver import SystemCallSolver

from pyomo_decomp.subproblems.finding import is_contrib_solver, is_ipopt, own_options, quiet
from pyomo_decomp.subproblems.ipopt_options import WARM_START, accepting_barrier, at_barrier
from pyomo_decomp.subproblems.solver import BlockSolver
from pyomo_decomp.subproblems.submodel import Submodel, build_submodel, set_point
from pyomo_decomp.subproblems.subproblem import Guess, Outcome, Subproblem, Verdict

_VERDICTS = {
    Condition.optimal: Verdict.SOLVED,
    Condition.locallyOptimal: Verdict.SOLVED,
    Condition.globallyOptimal: Verdict.SOLVED,
    Condition.minStepLength: Verdict.SOLVED,
    Condition.infeasible: Verdict.INFEASIBLE,
    Condition.unbounded: Verdict.UNBOUNDED,
}
_SOLVER_ERRORS = (
    ApplicationError,
    PyomoException,
    RuntimeError,
    ValueError,
    subprocess.SubprocessError,
)


@contextmanager
def _staleness_kept() -> Iterator[None]:
    """Pyomo's stale flag is global, so solving a submodel would mark the user's variables."""
    saved = dict(vars(StaleFlagManager))
    try:
        yield
    finally:
        vars(StaleFlagManager).update(saved)


class ExternalSolver(BlockSolver):
    """Builds the scaled submodel once, and changes only its Params and start between solves.

    An Ipopt is also given the last multipliers, and the barrier parameter to stop at.
    """

    def __init__(self, subproblem: Subproblem, solver: Any, options: Mapping[str, Any]) -> None:
        super().__init__(subproblem)
        self._solver, self._options = solver, dict(options)
        self._built: Submodel | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return ExternalSolver, (self.subproblem, self._solver, self._options)

    def on(self, subproblem: Subproblem) -> BlockSolver:
        return ExternalSolver(subproblem, self._solver, self._options)

    def attempt(self, guess: Guess, deadline: float | None) -> Outcome:
        problem, scaling = self.subproblem.problem, self.subproblem.free_scaling
        free = self.subproblem.n_free
        warm = guess.warm and is_ipopt(self._solver) and np.isfinite(guess.row_multipliers).all()
        seconds = None if deadline is None else max(deadline - time.time(), 0.01)
        with _staleness_kept():
            model, columns, rows = self._loaded(guess, bool(warm))
            verdict, detail = self._call(model, self._call_options(guess, bool(warm)), seconds)
        if verdict is not Verdict.SOLVED and deadline is not None and time.time() > deadline:
            verdict = Verdict.OUT_OF_TIME
        x = scaling.unscale_variables(np.array([column.value for column in columns[:free]], float))
        duals = np.array([model.dual.get(row, np.nan) for row in rows], float)
        bound_duals = np.zeros(free)
        if is_ipopt(self._solver):
            bound_duals += [
                model.ipopt_zL_out.get(c, 0) + model.ipopt_zU_out.get(c, 0) for c in columns[:free]
            ]
        multipliers = scaling.unscale_multipliers(-duals), scaling.unscale_gradient(-bound_duals)
        return Outcome(
            verdict, detail, x.clip(problem.lower[:free], problem.upper[:free]), *multipliers, 1
        )

    def _call_options(self, guess: Guess, warm: bool) -> dict[str, Any]:
        if not is_ipopt(self._solver):
            return dict(self._options)
        given = {**own_options(self._solver), **self._options}
        options = {**WARM_START, **given} if warm else given
        n_rows = self.subproblem.problem.n_rows
        return accepting_barrier(at_barrier(options, guess.barrier, warm, n_rows))

    def _loaded(self, guess: Guess, warm: bool) -> Submodel:
        scaling, free = self.subproblem.free_scaling, self.subproblem.n_free
        if self._built is None:
            self._built = build_submodel(self.subproblem, guess.point, scaled=True)
            _add_suffixes(self._built.model, is_ipopt(self._solver))
        model, columns, rows = self._built
        point = np.concatenate([scaling.scale_variables(guess.point[:free]), guess.point[free:]])
        set_point(columns, point)
        for suffix in model.component_objects(pyo.Suffix):
            suffix.clear()
        if warm:
            duals = -scaling.scale_multipliers(guess.row_multipliers)
            bound_duals = -scaling.scale_gradient(guess.bound_multipliers)
            model.dual.update(zip(rows, duals.tolist(), strict=True))
            model.ipopt_zL_in.update(zip(columns, bound_duals.clip(min=0).tolist(), strict=False))
            model.ipopt_zU_in.update(zip(columns, bound_duals.clip(max=0).tolist(), strict=False))
        return self._built

    def _call(
        self, model: Any, options: dict[str, Any], seconds: float | None
    ) -> tuple[Verdict, str]:
        solve = (
            self._by_contrib_solver if is_contrib_solver(self._solver) else self._by_legacy_solver
        )
        try:
            with quiet():
                condition = solve(model, options, seconds)
        except _SOLVER_ERRORS as error:
            return Verdict.FAILED, str(error).strip()
        return _VERDICTS.get(condition, Verdict.FAILED), str(condition)

    def _by_legacy_solver(self, model: Any, options: dict[str, Any], seconds: float | None) -> Any:
        keywords: dict[str, Any] = {"options": options} if options else {}
        if seconds is not None:
            keywords["timelimit"] = seconds
        results = self._solver.solve(model, load_solutions=False, **keywords)
        condition = results.solver.termination_condition
        message = str(getattr(results.solver, "message", "")).replace("\\x3a", ":")
        if condition == Condition.internalSolverError:
            # Pyomo keeps no point from such a solve, and only the message tells why it ended.
            raise ApplicationError(message)
        if "SearchDirectionBecomesTooSmall" in message.replace(" ", ""):
            # Solved as well as rounding allows, which pounce reports as if it had hit a limit.
            condition = Condition.minStepLength
        # A solver that runs an executable can load a failed solve, which shows what is violated.
        if _VERDICTS.get(condition) is Verdict.SOLVED or isinstance(self._solver, SystemCallSolver):
            model.solutions.load_from(results)
        return condition

    def _by_contrib_solver(self, model: Any, options: dict[str, Any], seconds: float | None) -> Any:
        """Keywords of a call leave the solver's own `config` as it is."""
        keywords: dict[str, Any] = {} if seconds is None else {"time_limit": seconds}
        results = self._solver.solve(
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options={**own_options(self._solver), **options},
            **keywords,
        )
        condition = legacy_termination_condition_map[results.termination_condition]
        model.dual.clear()
        if _VERDICTS.get(condition) is Verdict.SOLVED:
            results.solution_loader.load_vars()
            # Without duals, the final check estimates them.
            with suppress(NotImplementedError, PyomoException):
                model.dual.update(results.solution_loader.get_duals())
        return condition


def _add_suffixes(model: Any, for_ipopt: bool) -> None:
    directions = {"dual": pyo.Suffix.IMPORT_EXPORT if for_ipopt else pyo.Suffix.IMPORT}
    if for_ipopt:
        directions |= dict.fromkeys(("ipopt_zL_in", "ipopt_zU_in"), pyo.Suffix.EXPORT)
        directions |= dict.fromkeys(("ipopt_zL_out", "ipopt_zU_out"), pyo.Suffix.IMPORT)
    for name, direction in directions.items():
        # One of the user's components may have the name.
        if (taken := model.component(name)) is not None:
            model.del_component(taken)
            model.add_component(unique_component_name(model, f"{name}_"), taken)
        model.add_component(name, pyo.Suffix(direction=direction))
