"""One iteration of the interior point method of Wächter and Biegler (2006), on any barrier problem.

The coordinator decides from sums, minima and maxima. All vectors stay in the batches.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from pyomo_decomp.batches.group import Role
from pyomo_decomp.methods.newton.barrier import Barrier, BarrierErrors, Direction
from pyomo_decomp.methods.newton.filter import Filter
from pyomo_decomp.methods.newton.lifted import consistent
from pyomo_decomp.methods.newton.line_search import LineSearch
from pyomo_decomp.methods.newton.steps import NEWTON, Regularisation, Stepper, Trials
from pyomo_decomp.methods.newton.system import SchurSystem

# Their kappa_epsilon, kappa_mu, theta_mu and s_max.
_BARRIER_TOLERANCE = 10.0
_LINEAR_DECREASE = 0.2
_SUPERLINEAR_DECREASE = 1.5
_LARGE_MULTIPLIERS = 100.0
# theta_mu after a barrier problem that one step solved. Newton's method keeps up with any below 2.
_FAST_DECREASE = 1.8
# Ipopt stops about here. Below it mu falls once a step at most, by a fixed factor, so that the
# final check can end the solve before rounding does.
_SMALL_MU = 1e-8
_SMALL_MU_DECREASE = 0.01
# No barrier problem is asked for a smaller error than this.
_ROUNDING_LEVEL = 1e-10
# A barrier problem also counts as solved if its error stays below the first for so many steps.
_ACCEPTABLE_ERROR, _ACCEPTABLE_STEPS = 1e-6, 5
# A step below the first, relative to w, cannot be judged. It is taken if nearly feasible.
_TINY_STEP, _TINY_STEP_INFEASIBILITY = 2.3e-15, 1e-4
# When the filter fails, up to so many steps may do by reducing the optimality error this much.
_MAX_SOFT_STEPS, _SOFT_GAIN = 10, 0.9999


@dataclass
class Progress:
    """What the iteration remembers. `idle_steps` counts tiny steps in a row."""

    filter: Filter = field(default_factory=Filter)
    regularisation: Regularisation = field(
        default_factory=Regularisation, metadata={"stored_as": "convexification"}
    )
    idle_steps: int = 0
    acceptable_steps: int = 0
    soft_steps: int = 0
    steps_at_mu: int = 0


class InteriorPoint:
    """`errors` are those of the current iterate, for the barrier parameter `mu`."""

    def __init__(
        self, barrier: Role[Any], system: SchurSystem, progress: Progress, mu: float
    ) -> None:
        barrier = consistent(barrier)
        self.barrier, self.system, self.progress, self.mu = barrier, system, progress, mu
        self.stepper = Stepper(barrier, system, progress.regularisation)
        self.line_search = LineSearch(barrier, self.stepper, progress.filter)
        self.gaining = False
        self.measure()

    def measure(self) -> None:
        self.errors: BarrierErrors = self.barrier.call(Barrier.errors)

    @property
    def infeasibility(self) -> float:
        return self.errors.trial.infeasibility.infinity

    @property
    def is_defined(self) -> bool:
        """Whether every function has a finite value here. If not, no step can be judged."""
        return math.isfinite(self.errors.trial.merit + self.infeasibility)

    @property
    def stationarity(self) -> float:
        return max(self.errors.of_variables.infinity, self.errors.of_slacks) / self._unit

    @property
    def complementarity(self) -> float:
        errors = self.errors
        return (
            max(errors.largest_product - self.mu, self.mu - errors.smallest_product, 0) / self._unit
        )

    @property
    def error(self) -> float:
        """The barrier problem's optimality error: their (5)."""
        return max(self.infeasibility, self.stationarity, self.complementarity)

    @property
    def _unit(self) -> float:
        mean = self.errors.multiplier_sum / max(1, self.errors.multiplier_count)
        return max(1.0, mean / _LARGE_MULTIPLIERS)

    @property
    def solved(self) -> bool:
        """Whether this barrier problem is solved well enough, or as well as rounding allows."""
        return (
            self.error <= max(_BARRIER_TOLERANCE * self.mu, _ROUNDING_LEVEL)
            or self.progress.idle_steps >= 2
            or self.progress.acceptable_steps >= _ACCEPTABLE_STEPS
        )

    def accept_as_solved(self) -> bool:
        """After a failed step: if rounding may be why, count this barrier problem as solved."""
        if self.error <= _ACCEPTABLE_ERROR:
            self.progress.acceptable_steps = _ACCEPTABLE_STEPS
        return self.error <= _ACCEPTABLE_ERROR

    def update_mu(self, least: float) -> bool:
        """Lower mu while its barrier problem is solved. False if that of `least` is solved."""
        while self.solved:
            if not self.lower_mu(least):
                return False
            if self.mu < _SMALL_MU:
                break
        return True

    def lower_mu(self, least: float) -> bool:
        if self.mu <= least:
            return False
        mu = _LINEAR_DECREASE * self.mu
        if self.mu < 1:  # restoration may begin with one whose power overflows
            easy = self.progress.steps_at_mu == 1
            mu = min(mu, self.mu ** (_FAST_DECREASE if easy else _SUPERLINEAR_DECREASE))
        self.mu = max(least, mu, _SMALL_MU_DECREASE * min(self.mu, _SMALL_MU))
        self.progress.idle_steps = self.progress.acceptable_steps = self.progress.soft_steps = 0
        self.progress.steps_at_mu = 0
        self.line_search.reset()
        self.barrier.post(Barrier.set_mu, self.mu)
        self.measure()
        return True

    def step(self, with_hessian: bool = True) -> Trials[bool]:
        """Move to the next iterate. False if there is no acceptable step."""
        direction = yield from self.stepper.newton(self.mu, self.errors, with_hessian)
        if direction is None or not math.isfinite(direction.slope):
            return False
        progress, before = self.progress, self.error
        tiny = (
            direction.relative_size <= _TINY_STEP and self.infeasibility <= _TINY_STEP_INFEASIBILITY
        )
        if tiny:
            errors = self.line_search.full_step(direction, direction.dual_length)
        else:
            errors = yield from self.line_search.search(self.errors.trial, direction)
        if errors:
            self.errors, progress.soft_steps = errors, 0
        elif not self._soft_step(direction if tiny else self.line_search.searched):
            return False
        progress.steps_at_mu += 1
        stuck = before / 2 < self.error
        self.gaining = not (stuck or tiny)
        progress.idle_steps = progress.idle_steps + 1 if tiny else 0
        if not self.error <= _ACCEPTABLE_ERROR:
            progress.acceptable_steps = 0
        elif stuck:
            progress.acceptable_steps += 1
        return True

    def _soft_step(self, direction: Direction) -> bool:
        """Ipopt's soft restoration: a full step will do if it reduces the optimality error."""
        self.measure()
        self.progress.soft_steps += 1
        if self.progress.soft_steps > _MAX_SOFT_STEPS:
            return False
        before, length = self._total_error(), min(direction.primal_length, direction.dual_length)
        self.barrier.post(Barrier.remember, NEWTON)
        if errors := self.line_search.full_step(direction._replace(primal_length=length), length):
            self.errors = errors
            if self._total_error() <= _SOFT_GAIN * before:
                return True
        self.errors = self.barrier.call(Barrier.go_back, NEWTON)
        return False

    def _total_error(self) -> float:
        return self.infeasibility + self._unit * (self.stationarity + self.complementarity)
