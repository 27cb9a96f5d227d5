"""The side of ALC, ADMM and dual ADMM that lives with a batch of the parts of `solve_parts`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, relation, sum_by
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling, slope_near, typical_size
from pyomo_decomp.batches.batch import BORDER, Batch
from pyomo_decomp.methods.consensus.blocks import ModelBlocks, Response, Solutions
from pyomo_decomp.methods.consensus.copies import Copies
from pyomo_decomp.methods.consensus.links import Links, LinkTerms
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.structure.partition import Partition
from pyomo_decomp.subproblems.solver import BlockSolver
from pyomo_decomp.subproblems.subproblem import Effort, Subproblem
from pyomo_decomp.subproblems.sweep import BlockFailure, Resources, Search, Sweeper
from pyomo_decomp.workers.pool import Pool


class Solving(NamedTuple):
    """How a batch solves its parts."""

    backend: Callable[[Subproblem], BlockSolver]
    search: Search
    effort: Effort
    deadline: float | None


class Failure(NamedTuple):
    """`part` is a position in the batch, if a part is at fault."""

    status: Status
    detail: str
    part: int | None = None


class Answer(NamedTuple):
    result: Response | Failure
    evaluations: int


@dataclass(frozen=True, eq=False)
class _PartPartition(Partition):
    """A variable that only one of these parts uses may still be shared with other batches."""

    linked: Ints

    @cached_property
    def shared(self) -> Ints:
        return self.linked


@dataclass(frozen=True)
class _BatchSetting:
    problem: Problem
    partition: Partition
    scaling: Scaling
    start: Floats
    sizes: Floats
    objective_size: float
    multipliers: None = None


class PartBlocks:
    """Gives each part of the batch its copies of the linked variables, and solves the parts."""

    def __init__(self, batch: Batch) -> None:
        self._batch, problem, n = batch, batch.problem, batch.problem.n_variables
        assert batch.term_block is not None
        self._row_block, own = batch.block[n:], np.flatnonzero(batch.block[:n] != BORDER)
        users = (
            batch.block[own],
            self._row_block[problem.rows.entry_function],
            batch.term_block[problem.terms.entry_function],
        )
        used = own, problem.rows.entry_column, problem.terms.entry_column
        blocks = np.concatenate(users)
        count = int(np.concatenate([blocks, self._row_block, batch.term_block]).max(initial=0)) + 1
        self._uses = relation(blocks, np.concatenate(used), (count, n))
        self._users = np.bincount(self._uses.indices, minlength=n) * 1.0
        self._blocks: tuple[ModelBlocks, Resources] | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Compiled solvers stay behind.
        return {**vars(self), "_blocks": None}

    def users(self) -> Any:
        """Totals to the number of parts that use each linked variable."""
        return self._batch.variables.linked(self._users)

    def formulate(self, in_several: Mask, scaled: bool) -> tuple[Links, Ints]:
        """The batch's links, and the number in the whole model of each of its quantities."""
        batch, nodes, problem = self._batch, self._batch.variables, self._batch.problem
        assert batch.term_block is not None
        linked = in_several[nodes.link] & (self._users[nodes.shared] > 0)
        partition = _PartPartition(
            [""] * self._uses.shape[0],
            batch.block[: problem.n_variables],
            self._row_block,
            batch.term_block,
            self._row_block[problem.rows.element_function],
            self._uses,
            nodes.shared[linked],
        )
        start, scaling = batch.current.at.x, batch.scaling if scaled else Scaling.none(problem)
        sizes = typical_size(problem, start, scaling)
        slope = slope_near(problem, start, 1 / sizes)
        self._copies = Copies(_BatchSetting(problem, partition, scaling, start, sizes, slope))
        self._point = Solutions.initial(self._copies.formulation)
        return self._copies.links, nodes.link[linked]

    def prepare(self, solving: Solving) -> None:
        self._solving, self._blocks = solving, None

    def _model_blocks(self) -> tuple[ModelBlocks, Resources]:
        if self._blocks is None:
            (backend, search, effort, deadline), formulation = (
                self._solving,
                self._copies.formulation,
            )
            seconds = np.zeros(formulation.n_blocks)
            resources = Resources(Pool(1, None, deadline), backend, None, False, seconds)
            sweeper = Sweeper(formulation, resources, None, search, effort)
            self._blocks = ModelBlocks(self._copies, sweeper, self._point), resources
        return self._blocks

    def solve(self, terms: LinkTerms, smoothing: tuple[float, bool] | None) -> Answer:
        """`smoothing` has the further arguments of `Blocks.solve_smoothed`."""
        blocks, resources = self._model_blocks()
        resources.evaluations = 0
        result: Response | Failure
        try:
            result = blocks.solve_smoothed(terms, *smoothing) if smoothing else blocks.solve(terms)
        except BlockFailure as failure:
            result = Failure(failure.status, failure.detail, failure.block)
        except Stop as stop:
            result = Failure(stop.status, stop.cause)
        return Answer(result, resources.evaluations)

    def keep(self) -> None:
        self._point.keep()

    def revert(self) -> None:
        self._point.revert()

    def totals(self) -> Any:
        """Totals to the sum of the copies of each linked variable."""
        variable = self._uses.indices
        copies = self._point.values[: len(variable)]
        return self._batch.variables.linked(sum_by(variable, copies, len(self._users)))

    def publish(self, means: Floats) -> None:
        """Move the batch to its parts' solutions, with the linked variables at `means`.

        One that no part uses has no mean, and stays where it is.
        """
        batch, variable = self._batch, self._uses.indices
        x, nodes = batch.current.at.x.copy(), batch.variables
        before = x[nodes.shared]
        x[variable] = self._point.values[: len(variable)]
        x[nodes.shared] = np.where(np.isnan(means[nodes.link]), before, means[nodes.link])
        x = batch.consistent(batch.problem.clip(x))
        batch.move_to(x, np.nan_to_num(self._point.row_multipliers))
