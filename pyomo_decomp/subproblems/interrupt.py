"""Lets Ctrl-C stop a solver that runs in compiled code, whatever handles the signal."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def deferred_interrupt() -> Iterator[list[BaseException]]:
    """Runs the handler of SIGINT at once, but lists what it raises, and raises that afterwards.

    Inside CasADi an exception would become a SystemError. A handler that raises nothing stops
    nothing.
    """
    raised: list[BaseException] = []
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield raised
        return

    def deferring(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            raised.append(error)

    signal.signal(signal.SIGINT, deferring)
    try:
        yield raised
    finally:
        # The handler may have installed another, for a second Ctrl-C.
        if signal.getsignal(signal.SIGINT) is deferring:
            signal.signal(signal.SIGINT, handler)
    if raised:
        raise raised[0]
