"""A second-order coordinator: an interior point method whose blocks meet in a Schur complement."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.batches.batch import Batch
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.methods.base import Iterate, Method, Rounds, Run, Setting
from pyomo_decomp.methods.consensus.admm import ADMM
from pyomo_decomp.methods.newton.elastic import ViolationMeasure
from pyomo_decomp.methods.newton.interior_point import InteriorPoint, Progress
from pyomo_decomp.methods.newton.model_barrier import ModelBarrier, Stored
from pyomo_decomp.methods.newton.restoration import FEASIBLE, Restoration, RestorationStatus
from pyomo_decomp.methods.newton.start import Start, first_filter, start
from pyomo_decomp.methods.newton.steps import Trials
from pyomo_decomp.methods.newton.system import SchurSystem
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.subproblems.formulation import Formulation
from pyomo_decomp.subproblems.sweep import Resources

_COLD_MU, _COLD_PUSH = 0.1, 1e-2
_WARM_MU, _WARM_PUSH = 1e-5, 1e-5
# The final check normally ends the solve long before mu is this small.
_LEAST_MU = 1e-22
_MAX_RESTARTS = 2
_UNDEFINED_START = (
    "A function is undefined once the start is moved off its bounds. Give a start that is "
    "strictly inside them."
)


@dataclass(frozen=True, kw_only=True)
class Newton(Method):
    """A primal-dual interior point method, decomposed.

    In each round every block factors its own KKT matrix and condenses it onto the shared
    variables and coupling constraints; the coordinator solves that small system. It takes about
    as many steps as Ipopt whatever the cut. It needs second derivatives, and calls no block
    solver. It has no published form.

    Parameters
    ----------
    mu, bound_push
        The first barrier parameter, for the scaled problem, and how far the start is moved inside
        its bounds. On a warm start, either that is left at its default is 1e-5.
    """

    name = "newton"
    patience = 600
    guesses_scaling = uses_blas = False

    mu: float = _COLD_MU
    bound_push: float = _COLD_PUSH

    def __post_init__(self) -> None:
        self._require_range("mu")
        self._require_range("bound_push", at_most=0.5)

    def begin(self, setting: Setting) -> Run:
        return _WholeModelRun(self, setting)

    def begin_on_parts(self, batches: Batches, tol: float) -> Run:
        return NewtonRun(self, batches, False, lambda: None)

    def first_iterate(self, warm: bool, scaling: Scaling | None) -> Start:
        mu = _WARM_MU if warm and self.mu == _COLD_MU else self.mu
        push = _WARM_PUSH if warm and self.bound_push == _COLD_PUSH else self.bound_push
        return Start(mu, push, warm, scaling)


def _nothing() -> Floats:
    return np.zeros(0)


@dataclass
class _StoredIterate:
    """The scaled variables and a slack for each row; and z for each lower bound, then upper."""

    w: Floats = field(default_factory=_nothing)
    y: Floats = field(default_factory=_nothing)
    z: Floats = field(default_factory=_nothing)
    mu: float = 0.0


@dataclass
class _State(Progress):
    """`point` is filled only for a checkpoint. Those of format 1 always have a guessed scaling."""

    point: _StoredIterate = field(default_factory=_StoredIterate)
    needs_multipliers: bool = True
    scaling_is_guessed: bool = True
    restarts: int = 0


class NewtonRun(Run):
    """Starts at the batches' current point. `guess` gives a scaling to fall back on, if any."""

    state: _State

    def __init__(
        self, method: Newton, batches: Batches, warm: bool, guess: Callable[[], Scaling | None]
    ) -> None:
        self._method, self._batches, self._warm, self._guess = method, batches, warm, guess
        self._solver: InteriorPoint | None = None
        self._restoration: Restoration | None = None
        self._guessing = False
        self.state = _State()

    def rounds(self, resources: Resources) -> Rounds:
        """Report the iterate after each step, and the same one after each rejected trial."""
        system = SchurSystem(self._batches)
        steps, reported, iterate = self.steps(system), None, None
        while True:
            before = system.factorisations
            try:
                next(steps)
            except StopIteration as end:
                return end.value
            resources.evaluations += (system.factorisations - before) * len(resources.block_seconds)
            solver = self._solver
            assert solver
            trial = self._restoration.trial if self._restoration else solver.errors.trial
            if iterate is None or trial is not reported:
                residuals = trial.infeasibility.infinity, solver.stationarity
                reported, iterate = trial, Iterate.held(*residuals, solver.mu)
            yield iterate

    def steps(self, system: SchurSystem) -> Trials[str]:
        """Algorithm A of Wächter and Biegler (2006)."""
        solver, state = self._start(system), self.state
        if not solver.is_defined:
            return _UNDEFINED_START
        if state.needs_multipliers:
            solver.stepper.estimate_multipliers()
            solver.measure()
            state.needs_multipliers = False
            yield
        # With nothing to minimise and nothing to choose, this is Newton's method for equations.
        only_equations = self._square and not self._batches.has_objective
        while solver.update_mu(_LEAST_MU) or solver.gaining:
            if not (yield from solver.step(with_hessian=not only_equations)):
                if solver.infeasibility > FEASIBLE and not solver.accept_as_solved():
                    yield from self._restore(solver)
                elif not solver.lower_mu(_LEAST_MU):
                    return "The line search cannot improve on this point, which may be a kink."
            yield
        return "The steps have become too small to matter."

    def _restore(self, solver: InteriorPoint) -> Trials[None]:
        self._restoration = Restoration(solver, ViolationMeasure())
        status = yield from self._restoration.restore(to_feasibility=self._square)
        if status is RestorationStatus.LOCAL_MINIMUM:
            raise Stop(Status.infeasible, "Restoration ended at a local minimum of the violation.")
        if status is RestorationStatus.FAILED:
            raise Stop(Status.stalled, "Restoration cannot reduce the violation.")
        self._restoration = None

    def _start(self, system: SchurSystem) -> InteriorPoint:
        state, batches = self.state, self._batches
        resuming = state.point.mu > 0
        state.scaling_is_guessed = state.scaling_is_guessed if resuming else self._guessing
        scaling = self._guess() if state.scaling_is_guessed else None
        how = self._method.first_iterate(self._warm, scaling)
        solver, facts = start(batches, system, state, how._replace(mu=state.point.mu or how.mu))
        self._square = facts.degrees_of_freedom == 0
        self._restoration = None
        if resuming:
            self._resume(solver)
        else:
            first_filter(solver)
            # Multipliers enter the first step only through the curvature of rows.
            matter = facts.curved_rows and batches.has_objective and not self._square
            state.needs_multipliers = bool(matter) and not self._warm
        self._solver = solver
        return solver

    def restart_after_stall(self, origin: int, feasible: int | None) -> bool:
        """From a feasible point if one is known; and, the next time, with a guessed scaling."""
        state = self.state
        guess = feasible is None or state.restarts > 0
        if state.restarts >= _MAX_RESTARTS or (
            guess and (state.scaling_is_guessed or self._guess() is None)
        ):
            return False
        point = origin if guess or feasible is None else feasible
        self._batches.itself.post(Batch.return_to, point)
        self.state, self._solver = _State(restarts=state.restarts + 1), None
        self._guessing, self._warm = guess, False
        return True

    def _gathered(self, solver: InteriorPoint) -> Stored:
        shares = zip(*solver.barrier.each(ModelBarrier.stored), strict=True)
        return Stored(*self._batches.gathered(list(shares), 3))

    def collect_state(self) -> None:
        if self._solver:
            stored = self._gathered(self._solver)
            z = np.concatenate(_by_side(stored))
            w = np.concatenate([stored.x, stored.slack])
            self.state.point = _StoredIterate(w, stored.y, z[z != 0], self._solver.mu)

    def _resume(self, solver: InteriorPoint) -> None:
        point, n = self.state.point, self._batches.n_variables
        z = np.concatenate(_by_side(self._gathered(solver)))
        z[z != 0] = point.z
        lower, upper = np.split(z, 2)
        vectors = point.w[:n], lower[:n], upper[:n], point.w[n:], lower[n:], upper[n:], point.y
        solver.barrier.post_each(ModelBarrier.resume, self._batches.scattered(vectors, 3))
        solver.measure()


def _by_side(stored: Stored) -> tuple[Floats, ...]:
    return stored.x_lower, stored.slack_lower, stored.x_upper, stored.slack_upper


class _WholeModelRun(NewtonRun):
    def __init__(self, method: Newton, setting: Setting) -> None:
        self._setting = setting
        warm = setting.multipliers is not None
        super().__init__(method, setting.batches, warm, lambda: setting.guessed_scaling)  # type: ignore[arg-type]

    @cached_property
    def formulation(self) -> Formulation:  # type: ignore[override]
        """Newton solves no submodels. These show what each block holds."""
        method = ADMM()
        return method.begin(self._setting.scaled_for(method)).formulation
