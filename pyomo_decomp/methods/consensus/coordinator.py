"""The loop that ALC, ADMM and dual ADMM share. It sees links, and nothing inside a block."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, largest, max_by
from pyomo_decomp.methods.consensus.blocks import Blocks
from pyomo_decomp.methods.consensus.links import Links, LinkTerms
from pyomo_decomp.methods.consensus.state import State, Variables
from pyomo_decomp.status import Stop

# Solves one stage's blocks with these terms added, and gives every link's latest value.
SolveStage = Callable[[LinkTerms, int], Floats]


class Residuals(NamedTuple):
    """One round's line of the history. `penalty` is the geometric mean."""

    primal: float
    dual: float
    penalty: float


class Iteration(ABC):
    """One round of a method, as its paper has it.

    Each of its values and multipliers belongs to a linked quantity, and there is a penalty for
    each multiplier. With `stages`, blocks are solved in turn. With `nested`, the multipliers
    change only when an inner loop ends.
    """

    links: Links
    value_quantity: Ints
    multiplier_quantity: Ints
    stages: Ints | None = None
    nested = False

    @abstractmethod
    def first(self) -> tuple[Floats, Floats]:
        """The first values and multipliers."""

    @abstractmethod
    def link_terms(self, now: Variables) -> LinkTerms: ...

    @abstractmethod
    def sweep(self, now: Variables, solve: SolveStage) -> Floats:
        """Solve each block, replace the values and multipliers, and return the inconsistencies."""

    def adopt(self, now: Variables, targets: Floats, multipliers: Floats) -> None:
        """Set the values and multipliers that give the links these targets and multipliers."""
        raise NotImplementedError

    def penalty_by_quantity(self, penalty: Floats) -> Floats:
        return max_by(self.multiplier_quantity, penalty, len(self.links.size))

    def dual_residual(self, before: Variables, now: Variables) -> float:
        penalty = self.penalty_by_quantity(before.penalty)[self.value_quantity]
        return largest(penalty * (now.values - before.values))

    def verdict(self) -> str:
        return "The copies agree, which ends the method."


class Control(ABC):
    """What happens between rounds: the penalty update, any acceleration, and the stopping rule."""

    # With nothing shared, the method ends after this many rounds.
    uncoupled_rounds = 1

    @abstractmethod
    def first_penalties(self) -> Floats: ...

    def prepare(self, state: State) -> None:
        """Complete the first state."""
        return

    def solve(self, state: State, blocks: Blocks, terms: LinkTerms, stage: int) -> Floats:
        return blocks.solve(terms, stage).values

    @abstractmethod
    def advance(self, state: State, before: Variables, gap: Floats, dual: float) -> None:
        """Turn the result of a sweep from `before` into the start of the next."""

    def recover(self, state: State, before: Variables, failure: Stop) -> None:
        """Prepare another sweep after a block has failed, or give up by raising."""
        raise failure


# Takes the penalties, the inconsistencies and those of the last outer step; gives new penalties.
PenaltyUpdate = Callable[[Floats, Floats, Floats], Floats]
# Takes the inconsistencies, those of the last outer step and the dual residual; gives an error.
StoppingMeasure = Callable[[Floats, Floats, float], float]


def consistency_error(gap: Floats, previous: Floats, dual: float) -> float:
    """Xu et al., equation (29)."""
    return max(largest(gap), largest(gap - previous))


@dataclass(frozen=True)
class Published(Control):
    """A paper's penalty update and stopping rule, applied after each change of the multipliers."""

    iteration: Iteration
    penalty: float
    update: PenaltyUpdate
    error: StoppingMeasure
    tol: float

    def first_penalties(self) -> Floats:
        return np.full(len(self.iteration.multiplier_quantity), float(self.penalty))

    def advance(self, state: State, before: Variables, gap: Floats, dual: float) -> None:
        if state.multipliers is not before.multipliers:
            state.finished = self.error(gap, state.gap, dual) < self.tol
            state.penalty, state.gap = self.update(state.penalty, gap, state.gap), gap


@dataclass(frozen=True)
class Coordinator:
    """A method's iteration under a control."""

    iteration: Iteration
    control: Control

    def initial_state(self, point: object) -> State:
        """`point` is the dataclass in which the blocks keep what a checkpoint must save."""
        values, multipliers = self.iteration.first()
        penalty = self.control.first_penalties()
        state = State.initial(
            Variables(values, multipliers, penalty),
            point,
            self.iteration.penalty_by_quantity(penalty),
        )
        self.control.prepare(state)
        return state

    def rounds(self, state: State, blocks: Blocks) -> Generator[Residuals, None, str]:
        iteration, control = self.iteration, self.control
        if not len(iteration.links):
            return (yield from self._uncoupled(state, blocks))
        while not state.finished:
            before = Variables(state.values, state.multipliers, state.penalty)
            try:
                gap = iteration.sweep(state, partial(control.solve, state, blocks))
            except Stop as failure:
                if not blocks.may_retry(failure):
                    raise
                control.recover(state, before, failure)
                primal = dual = np.inf
            else:
                primal, dual = largest(gap), iteration.dual_residual(before, state)
                control.advance(state, before, gap, dual)
            yield Residuals(primal, dual, float(np.exp(np.log(before.penalty).mean())))
        return iteration.verdict()

    def _uncoupled(self, state: State, blocks: Blocks) -> Generator[Residuals, None, str]:
        while not state.finished:
            blocks.solve(self.iteration.link_terms(state))
            state.uncoupled_rounds += 1
            state.finished = state.uncoupled_rounds >= self.control.uncoupled_rounds
            yield Residuals(0.0, 0.0, 0.0)
        return "The blocks share nothing, and each is solved."
