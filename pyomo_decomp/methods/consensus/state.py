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


@dataclass
class State(Variables):
    """`point` belongs to the blocks. `gap` holds the inconsistencies at the last outer step."""

    point: Any
    balancing: BalancingState = field(metadata={"stored_as": "watch"})
    gap: Floats
    stiffenings: int = 0
    uncoupled_rounds: int = 0
    finished: bool = False

    @classmethod
    def initial(cls, first: Variables, point: Any, penalty_by_quantity: Floats) -> "State":
        balancing, gap = BalancingState.initial(penalty_by_quantity), np.zeros(len(first.penalty))
        return cls(first.values, first.multipliers, first.penalty, point, balancing, gap)
