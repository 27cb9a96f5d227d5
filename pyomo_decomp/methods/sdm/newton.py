"""Minimises over every block of a colour at once, by projected Newton steps."""

import time

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Mask, entry_rows, max_by, sum_by
from pyomo_decomp.methods.sdm.colour import MERIT_PRECISION, RELATIVE_PRECISION, Colour, projected
from pyomo_decomp.methods.sdm.hessians import BlockDiagonalSolver, block_diagonal_solver

_ARMIJO, _MAX_HALVINGS = 1e-4, 40
# A quadratic falls by half of what its slope predicts. A step that gains more than this fraction
# is too short, as near a singular minimum or a saddle, and is doubled up to so many times.
_SHORT_STEP, _MAX_DOUBLINGS = 0.55, 4
# It is doubled again if the second half of the step gained this fraction of the first.
_STILL_FALLING = 0.25
# A Hessian's first shift is its diagonal times the first factor, plus as much as keeps a flat
# block's step within a million times its variables.
_LEAST_SHIFT, _MAX_RELATIVE_STEP, _TINY = 1e-14, 1e6, 1e-300
# An indefinite block's shift starts from this factor of its diagonal or, as in Ipopt, from a
# fraction of its last shift. It then grows.
_INDEFINITE_SHIFT, _SHIFT_DECAY, _SHIFT_GROWTH, _MAX_SHIFTS = 1e-3, 3, 8, 40


class NewtonDescent:
    """Each block has a shift and a step length of its own."""

    def __init__(self, colour: Colour, deadline: float | None) -> None:
        self.colour, self._deadline = colour, deadline
        self._solver: BlockDiagonalSolver | None = None

    def minimise(self, x: Floats, goal: float, reduction: float, steps: int) -> None:
        """Until each block's gradient is below `goal`, or below `reduction` times its first."""
        # Trial points may be undefined, and an unbounded model's variables come near infinity.
        with np.errstate(all="ignore"):
            self._minimise(x, goal, reduction, steps)

    def _minimise(self, x: Floats, goal: float, reduction: float, steps: int) -> None:
        colour, block, values = self.colour, self.colour.block, x[self.colour.variables]
        merit, moving = colour.merit(x, values), np.ones(colour.count, bool)
        self._last_shift, at_bound = np.zeros(colour.count), None
        for step in range(steps):
            slope = gradient = _finite(colour.gradient(x))
            if colour.bounded:
                slope = projected(gradient, values, colour.lower, colour.upper)
                at_bound = slope != gradient
            size = max_by(block, slope, colour.count)
            if not step:
                target = np.maximum(goal, reduction * size)
            moving &= size > target
            if not (count := np.count_nonzero(moving)) or self._is_late():
                return
            longest = _MAX_RELATIVE_STEP * (1 + max_by(block, values, colour.count))
            direction = self._direction(x, slope, at_bound, size / longest)
            if count < colour.count:
                direction *= moving[block]
            reached, merit = self._line_search(x, values, direction, gradient, merit)
            moved = np.abs(reached - values) > RELATIVE_PRECISION * (1 + np.abs(values))
            if np.count_nonzero(moved) < len(moved):
                moving &= np.bincount(block[moved], minlength=colour.count) > 0
            values = reached

    def _is_late(self) -> bool:
        return self._deadline is not None and time.time() > self._deadline

    def _line_search(
        self, x: Floats, values: Floats, step: Floats, gradient: Floats, before: Floats
    ) -> tuple[Floats, Floats]:
        """Halves each block's step until Armijo's rule holds. Gives the new values and merits."""
        colour, block = self.colour, self.colour.block
        rounding = MERIT_PRECISION * np.abs(before)
        for halvings in range(_MAX_HALVINGS):
            trial = colour.clip(values + step)
            merit = colour.merit(x, trial)
            predicted = np.minimum(sum_by(block, gradient * (trial - values), colour.count), 0.0)
            rejected = merit > before + rounding + _ARMIJO * predicted
            if not halvings:
                short = merit + rounding < before + _SHORT_STEP * predicted
            if not np.count_nonzero(rejected):
                break
            step[rejected[block]] /= 2
        else:
            trial = np.where(rejected[block], values, trial)
            merit = colour.merit(x, trial)
        if np.count_nonzero(short):
            return self._lengthened(x, values, trial, (before, merit), short)
        return trial, merit

    def _lengthened(
        self, x: Floats, values: Floats, best: Floats, merits: tuple[Floats, Floats], short: Mask
    ) -> tuple[Floats, Floats]:
        """Doubles the `short` blocks' steps from `values` to `best`, which have these `merits`."""
        colour, block, (first, lowest) = self.colour, self.colour.block, merits
        for _ in range(_MAX_DOUBLINGS):
            trial = colour.clip(best + short[block] * (best - values))
            merit = colour.merit(x, trial)
            better = short & (merit < lowest)
            short = better & (lowest - merit > _STILL_FALLING * (first - lowest))
            best, lowest = np.where(better[block], trial, best), np.where(better, merit, lowest)
            if not np.count_nonzero(short):
                break
        x[colour.variables] = best
        return best, lowest

    def _direction(
        self, x: Floats, slope: Floats, at_bound: Mask | None, flat_shift: Floats
    ) -> Floats:
        """`flat_shift` limits the step of a block with no curvature."""
        colour, block = self.colour, self.colour.block
        hessian = colour.hessian(x)
        if self._solver is None:
            self._solver = block_diagonal_solver(hessian, block)
            self._entry_row, self._diagonal = (
                entry_rows(hessian),
                hessian.indptr[1:].astype(int) - 1,
            )
        data, diagonal = hessian.data, self._diagonal
        if not _is_finite(data):
            data[~np.isfinite(data)] = 0.0
        if at_bound is not None and at_bound.any():
            data[at_bound[self._entry_row] | at_bound[hessian.indices]] = 0.0
            data[diagonal[at_bound]] = 1.0
        base = data[diagonal]
        scale = max_by(block, base, colour.count)
        shift = _LEAST_SHIFT * scale + flat_shift + _TINY
        last = self._last_shift
        for _ in range(_MAX_SHIFTS):
            data[diagonal] = base + shift[block]
            step, indefinite = self._solver.solve(data, -slope)
            if not np.count_nonzero(indefinite):
                return step
            least = np.where(last > 0, last / _SHIFT_DECAY, _INDEFINITE_SHIFT * scale)
            shift = np.where(indefinite, np.maximum(_SHIFT_GROWTH * shift, least), shift)
            self._last_shift = np.where(indefinite, shift, self._last_shift)
        return -slope


def _is_finite(values: Floats) -> bool:
    return np.count_nonzero(np.isfinite(values)) == len(values)  # twice as quick as `all`


def _finite(values: Floats) -> Floats:
    return values if _is_finite(values) else np.nan_to_num(values)
