"""Second-order updates of the targets and multipliers, from the blocks' curvature.

The blocks solve the method's own subproblems, held at a falling barrier parameter, and report how
their links would answer a change of terms. A trust-region Newton step on that model then takes the
place of the method's first-order update. The method's own update, under `Balancing`, takes over
while the blocks give no curvature, fail, or belie the model.
"""

from dataclasses import replace

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest
from pyomo_decomp.methods.consensus import acceptance, smoothing, weights
from pyomo_decomp.methods.consensus.acceptance import Judgement, Merit
from pyomo_decomp.methods.consensus.balancing import Balancing
from pyomo_decomp.methods.consensus.blocks import Blocks, Response
from pyomo_decomp.methods.consensus.coordinator import Control
from pyomo_decomp.methods.consensus.links import Links, LinkTerms
from pyomo_decomp.methods.consensus.master import (
    QuadraticModel,
    Subspaces,
    TrustedStep,
    norm,
)
from pyomo_decomp.methods.consensus.state import (
    BalancingState,
    Sample,
    SecondOrderState,
    State,
    Variables,
)
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.subproblems.barrier_schedule import (
    WARM_BARRIER,
)
from pyomo_decomp.subproblems.sweep import STIFFENING

# The sensitivities are dense in each block's links. Beyond this many entries they cost more than
# the rounds that they save.
_MAX_PAIRS = 20_000_000
# Newton steps do not slow down under strong penalties, which keep the blocks near the start.
_FIRST_PENALTY = 30.0
# A start that solves the model's equations, as a flowsheet's does, is worth staying closer to.
_INITIALISED_PENALTY = 3000.0
# The first step may move each link by this part of its size.
_FIRST_RADIUS = 0.1
# Corrections of one step, and refusals of one fall of the barrier parameter.
_MAX_CORRECTIONS, _MAX_REFUSALS = 2, 2
# The first-order update takes over after this many steps that belie the model with no progress,
# or this many failures of a block; and for this many rounds, twice as many each time.
_MAX_POOR_STEPS, _MAX_FAILURES, _FIRST_ORDER_ROUNDS = 30, 5, 10
# It takes over sooner once the penalties have grown by this much with no progress.
_RUNAWAY_GROWTH = 1e6
# A search within blocks needs its first rounds at weak penalties.
_SEARCH_ROUNDS = 12
# Multipliers that outgrow the first penalties by this much are on their way to infinity.
_FUTILE_GROWTH = 1e16


def with_curvature(balancing: Balancing) -> Control:
    """`balancing` under second-order updates, unless the blocks have too many links for those."""
    links = balancing.iteration.links
    affordable = (np.bincount(links.block) ** 2).sum() <= _MAX_PAIRS
    return SecondOrder(balancing) if affordable else balancing


class SecondOrder(Control):
    uncoupled_rounds = Balancing.uncoupled_rounds

    def __init__(self, first_order: Balancing) -> None:
        self._first_order, self._iteration = first_order, first_order.iteration
        self._links = first_order.iteration.links
        self._spaces: Subspaces | None = None

    def first_penalties(self) -> Floats:
        penalties = self._first_order.first_penalties()
        if self._first_order.starts > 1:
            return penalties
        return penalties * (
            _INITIALISED_PENALTY if self._links.start_quality.is_initialised else _FIRST_PENALTY
        )

    def prepare(self, state: State) -> None:
        memory = state.second_order
        memory.barrier = smoothing.first_barrier(self._links)
        memory.first_order_rounds = _SEARCH_ROUNDS if self._first_order.starts > 1 else 0

    def solve(self, state: State, blocks: Blocks, terms: LinkTerms, stage: int) -> Floats:
        memory = state.second_order
        if memory.first_order_rounds:
            return self._first_order.solve(state, blocks, terms, stage)
        self._blocks, self._terms = blocks, terms
        trial = memory.has_base or not (memory.failures or memory.handovers)
        self._response = blocks.solve_smoothed(terms, memory.barrier, trial)
        return self._response.values

    def advance(self, state: State, before: Variables, gap: Floats, dual: float) -> None:
        memory = state.second_order
        if memory.first_order_rounds:
            memory.first_order_rounds -= 1
            self._first_order.advance(state, before, gap, dual)
        elif self._response.sensitivity is None and not (memory.has_base or memory.handovers):
            # A solver that gives no multipliers never will, so the next try is a long way off.
            state.penalty, memory.handovers = self._first_order.first_penalties(), 4
            self._hand_over(state)
        elif self._response.sensitivity is None:
            self._after_failure(state)
        else:
            sample = _sample(self._links, self._terms, self._response, memory.barrier)
            sample.method_penalty = before.penalty
            self._after_sample(state, sample)

    def recover(self, state: State, before: Variables, failure: Stop) -> None:
        if state.second_order.first_order_rounds:
            self._first_order.recover(state, before, failure)
        elif not (state.second_order.has_base or state.second_order.failures):
            # Not yet near a solution, a block is most often lost for want of a stronger penalty.
            state.values, state.multipliers = before.values, before.multipliers
            state.penalty = STIFFENING * before.penalty
            state.second_order.failures += 1
        else:
            self._after_failure(state)

    def _after_failure(self, state: State) -> None:
        memory = state.second_order
        memory.failures += 1
        if memory.has_base and memory.failures < _MAX_FAILURES:
            self._retreat(state, Judgement.TARGETS_OVERSHOT)
        else:
            self._hand_over(state)

    def _hand_over(self, state: State) -> None:
        """To the first-order update, from where progress was last made."""
        old = state.second_order
        if old.has_base:
            self._blocks.revert()
            state.penalty = old.best.method_penalty
            self._iteration.adopt(state, old.best.targets, old.best.multipliers)
        state.balancing = BalancingState.initial(self._iteration.penalty_by_quantity(state.penalty))
        # A block with no interior has no solution but at the smallest barrier parameters.
        barrier = min(old.barrier, WARM_BARRIER) if not old.has_base else old.barrier
        rounds = _FIRST_ORDER_ROUNDS * 2**old.handovers
        state.second_order = SecondOrderState(
            barrier=barrier, first_order_rounds=rounds, handovers=old.handovers + 1
        )

    def _after_sample(self, state: State, sample: Sample) -> None:
        memory = state.second_order
        if not memory.has_base:
            scale = norm(sample.penalty**0.5 * self._links.size[self._links.quantity])
            # The sizes are guesses, and the first-order step is always within reach.
            gap = norm(sample.penalty**0.5 * (sample.values - sample.targets))
            memory.region.radius = memory.region.dual_radius = max(_FIRST_RADIUS * scale, gap)
            self._accept(state, sample, False)
        elif sample.barrier != memory.base.barrier:
            self._after_barrier_change(state, sample)
        else:
            self._after_step(state, sample)

    def _after_barrier_change(self, state: State, sample: Sample) -> None:
        """The blocks' own gain from the change is not predicted, so only a clear loss counts."""
        memory = state.second_order
        loss = Merit(self._links, memory.base, memory.trial)(sample) - memory.trial.reference
        allowed = smoothing.duality_gap(self._links, memory.base) + 2 * memory.base.rounding
        if (
            loss > allowed
            and sample.barrier < memory.base.barrier
            and memory.refusals < _MAX_REFUSALS
        ):
            memory.refusals += 1
            self._retreat(state, Judgement.TARGETS_OVERSHOT)
        else:
            memory.refusals = 0
            self._accept(state, sample, False)

    def _after_step(self, state: State, sample: Sample) -> None:
        memory = state.second_order
        trial, merit = memory.trial, Merit(self._links, memory.base, memory.trial)
        judgement = acceptance.judge(merit, trial, sample)
        overshot = judgement is Judgement.TARGETS_OVERSHOT
        if (
            overshot
            and trial.corrections < _MAX_CORRECTIONS
            and self._correct(state, sample, merit)
        ):
            return
        predicted = acceptance.as_predicted(merit, sample)
        memory.poor_steps += not predicted
        weights.note_step(self._links, memory, overshot, merit.mispredicted(sample))
        loss = merit(sample) - trial.reference
        runaway = largest(sample.penalty / memory.best.penalty) > _RUNAWAY_GROWTH
        if memory.poor_steps > _MAX_POOR_STEPS or runaway:
            self._hand_over(state)
        elif judgement is Judgement.ACCEPTED:
            acceptance.resize(memory.region, merit, trial, sample)
            self._accept(state, sample, predicted)
        elif overshot and 0.9 * memory.last_loss < loss < 1.1 * memory.last_loss:
            # The loss does not shrink with the step, so the blocks cannot return to the base.
            memory.region.radius *= 10
            self._accept(state, sample, False)
        else:
            memory.last_loss = loss
            self._retreat(state, judgement)

    def _correct(self, state: State, sample: Sample, merit: Merit) -> bool:
        """A second-order correction, back to where the step aimed, if that promises to pass."""
        memory, model = state.second_order, self._model(sample)
        trial, region = memory.trial, memory.region
        deviation, damping = model.spaces.root * (sample.values - trial.values), region.damping
        for _ in range(4):
            solve = model.factor(damping, region.dual_damping)
            if solve and norm((step := solve(deviation)).targets) <= trial.length:
                predicted = model.predict(step)
                bounded = norm(step.multipliers) <= max(region.dual_radius, norm(deviation))
                if not (bounded and merit.ratio(predicted) >= 0.1):
                    return False
                trial.corrections += 1
                self._aim(state, predicted.values, predicted.slope)
                return True
            damping = max(30 * damping, 1e-4)
        return False

    def _accept(self, state: State, sample: Sample, as_predicted: bool) -> None:
        memory = state.second_order
        if memory.has_base:
            change = float(np.exp(np.log(sample.penalty / memory.base.penalty).mean() / 2))
            memory.region.radius *= change
            memory.region.dual_radius /= change
            if change != 1:
                memory.penalty_factors = np.zeros(0)
        memory.base, memory.failures, memory.last_loss = sample, 0, np.inf
        self._blocks.keep()
        model, found = self._plan(memory)
        memory.barrier = smoothing.after_acceptance(sample, model, found, as_predicted)
        gap = model.relative_inconsistency
        if memory.barrier < memory.least_barrier or gap < memory.least_gap / 2:
            memory.least_barrier = min(memory.barrier, memory.least_barrier)
            memory.least_gap, memory.poor_steps = gap, 0
            memory.best = replace(sample, inverse_hessian=np.zeros(0))
        weights.note_model(memory, model, found)
        self._propose(state, model, found)

    def _retreat(self, state: State, judgement: Judgement) -> None:
        memory = state.second_order
        self._blocks.revert()
        acceptance.shrink(memory.region, memory.trial, judgement)
        smoothing.after_rejection(self._links, memory)
        self._propose(state, *self._plan(memory))

    def _plan(self, memory: SecondOrderState) -> tuple[QuadraticModel, TrustedStep]:
        model, region = self._model(memory.base), memory.region
        # The first-order update of the multipliers is always within reach.
        region.dual_radius = max(region.dual_radius, min(norm(model.inconsistency), region.radius))
        return model, model.trusted_step(model.gap, region)

    def _propose(self, state: State, model: QuadraticModel, found: TrustedStep) -> None:
        memory, step = state.second_order, found.step
        base = memory.base
        # The links' drift is worth following as the barrier falls, but not as it rises.
        drift = base.drift * min(memory.barrier - base.barrier, 0.0)
        if drift.any():
            step = model.trusted_step(model.gap + model.spaces.root * drift, memory.region).step
        predicted = model.predict(step)
        memory.trial = acceptance.trial_of(self._links, base, step, predicted)
        memory.trial.reference += (memory.barrier - base.barrier) * base.barrier_term
        slope = predicted.slope - base.penalty * drift
        state.penalty = self._next_penalties(memory, model, slope)
        self._aim(state, predicted.values + drift, slope)

    def _aim(self, state: State, values: Floats, slope: Floats) -> None:
        """Set the terms under which blocks whose objectives have `slope` at `values` stop there."""
        penalty = self._iteration.link_terms(state).penalty
        self._iteration.adopt(state, *_split(self._links, values + slope / penalty, penalty))

    def _next_penalties(
        self, memory: SecondOrderState, model: QuadraticModel, slope: Floats
    ) -> Floats:
        iteration = self._iteration
        now = iteration.penalty_by_quantity(memory.base.method_penalty)
        penalty = weights.updated(now, memory, model, slope)
        first = self.first_penalties()
        penalty = np.maximum(penalty[iteration.multiplier_quantity], first / _FUTILE_GROWTH)
        if not largest(penalty / first) < _FUTILE_GROWTH:
            raise Stop(Status.infeasible, "No penalty makes the blocks agree.")
        return penalty

    def _model(self, sample: Sample) -> QuadraticModel:
        if self._spaces is None or not np.array_equal(self._spaces.penalty, sample.penalty):
            self._spaces = Subspaces(self._links, sample.penalty)
        return QuadraticModel(self._spaces, sample)


def _split(links: Links, shifted: Floats, penalty: Floats) -> tuple[Floats, Floats]:
    """The consistent targets t and the balanced multipliers v with t - v / penalty = `shifted`."""
    targets = links.project(shifted, penalty)
    return targets, penalty * (targets - shifted)


def _sample(links: Links, terms: LinkTerms, response: Response, barrier: float) -> Sample:
    values, sensitivity = response
    assert sensitivity is not None
    gap = values - terms.target
    targets, multipliers = _split(
        links, terms.target - terms.multiplier / terms.penalty, terms.penalty
    )
    return Sample(
        values=values,
        targets=targets,
        multipliers=multipliers,
        penalty=terms.penalty,
        objective=sensitivity.objective - float(gap @ (terms.multiplier + terms.penalty * gap / 2)),
        rounding=sensitivity.rounding + np.finfo(float).tiny,
        inverse_hessian=sensitivity.inverse_hessian,
        drift=sensitivity.drift,
        barrier=barrier,
        barrier_term=sensitivity.barrier_term,
        n_limits=sensitivity.n_limits,
    )
