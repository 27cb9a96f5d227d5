"""The time limit of the solve in progress, for phases that run long between rounds."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pyomo_decomp.status import Status, Stop

_DEADLINE: ContextVar[float | None] = ContextVar("deadline", default=None)


@contextmanager
def until(deadline: float | None) -> Iterator[None]:
    """Within this, `check_deadline` raises once `time.time()` has passed `deadline`."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def current_deadline() -> float | None:
    return _DEADLINE.get()


def check_deadline() -> None:
    deadline = _DEADLINE.get()
    if deadline is not None and time.time() >= deadline:
        raise Stop(Status.time_limit, "Reached the time limit.")
