"""`SolverFactory("decomp")`. Importing this registers it, and loads nothing heavy."""

from importlib import import_module
from typing import Any, Self

from pyomo.common.collections import Bunch
from pyomo.opt import SolverFactory, SolverResults, SolverStatus, TerminationCondition

from pyomo_decomp.status import Status

_ENDINGS = {
    Status.converged: (SolverStatus.ok, TerminationCondition.optimal),
    Status.round_limit: (SolverStatus.warning, TerminationCondition.maxIterations),
    Status.time_limit: (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    Status.stalled: (SolverStatus.warning, TerminationCondition.minStepLength),
    Status.infeasible: (SolverStatus.warning, TerminationCondition.infeasible),
    Status.diverged: (SolverStatus.warning, TerminationCondition.unbounded),
    Status.block_failed: (SolverStatus.error, TerminationCondition.solverFailure),
    Status.interrupted: (SolverStatus.aborted, TerminationCondition.userInterrupt),
}
# Pyomo's usual keywords that concern files, of which there are none here.
_IGNORED = (
    "keepfiles",
    "symbolic_solver_labels",
    "logfile",
    "report_timing",
    "warmstart",
    "suffixes",
)


@SolverFactory.register("decomp", doc="Decomposition with a verified answer (pyomo_decomp)")
class DecompSolver:
    """Takes the options of `pyomo_decomp.solve`. The full `Result` is kept in `last_result`."""

    name = "decomp"

    def __init__(self, options: Any = None, **more: Any) -> None:
        self.options = Bunch(**{**(options or {}), **more})
        self.last_result: Any = None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(
            map(int, import_module("importlib.metadata").version("pyomo-decomp").split(".")[:3])
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        return None

    def solve(
        self,
        model: Any,
        *,
        options: Any = None,
        load_solutions: bool = True,
        timelimit: float | None = None,
        **more: Any,
    ) -> SolverResults:
        from pyomo_decomp.api.options import Options
        from pyomo_decomp.api.pipeline import run
        from pyomo_decomp.read.solution import attach_solution

        keywords = {name: value for name, value in more.items() if name not in _IGNORED}
        given = {"time_limit": timelimit, **self.options, **(options or {}), **keywords}
        result = self.last_result = run(model, Options.for_model(model, given))
        reading, point = result.decomposition._reading, result._point

        results = SolverResults()
        results.solver.name, results.solver.message = self.name, result.message
        results.solver.status, results.solver.termination_condition = _ENDINGS[result.status]
        results.solver.iterations, results.solver.time = result.rounds, result.timing["total"]
        results.problem.name, results.problem.sense = model.name, reading.sense
        results.problem.number_of_variables = len(reading.variables)
        results.problem.number_of_constraints = len(reading.constraints)
        if result.converged:
            setattr(
                results.problem,
                "upper_bound" if reading.sense > 0 else "lower_bound",
                result.objective,
            )
        if not load_solutions:
            attach_solution(results, reading, point.x, point.multipliers, point.reduced_cost)
        elif result.converged:
            result.load()
        return results
