"""The only code that decides how a solve ends.

`converged`, `infeasible` and `diverged` are claims about the user's model, and each needs evidence
on that model. What a method says is only a suspicion.
"""

import math
from dataclasses import dataclass
from itertools import count, islice
from typing import NamedTuple

from pyomo_decomp.batches.batch import Batch
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.coordinate import evidence
from pyomo_decomp.coordinate.evidence import Ahead, Conflict
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.methods.newton.elastic import ViolationMeasure
from pyomo_decomp.methods.newton.interior_point import Progress
from pyomo_decomp.methods.newton.method import Newton, NewtonRun
from pyomo_decomp.methods.newton.restoration import Restoration, RestorationStatus
from pyomo_decomp.methods.newton.start import Start, start
from pyomo_decomp.methods.newton.system import SchurSystem
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.verify.kkt import Check, Checker

# A variable is far out at the first multiple of the model's largest number. At the second, where
# rounding begins to stop the methods, it has run away unless something ahead will stop it.
_FAR_OUT, _VERY_FAR_OUT = 1e7, 1e13
# It has in any case at Ipopt's diverging_iterates_tol, or this multiple of a start beyond that.
_DIVERGING, _BEYOND_START = 1e20, 1e3
# An objective this many times lower than at the start has run away too, before it overflows.
_OBJECTIVE_RUN_AWAY = 1e100
# Further out, the objective must fall by this share of what it fell to get here.
_STILL_FALLING = 0.1
# A point is nearly feasible at this multiple of `tol`, as in the final check's unscaled limit.
_NEARLY_FEASIBLE = 100.0
_PROBE_ROUNDS = 1000
# The least violation is sought from the last point, and from it and the start shaken by so much
# of each variable's size. A small model is cheap enough for more starts, zero among them.
_SHAKE_OF_LAST, _SHAKE_OF_START, _MORE_SHAKES = 0.1, 1.0, (0.0, 3.0, 10.0)
_SMALL_MODEL = 2000
# Violations within this fraction of each other are the same minimum.
_SAME_VIOLATION = 0.01
# The sum of squares has none of the local minima that the plain sum has at its kinks.
_SQUARES, _SUM = (
    ViolationMeasure(norm=2, proximal_power=1.0),
    ViolationMeasure(norm=1, proximal_power=1.0),
)
# It only gives the plain sum a start, and with huge violations rounding keeps it from ending.
_SQUARES_TRIALS = 150
_SEARCH = Start(mu=0.1, push=1e-2)


@dataclass(frozen=True)
class Verdict:
    """`point` is the one to report. A `complete` cause already says what is at fault."""

    status: Status
    cause: str
    point: Check
    complete: bool = False
    conflict: Conflict | None = None


class _Start(NamedTuple):
    """A kept point, or zero for None, and how it is shaken."""

    point: Check | None
    seed: int
    shake: float


class Judge:
    """Watches the points of a solve, which began at `origin`."""

    def __init__(self, batches: Batches, checker: Checker, origin: Check, tol: float) -> None:
        self._batches, self._checker, self._origin, self._tol = batches, checker, origin, tol
        size, self._constant_violation = batches.itself.call(evidence.extent)
        self._diverging = max(_DIVERGING, _BEYOND_START * origin.largest_variable)
        self._very_far_out = min(_VERY_FAR_OUT * (1 + size), self._diverging)
        self._far_out = self._very_far_out * _FAR_OUT / _VERY_FAR_OUT
        self._infeasible: Verdict | None = None
        self._searched = self._probed = self._seen_feasible = False
        self.found_feasible: int | None = None
        self.observe(origin)

    def observe(self, point: Check) -> None:
        self._seen_feasible |= max(point.violation, point.feasibility) <= self._tol

    def without_a_method(self) -> Verdict | None:
        """Settles what needs no round."""
        if self._constant_violation > self._tol:
            cause = "A constraint with no free variable is violated."
            return Verdict(Status.infeasible, cause, self._origin)
        if self._batches.n_variables:
            return None
        stop = Stop(Status.stalled, "There is no free variable.")
        return self.decide(stop, self._origin, self._origin, doubt=False)

    def is_far_out(self, point: Check) -> bool:
        return point.largest_variable >= self._far_out

    def has_run_away(self, point: Check) -> bool:
        if not point.largest_variable < self._diverging or self._objective_has_run_away(point):
            return True
        if point.largest_variable < self._very_far_out:
            return False
        ahead = self._look_ahead(point)
        return self._is_still_falling(point, ahead) and not ahead.blocked

    def _look_ahead(self, point: Check) -> Ahead:
        batch, points = self._batches.itself, (self._origin.point, point.point)
        return batch.call(evidence.look_ahead, batch.call(evidence.ray_sums, *points), *points)

    def _is_still_falling(self, point: Check, ahead: Ahead) -> bool:
        fallen = self._origin.objective - point.objective
        return 0 < _STILL_FALLING * fallen < point.objective - ahead.objective

    def _objective_has_run_away(self, point: Check) -> bool:
        return point.objective < -_OBJECTIVE_RUN_AWAY * (1 + abs(self._origin.objective))

    def decide(self, stop: Stop | None, kept: Check, latest: Check, doubt: bool = True) -> Verdict:
        """The verdict after a method's `stop`, which is None if the check ended it.

        `kept` is the point to report, unless the verdict is about another. With no `doubt`, a
        method that gave up is not taken as a sign that the model is infeasible.
        """
        if stop is None or kept.error <= self._tol:
            return Verdict(Status.converged, "", kept)
        if stop.status is Status.diverged:
            stalled = "The iterates ran away, with no proof that the model is unbounded."
            found = self.unbounded(latest) or self.infeasible(self._origin)
            return found or Verdict(Status.stalled, stalled, kept)
        if stop.status is Status.infeasible:
            if found := self.infeasible(latest):
                return found
            if self._seen_feasible or self.found_feasible is not None:
                cause = "The method left the feasible set, or never found it, but there is one."
            else:
                cause = "No feasible point was found, and no proof that there is none nearby."
            return Verdict(Status.stalled, cause, kept)
        status = Status.stalled if stop.status is Status.converged else stop.status
        gave_up = status in (Status.stalled, Status.block_failed) and not self._batches.pool.failure
        found = self.infeasible(kept) if gave_up and doubt else None
        return found or Verdict(status, stop.cause, kept, stop.complete)

    def infeasible(self, last: Check) -> Verdict | None:
        """Minimise the violation from several points. The least must be a verified minimum."""
        if self._seen_feasible or self._searched:
            return self._infeasible
        self._searched, batches = True, self._batches
        system, least = SchurSystem(batches), math.inf
        for attempt, (point, seed, shake) in enumerate(self._starts(last)):
            batches.itself.post(Batch.return_to, (point or self._origin).point)
            batches.itself.post(evidence.shake, seed, shake, point is None)
            if attempt % 2:
                _least_violation(batches, system, _SQUARES, _SQUARES_TRIALS)
            status, violation = _least_violation(batches, system, _SUM)
            end = self._checker.check()
            if status is RestorationStatus.RESTORED or end.feasibility <= self._tol:
                self.found_feasible, self._infeasible = end.point, None
                break
            if violation < (1 - _SAME_VIOLATION) * least:
                least, self._infeasible = violation, None
            if (
                status is RestorationStatus.LOCAL_MINIMUM
                and violation <= (1 + _SAME_VIOLATION) * least
            ):
                self._infeasible = self._infeasible or self._conflict_at(end)
        return self._infeasible

    def _starts(self, last: Check) -> list[_Start]:
        origin, batches = self._origin, self._batches
        starts = [
            _Start(last, 0, 0.0),
            _Start(last, 1, _SHAKE_OF_LAST),
            _Start(origin, 2, _SHAKE_OF_START),
        ]
        if batches.n_variables + batches.n_rows <= _SMALL_MODEL:
            # Pairs of opposite shakes, so that each variable is tried on both sides.
            shakes = dict.fromkeys(sign * shake for shake in _MORE_SHAKES for sign in (1, -1))
            starts += [_Start(origin, 3 + int(abs(shake)), shake) for shake in shakes]
            starts.append(_Start(None, 0, _SHAKE_OF_START))
        return starts

    def _conflict_at(self, point: Check) -> Verdict:
        batch = self._batches.itself
        conflict = batch.call(evidence.conflict, batch.call(evidence.conflict_sums), self._tol)
        cause = "The violation is at a local minimum above zero, from every start tried."
        return Verdict(Status.infeasible, cause, point, conflict=conflict)

    def unbounded(self, latest: Check) -> Verdict | None:
        """If the method's own point is no evidence, the interior point method looks for some."""
        found = self._diverged_at(latest)
        if found or self._probed:
            return found
        self._probed, batches = True, self._batches
        batches.itself.post(Batch.return_to, self._origin.point)
        steps = NewtonRun(Newton(), batches, False, lambda: None).steps(SchurSystem(batches))
        try:
            for _ in islice(steps, _PROBE_ROUNDS):
                check_deadline()
                self.observe(point := self._checker.check())
                if self.has_run_away(point) or point.error <= self._tol:
                    return self._diverged_at(point)
                batches.release(point.point)
        except Stop as stop:
            if stop.status not in (Status.infeasible, Status.stalled):
                raise
        return None

    def _diverged_at(self, point: Check) -> Verdict | None:
        if not self.has_run_away(point) or math.isnan(point.objective):
            return None
        ahead = self._look_ahead(point)
        if ahead.violation > _NEARLY_FEASIBLE * self._tol:
            return None
        if not (self._objective_has_run_away(point) or self._is_still_falling(point, ahead)):
            return None
        cause = (
            "The objective improves without limit at feasible points, so the model is unbounded."
        )
        return Verdict(Status.diverged, cause, point)


def _least_violation(
    batches: Batches, system: SchurSystem, measure: ViolationMeasure, most_trials: int | None = None
) -> tuple[RestorationStatus, float]:
    """Move the batches from their current point to where the violation is least."""
    solver, _ = start(batches, system, Progress(), _SEARCH)
    if not solver.is_defined:
        return RestorationStatus.FAILED, math.inf
    search = Restoration(solver, measure)
    trials = search.minimise()
    for _ in islice(count(), most_trials):
        check_deadline()
        try:
            next(trials)
        except StopIteration as end:
            return end.value, search.trial.infeasibility.one
    return RestorationStatus.FAILED, search.trial.infeasibility.one
