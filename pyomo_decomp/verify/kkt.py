"""The check that alone can declare convergence. docs/results.md states it in full."""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling, shrink
from pyomo_decomp.batches.batch import Batch
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.verify.local_check import Errors, LocalCheck, OwnScale, Probe

# As in Ipopt, scaling may excuse an error by this factor at most.
_LENIENCY = 100.0
# The gap is a bound, and seldom a tight one, so it may be this many times `tol`.
_GAP_LENIENCY = 10.0
# An objective below this fraction of its terms has cancelled, and counts as that fraction.
_CANCELLED = 1e-4
# A term that is this small beside its value nearby is a square of rounding errors.
_ROUNDING_SQUARED = 1e-28
# Trace quantities are followed through this many rows, beyond which they are a profile's tail.
_TRACE_DEPTH = 3
CONDITIONS = "feasibility", "stationarity", "complementarity", "optimality"


@dataclass(frozen=True, eq=False)
class Check:
    """How well a point and its multipliers meet each condition.

    Attributes
    ----------
    point
        The number under which the batches keep it.
    linked
        The values of the variables that batches share.
    violation
        The largest violation of a row or bound, in the user's units.
    feasibility, stationarity, complementarity
        The first-order errors, scaled as Ipopt scales them.
    optimality
        What the objective could still gain, over its size. It needs second derivatives, so it is
        None until the other three pass.
    strict_error
        What a solve aims for once `error` passes: the same, with no leniency.
    """

    point: int
    linked: Floats
    objective: float
    largest_variable: float
    violation: float
    feasibility: float
    stationarity: float
    complementarity: float
    optimality: float | None
    strict_error: float

    @property
    def error(self) -> float:
        return max(self.feasibility, self.stationarity, self.complementarity, self.optimality or 0)


@dataclass(frozen=True, eq=False)
class Solution(Check):
    """A checked point, gathered from the batches.

    Attributes
    ----------
    reduced_cost
        The bound multipliers: positive at a lower bound, negative at an upper one.
    imbalance
        What those leave of the Lagrangian's gradient.
    excess
        Each row's violation.
    mismatch
        The spread of each shared variable's copies, if the method had copies.
    """

    x: Floats
    reduced_cost: Floats
    imbalance: Floats
    multipliers: Floats
    excess: Floats
    mismatch: Floats | None = None

    @classmethod
    def unchecked(cls, x: Floats, n_rows: int) -> "Solution":
        """A point of which nothing is known."""
        nan, by_variable, by_row = math.nan, np.zeros(len(x)), np.zeros(n_rows)
        errors = math.inf, math.inf, math.inf, None, math.inf
        return cls(-1, x, nan, nan, nan, *errors, x, by_variable, by_variable, by_row, by_row)


class _SecondOrder(NamedTuple):
    """`unsettled` is the squared last step, if the rows are curved or alone decide the point."""

    optimality: float
    trace_violation: float
    unsettled: float


class Checker:
    """Judges the point that the batches are at. `constant` is the objective's constant term."""

    def __init__(self, batches: Batches, tol: float, constant: float) -> None:
        self._batches, self._tol, self._constant = batches, tol, constant
        self.local = batches.attach(LocalCheck, tol)
        # The point whose first-order vectors the batches still have.
        self._at_hand: int | None = None

    def check(self, thorough: bool = False) -> Check:
        """Whatever is not finite gives an infinite error.

        A `thorough` check uses second derivatives to tell rounding from an error in the gradient.
        """
        self.local.post(LocalCheck.note_step)
        point, errors = self._batches.keep(), self.first_order(thorough)
        self._at_hand, scale = point, self._batches.objective_scale
        # The scale that Ipopt would choose if it were started here.
        fresh = max(scale, float(shrink(np.array(errors.largest_slope))))
        factor = max(scale, fresh / _LENIENCY) if math.isfinite(errors.objective) else math.nan
        feasibility = max(errors.scaled_violation, errors.unscaled_violation / _LENIENCY)
        stationarity = _finite_or_worst(factor * errors.stationarity)
        complementarity = _finite_or_worst(factor * errors.complementarity)
        optimality, unsettled = None, 0.0
        if max(feasibility, stationarity, complementarity) <= self._tol:
            optimality, trace_violation, unsettled = self._second_order(errors)
            feasibility = max(feasibility, trace_violation)
        # With no objective, nothing else says how much a small violation matters.
        strict = max(
            feasibility * (1.0 if self._batches.has_objective else _LENIENCY),
            errors.unscaled_violation,
            fresh / factor * max(stationarity, complementarity),
            _GAP_LENIENCY * (optimality or 0.0),
            unsettled,
        )
        return Check(
            point,
            errors.linked,
            errors.objective,
            errors.largest_variable,
            errors.violation,
            feasibility,
            stationarity,
            complementarity,
            optimality,
            _finite_or_worst(strict),
        )

    def check_stored(self) -> Check:
        """For a point from a checkpoint, to which no step of this run has led."""
        self.local.post(LocalCheck.note_step)
        return self.check()

    def objective_only(self) -> Check:
        """For a point that its method knows to be far from optimal."""
        point, objective = self._batches.keep(), self.local.call(LocalCheck.objective)
        return Check(point, np.zeros(0), objective, 0.0, 0.0, 0.0, math.inf, 0.0, None, math.inf)

    def first_order(self, thorough: bool = False) -> Errors:
        local, self._at_hand = self.local, None
        sums = local.call(LocalCheck.sums, self._batches.has_objective)
        errors = local.call(LocalCheck.errors, sums)
        if thorough:
            return local.call(LocalCheck.errors, sums, local.call(LocalCheck.second_sums))
        return errors

    def _second_order(self, errors: Errors) -> _SecondOrder:
        local = self.local
        second = local.call(LocalCheck.second_sums)
        gap = local.call(LocalCheck.gap, local.call(LocalCheck.third_sums, second))
        # Ill-conditioned equations can have a small residual far from their solution.
        only_rows = gap.degrees_of_freedom <= 0 or not self._batches.has_objective
        unsettled = (
            gap.step**2 if errors.scaled_violation and (only_rows or gap.row_curvatures) else 0.0
        )
        trace_violation = self._trace_violation(second.determined) if errors.violation else 0.0
        return _SecondOrder(self._optimality(gap.gain, errors), trace_violation, unsettled)

    def _trace_violation(self, determined: Floats) -> float:
        local = self.local
        traces = local.call(LocalCheck.traces, determined)
        for _ in range(_TRACE_DEPTH):
            if traces.undecided <= traces.violation or traces.undecided <= self._tol:
                break
            determined = local.call(LocalCheck.follow_traces, traces.determined_variables)
            traces = local.call(LocalCheck.traces, determined)
        return traces.violation

    def _optimality(self, gain: float, errors: Errors) -> float:
        if not gain:
            return 0.0
        local, tol = self.local, self._tol
        size = objective_size(errors.objective, self._constant, errors.term_sizes)
        if gain > tol * size and seems_to_vanish(probe := local.call(LocalCheck.probe), tol):
            scale = local.call(LocalCheck.own_scale)
            size = max(size, size_at_zero(errors.term_sizes, size_nearby(probe), scale, tol))
        return _finite_or_worst(gain / size / _GAP_LENIENCY) if size else math.inf

    def solution(self, check: Check) -> Solution:
        """The whole model's vectors at a point that was checked."""
        batches = self._batches
        batches.itself.post(Batch.return_to, check.point)
        if check.point != self._at_hand:
            self.first_order()
        shares = zip(*self.local.each(LocalCheck.vectors), strict=True)
        vectors = batches.gathered(list(shares), 3)
        return Solution(*(getattr(check, f.name) for f in fields(Check)), *vectors)


def objective_size(objective: float, constant: float, term_sizes: float) -> float:
    """The objective's magnitude, with or without its constant, whichever is the smaller."""
    return max(min(abs(objective), abs(objective + constant)), _CANCELLED * term_sizes)


def _vanishing_ratio(tol: float) -> float:
    """Between `tol`, for terms that are linear in the error, and its square."""
    return min(tol, 1e-3) ** 1.5


def seems_to_vanish(probe: Probe, tol: float) -> bool:
    """Whether every term of the objective is negligible beside its value nearby."""
    return probe.n_terms > 0 and probe.largest_ratio <= _vanishing_ratio(tol)


def size_nearby(probe: Probe) -> float:
    """The size of the objective's terms nearby. A geometric mean ignores a few steep ones."""
    return probe.n_terms * math.exp(probe.log_sum / probe.n_terms)


def size_at_zero(term_sizes: float, nearby: float, scale: OwnScale, tol: float) -> float:
    """What stands in for the size of an optimum of zero. Zero if only tiny units feign one.

    Variables that go to zero have no size of their own, and are taken to be of size one.
    """
    own = scale.moved + scale.required
    at_the_origin = scale.at_zero <= _CANCELLED * term_sizes and not scale.required
    if at_the_origin or max(own, term_sizes) <= _ROUNDING_SQUARED * nearby:
        return nearby
    return min(own, nearby) if term_sizes <= _vanishing_ratio(tol) * own else 0.0


def check(
    problem: Problem, scaling: Scaling, x: Floats, multipliers: Floats, tol: float
) -> Solution:
    """Judge one point of a problem that is at hand."""
    batches = Batches.single(problem, scaling)
    batches.move_to(x, multipliers)
    checker = Checker(batches, tol, 0.0)
    return checker.solution(checker.check())


def _finite_or_worst(error: float) -> float:
    return math.inf if math.isnan(error) else error
