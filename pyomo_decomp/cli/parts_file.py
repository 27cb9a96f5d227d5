"""A file that describes a model in parts, for `solve_parts`."""

import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import cloudpickle

from pyomo_decomp.errors import ModelError

_CALLS = {"build": ("part",), "links": ("part", "model"), "collect": ("part", "model")}
_REQUIRED = "build", "parts", "links"


class PartsFile(NamedTuple):
    build: Callable[[Any], Any]
    parts: list[Any]
    links: Callable[[Any, Any], Any]
    collect: Callable[[Any, Any], Any] | None


def defines_parts(names: Mapping[str, Any]) -> bool:
    """An ordinary model's file may well have data called `parts` and `links`."""
    return "parts" in names and all(_takes(names.get(key), key) for key in ("build", "links"))


def parts_file(names: Mapping[str, Any], file: str) -> PartsFile:
    """From the top-level `names` of a file that `defines_parts`."""
    parts, collect = names["parts"], names.get("collect")
    if collect is not None and not _takes(collect, "collect"):
        raise ModelError(f"In '{file}', `collect` must be a function collect(part, model).")
    if callable(parts) and not isinstance(parts, Iterable):
        parts = parts()
    if isinstance(parts, str) or not isinstance(parts, Iterable):
        raise ModelError(
            f"In '{file}', `parts` must list the parts, as range(10) does, but it is {parts!r}."
        )
    # A worker cannot import the file under the name that it was run with.
    cloudpickle.register_pickle_by_value(sys.modules[names["__name__"]])
    return PartsFile(names["build"], list(parts), names["links"], collect)


def missing_for_parts(names: Mapping[str, Any]) -> str:
    """A sentence on what a file lacks, if it seems meant for `solve_parts`; or nothing."""
    if sum(key in names for key in _REQUIRED) < len(_REQUIRED) - 1:
        return ""
    lacking = [
        f"{key}({', '.join(_CALLS[key])})"
        for key in ("build", "links")
        if not _takes(names.get(key), key)
    ]
    if "parts" not in names:
        lacking.append("a list `parts`")
    return f" To solve it in parts, it needs {' and '.join(lacking)}."


def _takes(function: Any, role: str) -> bool:
    try:
        inspect.signature(function).bind(*_CALLS[role])
    except (TypeError, ValueError):
        return False
    return True
