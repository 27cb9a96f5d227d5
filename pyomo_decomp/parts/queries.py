"""What the coordinator asks of the parts' batches, apart from the solve itself."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints
from pyomo_decomp.batches.batch import Batch
from pyomo_decomp.batches.reductions import Norms, listed
from pyomo_decomp.methods.newton.barrier import constant_rows
from pyomo_decomp.verify.local_check import LocalCheck

_LISTED = 5


class Extremes(NamedTuple):
    """(Magnitude, number) of the most violated rows and the largest variables; links' imbalance.

    `hopeless_rows` are violated, and have no free variable.
    """

    rows: list[tuple[float, int]]
    hopeless_rows: list[tuple[float, int]]
    variables: list[tuple[float, int]]
    imbalance: Floats


def objective_slope(batch: Batch, side: float) -> Norms:
    """In scaled variables: at the current point, or with a `side` of 1 or -1 at one near it."""
    problem, x = batch.problem, batch.current.at.x
    move = (3 + np.cos(batch.variables.number)) / 8 * batch.scaling.sizes(x)
    move[problem.box_inputs] = 0.0  # a call is too dear for this
    moved = x + side * np.minimum(move, (problem.upper - problem.lower) / 4)
    gradient = problem.terms.gradient(np.where(moved == problem.clip(moved), moved, x))
    finite = np.nan_to_num(gradient, posinf=0, neginf=0)
    return batch.variables.norms(finite / batch.scaling.variables)


def scale_rows(batch: Batch) -> None:
    batch.scaling = batch.scaling.with_row_factors(batch.problem, batch.current.at.x)


def scale_objective(batch: Batch, factor: float) -> None:
    batch.scaling = replace(batch.scaling, objective=factor)


def extremes(batch: Batch, tol: float) -> Extremes:
    """At the point that was checked last."""
    point = batch.roles[LocalCheck.__name__].vectors()

    def largest(values: Floats, number: Ints) -> list[tuple[float, int]]:
        sizes = np.nan_to_num(np.abs(values), nan=np.inf, posinf=np.inf)
        chosen = np.argpartition(-sizes, np.arange(min(_LISTED, len(sizes))))[:_LISTED]
        return [(float(sizes[i]), int(number[i])) for i in chosen if sizes[i] > 0]

    excess, x = point.excess.copy(), point.x.copy()
    excess[batch.lifted_rows] = x[batch.lifted_columns] = 0.0
    hopeless = constant_rows(batch.problem) & (excess > tol)
    return Extremes(
        listed(largest(excess, batch.rows.number)),
        listed(largest(excess[hopeless], batch.rows.number[hopeless])),
        listed(largest(x, batch.variables.number)),
        batch.variables.linked(point.imbalance * batch.variables.owned),
    )
