"""Block descent on a smooth merit, with all blocks of one colour moving in one vectorised step."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.anderson import Anderson
from pyomo_decomp.algebra.arrays import Assembler, Floats, Ints, entry_rows, max_by, members, sum_by
from pyomo_decomp.algebra.factorisation import Factorisation, upper_triangle
from pyomo_decomp.algebra.functions import Functions
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.structure.incidence import colouring

# Two numbers that differ by less than this, relatively, may differ by rounding alone.
_RELATIVE_PRECISION = 4e-16
# The same for a merit, which is a sum.
_MERIT_PRECISION = 4 * _RELATIVE_PRECISION
_ARMIJO = 1e-4
_MAX_HALVINGS = 40
# A Hessian's first shift is its diagonal times the first factor, plus as much as keeps a flat
# block's step within a million times its variables. An indefinite block's shift then grows.
_LEAST_SHIFT, _MAX_RELATIVE_STEP = 1e-14, 1e6
_INDEFINITE_SHIFT, _SHIFT_GROWTH, _MAX_SHIFTS = 1e-3, 8, 40
# A parabola's probes, relative to the variable: the first, and the least that rounding allows.
_FIRST_PROBE, _SMALLEST_PROBE = 0.1, 1e-5
# A parabola is trusted this many probes far, and its probe shrinks this many times at most.
_TRUSTED_PROBES, _PROBE_SHRINK = 10, 8
# The longest extrapolation, in sweeps: Anderson's, and as doublings of the sweep.
_MAX_ANDERSON_STEP, _MAX_DOUBLINGS = 1e6, 30


class RowPenalty(Protocol):
    """A function of each row's value that is added to the objective."""

    def __call__(self, values: Floats, rows: Ints | slice) -> tuple[Floats, Floats, Floats]:
        """The penalties of `rows`, and their first and second derivatives."""


@dataclass(eq=False)
class Colour:
    """Blocks with no function in common. Each evaluates only its own terms and rows.

    `block` gives each of `variables` its block, numbered from zero.
    """

    problem: Problem
    variables: Ints
    block: Ints
    penalty: RowPenalty | None = None

    def __post_init__(self) -> None:
        problem = self.problem
        self.count, self.evaluations = int(self.block.max()) + 1, 0
        self.lower, self.upper = problem.lower[self.variables], problem.upper[self.variables]
        self._position = np.full(problem.n_variables, -1)
        self._position[self.variables] = np.arange(len(self.variables))
        self._terms, _, self._term_block = self._own(problem.terms)
        self._rows, self._row_ids, self._row_block = self._own(problem.rows)

    def _own(self, functions: Functions) -> tuple[Functions, Ints, Ints]:
        position, block = self._position[functions.entry_column], np.full(len(functions), -1)
        block[functions.entry_function[position >= 0]] = self.block[position[position >= 0]]
        own = np.flatnonzero(block >= 0)
        return functions if len(own) == len(functions) else functions.take(own), own, block[own]

    def _penalties(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        assert self.penalty
        return self.penalty(self._rows.values(x), self._row_ids)

    def merit(self, x: Floats, values: Floats) -> Floats:
        """Set the colour's variables in `x` to `values`, and give each block's merit there."""
        x[self.variables] = values
        self.evaluations += self.count
        merit = sum_by(self._term_block, self._terms.values(x), self.count)
        if self.penalty:
            merit += sum_by(self._row_block, self._penalties(x)[0], self.count)
        merit[np.isnan(merit)] = np.inf
        return merit

    def gradient(self, x: Floats) -> Floats:
        gradient = self._terms.gradient(x)
        if self.penalty:
            gradient += self._rows.gradient(x, self._penalties(x)[1])
        return gradient[self.variables]

    @cached_property
    def _entries(self) -> tuple[Ints, Ints, Ints, Assembler]:
        """Hessian entries within blocks, and the pairs of a row's partials that add to them."""
        mine = np.flatnonzero(self._position[self._rows.entry_column] >= 0)
        by_row = members(self._rows.entry_function[mine], len(self._rows))
        left, right = (mine[side] for side in (by_row.T @ by_row).tocoo().coords)
        columns = self._rows.entry_column
        left, right = (side[columns[left] <= columns[right]] for side in (left, right))
        sides = zip(
            self._terms.hessian_entries,
            self._rows.hessian_entries,
            (columns[left], columns[right]),
            strict=True,
        )
        first, second = (self._position[np.concatenate(side)] for side in sides)
        inside = np.flatnonzero((first >= 0) & (second >= 0))
        return (
            left,
            right,
            inside,
            upper_triangle(first[inside], second[inside], len(self.variables)),
        )

    def hessian(self, x: Floats) -> sp.csr_array:
        """The lower triangle, always with one pattern and a full diagonal."""
        left, right, inside, assemble = self._entries
        parts = [self._terms.hessian(x)]
        if self.penalty:
            (_, slope, curvature), partials = self._penalties(x), self._rows.partials(x)
            outer = curvature[self._rows.entry_function[left]] * partials[left] * partials[right]
            parts += self._rows.hessian(x, slope), outer
        return assemble(
            np.concatenate([np.concatenate(parts)[inside], np.zeros(len(self.variables))])
        )


def colours(problem: Problem, owner: Ints, penalty: RowPenalty | None = None) -> list[Colour]:
    """Splits the blocks that `owner` gives into colours."""
    patterns = sp.vstack([problem.terms.pattern, problem.rows.pattern], "csr")
    colour = colouring((members(owner, int(owner.max()) + 1) @ patterns.T).tocsr())[owner]
    groups = (np.flatnonzero(colour == number) for number in np.unique(colour))
    return [
        Colour(problem, g, np.unique(owner[g], return_inverse=True)[1], penalty) for g in groups
    ]


def projected(gradient: Floats, x: Floats, lower: Floats, upper: Floats) -> Floats:
    """The gradient, less what pushes against an active bound."""
    return np.where(
        ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)), 0.0, gradient
    )


class NewtonDescent:
    """Projected Newton steps, with a shift and a step length of its own for each block."""

    def __init__(self, colour: Colour, deadline: float | None) -> None:
        self.colour, self._deadline = colour, deadline
        self._factors: Factorisation | None = None

    def minimise(self, x: Floats, goal: float, reduction: float, steps: int) -> None:
        """Until each block's gradient is below `goal`, or below `reduction` times its first."""
        colour, block = self.colour, self.colour.block
        merit, moving = colour.merit(x, x[colour.variables]), np.ones(colour.count, bool)
        for step in range(steps):
            values = x[colour.variables]
            gradient = np.nan_to_num(colour.gradient(x))
            slope = projected(gradient, values, colour.lower, colour.upper)
            size = max_by(block, slope, colour.count)
            if not step:
                target = np.maximum(goal, reduction * size)
            moving &= size > target
            if not moving.any() or (self._deadline and time.time() > self._deadline):
                return
            direction = self._direction(x, slope, (slope == 0) & (gradient != 0), size)
            length = moving * 1.0
            for _ in range(_MAX_HALVINGS):
                trial = np.clip(values + length[block] * direction, colour.lower, colour.upper)
                reached = colour.merit(x, trial)
                predicted = sum_by(block, gradient * (trial - values), colour.count).clip(max=0)
                rejected = reached > merit + _ARMIJO * predicted + _MERIT_PRECISION * np.abs(merit)
                if not rejected.any():
                    break
                length[rejected] /= 2
            else:
                reached = colour.merit(x, np.where(rejected[block], values, trial))
            moving &= ~rejected & (
                max_by(block, (trial - values) / (1 + np.abs(values)), colour.count)
                > _RELATIVE_PRECISION
            )
            merit = reached

    def _direction(self, x: Floats, slope: Floats, at_bound: np.ndarray, size: Floats) -> Floats:
        colour, block = self.colour, self.colour.block
        hessian = colour.hessian(x)
        if self._factors is None:
            self._factors, self._entry_row = Factorisation(hessian.T), entry_rows(hessian)
        data, diagonal = np.nan_to_num(hessian.data, posinf=0, neginf=0), hessian.indptr[1:] - 1
        if at_bound.any():
            data[at_bound[self._entry_row] | at_bound[hessian.indices]] = 0.0
        base = data[diagonal] + at_bound
        scale = max_by(block, base, colour.count)
        shift = (
            _LEAST_SHIFT * scale
            + (1 / _MAX_RELATIVE_STEP)
            * size
            / (1 + max_by(block, x[colour.variables], colour.count))
            + 1e-300
        )
        for _ in range(_MAX_SHIFTS):
            data[diagonal] = base + shift[block]
            if self._factors.factor(data) == len(base):
                return -self._factors.solve(slope)
            indefinite = np.unique(block[self._factors.order[~(self._factors.pivots > 0)]])
            shift[indefinite] = np.maximum(
                _SHIFT_GROWTH * shift[indefinite], _INDEFINITE_SHIFT * scale[indefinite]
            )
        return -slope


def spent(used: list[Colour]) -> int:
    """The evaluations of these colours since they were last asked."""
    total = sum(colour.evaluations for colour in used)
    for colour in used:
        colour.evaluations = 0
    return total


def first_probe(x: Floats) -> Floats:
    return _FIRST_PROBE * (1 + np.abs(x))


def line_searches(
    colour: Colour, x: Floats, probe: Floats, overshoot: float = 1.0
) -> tuple[Floats, Floats]:
    """One derivative-free parabolic search on each one-variable block.

    It steps `overshoot` times as far as the vertex, which below 2 still descends.
    `probe` holds a step for every variable, and is updated. Returns the merits before and after.
    """
    start, lower, upper = x[colour.variables], colour.lower, colour.upper
    h = np.minimum(probe[colour.variables], (upper - lower) / 3)
    near = np.where(start + h <= upper, h, -h)
    far = np.where((lower <= start - near) & (start - near <= upper), -near, 2 * near)
    here, at_near, at_far = (colour.merit(x, start + move) for move in (0.0, near, far))
    with np.errstate(all="ignore"):
        chord = (at_near - here) / near
        curvature = ((at_far - here) / far - chord) / (far - near)
        slope = chord - curvature * near
        vertex = np.nan_to_num(
            np.where(curvature > 0, -slope / (2 * curvature), -np.sign(slope) * np.inf)
        )
    trusted = _TRUSTED_PROBES * h / overshoot
    value = np.clip(start + overshoot * np.clip(vertex, -trusted, trusted), lower, upper)
    best = colour.merit(x, value)
    # Near the minimum the parabola knows more than the rounded merits do.
    best -= _MERIT_PRECISION * np.abs(here)
    if overshoot > 1:
        best[best <= here] = -np.inf
    for move, merit in ((0.0, here), (near, at_near), (far, at_far)):
        value, best = np.where(merit < best, start + move, value), np.minimum(merit, best)
    x[colour.variables] = value
    probe[colour.variables] = np.maximum(
        np.maximum(np.abs(value - start), h / _PROBE_SHRINK), _SMALLEST_PROBE * (1 + np.abs(value))
    )
    return here, best


def accelerated(
    anderson: Anderson,
    before: Floats,
    after: Floats,
    sizes: Floats,
    project: Callable[[Floats], tuple[Floats, float]],
) -> Floats:
    """A point at least as good as a sweep's result: Anderson's, or one further along the sweep.

    `project` makes a point admissible and gives its merit.
    """
    best, lowest = project(after)
    candidate, merit = project(anderson.advance(before, after, 1 / sizes, _MAX_ANDERSON_STEP))
    if anderson.extrapolated and merit <= lowest + 2 * _MERIT_PRECISION * abs(lowest):
        return candidate
    for power in range(_MAX_DOUBLINGS):
        candidate, merit = project(after + 2.0**power * (after - before))
        if not merit < lowest:
            break
        best, lowest = candidate, merit
    return best
