"""What the penalty family remembers between rounds, which is what a checkpoint saves."""

from dataclasses import dataclass, field

import numpy as np

from pyomo_decomp.algebra.anderson import Anderson
from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.subproblems.sweep import Point


@dataclass
class Relaxed:
    point: Point
    multipliers: Floats
    r: float
    probe: Floats
    anchor: Floats
    sweeps: int = 0
    violation: float = np.inf
    reference_violation: float = field(default=np.inf, metadata={"stored_as": "mark_violation"})
    futile_steps: int = 0
    exhausted: bool = False
    stiffenings: int = 0
    minimiser: Floats = field(default_factory=lambda: np.zeros(0))
    verdict: str = ""
    anderson: Anderson = field(default_factory=lambda: Anderson(20))
