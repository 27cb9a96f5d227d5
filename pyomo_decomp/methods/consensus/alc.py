"""Augmented Lagrangian coordination."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, largest, relation
from pyomo_decomp.methods.consensus.balancing import Balancing
from pyomo_decomp.methods.consensus.coordinator import (
    Coordinator,
    Iteration,
    Published,
    SolveStage,
    consistency_error,
)
from pyomo_decomp.methods.consensus.links import Consistency, Links, LinkTerms
from pyomo_decomp.methods.consensus.run import ConsensusMethod
from pyomo_decomp.methods.consensus.second_order import with_curvature
from pyomo_decomp.methods.consensus.state import Variables
from pyomo_decomp.structure.incidence import colouring


@dataclass(frozen=True, kw_only=True)
class ALC(ConsensusMethod):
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

    def published_form(self, links: Links, tol: float) -> Coordinator:
        iteration = self._iteration(links, tol)
        control = Published(iteration, 2 * self.w**2, self._grown, consistency_error, tol)
        return Coordinator(iteration, control)

    def safeguarded_form(self, links: Links, tol: float) -> Coordinator:
        iteration = self._iteration(links, tol)
        balancing = Balancing(iteration, 2 * self.w**2, self.starts, tol)
        return Coordinator(
            iteration, with_curvature(balancing) if self.uses_curvature else balancing
        )

    @property
    def uses_curvature(self) -> bool:
        return self.curvature and self.form == "centralised" and self.inner == "admom"

    def reason_against_parts(self) -> str:
        if self.form == "distributed":
            return "its blocks run in turn, and parts run side by side"
        return ""

    def _iteration(self, links: Links, tol: float) -> Iteration:
        form = Centralised if self.form == "centralised" else _Distributed
        return form(links, self.inner, tol)

    def _grown(self, penalty: Floats, gap: Floats, previous: Floats) -> Floats:
        slow = np.abs(gap) > self.gamma * np.abs(previous)
        return penalty * np.where(slow, self.beta**2, 1.0)


class _MethodOfMultipliers(Iteration):
    def __init__(self, links: Links, inner: str, tol: float) -> None:
        self.links, self.nested = links, inner != "admom"
        self._inner, self._tol = inner, tol

    def close_inner_loop(self, now: Variables, moved: Floats, gap: Floats) -> None:
        """Update the multipliers, if the inner loop is done."""
        tight = self._tol / 100
        enough = {"admom": np.inf, "inmom": max(largest(gap) / 10, tight), "enmom": tight}
        if largest(moved) <= enough[self._inner]:
            now.multipliers = now.multipliers + now.penalty * gap


class Centralised(_MethodOfMultipliers):
    """The values are the master's targets, one for each link."""

    def __init__(self, links: Links, inner: str, tol: float) -> None:
        super().__init__(links, inner, tol)
        self.value_quantity = self.multiplier_quantity = links.quantity

    def first(self) -> tuple[Floats, Floats]:
        links = self.links
        return links.project(links.start, np.ones(len(links))), links.multipliers

    def link_terms(self, now: Variables) -> LinkTerms:
        return LinkTerms(now.multipliers, now.values, now.penalty)

    def adopt(self, now: Variables, targets: Floats, multipliers: Floats) -> None:
        now.values, now.multipliers = targets, multipliers

    def sweep(self, now: Variables, solve: SolveStage) -> Floats:
        previous, copies = now.values, solve(self.link_terms(now), 0)
        now.values = self.links.project(copies + now.multipliers / now.penalty, now.penalty)
        self.close_inner_loop(now, now.values - previous, copies - now.values)
        return copies - now.values


class _Distributed(_MethodOfMultipliers):
    """The values are the links themselves, and there is a multiplier for each consistency row."""

    def __init__(self, links: Links, inner: str, tol: float) -> None:
        super().__init__(links, inner, tol)
        self._rows = rows = Consistency(links)
        self.value_quantity, self.multiplier_quantity = links.quantity, rows.quantity
        uses = relation(links.block[rows.link], rows.row, (links.n_blocks, len(rows)))
        self.stages = stages = colouring(sp.csr_array(uses))
        self._link_stage = stages[links.block]

    def first(self) -> tuple[Floats, Floats]:
        return self.links.start, self._rows.multipliers_for(self.links.multipliers)

    def _gap(self, now: Variables) -> Floats:
        """The inconsistencies, with each inequality's slack at its best value."""
        totals = self._rows.by_row(self._rows.entries(now.values))
        return totals - self._rows.clip(totals + now.multipliers / now.penalty)

    def link_terms(self, now: Variables) -> LinkTerms:
        rows = self._rows
        target = rows.entries(now.values) - self._gap(now)[rows.row]
        return rows.link_terms(now.multipliers, target, now.penalty)

    def sweep(self, now: Variables, solve: SolveStage) -> Floats:
        previous = now.values
        for stage in range(self._link_stage.max(initial=0) + 1):
            copies = solve(self.link_terms(now), stage)
            now.values = np.where(self._link_stage == stage, copies, now.values)
        gap = self._gap(now)
        self.close_inner_loop(now, now.values - previous, gap)
        return gap
