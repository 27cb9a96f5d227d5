"""Augmented Lagrangian coordination."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, largest, relation
from pyomo_decomp.methods.base import Run, SearchingMethod, Setting
from pyomo_decomp.methods.consensus.copies import Consistency
from pyomo_decomp.methods.consensus.run import ExchangeRun
from pyomo_decomp.structure.incidence import colouring
from pyomo_decomp.subproblems.sweep import Sweeper


@dataclass(frozen=True, kw_only=True)
class ALC(SearchingMethod):
    """Augmented Lagrangian coordination, as Xu, Fadel, Wiecek and Guarneri compare against.

    With c the inconsistencies, each block adds v.c + |w*c|^2 to its objective. After each inner
    loop, v <- v + 2 w*w*c. It asks only for block solves, and converges linearly at best, so it
    is a poor choice for a tight tolerance on a model with many shared variables.

    Parameters
    ----------
    form
        "centralised": blocks run in parallel, against a master's weighted mean.
        "distributed": blocks run in turn, against their neighbours' copies.
    inner
        The inner loop: "admom" is one sweep, "inmom" sweeps to a tolerance that tightens with
        the inconsistency, and "enmom" sweeps to convergence.
    w
        The first weight. The safeguarded form multiplies its own estimate by it.
    beta, gamma
        In the published form, a weight grows by `beta` where its inconsistency did not fall
        below `gamma` times its last value.
    """

    name = "alc"

    form: str = "centralised"
    inner: str = "admom"
    w: float = 1.0
    beta: float = 1.1
    gamma: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_choice("form", "centralised", "distributed")
        self._require_choice("inner", "admom", "inmom", "enmom")
        self._require_range("w", "beta")
        self._require_range("gamma", at_most=1)

    def begin(self, setting: Setting) -> Run:
        return (Centralised if self.form == "centralised" else _Distributed)(self, setting)


class _Coordination(ExchangeRun):
    def __init__(self, method: ALC, setting: Setting) -> None:
        super().__init__(method, setting)
        self.method, self.nested = method, method.inner != "admom"

    def close_inner_loop(self, moved: Floats, gap: Floats) -> None:
        """Update the multipliers, if the inner loop is done."""
        state, tol = self.state, self.setting.tol
        enough = {"admom": np.inf, "inmom": max(largest(gap) / 10, tol / 100), "enmom": tol / 100}
        if largest(moved) <= enough[self.method.inner]:
            state.multipliers = state.multipliers + state.penalty * gap

    def adapt(self, gap: Floats, previous: Floats) -> None:
        slow = np.abs(gap) > self.method.gamma * np.abs(previous)
        self.state.penalty = self.state.penalty * np.where(slow, self.method.beta**2, 1.0)


class Centralised(_Coordination):
    """The values are the master's targets, one for each link."""

    def __init__(self, method: ALC, setting: Setting) -> None:
        super().__init__(method, setting)
        copies = self.copies
        self.value_tie = self.multiplier_tie = copies.tie
        targets = copies.project(self.formulation.start[copies.link], np.ones(len(copies.link)))
        self.initialise(targets, copies.known_multipliers(), 2 * method.w**2)

    def prescribe(self, columns: Floats) -> None:
        self.copies.prescribe(
            columns, self.state.multipliers, self.state.values, self.state.penalty
        )

    def sweep(self, sweeper: Sweeper) -> Floats:
        state, previous = self.state, self.state.values
        self.prescribe(state.point.values)
        sweeper.sweep(state.point)
        links = state.point.values[self.copies.link]
        state.values = self.copies.project(links + state.multipliers / state.penalty, state.penalty)
        self.close_inner_loop(state.values - previous, links - state.values)
        return links - state.values


class _Distributed(_Coordination):
    """The values are the links themselves, and there is a multiplier for each consistency row."""

    def __init__(self, method: ALC, setting: Setting) -> None:
        super().__init__(method, setting)
        copies = self.copies
        self._rows = rows = Consistency(copies)
        self.value_tie, self.multiplier_tie = copies.tie, rows.tie
        shape = len(setting.partition), len(rows.tie)
        self.stages = colouring(sp.csr_array(relation(copies.block[rows.link], rows.row, shape)))
        self.initialise(
            self.formulation.start[copies.link],
            rows.multipliers_for(copies.known_multipliers()),
            2 * method.w**2,
        )

    def _gap(self) -> Floats:
        """The inconsistencies, with each inequality's slack at its best value."""
        rows, state = self._rows, self.state
        totals = rows.by_row(rows.sign * state.values[rows.link])
        return totals - rows.clip(totals + state.multipliers / state.penalty)

    def prescribe(self, columns: Floats) -> None:
        rows, state = self._rows, self.state
        target = rows.sign * state.values[rows.link] - self._gap()[rows.row]
        rows.prescribe(columns, state.multipliers[rows.row], target, state.penalty[rows.row])

    def sweep(self, sweeper: Sweeper) -> Floats:
        state, previous = self.state, self.state.values
        for stage in sweeper.stages:
            self.prescribe(state.point.values)
            sweeper.solve(stage, state.point)
            solved = np.isin(self.copies.block, np.concatenate([batch.blocks for batch in stage]))
            state.values = np.where(solved, state.point.values[self.copies.link], state.values)
        gap = self._gap()
        self.close_inner_loop(state.values - previous, gap)
        return gap
