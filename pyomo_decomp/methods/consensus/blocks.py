"""What the coordinator asks of the blocks, and how those of a whole model answer."""

from typing import Protocol

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.methods.consensus.copies import Copies
from pyomo_decomp.methods.consensus.links import LinkTerms
from pyomo_decomp.subproblems.sweep import Point, Sweeper


class Blocks(Protocol):
    """Only vectors with an entry for each link pass through here."""

    def solve(self, terms: LinkTerms, stage: int = 0) -> Floats:
        """Solve one stage's blocks with `terms` added, and return every link's latest value."""


class ModelBlocks:
    """The blocks of a model that is held in this process. `point` has their last solutions."""

    def __init__(self, copies: Copies, sweeper: Sweeper, point: Point) -> None:
        self._copies, self._sweeper, self._point = copies, sweeper, point

    def solve(self, terms: LinkTerms, stage: int = 0) -> Floats:
        self._copies.prescribe(self._point.values, terms)
        self._sweeper.solve(self._sweeper.stages[stage], self._point)
        return self._point.values[self._copies.columns]
