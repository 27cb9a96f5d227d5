"""Solves a subproblem with the Ipopt inside CasADi: built once, re-solved warm."""

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from pyomo_decomp.algebra.kernels import SYMBOLIC, Arrays, bound
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.errors import OptionError, suggestion
from pyomo_decomp.subproblems.interrupt import deferred_interrupt
from pyomo_decomp.subproblems.ipopt_options import WARM_START, at_barrier
from pyomo_decomp.subproblems.nlp import nlp_of, parameters
from pyomo_decomp.subproblems.solver import BlockSolver
from pyomo_decomp.subproblems.subproblem import Guess, Outcome, Subproblem, Verdict
from pyomo_decomp.subproblems.tracking import Tracker

# With no name for its options file, Ipopt would read any ipopt.opt in the working directory.
_QUIET = {"print_level": 0, "sb": "yes", "option_file_name": ""}
# Pivots that MUMPS delays beside a long row gather in one dense front. With a low threshold it
# delays none, and Ipopt raises the threshold by itself if the steps turn out inexact.
_LONG_ROW, _LONG_ROW_PIVOT = 1000, 1e-14
_USUAL_OPTIONS = (
    *("tol", "acceptable_tol", "constr_viol_tol", "max_iter", "max_cpu_time", "print_level"),
    *("mu_strategy", "mu_init", "linear_solver", "bound_push", "hessian_approximation"),
)
_VERDICTS = {
    "Solve_Succeeded": Verdict.SOLVED,
    "Solved_To_Acceptable_Level": Verdict.SOLVED,
    "Search_Direction_Becomes_Too_Small": Verdict.SOLVED,
    "Feasible_Point_Found": Verdict.SOLVED,
    "Infeasible_Problem_Detected": Verdict.INFEASIBLE,
    "Diverging_Iterates": Verdict.UNBOUNDED,
    "User_Requested_Stop": Verdict.OUT_OF_TIME,
}


class _Timer(ca.Callback):
    """Stops Ipopt at a deadline or on Ctrl-C. CasADi fixes Ipopt's own limits at construction."""

    def __init__(self) -> None:
        ca.Callback.__init__(self)
        self.expired: Callable[[], bool] = lambda: False
        self.construct("timer", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        return [int(self.expired())]


@dataclass(frozen=True)
class _Recipe:
    """Equal for subproblems that can share a compiled solver."""

    structure: tuple[Any, ...]
    n_free: int
    options: tuple[tuple[str, Any], ...]
    example: Problem = field(compare=False)


class _Compiled:
    """Ipopt on the scaled problem. All numbers are parameters: held columns, data, scales."""

    def __init__(self, recipe: _Recipe) -> None:
        self._nlp, derivatives = nlp_of(recipe.example, recipe.n_free)
        self._options = dict(recipe.options)
        if np.diff(recipe.example.rows.pattern.indptr).max(initial=0) > _LONG_ROW:
            self._options = {"mumps_pivtol": _LONG_ROW_PIVOT, **self._options}
        # Blocks of equal structure share the timer and the buffers, so their threads take turns.
        self.timer, self.lock = _Timer(), threading.RLock()
        self.cold = self._build(self._options, derivatives)
        self._variants = {(False, 0.0): self.cold}
        # CasADi's counts of evaluations run on from solve to solve.
        self._counted: dict[tuple[bool, float], int] = {}

    def _variant(self, warm: bool, barrier: float) -> ca.Function:
        """CasADi fixes Ipopt's options at construction. The variants share their derivatives."""
        if (warm, barrier) not in self._variants:
            names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
            ready = {
                o: self.cold.get_function(n) for o, n in names.items() if self.cold.has_function(n)
            }
            options = {**(WARM_START if warm else {}), **self._options}
            options = at_barrier(options, barrier, warm, self.cold.nnz_in("lbg"))
            self._variants[warm, barrier] = self._build(options, ready)
        return self._variants[warm, barrier]

    @cached_property
    def tracker(self) -> Tracker:
        with SYMBOLIC:
            return Tracker(self.cold, self._options["tol"], lambda: self.timer.expired())

    def by_ipopt(self, inputs: Arrays, warm: bool, barrier: float) -> tuple[str, Arrays, int]:
        """Ipopt's status, its outputs and its evaluations."""
        outputs = {name: np.zeros(len(inputs[f"{name}0"])) for name in ("x", "lam_x", "lam_g")}
        buffer, call = bound(self._variant(warm, barrier), inputs, outputs)
        call()
        stats, before = buffer.stats(), self._counted.get((warm, barrier), 0)
        self._counted[warm, barrier] = stats.get("n_call_nlp_f", before)
        return stats["return_status"], outputs, self._counted[warm, barrier] - before

    def _build(self, ipopt: Mapping[str, Any], extra: Mapping[str, Any]) -> ca.Function:
        options = {
            "ipopt": {**_QUIET, **ipopt},
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "inputs_check": False,
            "iteration_callback": self.timer,
            **extra,
        }
        with SYMBOLIC:
            return ca.nlpsol("block", "ipopt", self._nlp, options)


def require_valid(options: Mapping[str, Any]) -> None:
    """Raise `OptionError` for the first option that Ipopt rejects, or cannot run with."""
    x = ca.SX.sym("x")
    for name, value in options.items():
        try:
            settings = {"ipopt": {name: value, **_QUIET}, "print_time": False}
            probe = ca.nlpsol("probe", "ipopt", {"x": x, "f": x**2}, settings)
            probe()
            if probe.stats()["return_status"] != "Invalid_Option":
                continue
        except (RuntimeError, NotImplementedError):
            pass
        hint = "" if name in _USUAL_OPTIONS else suggestion(name, _USUAL_OPTIONS)
        raise OptionError(
            f"The embedded Ipopt does not take solver option {name}={value!r}."
            f"{hint} See Ipopt's list of options."
        )


@lru_cache(maxsize=256)
def _compile(recipe: _Recipe) -> _Compiled:
    with SYMBOLIC:
        return _Compiled(recipe)


class EmbeddedSolver(BlockSolver):
    """Ipopt with exact Hessians. Subproblems of equal structure share its compiled form.

    With `tracking`, a warm solve first tries to follow the last solution by Newton steps.
    """

    def __init__(
        self, subproblem: Subproblem, options: Mapping[str, Any], tracking: bool = False
    ) -> None:
        super().__init__(subproblem)
        self._options, self._tracking = tuple(sorted(options.items())), tracking
        self._compiled: _Compiled | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return EmbeddedSolver, (self.subproblem, dict(self._options), self._tracking)

    def on(self, subproblem: Subproblem) -> BlockSolver:
        return EmbeddedSolver(subproblem, dict(self._options), self._tracking)

    def attempt(self, guess: Guess, deadline: float | None) -> Outcome:
        with deferred_interrupt() as interrupts:

            def expired() -> bool:
                return bool(interrupts) or (deadline is not None and time.time() > deadline)

            if guess.barrier and self._tracking:
                return self._on_barrier_problem(guess, expired)
            return self._compiled_solve(guess, expired)

    def _on_barrier_problem(self, guess: Guess, expired: Callable[[], bool]) -> Outcome:
        """Newton steps if they suffice; else Ipopt, and then steps to undo its own scaling."""
        tol, evaluations = float(dict(self._options)["tol"]), 0
        if guess.warm:
            followed = self.barrier_problem.follow(guess, tol, expired)
            if followed.verdict is Verdict.SOLVED:
                return followed
            evaluations = followed.evaluations
        outcome = self._compiled_solve(guess, expired)
        evaluations += outcome.evaluations
        if outcome.verdict is Verdict.SOLVED:
            polished = self.barrier_problem.follow(self.restart(outcome, guess), tol, expired)
            evaluations += polished.evaluations
            outcome = polished if polished.verdict is Verdict.SOLVED else outcome
        return outcome._replace(evaluations=evaluations)

    def _compiled_solve(self, guess: Guess, expired: Callable[[], bool]) -> Outcome:
        problem, free = self.subproblem.problem, self.subproblem.n_free
        if self._compiled is None:
            self._compiled = _compile(_Recipe(problem.structure, free, self._options, problem))
        compiled, scaling = self._compiled, self.subproblem.free_scaling
        row_unit, bound_unit = (s / scaling.objective for s in (scaling.rows, scaling.variables))
        inputs = {
            "x0": scaling.scale_variables(guess.point[:free]),
            "p": parameters(self.subproblem, guess.point),
            "lbx": scaling.scale_variables(problem.lower[:free]),
            "ubx": scaling.scale_variables(problem.upper[:free]),
            "lbg": scaling.scale_rows(problem.row_lower),
            "ubg": scaling.scale_rows(problem.row_upper),
            "lam_x0": guess.bound_multipliers / bound_unit,
            "lam_g0": guess.row_multipliers / row_unit,
        }
        status, outputs, tracked, evaluations = "Solve_Succeeded", None, 0, 0
        with compiled.lock:
            compiled.timer.expired = expired
            if guess.warm and self._tracking and not guess.barrier:
                outputs, tracked = compiled.tracker.follow(inputs)
            if outputs is None:
                status, outputs, evaluations = compiled.by_ipopt(inputs, guess.warm, guess.barrier)
        return Outcome(
            _VERDICTS.get(status, Verdict.FAILED),
            status.replace("_", " ").lower(),
            scaling.unscale_variables(outputs["x"]).clip(
                problem.lower[:free], problem.upper[:free]
            ),
            outputs["lam_g"] * row_unit,
            outputs["lam_x"] * bound_unit,
            tracked + evaluations,
        )
