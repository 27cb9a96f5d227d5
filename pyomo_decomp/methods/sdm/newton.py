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
        colour, block = self.colour, self.colour.block
        merit, moving = colour.merit(x, x[colour.variables]), np.ones(colour.count, bool)
        self._last_shift = np.zeros(colour.count)
        for step in range(steps):
            slope = gradient = _finite(colour.gradient(x))
            if colour.bounded:
                slope = projected(gradient, x[colour.variables], colour.lower, colour.upper)
            size = max_by(block, slope, colour.count)
            if not step:
                target = np.maximum(goal, reduction * size)
            moving &= size > target
            if not moving.any() or (self._deadline and time.time() > self._deadline):
                return
            direction = self._direction(x, slope, slope != gradient, size) * moving[block]
            merit, moved = self._line_search(x, direction, gradient, merit)
            moving &= moved

    def _line_search(
        self, x: Floats, step: Floats, gradient: Floats, before: Floats
    ) -> tuple[Floats, Mask]:
        """Halves each block's step until Armijo's rule holds. Gives the merits, and who moved."""
        colour, block = self.colour, self.colour.block
        values, rounding = x[colour.variables], MERIT_PRECISION * np.abs(before)
        for halvings in range(_MAX_HALVINGS):
            trial = colour.clip(values + step)
            merit = colour.merit(x, trial)
            predicted = np.minimum(sum_by(block, gradient * (trial - values), colour.count), 0.0)
            rejected = merit > before + rounding + _ARMIJO * predicted
            if not halvings:
                short = merit + rounding < before + _SHORT_STEP * predicted
            if not rejected.any():
                break
            step[rejected[block]] /= 2
        else:
            trial = np.where(rejected[block], values, trial)
            merit = colour.merit(x, trial)
        if short.any():
            trial, merit = self._lengthened(x, values, trial, (before, merit), short)
        moved = np.zeros(colour.count, bool)
        moved[block[np.abs(trial - values) > RELATIVE_PRECISION * (1 + np.abs(values))]] = True
        return merit, moved

    def _lengthened(
        self, x: Floats, values: Floats, best: Floats, merits: tuple[Floats, Floats], short: Mask
    ) -> tuple[Floats, Floats]:
        """Doubles the `short` blocks' steps from `values` to `best`, which have these `merits`."""
        colour, block, (first, lowest) = self.colour, self.colour.block, merits
        for _ in range(_MAX_DOUBLINGS):
            trial = colour.clip(best + short[block] * (best - values))
            merit = colour.merit(x, trial)
            better = short & (merit < lowest)
            with np.errstate(invalid="ignore"):
                short = better & (lowest - merit > _STILL_FALLING * (first - lowest))
            best, lowest = np.where(better[block], trial, best), np.where(better, merit, lowest)
            if not short.any():
                break
        x[colour.variables] = best
        return best, lowest

    def _direction(self, x: Floats, slope: Floats, at_bound: Mask, size: Floats) -> Floats:
        colour, block = self.colour, self.colour.block
        hessian = colour.hessian(x)
        if self._solver is None:
            self._solver, self._entry_row = (
                block_diagonal_solver(hessian, block),
                entry_rows(hessian),
            )
        data, diagonal = hessian.data, hessian.indptr[1:] - 1
        data[~np.isfinite(data)] = 0.0
        if at_bound.any():
            data[at_bound[self._entry_row] | at_bound[hessian.indices]] = 0.0
        base = data[diagonal] + at_bound
        scale = max_by(block, base, colour.count)
        with np.errstate(over="ignore"):  # an unbounded model's variables come near infinity
            longest = _MAX_RELATIVE_STEP * (1 + max_by(block, x[colour.variables], colour.count))
        shift = _LEAST_SHIFT * scale + size / longest + _TINY
        last = self._last_shift
        for _ in range(_MAX_SHIFTS):
            data[diagonal] = base + shift[block]
            step, indefinite = self._solver.solve(data, -slope)
            if not indefinite.any():
                return step
            least = np.where(last > 0, last / _SHIFT_DECAY, _INDEFINITE_SHIFT * scale)
            shift = np.where(indefinite, np.maximum(_SHIFT_GROWTH * shift, least), shift)
            self._last_shift = np.where(indefinite, shift, self._last_shift)
        return -slope


def _finite(values: Floats) -> Floats:
    return values if np.isfinite(values).all() else np.nan_to_num(values)
