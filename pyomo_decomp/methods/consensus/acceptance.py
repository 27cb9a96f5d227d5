"""Judges a second-order step by what the blocks made of it, and resizes the trust region.

The merit is the augmented Lagrangian at the step's new multipliers, which catches targets that went
too far. Multipliers that went too far only flatter it, so they are caught by the inconsistency.
"""

from enum import Enum, auto

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.methods.consensus.links import Links
from pyomo_decomp.methods.consensus.master import Prediction, Step, norm
from pyomo_decomp.methods.consensus.state import Sample, Trial, TrustRegion

# Ratios of the merit's actual decrease to the predicted one.
_ACCEPTABLE, _POOR, _GOOD, _IMPLAUSIBLE = 0.01, 0.25, 0.6, 2.0
# A step is a dual one if the multipliers move this many times as far as a first-order update's.
_DUAL_STEP = 1.5
# Such a step has overshot if it multiplies the inconsistency by this much.
_OVERSHOOT = 1.5


class Judgement(Enum):
    ACCEPTED = auto()
    TARGETS_OVERSHOT = auto()
    MULTIPLIERS_OVERSHOT = auto()


class Merit:
    """For one `trial` from `base`, in the scaling of that."""

    def __init__(self, links: Links, base: Sample, trial: Trial) -> None:
        self._links, self._base, self._trial = links, base, trial

    def inconsistency(self, values: Floats) -> Floats:
        penalty = self._base.penalty
        return penalty**0.5 * (values - self._links.project(values, penalty))

    def __call__(self, point: Sample | Prediction) -> float:
        trial, gap = self._trial, self.inconsistency(point.values)
        lagrangian = point.objective + float(trial.multipliers @ gap + gap @ gap / 2)
        return lagrangian + trial.weight / 2 * norm(gap - trial.inconsistency) ** 2

    def ratio(self, point: Sample | Prediction) -> float:
        """The decrease at `point` over the predicted one. Rounding draws it towards one."""
        rounding = 2 * self._base.rounding
        return (self._trial.reference - self(point) + rounding) / (self._trial.decrease + rounding)

    def mispredicted(self, sample: Sample) -> bool:
        """Whether the inconsistency is far from the predicted one, and by more than rounding."""
        trial = self._trial
        error = norm(self.inconsistency(sample.values) - trial.inconsistency)
        return error > trial.first_inconsistency / 2 > self._base.rounding**0.5

    def growth(self, sample: Sample) -> float:
        """Of the inconsistency, which must not have been zero."""
        return norm(self.inconsistency(sample.values)) / self._trial.first_inconsistency


def trial_of(links: Links, base: Sample, step: Step, predicted: Prediction) -> Trial:
    """With the least weight that makes `step` a clear descent for the merit."""
    trial = Trial(
        values=predicted.values,
        multipliers=base.multipliers / base.penalty**0.5 + step.multipliers,
        dual_step=step.multipliers,
        length=norm(step.targets),
        inconsistency=np.zeros(len(links)),
    )
    merit = Merit(links, base, trial)
    before, trial.inconsistency = map(merit.inconsistency, (base.values, predicted.values))
    unweighted, change = merit(base) - merit(predicted), norm(before - trial.inconsistency) ** 2 / 2
    trial.decrease = max(abs(unweighted), change / 2)
    trial.weight = (trial.decrease - unweighted) / change if change > 0 else 0.0
    trial.reference, trial.first_inconsistency = merit(base), norm(before)
    return trial


def is_dual_step(trial: Trial) -> bool:
    return norm(trial.dual_step) > max(_DUAL_STEP * trial.first_inconsistency, trial.length)


def judge(merit: Merit, trial: Trial, sample: Sample) -> Judgement:
    ratio = merit.ratio(sample)
    if not ratio >= _ACCEPTABLE:
        return Judgement.TARGETS_OVERSHOT
    suspect = ratio > 1 and is_dual_step(trial) and merit.mispredicted(sample)
    if suspect and merit.growth(sample) > _OVERSHOOT:
        return Judgement.MULTIPLIERS_OVERSHOT
    return Judgement.ACCEPTED


def shrink(region: TrustRegion, trial: Trial, judgement: Judgement) -> None:
    dual_length = norm(trial.dual_step)
    if dual_length > trial.length:
        region.dual_radius = dual_length / 3
    if judgement is Judgement.TARGETS_OVERSHOT and dual_length + trial.length > 0:
        region.radius = max(trial.length, min(dual_length, region.radius) / 1000) / 3


def resize(region: TrustRegion, merit: Merit, trial: Trial, sample: Sample) -> None:
    """After a step that was accepted."""
    ratio, mispredicted = merit.ratio(sample), merit.mispredicted(sample)
    if not mispredicted:
        region.dual_radius = max(region.dual_radius, 5 * norm(trial.dual_step))
    # The merit gained far more than it should, and the blocks agree no better.
    overshot = mispredicted and ratio > _IMPLAUSIBLE and merit.growth(sample) > 0.9
    if overshot and is_dual_step(trial):
        region.dual_radius = norm(trial.dual_step) / 2
    elif overshot or ratio < _POOR:
        region.radius = max(trial.length, norm(trial.dual_step), region.radius / 5) / 2
    elif ratio > _GOOD and trial.corrections <= 1:
        exact = abs(ratio - 1) < 0.1 and not trial.corrections
        region.radius = max(region.radius, (4 if exact else 2) * trial.length)


def as_predicted(merit: Merit, sample: Sample) -> bool:
    return _GOOD < merit.ratio(sample) < 1 / _GOOD
