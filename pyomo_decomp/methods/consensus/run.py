"""Runs a coordinator on the blocks of a whole model."""

from abc import abstractmethod
from dataclasses import dataclass

from pyomo_decomp.methods.base import Iterate, Rounds, Run, SearchingMethod, Setting
from pyomo_decomp.methods.consensus.blocks import ModelBlocks
from pyomo_decomp.methods.consensus.coordinator import Coordinator
from pyomo_decomp.methods.consensus.copies import Copies
from pyomo_decomp.methods.consensus.links import Links
from pyomo_decomp.methods.consensus.state import State
from pyomo_decomp.subproblems.sweep import Point, Resources, Search, Sweeper


@dataclass(frozen=True, kw_only=True)
class ConsensusMethod(SearchingMethod):
    """A method that coordinates the blocks' copies of what they share."""

    @abstractmethod
    def published_form(self, links: Links, tol: float) -> Coordinator: ...

    @abstractmethod
    def safeguarded_form(self, links: Links, tol: float) -> Coordinator: ...

    def begin(self, setting: Setting) -> Run:
        form = self.safeguarded_form if self.safeguarded else self.published_form
        copies = Copies(setting)
        return ConsensusRun(form(copies.links, setting.tol), copies, self.search)


class ConsensusRun(Run):
    state: State

    def __init__(self, coordinator: Coordinator, copies: Copies, search: Search) -> None:
        self._coordinator, self._copies, self._search = coordinator, copies, search
        self.formulation = copies.formulation
        self.state = coordinator.initial_state(Point.initial(self.formulation))
        copies.prescribe(self.formulation.start, coordinator.iteration.link_terms(self.state))

    def rounds(self, resources: Resources) -> Rounds:
        copies, point, stages = self._copies, self.state.point, self._coordinator.iteration.stages
        sweeper = Sweeper(self.formulation, resources, stages, self._search)
        rounds = self._coordinator.rounds(self.state, ModelBlocks(copies, sweeper, point))
        while True:
            try:
                residuals = next(rounds)
            except StopIteration as end:
                return end.value
            mismatch = copies.links.mismatch(point.values[copies.columns])
            yield Iterate(*copies.assemble(point), *residuals, mismatch)
