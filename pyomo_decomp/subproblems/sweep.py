"""Solves a formulation's blocks, in batches and stages, wherever the pool keeps them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, largest
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.structure.incidence import colouring
from pyomo_decomp.subproblems.failure import Fault, explained
from pyomo_decomp.subproblems.formulation import Extract, Formulation, ModelNames
from pyomo_decomp.subproblems.solver import BlockSolver
from pyomo_decomp.subproblems.subproblem import (
    Effort,
    Guess,
    Outcome,
    Sensitivity,
    Subproblem,
    Verdict,
)
from pyomo_decomp.workers.pool import Pool

# Batches depend on the decomposition alone, so that any number of workers gives one answer.
_MIN_BATCHES = 16
_BATCH_SIZE = 1000
# The search runs in this many first solves, and then in every so-manyth.
_SEARCH_PERIOD = 6
# How safeguarded methods answer a failure that `could_be_too_soft`.
STIFFENING = 30.0
MAX_STIFFENINGS = 4
_FAR_OUT = 1e9
_STATUS = {
    Verdict.INFEASIBLE: Status.infeasible,
    Verdict.UNBOUNDED: Status.diverged,
    Verdict.FAILED: Status.block_failed,
}


@dataclass
class Resources:
    """What a method may use, and the tally of what it has used."""

    pool: Pool
    backend: Callable[[Subproblem], BlockSolver]
    names: ModelNames | None
    external: bool
    block_seconds: Floats
    evaluations: int = 0

    def charge(self, blocks: Ints, seconds: float, evaluations: int) -> None:
        self.block_seconds[blocks] += seconds / len(blocks)
        self.evaluations += evaluations


@dataclass
class Point:
    """A value for each column of a formulation, and the multipliers of the last block solves."""

    values: Floats
    row_multipliers: Floats
    bound_multipliers: Floats
    solves: Ints

    @classmethod
    def initial(cls, formulation: Formulation) -> Self:
        start, n_rows = formulation.start, formulation.problem.n_rows
        solves = np.zeros(formulation.n_blocks, int)
        return cls(start.copy(), np.zeros(n_rows), np.zeros(len(start)), solves)


class Search(NamedTuple):
    """Solve each block from `starts` points: its last solution, and random ones."""

    starts: int = 1
    seed: int = 0


class Request(NamedTuple):
    """What to ask of block solves beyond the usual.

    `rank` numbers the columns of each block whose sensitivity is wanted, and is -1 for the others.
    """

    barrier: float = 0.0
    rank: Ints | None = None
    effort: Effort | None = None


_PLAIN = Request()


@dataclass
class BlockFailure(Stop):
    """One `block`'s solver has failed, for the reason in `detail`."""

    block: int = 0
    detail: str = ""


class _Batch(NamedTuple):
    blocks: Ints
    extract: Extract
    resident: int


def gauss_seidel_stages(formulation: Formulation) -> Ints:
    """Stages for a Gauss-Seidel sweep: blocks with no function in common go together."""
    return colouring(sp.hstack([formulation.touched_rows, formulation.block_terms], "csr"))


def could_be_too_soft(stop: Stop) -> bool:
    """Whether a block's failure may only mean that the penalty is too weak to make it convex."""
    return stop.status in (Status.diverged, Status.block_failed)


def batches_of(blocks: Ints, sizes: Ints, target: int) -> Iterator[Ints]:
    """Runs of blocks of about `target` size; of equal length, so that equal blocks compile once."""
    length = max(1, int(target / max(sizes[blocks].mean(), 1)))
    return (blocks[at : at + length] for at in range(0, len(blocks), length))


class Sweeper:
    """The block solvers of one formulation. Blocks in one stage do not see each other's moves."""

    def __init__(
        self,
        formulation: Formulation,
        resources: Resources,
        stages: Ints | None = None,
        search: Search = Search(),  # noqa: B008 - immutable
        effort: Effort = Effort.USUAL,
    ) -> None:
        self._effort = effort
        self._formulation, self._resources, self._search = formulation, resources, search
        sizes = np.diff(formulation.free.indptr)
        # Blocks can share a solver call only if that couples nothing.
        apart = gauss_seidel_stages(formulation)
        stages = np.zeros(len(sizes), int) if stages is None else stages
        self.stages: list[list[_Batch]] = []
        for stage in np.unique(stages[sizes > 0]):
            chosen = (stages == stage) & (sizes > 0)
            target = (
                min(_BATCH_SIZE, sizes[chosen].sum() // _MIN_BATCHES) if search.starts == 1 else 0
            )
            self.stages.append(
                [
                    self._batch(blocks)
                    for colour in np.unique(apart[chosen])
                    for blocks in batches_of(
                        np.flatnonzero(chosen & (apart == colour)), sizes, target
                    )
                ]
            )

    def _batch(self, blocks: Ints) -> _Batch:
        resources = self._resources
        extract = self._formulation.extract(blocks, resources.names if resources.external else None)
        size = len(extract.columns) + len(extract.rows) + 100
        return _Batch(
            blocks, extract, resources.pool.add(resources.backend(extract.subproblem), size)
        )

    def sweep(self, point: Point) -> None:
        for stage in self.stages:
            self.solve(stage, point)

    def solve(
        self, stage: list[_Batch], point: Point, request: Request = _PLAIN
    ) -> list[tuple[Ints, Sensitivity | None]]:
        """Solve one stage and update `point`. A block that fails stops the solve, by name.

        Returns the columns of each batch that `request` ranks, with their sensitivity.
        """
        solved, rank = self._run(stage, point, request), request.rank
        for batch, outcome in solved:
            columns, rows = batch.extract.columns[: len(outcome.x)], batch.extract.rows
            point.values[columns] = outcome.x
            point.row_multipliers[rows] = outcome.row_multipliers
            point.bound_multipliers[columns] = outcome.bound_multipliers
            point.solves[batch.blocks] += 1
        if rank is None:
            return []
        return [(b.extract.columns[_links(b, rank)[0]], o.sensitivity) for b, o in solved]

    def may_retry(self, failure: Stop) -> bool:
        """Whether `failure` is a block's, and not the time limit or the loss of the workers."""
        return failure.status is not Status.time_limit and not self._resources.pool.failure

    def _run(
        self, stage: list[_Batch], point: Point, request: Request
    ) -> list[tuple[_Batch, Outcome]]:
        pool, (barrier, rank, effort) = self._resources.pool, request
        arguments = {
            batch.resident: (
                _guess(batch, point, barrier),
                self._random_starts(batch, point),
                pool.deadline,
                effort or self._effort,
                None if rank is None else _links(batch, rank),
            )
            for batch in stage
        }
        solved = []
        for batch, outcome in zip(list(stage), pool.run("solve", arguments), strict=True):
            self._resources.charge(batch.blocks, outcome.seconds, outcome.evaluations)
            if outcome.verdict is Verdict.SOLVED:
                solved.append((batch, outcome))
            elif outcome.verdict is Verdict.OUT_OF_TIME:
                raise Stop(Status.time_limit, "The time limit passed inside a block solve.")
            elif len(batch.blocks) > 1:
                # Halving finds the culprit, and often mends the failure.
                halves = [self._batch(half) for half in np.array_split(batch.blocks, 2)]
                solved += self._run(halves, point, request)
            else:
                raise self._failure(batch, outcome, point)
        return solved

    def _random_starts(self, batch: _Batch, point: Point) -> list[Floats]:
        block, subproblem = batch.blocks[0], batch.extract.subproblem
        solves = point.solves[block]
        if self._search.starts == 1 or (solves >= _SEARCH_PERIOD and solves % _SEARCH_PERIOD):
            return []
        free = slice(subproblem.n_free)
        x = point.values[batch.extract.columns[free]]
        lower, upper = subproblem.problem.lower[free], subproblem.problem.upper[free]
        radius = 2 * (1 + np.abs(x))
        low, high = (
            np.where(lower > -np.inf, lower, x - radius),
            np.where(upper < np.inf, upper, x + radius),
        )
        random = np.random.default_rng([self._search.seed, block, solves])
        return list(random.uniform(low, high, (self._search.starts - 1, len(x))))

    def _failure(self, batch: _Batch, outcome: Outcome, point: Point) -> BlockFailure:
        status, block = _STATUS[outcome.verdict], int(batch.blocks[0])
        # Far enough out, rounding alone makes a block look infeasible.
        far_out = largest(outcome.x) > _FAR_OUT * (1 + largest(self._formulation.start))
        if status is Status.infeasible and far_out:
            status = Status.diverged
        names, cause = self._resources.names, ""
        if names is not None:
            values = point.values[batch.extract.columns]
            values[: len(outcome.x)] = outcome.x
            fault = Fault(status, outcome.detail, block, batch.extract, values)
            cause = explained(fault, self._formulation, names)
        return BlockFailure(status, cause, True, block, outcome.detail)


def _links(batch: _Batch, rank: Ints) -> tuple[Ints, Ints]:
    ranks = rank[batch.extract.columns[: batch.extract.subproblem.n_free]]
    return np.flatnonzero(ranks >= 0), ranks[ranks >= 0]


def _guess(batch: _Batch, point: Point, barrier: float) -> Guess:
    subproblem, columns, rows = batch.extract
    return Guess(
        point.values[columns],
        point.row_multipliers[rows],
        point.bound_multipliers[columns[: subproblem.n_free]],
        bool(point.solves[batch.blocks].all()),
        barrier,
    )
