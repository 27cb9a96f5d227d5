"""A forked copy of this process, which takes over some residents as they are.

It starts in milliseconds and needs nothing sent. Threads start sooner still, but they wait for the
GIL between NumPy's calls, and waking up costs more than a call does.
"""

import gc
import math
import os
import pickle
import select
import signal
import sys
import threading
import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any, NoReturn

from pyomo_decomp.deadline import current_deadline, until
from pyomo_decomp.workers import host
from pyomo_decomp.workers.host import Call, Raised
from pyomo_decomp.workers.pipes import without_sigpipe

# Most waits are shorter than this many seconds, and polling through them spares the waking up.
_POLLING = 3e-3
# To copy one entry of the page tables, as measured.
_SECONDS_PER_PAGE = 1e-7


class ForkLostError(Exception):
    """The copy has died, and its residents with it."""


def may_fork() -> bool:
    """Another thread could hold a lock that nobody releases in the copy.

    The system libraries of macOS, and the network drivers of MPI, do not survive a fork.
    """
    return (
        sys.platform == "linux"
        and len(sys._current_frames()) == 1
        and threading.current_thread() is threading.main_thread()
        and "mpi4py.MPI" not in sys.modules
    )


def fork_seconds() -> float:
    """About what a fork would take now. It grows with the memory in use, whatever that holds."""
    try:
        pages = int(Path("/proc/self/statm").read_text().split()[1])
    except OSError:
        return math.inf
    return _SECONDS_PER_PAGE * pages


class Fork:
    """`bytes_moved` counts calls and answers. It polls only if it has a core of its own."""

    def __init__(self, residents: Mapping[int, Any], own_core: bool) -> None:
        self._pipe, other_end = Pipe()
        self._polling = _POLLING if own_core else 0.0
        self._unanswered, self.bytes_moved, self._dying = 0, 0, False
        # Or Ctrl-C could unwind the copy into the user's own code.
        signals = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # of threads that run no Python
                self._process = os.fork()
            if not self._process:
                _serve(other_end, self._pipe, residents, self._polling)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, signals)
            other_end.close()

    def send(self, calls: Mapping[int, Call]) -> None:
        while self._unanswered:  # after Ctrl-C
            self.receive()
        message = pickle.dumps((current_deadline(), calls), pickle.HIGHEST_PROTOCOL)
        with without_sigpipe():
            self._transfer(self._pipe.send_bytes, message)
        self._unanswered, self.bytes_moved = 1, self.bytes_moved + len(message)

    def receive(self) -> list[Any]:
        """An answer for each call that was sent; `Raised` for one that failed."""
        if not self._pipe.closed:
            _wait(self._pipe, self._polling)
        reply = self._transfer(self._pipe.recv_bytes)
        self._unanswered, self.bytes_moved = 0, self.bytes_moved + len(reply)
        return pickle.loads(reply)

    def _transfer(self, function: Any, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except (EOFError, OSError):
            self.close()
            raise ForkLostError from None
        except BaseException:  # half a message may be left
            self.close()
            raise

    def dismiss(self) -> None:
        """Make it end. Freeing its memory takes a while, and only `close` waits for that."""
        if self._pipe.closed:
            return
        self._pipe.close()
        with suppress(ProcessLookupError, ChildProcessError):
            if not os.waitpid(self._process, os.WNOHANG)[0]:
                os.kill(self._process, signal.SIGKILL)
                self._dying = True

    def close(self) -> None:
        self.dismiss()
        if self._dying:
            with suppress(ChildProcessError):
                os.waitpid(self._process, 0)
            self._dying = False


def _wait(pipe: Connection, polling: float) -> None:
    poll, end = select.poll(), time.perf_counter() + polling
    poll.register(pipe.fileno(), select.POLLIN)
    while not poll.poll(0 if time.perf_counter() < end else None):
        os.sched_yield()


def _serve(
    pipe: Connection, callers_end: Connection, residents: Mapping[int, Any], polling: float
) -> NoReturn:
    """Leaves when the pipe closes, with none of the user's handlers, files or clean-up."""
    try:
        gc.freeze()  # a collection would write to every object, and so copy the user's model
        for number in signal.valid_signals():
            if callable(signal.getsignal(number)):
                signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, {signal.SIGINT})
        callers_end.close()  # a daemon may have given it a standard stream's number
        _close_files(kept={0, 1, 2, pipe.fileno()})
        while True:
            _wait(pipe, polling)
            deadline, calls = pickle.loads(pipe.recv_bytes())
            with until(deadline):
                answers = [_answer(residents[key], call) for key, call in calls.items()]
            pipe.send_bytes(host.pickled(answers))
    finally:
        os._exit(0)


def _close_files(kept: set[int]) -> None:
    """Not `os.closerange`: some builds try each number, and a container may allow a billion."""
    for number in set(map(int, os.listdir("/proc/self/fd"))) - kept:
        with suppress(OSError):  # the listing's own
            os.close(number)


def _answer(resident: Any, call: Call) -> Any:
    try:
        return host.apply(resident, call)
    except Exception as error:
        return Raised(host.portable(error))
