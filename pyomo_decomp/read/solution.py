"""Hands a solution back to Pyomo, with the multiplier signs of its Ipopt interface."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core.base import Suffix, SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolutionStatus, check_optimal_termination

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.read.model import Reading
from pyomo_decomp.read.stand_ins import StandIn


def load_solution(reading: Reading, x: Floats, multipliers: Floats, reduced_cost: Floats) -> None:
    """Set the variables' values, and fill the model's import suffixes."""
    StaleFlagManager.mark_all_as_stale()
    for variable, value in zip(reading.user_variables, x.tolist(), strict=False):
        if not variable.fixed:  # by the user, since the solve
            variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    for suffix, values in _imports(reading, multipliers, reduced_cost):
        suffix.clear_all_values()
        suffix.update(values)


def attach_solution(
    results: Any, reading: Reading, x: Floats, multipliers: Floats, reduced_cost: Floats
) -> None:
    """Put the solution in Pyomo `results`, for `model.solutions.load_from`."""
    solution, symbols = results.solution.add(), SymbolMap()
    solution.status = (
        SolutionStatus.optimal if check_optimal_termination(results) else SolutionStatus.bestSoFar
    )
    entries = {}
    for table, components in (
        (solution.variable, reading.user_variables),
        (solution.constraint, reading.constraints),
    ):
        for component in components:
            if isinstance(component, StandIn):
                continue
            symbols.addSymbol(component, component.name)
            entries[id(component)] = table.setdefault(component.name, {})
    for variable, value in zip(reading.user_variables, x.tolist(), strict=False):
        entries[id(variable)]["Value"] = value
    for suffix, values in _imports(reading, multipliers, reduced_cost):
        for component, value in values:
            entries[id(component)]["Dual" if suffix.local_name == "dual" else suffix.local_name] = (
                value
            )
    results._smap = symbols


def _imports(
    reading: Reading, multipliers: Floats, reduced_cost: Floats
) -> Iterator[tuple[Any, list[tuple[Any, float]]]]:
    problem = reading.problem
    for name, components, values, defined in (
        ("dual", reading.constraints, -multipliers, np.ones(problem.n_rows, bool)),
        ("ipopt_zL_out", reading.variables, reduced_cost.clip(min=0), np.isfinite(problem.lower)),
        ("ipopt_zU_out", reading.variables, reduced_cost.clip(max=0), np.isfinite(problem.upper)),
    ):
        suffix = reading.model.component(name)
        if isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled():
            signed = (reading.sense * values + 0.0).tolist()
            pairs = ((components[i], signed[i]) for i in np.flatnonzero(defined).tolist())
            yield suffix, [pair for pair in pairs if not isinstance(pair[0], StandIn)]
