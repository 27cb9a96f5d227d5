"""The worker's side: keeps *residents* between rounds, and calls their methods.

A worker is only a cache. Whatever it lacks it asks for, so any worker can serve any request
and a lost worker loses nothing.
"""

import gc
import os
import pickle
import sys
import threading
import time
import traceback
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import cloudpickle

from pyomo_decomp.errors import DecompError
from pyomo_decomp.status import Stop
from pyomo_decomp.workers.threads import single_threaded

# If a solve could not say goodbye, its residents go once this many others have come.
_SOLVES_KEPT = 4
# In place of a method's name: answer with the resident itself, pickled.
SNAPSHOT = "<snapshot>"


class Call(NamedTuple):
    method: str
    arguments: tuple[Any, ...]


class Request(NamedTuple):
    """A call on a resident that has had `position` calls; None if its calls leave no state.

    For a worker that lacks it, `resident` is a pickle, and `replay` the calls made since.
    """

    key: int
    call: Call
    position: int | None = None
    resident: bytes | None = None
    replay: Sequence[Call] = ()


class Errand(NamedTuple):
    """A resident that says what a function gives in the process where it runs."""

    function: Callable[[], Any]

    def run(self) -> tuple[str, Any]:
        return identity(), self.function()


class Missing(Enum):
    RESIDENT = "resident"


class Raised(NamedTuple):
    """A resident's exception. It travels as an answer, so that any other is the executor's own.

    If it came while `rebuilding` the resident, that resident is lost for good.
    """

    error: BaseException
    rebuilding: bool = False


@dataclass
class _Slot:
    resident: Any
    position: int | None


_SOLVES: dict[str, dict[int, _Slot]] = {}
# A message may be on its way when its solve ends.
_ENDED: deque[str] = deque(maxlen=64)
_IMPORT = uuid.uuid4().hex
# Equal blocks share one compiled solver, which threads must not enter together.
LOCK = threading.RLock()


def identity() -> str:
    """Tells this process from any other, on any machine."""
    return f"{_IMPORT} {os.getpid()}"


def is_our_process() -> bool:
    """Whether this is a worker that we started, as opposed to the user's or an executor's."""
    main = getattr(sys.modules.get("__main__"), "__spec__", None)
    return main is not None and main.name == f"{__package__}.process"


def serve(message: bytes) -> bytes:
    """Answer a pickled (solve token, requests), each with its seconds, up to the first that fails.

    No requests means that the solve is over.
    """
    token, requests = pickle.loads(message)
    if not requests:
        forget(token)
        return b""
    with LOCK, single_threaded():
        replies = pickled(_answers(token, requests))
    if token in _ENDED:  # while this was busy, so `forget` could not free what it was using
        gc.collect()
    return replies


def _answers(token: str, requests: list[Request]) -> list[tuple[Any, float]]:
    slots, replies = _slots_of(token), []
    for request in requests:
        began = time.perf_counter()
        if token in _ENDED:
            break
        replies.append((_answer(slots, request), time.perf_counter() - began))
        if isinstance(replies[-1][0], Raised):
            break
    return replies


def farewell(token: str) -> bytes:
    return pickle.dumps((token, []))


def warm_up(message: bytes) -> bytes:
    """Import what unpickling `message` needs, and load the solver's libraries."""
    with single_threaded():
        pickle.loads(message)
    return b""


def forget(token: str, tidy: bool = True) -> None:
    """Stateful residents are cycles, which an idle worker keeps unless it is told to `tidy`."""
    _ENDED.append(token)
    if _has_state(_SOLVES.pop(token, {})) and tidy:
        gc.collect()


def _has_state(slots: dict[int, _Slot]) -> bool:
    return any(slot.position is not None for slot in list(slots.values()))


def apply(resident: Any, call: Call) -> Any:
    if call.method == SNAPSHOT:
        return cloudpickle.dumps(resident)
    return getattr(resident, call.method)(*call.arguments)


def _slots_of(token: str) -> dict[int, _Slot]:
    if token in _ENDED:
        return {}
    slots = _SOLVES[token] = _SOLVES.pop(token, {})
    for old in list(_SOLVES)[:-_SOLVES_KEPT]:
        _SOLVES.pop(old, None)
    return slots


def _answer(slots: dict[int, _Slot], request: Request) -> Any:
    slot = slots.get(request.key)
    if slot is None or slot.position != request.position:
        if request.resident is None:
            return Missing.RESIDENT
        try:
            slot = _brought_up_to_date(slots.pop(request.key, None), request)
        except Exception as error:
            return Raised(portable(error), rebuilding=bool(request.position))
        slots[request.key] = slot
    if slot.position is not None and request.call.method != SNAPSHOT:
        slot.position += 1
    try:
        return apply(slot.resident, request.call)
    except Exception as error:
        return Raised(portable(error))


def _brought_up_to_date(slot: _Slot | None, request: Request) -> _Slot:
    """A resident that has only missed some calls, as after Ctrl-C, is not built again."""
    assert request.resident is not None
    missed = (request.position or 0) - (slot.position or 0) if slot else 0
    if slot and 0 < missed <= len(request.replay):
        resident, calls = slot.resident, request.replay[-missed:]
    else:
        resident, calls = pickle.loads(request.resident), request.replay
    for call in calls:
        apply(resident, call)
    return _Slot(resident, request.position)


def pickled(replies: list[Any]) -> bytes:
    try:
        return pickle.dumps(replies, pickle.HIGHEST_PROTOCOL)
    except (AttributeError, pickle.PicklingError):  # a class from the user's script
        return cloudpickle.dumps(replies)


def portable(error: Exception) -> Exception:
    """`error` with its traceback as a note; a plain error with that text if it cannot travel."""
    text = "".join(traceback.format_exception(error))
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(text)
    if not isinstance(error, DecompError | Stop):  # which say all that there is to say
        copy.add_note(f"On the worker:\n{text}")
    return copy
