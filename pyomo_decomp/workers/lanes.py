"""Ways to reach the same worker again and again: a *lane* for each."""

import asyncio
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from functools import partial
from typing import Any

from pyomo_decomp.status import Status, Stop
from pyomo_decomp.workers import host

# What an executor may raise. Dask cancels with asyncio's error, which is no `Exception`.
EXECUTOR_ERRORS = Exception, asyncio.CancelledError
# Time for a worker to notice the deadline by itself.
_GRACE = 1.0
# How long a worker holds a roll call, so that the next one goes to another worker.
_ROLL_CALL = 0.05
# How long an executor's workers may take to start.
_START_UP = 10.0
# A worker that is missed for this long is given up, and any other takes its lane.
_MISSED = 2.0


class Lanes(ABC):
    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def exchange(self, messages: Mapping[int, bytes], deadline: float | None) -> dict[int, bytes]:
        """Have each lane's worker serve its message, all at once."""

    def review(self) -> None:  # noqa: B027 - most lanes need nothing
        """Called when a worker turns out to have lost what it held."""


class Pinned(Lanes):
    """A `submit` for each worker."""

    def __init__(self, submits: list[Callable[..., Any]]) -> None:
        self._submits = submits

    def __len__(self) -> int:
        return len(self._submits)

    def exchange(self, messages: Mapping[int, bytes], deadline: float | None) -> dict[int, bytes]:
        futures = {lane: self._submits[lane](host.serve, text) for lane, text in messages.items()}
        try:
            return {lane: future.result(_patience(deadline)) for lane, future in futures.items()}
        except TimeoutError:
            if deadline is None or time.time() < deadline:
                raise
            raise _out_of_time() from None


class DaskWorkers(Pinned):
    def __init__(self, client: Any, addresses: list[str]) -> None:
        self._client, self._addresses = client, addresses
        super().__init__([partial(self._submit, lane) for lane in range(len(addresses))])

    def _submit(self, lane: int, *task: Any) -> Any:
        address = self._addresses[lane]
        return self._client.submit(*task, workers=[address], allow_other_workers=True, pure=False)

    def review(self) -> None:
        """Point the lanes of lost workers at living ones, the least used first."""
        living = sorted(self._client.nthreads())
        for lane, address in enumerate(self._addresses):
            if living and address not in living:
                self._addresses[lane] = min(living, key=self._addresses.count)


class Broadcast(Lanes):
    """For an executor that chooses the worker: each task carries every lane's message.

    A worker serves its own, and tasks go out until every lane has answered.
    """

    def __init__(self, executor: Any) -> None:
        self._executor, self._workers = executor, _roll_call(executor)

    def __len__(self) -> int:
        return len(self._workers)

    def exchange(self, messages: Mapping[int, bytes], deadline: float | None) -> dict[int, bytes]:
        replies: dict[int, bytes] = {}
        running: set[Any] = set()
        first_miss, gone = None, False
        while waiting := [lane for lane in messages if lane not in replies]:
            while len(running) < len(waiting):
                mail = {lane: (self._workers[lane], messages[lane]) for lane in waiting}
                if gone and not running:
                    mail = {waiting[0]: ("", messages[waiting[0]])}
                running.add(self._executor.submit(_serve_own, mail, time.time()))
            done, running = wait(running, _patience(deadline), FIRST_COMPLETED)
            if not done:
                raise _out_of_time()
            for future in done:
                worker, served = future.result()
                replies = served | replies
                for lane in served:
                    self._workers[lane], first_miss, gone = worker, None, False
                if not served:
                    first_miss = first_miss or time.monotonic()
                    stranger = worker not in self._workers
                    gone = stranger or time.monotonic() - first_miss > _MISSED
        return replies


def lanes_of(executor: Any) -> Lanes:
    addresses = sorted(executor.nthreads()) if hasattr(executor, "nthreads") else None
    if addresses:
        return DaskWorkers(executor, addresses)
    return Broadcast(executor) if addresses is None else Pinned([executor.submit])


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _roll_call(executor: Any) -> list[str]:
    expected = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
    found: set[str] = set()
    began = time.monotonic()
    while True:
        count, calls = len(found), expected or 2 * max(len(found), cores())
        futures = [executor.submit(_present, (began, count, call)) for call in range(calls)]
        found |= {future.result() for future in futures}
        complete = len(found) >= expected if expected else len(found) == count
        if complete or host.identity() in found or time.monotonic() - began > _START_UP:
            return sorted(found)


def _present(_distinct: object) -> str:
    time.sleep(_ROLL_CALL)
    return host.identity()


def _serve_own(
    mail: Mapping[int, tuple[str, bytes]], _distinct: object
) -> tuple[str, dict[int, bytes]]:
    """The last argument keeps an executor that caches results from taking this for a repeat."""
    own = {lane: text for lane, (to, text) in mail.items() if to in ("", host.identity())}
    if not own:
        time.sleep(_ROLL_CALL / 25)
    return host.identity(), {lane: host.serve(text) for lane, text in own.items()}


def _patience(deadline: float | None) -> float | None:
    if deadline is None:
        return None
    return min(max(deadline - time.time(), 0) + _GRACE, threading.TIMEOUT_MAX)


def _out_of_time() -> Stop:
    return Stop(Status.time_limit, "The time limit passed inside a block solve.")
