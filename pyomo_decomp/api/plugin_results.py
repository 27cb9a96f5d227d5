"""A `Result` as the `SolverResults` of Pyomo's original solver interface."""

import re
from collections.abc import Iterable
from typing import Any

from pyomo.core import Objective, SymbolMap, maximize, minimize
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_decomp.api.plugin_contrib import Loader
from pyomo_decomp.api.result import Result
from pyomo_decomp.read.solution import attach_solution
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


def solver_results(result: Result, name: str) -> SolverResults:
    """How the solve ended, without its point."""
    reading, results = result.decomposition._reading, SolverResults()
    solver, problem = results.solver, results.problem
    solver.name, solver.error_rc = name, 0
    solver.message = solver.termination_message = result.message
    solver.status, solver.termination_condition = _ENDINGS[result.status]
    solver.iterations = result.rounds
    solver.time = solver.wallclock_time = result.timing["total"]
    problem.name = reading.model.name
    problem.sense = minimize if reading.sense > 0 else maximize
    problem.number_of_variables = len(reading.user_variables)
    problem.number_of_constraints = len(reading.user_constraints)
    problem.number_of_objectives = int(_objective(reading.model) is not None)
    if result.converged and reading.sense > 0:
        problem.upper_bound = result.objective
    elif result.converged:
        problem.lower_bound = result.objective
    return results


def attach(results: SolverResults, result: Result, suffixes: Iterable[str]) -> None:
    """Put the best point in `results`, for `model.solutions.load_from`."""
    reading, point = result.decomposition._reading, result._point
    attach_solution(results, reading, point.x, point.multipliers, point.reduced_cost)
    solution, symbols = results.solution(0), results._smap
    if (objective := _objective(reading.model)) is not None:
        symbols.addSymbol(objective, objective.name)
        solution.objective[objective.name] = {"Value": result.objective}
    if _asks_for_duals(suffixes):
        for constraint, dual in Loader(result).get_duals().items():
            solution.constraint[symbols.getSymbol(constraint)]["Dual"] = dual
    _solutions_of(reading.model)


def load(result: Result, suffixes: Iterable[str]) -> None:
    """Load a converged solve, and record it in `model.solutions`, where `store_to` looks."""
    solutions = _solutions_of(result.decomposition._reading.model)
    # After a failure, an earlier solve's record would pass for this one's.
    solutions.clear(clear_symbol_maps=False)
    if result.converged:
        Loader(result).load_solution()
        solution, symbols = _record(result, suffixes)
        solutions.add_symbol_map(symbols)
        solutions.index = solutions.add_solution(solution, id(symbols))


def _record(result: Result, suffixes: Iterable[str]) -> tuple[Solution, SymbolMap]:
    """The loaded solution. Its symbols are numbers, since names are slow to make."""
    reading = result.decomposition._reading
    variables = {id(variable): {"Value": variable.value} for variable in reading.user_variables}
    constraints: dict[int, dict[str, float]] = {}
    if _asks_for_duals(suffixes):
        constraints = {id(c): {"Dual": dual} for c, dual in Loader(result).get_duals().items()}
    for name, suffix in active_import_suffix_generator(reading.model):
        for component, value in suffix.items():
            if name == "dual":
                constraints[id(component)] = {"Dual": value}
            elif id(component) in variables:
                variables[id(component)][name] = value
    solution, symbols = Solution(), SymbolMap()
    solution.status, solution.message = SolutionStatus.optimal, result.message
    solution.variable.update(variables)
    solution.constraint.update(constraints)
    symbols.addSymbols((c, id(c)) for c in (*reading.user_variables, *reading.user_constraints))
    return solution, symbols


def _asks_for_duals(suffixes: Iterable[str]) -> bool:
    return any(re.match(pattern, "dual") for pattern in suffixes)


def _objective(model: Any) -> Any:
    return next(model.component_data_objects(Objective, active=True), None)


def _solutions_of(model: Any) -> ModelSolutions:
    """A Block has none until it is first solved."""
    if not hasattr(model, "solutions"):
        model.solutions = ModelSolutions(model)
    return model.solutions
