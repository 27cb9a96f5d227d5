"""Consensus ADMM."""

from dataclasses import dataclass

from pyomo_decomp.algebra.arrays import Floats, largest
from pyomo_decomp.methods.consensus.alc import ALC, Centralised
from pyomo_decomp.methods.consensus.coordinator import Coordinator, Published
from pyomo_decomp.methods.consensus.links import Links
from pyomo_decomp.methods.consensus.run import ConsensusMethod


@dataclass(frozen=True, kw_only=True)
class ADMM(ConsensusMethod):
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

    def published_form(self, links: Links, tol: float) -> Coordinator:
        iteration, penalty = Centralised(links, "admom", tol), 2 * self._weight**2
        return Coordinator(iteration, Published(iteration, penalty, _fixed, _larger_residual, tol))

    def safeguarded_form(self, links: Links, tol: float) -> Coordinator:
        return ALC(w=self._weight, starts=self.starts, curvature=self.curvature).safeguarded_form(
            links, tol
        )

    @property
    def _weight(self) -> float:
        return (self.rho / 2) ** 0.5


def _fixed(penalty: Floats, gap: Floats, previous: Floats) -> Floats:
    return penalty


def _larger_residual(gap: Floats, previous: Floats, dual: float) -> float:
    return max(largest(gap), dual)
