"""The worker's side: keeps *residents* between rounds, and calls their methods.

A worker is only a cache. Whatever it lacks it asks for, so any worker can serve any request
and a lost worker loses nothing.
"""

import os
import pickle
import threading
import time
import traceback
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import cloudpickle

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


class Missing(Enum):
    RESIDENT = "resident"


class Raised(NamedTuple):
    """A resident's exception. It travels as an answer, so that any other is the executor's own."""

    error: BaseException


@dataclass
class _Slot:
    resident: Any
    position: int | None


_SOLVES: dict[str, dict[int, _Slot]] = {}
_IMPORT = uuid.uuid4().hex
# Equal blocks share one compiled solver, which threads must not enter together.
LOCK = threading.RLock()


def identity() -> str:
    """Tells this process from any other, on any machine."""
    return f"{_IMPORT} {os.getpid()}"


def serve(message: bytes) -> bytes:
    """Answer a pickled (solve token, serial number, requests), with each answer's seconds.

    No requests means that the solve is over.
    """
    token, _, requests = pickle.loads(message)
    with LOCK, single_threaded():
        slots = _SOLVES[token] = _SOLVES.pop(token, {})
        for old in list(_SOLVES)[:-_SOLVES_KEPT]:
            del _SOLVES[old]
        replies = []
        for request in requests:
            began = time.perf_counter()
            try:
                answer = _answer(slots, request)
            except Exception as error:
                replies.append((Raised(_portable(error)), 0.0))
                break
            replies.append((answer, time.perf_counter() - began))
        if not requests:
            forget(token)
        return pickle.dumps(replies, pickle.HIGHEST_PROTOCOL)


def warm_up(message: bytes) -> bytes:
    """Import what unpickling `message` needs, and load the solver's libraries."""
    with single_threaded():
        pickle.loads(message)
    return b""


def forget(token: str) -> None:
    _SOLVES.pop(token, None)


def apply(resident: Any, call: Call) -> Any:
    if call.method == SNAPSHOT:
        return cloudpickle.dumps(resident)
    return getattr(resident, call.method)(*call.arguments)


def _answer(slots: dict[int, _Slot], request: Request) -> Any:
    slot = slots.get(request.key)
    if slot is None or slot.position != request.position:
        if request.resident is None:
            return Missing.RESIDENT
        slot = _Slot(pickle.loads(request.resident), request.position)
        for call in request.replay:
            apply(slot.resident, call)
        slots[request.key] = slot
    if slot.position is not None and request.call.method != SNAPSHOT:
        slot.position += 1
    return apply(slot.resident, request.call)


def _portable(error: Exception) -> Exception:
    """`error` with its traceback as a note; a plain error with that text if it cannot travel."""
    text = "".join(traceback.format_exception(error))
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(text)
    copy.add_note(f"On the worker:\n{text}")
    return copy
