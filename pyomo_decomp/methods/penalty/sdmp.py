"""The space-decomposition multiplier method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pyomo_decomp.algebra.arrays import Floats, Ints, largest
from pyomo_decomp.algebra.shapes import traced
from pyomo_decomp.errors import ModelError, OptionError
from pyomo_decomp.methods.base import Run, SearchingMethod, Setting
from pyomo_decomp.methods.penalty.implicit import find_states
from pyomo_decomp.methods.penalty.inner_loop import Inexact, InnerLoop, OnSpanningRows, ToTolerance
from pyomo_decomp.methods.penalty.run import RelaxationRun
from pyomo_decomp.methods.penalty.second_order import SecondOrderRun
from pyomo_decomp.read.selection import entries, name_of


@dataclass(frozen=True, kw_only=True)
class SDMP(SearchingMethod):
    """Liu and Tseng (2001), Algorithm 6.1, with the potential constraint strategy.

    Blocks minimise f + lambda.a + r |a|^2 in turn, over their own variables, where a is an
    equality's residual or max(g, -lambda / 2r). Then lambda <- lambda + 2 r a, and r <- c r.
    It makes no copies, but is slow where many active constraints span blocks.

    Parameters
    ----------
    r, c, r_max
        The first penalty, its growth and its cap. The safeguarded form scales the rows, and lets
        r grow only while the violation falls slowly.
    inner_tol
        The published tolerance of the inner loop, equation (9). By default, `tol`.
    violation, ks_rho
        The published outer measure: "max" is (10), and "cumulative" is (12) with `ks_rho`. The
        latter is for inequalities only, and overestimates by up to ln(m) / `ks_rho`.
    inner
        "blocks" uses the block solver. "sdm", "sdm-direct" and "sdm-hybrid" use those methods.
    states
        Implicit constraints (section 8): variables, or their names, that a square system of
        equalities determines; or "auto" to find them. They are solved for, not penalised.
    curvature
        Whether the safeguarded form, with the block solver and no `states`, penalises only the rows
        that span blocks and extrapolates its sweeps from the blocks' curvature. If not, it
        penalises all rows and uses Anderson acceleration.
    """

    name = "sdmp"

    r: float = 1.0
    c: float = 2.0
    r_max: float = 1e12
    inner_tol: float | None = None
    violation: str = "max"
    ks_rho: float = 50.0
    inner: str = "blocks"
    states: Any = None
    curvature: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_range("r", "r_max", "ks_rho")
        if self.inner_tol is not None:
            self._require_range("inner_tol")
        self._require_range("c", above=1)
        if not isinstance(self.curvature, bool):
            raise OptionError(f"curvature must be True or False, not {self.curvature!r}.")
        self._require_choice("violation", "max", "cumulative")
        self._require_choice("inner", "blocks", "sdm", "sdm-direct", "sdm-hybrid")
        if self.states is not None and not (isinstance(self.states, str) and self.states == "auto"):
            names = tuple(name_of(entry) for entry in entries("states", self.states))
            object.__setattr__(self, "states", names)

    def begin(self, setting: Setting) -> Run:
        if not self.safeguarded:
            return MultiplierRun(self, setting, ToTolerance(), _constant_growth, self.stopping_rule)
        if self.curvature and self.inner == "blocks" and self.states is None:
            relaxation = MultiplierRun(self, setting, OnSpanningRows(), _adaptive_growth, _never)
            run = SecondOrderRun(relaxation, self.search, self.r_max)
            if run.interface.is_affordable:
                return run
        return MultiplierRun(self, setting, Inexact(), _adaptive_growth, _never)

    def stopping_rule(self, run: "MultiplierRun", values: Floats, multiplier_change: float) -> str:
        """Equation (11). Returns a sentence if the published form ends here."""
        problem, tol = run.problem, run.setting.tol
        largest_violation = measure = largest(problem.excess(values))
        if self.violation == "cumulative" and len(values):
            sides = np.concatenate([values - problem.row_upper, problem.row_lower - values])
            measure = float(logsumexp(self.ks_rho * sides)) / self.ks_rho
        if measure <= tol:
            return "The violation is below the tolerance, which ends the method."
        if largest_violation <= tol and run.state.violation <= tol:
            return (
                "The point is feasible, but the cumulative measure cannot fall below "
                f"{measure:.3g}."
            )
        if run.state.r >= self.r_max:
            return "The penalty has reached r_max."
        return ""


def _never(run: "MultiplierRun", values: Floats, multiplier_change: float) -> str:
    return ""


def _constant_growth(run: "MultiplierRun", violation: float) -> float:
    return run.method.c


def _adaptive_growth(run: "MultiplierRun", violation: float) -> float:
    """The penalty grows only while the violation falls slowly."""
    state, c = run.state, run.method.c
    if state.exhausted or violation < 1e-3 * run.setting.tol:
        return 1.0
    if violation > 0.5 * state.violation:
        return c if violation < 0.9 * state.violation else c**2
    # The inner loop is the slow one, and a smaller penalty eases it.
    return 1 / c if state.sweeps > 10 and violation < 0.1 * state.violation else 1.0


def _augmented(residual: Floats, multiplier: Floats, penalty: Floats) -> Floats:
    return multiplier * residual + penalty * residual**2


class MultiplierRun(RelaxationRun):
    """A free residual in each row does the work of the max in (15), and is smooth."""

    def __init__(
        self,
        method: SDMP,
        setting: Setting,
        loop: InnerLoop,
        growth: Callable[["MultiplierRun", float], float],
        stopping_rule: Callable[["MultiplierRun", Floats, float], str],
    ) -> None:
        self._growth, self._stopping_rule = growth, stopping_rule
        problem, self.method = setting.problem, method
        for row in np.flatnonzero(problem.row_lower == problem.row_upper)[:1]:
            if method.violation == "cumulative":
                raise ModelError(
                    "The cumulative violation measure is for inequalities only, and "
                    f"'{setting.reading.constraints[row].name}' is an equality. Use "
                    "violation='max'."
                )
        system = None if method.states is None else find_states(setting.reading, method.states)
        super().__init__(method, setting, method.r, loop, method.inner, system)

    def formulate(self) -> None:
        self._unit = self.objective_size / self.row_size**2
        residual = self.row_variables("residual", -1.0, (-np.inf, np.inf))
        self._parameters = self.row_parameters("multiplier"), self.row_parameters("penalty")
        self.formulation.add_terms(traced(_augmented), residual, *self._parameters)

    def prescribe(self, columns: Floats) -> None:
        columns[self._parameters[0]] = self.state.multipliers[self.relaxed]
        columns[self._parameters[1]] = self.row_penalties()

    def _residual(self, values: Floats, rows: Ints | slice) -> tuple[Floats, Floats]:
        """The a of (15) for any range, and whether the row is active."""
        shifted = values + self.state.multipliers[rows] / (2 * self.state.r * self._unit[rows])
        lower, upper = self.problem.row_lower[rows], self.problem.row_upper[rows]
        active = self.weight[rows] * ((shifted <= lower) | (shifted >= upper))
        return self.weight[rows] * (values - np.clip(shifted, lower, upper)), active

    def penalty(self, values: Floats, rows: Ints | slice) -> tuple[Floats, Floats, Floats]:
        multipliers, r = self.state.multipliers[rows], self.state.r * self._unit[rows]
        residual, active = self._residual(values, rows)
        return (
            _augmented(residual, multipliers, r),
            active * (multipliers + 2 * r * residual),
            2 * r * active,
        )

    def inner_tolerance(self) -> float:
        return self.method.inner_tol or self.setting.tol

    def update(self, values: Floats, estimate: Floats) -> None:
        state, method = self.state, self.method
        violation = largest(self._residual(values, slice(None))[0] / self.row_size)
        change = largest(self.weight * estimate - state.multipliers)
        # (22) and (23), with the r that the inner loop used.
        state.multipliers = self.weight * estimate
        state.verdict = self._stopping_rule(self, values, change)
        state.r = min(self._growth(self, violation) * state.r, method.r_max)
        state.violation = violation
