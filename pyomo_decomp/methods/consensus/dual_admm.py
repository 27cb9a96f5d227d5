"""ADMM applied to the dual problem."""

from dataclasses import dataclass

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, largest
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


@dataclass(frozen=True, kw_only=True)
class DualADMM(ConsensusMethod):
    """Xu, Fadel, Wiecek and Guarneri's parallel method, equations (24) to (27).

    Each block keeps a copy z of the consistency multipliers v, and the blocks run in parallel.
    The published stopping rule (29) looks only at consistency, so a small or shrinking `rho` can
    freeze the copies at a wrong point; that ends as `stalled`.

    Parameters
    ----------
    rho
        The *inverse* of the usual penalty. The safeguarded form divides its own estimate of the
        penalty by it, and then adapts.
    beta
        In the published form, rho <- beta * rho after each round: equation (31).
    """

    name = "dual-admm"

    rho: float = 1.0
    beta: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_range("rho")
        self._require_range("beta", at_most=1)

    def published_form(self, links: Links, tol: float) -> Coordinator:
        rows = Consistency(links)
        iteration = _DualIteration(links, rows, links.n_blocks, 0 * links.start, self.beta)
        control = Published(iteration, 1 / self.rho, self._scheduled, consistency_error, tol)
        return Coordinator(iteration, control)

    def safeguarded_form(self, links: Links, tol: float) -> Coordinator:
        # Equation (24) averages over all blocks. One that is absent from a row has p = 0 and
        # z = v there, and only shortens the step, so it is left out.
        rows = Consistency(links)
        present = np.bincount(rows.row, minlength=len(rows))
        iteration = _DualIteration(links, rows, present, links.start, 1.0)
        balancing = Balancing(iteration, 1 / self.rho, self.starts, tol)
        return Coordinator(iteration, with_curvature(balancing) if self.curvature else balancing)

    def _scheduled(self, penalty: Floats, gap: Floats, previous: Floats) -> Floats:
        return penalty / self.beta


class _DualIteration(Iteration):
    """The values are -p: one for each entry of the selection matrices, then one for each row's
    right-hand side. The penalty is 1 / rho.

    Equation (24) averages each row over `averaged` blocks, and takes the next round's rho, which is
    `beta` times this one's.
    """

    def __init__(
        self, links: Links, rows: Consistency, averaged: Ints | int, start: Floats, beta: float
    ) -> None:
        self.links, self._rows, self._start, self._beta = links, rows, start, beta
        self._row = np.concatenate([rows.row, np.arange(len(rows))])
        self.value_quantity, self.multiplier_quantity = rows.quantity[self._row], rows.quantity
        self._averaged = rows.has_slack + averaged
        self._disagreement = 0.0

    def first(self) -> tuple[Floats, Floats]:
        return self._in_rows(self._start, self.links.multipliers)

    def adopt(self, now: Variables, targets: Floats, multipliers: Floats) -> None:
        now.values, now.multipliers = self._in_rows(targets, multipliers)

    def _in_rows(self, targets: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        rows, entries = self._rows, self._rows.entries(targets)
        values = np.concatenate([entries, -rows.clip(rows.by_row(entries))])
        return values, rows.multipliers_for(multipliers)

    def link_terms(self, now: Variables) -> LinkTerms:
        rows = self._rows
        return rows.link_terms(now.multipliers, now.values[: len(rows.row)], now.penalty)

    def sweep(self, now: Variables, solve: SolveStage) -> Floats:
        rows, v, penalty = self._rows, now.multipliers, now.penalty
        entries = rows.entries(solve(self.link_terms(now), 0))  # (25)
        slack = rows.clip(v / penalty - now.values[len(entries) :])
        selected = np.concatenate([entries, -slack])
        z_minus_v = penalty[self._row] * (selected - now.values)  # (26)
        now.values = selected  # (27) gives p = -S y
        gap = rows.by_row(entries) - slack
        total = np.bincount(self._row, z_minus_v, len(v)) + penalty / self._beta * gap
        now.multipliers = v + total / self._averaged  # (24)
        self._disagreement = largest(z_minus_v)
        return gap

    def dual_residual(self, before: Variables, now: Variables) -> float:
        return self._disagreement

    def verdict(self) -> str:
        return (
            "The copies agree, which ends the method, but the blocks' multipliers are still "
            f"{self._disagreement:.2g} apart."
        )
