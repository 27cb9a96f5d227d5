"""What the coordinator remembers between rounds, which is what a checkpoint saves."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_decomp.algebra.anderson import Anderson
from pyomo_decomp.algebra.arrays import Floats

_ANDERSON_MEMORY = 30
# How many residuals long an extrapolation may be at first, and the rounds in the first window.
FIRST_STEP_LIMIT = 3.0
FIRST_WINDOW = 8.0


@dataclass
class Variables:
    """The fixed point that a method seeks: `values` and `multipliers`, at given penalties."""

    values: Floats
    multipliers: Floats
    penalty: Floats


@dataclass
class BalancingState:
    """The memory of residual balancing. Penalties change only between *windows* of rounds."""

    movement: Floats
    reference_penalty: Floats = field(metadata={"stored_as": "mark_penalty"})
    anderson: Anderson = field(default_factory=lambda: Anderson(_ANDERSON_MEMORY))
    step_limit: float = field(default=FIRST_STEP_LIMIT, metadata={"stored_as": "reach"})
    plain_rounds: int = 0
    age: int = 0
    window: float = FIRST_WINDOW
    first_residual: float = np.inf
    best_residual: float = np.inf
    poor_windows: int = 0
    reference_gap: float = field(default=np.inf, metadata={"stored_as": "mark_gap"})
    last_gap: float = np.inf

    @classmethod
    def initial(cls, penalty_by_quantity: Floats) -> "BalancingState":
        return cls(np.zeros((2, len(penalty_by_quantity))), penalty_by_quantity)


def _empty() -> Floats:
    return np.zeros(0)


@dataclass
class Sample:
    """The blocks' answer to one set of terms, link by link.

    `objective` sums the blocks' own objectives and barrier terms, to within `rounding`.
    `method_penalty` is the method's form of `penalty`. The last fields are `Sensitivity`'s.
    """

    values: Floats = field(default_factory=_empty)
    targets: Floats = field(default_factory=_empty)
    multipliers: Floats = field(default_factory=_empty)
    penalty: Floats = field(default_factory=_empty)
    method_penalty: Floats = field(default_factory=_empty)
    objective: float = 0.0
    rounding: float = 0.0
    barrier: float = 0.0
    barrier_term: float = 0.0
    inverse_hessian: Floats = field(default_factory=_empty)
    drift: Floats = field(default_factory=_empty)
    n_limits: int = 0


@dataclass
class Trial:
    """A step that awaits the blocks' answer. Vectors but `values` are scaled.

    Attributes
    ----------
    values, inconsistency, decrease
        As predicted, the last of the merit.
    multipliers, weight
        The merit's parameters.
    reference, first_inconsistency
        The merit and the norm of the inconsistency before the step.
    length, dual_step
        The norm of the targets' change, and the multipliers' change.
    """

    values: Floats = field(default_factory=_empty)
    inconsistency: Floats = field(default_factory=_empty)
    decrease: float = 0.0
    multipliers: Floats = field(default_factory=_empty)
    weight: float = 0.0
    reference: float = 0.0
    first_inconsistency: float = 0.0
    length: float = 0.0
    dual_step: Floats = field(default_factory=_empty)
    corrections: int = 0


@dataclass
class TrustRegion:
    """How far the scaled targets and multipliers may move, and the dampings of the last step."""

    radius: float = np.inf
    dual_radius: float = np.inf
    damping: float = 0.0
    dual_damping: float = 0.0


@dataclass
class SecondOrderState:
    """`base` is the last sample that was accepted.

    `best` is where the barrier parameter or the gap last fell to its least.
    """

    base: Sample = field(default_factory=Sample)
    trial: Trial = field(default_factory=Trial)
    region: TrustRegion = field(default_factory=TrustRegion)
    best: Sample = field(default_factory=Sample)
    barrier: float = 0.0
    barrier_rises: int = 0
    refusals: int = 0
    last_loss: float = np.inf
    penalty_factors: Floats = field(default_factory=_empty)
    valley_steps: float = 0.0
    least_barrier: float = np.inf
    least_gap: float = np.inf
    poor_steps: int = 0
    failures: int = 0
    first_order_rounds: int = 0
    handovers: int = 0

    @property
    def has_base(self) -> bool:
        return len(self.base.values) > 0


@dataclass
class State(Variables):
    """`point` belongs to the blocks. `gap` holds the inconsistencies at the last outer step."""

    point: Any
    balancing: BalancingState = field(metadata={"stored_as": "watch"})
    gap: Floats
    second_order: SecondOrderState = field(default_factory=SecondOrderState)
    stiffenings: int = 0
    uncoupled_rounds: int = 0
    finished: bool = False

    @classmethod
    def initial(cls, first: Variables, point: Any, penalty_by_quantity: Floats) -> "State":
        balancing, gap = BalancingState.initial(penalty_by_quantity), np.zeros(len(first.penalty))
        return cls(first.values, first.multipliers, first.penalty, point, balancing, gap)
