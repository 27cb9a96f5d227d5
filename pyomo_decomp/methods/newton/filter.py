"""Which trial points a line search accepts: section 2.3 of Wächter and Biegler (2006)."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.methods.newton.barrier import Trial

# Their gamma_theta, gamma_phi, eta_phi, s_theta, s_phi and gamma_alpha.
_INFEASIBILITY_MARGIN = 1e-5
_MERIT_MARGIN = 1e-8
_ARMIJO = 1e-8
_INFEASIBILITY_POWER = 1.1
_SLOPE_POWER = 2.3
_LENGTH_MARGIN = 0.05
# Their theta_max and theta_min, as multiples of the first infeasibility.
_MOST_INFEASIBLE, _NEARLY_FEASIBLE = 1e4, 1e-4
# Ipopt's obj_max_inc: no gain in feasibility is worth this many times the merit.
_MAX_RISE = 1e5
# After this many steps in a row that only the filter cut short it is cleared, as often at most.
_BLOCKED_STEPS = 5
_SHORTEST = 1e-14
_MERIT_ROUNDING = 1e-14


def _noise(merit: float) -> float:
    return _MERIT_ROUNDING * max(1.0, abs(merit))


class Reference(NamedTuple):
    """The iterate that trials must improve on, and the merit's slope along the step from it."""

    infeasibility: float
    merit: float
    slope: float

    def is_improved_by(self, trial: Trial) -> bool:
        """Sufficient decrease of either measure: their (18)."""
        return (
            trial.infeasibility.one <= (1 - _INFEASIBILITY_MARGIN) * self.infeasibility
            or self._gain(trial) >= _MERIT_MARGIN * self.infeasibility
        )

    def promises_descent(self, length: float) -> bool:
        """The switching condition: their (19)."""
        descent = min(-self.slope, 1e100) ** _SLOPE_POWER if self.slope < 0 else 0.0
        return length * descent > min(self.infeasibility, 1e200) ** _INFEASIBILITY_POWER

    def meets_armijo(self, trial: Trial, length: float) -> bool:
        return self._gain(trial) >= -_ARMIJO * length * self.slope

    def explodes(self, trial: Trial) -> bool:
        return -self._gain(trial) > _MAX_RISE * max(10.0, abs(self.merit))

    def _gain(self, trial: Trial) -> float:
        return self.merit - trial.merit + _noise(trial.merit)


@dataclass
class Filter:
    """Pairs of (infeasibility, merit) that a new point must improve on."""

    unit: float = 1.0
    pairs: Floats = field(default_factory=lambda: np.empty((0, 2)))
    blocked: int = 0
    resets: int = 0
    last_rejection_was_mine: bool = False

    def clear(self) -> None:
        self.pairs, self.blocked = np.empty((0, 2)), 0

    def add(self, reference: Reference) -> None:
        infeasibility, merit, _ = reference
        corner = (1 - _INFEASIBILITY_MARGIN) * infeasibility, merit - _MERIT_MARGIN * infeasibility
        self.pairs = np.concatenate([self.pairs, [corner]])

    def is_nearly_feasible(self, reference: Reference) -> bool:
        return reference.infeasibility <= _NEARLY_FEASIBLE * self.unit

    def admits(self, trial: Trial) -> bool:
        infeasibility, merit = trial.infeasibility.one, trial.merit - _noise(trial.merit)
        dominated = (infeasibility > self.pairs[:, 0]) & (merit > self.pairs[:, 1])
        return infeasibility <= _MOST_INFEASIBLE * self.unit and not dominated.any()

    def accepts(self, reference: Reference, trial: Trial, length: float) -> bool:
        """Whether `trial` will do. If so, the filter is updated."""
        if not math.isfinite(trial.merit + trial.infeasibility.one):
            return False
        descent, armijo = reference.promises_descent(length), reference.meets_armijo(trial, length)
        if descent and self.is_nearly_feasible(reference):
            better = armijo
        else:
            better = reference.is_improved_by(trial) and not reference.explodes(trial)
        if not (better and self.admits(trial)):
            self.last_rejection_was_mine = better
            return False
        self.blocked = self.blocked + 1 if self.last_rejection_was_mine else 0
        self.last_rejection_was_mine = False
        if self.blocked >= _BLOCKED_STEPS > self.resets:
            self.clear()
            self.resets += 1
        if not (descent and armijo):
            self.add(reference)
        return True

    def shortest_length(self, reference: Reference) -> float:
        """Below this no length can be accepted: their (23)."""
        infeasibility, _, slope = reference
        length = _INFEASIBILITY_MARGIN
        if slope < 0:
            length = min(length, _MERIT_MARGIN * infeasibility / -slope)
        if -1e100 < slope < -1e-100 and self.is_nearly_feasible(reference):
            length = min(length, infeasibility**_INFEASIBILITY_POWER / (-slope) ** _SLOPE_POWER)
        return max(_LENGTH_MARGIN * length, _SHORTEST)
