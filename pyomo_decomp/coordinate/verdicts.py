"""The only code that decides how a solve ends.

`converged`, `infeasible` and `diverged` are claims about the user's model, and each needs evidence
on that model. What a method says is only a suspicion.
"""

import math
from dataclasses import dataclass
from itertools import islice

from pyomo_decomp.batches.batch import Batch
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.coordinate import evidence
from pyomo_decomp.coordinate.evidence import Conflict
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.methods.newton.elastic import Measure
from pyomo_decomp.methods.newton.interior_point import Progress
from pyomo_decomp.methods.newton.method import Newton, NewtonRun
from pyomo_decomp.methods.newton.restoration import Outcome, Restoration
from pyomo_decomp.methods.newton.start import Start, start
from pyomo_decomp.methods.newton.system import SchurSystem
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.verify.kkt import Check, Checker

# A variable is far out at the first multiple of the model's largest number, and has run away at
# the second; or at Ipopt's diverging_iterates_tol, if that is less.
_FAR_OUT, _RUN_AWAY, _DIVERGING = 1e7, 1e13, 1e20
# An objective this many times lower than at the start has run away too.
_OBJECTIVE_RUN_AWAY = 1e30
# On the way from far out, the objective must fall by this share of what it fell to get there.
_STILL_FALLING = 0.1
# A point is nearly feasible at this multiple of `tol`, as in the final check's unscaled limit.
_NEARLY_FEASIBLE = 100.0
_PROBE_ROUNDS = 1000
# The least violation is sought from the last point, and from it and the start shaken by so much
# of each variable's size. A small model is cheap enough for more starts.
_SHAKE_OF_LAST, _SHAKES_OF_START = 0.1, (1.0, 0.0, 3.0, 1.0, 10.0)
_SMALL_MODEL = 2000
# Violations within this fraction of each other are the same minimum.
_SAME_VIOLATION = 0.01
# The sum of squares has none of the local minima that the plain sum has at its kinks.
_SQUARES, _SUM = Measure(norm=2, proximal_power=1.0), Measure(norm=1, proximal_power=1.0)
_SEARCH = Start(mu=0.1, push=1e-2)


@dataclass(frozen=True)
class Verdict:
    """`point` is the one to report. A `complete` cause already says what is at fault."""

    status: Status
    cause: str
    point: Check
    complete: bool = False
    conflict: Conflict | None = None


class Judge:
    """Watches the points of a solve, which began at `origin`."""

    def __init__(self, batches: Batches, checker: Checker, origin: Check, tol: float) -> None:
        self._batches, self._checker, self._origin, self._tol = batches, checker, origin, tol
        size, self._constant_violation = batches.itself.call(evidence.extent)
        self._runaway = min(_RUN_AWAY * (1 + size), max(_DIVERGING, 1e3 * origin.largest_variable))
        self._far_out = self._runaway * _FAR_OUT / _RUN_AWAY
        self._far_objective: float | None = None
        self._infeasible: Verdict | None = None
        self._searched = self._probed = self._seen_feasible = False
        self.found_feasible: int | None = None
        self.observe(origin)

    def observe(self, point: Check) -> None:
        self._seen_feasible |= max(point.violation, point.feasibility) <= self._tol
        if point.largest_variable < self._far_out:
            self._far_objective = None
        elif self._far_objective is None and point.largest_variable < self._runaway:
            self._far_objective = point.objective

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
        return not point.largest_variable < self._runaway or self._objective_has_run_away(point)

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
            stalled = "The iterates ran away, but the objective stays bounded where the rows hold."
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
        small = batches.n_variables + batches.n_rows <= _SMALL_MODEL
        shakes = _SHAKES_OF_START if small else _SHAKES_OF_START[:1]
        starts = [(last, 0.0), (last, _SHAKE_OF_LAST), *((self._origin, shake) for shake in shakes)]
        for seed, (point, shake) in enumerate(starts):
            batches.itself.post(Batch.return_to, point.point)
            batches.itself.post(evidence.shake, seed, shake)
            if seed % 2:
                _least_violation(batches, system, _SQUARES)
            outcome, violation = _least_violation(batches, system, _SUM)
            end = self._checker.check()
            if outcome is Outcome.RESTORED or end.feasibility <= self._tol:
                self.found_feasible, self._infeasible = end.point, None
                break
            if violation < (1 - _SAME_VIOLATION) * least:
                least, self._infeasible = violation, None
            if outcome is Outcome.LOCAL_MINIMUM and violation <= (1 + _SAME_VIOLATION) * least:
                self._infeasible = self._infeasible or self._conflict_at(end)
        return self._infeasible

    def _conflict_at(self, point: Check) -> Verdict:
        batch = self._batches.itself
        conflict = batch.call(evidence.conflict, batch.call(evidence.sums), self._tol)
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
        first = self._origin.objective
        far = first if self._far_objective is None else self._far_objective
        falling = far - point.objective > _STILL_FALLING * max(first - far, abs(far), self._tol)
        if not (falling or self._objective_has_run_away(point)):
            return None
        batch = self._batches.itself
        batch.post(Batch.return_to, point.point)
        violation = batch.call(evidence.violation_beyond_rounding, batch.call(evidence.sums))
        if violation > _NEARLY_FEASIBLE * self._tol:
            return None
        cause = (
            "The objective improves without limit at feasible points, so the model is unbounded."
        )
        return Verdict(Status.diverged, cause, point)


def _least_violation(
    batches: Batches, system: SchurSystem, measure: Measure
) -> tuple[Outcome, float]:
    """Move the batches from their current point to where the violation is least."""
    solver, _ = start(batches, system, Progress(), _SEARCH)
    if not math.isfinite(solver.errors.trial.merit + solver.infeasibility):
        return Outcome.FAILED, math.inf
    search = Restoration(solver, measure)
    trials = search.minimise()
    while True:
        check_deadline()
        try:
            next(trials)
        except StopIteration as end:
            return end.value, search.trial.infeasibility.one
