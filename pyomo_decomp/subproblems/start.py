"""Tells a start that was initialised, as a flowsheet's is, from one that is only a guess."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.algebra.shapes import LINEAR
from pyomo_decomp.subproblems.barrier_schedule import WARM_BARRIER, rounded

# An initialisation solves its equations at least this well, once they are scaled.
_SOLVED = 1e-4
# A few may have changed since, or tie together parts that were initialised apart.
_UNSOLVED_SHARE = 0.1
# The range of the first barrier parameter from such a start. The upper end is Ipopt's default.
_BARRIERS = WARM_BARRIER, 0.1


class StartQuality(NamedTuple):
    """How many equalities do not hold, and how many are non-linear; and the least scaled distance
    from a variable to a bound that it is not on."""

    unsolved: int
    non_linear: int
    clearance: float

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling, x: Floats) -> "StartQuality":
        equality, curved = problem.row_lower == problem.row_upper, np.zeros(problem.n_rows, bool)
        for group in problem.rows.groups:
            curved[group.function] |= group.shape != LINEAR
        errors = np.abs(scaling.scale_rows(problem.excess(problem.rows.values(x))))
        distance = scaling.scale_variables(np.minimum(x - problem.lower, problem.upper - x))
        return cls(
            int((equality & ~(errors < _SOLVED)).sum()),
            int((equality & curved).sum()),
            float(distance[distance > 0].min(initial=np.inf)),
        )

    @classmethod
    def of_all(cls, parts: Iterable["StartQuality"]) -> "StartQuality":
        unsolved, non_linear, clearance = zip(*parts, strict=True)
        return cls(sum(unsolved), sum(non_linear), min(clearance))

    @property
    def is_initialised(self) -> bool:
        """Linear rows say little, since a start of equal values solves many by chance."""
        return self.unsolved < _UNSOLVED_SHARE * self.non_linear

    @property
    def barrier(self) -> float:
        """One that does not push a variable, such as a trace species, far from where it is."""
        return rounded(10 ** np.floor(np.log10(np.clip(self.clearance, *_BARRIERS))))
