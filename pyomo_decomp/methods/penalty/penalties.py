"""The penalty family, after Roh (2015): SDMP's loops with other penalty terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, largest
from pyomo_decomp.algebra.shapes import traced
from pyomo_decomp.errors import ModelError
from pyomo_decomp.methods.base import Run, SearchingMethod, Setting
from pyomo_decomp.methods.penalty.inner_loop import Inexact, InnerLoop, ToTolerance
from pyomo_decomp.methods.penalty.run import RelaxationRun
from pyomo_decomp.methods.penalty.sdmp import SDMP, MultiplierRun

# Keeps the solver off the barrier's pole, even after it relaxes the bounds.
_POLE_MARGIN = 1e-9


@dataclass(frozen=True, kw_only=True)
class Multiplier(SDMP):
    """The multiplier method. It has SDMP's updates and options, with r held at `r_max` once there.

    The published form stops when the multipliers change by less than `tol`.
    """

    name = "multiplier"

    r_max: float = 1e6
    curvature: bool = False

    def stopping_rule(self, run: MultiplierRun, values: Floats, multiplier_change: float) -> str:
        settled = multiplier_change < run.setting.tol
        return "The multipliers have settled, which ends the method." if settled else ""


@dataclass(frozen=True, kw_only=True)
class ExteriorPenalty(SearchingMethod):
    """Minimise f + r P(violations), and multiply r by `c`.

    The quadratic penalty needs a huge r, which makes coupled blocks crawl, so its safeguarded form
    extrapolates. The other two are exact at a finite r, but block-wise minimisation can stop at
    their kinks; that ends as `stalled`.

    Parameters
    ----------
    norm
        "quadratic" sums squares, and "l1" sums magnitudes. "max" takes the largest, which gives
        the descent function f + R V; R is also kept above the sum of the multipliers.
    """

    name = "exterior-penalty"

    norm: str = "quadratic"
    r: float = 1.0
    c: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_choice("norm", "quadratic", "l1", "max")
        self._require_range("r")
        self._require_range("c", above=1)

    def begin(self, setting: Setting) -> Run:
        run: Callable[[Any, Setting, _Rules], Run] = {
            "quadratic": _Quadratic,
            "l1": _Absolute,
            "max": _Descent,
        }[self.norm]
        if self.safeguarded:
            # A tighter goal leaves room for the objective to be accurate too.
            return run(self, setting, _Rules(Inexact(), setting.tol / 1000, True, 1))
        return run(self, setting, _Rules(ToTolerance(), setting.tol))


@dataclass(frozen=True, kw_only=True)
class InteriorPenalty(SearchingMethod):
    """Minimise f - r sum(1 / g) over g < 0, and divide r by `c`: Fiacco and McCormick's SUMT.

    It takes inequalities only, and a start that satisfies them strictly. Every minimiser is
    feasible. Like the quadratic penalty, it crawls where active constraints span blocks.
    """

    name = "interior-penalty"

    r: float = 1.0
    c: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_range("r")
        self._require_range("c", above=1)

    def begin(self, setting: Setting) -> Run:
        problem = setting.problem
        values, live = problem.rows.values(setting.start), np.diff(problem.rows.pattern.indptr) > 0
        for fault, rows in (
            ("is an equality", problem.row_lower == problem.row_upper),
            (
                "is not strictly satisfied at the start",
                (values <= problem.row_lower) | (values >= problem.row_upper),
            ),
        ):
            for row in np.flatnonzero(rows & live)[:1]:
                raise ModelError(
                    f"Constraint '{setting.reading.constraints[row].name}' {fault}. The interior "
                    "penalty needs inequalities and a strictly feasible start; otherwise use "
                    "method='multiplier'."
                )
        if self.safeguarded:
            goal = setting.tol * (min(1.0, setting.objective_size) / 100)
            return _InverseBarrier(self, setting, _Rules(Inexact(), goal, True))
        return _InverseBarrier(self, setting, _Rules(ToTolerance(), setting.tol))


class _Rules(NamedTuple):
    """A run ends once its violation or barrier term is below `goal`, after an inner loop of at
    most `last_sweeps`. With `richardson`, the minimisers are extrapolated to the limit of r."""

    loop: InnerLoop
    goal: float
    richardson: bool = False
    last_sweeps: float = np.inf


def _squared(violation: Floats, penalty: Floats) -> Floats:
    return penalty * violation**2


def _weighted(violation: Floats, penalty: Floats) -> Floats:
    return penalty * violation


def _inverse(level: Floats, limit: Floats, penalty: Floats) -> Floats:
    return penalty / (limit - level)


class _PenaltyRun(RelaxationRun):
    """The penalty of a row is r * objective_size / row_size**power."""

    power: int
    exact_multipliers = False
    # Extrapolation needs accurate minimisers.
    max_inner_sweeps = 120
    # The minimisers approach the solution as r to this power, if they follow a smooth path.
    order = 0.0

    def __init__(
        self, method: ExteriorPenalty | InteriorPenalty, setting: Setting, rules: _Rules
    ) -> None:
        self.method, self._rules = method, rules
        super().__init__(method, replace(setting, multipliers=None), method.r, rules.loop)

    def _strength(self, rows: Ints | slice) -> Floats:
        return (
            self.state.r
            * self.weight[rows]
            * self.objective_size
            / self.row_size[rows] ** self.power
        )

    def _excess(self, values: Floats, rows: Ints | slice) -> Floats:
        return values - np.clip(values, self.problem.row_lower[rows], self.problem.row_upper[rows])

    def limit(self, x: Floats) -> Floats:
        """Richardson extrapolation along the path, long before r makes the blocks crawl."""
        state, here = self.state, x.copy()
        previous, state.minimiser = state.minimiser, here
        if not (self._rules.richardson and self.order and len(previous)):
            return here
        ratio = self.method.c**self.order
        x[:] = min(
            map(self.settle, (here + (here - previous) / ratio, here)), key=lambda pair: pair[1]
        )[0]
        return self.problem.clip(here + (here - previous) / (ratio - 1))

    def formulate(self) -> None:
        self._penalty = self.row_parameters("penalty")

    def prescribe(self, columns: Floats) -> None:
        columns[self._penalty] = self._strength(self.relaxed)

    def update(self, values: Floats, estimate: Floats) -> None:
        state = self.state
        if largest(self.problem.excess(values)) <= self._rules.goal:
            kink = "" if self.smooth else " The blocks may have stopped at a kink of the penalty."
            if state.sweeps <= self._rules.last_sweeps:
                state.verdict = (
                    f"The violation is below the tolerance, which ends the method.{kink}"
                )
        elif state.r > 1e15:
            state.verdict = "The penalty cannot grow further."
        else:
            state.r *= self.method.c
        state.multipliers = self.weight * estimate


class _Quadratic(_PenaltyRun):
    power, order = 2, 1.0

    def formulate(self) -> None:
        super().formulate()
        violation = self.row_variables("violation", -1.0, (-np.inf, np.inf))
        self.formulation.add_terms(traced(_squared), violation, self._penalty)

    def penalty(self, values: Floats, rows: Ints | slice) -> tuple[Floats, Floats, Floats]:
        excess, r = self._excess(values, rows), self._strength(rows)
        return r * excess**2, 2 * r * excess, 2 * r * (excess != 0)


class _Absolute(_PenaltyRun):
    power, smooth = 1, False

    def formulate(self) -> None:
        super().formulate()
        for family, sign in (("above", -1.0), ("below", 1.0)):
            violation = self.row_variables(family, sign, (0.0, np.inf))
            self.formulation.add_terms(traced(_weighted), violation, self._penalty)

    def penalty(self, values: Floats, rows: Ints | slice) -> tuple[Floats, Floats, Floats]:
        excess, r = self._excess(values, rows), self._strength(rows)
        return r * np.abs(excess), r * np.sign(excess), np.zeros(len(r))


class _Descent(_Absolute):
    """V bounds every violation, so each block's subproblem holds all the rows."""

    def formulate(self) -> None:
        formulation, rows = self.formulation, self.relaxed
        blocks = np.unique(self.potential[0])
        self.potential = np.repeat(blocks, len(rows)), np.tile(np.arange(len(rows)), len(blocks))
        violation = self.row_variables("violation", -1.0, (-np.inf, np.inf))
        worst = formulation.columns("largest_violation", 1, bounds=(0.0, np.inf))
        formulation.let_move(blocks, worst.repeat(len(blocks)))
        for family, sign in (("above", 1.0), ("below", -1.0)):
            limits = formulation.rows(family, len(rows), -np.inf, 0.0)
            formulation.add_to_rows(limits, violation, weight=sign / self.row_size[rows])
            formulation.add_to_rows(limits, worst, weight=-1.0)
        self._penalty = formulation.columns("penalty", 1)
        formulation.add_terms(traced(_weighted), worst, self._penalty)

    def prescribe(self, columns: Floats) -> None:
        columns[self._penalty] = self.state.r * self.objective_size

    def penalty(self, values: Floats, rows: Ints | slice) -> tuple[Floats, Floats, Floats]:
        each = super().penalty(values, rows)
        worst = np.arange(len(values)) == (each[0].argmax() if len(values) else 0)
        return each[0] * worst, each[1] * worst, each[2]

    def update(self, values: Floats, estimate: Floats) -> None:
        super().update(values, estimate)
        multipliers = np.nan_to_num(self.state.point.row_multipliers[: len(values)]) * self.row_size
        self.state.r = max(self.state.r, float(np.abs(multipliers).sum()) / self.objective_size)


class _InverseBarrier(_PenaltyRun):
    power, order = -1, 0.5

    def formulate(self) -> None:
        super().formulate()
        formulation, rows = self.formulation, self.relaxed
        lower, upper = self.problem.row_lower[rows], self.problem.row_upper[rows]
        inside = [
            side + sign * _POLE_MARGIN * np.nan_to_num(1 + abs(side), posinf=0)
            for side, sign in ((lower, 1), (upper, -1))
        ]
        level = self.row_variables("level", -1.0, (inside[0], inside[1]))
        formulation.start[level] = self.problem.rows.values(self.setting.start)[rows]
        zero = np.zeros(self.problem.n_rows)
        formulation.problem = replace(formulation.problem, row_lower=zero, row_upper=zero)
        for family, side, sign in (("upper_limit", upper, 1.0), ("lower_limit", lower, -1.0)):
            has = np.isfinite(side)
            limit = formulation.columns(family, self.problem.n_variables + rows[has], side[has])
            formulation.add_terms(
                traced(_inverse), level[has], limit, self._penalty[has], weight=sign
            )

    def penalty(self, values: Floats, rows: Ints | slice) -> tuple[Floats, Floats, Floats]:
        r = self._strength(rows)
        distance = np.array(
            [self.problem.row_upper[rows] - values, values - self.problem.row_lower[rows]]
        )
        with np.errstate(divide="ignore"):
            up, down = 1 / np.where(r > 0, distance.clip(min=0), np.inf)
        return r * (up + down), r * (up**2 - down**2), 2 * r * (up**3 + down**3)

    def update(self, values: Floats, estimate: Floats) -> None:
        state = self.state
        barrier = float(self.penalty(values, slice(None))[0].sum())
        if barrier <= self._rules.goal or state.r < 1e-24:
            state.verdict = "The barrier term is below the tolerance, which ends the method."
        state.r, state.multipliers = state.r / self.method.c, estimate
