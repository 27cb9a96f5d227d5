"""What the loop remembers: the history, the best point, and whether progress is being made."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.verify.kkt import Check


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


@dataclass
class Record:
    """`origin` is the model's start. The current method began at `start`, after round `begun`."""

    origin: Floats
    start: Floats
    start_multipliers: Floats
    best_x: Floats
    best_multipliers: Floats
    attempt: int = 0
    begun: int = 0
    evaluations: int = 0
    last_progress: int = 0
    mark_error: float = np.inf
    mark_objective: float = np.inf
    history: list[Round] = field(default_factory=list)

    def note_progress(self, latest: Check, tol: float) -> None:
        """Progress is a clearly smaller error, or a clearly better feasible objective."""
        passed = latest.error <= tol
        # Once the check passes, only the stricter error counts, and it must fall faster.
        error = latest.strict_error * 1e-20 if passed else latest.error
        smaller = error < self.mark_error * (0.5 if passed else 0.95)
        better = (
            not passed
            and latest.feasibility <= tol
            and latest.objective + 1e-4 * abs(latest.objective) < self.mark_objective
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

    def begin_next_attempt(self) -> None:
        self.attempt += 1
        self.start, self.start_multipliers = self.best_x, np.zeros(0)
        self.begun = self.last_progress = len(self.history)
        self.mark_error = self.mark_objective = np.inf
