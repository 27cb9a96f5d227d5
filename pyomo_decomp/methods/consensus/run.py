"""The run that ALC, consensus ADMM and dual ADMM share."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, largest
from pyomo_decomp.methods.base import Iterate, Rounds, Run, SearchingMethod, Setting
from pyomo_decomp.methods.consensus.copies import Copies
from pyomo_decomp.methods.consensus.safeguards import Exchange, Safeguards, Watch
from pyomo_decomp.status import Stop
from pyomo_decomp.subproblems.sweep import (
    MAX_STIFFENINGS,
    STIFFENING,
    Point,
    Resources,
    Sweeper,
    could_be_too_soft,
)

# A search starts with weaker penalties, or they would hold each block near its start.
_EXPLORATION = 0.05


@dataclass
class _State(Exchange):
    point: Point
    watch: Watch
    gap: Floats
    stiffenings: int = 0
    finished: bool = False


class ExchangeRun(Run):
    """Repeats `sweep` to the paper's rule, or under the safeguards.

    A subclass says which tie each of its values and multipliers belongs to, and calls
    `initialise`. There is a penalty for each multiplier.
    """

    state: _State
    value_tie: Ints
    multiplier_tie: Ints
    stages: Ints | None = None
    nested = False

    def __init__(self, method: SearchingMethod, setting: Setting) -> None:
        self.setting, self._method = setting, method
        self.copies = Copies(setting)
        self.formulation = self.copies.formulation

    def initialise(self, values: Floats, multipliers: Floats, penalty: float) -> None:
        size, penalties = self.copies.size, np.full(len(multipliers), float(penalty))
        if self._method.safeguarded:
            # So that a typical inconsistency costs as much as a typical change of the objective.
            penalties *= self.setting.objective_size / size[self.multiplier_tie] ** 2
            penalties *= _EXPLORATION if self._method.starts > 1 else 1.0
        self._guards = Safeguards(self.value_tie, self.multiplier_tie, size, self.setting.tol)
        point, watch = Point.initial(self.formulation), self._guards.new_watch(penalties)
        self.state = _State(
            values, multipliers, penalties, point, watch, np.zeros(len(multipliers))
        )
        self.prescribe(self.formulation.start)

    @abstractmethod
    def prescribe(self, columns: Floats) -> None:
        """Write the subproblems' parameters for the current state."""

    @abstractmethod
    def sweep(self, sweeper: Sweeper) -> Floats:
        """Solve each block, give the state new values and multipliers, and return the gaps."""

    @abstractmethod
    def adapt(self, gap: Floats, previous: Floats) -> None:
        """The paper's update of the penalties."""

    def settled(self, gap: Floats, previous: Floats, dual: float) -> bool:
        """The paper's stopping rule: Xu et al., equation (29)."""
        return max(largest(gap), largest(gap - previous)) < self.setting.tol

    def dual_residual(self, before: Exchange) -> float:
        penalty = self._guards.by_tie(before.penalty)[self.value_tie]
        return largest(penalty * (self.state.values - before.values))

    def verdict(self) -> str:
        return "The copies agree, which ends the method."

    def rounds(self, resources: Resources) -> Rounds:
        state, copies = self.state, self.copies
        sweeper = Sweeper(self.formulation, resources, self.stages, self._method.search)
        while not state.finished:
            before = Exchange(state.values, state.multipliers, state.penalty)
            try:
                gap = self.sweep(sweeper)
            except Stop as stop:
                stiffen = self._method.safeguarded and could_be_too_soft(stop) and len(copies.link)
                if not stiffen or state.stiffenings >= MAX_STIFFENINGS:
                    raise
                self._retry_stiffer(before)
                primal = dual = np.inf
            else:
                primal, dual = largest(gap), self.dual_residual(before)
                self._advance(before, gap, dual)
            typical = float(np.exp(np.log(before.penalty).mean())) if len(before.penalty) else 0.0
            yield Iterate(
                *copies.assemble(state.point), primal, dual, typical, copies.mismatch(state.point)
            )
        return (
            self.verdict() if len(copies.link) else "The blocks share nothing, and each is solved."
        )

    def _advance(self, before: Exchange, gap: Floats, dual: float) -> None:
        state = self.state
        if not len(gap):
            # Nothing is shared. A second, warm solve can still sharpen the first.
            state.finished = not self._method.safeguarded or bool(state.point.solves.max() > 1)
        elif self._method.safeguarded:
            self._guards.after_sweep(state.watch, before, state, gap, self.nested)
        elif state.multipliers is not before.multipliers:
            state.finished = self.settled(gap, state.gap, dual)
            self.adapt(gap, state.gap)
            state.gap = gap

    def _retry_stiffer(self, before: Exchange) -> None:
        state = self.state
        if state.watch.anderson.extrapolated:
            state.values, state.multipliers = np.split(
                state.watch.anderson.retreat(), [len(before.values)]
            )
            return
        state.values, state.penalty = before.values, STIFFENING * before.penalty
        state.watch, state.stiffenings = (
            self._guards.new_watch(state.penalty),
            state.stiffenings + 1,
        )
