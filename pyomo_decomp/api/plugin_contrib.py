"""The solver that `pyomo.contrib.solver`'s factory makes. Importing this loads nothing heavy."""

import io
import sys
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common import solution_loader
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.staleflag import StaleFlagManager

from pyomo_decomp.errors import OptionError, unknown
from pyomo_decomp.read.stand_ins import StandIn
from pyomo_decomp.status import Status

if TYPE_CHECKING:
    from pyomo_decomp.api.result import Result

_CONDITIONS = {
    Status.converged: TerminationCondition.convergenceCriteriaSatisfied,
    Status.round_limit: TerminationCondition.iterationLimit,
    Status.time_limit: TerminationCondition.maxTimeLimit,
    Status.stalled: TerminationCondition.minStepLength,
    Status.infeasible: TerminationCondition.locallyInfeasible,
    Status.diverged: TerminationCondition.unbounded,
    Status.block_failed: TerminationCondition.error,
    Status.interrupted: TerminationCondition.interrupted,
}
# The options of `solve` that SolverConfig lacks.
_OWN_OPTIONS = (
    *("method", "blocks", "tol", "max_rounds", "solver", "workers", "executor", "compare"),
    *("callback", "checkpoint"),
)
# Pyomo 6.10 and earlier have the second name.
_Loader: Any = (
    getattr(solution_loader, "SolutionLoader", None) or solution_loader.SolutionLoaderBase
)


class DecompConfig(SolverConfig):
    """`solver_options` takes Ipopt's options, and ours."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for name in _OWN_OPTIONS:
            self.declare(name, ConfigValue(description="As for pyomo_decomp.solve."))
        unused = "Has no effect. Scripts written for Ipopt set it."
        self.declare("executable", ConfigValue(description=unused))
        self.declare("writer_config", ConfigDict(implicit=True, description=unused))


def option_layers(config: Any) -> list[dict[str, Any]]:
    """What `config` asks for, as options of `solve` or of Ipopt; the later layer overrides."""
    names = *_OWN_OPTIONS, "time_limit", "executable"
    named = {name: config[name] for name in names if config[name] is not None}
    if config.threads:
        named.setdefault("workers", config.threads)
    return [dict(config.solver_options.items()), named]


def installed_version() -> tuple[int, ...]:
    text = import_module("importlib.metadata").version("pyomo-decomp")
    return tuple(map(int, text.split(".")[:3]))


class ContribSolver(SolverBase):
    """Decomposition with a verified answer. The full `Result` is kept in `last_result`."""

    CONFIG = DecompConfig()

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        # Pyomo fills a config on first use, and cannot pickle it before.
        self.config.value()
        self.last_result: Result | None = None
        self._noted: set[str] = set()

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return installed_version()

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Whether the embedded Ipopt can use it."""
        from pyomo_decomp.api.ipopt_options import embedded_ipopt_takes

        return embedded_ipopt_takes("linear_solver", linear_solver)

    def solve(self, model: Any, **keywords: Any) -> Results:
        from pyomo_decomp.api.plugin_run import run_with_ipopt_options

        began = datetime.now(UTC)
        config = self._configured(self.config, keywords)
        layers = [
            *option_layers(self.config),
            *option_layers(self._configured(self.CONFIG, keywords)),
        ]
        if sys.stdout in config.tee:
            layers.append({"tee": True})
        log, timer = io.StringIO(), config.timer or HierarchicalTimer()
        streams = [log, *(stream for stream in config.tee if stream is not sys.stdout)]
        timer.start("decomp")
        try:
            result = self.last_result = run_with_ipopt_options(model, layers, self._noted, streams)
        finally:
            timer.stop("decomp")
        if not result.converged and config.raise_exception_on_nonoptimal_result:
            raise NoOptimalSolutionError()

        results = _results(result)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, log.getvalue()
        if result.converged and config.load_solutions:
            results.solution_loader.load_solution()
        results.timing_info.timer, results.timing_info.start_timestamp = timer, began
        results.timing_info.wall_time = (datetime.now(UTC) - began).total_seconds()
        return results

    def _configured(self, config: Any, keywords: dict[str, Any]) -> Any:
        """A copy of `config`, with `keywords` on top."""
        for name in keywords:
            if name not in config:
                raise unknown("option", name, config)
        try:
            return config(value=keywords, preserve_implicit=True)
        except ValueError as error:
            raise OptionError(" ".join(str(error).split())) from None


def _results(result: "Result") -> Results:
    results = Results()
    results.termination_condition = _CONDITIONS[result.status]
    if result.converged:
        results.solution_status = SolutionStatus.optimal
    elif result.max_violation <= result.tol:
        results.solution_status = SolutionStatus.feasible
    else:
        results.solution_status = SolutionStatus.infeasible
    if results.solution_status is not SolutionStatus.infeasible:
        results.incumbent_objective = result.objective
    results.objective_bound = -result.decomposition._reading.sense * float("inf")
    results.solution_loader = Loader(result)
    results.extra_info.iteration_count, results.extra_info.message = result.rounds, result.message
    return results


class Loader(_Loader):
    """The solve's best point, which is a solution if the solve converged."""

    def __init__(self, result: "Result") -> None:
        self._result, self._point = result, result._point
        self._reading = result.decomposition._reading
        self._pyomo_model = self._reading.model

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        """A variable that the solve did not see has the value that it holds."""
        values = ComponentMap(_paired(self._reading.variables, self._point.x))
        if vars_to_load is None:
            return values
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    get_primals = get_vars

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        signed = -self._reading.sense * self._point.multipliers + 0.0
        duals = dict(_paired(self._reading.constraints, signed))
        if cons_to_load is None:
            return duals
        return {constraint: duals.get(constraint, 0.0) for constraint in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        signed = self._reading.sense * self._point.reduced_cost + 0.0
        costs = ComponentMap(_paired(self._reading.variables, signed))
        if vars_to_load is None:
            return costs
        return ComponentMap((v, costs.get(v, 0.0)) for v in vars_to_load)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        StaleFlagManager.mark_all_as_stale()
        for variable, value in self.get_vars(vars_to_load).items():
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def load_solution(self) -> None:
        self._result.load()
        if (
            suffix := dict(active_import_suffix_generator(self._pyomo_model)).get("rc")
        ) is not None:
            suffix.clear()
            suffix.update(self.get_reduced_costs())


def _paired(components: list[Any], numbers: Any) -> Iterator[tuple[Any, float]]:
    """The user's own components, each with its number."""
    for component, number in zip(components, numbers.tolist(), strict=True):
        if not isinstance(component, StandIn):
            yield component, number
