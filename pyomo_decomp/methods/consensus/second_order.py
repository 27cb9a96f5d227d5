"""Second-order updates of the targets and multipliers, from the blocks' curvature.

The blocks solve the method's own subproblems, held at a falling barrier parameter, and report how
their links would answer a change of terms. A trust-region Newton step on that model then takes the
place of the method's first-order update. The method's own update, under `Balancing`, takes over
while the blocks give no curvature, fail, or belie the model.
"""

from dataclasses import replace

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest, max_by
from pyomo_decomp.methods.consensus import acceptance
from pyomo_decomp.methods.consensus.acceptance import Judgement, Merit
from pyomo_decomp.methods.consensus.balancing import Balancing
from pyomo_decomp.methods.consensus.blocks import Blocks, Response
from pyomo_decomp.methods.consensus.coordinator import Control
from pyomo_decomp.methods.consensus.links import Links, LinkTerms
from pyomo_decomp.methods.consensus.master import (
    LEAST_DAMPING,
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
    CENTRED,
    WARM_BARRIER,
    barrier_share,
    is_near,
    lowered,
    rounded,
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
# The first barrier parameter, for the scaled objective.
_COLD_BARRIER = 1.0
_MAX_BARRIER_RISES = 6
_MAX_CORRECTIONS = 2
# This many steps along a curved valley that had to be corrected or cut weaken the penalties.
_VALLEY_STEPS = 3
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
        start = self._links.start_quality
        memory.barrier = start.barrier if start.is_initialised else _COLD_BARRIER
        if self._links.multipliers.any():
            memory.barrier = WARM_BARRIER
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
            memory.region.radius = memory.region.dual_radius = _FIRST_RADIUS * scale
            self._accept(state, sample, False)
        elif sample.barrier != memory.base.barrier:
            self._after_barrier_change(state, sample)
        else:
            self._after_step(state, sample)

    def _after_barrier_change(self, state: State, sample: Sample) -> None:
        """The blocks' own gain from the change is not predicted, so only a clear loss counts."""
        memory = state.second_order
        loss = Merit(self._links, memory.base, memory.trial)(sample) - memory.trial.reference
        allowed = self._duality_gap(memory.base) + 2 * memory.base.rounding
        if loss > allowed and sample.barrier < memory.base.barrier and memory.refusals < 2:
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
        self._note_difficulty(memory, overshot, merit.mispredicted(sample))
        loss = merit(sample) - trial.reference
        runaway = largest(sample.penalty / memory.best.penalty) > _RUNAWAY_GROWTH
        if memory.poor_steps > _MAX_POOR_STEPS or (runaway and not predicted):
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

    def _note_difficulty(
        self, memory: SecondOrderState, overshot: bool, mispredicted: bool
    ) -> None:
        """Long primal steps that go wrong ask for weaker penalties, and dual ones for stronger."""
        trial, dual_length = memory.trial, norm(memory.trial.dual_step)
        along_valley = trial.length > 3 * max(trial.first_inconsistency, dual_length)
        if (overshot or trial.corrections) and along_valley and memory.region.damping < 0.03:
            memory.valley_steps += 1
        else:
            memory.valley_steps = max(memory.valley_steps - 0.25, 0.0)
        if memory.valley_steps >= _VALLEY_STEPS:
            # The curvature along the step, as a share of the penalty.
            share = 2 * trial.decrease / trial.length**2
            memory.penalty_factors = np.full(len(self._links.size), np.clip(share**0.5, 1e-3, 0.1))
            memory.valley_steps = 0.0
        if mispredicted and not overshot and acceptance.is_dual_step(trial):
            each = max_by(self._links.quantity, trial.dual_step, len(self._links.size))
            imbalance = dual_length / max(trial.first_inconsistency, trial.length)
            memory.penalty_factors = np.clip(imbalance * each / each.max(), 1.0, 10.0)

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
        memory.barrier = self._lowered_barrier(sample, model, found, as_predicted)
        gap = largest(model.inconsistency / model.spaces.root / self._sizes(sample))
        if memory.barrier < memory.least_barrier or gap < memory.least_gap / 2:
            memory.least_barrier = min(memory.barrier, memory.least_barrier)
            memory.least_gap, memory.poor_steps = gap, 0
            memory.best = replace(sample, inverse_hessian=np.zeros(0))
        if _penalties_drown(memory, model, found):
            memory.penalty_factors = np.full(len(self._links.size), 0.1)
        self._propose(state, model, found)

    def _retreat(self, state: State, judgement: Judgement) -> None:
        memory = state.second_order
        self._blocks.revert()
        acceptance.shrink(memory.region, memory.trial, judgement)
        memory.barrier = barrier = memory.base.barrier
        # So far from the path, the barrier is too slight to smooth what the step runs into.
        off_path = memory.trial.decrease > CENTRED * self._duality_gap(memory.base)
        may_rise = memory.barrier_rises < _MAX_BARRIER_RISES and barrier < _COLD_BARRIER
        if off_path and may_rise and 0 < 10 * self._barrier_share(memory.base) < 1:
            memory.barrier_rises += 1
            memory.barrier = rounded(10 * barrier)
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

    def _lowered_barrier(
        self, sample: Sample, model: QuadraticModel, found: TrustedStep, as_predicted: bool
    ) -> float:
        share = self._barrier_share(sample)
        if 0 < share < 1 and not self._is_centred(sample, model, found, as_predicted):
            return sample.barrier
        return lowered(sample.barrier, share)

    def _is_centred(
        self, sample: Sample, model: QuadraticModel, found: TrustedStep, as_predicted: bool
    ) -> bool:
        scale, step, inconsistency = self._links.objective_scale, found.step, model.inconsistency
        root, sizes = model.spaces.root, self._sizes(sample)
        slope = model.gap - inconsistency

        def near(gain: float) -> bool:
            return is_near(scale * (gain - sample.rounding), sample.barrier, sample.n_limits)

        consistent = found.consistent and near(abs(step.multipliers @ inconsistency))
        # A barrier problem can have its minimum far away, or none. While the model holds, there is
        # no need to come closer to that than it is to the solution.
        gain = abs(step.targets @ slope)
        far_off = as_predicted and gain <= 2 * self._duality_gap(sample)
        optimal = found.optimal and (near(gain) or far_off)
        optimal |= scale * largest(slope * root * np.minimum(sizes, 1.0)) <= sample.barrier
        return optimal and (consistent or largest(inconsistency / root / sizes) < 1e-12)

    def _next_penalties(
        self, memory: SecondOrderState, model: QuadraticModel, slope: Floats
    ) -> Floats:
        """Such that no multiplier alone moves a link by its size, and blocks stay convex."""
        iteration, quantity, count = self._iteration, self._links.quantity, len(self._links.size)
        now = iteration.penalty_by_quantity(memory.base.method_penalty)
        # A response above one is negative curvature, which takes up this share of the penalty.
        concave = 1 - 1 / max_by(quantity, model.response.diagonal(), count).clip(min=1)
        needed = np.maximum(
            max_by(quantity, slope / self._sizes(memory.base), count), 3 * concave * now
        )
        wanted = now * memory.penalty_factors if len(memory.penalty_factors) else now
        least = np.where(
            needed > now, np.minimum(2 * needed, 10 * now), np.minimum(2 * needed, now)
        )
        penalty = np.maximum(wanted, least)
        first = self.first_penalties()
        penalty = np.maximum(penalty[iteration.multiplier_quantity], first / _FUTILE_GROWTH)
        if not largest(penalty / first) < _FUTILE_GROWTH:
            raise Stop(Status.infeasible, "No penalty makes the blocks agree.")
        return penalty

    def _model(self, sample: Sample) -> QuadraticModel:
        if self._spaces is None or not np.array_equal(self._spaces.penalty, sample.penalty):
            self._spaces = Subspaces(self._links, sample.penalty)
        return QuadraticModel(self._spaces, sample)

    def _sizes(self, sample: Sample) -> Floats:
        return np.maximum(self._links.size[self._links.quantity], np.abs(sample.targets))

    def _barrier_share(self, sample: Sample) -> float:
        objective = sample.objective - sample.barrier * sample.barrier_term
        cost = sample.n_limits * sample.barrier / self._links.objective_scale
        return barrier_share(cost, objective, self._links.objective_size)

    def _duality_gap(self, sample: Sample) -> float:
        """What the barrier costs in the objective."""
        return max(sample.n_limits, CENTRED) * sample.barrier / self._links.objective_scale


def _penalties_drown(memory: SecondOrderState, model: QuadraticModel, found: TrustedStep) -> bool:
    """Whether rounding in the penalty terms hides the blocks' own curvature, or their slope."""
    step, slope = found.step, norm(model.gap - model.inconsistency)
    length, rounding = norm(step.targets), 1e-13 * norm(model.spaces.root * memory.base.values)
    curvature_lost = LEAST_DAMPING * length > 1e-3 * slope and length > norm(step.multipliers)
    return found.optimal and (curvature_lost or (slope < rounding and memory.barrier < 1e-10))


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
