"""What the methods with copies share: their state, and the safeguards that replace tuning."""

from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, largest, sum_by
from pyomo_decomp.methods.anderson import Anderson
from pyomo_decomp.methods.base import Iterate, Rounds, Run, SearchingMethod, Setting
from pyomo_decomp.methods.copies import Copies
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.subproblems.team import Point, Resources, Team

import os, json
K = dict(rho=1.0, memory=30, window=10, grow=1.2, smooth=0.5, clip=10.0, accept=2.0, reach=100.0, bias=1.0, stuck=2.0, prog=0.7, maxwin=60, keep=0.1, plain=2, glob=0.0)
K.update(json.loads(os.environ.get("K", "{}")))


@dataclass
class Exchange:
    """The fixed point that a method seeks: `values` and `multipliers`, at given penalties."""

    point: Point
    values: Floats
    multipliers: Floats
    penalty: Floats
    gap: Floats
    finished: bool = False
    anderson: Anderson = field(default_factory=lambda: Anderson(int(K["memory"])))
    residual: float = np.inf
    age: int = 0
    window: float = K["window"]
    primal_total: Floats = field(default_factory=lambda: np.zeros(0))
    dual_total: Floats = field(default_factory=lambda: np.zeros(0))
    floor: Floats = field(default_factory=lambda: np.zeros(0))
    first_residual: float = np.inf
    best_residual: float = np.inf
    plain: int = 0
    strikes: int = 0
    last_gap: float = np.inf


class ExchangeRun(Run):
    """Runs `sweep` to the paper's rule, or under the safeguards.

    Subclasses say which tie each of their values and multipliers belongs to. There is a penalty
    for each multiplier; the safeguards keep those of one tie equal.
    """

    state: Exchange
    value_tie: Ints
    multiplier_tie: Ints
    stages: Ints | None = None

    def __init__(self, method: SearchingMethod, setting: Setting) -> None:
        self.setting, self._method = setting, method
        self.copies = Copies(setting)
        self.formulation = self.copies.formulation

    def initialise(self, values: Floats, multipliers: Floats, penalty: float) -> None:
        penalties = np.full(len(multipliers), penalty)
        if self._method.safeguarded:
            self._natural = K["rho"] * self.setting.objective_size / self.copies.size**2
            penalties *= self._natural[self.multiplier_tie]
        gap = np.zeros(len(multipliers))
        self.state = Exchange(Point.initial(self.formulation), values, multipliers, penalties, gap)
        self.state.primal_total, self.state.dual_total, self.state.floor = np.zeros((3, len(self.copies.count)))
        self.prescribe(self.formulation.start)

    @abstractmethod
    def prescribe(self, columns: Floats) -> None:
        """Write the subproblems' parameters for the current state."""

    @abstractmethod
    def sweep(self, team: Team) -> Floats:
        """Solve each block, update values and multipliers, and return the inconsistencies."""

    @abstractmethod
    def adapt(self, gap: Floats, previous: Floats) -> None:
        """The paper's update of the penalties."""

    def settled(self, gap: Floats, previous: Floats, dual: float) -> bool:
        """The paper's stopping rule: Xu et al., equation (29)."""
        return max(largest(gap), largest(gap - previous)) < self.setting.tol

    def rounds(self, resources: Resources) -> Rounds:
        state = self.state
        team = Team(self.formulation, resources, self.stages, self._method.search)
        while not state.finished:
            values, multipliers, penalty = state.values, state.multipliers, state.penalty
            gap = self.sweep(team)
            by_value = self._by_tie(penalty)[self.value_tie]
            dual = largest(by_value * (state.values - values))
            if self._method.safeguarded:
                self._safeguard(values, multipliers, gap)
                state.finished = not len(gap) and state.point.solves.max() >= 3
            elif state.multipliers is not multipliers:
                state.finished = self.settled(gap, state.gap, dual)
                self.adapt(gap, state.gap)
                state.gap = gap
            typical = float(np.exp(np.log(penalty).mean())) if len(penalty) else 0.0
            yield Iterate(*self.copies.assemble(state.point), largest(gap), self.dual_residual(dual), typical, self.copies.mismatch(state.point))
        return self.verdict()

    def dual_residual(self, usual: float) -> float:
        return usual

    def verdict(self) -> str:
        return "The copies agree, which ends the method."

    def _by_tie(self, penalty: Floats) -> Floats:
        ties = len(self.copies.count)
        return sum_by(self.multiplier_tie, penalty, ties) / np.bincount(self.multiplier_tie, minlength=ties)

    def _safeguard(self, values: Floats, multipliers: Floats, gap: Floats) -> None:
        state, ties = self.state, len(self.copies.count)
        if not ties:
            return
        penalty = self._by_tie(state.penalty)
        metric = np.concatenate([penalty[self.value_tie] ** 0.5, penalty[self.multiplier_tie] ** -0.5])
        before, after = np.concatenate([values, multipliers]), np.concatenate([state.values, state.multipliers])
        change = metric * (after - before)
        residual = float(np.linalg.norm(change))
        state.age += 1
        if state.anderson.extrapolated and residual > K["accept"] * state.best_residual:
            state.values, state.multipliers = np.split(state.anderson.retreat(), [len(values)])
            state.plain = int(K["plain"])
            return
        if state.first_residual == np.inf:
            state.first_residual = residual
        state.best_residual = min(state.best_residual, residual) if state.anderson.extrapolated else residual
        state.dual_total += sum_by(self.value_tie, change[: len(values)] ** 2, ties) / max(residual, 1e-300)**2
        state.primal_total += sum_by(self.multiplier_tie, change[len(values) :] ** 2, ties) / max(residual, 1e-300)**2
        if state.age >= state.window and not (residual < K["keep"] * state.first_residual):
            mean = (state.primal_total + state.dual_total).mean() * 1e-2 + 1e-300
            ratio = K["bias"] * np.sqrt((state.primal_total + mean) / (state.dual_total + mean))
            factor = np.clip(ratio ** K["smooth"], 1 / K["clip"], K["clip"])
            if residual > K["prog"] * state.first_residual:
                factor = factor * np.where(ratio > 0.3, K["stuck"], 1)
            state.penalty = state.penalty * factor[self.multiplier_tie]
            state.window = min(state.window * K["grow"], K["maxwin"])
            state.anderson.forget()
            state.age, state.first_residual = 0, np.inf
            state.primal_total, state.dual_total = np.zeros((2, ties))
            return
        if state.age >= state.window:
            state.age, state.first_residual = 0, residual
            state.primal_total, state.dual_total = np.zeros((2, ties))
        if state.plain > 0:
            state.plain -= 1
            state.anderson.forget()
        state.values, state.multipliers = np.split(state.anderson.advance(before, after, metric, K["reach"]), [len(values)])
