"""The all-in-one solve that a decomposed answer is compared with."""

import time
from dataclasses import dataclass, replace

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest
from pyomo_decomp.read.long_sums import VERY_LONG
from pyomo_decomp.read.model import Reading, read_model
from pyomo_decomp.status import Status
from pyomo_decomp.subproblems.embedded import EmbeddedSolver
from pyomo_decomp.subproblems.subproblem import Guess, Subproblem, Verdict
from pyomo_decomp.workers.host import LOCK
from pyomo_decomp.workers.threads import single_threaded

# Near a minimum the variables differ by about the square root of the objectives' difference.
_APART = 3e-3
_STATUS = {
    Verdict.SOLVED: Status.converged,
    Verdict.INFEASIBLE: Status.infeasible,
    Verdict.UNBOUNDED: Status.diverged,
    Verdict.OUT_OF_TIME: Status.time_limit,
    Verdict.FAILED: Status.stalled,
}


@dataclass(frozen=True)
class Comparison:
    """All-in-one Ipopt from the same start, and how our answer stands to it.

    Attributes
    ----------
    status, objective, max_violation, evaluations, seconds
        Of the all-in-one solve. `seconds` includes compiling its derivatives.
    objective_error
        The difference in objective, over the all-in-one objective; absolute if that is near zero.
    variable_error
        The largest difference in a variable, over the larger of 1 and its all-in-one value.
    verdict
        "same solution"; "same objective", if the variables differ; "another local optimum
        (better)" or "(worse)"; or "mismatch", if one of the two solves did not converge.
    """

    status: Status
    objective: float
    max_violation: float
    evaluations: int
    seconds: float
    objective_error: float
    variable_error: float
    verdict: str


@dataclass(frozen=True, eq=False)
class AllInOne:
    reading: Reading
    status: Status
    x: Floats
    evaluations: int
    seconds: float

    @classmethod
    def solve(
        cls, reading: Reading, objective_scale: float, time_limit: float | None
    ) -> "AllInOne":
        if reading.n_lifted and reading.lift != VERY_LONG:  # Ipopt is surer with fewer
            reading = read_model(reading.model, lift=VERY_LONG)
        problem, began = reading.problem, time.perf_counter()
        # Scaled up where tiny, or Ipopt would stop early and be a poor reference.
        factor = max(objective_scale, reading.scaling.objective)
        scaling = replace(reading.scaling, objective=factor)
        solver = EmbeddedSolver(Subproblem(problem, problem.n_variables, scaling), {})
        guess = Guess(reading.start, np.zeros(problem.n_rows), np.zeros(problem.n_variables), False)
        if not problem.n_variables:
            feasible = largest(problem.excess(problem.rows.offset)) <= 1e-8
            return cls(
                reading, Status.converged if feasible else Status.infeasible, reading.start, 0, 0.0
            )
        with LOCK, single_threaded():
            outcome = solver.attempt(
                guess, None if time_limit is None else time.time() + time_limit
            )
        seconds, x = time.perf_counter() - began, reading.lifting.consistent(outcome.x)
        return cls(reading, _STATUS[outcome.verdict], x, outcome.evaluations, seconds)

    def same_point(self, reading: Reading, x: Floats) -> Floats:
        """`x` of another reading of the model, which may have lifted other sums."""
        if reading is self.reading:
            return x
        values = dict(zip(map(id, reading.user_variables), x.tolist(), strict=False))
        point = self.reading.start.copy()
        for i, variable in enumerate(self.reading.user_variables):
            point[i] = values.get(id(variable), point[i])
        return self.reading.lifting.consistent(point)

    def compare(self, x: Floats, converged: bool, objective_scale: float, tol: float) -> Comparison:
        reading = self.reading
        ours, theirs = (reading.problem.objective(point) for point in (x, self.x))
        objective = reading.user_objective(theirs)
        unit = min(1.0, 1 / objective_scale)
        error = abs(ours - theirs) / (abs(objective) if abs(objective) > 1e-4 * unit else unit)
        ours_x, their_x = (point[: len(reading.user_variables)] for point in (x, self.x))
        apart = largest((ours_x - their_x) / np.maximum(1.0, np.abs(their_x)))
        if not converged or self.status is not Status.converged:
            verdict = "mismatch"
        elif abs(ours - theirs) <= max(10 * tol, 1e-5) * max(abs(objective), unit):
            verdict = "same solution" if apart <= max(_APART, tol**0.5) else "same objective"
        else:
            verdict = f"another local optimum ({'better' if ours < theirs else 'worse'})"
        violation = largest(reading.problem.excess(reading.problem.rows.values(self.x)))
        return Comparison(
            self.status, objective, violation, self.evaluations, self.seconds, error, apart, verdict
        )
