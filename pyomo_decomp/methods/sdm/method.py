"""Space-decomposition minimisation, for models with bounds but no constraints."""

from dataclasses import dataclass

import numpy as np

from pyomo_decomp.algebra.arrays import Ints
from pyomo_decomp.errors import ModelError
from pyomo_decomp.methods.base import Method, Run, Setting
from pyomo_decomp.methods.sdm.rules import (
    Criterion,
    DirectSearch,
    EarlySwitch,
    Extrapolation,
    FixedPoint,
    Never,
    StoppingRule,
    Switch,
)
from pyomo_decomp.methods.sdm.run import SpaceDecomposition
from pyomo_decomp.structure.incidence import column_components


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
        self._require_bounds_only(setting)
        owner = self._blocks(setting)
        if self.safeguarded:
            extrapolation = Extrapolation(setting.problem, setting.sizes)
            search = self._safeguarded_search()
            return SpaceDecomposition(setting, owner, search, FixedPoint(), extrapolation)
        criterion = Criterion(self.criterion, setting.tol)
        search = self._published_search(criterion)
        return SpaceDecomposition(setting, owner, search, criterion, None)

    def _blocks(self, setting: Setting) -> Ints:
        return setting.partition.owner

    def _published_search(self, criterion: StoppingRule) -> DirectSearch | None:
        return None

    def _safeguarded_search(self) -> DirectSearch | None:
        return None

    def _require_bounds_only(self, setting: Setting) -> None:
        rows = np.flatnonzero(np.diff(setting.problem.rows.pattern.indptr))
        if len(rows):
            raise ModelError(
                f"Method '{self.name}' handles bounds only, and the model has the constraint "
                f"'{setting.reading.constraints[rows[0]].name}'. Use method='sdmp', or "
                f"SDMP(inner='{self.name}') to keep it as the inner loop."
            )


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

    def _published_search(self, criterion: StoppingRule) -> DirectSearch:
        return DirectSearch(criterion, overshoot=self.overshoot)

    def _safeguarded_search(self) -> DirectSearch:
        return DirectSearch(FixedPoint())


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

    def _blocks(self, setting: Setting) -> Ints:
        return column_components(setting.problem.terms.pattern)

    def _published_search(self, criterion: StoppingRule) -> DirectSearch:
        return DirectSearch(Never(), switch=Switch(self.switch))

    def _safeguarded_search(self) -> DirectSearch:
        return DirectSearch(FixedPoint(), switch=EarlySwitch(self.switch))
