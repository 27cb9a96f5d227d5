"""The two loops of SDMP, which the whole penalty family shares.

The inner loop minimises the objective plus a penalty on the rows, block by block. Each block
sees only its potential set: the rows that use its variables. The outer loop then updates the
penalty. A method supplies the penalty and its update.
"""

import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, largest
from pyomo_decomp.methods.base import Iterate, Rounds, Run, SearchingMethod, Setting
from pyomo_decomp.methods.penalty.implicit import StateSystem, implicit_blocks
from pyomo_decomp.methods.penalty.inner_loop import InnerLoop
from pyomo_decomp.methods.penalty.state import Relaxed
from pyomo_decomp.methods.sdm.colour import colours, projected, spent
from pyomo_decomp.methods.sdm.newton import NewtonDescent
from pyomo_decomp.methods.sdm.search import first_probe, line_searches
from pyomo_decomp.status import Stop
from pyomo_decomp.subproblems.formulation import Formulation
from pyomo_decomp.subproblems.sweep import (
    Point,
    Resources,
    Sweeper,
    gauss_seidel_stages,
)

_SEARCH_SWEEPS = 3
# A sweep that moves no variable by more than this part of its size has only rounded.
_NO_MOVE = 1e-12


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
        loop: InnerLoop,
        inner: str = "blocks",
        system: StateSystem | None = None,
    ) -> None:
        self.setting, self._method, self._inner, self._system = setting, method, inner, system
        self._loop = loop
        n, owner, start = setting.problem.n_variables, setting.partition.owner, setting.start.copy()
        self.formulation = formulation = Formulation.of(
            setting.problem, setting.scaling, start, len(setting.partition)
        )
        design = self._set_states_aside(system) if system else np.arange(n)
        formulation.let_move(owner[design], design)
        self.problem = problem = formulation.problem
        self._subjects = np.concatenate([label.subjects for label in formulation.row_labels])

        self.relaxed = loop.penalised(setting, np.flatnonzero(np.diff(problem.rows.pattern.indptr)))
        self.relaxed = np.setdiff1d(self.relaxed, system.rows) if system else self.relaxed
        self.objective_size, self.row_size = loop.units(setting, problem, start)
        self.weight: Floats = np.zeros(problem.n_rows)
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

    def row_penalties(self) -> Floats:
        """The weight of each penalised row's squared residual."""
        return self.state.r * (self.objective_size / self.row_size**2)[self.relaxed]

    def limit(self, x: Floats) -> Floats:
        """The point to report for the minimiser `x`, which may be moved to start the next loop."""
        return x.copy()

    def inner_tolerance(self) -> float:
        return self.setting.tol

    def scaled_violation(self, values: Floats) -> float:
        return largest(self.weight * self.problem.excess(values) / self.row_size)

    def rounds(self, resources: Resources) -> Rounds:
        state, setting, loop = self.state, self.setting, self._loop
        x, sweep = state.point.values[: setting.problem.n_variables], self._sweeper(resources)
        while not state.verdict:
            r, before = state.r, x.copy()
            try:
                sweep(x)
                moved = largest((x - before) / setting.sizes)
                loop.after_sweep(self, before, x)
            except Stop as failure:
                loop.recover(self, x, failure)
                yield Iterate(x.copy(), None, np.inf, np.inf, r)
                continue
            state.sweeps += 1
            values, reported = self.problem.rows.values(x), x.copy()
            estimate, gradient = self._stationarity(x, values)
            y = estimate[: setting.problem.n_rows] if self.exact_multipliers else None
            minimised = self._inner_loop_done(x, estimate, gradient, moved)
            if minimised or loop.exhausted(self):
                state.exhausted = not minimised
                self.update(values, estimate)
                reported = self.limit(x)
                state.sweeps, state.anchor = 0, x.copy()
                state.anderson.forget()
            yield Iterate(reported, y, largest(self.problem.excess(values)), largest(gradient), r)
            if minimised:
                loop.after_minimum(self, values)
        return state.verdict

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
        if not self.smooth:
            return moved <= self.setting.tol / 100
        return moved <= _NO_MOVE or self._loop.minimised(self, x, estimate, gradient)
