"""`SolverFactory("decomp")`. Importing this registers the solvers, and loads nothing heavy."""

import io
import os
import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.opt import OptSolver, SolverFactory, SolverResults

from pyomo_decomp.api.option_strings import parse_options
from pyomo_decomp.api.plugin_contrib import ContribSolver, installed_version, option_layers
from pyomo_decomp.errors import OptionError

if TYPE_CHECKING:
    from pyomo_decomp.api.result import Result

_DESCRIPTION = "Decomposition with a verified answer (pyomo_decomp)"
# Keywords of Pyomo's that say how to write, keep or read a solver's files, of which there are none.
_ABOUT_FILES = frozenset(
    (
        *("solver_io", "validate", "available", "keepfiles", "solnfile", "select", "io_options"),
        *("warmstart", "warmstart_file", "use_signal_handling", "writer_config"),
        *("symbolic_solver_labels", "file_determinism", "skip_trivial_constraints"),
        *("export_nonlinear_variables", "export_defined_variables", "row_order", "column_order"),
        *("scale_model", "linear_presolve", "show_section_timing"),
        *("output_fixed_variable_bounds", "include_all_variable_bounds"),
    )
)

# This also takes the name "decomp_v2" in the original factory, which DecompV2Solver then gets.
ContribFactory.register("decomp", legacy_name="decomp_v2", doc=_DESCRIPTION)(ContribSolver)


@SolverFactory.register("decomp", doc=_DESCRIPTION)
class DecompSolver(OptSolver):
    """Takes Ipopt's options, and those of `pyomo_decomp.solve`.

    The full `Result` is kept in `last_result`.
    """

    _factory_name = "decomp"

    def __init__(self, options: Any = None, **keywords: Any) -> None:
        labels = {key: keywords.pop(key) for key in ("name", "doc", "type") if key in keywords}
        super().__init__(**{"type": self._factory_name, **labels})
        for capability in ("linear", "quadratic_objective", "quadratic_constraint"):
            self._capabilities[capability] = True
        # IDAES sets up any solver through this, as it does ipopt_v2.
        self.config = ContribSolver().config
        self.last_result: Result | None = None
        self._log = ""
        self._noted: set[str] = set()
        self.set_options(options)
        self.set_options(self._as_options(keywords))

    def _get_version(self) -> tuple[int, ...]:
        return installed_version()

    def warm_start_capable(self) -> bool:
        """Every solve starts from the variables' values."""
        return True

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Whether the embedded Ipopt can use it."""
        return ContribSolver().has_linear_solver(linear_solver)

    def executable(self) -> str:
        """The solver runs in this interpreter."""
        return sys.executable

    def set_executable(self, name: Any = None, validate: bool = True) -> None:
        """Has no effect, which the next solve says. `solver` chooses a program for the blocks."""
        self.config.executable = name

    def set_options(self, istr: Any) -> None:
        """Store options, given as a mapping or as a string such as "tol=1e-8 max_iter=200"."""
        # The factory repeats its solver= in this form, with no quotes around a path with spaces.
        if istr == f"solver={self.options.get('solver')}":
            return
        for name, value in _as_mapping(istr).items():
            if value is not None:
                self.options[name] = value

    def solve(
        self,
        model: Any,
        *,
        options: Any = None,
        options_string: str | None = None,
        timelimit: float | None = None,
        logfile: str | os.PathLike[str] | None = None,
        load_solutions: bool | None = None,
        suffixes: Iterable[str] | None = None,
        report_timing: bool = False,
        raise_exception_on_nonoptimal_result: bool = False,
        **keywords: Any,
    ) -> SolverResults:
        """Solve `model`. Options given here override the stored ones, for this call alone."""
        from pyomo.contrib.solver.common.util import NoOptimalSolutionError

        from pyomo_decomp.api import plugin_results
        from pyomo_decomp.api.plugin_run import run_with_ipopt_options

        called = {**_as_mapping(options), **_as_mapping(options_string)}
        layers = [
            *option_layers(self.config),
            _as_mapping(self.options),
            # One layer, so that the tighter of Pyomo's and Ipopt's time limits holds.
            {**called, "timelimit": timelimit} if timelimit else called,
            self._as_options(keywords),
        ]
        log = io.StringIO()
        streams = [log, *self.config.tee]
        result = run_with_ipopt_options(model, layers, self._noted, streams, logfile)
        self.last_result, self._log, self._log_file = result, log.getvalue(), logfile
        if raise_exception_on_nonoptimal_result and not result.converged:
            raise NoOptimalSolutionError()

        results = plugin_results.solver_results(result, self.name)
        if self.config.load_solutions if load_solutions is None else load_solutions:
            plugin_results.load(result, suffixes or ())
        else:
            plugin_results.attach(results, result, suffixes or ())
        if report_timing:
            for phase, seconds in result.timing.items():
                print(f"      {seconds:6.2f} seconds required for {phase}")
        return results

    def _as_options(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in keywords.items() if name not in _ABOUT_FILES}


@SolverFactory.register("decomp_v2", doc=f"{_DESCRIPTION}, in the place of ipopt_v2")
class DecompV2Solver(DecompSolver):
    """As for ipopt_v2, the keyword `solver_options` is another name for `options`."""

    _factory_name = "decomp_v2"

    def _as_options(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        options = super()._as_options(keywords)
        return {**_as_mapping(options.pop("solver_options", None)), **options}


def _as_mapping(options: Any) -> dict[str, Any]:
    if isinstance(options, str):
        return parse_options(options)
    try:
        return dict(options or {})
    except (TypeError, ValueError):
        raise OptionError(
            f"options must be a mapping, or a string such as 'tol=1e-8', not {options!r}."
        ) from None
