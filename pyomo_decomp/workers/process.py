"""A local worker process.

It is a fresh interpreter on a pair of pipes. `multiprocessing` would import the user's script
again, which fails in a notebook or without a main guard.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from typing import Any

from pyomo_decomp.workers.pipes import without_sigpipe

_THREAD_SETTINGS = ("OMP", "OPENBLAS", "MKL")
_MAX_RESTARTS = 3


class Worker:
    """Runs one function at a time in its own process, which is replaced if it dies."""

    def __init__(self) -> None:
        self._closed = False
        self._guard = threading.Lock()
        self._process = _launch()
        self._courier = ThreadPoolExecutor(1, "pyomo-decomp")

    def submit(self, function: Callable[[bytes], bytes], message: bytes) -> Future[bytes]:
        return self._courier.submit(self._exchange, function, message)

    def _exchange(self, function: Callable[[bytes], bytes], message: bytes) -> bytes:
        for _ in range(_MAX_RESTARTS):
            process: Any = self._process
            try:
                with without_sigpipe():
                    pickle.dump((function, message), process.stdin)
                    process.stdin.flush()
                answer = pickle.load(process.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                with self._guard:
                    if self._closed:
                        break
                    _kill(process)
                    _release(process)
                    self._process = _launch()
                continue
            if isinstance(answer, BaseException):
                raise answer
            return answer
        raise BrokenExecutor(f"a worker process died {_MAX_RESTARTS} times on the same task")

    def close(self) -> None:
        with self._guard:
            self._closed = True
            _kill(self._process)
        self._courier.shutdown(cancel_futures=True)
        _release(self._process)


def _launch() -> subprocess.Popen[bytes]:
    environment = {
        # A worker that takes over must go through a set of names in the same order.
        "PYTHONHASHSEED": "0",
        **os.environ,
        **{f"{name}_NUM_THREADS": "1" for name in _THREAD_SETTINGS},
        "PYOMO_DECOMP_WORKER": "1",
        "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path),
    }
    # Its own session keeps Ctrl-C from it, and lets us end any solver that it has started.
    # It is killed in the end, so what the user's functions print must not wait in a buffer.
    return subprocess.Popen(
        [sys.executable, "-P", "-u", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
        start_new_session=True,
    )


def _kill(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _release(process: Any) -> None:
    for pipe in (process.stdin, process.stdout):
        with contextlib.suppress(OSError), without_sigpipe():
            pipe.close()


def _work() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that a solver's output cannot corrupt the pipe
    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                tasks.put(pickle.load(sys.stdin.buffer))
        finally:
            # The parent is gone. Leave at once, even from inside a solve.
            if sys.platform != "win32":
                os.killpg(0, signal.SIGKILL)
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        function, message = tasks.get()
        try:
            answer = function(message)
        except Exception as error:
            answer = error
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _work()
