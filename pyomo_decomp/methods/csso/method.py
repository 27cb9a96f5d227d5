"""Concurrent subspace optimisation: Sobieski's scheme, as Shankar et al. (1992) give it."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest
from pyomo_decomp.methods.base import Iterate, Method, Rounds, Run, Setting, require_count
from pyomo_decomp.methods.csso.cumulative import Subspaces
from pyomo_decomp.methods.csso.sequential import solve_subsystems
from pyomo_decomp.subproblems.sweep import Point, Resources, Sweeper

# What the block solver cannot tell from zero.
_ZERO = 1e-7
# The safeguarded form stops at steps this many times below `tol`, so that the check can pass first.
_STEP_MARGIN = 1000
# The KS function is the maximum, to rounding, long before this.
_MAX_KS_RHO = 1e12


@dataclass(frozen=True, kw_only=True)
class CSSO(Method):
    """Each subsystem sees the others' constraints as linearised cumulative (KS) constraints.

    Coefficients r share out the responsibility for a violation, coefficients t trade slack, and a
    switch s picks between them. A linear program (the COP) updates r and t after each round. A
    block's equalities, which define its behaviour variables, hold exactly in its subproblem.

    The paper's finding is that this often fails; use it for comparison, not for answers. The
    defaults are the modified algorithm of Table III. `CSSO.original()` has no modification.

    Parameters
    ----------
    natural_constraints
        A subsystem keeps its own constraints, instead of their cumulative one.
    update_switches
        s follows the violation in every round, instead of staying off once it is off.
    critical
        A cumulative constraint counts as violated beyond this fraction of the bound on t. The
        paper gives no such width.
    omega_weight
        The cost of the variable that relaxes a subproblem. With None it can be infeasible.
    cop_when_infeasible
        Run the COP in a round that needed that variable (Table III), or skip it (Table II).
    t_bound, t_hold, t_shrink
        The bound on t, the rounds for which it holds, and its factor in each later round.
    t_by_sensitivity
        Scale each bound on t by the subsystem's influence on that constraint.
    three_iterates
        Converge only when three successive (x, r, t) agree, instead of two successive x.
    ks_rho, ks_growth
        The KS parameter. With a growth above 1 it grows at convergence, which must then recur.
    cross_derivatives
        Fix r and t at zero where a subsystem has no influence on a constraint.
    r_floor, r_move
        The least responsibility for one's own constraints, and the move limit on r.
    skip_constant_cop, reset_t
        Skip a COP with no objective; zero the t of a constraint that add nothing to it.
    move_limit
        Section 8's m: a variable moves by at most m |x| + 0.1 in a round.
    average_sensitivities
        Give the COP the mean sensitivities of two rounds (Table VI).
    """

    name = "csso"
    patience = 150

    natural_constraints: bool = True
    update_switches: bool = True
    critical: float = 0.2
    omega_weight: float | None = 1e3
    cop_when_infeasible: bool = True
    t_bound: float = 1.0
    t_hold: int = 10
    t_shrink: float = 0.8
    t_by_sensitivity: bool = True
    three_iterates: bool = True
    ks_rho: float = 50.0
    ks_growth: float = 10.0
    cross_derivatives: bool = True
    r_floor: float = 0.2
    r_move: float = 0.2
    skip_constant_cop: bool = True
    reset_t: bool = True
    move_limit: float | None = None
    average_sensitivities: bool = False

    def __post_init__(self) -> None:
        optional = [o for o in ("omega_weight", "move_limit") if getattr(self, o) is not None]
        self._require_range("critical", "t_bound", "ks_rho", "ks_growth", *optional)
        self._require_range("t_shrink", "r_move", at_most=1)
        if self.r_floor != 0:
            self._require_range("r_floor", at_most=1)
        require_count("CSSO option t_hold", self.t_hold, 0)

    @classmethod
    def original(cls, **options: Any) -> Self:
        """The algorithm of sections 4 and 5, to which any modification can be added."""
        switches = (
            "update_switches",
            "t_by_sensitivity",
            "three_iterates",
            "cross_derivatives",
            "skip_constant_cop",
            "reset_t",
        )
        plain = {
            "critical": 1e-4,
            "omega_weight": None,
            "t_shrink": 1.0,
            "ks_growth": 1.0,
            "r_floor": 0.0,
            "r_move": 1.0,
        }
        return cls.published(**{**dict.fromkeys(switches, False), **plain, **options})

    def begin(self, setting: Setting) -> Run:
        if self.safeguarded:
            return _CSSORun(self, setting, setting.tol / _STEP_MARGIN, setting.objective_size)
        return _CSSORun(self, setting, setting.tol, objective_scale=1.0)


@dataclass
class _State:
    """r, t and the sensitivities have a row per constraint p and a column per subsystem i."""

    point: Point
    r: Floats
    t: Floats
    s: Floats
    sensitivities: Floats
    ks_rho: float
    iterations: int = 0
    small_steps: int = field(default=0, metadata={"stored_as": "calm"})
    confirmed: bool = False
    finished: bool = False


class _CSSORun(Run):
    state: _State

    def __init__(
        self, method: CSSO, setting: Setting, step_tol: float, objective_scale: float
    ) -> None:
        self._method, self._setting, self._step_tol = method, setting, step_tol
        weight = None if method.omega_weight is None else method.omega_weight * objective_scale
        self._spaces = spaces = Subspaces(
            setting, method.natural_constraints, weight, method.move_limit
        )
        self.formulation, count = spaces.formulation, len(setting.partition)
        here = spaces.linearise(setting.start, method.ks_rho)
        self.state = _State(
            Point.initial(self.formulation),
            self._feasible_r(_shares(here.influence), here.influence),
            np.zeros((count, count)),
            1.0 * (here.cumulative > 0),
            np.zeros((2, count, count)),
            method.ks_rho,
        )
        spaces.prescribe(self.formulation.start, here, self.state.r, self.state.t, self.state.s)

    def rounds(self, resources: Resources) -> Rounds:
        state, method, spaces, n = self.state, self._method, self._spaces, len(self._setting.start)
        sweeper = Sweeper(self.formulation, resources)
        while not state.finished:
            before = state.point.values[:n].copy(), state.r, state.t
            here = spaces.linearise(before[0], state.ks_rho)
            spaces.prescribe(state.point.values, here, state.r, state.t, state.s)
            solve_subsystems(sweeper, state.point)
            x = state.point.values[:n].copy()
            state.iterations += 1

            # The appendix's sensitivities of the subproblems' minima to r and t.
            latest = spaces.sensitivities(state.point, here, state.s)
            average = method.average_sensitivities and state.iterations > 1
            slopes = (latest + state.sensitivities) / 2 if average else latest
            state.sensitivities = latest
            there = spaces.linearise(x, state.ks_rho)
            if method.cop_when_infeasible or spaces.relaxation(state.point) < _ZERO:
                self._coordinate(slopes, there.influence)
            violated = there.cumulative > method.critical * min(1.0, self._t_bound())
            state.s = violated * (1.0 if method.update_switches else state.s)

            changes = [
                float(np.linalg.norm(new - old))
                for new, old in zip((x, state.r, state.t), before, strict=True)
            ]
            self._test_convergence(
                float(np.linalg.norm(changes)) if method.three_iterates else changes[0]
            )
            yield Iterate(x, None, largest(there.sides.clip(min=0)), changes[0], self._t_bound())
        return "The iterates have stopped moving, which ends the method."

    def _t_bound(self) -> float:
        method = self._method
        return method.t_bound * method.t_shrink ** max(0, self.state.iterations - method.t_hold)

    def _test_convergence(self, change: float) -> None:
        state, method = self.state, self._method
        if not change < self._step_tol:
            state.small_steps, state.confirmed = 0, False
            return
        state.small_steps += 1
        if state.small_steps >= (2 if method.three_iterates else 1):
            state.finished = state.confirmed or method.ks_growth == 1
            state.ks_rho = min(state.ks_rho * method.ks_growth, _MAX_KS_RHO)
            state.small_steps, state.confirmed = 0, True

    def _adjustable(self, influence: Floats) -> Floats:
        """Where r and t may differ from zero."""
        if not self._method.cross_derivatives:
            return np.ones_like(influence)
        return np.where((influence == 0) & influence.any(axis=1, keepdims=True), 0.0, 1.0)

    def _feasible_r(self, r: Floats, influence: Floats) -> Floats:
        """`r` with fixed entries zero and the diagonal at its floor, each row summing to one."""
        adjustable = self._adjustable(influence)
        r = _shares(
            np.where((r * adjustable).any(axis=1, keepdims=True), r * adjustable, adjustable)
        )
        own = np.diag(r)
        raised = np.maximum(own, self._method.r_floor * np.diag(adjustable))
        r = r * ((1 - raised) / np.maximum(1 - own, 1e-300))[:, None]
        np.fill_diagonal(r, raised)
        return r

    def _coordinate(self, slopes: Floats, influence: Floats) -> None:
        """The COP. It splits into a small linear program for each constraint's r, and its t."""
        state, method, adjustable = self.state, self._method, self._adjustable(influence)
        slopes = np.where(np.abs(slopes) < _ZERO * max(1.0, largest(slopes)), 0.0, slopes)
        r, bound = self._feasible_r(state.r, influence), self._t_bound() * adjustable
        if method.t_by_sensitivity:
            bound = bound * influence / np.maximum(influence.max(axis=1), 1e-300)[:, None]
        if method.skip_constant_cop and not slopes.any():
            state.r, state.t = r, state.t * _shrink_factors(state.t, bound)
            return
        move = method.r_move * r if method.r_move < 1 else 1.0
        floor = np.diag(method.r_floor * np.diag(adjustable))
        state.r = r + _best_moves(
            slopes[0], np.maximum(floor - r, -move).clip(max=0), np.minimum(adjustable - r, move)
        )
        t = _best_moves(slopes[1], -bound, bound)
        if method.reset_t:
            t[np.abs((slopes[1] * t).sum(axis=1)) <= _ZERO * bound.max(axis=1)] = 0.0
        state.t = t


def _shares(weights: Floats) -> Floats:
    weights = np.where(weights.any(axis=1, keepdims=True), weights, np.eye(len(weights)))
    return weights / weights.sum(axis=1, keepdims=True)


def _shrink_factors(t: Floats, bound: Floats) -> Floats:
    """The factor for each row of `t` that brings it within `bound`."""
    return (
        np.where(t != 0, bound / np.maximum(np.abs(t), 1e-300), 1.0)
        .min(axis=1, keepdims=True)
        .clip(max=1)
    )


def _best_moves(slopes: Floats, lower: Floats, upper: Floats) -> Floats:
    """Minimise sum(slopes * moves) within bounds, with each row of moves summing to zero.

    Exact and greedy: start at the lower bounds, and raise the cheapest entries first. A row whose
    slopes are all equal has nothing to gain, and stays.
    """
    order = np.argsort(slopes, axis=1, kind="stable")
    room = np.take_along_axis(upper - lower, order, axis=1)
    raised = np.clip(-lower.sum(axis=1, keepdims=True) - (room.cumsum(axis=1) - room), 0, room)
    moves = lower + np.take_along_axis(raised, np.argsort(order, axis=1), axis=1)
    return moves * (np.ptp(slopes, axis=1) > 0)[:, None]
