"""Ways to reach the same worker again and again: a *lane* for each."""

import asyncio
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence

from pyomo_decomp.status import Status, Stop
from pyomo_decomp.workers import host
from pyomo_decomp.workers.process import Worker

# What an executor may raise. Dask cancels with asyncio's error, which is no `Exception`.
EXECUTOR_ERRORS = Exception, asyncio.CancelledError
# Time for a worker to notice the deadline by itself, or to hear that the solve is over.
GRACE = 1.0


class Lanes(ABC):
    """`bytes_moved` counts messages and replies."""

    bytes_moved = 0

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def exchange(self, messages: Mapping[int, bytes], deadline: float | None) -> dict[int, bytes]:
        """Have each lane's worker serve its message, all at once."""

    @abstractmethod
    def end(self, token: str) -> None:
        """Have the workers drop a solve's residents, without waiting long for it."""

    def review(self, lanes: Collection[int]) -> None:  # noqa: B027 - most lanes need nothing
        """The workers of these lanes have lost what they held, so others would do as well."""

    def _count(self, *mail: Mapping[int, bytes]) -> None:
        self.bytes_moved += sum(len(message) for each in mail for message in each.values())


class Processes(Lanes):
    def __init__(self, workers: Sequence[Worker]) -> None:
        self._workers = workers

    def __len__(self) -> int:
        return len(self._workers)

    def exchange(self, messages: Mapping[int, bytes], deadline: float | None) -> dict[int, bytes]:
        futures = {
            lane: self._workers[lane].submit(host.serve, message)
            for lane, message in messages.items()
        }
        patience = Patience(deadline)
        try:
            replies = {lane: reply.result(patience.seconds_left) for lane, reply in futures.items()}
        except TimeoutError:
            raise out_of_time() from None
        self._count(messages, replies)
        return replies

    def end(self, token: str) -> None:
        """The processes end with the solve."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Patience:
    """How long one exchange may take: until the deadline, or now if that has passed; and a bit."""

    def __init__(self, deadline: float | None) -> None:
        self._end = None if deadline is None else max(deadline, time.time()) + GRACE

    @property
    def seconds_left(self) -> float | None:
        if self._end is None:
            return None
        return min(max(self._end - time.time(), 0), threading.TIMEOUT_MAX)


def out_of_time() -> Stop:
    return Stop(Status.time_limit, "The time limit passed while the workers were busy.")
