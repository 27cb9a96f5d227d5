"""The coordination loop. It owns limits, history, interruption, checkpoints and the final check."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.batches.batch import Batch
from pyomo_decomp.coordinate.checkpoint import Checkpoint
from pyomo_decomp.coordinate.record import Record, Round, rank
from pyomo_decomp.coordinate.subject import Subject
from pyomo_decomp.coordinate.verdicts import Judge, Verdict
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.methods.base import Iterate, LoopRule, Method, Run
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.subproblems.sweep import Resources
from pyomo_decomp.verify.box_jacobians import box_faults
from pyomo_decomp.verify.kkt import Check, Checker, Solution
from pyomo_decomp.workers.threads import single_threaded

logger = logging.getLogger("pyomo_decomp")

# Called after each round. True interrupts the solve, and a `Stop` ends it for its own reason.
Observer = Callable[[Round], object]

INTERRUPTED = Stop(Status.interrupted, "Interrupted by the user.")
_WORTH_ANOTHER_METHOD = (Status.stalled, Status.block_failed)
_MAY_BE_A_BOX = (*_WORTH_ANOTHER_METHOD, Status.infeasible, Status.diverged, Status.round_limit)
# Once the check passes, the stricter error may stand still for this many rounds at least.
_POLISHING_PATIENCE = 8
# After this many idle rounds, the model is examined for a reason.
_SUSPICIOUS_IDLING = 60


@dataclass(frozen=True)
class Ending:
    """`detours` says why any method before `method` was given up."""

    verdict: Verdict
    detours: list[str]
    method: Method
    history: list[Round]
    mismatch: Floats | None


class Loop:
    """Runs each of `methods` in turn, from the best point so far, until one does not stall.

    Methods aim at the subject's `tol`. As in Ipopt, the verdict may settle for `acceptable_tol`.
    """

    def __init__(
        self,
        subject: Subject,
        resources: Resources,
        max_rounds: int,
        observers: Sequence[Observer],
        checkpoint: Checkpoint | None,
        acceptable_tol: float = 0.0,
    ) -> None:
        self._subject, self._batches, self._resources = subject, subject.batches, resources
        self._max_rounds, self._observers, self._checkpoint = max_rounds, observers, checkpoint
        self._tol = max(subject.tol, acceptable_tol)
        self.checker = Checker(subject.batches, self._tol, subject.constant)
        self._record = Record()
        self._origin = self._best = self._latest = self.checker.check()
        self._judge = Judge(self._batches, self.checker, self._origin, self._tol)
        self._start: int | None = None
        self._seen: Iterate | None = None
        self._mismatch: dict[int, Floats | None] = {}
        if checkpoint and checkpoint.resumes:
            self._resume(checkpoint)
        history = self._record.history
        self._began = time.perf_counter() - (history[-1].seconds if history else 0)

    def _resume(self, checkpoint: Checkpoint) -> None:
        record = self._record
        checkpoint.restore("record", record)
        self._resources.evaluations = record.evaluations
        if record.attempt:
            self._batches.move_to(record.start, np.zeros(self._batches.n_rows))
            self._start = self._batches.keep()
        self._batches.move_to(record.best_x, record.best_multipliers)
        self._best = self._latest = self.checker.check_stored()
        self._judge.observe(self._best)

    def run(self, methods: Sequence[Method]) -> Ending:
        record, detours = self._record, list[str]()
        while True:
            method = methods[record.attempt]
            verdict = self._judge.without_a_method() or self._guarded(method)
            if faulty := self._blamed_on_a_box(verdict):
                verdict = faulty
            last = method is methods[-1] or self._batches.pool.failure or faulty
            if last or verdict.status not in _WORTH_ANOTHER_METHOD:
                latest_mismatch = self._seen.mismatch if self._seen else None
                mismatch = self._mismatch.get(verdict.point.point, latest_mismatch)
                return Ending(verdict, detours, method, record.history, mismatch)
            detours.append(
                f"After round {len(record.history)}, '{method.name}' was {verdict.status}: "
                f"{verdict.cause} Moved to '{methods[record.attempt + 1].name}' "
                "from the best point."
            )
            logger.info("%s", detours[-1])
            record.attempt += 1
            record.begin_afresh()
            self._batches.itself.post(Batch.return_to, self._best.point)
            self._start = self._batches.keep()

    def _blamed_on_a_box(self, verdict: Verdict) -> Verdict | None:
        """With a wrong Jacobian, no verdict on the model holds and no other method will help."""
        failed = verdict.status in _MAY_BE_A_BOX
        claims_optimum = verdict.status is Status.converged and self._batches.has_objective
        if not (self._subject.has_boxes and (failed or claims_optimum)):
            return None
        try:
            faults = self._batches.itself.call(box_faults, verdict.point.point, failed)
        except Stop:
            return None
        except KeyboardInterrupt:
            return Verdict(INTERRUPTED.status, INTERRUPTED.cause, verdict.point)
        if not faults:
            return None
        cause = " ".join([*dict.fromkeys(faults), "Correct it, and solve again."])
        return Verdict(Status.stalled, cause, verdict.point, complete=True)

    def solution(self, ending: Ending) -> Solution:
        """The ending's point in full. Neither an interrupt nor the loss of the workers loses it."""
        try:
            return self.checker.solution(ending.verdict.point)
        except (Stop, KeyboardInterrupt):
            return self.checker.solution(ending.verdict.point)

    def _guarded(self, method: Method) -> Verdict:
        try:
            with single_threaded() if method.uses_blas else nullcontext():
                return self._attempt(method)
        except Stop as raised:
            stop = raised
        except KeyboardInterrupt:
            stop = INTERRUPTED
        return self._judge.decide(stop, self._best, self._latest, doubt=False)

    def _attempt(self, method: Method) -> Verdict:
        start = self._origin.point if self._start is None else self._start
        run, rule = self._subject.begin(method, self._start), method.loop_rule
        self._batches.itself.post(Batch.return_to, start)
        if self._checkpoint:
            self._checkpoint.restore("state", run.state)
        while True:
            stop = self._rounds(run, rule)
            if isinstance(stop, Verdict):
                return stop
            verdict = self._judge.decide(
                stop, self._kept(stop, rule), self._latest, rule.on_passing
            )
            stalled = verdict.status is Status.stalled
            if not (stalled and run.restart_after_stall(start, self._judge.found_feasible)):
                return verdict
            self._record.begin_afresh()

    def _rounds(self, run: Run, rule: LoopRule) -> Stop | Verdict | None:
        """Why the rounds ended. None means success: the check has passed."""
        rounds, stop = run.rounds(self._resources), None
        try:
            while not (stop or self._is_finished(rule)):
                stop = self._reason_to_stop(rule) or self._conclude_round(next(rounds), run)
        except StopIteration as end:
            stop = Stop(Status.stalled, end.value)
        except Stop as raised:  # in mid-round, when the state is not fit to be saved
            return raised
        self._save(run, force=True)
        return stop

    def _is_finished(self, rule: LoopRule) -> bool:
        record, best = self._record, self._best
        done = len(record.history) - record.begun
        if not (rule.on_passing and done and best.error <= self._tol):
            return False
        patience = max(_POLISHING_PATIENCE, done // 4)
        return best.strict_error <= self._subject.tol or record.idle_rounds > patience

    def _reason_to_stop(self, rule: LoopRule) -> Stop | Verdict | None:
        record, judge = self._record, self._judge
        if record.idle_rounds >= rule.patience:
            return Stop(Status.stalled, f"No progress in the last {rule.patience} rounds.")
        if judge.has_run_away(self._latest) and len(record.history) > record.begun:
            return Stop(Status.diverged, "")
        if len(record.history) >= self._max_rounds:
            return Stop(Status.round_limit, f"Reached max_rounds = {self._max_rounds}.")
        try:
            check_deadline()
        except Stop as stop:
            return stop
        return self._examine() if rule.on_passing else None

    def _examine(self) -> Verdict | None:
        """A first-order method on an infeasible or unbounded model only idles or drifts."""
        if self._seen is None or self._seen.is_held or self._best.error <= self._tol:
            return None
        if self._judge.is_far_out(self._latest):
            return self._judge.unbounded(self._latest)
        if self._record.idle_rounds >= _SUSPICIOUS_IDLING:
            return self._judge.infeasible(self._best)
        return None

    def _conclude_round(self, iterate: Iterate, run: Run) -> Stop | None:
        record, rejected_trial = self._record, iterate is self._seen
        if not rejected_trial:
            self._take(iterate)
        latest = self._latest
        line = Round(
            len(record.history) + 1,
            self._subject.user_objective(latest.objective),
            latest.violation,
            latest.error,
            float(iterate.primal_residual),
            float(iterate.dual_residual),
            float(iterate.penalty),
            time.perf_counter() - self._began,
        )
        record.history.append(line)
        record.evaluations = self._resources.evaluations
        if rejected_trial:
            record.last_progress += 1
        else:
            record.note_progress(latest, self._tol)
        self._save(run)
        logger.debug("%s", line)
        answers = [observe(line) for observe in self._observers]
        if any(answer is True for answer in answers):
            return Stop(Status.interrupted, "The callback asked to stop.")
        return next((answer for answer in answers if isinstance(answer, Stop)), None)

    def _take(self, iterate: Iterate) -> None:
        before = self._latest, self._best
        self._latest, self._seen = self._check(iterate), iterate
        self._judge.observe(self._latest)
        if not self._record.history or self._rank(self._latest) <= self._rank(self._best):
            self._best = self._latest
            self._mismatch = {self._best.point: iterate.mismatch}
        for old in before:
            if old is not self._best and old is not self._origin:
                self._batches.release(old.point)

    def _check(self, iterate: Iterate) -> Check:
        if iterate.is_held:
            return self.checker.check()
        y = iterate.multipliers
        given = y is not None and bool(np.isfinite(y).all())
        if y is None or not given:
            y = self._latest_multipliers()
        self._batches.move_to(*self._subject.consistent(iterate.x, y))
        if iterate.provisional:
            return self.checker.objective_only()
        return self.checker.check() if given else self._with_estimate(self.checker.check())

    def _latest_multipliers(self) -> Floats:
        if not self._batches.n_rows:
            return np.zeros(0)
        return self._batches.vectors(self._latest.point)[1]

    def _with_estimate(self, point: Check, release: bool = True) -> Check:
        """`point`, or the same point with estimated multipliers if those are better."""
        if point.strict_error <= self._tol or not self._batches.n_rows:
            return point
        if not (estimate := self._subject.estimated_multipliers(point.point)):
            return point
        self._batches.move_to(*estimate)
        better, worse = sorted((point, self.checker.check()), key=self._rank)
        if release:
            self._batches.release(worse.point)
        return better

    def _rank(self, point: Check) -> tuple[float, float]:
        return rank(point, self._tol, self._batches.n_rows > 0)

    def _kept(self, stop: Stop | None, rule: LoopRule) -> Check:
        """The best point, except that a published rule that fires is judged on the last one."""
        gave_up = stop is not None and stop.status is Status.stalled
        point = self._latest if gave_up and not rule.on_passing else self._best
        nearly = gave_up and point.feasibility <= self._tol < point.error
        provisional = point.stationarity == math.inf and math.isfinite(point.objective)
        if nearly or provisional:
            self._batches.itself.post(Batch.return_to, point.point)
            point = self.checker.check(thorough=True)
        return self._with_estimate(point, release=False) if nearly else point

    def _save(self, run: Run, force: bool = False) -> None:
        if not (self._checkpoint and (force or self._checkpoint.is_due())):
            return
        with self._checkpoint.timed():
            record, vectors = self._record, self._batches.vectors
            record.origin, record.start_multipliers = vectors(self._origin.point)
            if not self._subject.is_warm:
                record.start_multipliers = np.zeros(0)
            record.start = record.origin if self._start is None else vectors(self._start)[0]
            record.best_x, record.best_multipliers = vectors(self._best.point)
            run.collect_state()
            self._checkpoint.save(record, run.state)
