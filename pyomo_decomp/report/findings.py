"""What a solve found, as plain data, and the sentences that explain it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_decomp.coordinate.loop import Ending
from pyomo_decomp.coordinate.record import Round
from pyomo_decomp.report.views import Structure
from pyomo_decomp.status import Status
from pyomo_decomp.verify.comparison import Comparison
from pyomo_decomp.verify.kkt import Check

_LISTED = 5
_ADVICE = {
    Status.round_limit: "Raise max_rounds, or try {other}.",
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
    worst_constraints: list[Offender]
    worst_shared_variables: list[Offender]
    _point: Check

    @property
    def converged(self) -> bool:
        return self.status is Status.converged

    @property
    def _solve_seconds(self) -> float:
        """The time that depends on the method: without reading, detection and comparison."""
        return self.timing["coordinate"] + self.timing["blocks"]


def worst_constraints(structure: Structure, point: Check) -> list[Offender]:
    reading, partition = structure._reading, structure._partition
    excess = np.abs(reading.problem.excess(reading.problem.rows.values(point.x)))
    excess[np.isnan(excess)] = np.inf
    order = np.argsort(-excess, kind="stable")
    # A method can spread a coupling row's violation over the blocks' rows, so list one early.
    coupling = order[partition.row_block[order] < 0][:1]
    listed = [*dict.fromkeys([*order[:2], *coupling, *order[2:_LISTED]])]
    return [
        Offender(
            reading.constraints[row].name,
            partition.names[partition.row_block[row]]
            if partition.row_block[row] >= 0
            else "coupling",
            float(excess[row]),
        )
        for row in listed[:_LISTED]
        if excess[row] > 0
    ]


def worst_shared_variables(structure: Structure, point: Check) -> list[Offender]:
    """By the spread of their copies; with no copies, by the imbalance of the blocks' pulls."""
    reading, partition = structure._reading, structure._partition
    amounts = point.imbalance[partition.shared] if point.mismatch is None else point.mismatch
    return [
        Offender(
            reading.variables[partition.shared[i]].name,
            partition.names[partition.owner[partition.shared[i]]],
            float(amounts[i]),
        )
        for i in np.argsort(-amounts, kind="stable")[:_LISTED]
        if amounts[i] > 0
    ]


def explain(ending: Ending, structure: Structure, tol: float) -> str:
    """Why the solve ended, what is worst at its point, and what to try."""
    point, reading, partition = ending.point, structure._reading, structure._partition
    single = ["The model was solved as a single block."] * (len(partition) == 1)
    if ending.status is Status.converged:
        passed = (
            f"The original model's KKT error is {point.error:.1e}, within the tolerance {tol:g}."
        )
        return " ".join([passed, *single])
    sentences = [ending.stop.cause]
    if ending.status is Status.stalled:
        errors = {
            name: getattr(point, name)
            for name in ("feasibility", "stationarity", "complementarity")
        }
        worst = max(errors, key=errors.__getitem__)
        sentences.append(
            f"The point fails the final check: its {worst} error is {errors[worst]:.2g}, not "
            f"{tol:g}."
        )
    if ending.status is Status.diverged and not ending.stop.complete:
        column = int(np.abs(point.x).argmax())
        block = partition.names[partition.owner[column]]
        sentences.append(
            f"The largest variable is '{reading.variables[column].name}' in block '{block}'."
        )
    if not ending.stop.complete:
        for title, offenders in (
            ("Worst constraints", worst_constraints(structure, point)),
            ("Worst shared variables", worst_shared_variables(structure, point)),
        ):
            listed = [
                f"'{o.name}' ({o.block}) by {o.amount:.2g}" for o in offenders[:3] if o.amount > tol
            ]
            sentences += [f"{title}: {', '.join(listed)}."] * bool(listed)
        other = "method='alc'" if ending.method.name == "newton" else "method='auto'"
        sentences.append(_ADVICE.get(ending.status, "").format(other=other))
    sentences += [*single, "The model is unchanged; result.load() loads the best point."]
    return " ".join(filter(None, sentences))
