"""Runs a coordinator on the parts of `solve_parts`, of which it sees the links alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, joined, max_by
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.methods.base import Iterate, Rounds, Run
from pyomo_decomp.methods.consensus.blocks import Response
from pyomo_decomp.methods.consensus.coordinator import Coordinator
from pyomo_decomp.methods.consensus.links import Links, LinkTerms
from pyomo_decomp.methods.consensus.part_blocks import Failure, PartBlocks, Solving
from pyomo_decomp.methods.consensus.state import State
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.subproblems.start import StartQuality
from pyomo_decomp.subproblems.subproblem import Effort, Sensitivity
from pyomo_decomp.subproblems.sweep import Resources, Search


@dataclass
class _NoPoint:
    """A checkpoint holds the links' terms, from which the parts find their solutions again."""


class PartsRun(Run):
    """It is the coordinator's `Blocks` too."""

    state: State

    def __init__(
        self,
        form: Callable[[Links], Coordinator],
        batches: Batches,
        scaled: bool,
        search: Search,
        effort: Effort,
    ) -> None:
        self._role, self._search, self._effort = batches.attach(PartBlocks), search, effort
        self._users = self._role.call(PartBlocks.users)
        self._linked = self._users > 1
        shares = self._role.each(PartBlocks.formulate, self._linked, scaled)
        self._links = _joined_links(shares, np.cumsum(self._linked) - 1)
        self._ends = np.cumsum([len(links) for links, _ in shares])[:-1]
        self._first_part = np.cumsum([0, *(links.n_blocks for links, _ in shares)])
        self._coordinator, self._values = form(self._links), self._links.start
        self.state = self._coordinator.initial_state(_NoPoint())

    def rounds(self, resources: Resources) -> Rounds:
        self._resources, role = resources, self._role
        solving = Solving(resources.backend, self._search, self._effort, resources.pool.deadline)
        role.post(PartBlocks.prepare, solving)
        rounds = self._coordinator.rounds(self.state, self)
        while True:
            try:
                residuals = next(rounds)
            except StopIteration as end:
                return end.value
            totals = role.call(PartBlocks.totals)
            role.post(PartBlocks.publish, totals / np.where(self._users > 0, self._users, np.nan))
            mismatch = np.zeros(len(totals))
            mismatch[self._linked] = self._links.mismatch(self._values)
            yield Iterate.held(*residuals, mismatch)

    def solve(self, terms: LinkTerms, stage: int = 0) -> Response:
        return self._solve(terms, None)

    def solve_smoothed(self, terms: LinkTerms, barrier: float, trial: bool) -> Response:
        return self._solve(terms, (barrier, trial))

    def may_retry(self, failure: Stop) -> bool:
        return failure.status is not Status.time_limit and not self._resources.pool.failure

    def keep(self) -> None:
        self._role.post(PartBlocks.keep)

    def revert(self) -> None:
        self._role.post(PartBlocks.revert)

    def _solve(self, terms: LinkTerms, smoothing: tuple[float, bool] | None) -> Response:
        shares = zip(*(np.split(vector, self._ends) for vector in terms), strict=True)
        self._role.post_each(PartBlocks.solve, [(LinkTerms(*s), smoothing) for s in shares])
        answers, responses = self._role.batches.flush(), []
        self._resources.evaluations += sum(answer.evaluations for answer in answers)
        for (result, _), first in zip(answers, self._first_part, strict=False):
            if isinstance(result, Failure):
                raise self._stop(result, first)
            responses.append(result)
        self._values = joined((response.values for response in responses), float)
        return Response(self._values, _joined_sensitivity([r.sensitivity for r in responses]))

    def _stop(self, failure: Failure, first_part: int) -> Stop:
        if failure.part is None or self._resources.names is None:
            return Stop(failure.status, failure.detail)
        name = self._resources.names.blocks[first_part + failure.part]
        return Stop(
            failure.status,
            f"The solver failed on part {name} ({failure.detail}), and again on each retry. Build "
            "and solve that part by itself, then improve its start, bounds or scaling.",
            complete=True,
        )


def _joined_links(shares: Sequence[tuple[Links, Ints]], quantity_of: Ints) -> Links:
    """The batches' links end to end. `quantity_of` renumbers the whole model's linked variables."""
    each = [links for links, _ in shares]
    count = int(quantity_of.max(initial=-1)) + 1
    first_block = np.cumsum([0, *(links.n_blocks for links in each)])
    numbers = [quantity_of[number] for _, number in shares]
    start = joined((links.start for links in each), float)
    nothing: Floats = np.zeros(count)
    return Links(
        quantity=joined(n[links.quantity] for links, n in zip(each, numbers, strict=True)),
        block=joined(f + links.block for links, f in zip(each, first_block, strict=False)),
        start=start,
        multipliers=np.zeros(len(start)),
        is_sum=np.zeros(count, bool),
        lower=nothing,
        upper=nothing,
        size=max_by(joined(numbers), joined((links.size for links in each), float), count),
        objective_size=max(links.objective_size for links in each) or 1.0,
        objective_scale=each[0].objective_scale,
        n_blocks=int(first_block[-1]),
        start_quality=StartQuality.of_all(links.start_quality for links in each),
    )


def _joined_sensitivity(each: Sequence[Sensitivity | None]) -> Sensitivity | None:
    found = [one for one in each if one is not None]
    if len(found) < len(each):
        return None
    objective, barrier_term, rounding, entries, drift, n_limits = zip(*found, strict=True)
    vectors = joined(entries, float), joined(drift, float)
    return Sensitivity(sum(objective), sum(barrier_term), sum(rounding), *vectors, sum(n_limits))
