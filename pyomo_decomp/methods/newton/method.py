"""A second-order coordinator: an interior point method whose blocks meet in a Schur complement."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest
from pyomo_decomp.methods.base import Iterate, Method, Rounds, Run, Setting
from pyomo_decomp.methods.consensus.admm import ADMM
from pyomo_decomp.methods.newton import restoration
from pyomo_decomp.methods.newton.barrier import Barrier, Primal, Trial
from pyomo_decomp.methods.newton.line_search import Filter, LineSearch
from pyomo_decomp.methods.newton.steps import Convexification, Stepper, Trials
from pyomo_decomp.methods.newton.system import SchurSystem
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.subproblems.formulation import Formulation
from pyomo_decomp.subproblems.sweep import Resources

_COLD_PUSH = 1e-2
_WARM_PUSH = 1e-5
_WARM_BARRIER = 1e-5
_SMALL_BARRIER = 1e-8
_MAX_IDLE_STEPS = 6
# A run of short steps at an infeasible point is a jam, which restoration gets out of sooner.
_MAX_SHORT_STEPS = 10
_MAX_RESTORATIONS = 30
_MAX_BLOCK_RESTORATIONS = 3


@dataclass(frozen=True, kw_only=True)
class Newton(Method):
    """A primal-dual interior point method, decomposed.

    In each round every block factors its own KKT matrix and condenses it onto the shared
    variables and coupling constraints; the coordinator solves that small system. It takes about
    as many steps as Ipopt whatever the cut. It needs second derivatives, and calls a
    block solver only in restoration. It has no published form.

    Parameters
    ----------
    mu
        The first barrier parameter, for the scaled problem.
    """

    name = "newton"
    patience = 600

    mu: float = 0.1

    def __post_init__(self) -> None:
        self._require_range("mu")

    def begin(self, setting: Setting) -> Run:
        return _NewtonRun(self, setting)


@dataclass
class _State:
    point: Primal
    filter: Filter
    needs_multipliers: bool
    convexification: Convexification = field(default_factory=Convexification)
    restorations: int = 0
    block_restorations: int = 0
    idle_steps: int = 0
    short_steps: int = 0
    stationarity: float = 0.0


class _NewtonRun(Run):
    state: _State

    def __init__(self, method: Newton, setting: Setting) -> None:
        self._setting = setting
        self._barrier = barrier = Barrier(setting.problem, setting.scaling, setting.start)
        y = setting.multipliers
        w = barrier.interior(setting.start, _COLD_PUSH if y is None else _WARM_PUSH)
        distances = barrier.distances(w)
        if y is None:
            point = Primal(w, np.zeros(setting.problem.n_rows), np.ones(len(distances)), method.mu)
        else:
            y = y * barrier.scaling.objective / barrier.scaling.rows
            gradient = barrier.objective_gradient(w) + barrier.row_gradient(w, y)
            point = Primal(
                w, y, barrier.implied_multipliers(w, gradient, _WARM_BARRIER), _WARM_BARRIER
            )
        filter = Filter(max(1.0, barrier.evaluate(w).infeasibility))
        self.state = _State(point, filter, y is None and setting.problem.n_rows > 0)

    @cached_property
    def formulation(self) -> Formulation:  # type: ignore[override]
        """The submodels that restoration solves."""
        return ADMM().begin(self._setting).formulation

    def rounds(self, resources: Resources) -> Rounds:
        """Report the iterate after each step, and again after each rejected trial."""
        self._here = self._barrier.evaluate(self.state.point.w)
        point, steps, reported, iterate = self.state.point, self._steps(resources), None, None
        while True:
            try:
                next(steps)
            except StopIteration as end:
                return end.value
            if iterate is None or reported is not point.w:
                x, y = self._barrier.x(point.w), self._barrier.user_multipliers(point.y)
                residuals = largest(self._here.residual), self.state.stationarity
                reported, iterate = (
                    point.w,
                    Iterate(self._setting.problem.clip(x), y, *residuals, point.mu),
                )
            yield iterate

    def _steps(self, resources: Resources) -> Trials[str]:
        setting, barrier, state, point = self._setting, self._barrier, self.state, self.state.point
        system = SchurSystem(setting.problem, setting.partition, barrier.scaling, resources)
        stepper = Stepper(barrier, system, state.convexification)
        gradients = self._gradients()
        while True:
            if state.needs_multipliers:
                point.y, state.needs_multipliers = stepper.least_squares_multipliers(point), False
                gradients = self._gradients()
                yield
            self._tighten(gradients[0] + gradients[1])
            accepted = None
            if (yield from stepper.factor(point)):
                accepted = yield from LineSearch(
                    barrier, stepper, state.filter, point, self._here
                ).run(*gradients)
            idle = (
                accepted
                and accepted.length * largest(accepted.step / (1 + np.abs(point.w))) < 1e-11
            )
            state.idle_steps = state.idle_steps + 1 if idle else 0
            feasible = largest(self._here.residual) < 1e-10
            # Rounding can hide that a barrier problem is solved, as when rows leave no interior.
            if feasible and (idle or not accepted) and self._lower_mu():
                state.idle_steps = 0
                yield
                continue
            if state.idle_steps > _MAX_IDLE_STEPS:
                return "The steps have become too small to matter."
            short = accepted and accepted.length < 0.1 and largest(self._here.residual) > 1e-4
            state.short_steps = (
                state.short_steps + (3 if accepted and accepted.length < 1e-3 else 1)
                if short
                else max(state.short_steps - 2, 0)
            )
            if accepted and state.short_steps < _MAX_SHORT_STEPS:
                barrier.move(point, accepted.step, accepted.length)
                point.y = point.y + accepted.length * accepted.multiplier_step
                self._here = accepted.trial
            elif feasible or state.restorations >= _MAX_RESTORATIONS:
                return (
                    "The line search cannot improve on this point; the model may have a kink here."
                )
            else:
                yield from self._restore(stepper, resources)
            gradients = self._gradients()
            yield

    def _gradients(self) -> tuple[Floats, Floats]:
        barrier, point = self._barrier, self.state.point
        gradients = barrier.objective_gradient(point.w), barrier.row_gradient(point.w, point.y)
        self.state.stationarity = barrier.error(point, gradients[0] + gradients[1])[0]
        return gradients

    def _tighten(self, gradient: Floats) -> None:
        """Lower mu while this barrier problem is solved well enough."""
        point, infeasibility = self.state.point, largest(self._here.residual)
        while max(infeasibility, *self._barrier.error(point, gradient)) <= max(
            10 * point.mu, 1e-10
        ):
            small = point.mu < _SMALL_BARRIER
            if not self._lower_mu() or small:
                break

    def _lower_mu(self) -> bool:
        """Move to the next barrier problem. False if mu is already as low as `tol` needs."""
        point, mu = self.state.point, self.state.point.mu
        floor = max(
            1e-16, 1e-5 * min(self._setting.tol, 1e-6) * min(1.0, self._barrier.scaling.objective)
        )
        if mu <= floor:
            return False
        point.mu = max(floor, mu / 100 if mu < _SMALL_BARRIER else min(mu / 5, mu**1.5))
        self.state.filter.clear()
        return True

    def _restore(self, stepper: Stepper, resources: Resources) -> Trials[None]:
        barrier, state, point, before = self._barrier, self.state, self.state.point, self._here

        def acceptable(trial: Trial) -> bool:
            merit = trial.objective + barrier.term(trial.w, point.mu)
            return trial.infeasibility <= 0.5 * before.infeasibility and state.filter.admits(
                trial.infeasibility, merit
            )

        here, trapped = yield from restoration.by_least_squares(
            barrier, stepper, before, point.mu, acceptable
        )
        if not acceptable(here):
            state.filter.clear()
        if not acceptable(here):  # not even with the filter's history out of the way
            escape = None
            if state.block_restorations < _MAX_BLOCK_RESTORATIONS:
                state.block_restorations += 1
                escape = yield from restoration.by_block_solves(
                    self._setting,
                    resources,
                    barrier.x(here.w),
                    lambda x: barrier.evaluate(barrier.interior(x, _WARM_PUSH)),
                    lambda trial: trial.infeasibility <= 0.5 * here.infeasibility,
                )
            if escape is None and (trapped or here.infeasibility > 0.99 * before.infeasibility):
                self._here, point.w = here, here.w
                yield
                if trapped and largest(here.residual) > self._setting.tol:
                    raise Stop(Status.infeasible, "The violation is at a local minimum above zero.")
                raise Stop(Status.stalled, "Restoration cannot reduce the violation.")
            here = escape or here
        state.restorations, state.short_steps = state.restorations + 1, 0
        self._here, point.w, point.y = here, here.w, np.zeros(len(point.y))
        point.z = np.minimum(point.mu / barrier.distances(here.w), 1e3)
        state.needs_multipliers = True
