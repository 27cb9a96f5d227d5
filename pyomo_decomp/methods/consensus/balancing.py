"""What replaces tuning without curvature: Anderson acceleration, and residual balancing."""

from dataclasses import dataclass

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest, max_by, sum_by
from pyomo_decomp.methods.consensus.coordinator import Control, Iteration
from pyomo_decomp.methods.consensus.state import (
    FIRST_STEP_LIMIT,
    FIRST_WINDOW,
    BalancingState,
    State,
    Variables,
)
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.subproblems.sweep import MAX_STIFFENINGS, STIFFENING, could_be_too_soft

# A search starts with weaker penalties, or they would hold each block near its start.
_EXPLORATION = 0.05
# How many residuals long an extrapolation may be after a run of successes.
_LAST_STEP_LIMIT = 100.0
_WINDOW_GROWTH, _LONGEST_WINDOW = 1.15, 60.0
# What a window may leave of the residual to be good, and to be poor.
_GOOD_PROGRESS, _POOR_PROGRESS = 0.1, 0.7
# An inconsistency that this much more penalty does not reduce is taken for infeasibility.
_FUTILE_GROWTH = 1e5
# A relative inconsistency below this is rounding, which no penalty removes.
_ROUNDING_GAP = 1e-13


@dataclass(frozen=True)
class Balancing(Control):
    """Each quantity's penalty follows the ratio of its primal and dual residuals.

    `penalty` multiplies the first penalties, and `starts` is that of the search within blocks.
    """

    iteration: Iteration
    penalty: float
    starts: int
    tol: float

    # A second, warm solve can still sharpen the first.
    uncoupled_rounds = 2

    def first_penalties(self) -> Floats:
        """So that a typical inconsistency costs as much as a typical change of the objective."""
        links = self.iteration.links
        size = links.size[self.iteration.multiplier_quantity]
        penalties = self.penalty * (links.objective_size / size**2)
        return penalties * _EXPLORATION if self.starts > 1 else penalties

    def advance(self, state: State, before: Variables, gap: Floats, dual: float) -> None:
        iteration, memory = self.iteration, state.balancing
        penalty, anderson = iteration.penalty_by_quantity(state.penalty), memory.anderson
        # In this norm, ADMM's residual never grows on a convex problem.
        metric = np.concatenate(
            [
                penalty[iteration.value_quantity] ** 0.5,
                penalty[iteration.multiplier_quantity] ** -0.5,
            ]
        )
        start, image = (np.concatenate([v.values, v.multipliers]) for v in (before, state))
        change = metric * (image - start)
        residual = float(np.linalg.norm(change))
        memory.age += 1
        if iteration.nested and state.multipliers is not before.multipliers:
            self._after_inner_loop(state, gap)
            return
        if anderson.extrapolated and residual > 2 * memory.best_residual:
            _assign(state, anderson.retreat())
            memory.plain_rounds = 2
            memory.step_limit = max(memory.step_limit / 4, FIRST_STEP_LIMIT)
            return
        if anderson.extrapolated and residual <= 1.01 * memory.best_residual:
            memory.step_limit = min(2 * memory.step_limit, _LAST_STEP_LIMIT)
        memory.best_residual = (
            min(residual, memory.best_residual) if anderson.extrapolated else residual
        )
        if not iteration.nested and residual > 0:
            self._note_movement(state, (change / residual) ** 2)
            if self._window_closes(state, gap, residual):
                return
        if memory.plain_rounds:
            memory.plain_rounds -= 1
            anderson.forget()
        _assign(state, anderson.advance(start, image, metric, memory.step_limit))

    def recover(self, state: State, before: Variables, failure: Stop) -> None:
        """A stronger penalty makes a block convex. A weaker one lets it seek feasibility."""
        too_soft = could_be_too_soft(failure)
        if state.stiffenings >= (MAX_STIFFENINGS if too_soft else 1):
            raise failure
        if state.balancing.anderson.extrapolated:
            _assign(state, state.balancing.anderson.retreat())
            return
        state.values, state.penalty = (
            before.values,
            before.penalty * (STIFFENING if too_soft else STIFFENING**-2),
        )
        state.balancing = BalancingState.initial(self.iteration.penalty_by_quantity(state.penalty))
        state.stiffenings += 1

    def _note_movement(self, state: State, shares: Floats) -> None:
        iteration, split = self.iteration, len(state.values)
        count = len(iteration.links.size)
        state.balancing.movement += [
            sum_by(iteration.value_quantity, shares[:split], count),
            sum_by(iteration.multiplier_quantity, shares[split:], count),
        ]

    def _window_closes(self, state: State, gap: Floats, residual: float) -> bool:
        """At the end of a slow window, balance each quantity's primal and dual residuals."""
        memory = state.balancing
        if memory.first_residual == np.inf:
            memory.first_residual = residual
        progress, totals = residual / memory.first_residual, memory.movement.sum(axis=1)
        lopsided = memory.age >= 4 and progress > 0.9 and totals.min() < 1e-3 * totals.max()
        if memory.age < memory.window and not lopsided:
            return False
        dual, primal = memory.movement + 0.01 * memory.movement.mean()
        memory.movement = np.zeros_like(memory.movement)
        memory.age, memory.first_residual = 0, residual
        memory.poor_windows = memory.poor_windows + 1 if progress > _POOR_PROGRESS else 0
        if progress < _GOOD_PROGRESS:
            return False
        balance = np.sqrt(primal / dual)
        factor = np.clip(balance**0.7, 0.1, 10.0)
        if memory.poor_windows >= 2:
            # Balanced yet going nowhere: the penalty is too weak for a non-convex block.
            factor *= np.where(balance > 0.3, 2.0, 1.0)
        if not lopsided:
            memory.window = min(memory.window * _WINDOW_GROWTH, _LONGEST_WINDOW)
        self._rescale(state, gap, factor)
        return True

    def _after_inner_loop(self, state: State, gap: Floats) -> None:
        memory, size = state.balancing, self.iteration.links.size
        scaled, factor = largest(gap / size[self.iteration.multiplier_quantity]), 1.0
        if scaled > 0.5 * memory.last_gap:
            factor = 2.0
        elif memory.age > FIRST_WINDOW and scaled < 0.2 * memory.last_gap:
            # The inner loop is the slow one, and a smaller penalty eases it.
            factor = 0.5
        memory.last_gap, memory.age = scaled, 0
        self._rescale(state, gap, np.full(len(size), factor))

    def _rescale(self, state: State, gap: Floats, factor: Floats) -> None:
        memory, size = state.balancing, self.iteration.links.size
        quantity = self.iteration.multiplier_quantity
        scaled = max_by(quantity, gap, len(size)) / size
        worst = scaled.argmax()
        if scaled[worst] < _ROUNDING_GAP:
            factor = factor.clip(max=1.0)
        state.penalty = state.penalty * factor[quantity]
        memory.anderson.forget()
        memory.first_residual, penalty = np.inf, self.iteration.penalty_by_quantity(state.penalty)
        if not 10 * self.tol < 0.8 * memory.reference_gap < scaled[worst]:
            memory.reference_gap, memory.reference_penalty = float(scaled[worst]), penalty
        elif penalty[worst] > _FUTILE_GROWTH * memory.reference_penalty[worst]:
            raise Stop(
                Status.infeasible,
                "Each block is feasible by itself, but no penalty makes them agree.",
            )


def _assign(state: State, stacked: Floats) -> None:
    state.values, state.multipliers = np.split(stacked, [len(state.values)])
