"""Backtracking with second-order corrections and a watchdog, as in Ipopt."""

import math
from dataclasses import dataclass
from typing import Any

from pyomo_decomp.batches.group import Role
from pyomo_decomp.methods.newton.barrier import Barrier, BarrierErrors, Direction, Trial
from pyomo_decomp.methods.newton.filter import Filter, Reference
from pyomo_decomp.methods.newton.steps import CORRECTION, NEWTON, Stepper, Trials

_MAX_CORRECTIONS = 4
# An infeasibility this small is no reason for a correction.
_ROUNDED_OFF = 1e-12
# A correction must bring the infeasibility down to this fraction, or no other is tried.
_CORRECTION_GAIN = 0.99
# After this many shortened steps in a row, so many full ones are taken on trust.
_WATCHDOG_TRIGGER = 10
_WATCHDOG_STEPS = 3
# Every trial is a round, so a step that took several counts as up to this many shortened ones.
_MOST_COUNTED = 3
# This many failures of the watchdog, with no full step between them, are a jam.
_JAMMED, _JAMMED_INFEASIBILITY = 2, 1e-6
# Every trial is a round, so halvings are skipped where a parabola bends up by this many times
# what its slope gains. A length still falls to no less than this fraction at once.
_CLEARLY, _MAX_SHORTENING = 1.5, 1 / 32


@dataclass
class _Watchdog:
    reference: Reference
    direction: Direction
    steps: int = 0


class LineSearch:
    """Its searches return the errors at the new iterate, or None if no length will do.

    `searched` is the direction of the last search: an earlier one, if the watchdog went back.
    """

    searched: Direction

    def __init__(self, barrier: Role[Any], stepper: Stepper, filter: Filter) -> None:
        self._barrier, self._stepper, self._filter = barrier, stepper, filter
        self._shortened = self._watchdog_failures = 0
        self._watchdog: _Watchdog | None = None

    def reset(self) -> None:
        """For a new barrier problem, whose merits do not compare with the last one's."""
        self._filter.clear()
        self._watchdog_failures = 0
        self.forget_watchdog()

    def forget_watchdog(self) -> None:
        self._shortened, self._watchdog = 0, None

    def search(self, here: Trial, direction: Direction) -> Trials[BarrierErrors | None]:
        reference = Reference(here.infeasibility.one, here.merit, direction.slope)
        self.searched = direction
        if not self._watchdog and self._shortened >= _WATCHDOG_TRIGGER:
            self._barrier.post(Barrier.remember, NEWTON)
            self._watchdog = _Watchdog(reference, direction)
        if self._watchdog:
            return (yield from self._watched(self._watchdog, direction))
        return (yield from self._backtrack(reference, direction, direction.primal_length))

    def full_step(self, direction: Direction, dual_length: float) -> BarrierErrors | None:
        """The longest step that the bounds allow, unless a function is undefined there."""
        trial = self._barrier.call(Barrier.trial, NEWTON, direction.primal_length)
        if not math.isfinite(trial.merit + trial.infeasibility.one):
            return None
        return self._barrier.call(Barrier.accept, NEWTON, direction.primal_length, dual_length)

    def _watched(self, watchdog: _Watchdog, direction: Direction) -> Trials[BarrierErrors | None]:
        """Take the full step. If a few such do not beat the reference, go back and backtrack."""
        length = direction.primal_length
        trial = self._barrier.call(Barrier.trial, NEWTON, length)
        watchdog.steps += 1
        if self._filter.accepts(watchdog.reference, trial, watchdog.direction.primal_length):
            self.forget_watchdog()
        elif watchdog.steps > _WATCHDOG_STEPS or not math.isfinite(
            trial.merit + trial.infeasibility.one
        ):
            yield
            self.forget_watchdog()
            self._barrier.call(Barrier.go_back, NEWTON)
            self.searched = watchdog.direction
            self._watchdog_failures += 1
            if self._is_jammed(watchdog.reference):
                return self._fail(watchdog.reference)
            half = watchdog.direction.primal_length / 2
            return (yield from self._backtrack(watchdog.reference, watchdog.direction, half))
        return self._barrier.call(Barrier.accept, NEWTON, length, direction.dual_length)

    def _backtrack(
        self, reference: Reference, direction: Direction, length: float
    ) -> Trials[BarrierErrors | None]:
        shortest = min(self._filter.shortest_length(reference), length)
        rejected = 0
        while length >= shortest > 0:
            trial = self._barrier.call(Barrier.trial, NEWTON, length)
            first = length == direction.primal_length
            if self._filter.accepts(reference, trial, length):
                self._shortened += min(rejected, _MOST_COUNTED)
                if first:
                    self._shortened = self._watchdog_failures = 0
                return self._barrier.call(Barrier.accept, NEWTON, length, direction.dual_length)
            yield
            rejected += 1
            curved = reference.infeasibility <= trial.infeasibility.one
            if (
                first
                and curved
                and (errors := (yield from self._correct(reference, trial, length)))
            ):
                self._shortened = 0
                return errors
            length = _shortened(reference, trial, length)
        return self._fail(reference)

    def _is_jammed(self, reference: Reference) -> bool:
        """Short steps could creep on for ever at an infeasible point. Restoration gets out."""
        return (
            self._watchdog_failures >= _JAMMED and reference.infeasibility > _JAMMED_INFEASIBILITY
        )

    def _fail(self, reference: Reference) -> BarrierErrors | None:
        self._filter.add(reference)
        self._shortened = self._watchdog_failures = 0
        return None

    def _correct(
        self, reference: Reference, trial: Trial, length: float
    ) -> Trials[BarrierErrors | None]:
        """Second-order corrections, which let a full step follow curved constraints."""
        taken, before = length, math.inf
        for _ in range(_MAX_CORRECTIONS):
            if not _ROUNDED_OFF < trial.infeasibility.one < _CORRECTION_GAIN * before:
                break
            before, direction = trial.infeasibility.one, self._stepper.correction(taken)
            taken = direction.primal_length
            trial = self._barrier.call(Barrier.trial, CORRECTION, taken)
            if self._filter.accepts(reference, trial, length):
                return self._barrier.call(Barrier.accept, CORRECTION, taken, direction.dual_length)
            yield
        return None


def _shortened(reference: Reference, trial: Trial, length: float) -> float:
    """Halve the length; and again, without a trial, while parabolas say that both measures rise."""
    infeasibility, merit, slope = reference
    bend = trial.infeasibility.one - (1 - length) * infeasibility
    merit_bend = trial.merit - merit - length * slope
    fraction = 0.5
    while fraction > _MAX_SHORTENING and math.isfinite(bend + merit_bend):
        feasibility_rises = bend * fraction > _CLEARLY * length * infeasibility
        merit_rises = merit_bend * fraction > -_CLEARLY * length * slope
        if not (merit_rises and (feasibility_rises or infeasibility <= _ROUNDED_OFF)):
            break
        fraction /= 2
    return fraction * length
