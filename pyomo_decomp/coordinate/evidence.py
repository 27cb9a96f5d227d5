"""What the batches can tell of a model that may be infeasible or unbounded."""

from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, largest, sum_by
from pyomo_decomp.batches.batch import Batch, Evaluation
from pyomo_decomp.batches.reductions import listed, maximum, total
from pyomo_decomp.methods.newton.barrier import constant_rows

# A row or bound with less than this share in the least violation takes no part in the conflict.
_TAKES_PART = 1e-4
# Far out, a row holds if it is violated by less than this fraction of its terms.
_FAR_ROUNDING = 1e-9
# A variable is running away once it has grown by the first factor. Looking ahead, it grows by the
# second, which takes it from where a divergence is suspected to beyond every finite bound.
_GROWN, _AHEAD = 1e3, 1e7
# The running variables all push a row one way if their terms cancel by less than this share.
_NO_CANCELLATION = 0.01
_PER_BLOCK, _PER_BATCH = 3, 12


class Culprit(NamedTuple):
    """A row or a bound in a conflict. Those of a lower `rank` within their block are told first."""

    rank: int
    amount: float
    number: int


class Conflict(NamedTuple):
    """A row's amount is its violation, and a bound's is negative if it is the upper one."""

    rows: list[Culprit]
    bounds: list[Culprit]


class Extent(NamedTuple):
    """The largest finite number among the start, bounds and limits; and the worst constant row."""

    size: float
    constant_violation: float


class RaySums(NamedTuple):
    """By row. `push` and `push_size` sum x dc/dx and its magnitude over the running variables."""

    values: Floats
    magnitude: Floats
    push: Floats
    push_size: Floats
    values_ahead: Floats


class Ahead(NamedTuple):
    """A far point's violation beyond rounding; and further out, the objective and blocking rows."""

    violation: float
    objective: float
    blocked: int


class ConflictSums(NamedTuple):
    """First by variable, then by row."""

    gradient: Floats
    term_sizes: Floats
    values: Floats
    magnitude: Floats


def extent(batch: Batch) -> Extent:
    problem = batch.problem
    limits = problem.lower, problem.upper, problem.row_lower, problem.row_upper
    numbers = np.concatenate([batch.current.at.x, problem.rows.offset, *limits])
    violation = problem.excess(problem.rows.offset)[constant_rows(problem)]
    return Extent(maximum(largest(numbers[np.isfinite(numbers)])), maximum(largest(violation)))


def shake(batch: Batch, seed: int, amount: float, from_zero: bool) -> None:
    """Move each variable by up to `amount` of its size, alike in every batch that holds it."""
    x, number = batch.current.at.x, batch.variables.number
    if from_zero:
        x = batch.problem.clip(np.zeros(len(x)))
    scatter = np.cos((number + 1.0) ** 2 * (0.618034 + seed))
    moved = batch.problem.clip(x + amount * scatter * batch.scaling.sizes(x))
    batch.move_to(moved, np.zeros(batch.problem.n_rows))


def _own_conflict_sums(batch: Batch) -> ConflictSums:
    (at, y), rows = batch.current, batch.problem.rows
    products = at.partials * y[rows.entry_function]
    return ConflictSums(
        at.row_gradient(y),
        sum_by(rows.entry_column, np.abs(products), len(at.x)),
        at.rows,
        sum_by(rows.entry_function, np.abs(at.partials * at.x[rows.entry_column]), len(y)),
    )


def conflict_sums(batch: Batch) -> ConflictSums:
    return ConflictSums(*batch.linked(_own_conflict_sums(batch), 2))


def _ray(batch: Batch, origin: int, point: int) -> tuple[RaySums, Evaluation]:
    """From the kept `point`, onwards in the variables that have grown since `origin`."""
    problem, rows, at = batch.problem, batch.problem.rows, batch.points[point].at
    grown = np.abs(at.x) > _GROWN * batch.scaling.sizes(batch.points[origin].at.x)
    running = grown & np.isinf(np.where(at.x > 0, problem.upper, problem.lower))
    ahead = Evaluation(problem, np.where(running, _AHEAD * at.x, at.x))
    terms = at.partials * at.x[rows.entry_column]
    pushes = np.where(running[rows.entry_column], terms, 0.0)
    magnitude, push, push_size = (
        sum_by(rows.entry_function, each, len(rows))
        for each in (np.abs(terms), pushes, np.abs(pushes))
    )
    return RaySums(at.rows, magnitude, push, push_size, ahead.rows), ahead


def ray_sums(batch: Batch, origin: int, point: int) -> RaySums:
    return RaySums(*batch.linked(_ray(batch, origin, point)[0], 0))


def look_ahead(batch: Batch, totals: RaySums, origin: int, point: int) -> Ahead:
    """A row blocks the way if it is violated ahead, and no running variable works against that."""
    problem, (own, ahead) = batch.problem, _ray(batch, origin, point)
    rows = RaySums(*batch.completed(own, totals, 0))
    excess = np.abs(problem.excess(rows.values)) - _FAR_ROUNDING * rows.magnitude
    one_way = np.abs(rows.push) > (1 - _NO_CANCELLATION) * rows.push_size
    blocking = one_way & ~(problem.excess(rows.values_ahead) * np.sign(rows.push) <= 0)
    return Ahead(
        maximum(excess.max(initial=0.0)),
        total(float(ahead.terms.sum())),
        total(np.count_nonzero(blocking)),
    )


def conflict(batch: Batch, totals: ConflictSums, tol: float) -> Conflict:
    """The rows and bounds that have a multiplier at a minimum of the violation."""
    problem, scaling, (at, y) = batch.problem, batch.scaling, batch.current
    here, n = (
        ConflictSums(*batch.completed(_own_conflict_sums(batch), totals, 2)),
        problem.n_variables,
    )
    excess = np.abs(problem.excess(here.values))
    excess = np.where(excess > tol, excess, 0.0)
    share = np.abs(y) / scaling.rows
    rows = np.flatnonzero(batch.rows.owned & ((share > _TAKES_PART) | (excess > 0)))
    rows = rows[np.lexsort((-share[rows], -excess[rows]))]

    room = np.where(here.gradient > 0, at.x - problem.lower, problem.upper - at.x)
    force = np.abs(here.gradient) * scaling.sizes(at.x)
    held = (room < _TAKES_PART * scaling.sizes(at.x)) & (force > _TAKES_PART)
    held &= np.abs(here.gradient) > _TAKES_PART * here.term_sizes
    bounds = np.flatnonzero(batch.variables.owned & held)
    bounds = bounds[np.argsort(-force[bounds], kind="stable")]
    return Conflict(
        listed(_first_of_each_block(rows, batch.block[n:], excess, batch.rows.number)),
        listed(_first_of_each_block(bounds, batch.block, here.gradient, batch.variables.number)),
    )


def _first_of_each_block(order: Ints, block: Ints, amount: Floats, number: Ints) -> list[Culprit]:
    by_block = np.argsort(block[order], kind="stable")
    labels, rank = block[order][by_block], np.empty(len(order), int)
    rank[by_block] = np.arange(len(order)) - np.searchsorted(labels, labels)
    chosen = [i for i in np.argsort(rank, kind="stable")[:_PER_BATCH] if rank[i] < _PER_BLOCK]
    return [Culprit(int(rank[i]), float(amount[order[i]]), int(number[order[i]])) for i in chosen]
