"""The penalty of each linked quantity under second-order updates.

Newton's step does not depend on the penalties, but its errors do. Weak ones let an error in the
multipliers move the blocks far; strong ones punish every bend of the blocks' feasible sets.
"""

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, max_by
from pyomo_decomp.methods.consensus.acceptance import is_dual_step
from pyomo_decomp.methods.consensus.links import Links
from pyomo_decomp.methods.consensus.master import LEAST_DAMPING, QuadraticModel, TrustedStep, norm
from pyomo_decomp.methods.consensus.state import SecondOrderState

# The most that a penalty grows in one round, and the range of factors that weaken it.
_MAX_GROWTH, _WEAKENING = 10.0, (1e-3, 0.1)
# A step runs along a valley if the targets move this many times as far as anything else, with
# less damping than this.
_ALONG_VALLEY, _UNDAMPED = 3.0, 0.03
# This many such steps that had to be corrected or cut weaken the penalties.
_VALLEY_STEPS = 3
# Negative curvature may take up this share of a penalty.
_CONCAVE_SHARE = 1 / 3
# The relative error of a link's value, and the barrier parameter below which it can matter.
_LINK_ROUNDING, _LAST_BARRIERS = 1e-13, 1e-10


def note_step(links: Links, memory: SecondOrderState, overshot: bool, mispredicted: bool) -> None:
    """Long primal steps that go wrong ask for weaker penalties, and dual ones for stronger."""
    trial, dual_length = memory.trial, norm(memory.trial.dual_step)
    along_valley = trial.length > _ALONG_VALLEY * max(trial.first_inconsistency, dual_length)
    if (overshot or trial.corrections) and along_valley and memory.region.damping < _UNDAMPED:
        memory.valley_steps += 1
    else:
        memory.valley_steps = max(memory.valley_steps - 0.25, 0.0)
    if memory.valley_steps >= _VALLEY_STEPS:
        # The curvature along the step, as a share of the penalty.
        share = 2 * trial.decrease / trial.length**2
        memory.penalty_factors = np.full(len(links.size), np.clip(share**0.5, *_WEAKENING))
        memory.valley_steps = 0.0
    if mispredicted and not overshot and is_dual_step(trial):
        each = max_by(links.quantity, trial.dual_step, len(links.size))
        imbalance = dual_length / max(trial.first_inconsistency, trial.length)
        memory.penalty_factors = np.clip(imbalance * each / each.max(), 1.0, _MAX_GROWTH)


def note_model(memory: SecondOrderState, model: QuadraticModel, found: TrustedStep) -> None:
    """Asks for weaker penalties where their rounding hides the blocks' curvature, or slope."""
    step, slope = found.step, norm(model.gap - model.inconsistency)
    length = norm(step.targets)
    curvature_lost = LEAST_DAMPING * length > slope / 1000 and length > norm(step.multipliers)
    rounding = _LINK_ROUNDING * norm(model.spaces.root * memory.base.values)
    slope_lost = slope < rounding and memory.barrier < _LAST_BARRIERS
    if found.optimal and (curvature_lost or slope_lost):
        memory.penalty_factors = np.full(len(model.spaces.links.size), _WEAKENING[1])


def updated(now: Floats, memory: SecondOrderState, model: QuadraticModel, slope: Floats) -> Floats:
    """As asked for, but no `slope` alone may move a link by its size, or a block be concave."""
    links = model.spaces.links
    quantity, count = links.quantity, len(links.size)
    # A response above one is negative curvature, which takes up this share of the penalty.
    concave = 1 - 1 / max_by(quantity, model.response.diagonal(), count).clip(min=1)
    holding = max_by(quantity, slope / model.sizes, count)
    needed = np.maximum(holding, now * concave / _CONCAVE_SHARE)
    least = np.minimum(2 * needed, np.where(needed > now, _MAX_GROWTH * now, now))
    wanted = now * memory.penalty_factors if len(memory.penalty_factors) else now
    return np.maximum(wanted, least)
