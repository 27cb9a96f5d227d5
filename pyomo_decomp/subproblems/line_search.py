"""The length of a Newton step on a block's barrier problem.

A block's nearest point to its targets often lies on a sharp bend of its rows, such as a smoothed
phase change. Full steps jump to and fro across the bend, and a filter accepts them all, since they
lower the objective and the violation in turn. An exact penalty function does not (Nocedal and
Wright, 2006, section 18.3).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats

# Armijo's share of the predicted decrease. The usual 1e-4 would pass a jump to the mirror image.
_SUFFICIENT = 0.1
# Each row's weight is at least this many times its multiplier.
_MARGIN = 2.0
_MAX_HALVINGS = 14


class Values(NamedTuple):
    """The barrier objective and the rows' violations; or their changes along a direction."""

    objective: float
    violation: Floats


class Direction(NamedTuple):
    """A Newton step, the longest part of it that stays inside the limits, and its linear model.

    `correction` gives the step that removes a violation, from the same factors.
    """

    move: Floats
    longest: float
    change: Values
    correction: Callable[[Floats], Floats]


class LineSearch:
    """Backtracks on an l1 merit function. With a weight for each row, their scales do not matter.

    The weights only rise, or the steps could cycle.
    """

    def __init__(self, n_rows: int) -> None:
        self.weights = np.zeros(n_rows)

    def raise_weights(self, multipliers: Floats) -> None:
        self.weights = np.maximum(self.weights, _MARGIN * np.abs(multipliers))

    def search(
        self,
        start: Values,
        direction: Direction,
        values_after: Callable[[Floats], Values],
        rounding: float,
    ) -> Floats | None:
        """A step that lowers the merit, for which `values_after` was last called; or None."""
        weights, change = self._descending_weights(start, direction.change), direction.change

        def merit(values: Values) -> float:
            return values.objective + float(weights @ np.abs(values.violation))

        for halvings in range(_MAX_HALVINGS):
            length = direction.longest / 2**halvings
            linear = Values(
                start.objective + length * change.objective,
                start.violation + length * change.violation,
            )
            # Shifted factors leave the rows slightly violated, so even the model can rise.
            predicted = merit(linear) - merit(start)
            allowed = merit(start) + max(_SUFFICIENT * predicted, 2 * predicted) + rounding
            step = length * direction.move
            if merit(reached := values_after(step)) <= allowed:
                return step
            if not halvings and np.isfinite(reached.violation).all():
                step = step + direction.correction(reached.violation - linear.violation)
                if merit(values_after(step)) <= allowed:
                    return step
        return None

    def _descending_weights(self, start: Values, change: Values) -> Floats:
        """Negative curvature across the rows can make the objective outweigh the violation."""
        penalty = float(self.weights @ np.abs(start.violation))
        if change.objective > penalty / _MARGIN > 0:
            return self.weights * (_MARGIN * change.objective / penalty)
        return self.weights
