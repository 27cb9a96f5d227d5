"""The barrier parameter at which the blocks of the methods with copies are solved."""

import numpy as np

from pyomo_decomp.algebra.arrays import largest
from pyomo_decomp.methods.consensus.links import Links
from pyomo_decomp.methods.consensus.master import QuadraticModel, TrustedStep
from pyomo_decomp.methods.consensus.state import Sample, SecondOrderState
from pyomo_decomp.subproblems.barrier_schedule import (
    CENTRED,
    WARM_BARRIER,
    barrier_share,
    is_near,
    lowered,
    rounded,
)

# For the scaled objective.
_COLD_BARRIER = 1.0
_MAX_RISES = 6
# A relative inconsistency below this is rounding.
_ROUNDING_GAP = 1e-12


def first_barrier(links: Links) -> float:
    if links.multipliers.any():
        return WARM_BARRIER
    return links.start_quality.barrier if links.start_quality.is_initialised else _COLD_BARRIER


def duality_gap(links: Links, sample: Sample) -> float:
    """What the barrier costs in the objective."""
    return max(sample.n_limits, CENTRED) * sample.barrier / links.objective_scale


def after_acceptance(
    sample: Sample, model: QuadraticModel, found: TrustedStep, as_predicted: bool
) -> float:
    share = _share(model.spaces.links, sample)
    if 0 < share < 1 and not _is_centred(sample, model, found, as_predicted):
        return sample.barrier
    return lowered(sample.barrier, share)


def after_rejection(links: Links, memory: SecondOrderState) -> None:
    """Far from the central path, the barrier is too slight to smooth what a step runs into."""
    base = memory.base
    memory.barrier = base.barrier
    off_path = memory.trial.decrease > CENTRED * duality_gap(links, base)
    may_rise = memory.barrier_rises < _MAX_RISES and base.barrier < _COLD_BARRIER
    if off_path and may_rise and 0 < 10 * _share(links, base) < 1:
        memory.barrier, memory.barrier_rises = rounded(10 * base.barrier), memory.barrier_rises + 1


def _share(links: Links, sample: Sample) -> float:
    objective = sample.objective - sample.barrier * sample.barrier_term
    cost = sample.n_limits * sample.barrier / links.objective_scale
    return barrier_share(cost, objective, links.objective_size)


def _is_centred(
    sample: Sample, model: QuadraticModel, found: TrustedStep, as_predicted: bool
) -> bool:
    links, step, slope = model.spaces.links, found.step, model.gap - model.inconsistency

    def near(gain: float) -> bool:
        scaled = links.objective_scale * (gain - sample.rounding)
        return is_near(scaled, sample.barrier, sample.n_limits)

    consistent = found.consistent and near(abs(float(step.multipliers @ model.inconsistency)))
    # A barrier problem can have its minimum far away, or none. While the model holds, there is no
    # need to come closer to that than it is to the solution.
    gain = abs(float(step.targets @ slope))
    far_off = as_predicted and gain <= 2 * duality_gap(links, sample)
    gradient = links.objective_scale * slope * model.spaces.root * np.minimum(model.sizes, 1.0)
    optimal = (found.optimal and (near(gain) or far_off)) or largest(gradient) <= sample.barrier
    return optimal and (consistent or model.relative_inconsistency < _ROUNDING_GAP)
