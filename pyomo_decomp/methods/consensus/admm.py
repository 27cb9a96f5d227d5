"""Consensus ADMM."""

from dataclasses import dataclass

from pyomo_decomp.algebra.arrays import Floats, largest
from pyomo_decomp.methods.base import Run, SearchingMethod, Setting
from pyomo_decomp.methods.consensus.alc import ALC, Centralised


@dataclass(frozen=True, kw_only=True)
class ADMM(SearchingMethod):
    """Consensus ADMM: solve all blocks, average their copies, then v <- v + rho (copy - mean).

    This is centralised ALC with one sweep per update and rho = 2 w^2, so their safeguarded forms
    differ only in the first penalty. The published form keeps rho fixed, and stops when the primal
    and the dual residual are both below `tol`.

    Parameters
    ----------
    rho
        The penalty. The safeguarded form multiplies its own estimate by it, and then adapts.
    """

    name = "admm"

    rho: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_range("rho")

    def begin(self, setting: Setting) -> Run:
        w = (self.rho / 2) ** 0.5
        same = ALC(w=w, beta=1.0, safeguarded=self.safeguarded, starts=self.starts, seed=self.seed)
        return _Consensus(same, setting)


class _Consensus(Centralised):
    def settled(self, gap: Floats, previous: Floats, dual: float) -> bool:
        return max(largest(gap), dual) < self.setting.tol
