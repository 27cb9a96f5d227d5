"""What the loop remembers: the history, the best point, and whether progress is being made."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.verify.kkt import Check

# Progress is an error below this share of the last mark, or an objective better by this share.
_ERROR_GAIN, _POLISHING_GAIN, _OBJECTIVE_GAIN = 0.95, 0.5, 1e-4
# Long steps along curved rows stay off them by up to the first. There it takes the second gain.
_NEARLY_FEASIBLE, _NEARLY_FEASIBLE_GAIN = 1e-2, 1e-2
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
    mark_nearly_feasible: float = np.inf
    history: list[Round] = field(default_factory=list)

    def note_progress(self, latest: Check, tol: float) -> None:
        """Progress is a clearly smaller error, or a clearly better objective near feasibility."""
        passed, error = latest.error <= tol, latest.error
        if passed:  # now only the stricter error counts, and it must fall faster
            error = latest.strict_error * _STAGE**2
        elif latest.optimality is not None:
            error = min(error, 1 / tol) * _STAGE
        smaller = error < self.mark_error * (_POLISHING_GAIN if passed else _ERROR_GAIN)
        if smaller:
            self.mark_error = error
        if (not passed and self._note_objective(latest, tol)) or smaller:
            self.last_progress = len(self.history)

    def _note_objective(self, latest: Check, tol: float) -> bool:
        objective, better = latest.objective, False
        if latest.feasibility <= tol and _beats(objective, self.mark_objective, _OBJECTIVE_GAIN):
            self.mark_objective, better = objective, True
        if latest.feasibility <= _NEARLY_FEASIBLE and _beats(
            objective, self.mark_nearly_feasible, _NEARLY_FEASIBLE_GAIN
        ):
            self.mark_nearly_feasible, better = objective, True
        return better

    @property
    def idle_rounds(self) -> int:
        return len(self.history) - self.last_progress

    def begin_afresh(self) -> None:
        self.begun = self.last_progress = len(self.history)
        self.mark_error = self.mark_objective = self.mark_nearly_feasible = np.inf


def _beats(objective: float, mark: float, gain: float) -> bool:
    return objective + gain * abs(objective) < mark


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
