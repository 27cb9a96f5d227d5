"""The filter line search of Wächter and Biegler (2006), with Ipopt's default constants."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.methods.newton.barrier import Barrier, Primal, Trial
from pyomo_decomp.methods.newton.steps import Stepper, Trials

_INFEASIBILITY_MARGIN = 1e-5
_MERIT_MARGIN = 1e-8
_ARMIJO = 1e-8
_CORRECTIONS = 4
_SHORTEST = 1e-10
# After this many steps in a row that only the filter cut short, its history is in the way.
_BLOCKED_STEPS = 5


@dataclass
class Filter:
    """Pairs of (infeasibility, barrier merit) that a new point must improve on."""

    unit: float
    pairs: Floats = field(default_factory=lambda: np.empty((0, 2)))
    blocked: int = 0
    resets: int = 0

    def clear(self) -> None:
        self.pairs, self.blocked = np.empty((0, 2)), 0

    def add(self, infeasibility: float, merit: float) -> None:
        corner = (1 - _INFEASIBILITY_MARGIN) * infeasibility, merit - _MERIT_MARGIN * infeasibility
        self.pairs = np.vstack([self.pairs, corner])

    def admits(self, infeasibility: float, merit: float) -> bool:
        dominated = (infeasibility > self.pairs[:, 0]) & (merit > self.pairs[:, 1] + _noise(merit))
        return infeasibility <= 1e4 * self.unit and not dominated.any()


class Accepted(NamedTuple):
    trial: Trial
    step: Floats
    multiplier_step: Floats
    length: float


def _noise(merit: float) -> float:
    return 1e-14 * max(1.0, abs(merit))


class LineSearch:
    """One search, from `here` along the Newton step of the factored system."""

    def __init__(
        self, barrier: Barrier, stepper: Stepper, filter: Filter, point: Primal, here: Trial
    ) -> None:
        self._barrier, self._stepper, self._filter = barrier, stepper, filter
        self._point, self._here = point, here
        self._merit = here.objective + barrier.term(here.w, point.mu)
        self._was_blocked = False

    def run(self, objective_gradient: Floats, row_gradient: Floats) -> Trials[Accepted | None]:
        barrier, point, here = self._barrier, self._point, self._here
        downhill = objective_gradient + barrier.term_gradient(point.w, point.mu)
        gradient = downhill + row_gradient
        step, multiplier_step = self._stepper.solve(gradient, here.residual)
        self._slope = float(downhill @ step)
        length = longest = barrier.longest_step(point, step)
        # Too small a step for the merit to resolve is taken on trust.
        tiny = (np.abs(step) <= 1e-12 * (1 + np.abs(point.w))).all() and here.infeasibility < 1e-4
        while np.isfinite(self._slope) and (length == longest or length >= self._shortest()):
            trial = barrier.evaluate(point.w + length * step)
            if tiny or self._accepts(trial, length):
                return Accepted(trial, step, multiplier_step, length)
            yield
            if (
                length == longest
                and here.infeasibility <= trial.infeasibility < np.inf
                and trial.infeasibility > 0
            ):
                corrected = yield from self._correct(gradient, trial, length)
                if corrected:
                    return corrected
            length /= 2
        self._filter.add(here.infeasibility, self._merit)
        return None

    def _correct(self, gradient: Floats, trial: Trial, length: float) -> Trials[Accepted | None]:
        """Second-order corrections, which let a full step follow curved constraints."""
        residual, taken = self._here.residual, length
        for _ in range(_CORRECTIONS):
            residual, before = taken * residual + trial.residual, trial.infeasibility
            step, multiplier_step = self._stepper.solve(gradient, residual)
            taken = self._barrier.longest_step(self._point, step)
            trial = self._barrier.evaluate(self._point.w + taken * step)
            if self._accepts(trial, length):
                return Accepted(trial, step, multiplier_step, taken)
            yield
            if not trial.infeasibility < 0.99 * before:
                break
        return None

    def _shortest(self) -> float:
        infeasibility, bound = self._here.infeasibility, _INFEASIBILITY_MARGIN
        if self._slope < 0:
            bound = min(bound, _MERIT_MARGIN * infeasibility / -self._slope)
        return max(0.05 * bound, _SHORTEST)

    def _accepts(self, trial: Trial, length: float) -> bool:
        """Whether `trial` will do. If so, the filter is updated."""
        filter, before = self._filter, self._here.infeasibility
        merit = trial.objective + self._barrier.term(trial.w, self._point.mu)
        if not np.isfinite(merit + trial.infeasibility):
            return False
        gain = self._merit - merit + _noise(merit)
        descending = self._slope < 0 and length * min(-self._slope, 1e100) ** 2.3 > before**1.1
        armijo = gain >= -_ARMIJO * length * self._slope
        if descending and before <= 1e-4 * filter.unit:
            better = armijo
        else:
            better = (
                trial.infeasibility <= (1 - _INFEASIBILITY_MARGIN) * before
                or gain >= _MERIT_MARGIN * before
            )
        # Ipopt's obj_max_inc: no gain in feasibility is worth an explosion of the objective.
        better = better and -gain <= 1e5 * max(10.0, abs(self._merit))
        if not (better and filter.admits(trial.infeasibility, merit)):
            self._was_blocked = better
            return False
        filter.blocked = filter.blocked + 1 if self._was_blocked else 0
        if filter.blocked >= _BLOCKED_STEPS and filter.resets < _BLOCKED_STEPS:
            filter.clear()
            filter.resets += 1
        if not (descending and armijo):
            filter.add(before, self._merit)
        return True
