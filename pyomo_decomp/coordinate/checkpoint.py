"""Checkpoints: a NumPy .npz archive of plain arrays, replaced atomically. See docs/formats.md."""

import logging
import os
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_decomp.coordinate.record import Record, Round
from pyomo_decomp.errors import ModelError, OptionError

logger = logging.getLogger("pyomo_decomp")

FORMAT = "pyomo-decomp checkpoint"
VERSION = 2
# Saving may take about this fraction of a solve's time.
_TIME_SHARE = 0.1
_REMEDY = "It was left in place. Give another checkpoint path, or delete it to start afresh."


class Checkpoint:
    """The file at `path`. `claim` it for a solve before restoring or saving."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path, self._identity = Path(path), dict[str, Any]()
        self._due = 0.0
        self._saved = self._read() if self._path.exists() else {}
        self.resumes = bool(self._saved)
        folder = self._path.absolute().parent
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise OptionError(
                f"Cannot write checkpoint '{path}': its folder is missing or read-only."
            )

    def _read(self) -> dict[str, Any]:
        try:
            with self._path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                saved = {name: archive[name] for name in archive.files}
            if str(saved["format"]) != FORMAT:
                raise ValueError("it is some other archive")
            version = int(saved["version"])
        except (
            EOFError,
            KeyError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise self._refusal(f"is damaged or is not a checkpoint ({error})") from None
        if not 1 <= version <= VERSION:
            raise self._refusal(f"has format version {version}; this release reads 1 to {VERSION}")
        return saved

    def stored(self, key: str) -> Any:
        """An entry of the file as it was found, or None."""
        return self._saved.get(key)

    def claim(self, **identity: Any) -> None:
        """Refuse a file that is not of the solve that `identity` describes part by part."""
        self._identity |= identity
        for part, expected in identity.items():
            if self.resumes and not np.array_equal(self._saved.get(part, []), expected):
                raise self._refusal(f"belongs to a solve with another {part}")

    def _refusal(self, fault: str) -> ModelError:
        return ModelError(f"Checkpoint '{self._path}' {fault}. {_REMEDY}")

    def restore(self, name: str, target: Any) -> None:
        """Fill the dataclass `target` from the file as it was found. Later calls do nothing.

        A field that the file lacks keeps its default, so that a release can add fields.
        """
        for key, owner, attribute in _leaves(name, target):
            if key not in self._saved:
                continue
            value, old = self._saved.pop(key), getattr(owner, attribute)
            if isinstance(old, list):
                value = [Round(int(row[0]), *row[1:]) for row in value.tolist()]
            setattr(owner, attribute, value if isinstance(old, np.ndarray | list) else value.item())

    def is_due(self) -> bool:
        return time.perf_counter() >= self._due

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Around gathering and saving, whose cost decides when the next is due."""
        began = time.perf_counter()
        yield
        self._due = began + (time.perf_counter() - began) / _TIME_SHARE

    def save(self, record: Record, state: Any) -> None:
        arrays: dict[str, Any] = {
            key: np.asarray(getattr(owner, attribute))
            for key, owner, attribute in (*_leaves("record", record), *_leaves("state", state))
        }
        temporary = self._path.with_name(self._path.name + ".partial")
        try:
            with temporary.open("wb") as file:
                np.savez(file, format=FORMAT, version=VERSION, **self._identity, **arrays)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(self._path)
        except OSError as error:
            logger.warning("Cannot write checkpoint '%s': %s", self._path, error)
        finally:
            with suppress(OSError):
                temporary.unlink()


def _leaves(prefix: str, owner: Any) -> Iterator[tuple[str, Any, str]]:
    for field in fields(owner):
        key = f"{prefix}.{field.metadata.get('stored_as', field.name)}"
        if is_dataclass(value := getattr(owner, field.name)):
            yield from _leaves(key, value)
        else:
            yield key, owner, field.name
