"""Tells a start that was initialised, as a flowsheet's is, from one that is only a guess."""

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.algebra.shapes import LINEAR

# An initialisation solves its equations at least this well, once they are scaled.
_SOLVED = 1e-4
# A few may have changed since, or tie together parts that were initialised apart.
_UNSOLVED_SHARE = 0.1


def count_equations(problem: Problem, scaling: Scaling, x: Floats) -> tuple[int, int]:
    """How many equalities do not hold at `x`, and how many are non-linear.

    That linear ones hold says little, since a start of equal values solves many by chance.
    """
    equality, curved = problem.row_lower == problem.row_upper, np.zeros(problem.n_rows, bool)
    for group in problem.rows.groups:
        curved[group.function] |= group.shape != LINEAR
    errors = np.abs(scaling.scale_rows(problem.excess(problem.rows.values(x))))
    return int((equality & ~(errors < _SOLVED)).sum()), int((equality & curved).sum())


def is_initialised(unsolved: int, non_linear: int) -> bool:
    return unsolved < _UNSOLVED_SHARE * non_linear
