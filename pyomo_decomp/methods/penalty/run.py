"""The two loops of SDMP, which the whole penalty family shares.

The inner loop minimises the objective plus a penalty on the rows, block by block. Each block
sees only its potential set: the rows that use its variables. The outer loop then updates the
penalty. A method supplies the penalty and its update.
"""

import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_decomp.algebra.anderson import Anderson
from pyomo_decomp.algebra.arrays import Floats, Ints, entry_rows, largest, max_by
from pyomo_decomp.methods.base import Iterate, Rounds, Run, SearchingMethod, Setting
from pyomo_decomp.methods.penalty.implicit import StateSystem, implicit_blocks
from pyomo_decomp.methods.sdm.descent import (
    NewtonDescent,
    accelerated,
    colours,
    line_searches,
    projected,
)
from pyomo_decomp.methods.sdm.method import first_probe, spent
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.subproblems.formulation import Formulation
from pyomo_decomp.subproblems.sweep import (
    MAX_STIFFENINGS,
    STIFFENING,
    Point,
    Resources,
    Sweeper,
    could_be_too_soft,
    gauss_seidel_stages,
)

_SEARCH_SWEEPS = 3
# A violation that this many outer steps do not reduce is taken for infeasibility.
_FUTILE_STEPS = 12
# An inner loop that multiplies the scaled violation by this much has too weak a penalty.
_BLOW_UP = 1e3


@dataclass
class Relaxed:
    point: Point
    multipliers: Floats
    r: float
    probe: Floats
    anchor: Floats
    sweeps: int = 0
    violation: float = np.inf
    mark_violation: float = np.inf
    futile_steps: int = 0
    exhausted: bool = False
    stiffenings: int = 0
    minimiser: Floats = field(default_factory=lambda: np.zeros(0))
    verdict: str = ""
    anderson: Anderson = field(default_factory=lambda: Anderson(20))


class RelaxationRun(Run):
    """`problem` is the user's, with the bounds of any states turned into rows."""

    state: Relaxed
    smooth = True
    # Whether the penalty's slopes tend to the multipliers while r stays finite.
    exact_multipliers = True
    max_inner_sweeps = 40

    def __init__(
        self,
        method: SearchingMethod,
        setting: Setting,
        r: float,
        inner: str = "blocks",
        system: StateSystem | None = None,
    ) -> None:
        self.setting, self._method, self._inner, self._system = setting, method, inner, system
        n, owner, start = setting.problem.n_variables, setting.partition.owner, setting.start.copy()
        self.formulation = formulation = Formulation.of(
            setting.problem, setting.scaling, start, len(setting.partition)
        )
        design = self._set_states_aside(system) if system else np.arange(n)
        formulation.let_move(owner[design], design)
        self.problem = problem = formulation.problem
        self._subjects = np.concatenate([label.subjects for label in formulation.row_labels])

        self.relaxed = np.flatnonzero(np.diff(problem.rows.pattern.indptr))
        self.relaxed = np.setdiff1d(self.relaxed, system.rows) if system else self.relaxed
        jacobian = problem.rows.jacobian(start)
        reach = max_by(
            entry_rows(jacobian), jacobian.data * setting.sizes[jacobian.indices], problem.n_rows
        )
        # With these units, a penalty of one weighs each row about as much as the objective.
        self.row_size = (
            np.where(reach > 0, reach, 1.0) if method.safeguarded else np.ones(problem.n_rows)
        )
        self.objective_size = setting.objective_size if method.safeguarded else 1.0
        self.weight = np.zeros(problem.n_rows)
        self.weight[self.relaxed] = 1.0

        self.potential = (formulation.moves() @ problem.rows.pattern[self.relaxed].T).nonzero()
        self.formulate()
        y = np.zeros(problem.n_rows)
        if setting.multipliers is not None:
            y[: len(setting.multipliers)] = setting.multipliers
        self.state = Relaxed(
            Point.initial(formulation), y * self.weight, r, first_probe(start), start
        )
        self.prescribe(formulation.start)

    def _set_states_aside(self, system: StateSystem) -> Ints:
        """Every block that can change the states moves them too. Returns the design variables."""
        formulation, owner, states = self.formulation, self.setting.partition.owner, system.states
        system.solve(formulation.start)
        problem = formulation.problem
        bounded = states[np.isfinite(problem.lower[states]) | np.isfinite(problem.upper[states])]
        rows = formulation.rows(
            "state_bounds", bounded, problem.lower[bounded], problem.upper[bounded]
        )
        formulation.add_to_rows(rows, bounded)
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[states], upper[states] = -np.inf, np.inf
        formulation.problem = replace(formulation.problem, lower=lower, upper=upper)
        for block in np.unique(owner[np.setdiff1d(system.equations.entry_column, states)]):
            formulation.let_move(np.full(len(states), block), states)
        return np.setdiff1d(np.arange(len(owner)), states)

    def row_variables(
        self, family: str, sign: float, bounds: tuple[Floats | float, Floats | float]
    ) -> Ints:
        """A variable in each relaxed row, moved by every block that sees the row."""
        formulation, rows = self.formulation, self.relaxed
        start = np.clip(0.0, *bounds)
        columns = formulation.columns(
            family, self._subjects[rows], start, bounds, formulation.scaling.rows[rows]
        )
        formulation.add_to_rows(rows, columns, weight=sign)
        formulation.let_move(self.potential[0], columns[self.potential[1]])
        return columns

    def row_parameters(self, family: str) -> Ints:
        return self.formulation.columns(family, self._subjects[self.relaxed])

    @abstractmethod
    def formulate(self) -> None:
        """Add the penalty's variables, parameters and terms to the formulation."""

    @abstractmethod
    def prescribe(self, columns: Floats) -> None:
        """Write the penalty's parameters for the current state."""

    @abstractmethod
    def penalty(self, values: Floats, rows: Ints | slice) -> tuple[Floats, Floats, Floats]:
        """The penalties of `rows` at `values`, and their first and second derivatives."""

    @abstractmethod
    def update(self, values: Floats, estimate: Floats) -> None:
        """The outer step. Sets `state.verdict` if the published rule is met."""

    def limit(self, x: Floats) -> Floats:
        """The point to report for the minimiser `x`, which may be moved to start the next loop."""
        return x.copy()

    def inner_tolerance(self) -> float:
        return self.setting.tol

    def scaled_violation(self, values: Floats) -> float:
        return largest(self.weight * self.problem.excess(values) / self.row_size)

    def rounds(self, resources: Resources) -> Rounds:
        state, setting = self.state, self.setting
        x, sweep = state.point.values[: setting.problem.n_variables], self._sweeper(resources)
        while not state.verdict:
            r = state.r
            try:
                moved = self._descend(sweep, x)
            except Stop as stop:
                if not (self._may_stiffen() and could_be_too_soft(stop)):
                    raise
                x[:], state.r, state.sweeps = state.anchor, STIFFENING * r, 0
                state.stiffenings += 1
                state.anderson.forget()
                yield Iterate(x.copy(), None, np.inf, np.inf, r)
                continue
            state.sweeps += 1
            values = self.problem.rows.values(x)
            estimate, gradient = self._stationarity(x, values)
            reported, y = (
                x.copy(),
                estimate[: setting.problem.n_rows] if self.exact_multipliers else None,
            )
            minimised = self._inner_loop_done(x, estimate, gradient, moved)
            if minimised or (
                self._method.safeguarded
                and len(self.relaxed)
                and state.sweeps >= self.max_inner_sweeps
            ):
                state.exhausted = not minimised
                self.update(values, estimate)
                reported = self.limit(x)
                state.sweeps, state.anchor = 0, x.copy()
                state.anderson.forget()
            yield Iterate(reported, y, largest(self.problem.excess(values)), largest(gradient), r)
            if minimised and self._method.safeguarded:
                self._watch_feasibility(self.scaled_violation(values))
        return state.verdict

    def _may_stiffen(self) -> bool:
        return (
            self._method.safeguarded
            and len(self.relaxed) > 0
            and self.state.stiffenings < MAX_STIFFENINGS
        )

    def _descend(self, sweep: Callable[[Floats], None], x: Floats) -> float:
        """One sweep, extrapolated if safeguarded. Returns how far the sweep itself moved."""
        before, sizes = x.copy(), self.setting.sizes
        sweep(x)
        moved = largest((x - before) / sizes)
        if self._method.safeguarded:
            x[:] = accelerated(self.state.anderson, before, x.copy(), sizes, self.settle)
        if self._may_stiffen():
            was, now = (
                self.scaled_violation(self.problem.rows.values(p)) for p in (self.state.anchor, x)
            )
            if not now <= _BLOW_UP * (1 + was):
                raise Stop(Status.diverged, "The penalised objective is unbounded.")
        return moved

    def _sweeper(self, resources: Resources) -> Callable[[Floats], None]:
        state, problem, owner = self.state, self.problem, self.setting.partition.owner
        if self._inner == "blocks" and (resources.external or not self._system):
            sweeper = Sweeper(
                self.formulation,
                resources,
                gauss_seidel_stages(self.formulation),
                self._method.search,
            )

            def by_solver(x: Floats) -> None:
                self.prescribe(state.point.values)
                sweeper.sweep(state.point)

            return by_solver

        def split(owner: Ints) -> list:
            if self._system:
                return implicit_blocks(problem, owner, self.penalty, self._system)
            return colours(problem, owner, self.penalty)

        searches = (
            split(np.arange(len(owner))) if self._inner in ("sdm-direct", "sdm-hybrid") else []
        )
        descents = [NewtonDescent(colour, resources.pool.deadline) for colour in split(owner)]
        goal = self.inner_tolerance() / max(self.setting.scaling.objective, 1.0) / 100

        def by_descent(x: Floats) -> None:
            began = time.perf_counter()
            if self._inner == "sdm-direct" or (searches and state.sweeps < _SEARCH_SWEEPS):
                for colour in searches:
                    line_searches(colour, x, state.probe)
                x[:] = self.settle(x)[0]
            else:
                for descent in descents:
                    descent.minimise(x, goal, 1e-4, 50)
            used = [*searches, *(descent.colour for descent in descents)]
            resources.charge(
                np.arange(len(self.setting.partition)), time.perf_counter() - began, spent(used)
            )

        return by_descent

    def settle(self, x: Floats) -> tuple[Floats, float]:
        x = self.problem.clip(x)
        if self._system and not self._system.solve(x):
            return x, np.inf
        with np.errstate(all="ignore"):
            penalties = self.penalty(self.problem.rows.values(x), slice(None))[0]
            return x, float(self.problem.objective(x) + penalties.sum())

    def _stationarity(self, x: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The multipliers that the penalty implies, and the merit's projected gradient."""
        problem, estimate = self.problem, self.penalty(values, slice(None))[1]
        gradient = problem.terms.gradient(x) + problem.rows.gradient(x, estimate)
        if self._system:
            estimate[self._system.rows] = adjoint = self._system.multipliers(x, gradient)
            gradient += self._system.equations.gradient(x, adjoint)
        # An interior point solver stops just short of an active bound.
        near = 1e-8 * self.setting.sizes
        return estimate, projected(gradient, x, problem.lower + near, problem.upper - near)

    def _inner_loop_done(self, x: Floats, estimate: Floats, gradient: Floats, moved: float) -> bool:
        state = self.state
        if moved <= (1e-12 if self.smooth else self.setting.tol / 100):
            return True
        if not self._method.safeguarded:
            return self.smooth and float(np.linalg.norm(gradient)) <= self.inner_tolerance()  # (9)
        if not len(self.relaxed):
            return False
        # Enough, once the inner error is small beside what the outer step will change.
        change = self.problem.rows.gradient(x, self.weight * (estimate - state.multipliers))
        sizes = self.setting.sizes
        enough = 0.1 if self.exact_multipliers else 1e-7
        return self.smooth and largest(gradient * sizes) <= enough * largest(change * sizes)

    def _watch_feasibility(self, violation: float) -> None:
        state = self.state
        if violation < 0.9 * state.mark_violation or violation < 10 * self.setting.tol:
            state.mark_violation, state.futile_steps = violation, 0
            return
        state.futile_steps += 1
        if state.futile_steps > _FUTILE_STEPS and self.smooth:
            raise Stop(Status.infeasible, "The violation does not fall, however large the penalty.")
