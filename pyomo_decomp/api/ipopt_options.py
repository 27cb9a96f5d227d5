"""Turns the options of a script written for Ipopt into ours. docs/from-ipopt.md has the table."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from pyomo_decomp.api import ipopt_catalogue
from pyomo_decomp.api.option_strings import parse_value, split_words
from pyomo_decomp.api.options import NAMES, Options
from pyomo_decomp.api.tuning import Tuning
from pyomo_decomp.errors import OptionError, suggestion
from pyomo_decomp.methods.base import require_count
from pyomo_decomp.subproblems.embedded import require_valid

# Other names that Ipopt's AMPL interface has for an option.
_ALIASES = {"maxit": "max_iter", "outlev": "print_level"}
_NUMBERS = "blocks", "tol", "max_rounds", "time_limit", "workers"
_SWITCHES = "compare", "tee"
_YES_OR_NO = ipopt_catalogue.Keyword(("yes", "no"))

_TIME_LIMITS = "max_cpu_time", "max_wall_time", "timelimit"
# More than any line search needs: 53 halvings take a step below rounding.
_MAX_ROUNDS_PER_STEP = 100
_PARTIAL_TOLERANCES = "constr_viol_tol", "dual_inf_tol", "compl_inf_tol"
_ACCEPTABLE_TOLERANCES = "acceptable_tol", *(f"acceptable_{name}" for name in _PARTIAL_TOLERANCES)
# Ipopt's defaults for acceptable_tol and acceptable_constr_viol_tol. The latter holds however
# large the former is made.
_ACCEPTABLE_TOL = 1e-6
_LOOSEST_ACCEPTABLE = 1e-2
# Ipopt's options that are options of `Newton`.
_NEWTON = {"mu_init": "mu", "bound_push": "bound_push"}
# Ipopt allows more, but ours is also a fraction of the gap between two bounds.
_MAX_PUSH = 0.5
_MAPPED = frozenset(
    (
        *(*NAMES, *_PARTIAL_TOLERANCES, *_ACCEPTABLE_TOLERANCES, *_NEWTON, "acceptable_iter"),
        *("max_iter", "obj_scaling_factor", "output_file", "print_level", "warm_start_init_point"),
    )
)
# What every solve does anyway.
_ALWAYS_SO = {
    "nlp_scaling_method": ("user-scaling", "gradient-based"),
    "hessian_approximation": ("exact",),
    "honor_original_bounds": ("yes",),
    "bound_relax_factor": (0,),
    "sb": ("yes",),
}
# Not for the block solver. Blocks are scaled and warm-started by us, must be solved far more
# accurately than the model, and would each print.
_WITHHELD_PREFIXES = (
    *("acceptable_", "derivative_test", "file_", "limited_memory_", "nlp_", "print_"),
    "warm_start_",
)
_WITHHELD = (
    *_ALWAYS_SO,
    *("executable", "halt_on_ampl_error", "wantsol", "inf_pr_output", "timing_statistics"),
    *("gradient_approximation", "jacobian_approximation", "mu_target"),
    # These describe the user's model, and need not hold of a block with its penalty terms.
    *("grad_f_constant", "hessian_constant", "jac_c_constant", "jac_d_constant"),
    *("num_linear_variables", "skip_finalize_solution_call"),
)


@dataclass(frozen=True)
class Translation:
    """A solve's options, and what became of those of Ipopt's that they do not stand for.

    Attributes
    ----------
    max_iter
        The limit on steps. As in Ipopt, a rejected trial is not one, though it is a round.
    output_file
        Where Ipopt would have written its log.
    for_newton
        Options that only `Newton` heeds.
    passed
        Options that were handed to the block solver.
    ignored
        Options that nothing heeds.
    """

    options: Options
    max_iter: int | None
    output_file: Any
    for_newton: dict[str, Any]
    passed: dict[str, Any]
    ignored: dict[str, Any]

    def without_effect(self, method: str) -> dict[str, Any]:
        """Given the name of the method that ran. Newton's steps need no block solver."""
        return {**self.ignored, **(self.passed if method == "newton" else self.for_newton)}


def translate(model: Any, layers: Iterable[Mapping[str, Any]]) -> Translation:
    """Each layer mixes our options with Ipopt's, and overrides the layers before it."""
    given = _merged(layers)
    options = Options.for_model(model, {name: given.pop(name) for name in NAMES if name in given})
    max_iter, output_file = given.pop("max_iter", None), given.pop("output_file", None)
    if given.pop("print_level", None) == 0:
        options = replace(options, tee=False)
    for_newton = {name: given.pop(name) for name in _NEWTON if name in given}
    tol = min([options.tol, *(given.pop(name) for name in _PARTIAL_TOLERANCES if name in given)])
    tuning = Tuning(
        acceptable_tol=_take_acceptable_tol(given),
        objective_scale=_take_objective_scale(given),
        warm_start={"yes": True, "no": False}.get(given.pop("warm_start_init_point", None)),
        newton=_newton_options(for_newton),
    )
    rest = {name: value for name, value in given.items() if value not in _ALWAYS_SO.get(name, ())}
    passed = {name: value for name, value in rest.items() if _passes(name, value, options.solver)}
    options = replace(options, tol=tol, tuning=tuning)
    if passed:
        options = replace(options, solver_options={**(options.solver_options or {}), **passed})
    ignored = {name: value for name, value in rest.items() if name not in passed}
    return Translation(options, max_iter, output_file, for_newton, passed, ignored)


def _merged(layers: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for layer in map(_canonical, layers):
        merged.update(layer)
        if isinstance(for_blocks := layer.get("solver_options"), Mapping):
            # Only an option that would be passed on can clash with one meant for the blocks.
            for name in for_blocks.keys() - _MAPPED:
                merged.pop(name, None)
    return {name: value for name, value in merged.items() if value is not None}


def _canonical(layer: Mapping[str, Any]) -> dict[str, Any]:
    """`layer` with one name for each option, and with values of the right type."""
    checked = dict(_checked(name, value) for name, value in layer.items())
    if file := checked.pop("option_file_name", None):
        checked = {**dict(_checked(*pair) for pair in _read_option_file(file)), **checked}
        checked.pop("option_file_name", None)
    limits: dict[str, Any] = {}
    seconds = [checked.pop(name, None) for name in _TIME_LIMITS]
    if given := [limit for limit in seconds if limit is not None]:
        limits["time_limit"] = None if min(given) == math.inf else min(given)
    if (max_iter := checked.pop("max_iter", None)) is not None:
        require_count("max_iter", max_iter, 0)
        limits.update(max_iter=max_iter, max_rounds=max_iter * _MAX_ROUNDS_PER_STEP)
    if "max_rounds" in checked:
        limits["max_iter"] = None
    return {**limits, **checked}


def _checked(written: Any, value: Any) -> tuple[str, Any]:
    # Pyomo sends an option that begins with OF_ through Ipopt's option file.
    name = str(written).removeprefix("OF_").lower()
    name = _ALIASES.get(name, name)
    if name in NAMES:
        return name, _from_text(name, value) if isinstance(value, str) else value
    if name == "executable":
        return name, value
    if (kind := ipopt_catalogue.lookup(name)) is None:
        raise OptionError(
            f"Unknown option {written!r}.{suggestion(name, [*NAMES, *ipopt_catalogue.catalogue()])}"
            f" Choose from Ipopt's options and: {', '.join(NAMES)}. Those of another block solver "
            "go in solver_options."
        )
    return name, None if value is None else kind.checked(name, value)


def _from_text(name: str, text: str) -> Any:
    if name in _SWITCHES:
        return _YES_OR_NO.checked(name, text) == "yes"
    return parse_value(text) if name in _NUMBERS else text


def _read_option_file(path: Any) -> list[tuple[str, str]]:
    try:
        words = split_words(Path(path).read_text(encoding="utf-8-sig"), comments=True)
    except (OSError, TypeError, ValueError) as error:
        raise OptionError(f"Cannot read option_file_name '{path}': {error}.") from None
    if len(words) % 2:
        raise OptionError(f"Each line of option file '{path}' must hold a name and a value.")
    return list(zip(words[::2], words[1::2], strict=True))


def _newton_options(given: Mapping[str, float]) -> dict[str, float]:
    options = {_NEWTON[name]: value for name, value in given.items()}
    if "bound_push" in options:
        options["bound_push"] = min(options["bound_push"], _MAX_PUSH)
    return options


def _take_acceptable_tol(given: dict[str, Any]) -> float:
    overall = given.pop("acceptable_tol", _ACCEPTABLE_TOL)
    partial = [given.pop(name) for name in _ACCEPTABLE_TOLERANCES if name in given]
    if given.get("acceptable_iter") == 0:
        del given["acceptable_iter"]
        return 0.0
    return min(overall, _LOOSEST_ACCEPTABLE, *partial)


def _take_objective_scale(given: dict[str, Any]) -> float:
    factor = given.pop("obj_scaling_factor", 1.0)
    if not 0 < factor < math.inf:
        raise OptionError(
            f"obj_scaling_factor must be a positive number, not {factor!r}. To maximise, give the "
            "Objective sense=maximize."
        )
    return factor


def _passes(name: str, value: Any, solver: Any) -> bool:
    """Whether this is an option for the block solver."""
    name = name.removeprefix("resto.")
    if name in _WITHHELD or name.startswith(_WITHHELD_PREFIXES) or name.endswith("print_level"):
        return False
    if solver is not None:
        return True
    # The embedded Ipopt would gain nothing from these, and lose its quick re-solves.
    if ipopt_catalogue.is_of_a_linear_solver(name) or name in ("linear_solver", "hsllib"):
        return False
    return embedded_ipopt_takes(name, value)


@cache
def embedded_ipopt_takes(name: str, value: Any) -> bool:
    try:
        require_valid({name: value})
    except OptionError:
        return False
    return True
