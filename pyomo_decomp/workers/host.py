"""The worker's side: keeps *residents* between rounds, and calls their methods.

A worker is only a cache. Whatever it lacks it asks for, so any worker can serve any request
and a lost worker loses nothing.
"""

import pickle
import threading
import time
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

from pyomo_decomp.workers.threads import single_threaded

# Residents of older solves are dropped, since an executor cannot be told to visit every worker.
_SOLVES_KEPT = 4


class Call(NamedTuple):
    method: str
    arguments: tuple[Any, ...]


class Request(NamedTuple):
    """`call` needs the resident in the state `needs`, if set, and leaves it in `leaves`."""

    key: int
    call: Call
    needs: int = 0
    leaves: int = 0
    resident: Any = None
    replay: Call | None = None


class Missing(Enum):
    RESIDENT = "resident"
    STATE = "state"


@dataclass
class _Slot:
    resident: Any
    state: int = 0


_SOLVES: dict[str, dict[int, _Slot]] = {}
# Equal blocks share one compiled solver, which threads must not enter together.
LOCK = threading.RLock()


def serve(message: bytes) -> bytes:
    """Answer a pickled (solve token, serial number, requests), with each answer's seconds."""
    token, _, requests = pickle.loads(message)
    with LOCK, single_threaded():
        slots = _SOLVES[token] = _SOLVES.pop(token, {})
        for old in list(_SOLVES)[:-_SOLVES_KEPT]:
            del _SOLVES[old]
        replies = []
        for request in requests:
            began = time.perf_counter()
            replies.append((_answer(slots, request), time.perf_counter() - began))
        return pickle.dumps(replies)


def warm_up(message: bytes) -> bytes:
    """Import what unpickling `message` needs, and load the solver's libraries."""
    with single_threaded():
        pickle.loads(message)
    return b""


def forget(token: str) -> None:
    _SOLVES.pop(token, None)


def _answer(slots: dict[int, _Slot], request: Request) -> Any:
    if request.key not in slots:
        if request.resident is None:
            return Missing.RESIDENT
        slots[request.key] = _Slot(request.resident)
    slot = slots[request.key]
    if request.needs and slot.state != request.needs:
        if request.replay is None:
            return Missing.STATE
        getattr(slot.resident, request.replay.method)(*request.replay.arguments)
    slot.state = request.needs or request.leaves
    return getattr(slot.resident, request.call.method)(*request.call.arguments)
