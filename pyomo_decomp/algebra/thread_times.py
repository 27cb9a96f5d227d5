"""Clocks that tell code that computes from code that waits, on a busy machine too."""

import time
from pathlib import Path
from typing import NamedTuple


class ThreadTimes(NamedTuple):
    """In seconds. Queueing for a processor counts as neither, where the system reports it."""

    computing: float
    asleep: float

    def since(self, earlier: "ThreadTimes") -> "ThreadTimes":
        return ThreadTimes(self.computing - earlier.computing, self.asleep - earlier.asleep)


def thread_times() -> ThreadTimes:
    """Of the calling thread, from an arbitrary start."""
    while True:
        queued = _queued()
        now, computing = time.perf_counter(), time.thread_time()
        if queued == _queued():  # or we were preempted between the clocks
            return ThreadTimes(computing, now - computing - queued)


def _queued() -> float:
    try:
        return int(Path("/proc/thread-self/schedstat").read_bytes().split()[1]) * 1e-9
    except (OSError, IndexError):  # only Linux reports it
        return 0.0
