"""Newton steps with inertia correction: Algorithm IC of Wächter and Biegler (2006)."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, TypeVar

from pyomo_decomp.batches.group import Role
from pyomo_decomp.methods.newton.barrier import Barrier, BarrierErrors, Direction
from pyomo_decomp.methods.newton.system import Accuracy, Inertia, SchurSystem

# Yields once for each trial that it rejects, since that is a round too; then returns its answer.
T = TypeVar("T")
Trials = Generator[None, None, T]

NEWTON, CORRECTION = "newton", "correction"

# Their delta_w: the least and the largest; and their delta_c over mu^(1/4).
_LEAST, _LARGEST = 1e-20, 1e20
_DUAL = 1e-8
# Each try is a round, so the first is this share of the Hessian's largest entry, within limits.
# They always start at the lower limit. A needlessly large one inflates the multipliers.
_FIRST_SHARE, _SMALLEST_FIRST, _LARGEST_FIRST = 0.1, 1e-4, 1.0
# Their kappa_w: the next step's first try; each further try; and one far above the last.
_DECREASE, _INCREASE, _FAR_INCREASE, _FAR = 1 / 3, 8.0, 100.0, 1e5
# The shift of an unpivoted factorisation can feign negative curvature. After this many steps in a
# row that needed a correction, the exact inertia is used.
_DOUBTFUL_STREAK = 12
# The rows are weighted up to this share of the right-hand side, within these limits.
_ROW_SHARE, _MAX_ROW_WEIGHT, _NEGLIGIBLE_INFEASIBILITY = 1e-2, 1e4, 1e-6
# Least-squares multipliers above this are discarded.
_LARGEST_FIRST_MULTIPLIER = 1e3


@dataclass
class Regularisation:
    """The last multiple of the identity added to the Hessian, and the steps in a row with one.

    `singular_streak` counts the steps in a row whose rows were regularised.
    """

    last: float = 0.0
    streak: int = 0
    singular_streak: int = 0


def _likely_needed(streak: int) -> bool:
    """After two corrections in a row, trying none mostly wastes a round. It is tried in turns."""
    return streak % 4 >= 2


def _row_weight(errors: BarrierErrors) -> float:
    """Without it, a large dual residual would hide that a step does not mend the rows."""
    infeasibility = max(errors.trial.infeasibility.infinity, _NEGLIGIBLE_INFEASIBILITY)
    weight = _ROW_SHARE * errors.of_variables.infinity / infeasibility
    return min(max(weight, 1.0), _MAX_ROW_WEIGHT) if weight == weight else 1.0


class Stepper:
    def __init__(self, barrier: Role[Any], system: SchurSystem, history: Regularisation) -> None:
        self._barrier, self._system, self._history = barrier, system, history

    def newton(
        self, mu: float, errors: BarrierErrors, with_hessian: bool
    ) -> Trials[Direction | None]:
        """Regularise until the inertia is right and the step accurate. None if it never is."""
        history, system, for_rows = self._history, self._system, _DUAL * mu**0.25
        primal = self._raised(0.0) if _likely_needed(history.streak) else 0.0
        dual = for_rows if _likely_needed(history.singular_streak) else 0.0
        if (
            history.streak >= _DOUBTFUL_STREAK
            and not system.pivoted
            and history.last < _SMALLEST_FIRST
        ):
            system.start_pivoting()
        self._barrier.post(Barrier.linearise, with_hessian)
        while primal <= _LARGEST:
            self._barrier.post(Barrier.regularise, primal, dual)
            inertia, accuracy = system.factor(_row_weight(errors)), None
            if inertia is Inertia.MINIMUM:
                self._solve()
                accuracy = system.accuracy()
            if accuracy is Accuracy.GOOD:
                history.last = primal or history.last
                history.streak = history.streak + 1 if primal else 0
                history.singular_streak = history.singular_streak + 1 if dual else 0
                return self._barrier.call(Barrier.direction, NEWTON)
            singular = inertia is Inertia.SINGULAR or accuracy is Accuracy.SINGULAR
            if singular and system.pivoted and not dual and system.has_rows:
                dual = for_rows
            elif accuracy is not Accuracy.FACTOR_AGAIN:
                primal = self._raised(primal)
            yield
        return None

    def _raised(self, primal: float) -> float:
        last = self._history.last
        if primal:
            return primal * (_FAR_INCREASE if primal > _FAR * (last or 1.0) else _INCREASE)
        if last:
            return max(_DECREASE * last, _LEAST)
        first = _FIRST_SHARE * self._barrier.call(Barrier.largest_curvature)
        return min(max(first, _SMALLEST_FIRST), _LARGEST_FIRST)

    def correction(self, length: float) -> Direction:
        """The second-order correction of the last trial, with the same factors."""
        self._barrier.post(Barrier.correct_right, length)
        self._solve()
        return self._barrier.call(Barrier.direction, CORRECTION)

    def estimate_multipliers(self) -> None:
        """Take the multipliers that best explain the gradient, unless they come out large."""
        self._barrier.post(Barrier.linearise_for_multipliers)
        self._barrier.post(Barrier.regularise, 0.0, 0.0)
        if self._system.factor() is Inertia.MINIMUM:
            self._solve()
            direction = self._barrier.call(Barrier.direction, NEWTON)
            if direction.multiplier_size <= _LARGEST_FIRST_MULTIPLIER:
                self._barrier.post(Barrier.accept_multipliers, NEWTON)

    def _solve(self) -> None:
        self._barrier.post(Barrier.load_right)
        self._system.solve()
