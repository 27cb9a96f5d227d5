"""Finds the model in a file, written as people write them."""

import inspect
import logging
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.block import BlockData

from pyomo_decomp.cli.parts_file import PartsFile, defines_parts, missing_for_parts, parts_file
from pyomo_decomp.errors import DecompError, ModelError, suggestion

_USUAL_MODELS = "model", "instance", "m"
_USUAL_BUILDERS = (
    "build",
    "build_model",
    "create_model",
    "make_model",
    "get_model",
    "pyomo_create_model",
)


def split_target(target: str) -> tuple[str, str]:
    """The path and the name in `MODEL.py[:name]`. The path may have colons of its own."""
    path, _, name = target.rpartition(":")
    if not path or not name.isidentifier() or os.path.isfile(target):
        return target, ""
    return path, name


def load_model(target: str, data: str | None) -> Any:
    """The built model that `MODEL.py[:name]` stands for, or a `PartsFile`."""
    text, name = split_target(target)
    path = Path(text).absolute()
    if not os.path.isfile(path):
        others = [file.name for file in path.parent.glob("*.py")]
        raise ModelError(f"There is no model file '{text}'.{suggestion(path.name, others)}")
    if data is not None and not os.path.isfile(data):
        raise ModelError(f"There is no data file '{data}'.")
    with _user_errors_located(path):
        names = vars(_executed(path, f"_model_{path.stem}"))
        found = _pick(names, name, path)
        if found is None and "__main__" in path.read_text(errors="replace"):
            # The model may be built under the main guard alone.
            names = vars(_executed(path, "__main__"))
            found = _pick(names, name, path)
        if found is None:
            if name:
                raise ModelError(
                    f"'{path.name}' does not define '{name}'.{suggestion(name, names)}"
                )
            raise ModelError(
                f"Found no model in '{path.name}'. Define one at the top level, or name a function "
                f"that builds it with no arguments, as in {path.name}:build."
                f"{missing_for_parts(names)}"
            )
        return _built(found, data, path)


def _executed(path: Path, name: str) -> ModuleType:
    module = ModuleType(name)
    module.__file__ = str(path)
    sys.modules.setdefault(name, module)
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    arguments, sys.argv = sys.argv, [str(path)]
    try:
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except SystemExit as exit:
        if exit.code:
            raise
    finally:
        sys.argv = arguments
    return module


def _pick(names: dict[str, Any], wanted: str, path: Path) -> Any:
    if wanted:
        return names.get(wanted)
    if defines_parts(names):
        return parts_file(names, path.name)
    models = {
        key: value
        for key, value in names.items()
        if isinstance(value, BlockData) and value.parent_block() is None
    }
    built = {
        key: model for key, model in models.items() if model.parent_component().is_constructed()
    }
    builders = {
        key: value
        for key, value in names.items()
        if inspect.isfunction(value)
        and not key.startswith("_")
        and key != "main"
        and not _required(value)
        and (value.__module__ == names["__name__"] or key in _USUAL_BUILDERS)
    }
    likely = {
        key: builder
        for key, builder in builders.items()
        if any(word in key for word in ("build", "model", "create", "make"))
    }
    for candidates, usual in (
        (built or models, _USUAL_MODELS),
        (likely or builders, _USUAL_BUILDERS),
    ):
        named = [candidates[key] for key in usual if key in candidates]
        if named or len({id(candidate) for candidate in candidates.values()}) == 1:
            return (named or list(candidates.values()))[0]
        if candidates:
            raise ModelError(
                f"'{path.name}' has several candidates: {', '.join(candidates)}. "
                f"Choose one, as in {path.name}:{next(iter(candidates))}."
            )
    return None


def _required(function: Any) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [
        p.name
        for p in parameters
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def _built(found: Any, data: str | None, path: Path) -> Any:
    if isinstance(found, PartsFile):
        if data is not None:
            raise ModelError(f"--data is for an AbstractModel, but '{path.name}' builds parts.")
        return found
    if callable(found) and not isinstance(found, BlockData):
        if required := _required(found):
            raise ModelError(
                f"'{found.__name__}' needs the arguments {', '.join(required)}. Give them defaults."
            )
        found = found()
    if not isinstance(found, BlockData):
        raise ModelError(
            f"Expected a Pyomo model from '{path.name}', but got a {type(found).__name__}. Name "
            f"the model, as in {path.name}:model."
        )
    if data is None:
        return found
    if found.parent_component().is_constructed():
        raise ModelError(
            f"--data is for an AbstractModel, but the model in '{path.name}' is already built. "
            "Leave it out, or name the AbstractModel."
        )
    with _user_errors_located(path, f"while loading '{data}', "):
        return found.create_instance(pyo.DataPortal(model=found, filename=data))


@contextmanager
def _user_errors_located(path: Path, context: str = "") -> Iterator[None]:
    """Reports a failure of the user's code at the user's own line."""
    try:
        # Pyomo logs a failing rule as well as raising its error.
        with LoggingIntercept(module="pyomo.core", level=logging.CRITICAL):
            yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        if isinstance(error, SyntaxError) and error.filename:
            frames.append(
                traceback.FrameSummary(str(error.filename), error.lineno, "", line=error.text)
            )
        user_frames = [
            f
            for f in frames
            if Path(f.filename).is_relative_to(path.parent) and not _is_library(f.filename, path)
        ]
        if isinstance(error, DecompError) and not user_frames:
            raise
        detail = error.msg if isinstance(error, SyntaxError) else error
        what = f"{context}{type(error).__name__}: {detail}"
        if not user_frames:
            raise ModelError(f"{path.name}: {what}") from None
        frame = user_frames[-1]
        hint = ""
        if ".solve(" in (frame.line or ""):
            hint = "\nPut the file's own solve under `if __name__ == '__main__':`."
        raise ModelError(
            f"{Path(frame.filename).name}, line {frame.lineno}: {what}\n   {frame.line}{hint}"
        ) from None


def _is_library(filename: str, path: Path) -> bool:
    ours = Path(filename).is_relative_to(Path(__file__).parents[1])
    return filename != str(path) and (ours or filename.startswith((sys.prefix, sys.base_prefix)))
