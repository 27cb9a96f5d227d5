"""Minimises the violation: to get the line search going again, or to see whether it can be zero."""

from enum import Enum

from pyomo_decomp.methods.newton.elastic import ElasticBarrier, ViolationMeasure, residual
from pyomo_decomp.methods.newton.filter import Filter, Reference
from pyomo_decomp.methods.newton.interior_point import InteriorPoint, Progress
from pyomo_decomp.methods.newton.steps import Trials

# Ipopt's required_infeasibility_reduction and bound_mult_reset_threshold.
_REQUIRED_REDUCTION = 0.9
_LARGEST_BOUND_MULTIPLIER = 1e3
# The restoration problem's filter allows this much more infeasibility than the model's does.
_FILTER_ALLOWANCE = 1e4
FEASIBLE = 1e-9
_LEAST_MU = 1e-11
_MAX_STEPS = 1000
_MAX_FAILURES = 5
# It gives up after so many steps in which neither mu falls, nor the violation to this share.
_PATIENCE, _PROGRESS = 100, 0.99
# The violation is at its least once moving the proximal centre gains less than this fraction.
_SETTLED = 1e-6


class RestorationStatus(Enum):
    RESTORED = "restored"
    LOCAL_MINIMUM = "at a local minimum of the violation"
    FAILED = "failed"


class Restoration:
    """The interior point method on the elastic problem, from the iterate of `model`."""

    def __init__(self, model: InteriorPoint, measure: ViolationMeasure) -> None:
        self._model, batches = model, model.barrier.batches
        mu = max(model.mu, model.infeasibility)
        self._barrier = batches.attach(ElasticBarrier, batches.itself.call(residual), mu, measure)
        self._solver = InteriorPoint(
            self._barrier, model.system, Progress(Filter(_FILTER_ALLOWANCE)), mu
        )
        self._failures = self._idle_steps = 0
        self._mark = float("inf"), mu
        self.trial = model.errors.trial

    def restore(self, to_feasibility: bool) -> Trials[RestorationStatus]:
        """Step until the model's filter takes the iterate, and hand that back."""
        model, start = self._model, self.trial
        reference = Reference(start.infeasibility.one, start.merit, 0.0)
        goal = max(
            0.0 if to_feasibility else _REQUIRED_REDUCTION * start.infeasibility.infinity, FEASIBLE
        )
        for _ in range(_MAX_STEPS):
            if not self._solver.update_mu(_LEAST_MU):
                return RestorationStatus.LOCAL_MINIMUM
            if not (yield from self._step()):
                break
            left = self.trial.infeasibility.infinity
            accepted = model.progress.filter.admits(self.trial) and reference.is_improved_by(
                self.trial
            )
            if left <= goal and (accepted or left <= FEASIBLE):
                if not accepted:
                    model.progress.filter.clear()
                self._hand_back()
                return RestorationStatus.RESTORED
            yield
        return RestorationStatus.FAILED

    def minimise(self) -> Trials[RestorationStatus]:
        """Step until the rows hold or the violation is at a local minimum.

        The proximal term follows the iterate, so that it cannot feign such a minimum.
        """
        solver, before = self._solver, float("inf")
        for _ in range(_MAX_STEPS):
            if self.trial.infeasibility.infinity <= FEASIBLE:
                return RestorationStatus.RESTORED
            if solver.solved:
                least = not solver.lower_mu(_LEAST_MU)
                if least and self.trial.infeasibility.one >= (1 - _SETTLED) * before:
                    self._barrier.post(ElasticBarrier.publish_multipliers)
                    return RestorationStatus.LOCAL_MINIMUM
                before = self.trial.infeasibility.one
                self._barrier.post(ElasticBarrier.recentre)
                solver.line_search.reset()
                solver.measure()
            if not (yield from self._step()):
                break
            yield
        return RestorationStatus.FAILED

    def _step(self) -> Trials[bool]:
        solver, barrier = self._solver, self._barrier
        if not (yield from solver.step()):
            self._failures += 1
            if not solver.accept_as_solved():
                barrier.post(
                    ElasticBarrier.reset_elastic, barrier.call(ElasticBarrier.model_residual)
                )
                solver.line_search.reset()
                solver.measure()
        self.trial = barrier.call(ElasticBarrier.model_trial)
        violation, self._idle_steps = self.trial.infeasibility.one, self._idle_steps + 1
        if violation < _PROGRESS * self._mark[0] or solver.mu < self._mark[1]:
            self._mark, self._idle_steps = (violation, solver.mu), 0
        return self._failures <= _MAX_FAILURES and self._idle_steps <= _PATIENCE

    def _hand_back(self) -> None:
        length = self._barrier.call(ElasticBarrier.multiplier_length)
        largest = self._barrier.call(ElasticBarrier.largest_multiplier, length)
        self._barrier.post(ElasticBarrier.hand_back, length, largest > _LARGEST_BOUND_MULTIPLIER)
        self._model.line_search.forget_watchdog()
        self._model.progress.soft_steps = 0
        self._model.measure()
