"""The user's functions: how they reach the workers, and how their failures are told."""

import pickle
import sys
import sysconfig
import traceback
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import cloudpickle

from pyomo_decomp.errors import ModelError, OptionError
from pyomo_decomp.read.long_sums import Length

T = TypeVar("T")


class Recipe(NamedTuple):
    build: Callable[[Any], Any]
    links: Callable[[Any, Any], Mapping[Hashable, Any]]
    collect: Callable[[Any, Any], Any] | None
    lift: Length | None = None

    @property
    def functions(self) -> dict[str, Any]:
        return {"build": self.build, "links": self.links, "collect": self.collect}


class Pickled(Generic[T]):
    """A value that is pickled once, however many workers get it, and unpickled on first use."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def __reduce__(self) -> tuple[Any, ...]:
        return Pickled, (self._data,)

    @cached_property
    def value(self) -> T:
        return pickle.loads(self._data)


def pickled_recipe(recipe: Recipe, modules: Collection[str]) -> Pickled[Recipe]:
    """What it uses of `modules` travels as code, and not as a name to import."""
    remedy = "Keep open files, locks and connections out of what it refers to"
    named = {f"The function {name}": function for name, function in recipe.functions.items()}
    return _pickled(recipe, modules, lambda: named, remedy)


def pickled_labels(labels: list[Hashable], modules: Collection[str]) -> Pickled[list[Hashable]]:
    remedy = "Use a number, a string or a tuple, and let build look the part's data up"
    return _pickled(labels, modules, lambda: {f"Part {one!r}": one for one in labels}, remedy)


def _pickled(
    value: T, modules: Collection[str], members: Callable[[], Mapping[str, Any]], remedy: str
) -> Pickled[T]:
    with ExitStack() as stack:
        for name in set(modules) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        try:
            return Pickled(cloudpickle.dumps(value))
        except Exception as error:  # an object's own pickling code may raise anything
            culprit = next((name for name, one in members().items() if _fails(one)), "The work")
            raise OptionError(f"{culprit} cannot be sent to workers ({error}). {remedy}.") from None


def _fails(value: Any) -> bool:
    try:
        cloudpickle.dumps(value)
    except Exception:
        return True
    return False


def is_users_module(name: str) -> bool:
    """Whether it is loaded here from a file of the user's, as opposed to an installed library."""
    if name not in sys.modules:
        return False
    file = Path(getattr(sys.modules[name], "__file__", None) or "").absolute()
    installed = not {"site-packages", "dist-packages"}.isdisjoint(file.parts)
    return not installed and not file.is_relative_to(sysconfig.get_path("stdlib"))


@contextmanager
def users_code(function: str, label: Hashable) -> Iterator[None]:
    """An exception becomes an error that names the part, and holds its traceback as text."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = error.__traceback__
        while frames and _is_ours(frames.tb_frame.f_globals.get("__name__", "")):
            frames = frames.tb_next
        text = "".join(traceback.format_exception(type(error), error, frames)).rstrip()
        raise ModelError(f"{function} failed for part {label!r}:\n{text}") from error


def _is_ours(module: str) -> bool:
    return module.startswith(f"{__package__}.") or module == "contextlib"
