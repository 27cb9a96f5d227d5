"""The parts in which SDM's forms differ: when to stop, when to switch stage, how to accelerate."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_decomp.algebra.anderson import Anderson
from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, largest
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.methods.sdm.search import accelerated


class Sweep(NamedTuple):
    """What one round did. `squared_gradients` gives each block's, and costs evaluations."""

    relative_step: float
    switched_stage: bool
    squared_gradients: Callable[[], Floats]


class StoppingRule(Protocol):
    @property
    def message(self) -> str: ...

    def test(self, sweep: Sweep) -> tuple[float, bool]:
        """The rule's measure after `sweep`, and whether it ends the method."""


@dataclass(frozen=True)
class Criterion:
    """The paper's criterion I, II or III."""

    numeral: str
    tol: float

    @property
    def message(self) -> str:
        return f"Criterion {self.numeral} is met, which ends the method."

    def test(self, sweep: Sweep) -> tuple[float, bool]:
        if self.numeral == "III":
            measure = sweep.relative_step
        elif self.numeral == "II":
            measure = float(sweep.squared_gradients().sum()) ** 0.5
        else:
            measure = float(sweep.squared_gradients().max()) ** 0.5
        return measure, measure <= self.tol


class FixedPoint:
    """Leaves convergence to the final check, and ends only when a sweep moves nothing."""

    message = "No block can improve by itself; the objective may have a kink here."

    def test(self, sweep: Sweep) -> tuple[float, bool]:
        return sweep.relative_step, sweep.relative_step == 0 and not sweep.switched_stage


class Never:
    """The published hybrid's stage I, which only its switch can end."""

    message = ""

    def test(self, sweep: Sweep) -> tuple[float, bool]:
        return sweep.relative_step, False


class SearchProgress(NamedTuple):
    """Each variable's merits before and after the first sweep of stage I, and the latest."""

    first: Floats
    latest: Floats
    sweeps: int
    differences: Callable[[], Iterator[tuple[Ints, Floats]]]


@dataclass(frozen=True)
class Switch:
    """Ends the hybrid's stage I: by (26) for blocks with a positive merit, else by (27)."""

    epsilon: float

    def is_due(self, progress: SearchProgress) -> bool:
        positive, slowed = progress.latest[1] > 0, self._slowed(progress)
        if not slowed[positive].all():
            return False
        done = self._done_without_slope(positive, slowed)
        return bool(done.all()) or all(
            (done[variables] | (np.abs(slopes) < self.epsilon)).all()
            for variables, slopes in progress.differences()
        )

    def _slowed(self, progress: SearchProgress) -> Mask:
        """(26) as printed, or read as a ratio of decreases."""
        (old, new), (first, second) = progress.latest, progress.first
        with np.errstate(all="ignore"):
            printed = old / new < self.epsilon * first / second
        return printed | (old - new <= self.epsilon * largest(first - second))

    def _done_without_slope(self, positive: Mask, slowed: Mask) -> Mask:
        return positive


@dataclass(frozen=True)
class EarlySwitch(Switch):
    """Also accepts (26) where the merit is negative, and does not wait for a slow search."""

    max_sweeps: int = 9

    def is_due(self, progress: SearchProgress) -> bool:
        return super().is_due(progress) or progress.sweeps >= self.max_sweeps

    def _done_without_slope(self, positive: Mask, slowed: Mask) -> Mask:
        return slowed


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """Anderson's step from a sweep, or a longer sweep, if either lowers the objective."""

    problem: Problem
    sizes: Floats

    def __call__(self, anderson: Anderson, before: Floats, after: Floats) -> Floats:
        return accelerated(anderson, before, after, self.sizes, self._projected)

    def _projected(self, x: Floats) -> tuple[Floats, float]:
        x = self.problem.clip(x)
        return x, self.problem.objective(x)


@dataclass(frozen=True)
class DirectSearch:
    """Algorithm 3.1's line searches. With a `switch` they are the hybrid's stage I."""

    stopping: StoppingRule
    overshoot: float = 1.0
    switch: Switch | None = None
