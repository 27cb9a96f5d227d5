"""What a solve found, as plain data, and the sentences that explain it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints
from pyomo_decomp.algebra.boxes import BoxUse
from pyomo_decomp.coordinate.evidence import Conflict
from pyomo_decomp.coordinate.loop import Ending
from pyomo_decomp.coordinate.record import Round
from pyomo_decomp.methods.newton.barrier import constant_rows
from pyomo_decomp.report.views import Structure
from pyomo_decomp.status import Status
from pyomo_decomp.verify.comparison import Comparison
from pyomo_decomp.verify.kkt import CONDITIONS, Solution

LISTED = 5
_IN_CONFLICT = 10
_ADVICE = {
    Status.round_limit: "Raise that limit, or try {other}.",
    Status.time_limit: "Raise time_limit, and pass checkpoint= to keep the progress.",
    Status.stalled: "Try {other}, a better start, scaling_factor suffixes or a looser tol.",
    Status.infeasible: "Check those constraints and their bounds. If the model is not convex, "
    "another start may still find a feasible point.",
    Status.diverged: "Check the objective's sense, and add bounds.",
}


class Offender(NamedTuple):
    """A constraint with its violation, or a shared variable with its disagreement."""

    name: str
    block: str
    amount: float


Listed = tuple[str, int | str, float]


class Worst(NamedTuple):
    """The worst offenders. A block may be given by its number among `block_names`.

    Naming blocks takes a pass over the model, and after most solves nobody asks.
    """

    constraints: Sequence[Listed]
    shared_variables: Sequence[Listed]
    block_names: Sequence[str] = ()

    def named(self, offenders: Sequence[Listed]) -> list[Offender]:
        return [
            Offender(name, block if isinstance(block, str) else self.block_names[block], amount)
            for name, block, amount in offenders
        ]


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """What `Result` knows, apart from what it can do. docs/reference.md describes each field."""

    status: Status
    message: str
    objective: float
    max_violation: float
    kkt_error: float
    tol: float
    rounds: int
    evaluations: int
    history: list[Round]
    timing: dict[str, float]
    block_seconds: list[float]
    bytes_moved: int
    method: str
    method_reason: str
    decomposition: Structure
    comparison: Comparison | None
    _worst: Worst
    _point: Solution
    grey_boxes: dict[str, BoxUse] = field(default_factory=dict, kw_only=True)

    @property
    def converged(self) -> bool:
        return self.status is Status.converged

    @property
    def worst_constraints(self) -> list[Offender]:
        return self._worst.named(self._worst.constraints)

    @property
    def worst_shared_variables(self) -> list[Offender]:
        return self._worst.named(self._worst.shared_variables)

    @property
    def _solve_seconds(self) -> float:
        """The time that depends on the method: without reading, detection and comparison."""
        return self.timing["coordinate"] + self.timing["blocks"]


class Offenders(ABC):
    """Names what is at fault at a solve's final point, each with its block."""

    worst: Worst
    single_block: bool
    if_not_converged: str

    @abstractmethod
    def row(self, number: int, amount: float) -> Offender: ...

    @abstractmethod
    def variable(self, number: int, amount: float) -> Offender: ...

    @abstractmethod
    def largest_variable(self) -> Offender: ...

    def shown(self, conflict: Conflict) -> Conflict:
        """Without the rows and bounds that are internal."""
        return conflict


class ModelOffenders(Offenders):
    if_not_converged = "The model is unchanged; result.load() loads the best point."

    def __init__(self, structure: Structure, point: Solution, tol: float) -> None:
        self._reading, self._partition, self._point = (
            structure._reading,
            structure._partition,
            point,
        )
        self.single_block = len(self._partition) == 1 and point.point >= 0
        self.worst = Worst(self._constraints(tol), self._shared_variables(), self._partition.names)

    def row(self, number: int, amount: float) -> Offender:
        return self.worst.named([self._row(number, amount)])[0]

    def variable(self, number: int, amount: float) -> Offender:
        return self.worst.named([self._variable(number, amount)])[0]

    def _row(self, number: int, amount: float) -> Listed:
        block = int(self._partition.row_block[number])
        name = self._reading.constraints[number].name
        return name, block if block >= 0 else "coupling", float(amount)

    def _variable(self, number: int, amount: float) -> Listed:
        name = self._reading.variables[number].name
        return name, int(self._partition.owner[number]), float(amount)

    def largest_variable(self) -> Offender:
        x = self._point.x[: len(self._reading.user_variables)]
        number = int(np.abs(x).argmax())
        return self.variable(number, x[number])

    def shown(self, conflict: Conflict) -> Conflict:
        lifting = self._reading.lifting
        rows = [row for row in conflict.rows if row.number < lifting.first_row]
        bounds = [bound for bound in conflict.bounds if bound.number < lifting.first_column]
        return conflict._replace(rows=rows, bounds=bounds)

    def _constraints(self, tol: float) -> list[Listed]:
        excess = np.nan_to_num(self._point.excess, nan=np.inf, posinf=np.inf)
        excess[self._reading.lifting.first_row :] = 0.0
        # Such a row ends the solve at its start, where the other rows' violations mean nothing.
        if (hopeless := constant_rows(self._reading.problem) & (excess > tol)).any():
            excess[~hopeless] = 0.0
        order = largest_first(excess)
        # A method can spread a coupling row's violation over the blocks' rows, so list one early.
        coupling = self._partition.coupling[largest_first(excess[self._partition.coupling])[:1]]
        listed = [*dict.fromkeys([*order[:2], *coupling, *order[2:]])]
        return [self._row(row, excess[row]) for row in listed[:LISTED]]

    def _shared_variables(self) -> list[Listed]:
        """By the spread of their copies; with no copies, by the imbalance of the gradients."""
        point, shared = self._point, self._partition.shared
        amounts = point.imbalance[shared] if point.mismatch is None else point.mismatch
        amounts = np.where(shared < self._reading.lifting.first_column, amounts, 0.0)
        return [self._variable(shared[i], amounts[i]) for i in largest_first(amounts)]


def largest_first(amounts: Floats) -> Ints:
    """The positions of the few largest positive amounts."""
    chosen = np.flatnonzero(amounts > 0)
    if len(chosen) > LISTED:
        chosen = chosen[amounts[chosen] >= np.partition(amounts[chosen], -LISTED)[-LISTED]]
    return chosen[np.argsort(-amounts[chosen], kind="stable")[:LISTED]]


def explain(ending: Ending, offenders: Offenders, tol: float, boxes: Mapping[str, BoxUse]) -> str:
    """Why the solve ended, what is worst at its point, and what to try."""
    verdict = ending.verdict
    converged = verdict.status is Status.converged
    if converged:
        error = verdict.point.error
        sentences = [
            f"The original model's KKT error is {error:.1e}, within the tolerance {tol:g}."
        ]
    else:
        sentences = [*ending.detours[:1], verdict.cause, *_details(ending, offenders, tol)]
        sentences += islice(_box_failures(boxes), LISTED)
    if offenders.single_block:
        sentences.append("The model was solved as a single block.")
    if not converged:
        sentences.append(offenders.if_not_converged)
    return " ".join(filter(None, sentences))


def _box_failures(boxes: Mapping[str, BoxUse]) -> Iterator[str]:
    for name, use in boxes.items():
        if use.failures:
            share = f"{use.failures:,} of {use.calls:,} points"
            yield f"Grey box '{name}' failed at {share}; last, {use.last_failure}."
        elif use.last_failure:
            yield f"In grey box '{name}', {use.last_failure}."


def _details(ending: Ending, offenders: Offenders, tol: float) -> Iterator[str]:
    verdict, status = ending.verdict, ending.verdict.status
    if status is Status.stalled and not verdict.complete:
        errors = {name: getattr(verdict.point, name) or 0.0 for name in CONDITIONS}
        worst = max(errors, key=errors.__getitem__)
        size = f"{errors[worst]:.2g}, not {tol:g}"
        yield f"The point fails the final check: its {worst} error is {size}."
    if status is Status.diverged:
        largest = offenders.largest_variable()
        yield f"The largest variable is '{largest.name}' in block '{largest.block}'."
    if verdict.complete:
        return
    if verdict.conflict:
        yield from _conflict(offenders.shown(verdict.conflict), offenders)
    else:
        for title, worst_of in (
            ("Worst constraints", offenders.worst.constraints),
            ("Worst shared variables", offenders.worst.shared_variables),
        ):
            named = offenders.worst.named(worst_of[:3])
            if listed := [_phrase(offender) for offender in named if offender.amount > tol]:
                yield f"{title}: {', '.join(listed)}."
    # More time is no remedy if the method that was chosen had already stalled.
    if ending.detours and status in (Status.time_limit, Status.round_limit, Status.stalled):
        yield "Try a better start, scaling_factor suffixes or a looser tol."
    else:
        other = "method='alc'" if ending.method.name == "newton" else "method='auto'"
        yield _ADVICE.get(status, "").format(other=other)


def _phrase(offender: Offender) -> str:
    named = f"'{offender.name}' ({offender.block})"
    return f"{named} by {offender.amount:.2g}" if offender.amount else named


def _conflict(conflict: Conflict, offenders: Offenders) -> Iterator[str]:
    """Every block's first culprit is told before any block's second."""
    rows = sorted(conflict.rows, key=lambda row: (row.rank, -row.amount))[:_IN_CONFLICT]
    if rows:
        phrases = (_phrase(offenders.row(row.number, row.amount)) for row in rows)
        yield f"These constraints conflict: {', '.join(phrases)}."
    bounds = sorted(conflict.bounds, key=lambda bound: bound.rank)[:_IN_CONFLICT]
    if bounds:
        phrases = (
            f"the {'lower' if bound.amount > 0 else 'upper'} bound of "
            + _phrase(offenders.variable(bound.number, 0.0))
            for bound in bounds
        )
        yield f"These bounds take part: {', '.join(phrases)}."
