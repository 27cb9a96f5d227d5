"""What the coordinator asks of the blocks, and how those of a whole model answer."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints
from pyomo_decomp.methods.consensus.copies import Copies
from pyomo_decomp.methods.consensus.links import Links, LinkTerms
from pyomo_decomp.status import Stop
from pyomo_decomp.subproblems.subproblem import Effort, Sensitivity
from pyomo_decomp.subproblems.sweep import Point, Request, Sweeper


class Response(NamedTuple):
    """Every link's latest value, and their sensitivity if it was asked for and all blocks have one.

    Its `inverse_hessian` holds the entries of `Links.pairs`.
    """

    values: Floats
    sensitivity: Sensitivity | None = None


class Blocks(Protocol):
    """Only numbers for each link, or for each pair of one block's links, pass through here."""

    def solve(self, terms: LinkTerms, stage: int = 0) -> Response:
        """Solve one stage's blocks with `terms` added."""

    def solve_smoothed(self, terms: LinkTerms, barrier: float, trial: bool) -> Response:
        """Solve all blocks at a barrier parameter, if their solver can, with sensitivities.

        A `trial` step can be taken back, so a block need not try hard before it fails.
        """

    def may_retry(self, failure: Stop) -> bool:
        """Whether `failure` is a block's, and not the time limit or the loss of the workers."""

    def keep(self) -> None:
        """Remember the latest solutions."""

    def revert(self) -> None:
        """Start the next solves from the solutions that were kept."""


def gathered(links: Links, parts: Iterable[tuple[Ints, Sensitivity | None]]) -> Sensitivity | None:
    """The sensitivity of all links, from that of the links of each group of blocks."""
    starts = links.pairs.indptr
    entries, drift, totals = np.zeros(starts[-1]), np.zeros(len(links)), np.zeros(4)
    for chosen, part in parts:
        if part is None:
            return None
        rank = np.arange(part.inverse_hessian.shape[1])
        places = starts[chosen, None] + rank
        inside = places < starts[chosen + 1, None]
        entries[places[inside]], drift[chosen] = part.inverse_hessian[inside], part.drift
        totals += part.objective, part.barrier_term, part.rounding, part.n_limits
    return Sensitivity(totals[0], totals[1], totals[2], entries, drift, int(totals[3]))


@dataclass
class Solutions(Point):
    """The blocks' latest solutions, and a copy of those that were kept, end to end."""

    kept: Floats = field(default_factory=lambda: np.zeros(0))

    def keep(self) -> None:
        self.kept = np.concatenate([self.values, self.bound_multipliers, self.row_multipliers])

    def revert(self) -> None:
        if len(self.kept):
            parts = np.split(self.kept.copy(), [len(self.values), 2 * len(self.values)])
            self.values, self.bound_multipliers, self.row_multipliers = parts


class ModelBlocks:
    """The blocks of a model that is held in this process."""

    def __init__(self, copies: Copies, sweeper: Sweeper, point: Solutions) -> None:
        self._copies, self._sweeper, self._point = copies, sweeper, point
        self._link, self._rank = np.full((2, len(point.values)), -1)
        self._link[copies.columns] = np.arange(len(copies.links))
        self._rank[copies.columns] = copies.links.rank

    def solve(self, terms: LinkTerms, stage: int = 0) -> Response:
        self._copies.prescribe(self._point.values, terms)
        for batches in self._sweeper.stages[stage : stage + 1]:
            self._sweeper.solve(batches, self._point)
        return Response(self._point.values[self._copies.columns])

    def solve_smoothed(self, terms: LinkTerms, barrier: float, trial: bool) -> Response:
        copies, point = self._copies, self._point
        copies.prescribe(point.values, terms)
        request = Request(barrier, self._rank, Effort.BRIEF if trial else None)
        parts = self._sweeper.solve(
            [b for stage in self._sweeper.stages for b in stage], point, request
        )
        sensitivity = gathered(copies.links, ((self._link[c], part) for c, part in parts))
        return Response(point.values[copies.columns], sensitivity)

    def may_retry(self, failure: Stop) -> bool:
        return self._sweeper.may_retry(failure)

    def keep(self) -> None:
        self._point.keep()

    def revert(self) -> None:
        self._point.revert()
