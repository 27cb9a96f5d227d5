"""ADMM applied to the dual problem."""

from dataclasses import dataclass

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest
from pyomo_decomp.methods.base import Run, SearchingMethod, Setting
from pyomo_decomp.methods.consensus.copies import Consistency
from pyomo_decomp.methods.consensus.run import ExchangeRun
from pyomo_decomp.methods.consensus.safeguards import Exchange
from pyomo_decomp.subproblems.sweep import Sweeper


@dataclass(frozen=True, kw_only=True)
class DualADMM(SearchingMethod):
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

    def begin(self, setting: Setting) -> Run:
        return _DualRun(self, setting)


class _DualRun(ExchangeRun):
    """The values are -p: one for each entry of the selection matrices, then one for each row's
    right-hand side. The penalty is 1 / rho."""

    def __init__(self, method: DualADMM, setting: Setting) -> None:
        super().__init__(method, setting)
        self.method = method
        self._rows = rows = Consistency(self.copies)
        self._row = np.concatenate([rows.row, np.arange(len(rows.tie))])
        self.value_tie, self.multiplier_tie = rows.tie[self._row], rows.tie
        # Equation (24) averages over all blocks. One that is absent from a row has p = 0 and
        # z = v there, and only shortens the step, so the safeguarded form leaves it out.
        present = np.bincount(rows.row, minlength=len(rows.tie))
        self._parties = rows.has_slack + (present if method.safeguarded else len(setting.partition))
        entries = (
            rows.sign * self.formulation.start[self.copies.link][rows.link] * method.safeguarded
        )
        values = np.concatenate([entries, -rows.clip(rows.by_row(entries))])
        self.initialise(
            values, rows.multipliers_for(self.copies.known_multipliers()), 1 / method.rho
        )
        self._disagreement = 0.0

    def prescribe(self, columns: Floats) -> None:
        rows, state = self._rows, self.state
        targets = state.values[: len(rows.row)]
        rows.prescribe(columns, state.multipliers[rows.row], targets, state.penalty[rows.row])

    def sweep(self, sweeper: Sweeper) -> Floats:
        rows, state, v, penalty = self._rows, self.state, self.state.multipliers, self.state.penalty
        self.prescribe(state.point.values)
        sweeper.sweep(state.point)  # (25)
        entries = rows.sign * state.point.values[self.copies.link][rows.link]
        slack = rows.clip(v / penalty - state.values[len(entries) :])
        selected = np.concatenate([entries, -slack])
        z_minus_v = penalty[self._row] * (selected - state.values)  # (26)
        state.values = selected  # (27) gives p = -S y
        gap = rows.by_row(entries) - slack
        next_penalty = penalty if self.method.safeguarded else penalty / self.method.beta
        pull = np.bincount(self._row, z_minus_v, len(v)) + next_penalty * gap
        state.multipliers = v + pull / self._parties  # (24)
        self._disagreement = largest(z_minus_v)
        return gap

    def adapt(self, gap: Floats, previous: Floats) -> None:
        self.state.penalty = self.state.penalty / self.method.beta

    def dual_residual(self, before: Exchange) -> float:
        return self._disagreement

    def verdict(self) -> str:
        return (
            "The copies agree, which ends the method, but the blocks' multipliers are still "
            f"{self._disagreement:.2g} apart."
        )
