"""What the loop remembers: the history, the best point, and whether progress is being made."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.verify.kkt import Check

# Progress is an error below this share of the last mark, or an objective better by this share.
_ERROR_GAIN, _POLISHING_GAIN, _OBJECTIVE_GAIN = 0.95, 0.5, 1e-4
# Each stage of the check that a point passes puts its error below any of the stage before.
_STAGE = 1e-30
# Errors above this say little about which point is nearer to the optimum.
_FAR = 0.1


class Round(NamedTuple):
    """One line of a solve's history.

    `objective`, `violation` and `kkt_error` are measured on the original model. The residuals and
    the penalty are the method's own; for Newton the penalty is the barrier parameter.
    """

    round: int
    objective: float
    violation: float
    kkt_error: float
    primal_residual: float
    dual_residual: float
    penalty: float
    seconds: float


def _unset() -> Floats:
    return np.zeros(0)


@dataclass
class Record:
    """`origin` is the model's start. The current method began at `start`, after round `begun`.

    The vectors live in the batches, and are gathered here only for a checkpoint.
    """

    origin: Floats = field(default_factory=_unset)
    start: Floats = field(default_factory=_unset)
    start_multipliers: Floats = field(default_factory=_unset)
    best_x: Floats = field(default_factory=_unset)
    best_multipliers: Floats = field(default_factory=_unset)
    attempt: int = 0
    begun: int = 0
    evaluations: int = 0
    last_progress: int = 0
    mark_error: float = np.inf
    mark_objective: float = np.inf
    history: list[Round] = field(default_factory=list)

    def note_progress(self, latest: Check, tol: float) -> None:
        """Progress is a clearly smaller error, or a clearly better feasible objective."""
        passed, error = latest.error <= tol, latest.error
        if passed:  # now only the stricter error counts, and it must fall faster
            error = latest.strict_error * _STAGE**2
        elif latest.optimality is not None:
            error = min(error, 1 / tol) * _STAGE
        smaller = error < self.mark_error * (_POLISHING_GAIN if passed else _ERROR_GAIN)
        better = (
            not passed
            and latest.feasibility <= tol
            and latest.objective + _OBJECTIVE_GAIN * abs(latest.objective) < self.mark_objective
        )
        if smaller:
            self.mark_error = error
        if better:
            self.mark_objective = latest.objective
        if smaller or better:
            self.last_progress = len(self.history)

    @property
    def idle_rounds(self) -> int:
        return len(self.history) - self.last_progress

    def begin_afresh(self) -> None:
        self.begun = self.last_progress = len(self.history)
        self.mark_error = self.mark_objective = np.inf


def rank(point: Check, tol: float, has_rows: bool) -> tuple[float, float]:
    """Lower is better. Far from stationarity, feasibility and then the objective decide."""
    if point.error <= tol:
        return 0.0, point.strict_error
    if point.optimality is not None:
        return tol, point.error
    if not np.isfinite(point.objective):
        return np.inf, np.inf
    if not has_rows:
        return max(_FAR, 2 * tol), point.objective
    objective = point.objective if point.feasibility <= tol else np.inf
    return max(point.feasibility, min(point.error, max(_FAR, 2 * tol))), objective
