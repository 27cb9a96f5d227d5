"""The options of a solve: their checks, and the defaults that a model can carry."""

import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any, ParamSpec, TypeVar

from pyomo.core.base.block import BlockData

from pyomo_decomp.api import partition_file
from pyomo_decomp.api.partition_file import PartitionFile
from pyomo_decomp.api.tuning import Tuning
from pyomo_decomp.errors import ModelError, OptionError, unknown
from pyomo_decomp.methods.base import require_count, require_number
from pyomo_decomp.methods.catalogue import resolve
from pyomo_decomp.read.selection import entries, name_of
from pyomo_decomp.report.views import Structure

# Ipopt's and Pyomo's names for our limits.
_EQUIVALENTS = {
    "max_iter": "max_rounds",
    "max_cpu_time": "time_limit",
    "max_wall_time": "time_limit",
    "timelimit": "time_limit",
}
_PATH = str | os.PathLike
# Each option, what a value other than None must pass, and that in words.
_CHECKS: tuple[tuple[str, Callable[[Any], bool], str], ...] = (
    (
        "blocks",
        lambda given: isinstance(given, Integral | Mapping | Structure | PartitionFile | _PATH),
        "a count, a Decomposition, a path, or a mapping from block names to components, "
        "such as {f'unit {i}': [model.unit[i]] for i in model.unit}",
    ),
    ("solver_options", lambda given: isinstance(given, Mapping), "a mapping"),
    (
        "executor",
        lambda given: hasattr(given, "submit") and not isinstance(given, type),
        "a running concurrent.futures.Executor",
    ),
    ("callback", callable, "a function of one round"),
    ("checkpoint", lambda given: isinstance(given, _PATH), "a path"),
)
_ATTRIBUTE = "_pyomo_decomp_defaults"
P = ParamSpec("P")
M = TypeVar("M")


@dataclass(frozen=True)
class Options:
    """The arguments of `solve`, checked."""

    method: Any = "auto"
    blocks: Any = None
    tol: float = 1e-6
    max_rounds: int = 10_000
    time_limit: float | None = None
    solver: Any = None
    solver_options: Mapping[str, Any] | None = None
    workers: int | None = None
    executor: Any = None
    compare: bool = False
    tee: bool = False
    callback: Callable[..., object] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    # Set by the Pyomo plug-ins alone.
    tuning: Tuning = field(default_factory=Tuning)

    def __post_init__(self) -> None:
        resolve(self.method)
        require_number("tol", self.tol, at_most=1)
        require_count("max_rounds", self.max_rounds, 0)
        if self.time_limit is not None:
            require_number("time_limit", self.time_limit)
        if self.workers is not None:
            require_count("workers", self.workers, 1)
        if self.blocks is not None and isinstance(self.blocks, Integral):
            require_count("blocks", self.blocks, 1)
        for name, is_valid, expected in _CHECKS:
            if (given := getattr(self, name)) is not None and not is_valid(given):
                shown = f"a {type(given).__name__}" if " at 0x" in repr(given) else repr(given)
                raise OptionError(f"{name} must be {expected}, not {shown}.")

    @classmethod
    def for_model(cls, model: Any, given: Mapping[str, Any]) -> "Options":
        """`given` on top of the model's defaults. None leaves an option as it is."""
        for name in given:
            if name in _EQUIVALENTS:
                raise OptionError(
                    f"Unknown option {name!r}. Did you mean '{_EQUIVALENTS[name]}'? "
                    "SolverFactory('decomp') takes that name too."
                )
            if name not in NAMES:
                raise unknown("option", name, NAMES)
        chosen = {name: value for name, value in given.items() if value is not None}
        return cls(**{**getattr(model, "__dict__", {}).get(_ATTRIBUTE, {}), **chosen})


NAMES = [option.name for option in fields(Options) if option.name != "tuning"]


def annotate(model: M, **defaults: Any) -> M:
    """Give `model` default options for `solve` and `decompose`, and return it.

    It takes the options of `solve`; None removes one. Blocks are stored by name, so the model
    still clones and pickles, and other solvers see no difference.
    """
    if not isinstance(model, BlockData):
        raise ModelError(
            f"Only a Pyomo model can be annotated, not a {type(model).__name__}. A decorated "
            "function must return its model."
        )
    Options.for_model(None, defaults)
    blocks = defaults.get("blocks")
    if isinstance(blocks, Structure):
        defaults["blocks"] = partition_file.describe(blocks)
    elif isinstance(blocks, Mapping):
        defaults["blocks"] = {
            name: [*map(name_of, entries(name, given))] for name, given in blocks.items()
        }
    merged = {**vars(model).get(_ATTRIBUTE, {}), **defaults}
    setattr(model, _ATTRIBUTE, {name: value for name, value in merged.items() if value is not None})
    return model


def decomposed(builder: Callable[P, M] | None = None, /, **defaults: Any) -> Any:
    """Decorate a function that builds a model, so that the model is annotated with `defaults`."""
    Options.for_model(None, defaults)
    if builder is None:
        return functools.partial(decomposed, **defaults)

    @functools.wraps(builder)
    def build(*args: P.args, **kwargs: P.kwargs) -> M:
        return annotate(builder(*args, **kwargs), **defaults)

    return build
