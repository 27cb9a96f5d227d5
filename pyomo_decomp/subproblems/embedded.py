"""Solves a subproblem with the Ipopt inside CasADi: built once, re-solved warm."""

import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from pyomo_decomp.algebra.kernels import Arrays, bound
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.errors import OptionError, suggestion
from pyomo_decomp.subproblems.solver import BlockSolver
from pyomo_decomp.subproblems.subproblem import Guess, Outcome, Subproblem, Verdict
from pyomo_decomp.subproblems.tracking import Tracker

_QUIET = {"print_level": 0, "sb": "yes"}
_WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-9,
    "warm_start_bound_frac": 1e-9,
    "warm_start_slack_bound_push": 1e-9,
    "warm_start_slack_bound_frac": 1e-9,
    "warm_start_mult_bound_push": 1e-9,
    "mu_init": 1e-7,
    "nlp_scaling_method": "none",
    "max_iter": 100,
}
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
        self.deadline = np.inf
        self.presses: list[int] = []
        self.construct("timer", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        return [int(self.expired())]

    def expired(self) -> bool:
        return bool(self.presses) or time.time() > self.deadline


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
        problem, free = recipe.example, recipe.n_free
        sizes = (problem.n_variables - free, len(problem.terms.data), len(problem.rows.data))
        symbols = [ca.SX.sym("p", size) for size in (*sizes, 1, problem.n_rows, free)]
        held, term_data, row_data, objective_scale, row_scale, variable_scale = symbols
        x = ca.SX.sym("x", free)
        point = ca.vertcat(x / variable_scale, held)
        self._nlp = {
            "x": x,
            "p": ca.vertcat(*symbols),
            "f": ca.densify(objective_scale * ca.sum1(problem.terms.symbolic(point, term_data))),
            "g": ca.densify(row_scale * problem.rows.symbolic(point, row_data)),
        }
        self._options = dict(recipe.options)
        self.timer = _Timer()
        self.cold = self._build({}, {})
        # CasADi's counts of evaluations run on from solve to solve.
        self._counted = {False: 0, True: 0}

    @cached_property
    def warm(self) -> ca.Function:
        names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
        ready = {
            o: self.cold.get_function(n) for o, n in names.items() if self.cold.has_function(n)
        }
        return self._build(_WARM, ready)

    @cached_property
    def tracker(self) -> Tracker:
        return Tracker(self.cold, self._options["tol"], self.timer.expired)

    def by_ipopt(self, inputs: Arrays, warm: bool) -> tuple[str, Arrays, int]:
        """Ipopt's status, its outputs and its evaluations."""
        outputs = {name: np.zeros(len(inputs[f"{name}0"])) for name in ("x", "lam_x", "lam_g")}
        buffer, call = bound(self.warm if warm else self.cold, inputs, outputs)
        call()
        stats, before = buffer.stats(), self._counted[warm]
        self._counted[warm] = stats.get("n_call_nlp_f", before)
        return stats["return_status"], outputs, self._counted[warm] - before

    def _build(self, ipopt: Mapping[str, Any], extra: Mapping[str, Any]) -> ca.Function:
        options = {
            "ipopt": {**_QUIET, **ipopt, **self._options},
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "inputs_check": False,
            "iteration_callback": self.timer,
            **extra,
        }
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


_compile = lru_cache(maxsize=256)(_Compiled)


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

    def attempt(self, guess: Guess, deadline: float | None) -> Outcome:
        with _ctrl_c_deferred() as presses:
            return self._attempt(guess, deadline, presses)

    def _attempt(self, guess: Guess, deadline: float | None, presses: list[int]) -> Outcome:
        problem, scaling, free = (
            self.subproblem.problem,
            self.subproblem.scaling,
            self.subproblem.n_free,
        )
        if self._compiled is None:
            self._compiled = _compile(_Recipe(problem.structure, free, self._options, problem))
        self._compiled.timer.deadline, self._compiled.timer.presses = deadline or np.inf, presses
        scale = scaling.variables[:free]
        row_unit, bound_unit = scaling.rows / scaling.objective, scale / scaling.objective
        data = problem.terms.data, problem.rows.data, [scaling.objective], scaling.rows, scale
        inputs = {
            "x0": guess.point[:free] * scale,
            "p": np.concatenate([guess.point[free:], *data]),
            "lbx": problem.lower[:free] * scale,
            "ubx": problem.upper[:free] * scale,
            "lbg": problem.row_lower * scaling.rows,
            "ubg": problem.row_upper * scaling.rows,
            "lam_x0": guess.bound_multipliers / bound_unit,
            "lam_g0": guess.row_multipliers / row_unit,
        }
        status, outputs, tracked, evaluations = "Solve_Succeeded", None, 0, 0
        if guess.warm and self._tracking:
            outputs, tracked = self._compiled.tracker.follow(inputs)
        if outputs is None:
            status, outputs, evaluations = self._compiled.by_ipopt(inputs, guess.warm)
        return Outcome(
            _VERDICTS.get(status, Verdict.FAILED),
            status.replace("_", " ").lower(),
            np.clip(outputs["x"] / scale, problem.lower[:free], problem.upper[:free]),
            outputs["lam_g"] * row_unit,
            outputs["lam_x"] * bound_unit,
            tracked + evaluations,
        )


@contextmanager
def _ctrl_c_deferred() -> Iterator[list[int]]:
    """Collects Ctrl-C and raises it afterwards. Inside CasADi it would become a SystemError."""
    presses: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield presses
        return
    signal.signal(signal.SIGINT, lambda number, _: presses.append(number))
    try:
        yield presses
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if presses:
        raise KeyboardInterrupt
