"""The coordination loop. It owns limits, history, interruption, checkpoints and the final check."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.coordinate.checkpoint import Checkpoint
from pyomo_decomp.coordinate.record import Record, Round
from pyomo_decomp.methods.base import Iterate, Method, Run, Setting
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.subproblems.sweep import Resources
from pyomo_decomp.verify.kkt import Check, check
from pyomo_decomp.verify.multipliers import estimate_multipliers

logger = logging.getLogger("pyomo_decomp")

# Called after each round. A true answer interrupts the solve.
Observer = Callable[[Round], object]

_RUNAWAY = 1e13
_DRIFT, _DRIFT_ROUNDS = 1e7, 50
_FAR = 0.1
_WORTH_ANOTHER_METHOD = (Status.stalled, Status.block_failed)


@dataclass(frozen=True)
class Ending:
    """`stop` ended the last method, and `detours` says why any before it were given up."""

    status: Status
    stop: Stop
    detours: list[str]
    method: Method
    point: Check
    scaling: Scaling
    history: list[Round]


class Loop:
    """Runs each of `methods` in turn, from the best point so far, until one does not stall."""

    def __init__(
        self,
        setting: Setting,
        resources: Resources,
        max_rounds: int,
        observers: Sequence[Observer],
        checkpoint: Checkpoint | None,
    ) -> None:
        self._reading, self._resources, self._max_rounds = setting.reading, resources, max_rounds
        self._observers, self._checkpoint = observers, checkpoint
        x, y = setting.start, np.zeros(0) if setting.multipliers is None else setting.multipliers
        self._record = record = Record(x, x, y, x, np.zeros(setting.problem.n_rows))
        if checkpoint:
            checkpoint.restore("record", record)
        if record.origin is not x:
            setting = replace(
                setting, scaling=setting.reading.scaling.refined(setting.problem, record.origin)
            )
        self._setting, self._tol = setting, setting.tol
        resources.evaluations = record.evaluations
        self._began = time.perf_counter() - (record.history[-1].seconds if record.history else 0)
        self._best = self._latest = self._check(record.best_x, record.best_multipliers)
        self._first_objective = setting.problem.objective(record.origin)
        self._abyss = -_RUNAWAY * (1 + abs(self._first_objective) + setting.objective_size)
        self._seen: Iterate | None = None

    def run(self, methods: Sequence[Method]) -> Ending:
        record, detours = self._record, list[str]()
        while True:
            method = methods[record.attempt]
            try:
                stop = self._hopeless() or self._attempt(method)
            except Stop as raised:
                stop = raised
            except KeyboardInterrupt:
                stop = Stop(Status.interrupted, "Interrupted by the user.")
            stop = self._credible(stop)
            point = self._final_point(method, stop)
            status: Status = Status.stalled if stop.status is Status.converged else stop.status
            if point.error <= self._tol:
                status = Status.converged
            if status not in _WORTH_ANOTHER_METHOD or method is methods[-1]:
                return Ending(
                    status, stop, detours, method, point, self._setting.scaling, record.history
                )
            detours.append(
                f"After round {len(record.history)}, '{method.name}' was {status}: {stop.cause} "
                f"Moved to '{methods[record.attempt + 1].name}' from the best point."
            )
            logger.info("%s", detours[-1])
            record.begin_next_attempt()

    def _hopeless(self) -> Stop | None:
        """Settles what needs no method."""
        problem = self._setting.problem
        constant = np.diff(problem.rows.pattern.indptr) == 0
        if largest(problem.excess(problem.rows.offset) * constant) > self._tol:
            return Stop(Status.infeasible, "A constraint with no free variable is violated.")
        return None if problem.n_variables else Stop(Status.stalled, "There is no free variable.")

    def _credible(self, stop: Stop) -> Stop:
        """A verdict on the model that the points seen contradict is the method's own failure."""
        seen_feasible = max(self._best.violation, self._best.feasibility) <= self._tol
        if stop.status is Status.infeasible and seen_feasible:
            return Stop(Status.stalled, "The method left the feasible set, and found no way back.")
        return stop

    def _attempt(self, method: Method) -> Stop:
        record = self._record
        known = record.start_multipliers if len(record.start_multipliers) else None
        run = method.begin(
            replace(self._setting, start=record.start, multipliers=known).scaled_for(method)
        )
        if self._checkpoint:
            self._checkpoint.restore("state", run.state)
        rounds = run.rounds(self._resources)
        while not (stop := self._reason_to_stop(method)):
            try:
                iterate = next(rounds)
            except StopIteration as end:
                stop = Stop(Status.stalled, end.value)
                break
            if stop := self._conclude_round(iterate, run):
                break
        if self._checkpoint:
            self._checkpoint.save(record, run.state, force=True)
        return stop

    def _reason_to_stop(self, method: Method) -> Stop | None:
        record, best, deadline = self._record, self._best, self._resources.pool.deadline
        done = len(record.history) - record.begun
        if method.safeguarded and done and best.error <= self._tol:
            # Converged. A few more rounds are allowed for the stricter error.
            if best.strict_error <= self._tol or record.idle_rounds > max(8, done // 4):
                return Stop(Status.stalled, "")
        elif method.safeguarded and record.idle_rounds >= method.patience:
            return Stop(Status.stalled, f"No progress in the last {method.patience} rounds.")
        if self._runs_away():
            if method.safeguarded and self._latest.objective > self._first_objective:
                return Stop(Status.stalled, "The iterates run away while the objective worsens.")
            return Stop(Status.diverged, "The iterates run away, so the model may be unbounded.")
        if len(record.history) >= self._max_rounds:
            return Stop(Status.round_limit, f"Reached max_rounds = {self._max_rounds}.")
        if deadline is not None and time.time() >= deadline:
            return Stop(Status.time_limit, "Reached the time limit.")
        return None

    def _runs_away(self) -> bool:
        latest, recent = self._latest, self._record.history[-_DRIFT_ROUNDS:]
        growth = largest(latest.x) / (1 + largest(self._record.origin))
        if not growth < _RUNAWAY or latest.objective < self._abyss:
            return True
        if growth < _DRIFT or len(recent) < _DRIFT_ROUNDS:
            return False
        # Far out, still gaining, no nearer to being stationary, and with nothing ahead.
        gaining = self._reading.sense * (recent[-1].objective - recent[0].objective) < 0
        stuck = recent[-1].kkt_error > 0.9 * recent[0].kkt_error
        return (
            gaining and stuck and _open_ended(self._setting.problem, self._record.origin, latest.x)
        )

    def _conclude_round(self, iterate: Iterate, run: Run) -> Stop | None:
        record = self._record
        if iterate is not self._seen:
            self._seen, self._latest = (
                iterate,
                replace(self._judge(iterate), mismatch=iterate.mismatch),
            )
        latest = self._latest
        if not record.history or self._rank(latest) <= self._rank(self._best):
            self._best, record.best_x, record.best_multipliers = (
                latest,
                latest.x,
                latest.multipliers,
            )
        line = Round(
            len(record.history) + 1,
            self._reading.user_objective(latest.objective),
            latest.violation,
            latest.error,
            float(iterate.primal_residual),
            float(iterate.dual_residual),
            float(iterate.penalty),
            time.perf_counter() - self._began,
        )
        record.history.append(line)
        record.evaluations = self._resources.evaluations
        record.note_progress(latest, self._tol)
        if self._checkpoint:
            self._checkpoint.save(record, run.state)
        logger.debug("%s", line)
        if any([observe(line) is True for observe in self._observers]):  # noqa: C419 - call all
            return Stop(Status.interrupted, "The callback asked to stop.")
        return None

    def _check(self, x: Floats, multipliers: Floats) -> Check:
        return check(self._setting.problem, self._setting.scaling, x, multipliers, self._tol)

    def _judge(self, iterate: Iterate) -> Check:
        if iterate.multipliers is not None and np.isfinite(iterate.multipliers).all():
            return self._check(iterate.x, iterate.multipliers)
        return self._with_estimate(self._check(iterate.x, self._latest.multipliers))

    def _with_estimate(self, point: Check) -> Check:
        """`point`, or the same point with estimated multipliers if those are better."""
        if point.strict_error <= self._tol or not len(point.multipliers):
            return point
        estimate = estimate_multipliers(self._setting.problem, self._setting.scaling, point.x)
        return min(
            point, replace(self._check(point.x, estimate), mismatch=point.mismatch), key=self._rank
        )

    def _rank(self, point: Check) -> tuple[float, float]:
        """Lower is better. Far from stationarity, feasibility and then the objective decide."""
        if point.error <= self._tol:
            return 0.0, point.strict_error
        if not np.isfinite(point.objective):
            return np.inf, np.inf
        if not len(point.multipliers):
            return _FAR, point.objective
        feasible = point.feasibility <= self._tol
        return max(
            point.feasibility, min(point.error, _FAR)
        ), point.objective if feasible else np.inf

    def _final_point(self, method: Method, stop: Stop) -> Check:
        """The best point, except where the last one is what the ending is about."""
        own_rule = stop.status is Status.stalled and not method.safeguarded
        runaway = stop.status is Status.diverged and np.isfinite(self._latest.objective)
        point = (
            self._latest if own_rule or runaway or stop.status is Status.infeasible else self._best
        )
        if self._best.error <= self._tol and not own_rule:
            point = self._best
        promising = point.feasibility <= self._tol < point.error and stop.status is Status.stalled
        return self._with_estimate(point) if promising else point


def _open_ended(problem: Problem, origin: Floats, x: Floats) -> bool:
    """Whether neither a bound nor a linear row stands in the way of the largest variable."""
    way, column = x - origin, np.abs(x).argmax()
    if np.isfinite((problem.upper if x[column] > 0 else problem.lower)[column]):
        return False
    jacobian = problem.rows.jacobian(x)
    linear = abs(jacobian - problem.rows.jacobian(origin)).sum(axis=1) == 0
    involved = problem.rows.pattern[:, [column]].toarray().ravel() > 0
    change = jacobian @ way
    ahead = np.where(change > 0, problem.row_upper, problem.row_lower)
    head_on = np.abs(change) > 0.5 * (abs(jacobian) @ np.abs(way))
    return not (linear & involved & head_on & np.isfinite(ahead)).any()
