"""The rounds of space-decomposition minimisation: direct search, then descent on each block."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_decomp.algebra.anderson import Anderson
from pyomo_decomp.algebra.arrays import Floats, Ints, largest, sum_by
from pyomo_decomp.methods.base import Iterate, Rounds, Run, Setting
from pyomo_decomp.methods.sdm.colour import Colour, colours, projected, spent
from pyomo_decomp.methods.sdm.newton import NewtonDescent
from pyomo_decomp.methods.sdm.rules import (
    DirectSearch,
    Extrapolation,
    SearchProgress,
    StoppingRule,
    Sweep,
)
from pyomo_decomp.methods.sdm.search import first_probe, line_searches
from pyomo_decomp.subproblems.formulation import Formulation
from pyomo_decomp.subproblems.sweep import Point, Resources, Sweeper, gauss_seidel_stages

# The paper's delta, relative to a variable's size.
_DELTA = 1e-8
_ANDERSON_MEMORY = 10
# A block's gradient is brought this far below `tol`, at least, so that the whole one is below it.
_BLOCK_TOLERANCE_DIVISOR = 200.0
# The gradient's reduction and the Newton steps allowed. Coupled blocks will be moved again.
_UNCOUPLED_DESCENT = 0.0, 1000
_COUPLED_DESCENT = 1e-3, 20


@dataclass
class _State:
    point: Point
    probe: Floats
    searching: bool
    first_merits: Floats = field(default_factory=lambda: np.zeros((2, 0)))
    anderson: Anderson = field(default_factory=lambda: Anderson(_ANDERSON_MEMORY))
    finished: bool = False


class SpaceDecomposition(Run):
    """Runs `search`, if there is one, until it switches; then minimises over `owner`'s blocks."""

    state: _State

    def __init__(
        self,
        setting: Setting,
        owner: Ints,
        search: DirectSearch | None,
        stopping: StoppingRule,
        extrapolation: Extrapolation | None,
    ) -> None:
        self._setting, self._problem, self._owner = setting, setting.problem, owner
        self._search, self._stopping, self._extrapolation = search, stopping, extrapolation
        self.formulation = own_variables(setting)
        self.state = _State(
            Point.initial(self.formulation), first_probe(setting.start), search is not None
        )
        self._descents: list[NewtonDescent] = []

    def rounds(self, resources: Resources) -> Rounds:
        state, x = self.state, self.state.point.values
        sweeper = None
        if resources.external and not state.searching:
            sweeper = Sweeper(self.formulation, resources, gauss_seidel_stages(self.formulation))
        while not state.finished:
            before, search = x.copy(), self._search if state.searching else None
            if sweeper:
                sweeper.sweep(state.point)
            else:
                self._sweep(search, resources)
            step = largest((x - before) / (np.abs(x) + 1))
            if search:
                sweep = Sweep(step, not state.searching, self._squared_differences)
                measure, state.finished = search.stopping.test(sweep)
            else:
                sweep = Sweep(step, False, self._squared_gradients)
                measure, state.finished = self._stopping.test(sweep)
            # One colour of blocks is minimised exactly, which leaves nothing to extrapolate.
            if self._extrapolation and len(self._descents) != 1:
                x[:] = self._extrapolation(state.anderson, before, x.copy())
            # The hybrid's stage I is a way to the start of stage II, and not worth a full check.
            provisional = search is not None and search.switch is not None and not state.finished
            multipliers = np.zeros(self._problem.n_rows)
            yield Iterate(x.copy(), multipliers, 0.0, measure, 0.0, provisional=provisional)
        return self._stopping.message

    def _sweep(self, search: DirectSearch | None, resources: Resources) -> None:
        began = time.perf_counter()
        used = self._search_lines(search) if search else self._descend(resources.pool.deadline)
        blocks = np.arange(len(self._setting.partition))
        resources.charge(blocks, time.perf_counter() - began, spent(used))

    @cached_property
    def _coordinates(self) -> list[Colour]:
        return colours(self._problem, np.arange(self._problem.n_variables))

    def _search_lines(self, search: DirectSearch) -> list[Colour]:
        state, x = self.state, self.state.point.values
        merits = np.empty((2, len(x)))
        for colour in self._coordinates:
            merits[:, colour.variables] = line_searches(colour, x, state.probe, search.overshoot)
        if search.switch:
            if not state.first_merits.size:
                state.first_merits = merits
            sweeps = len(state.anderson.images)
            progress = SearchProgress(state.first_merits, merits, sweeps, self._differences)
            state.searching = not search.switch.is_due(progress)
        return self._coordinates

    def _descend(self, deadline: float | None) -> list[Colour]:
        setting, x = self._setting, self.state.point.values
        if not self._descents:
            blocks = colours(self._problem, self._owner)
            self._descents = [NewtonDescent(colour, deadline) for colour in blocks]
        divisor = max(_BLOCK_TOLERANCE_DIVISOR, len(x) ** 0.5)
        goal = setting.tol / max(setting.scaling.objective, 1.0) / divisor
        reduction, steps = _UNCOUPLED_DESCENT if len(self._descents) == 1 else _COUPLED_DESCENT
        for descent in self._descents:
            descent.minimise(x, goal, reduction, steps)
        return [descent.colour for descent in self._descents]

    def _differences(self) -> Iterator[tuple[Ints, Floats]]:
        """The gradient by forward differences, as in (24) and (25), a colour at a time."""
        x = self.state.point.values
        for colour in self._coordinates:
            start = x[colour.variables]
            delta = _DELTA * (1 + np.abs(start))
            delta = np.where(start + delta <= colour.upper, delta, -delta)
            there, here = colour.merits(x, (start + delta, start))
            slopes = projected((there - here) / delta, start, colour.lower, colour.upper)
            yield colour.variables, slopes

    def _squared_differences(self) -> Floats:
        squares = np.empty(self._problem.n_variables)
        for variables, slopes in self._differences():
            squares[variables] = slopes**2
        return squares

    def _squared_gradients(self) -> Floats:
        problem, x = self._problem, self.state.point.values
        gradient = projected(problem.terms.gradient(x), x, problem.lower, problem.upper)
        return sum_by(self._owner, gradient**2, 1)


def own_variables(setting: Setting) -> Formulation:
    """The formulation in which each block moves the variables that it owns."""
    partition = setting.partition
    formulation = Formulation.of(setting.problem, setting.scaling, setting.start, len(partition))
    formulation.let_move(partition.owner, np.arange(len(partition.owner)))
    return formulation
