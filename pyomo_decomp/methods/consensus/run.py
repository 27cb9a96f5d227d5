"""What ALC, ADMM and dual ADMM have in common as methods, and their run on a whole model."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial

from pyomo_decomp.batches.group import Batches
from pyomo_decomp.errors import OptionError
from pyomo_decomp.methods.base import Iterate, Rounds, Run, SearchingMethod, Setting
from pyomo_decomp.methods.consensus.blocks import ModelBlocks, Solutions
from pyomo_decomp.methods.consensus.coordinator import Coordinator
from pyomo_decomp.methods.consensus.copies import Copies
from pyomo_decomp.methods.consensus.links import Links
from pyomo_decomp.methods.consensus.parts_run import PartsRun
from pyomo_decomp.methods.consensus.state import State
from pyomo_decomp.subproblems.subproblem import Effort
from pyomo_decomp.subproblems.sweep import Resources, Search, Sweeper


@dataclass(frozen=True, kw_only=True)
class ConsensusMethod(SearchingMethod):
    """A method that coordinates the blocks' copies of what they share.

    Parameters
    ----------
    curvature
        Whether the safeguarded form takes second-order steps in the targets and multipliers. If
        not, it takes the paper's first-order steps, with Anderson acceleration.
    """

    curvature: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.curvature, bool):
            raise OptionError(f"curvature must be True or False, not {self.curvature!r}.")

    @abstractmethod
    def published_form(self, links: Links, tol: float) -> Coordinator: ...

    @abstractmethod
    def safeguarded_form(self, links: Links, tol: float) -> Coordinator: ...

    @property
    def uses_curvature(self) -> bool:
        return self.curvature

    def begin(self, setting: Setting) -> Run:
        if self.safeguarded:
            copies = Copies(setting, slack_in_block=self.uses_curvature)
            coordinator, effort = self.safeguarded_form(copies.links, setting.tol), Effort.UTMOST
        else:
            copies = Copies(setting)
            coordinator, effort = self.published_form(copies.links, setting.tol), Effort.USUAL
        return ConsensusRun(coordinator, copies, self.search, effort)

    def begin_on_parts(self, batches: Batches, tol: float) -> Run:
        if self.safeguarded:
            form, effort = self.safeguarded_form, Effort.UTMOST
        else:
            form, effort = self.published_form, Effort.USUAL
        return PartsRun(partial(form, tol=tol), batches, self.safeguarded, self.search, effort)


class ConsensusRun(Run):
    state: State

    def __init__(
        self, coordinator: Coordinator, copies: Copies, search: Search, effort: Effort
    ) -> None:
        self._effort = effort
        self._coordinator, self._copies, self._search = coordinator, copies, search
        self.formulation = copies.formulation
        self.state = coordinator.initial_state(Solutions.initial(self.formulation))
        copies.prescribe(self.formulation.start, coordinator.iteration.link_terms(self.state))

    def rounds(self, resources: Resources) -> Rounds:
        copies, point, stages = self._copies, self.state.point, self._coordinator.iteration.stages
        sweeper = Sweeper(self.formulation, resources, stages, self._search, self._effort)
        rounds = self._coordinator.rounds(self.state, ModelBlocks(copies, sweeper, point))
        while True:
            try:
                residuals = next(rounds)
            except StopIteration as end:
                return end.value
            mismatch = copies.links.mismatch(point.values[copies.columns])
            yield Iterate(*copies.assemble(point), *residuals, mismatch)
