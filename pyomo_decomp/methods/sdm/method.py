"""Space-decomposition minimisation, for models with bounds but no constraints."""

import time
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_decomp.algebra.anderson import Anderson
from pyomo_decomp.algebra.arrays import Floats, largest, sum_by
from pyomo_decomp.errors import ModelError
from pyomo_decomp.methods.base import Iterate, Method, Rounds, Run, Setting
from pyomo_decomp.methods.sdm.descent import (
    Colour,
    NewtonDescent,
    accelerated,
    colours,
    line_searches,
    projected,
)
from pyomo_decomp.structure.incidence import column_components
from pyomo_decomp.subproblems.formulation import Formulation
from pyomo_decomp.subproblems.sweep import Point, Resources, Sweeper, gauss_seidel_stages

# The paper's delta, relative to a variable's size.
_DELTA = 1e-8


@dataclass(frozen=True, kw_only=True)
class SDM(Method):
    """Liu and Tseng (1999), Algorithm 2.7: minimise over each block in turn.

    Blocks that share no term move together, by Newton steps, so uncoupled blocks take one round
    (Theorem 2.4). Strongly coupled blocks converge slowly; the safeguarded form extrapolates.

    Parameters
    ----------
    criterion
        The published stopping rule. "I": each block's gradient is below `tol`. "II": the whole
        gradient is. "III": no variable moved by more than `tol`, relatively.
    """

    name = "sdm"

    criterion: str = "II"

    def __post_init__(self) -> None:
        self._require_choice("criterion", "I", "II", "III")

    def begin(self, setting: Setting) -> Run:
        return _SpaceDecomposition(self, setting)


@dataclass(frozen=True, kw_only=True)
class DirectSDM(SDM):
    """Algorithm 3.1: each variable is a block, searched without derivatives.

    Criteria I and II use forward differences, as (24) and (25) do. It is quick at first and slow
    near the minimum.

    Parameters
    ----------
    overshoot
        The paper allows any line search that descends, (23). The published form steps this many
        times as far as a parabola's vertex, which shortens the crawl along a valley.
    """

    name = "sdm-direct"

    overshoot: float = 1.7

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_range("overshoot", at_most=1.99)


@dataclass(frozen=True, kw_only=True)
class HybridSDM(SDM):
    """Algorithm 4.1: direct search while it gains, then Algorithm 2.7 on the uncoupled groups.

    Parameters
    ----------
    switch
        The paper's epsilon_h. A block with a positive merit is done by (26), and any other by
        (27). As printed, (26) needs the first sweep to divide the merit by 1 / `switch`, so it is
        also read as a ratio of decreases.
    """

    name = "sdm-hybrid"

    switch: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_range("switch")


@dataclass
class _State:
    point: Point
    probe: Floats
    searching: bool
    first_merits: Floats = field(default_factory=lambda: np.zeros((2, 0)))
    anderson: Anderson = field(default_factory=lambda: Anderson(10))
    finished: bool = False


class _SpaceDecomposition(Run):
    state: _State

    def __init__(self, method: SDM, setting: Setting) -> None:
        self._method, self._setting, self._problem = method, setting, setting.problem
        for row in np.flatnonzero(np.diff(self._problem.rows.pattern.indptr))[:1]:
            raise ModelError(
                f"Method '{method.name}' handles bounds only, and the model has the constraint "
                f"'{setting.reading.constraints[row].name}'. Use method='sdmp', or "
                f"SDMP(inner='{method.name}') to keep it as the inner loop."
            )
        self.formulation = own_variables(setting)
        self.state = _State(
            Point.initial(self.formulation), first_probe(setting.start), type(method) is not SDM
        )

    @cached_property
    def _coordinates(self) -> list[Colour]:
        return colours(self._problem, np.arange(self._problem.n_variables))

    @cached_property
    def _owner(self) -> np.ndarray:
        if isinstance(self._method, HybridSDM):
            return column_components(self._problem.terms.pattern)
        return self._setting.partition.owner

    def rounds(self, resources: Resources) -> Rounds:
        state, problem, x = self.state, self._problem, self.state.point.values
        descents: list[NewtonDescent] = []
        sweeper = None
        if resources.external and not state.searching:
            sweeper = Sweeper(self.formulation, resources, gauss_seidel_stages(self.formulation))
        while not state.finished:
            before, began, searched = x.copy(), time.perf_counter(), state.searching
            if sweeper:
                sweeper.sweep(state.point)
            elif searched:
                self._search()
            else:
                descents = descents or [
                    NewtonDescent(c, resources.pool.deadline) for c in colours(problem, self._owner)
                ]
                self._descend(descents)
            if not sweeper:
                used = self._coordinates if searched else [descent.colour for descent in descents]
                resources.charge(
                    np.arange(len(self._setting.partition)),
                    time.perf_counter() - began,
                    spent(used),
                )
            measure = largest((x - before) / (np.abs(x) + 1))
            if self._method.safeguarded:
                state.finished = measure == 0 and searched == state.searching
                if len(descents) != 1:
                    x[:] = accelerated(
                        state.anderson, before, x.copy(), self._setting.sizes, self._settle
                    )
            elif not (searched and isinstance(self._method, HybridSDM)):
                measure = (
                    measure if self._method.criterion == "III" else self._gradient_measure(searched)
                )
                state.finished = measure <= self._setting.tol
            yield Iterate(x.copy(), np.zeros(problem.n_rows), 0.0, measure, 0.0)
        if self._method.safeguarded:
            return "No block can improve by itself; the objective may have a kink here."
        return f"Criterion {self._method.criterion} is met, which ends the method."

    def _settle(self, x: Floats) -> tuple[Floats, float]:
        x = self._problem.clip(x)
        return x, self._problem.objective(x)

    def _descend(self, descents: list[NewtonDescent]) -> None:
        setting, x = self._setting, self.state.point.values
        goal = setting.tol / max(setting.scaling.objective, 1.0) / max(200.0, len(x) ** 0.5)
        for descent in descents:
            descent.minimise(x, goal, *((0.0, 1000) if len(descents) == 1 else (1e-3, 20)))

    def _search(self) -> None:
        state, x, method = self.state, self.state.point.values, self._method
        merits = np.empty((2, len(x)))
        overshoot = (
            method.overshoot if isinstance(method, DirectSDM) and not method.safeguarded else 1.0
        )
        for colour in self._coordinates:
            merits[:, colour.variables] = line_searches(colour, x, state.probe, overshoot)
        if not isinstance(method, HybridSDM):
            return
        if not state.first_merits.size:
            state.first_merits = merits
        (old, new), (first, second) = merits, state.first_merits
        positive = new > 0
        with np.errstate(all="ignore"):
            done = old / new < method.switch * first / second
        done |= old - new <= method.switch * largest(first - second)
        if not positive.all() and done[positive].all():
            done = (
                positive
                | (np.abs(self._differences()) < method.switch)
                | (method.safeguarded & done)
            )
        # The safeguarded form does not wait for a search that crawls.
        state.searching = not done.all() and not (
            method.safeguarded and len(state.anderson.images) > 8
        )

    def _differences(self) -> Floats:
        x, slopes = self.state.point.values, np.empty(self._problem.n_variables)
        for colour in self._coordinates:
            start = x[colour.variables]
            delta = _DELTA * (1 + np.abs(start))
            delta = np.where(start + delta <= colour.upper, delta, -delta)
            slopes[colour.variables] = (
                colour.merit(x, start + delta) - colour.merit(x, start)
            ) / delta
        return projected(slopes, x, self._problem.lower, self._problem.upper)

    def _gradient_measure(self, searched: bool) -> float:
        problem, x = self._problem, self.state.point.values
        if searched:
            squares = self._differences() ** 2
        else:
            squares = projected(problem.terms.gradient(x), x, problem.lower, problem.upper) ** 2
            squares = sum_by(self._owner, squares, 1)
        return float(squares.max() if self._method.criterion == "I" else squares.sum()) ** 0.5


def own_variables(setting: Setting) -> Formulation:
    """The formulation in which each block moves the variables that it owns."""
    partition = setting.partition
    formulation = Formulation.of(setting.problem, setting.scaling, setting.start, len(partition))
    formulation.let_move(partition.owner, np.arange(len(partition.owner)))
    return formulation


def first_probe(x: Floats) -> Floats:
    return 0.1 * (1 + np.abs(x))


def spent(used: list[Colour]) -> int:
    """The evaluations of these colours since they were last asked."""
    total = sum(colour.evaluations for colour in used)
    for colour in used:
        colour.evaluations = 0
    return total
