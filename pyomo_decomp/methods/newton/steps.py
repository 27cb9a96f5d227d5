"""Newton steps for the barrier problem, with inertia correction."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.methods.newton.barrier import Barrier, Primal
from pyomo_decomp.methods.newton.system import SchurSystem

# Yields once for each trial that it rejects, since that is a round too; then returns its answer.
T = TypeVar("T")
Trials = Generator[None, None, T]

_RIGID = 1e20
_MAX_CONVEXIFICATION = 1e20


@dataclass
class Convexification:
    """The last multiple of the identity added to the Hessian, and the steps in a row with one."""

    last: float = 0.0
    streak: int = 0


class Stepper:
    """Factors the Newton system with the slacks eliminated, and solves it."""

    def __init__(self, barrier: Barrier, system: SchurSystem, memory: Convexification) -> None:
        self._barrier, self._system, self._memory = barrier, system, memory

    def factor(
        self,
        point: Primal,
        objective_weight: float = 1.0,
        proximity: Floats | float = 0.0,
        softness: float = 0.0,
    ) -> Trials[bool]:
        """Add to the Hessian until the inertia is right, by Wächter and Biegler's schedule.

        `proximity` adds to the diagonal, and `softness` lets each row miss by that times its
        multiplier. Restoration uses both.
        """
        memory, diagonal = self._memory, self._barrier.curvature(point) + proximity
        # After several corrections in a row, trying none would only waste a round.
        extra = memory.last / 3 if memory.streak % 4 >= 2 else 0.0
        while not self._factor(point.w, objective_weight, point.y, diagonal + extra, softness):
            if extra == 0:
                extra = max(memory.last / 3, 1e-20) if memory.last else 1e-4
            else:
                extra *= 8 if memory.last else 100
            if extra > _MAX_CONVEXIFICATION:
                return False
            yield
        memory.last = extra or memory.last
        memory.streak = memory.streak + 1 if extra else 0
        return True

    def _factor(
        self, w: Floats, objective_weight: float, y: Floats, diagonal: Floats, softness: float
    ) -> bool:
        barrier, n = self._barrier, self._barrier.n
        self._give = np.where(barrier.fixed[n:], 0.0, 1 / np.maximum(diagonal[n:], 1 / _RIGID))
        reduced = np.concatenate(
            [np.where(barrier.fixed[:n], _RIGID, diagonal[:n]), -self._give - softness]
        )
        scaling = barrier.scaling
        return self._system.factor(
            barrier.x(w), objective_weight * scaling.objective, y * scaling.rows, reduced
        )

    def solve(self, gradient: Floats, residual: Floats) -> tuple[Floats, Floats]:
        """The steps in w and y that zero the linearised `gradient` and `residual`."""
        n, pull = self._barrier.n, np.where(self._barrier.fixed, 0.0, -gradient)
        with np.errstate(all="ignore"):
            solution = self._system.solve(
                np.concatenate([pull[:n], self._give * pull[n:] - residual])
            )
            step = np.concatenate([solution[:n], self._give * (pull[n:] + solution[n:])])
        return np.where(self._barrier.fixed, 0.0, step), solution[n:]

    def least_squares_multipliers(self, point: Primal) -> Floats:
        """The multipliers that best explain the gradient; zero if they come out large."""
        barrier, none = self._barrier, np.zeros(len(point.y))
        if not self._factor(point.w, 0.0, none, np.ones(len(point.w)), 0.0):
            return none
        y = self.solve(barrier.objective_gradient(point.w) - barrier.bound_pull(point), none)[1]
        return y if np.abs(y).max() <= 1e3 else none
