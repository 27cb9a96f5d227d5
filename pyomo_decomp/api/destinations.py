"""Checks of the files that a solve will write: made before a long solve, not after it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyomo_decomp.errors import OptionError


def require_writable(option: str, name: Any, others: Mapping[str, Any]) -> Path:
    """The file that `name` stands for. It may be none of `others`, which map roles to paths."""
    if not isinstance(name, str | os.PathLike):
        raise OptionError(f"{option} must be a path, not {name!r}.")
    try:
        path = Path(name).absolute()
        for role, other in others.items():
            if isinstance(other, str | os.PathLike) and _same_file(path, Path(other)):
                raise OptionError(f"{option} '{name}' would overwrite {role}. Give another file.")
        _try_writing(path)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise OptionError(
            f"Cannot write {option} '{name}': {reason}. Give a file in a folder that exists and "
            "is writable."
        ) from None
    return path


def _same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.normcase(first.resolve()) == os.path.normcase(second.resolve())


def _try_writing(path: Path) -> None:
    """Changes nothing. `os.access` would not do, since on Windows it ignores permissions."""
    if not path.exists():
        target = path.resolve()
        target.touch(exist_ok=False)
        target.unlink()
    elif path.is_file() or path.is_dir():
        # Anything else is a device or a pipe, whose reader would see this as the end.
        path.open("a").close()
