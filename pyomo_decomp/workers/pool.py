"""The coordinator's side: decides where each resident lives, and sends it there once."""

import logging
import os
import pickle
import threading
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

from pyomo_decomp.errors import OptionError
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.workers import host
from pyomo_decomp.workers.balance import CallTimes
from pyomo_decomp.workers.host import Call, Missing, Request
from pyomo_decomp.workers.process import Worker

logger = logging.getLogger("pyomo_decomp")

# Processes take about a second to start and compile, and a millisecond per exchange.
_WORTH_STARTING = 2.0
_WORTH_SENDING = 0.02
# Time for a worker to notice the deadline by itself.
_GRACE = 1.0


@dataclass
class _Entry:
    resident: Any
    size: float
    lane: int | None = None
    sent: bool = False
    state: int = 0
    replay: Call | None = None


class Pool:
    """Runs methods of resident objects. Answers do not depend on where they run.

    With neither `workers` nor `executor`, calls run here until they have taken long enough for
    processes to pay. `deadline` is a `time.time()`.
    """

    def __init__(self, workers: int | None, executor: Any, deadline: float | None) -> None:
        self.deadline = deadline
        self.seconds = 0.0
        self.bytes_moved = 0
        self._entries: list[_Entry] = []
        self._token, self._serial = uuid.uuid4().hex, count(1)
        self._workers: list[Worker] = []
        self._lanes = _executor_lanes(executor)
        self._pinned = executor is None or len(self._lanes) > 1
        self._wanted = workers if executor is None else 1
        self._long_calls = 0.0
        self._call_times = CallTimes()

    def warm_up(self, *classes: type) -> None:
        """Let the processes that were asked for start and import `classes`, while we prepare."""
        if (self._wanted or 1) > 1:
            # Any beyond the cores wait until it is known that there are blocks for them.
            self._launch(min(self._wanted or 1, _cores()))
            for worker in self._workers:
                worker.submit(host.warm_up, pickle.dumps(classes))

    def add(self, resident: Any, size: float) -> int:
        self._entries.append(_Entry(resident, size))
        return len(self._entries) - 1

    def run(
        self, method: str, arguments: Mapping[int, tuple[Any, ...]], *, remember: bool = False
    ) -> list[Any]:
        """Call `method` on each listed resident.

        With `remember`, later calls rely on the state that this one leaves, and it is replayed
        for a worker that has not seen it.
        """
        began = time.perf_counter()
        self._start_workers(len(arguments))
        requests = []
        for index, given in arguments.items():
            entry, call = self._entries[index], Call(method, given)
            if remember:
                entry.state, entry.replay = next(self._serial), call
            requests.append(
                Request(index, call, *((0, entry.state) if remember else (entry.state, 0)))
            )
        try:
            if self._lanes:
                return self._remotely(requests)
            return [self._here(request) for request in requests]
        finally:
            elapsed = time.perf_counter() - began
            self.seconds += elapsed
            if elapsed > _WORTH_SENDING and len(arguments) > 1:
                self._long_calls += elapsed

    def close(self) -> None:
        for worker in self._workers:
            worker.close()
        host.forget(self._token)

    def _start_workers(self, calls: int) -> None:
        wanted = self._wanted
        if wanted is None:
            wanted = min(_cores(), calls) if self._long_calls > _WORTH_STARTING else 1
        if wanted > 1 and not self._lanes:
            logger.info("Starting %d worker processes", wanted)
            self._launch(min(wanted, len(self._entries)))
            self._lanes = [worker.submit for worker in self._workers]

    def _launch(self, total: int) -> None:
        while len(self._workers) < total:
            self._workers.append(Worker())

    def _here(self, request: Request) -> Any:
        with host.LOCK:
            resident = self._entries[request.key].resident
            return getattr(resident, request.call.method)(*request.call.arguments)

    def _remotely(self, requests: list[Request]) -> list[Any]:
        self._assign_lanes([self._entries[request.key] for request in requests])
        if not any(request.needs for request in requests):
            self._rebalance()
        answers: dict[int, Any] = {}
        seconds: dict[int, float] = {}
        arrived = set()
        pending = [
            self._with(None if self._entries[r.key].sent else Missing.RESIDENT, r) for r in requests
        ]
        while pending:
            # Without a way to choose the worker, each request travels alone.
            parcels = defaultdict(list)
            for request in pending:
                parcels[self._entries[request.key].lane, self._pinned or request.key + 2].append(
                    request
                )
            try:
                futures = [self._send(lane or 0, parcel) for (lane, _), parcel in parcels.items()]
                replies = [self._receive(future) for future in futures]
            except BrokenExecutor as error:
                cause = f"The workers failed: {error}. Check memory, or try workers=1."
                raise Stop(Status.block_failed, cause) from None
            pending = []
            for parcel, reply in zip(parcels.values(), replies, strict=True):
                for request, (answer, taken) in zip(parcel, reply, strict=True):
                    answers[request.key], seconds[request.key] = answer, taken
                    if request.resident is not None:
                        arrived.add(request.key)
                    if isinstance(answer, Missing):
                        pending.append(self._with(answer, request))
        self._call_times.note(seconds, arrived)
        return [answers[request.key] for request in requests]

    def _rebalance(self) -> None:
        lanes = {key: e.lane for key, e in enumerate(self._entries) if e.lane is not None}
        for key, lane in self._call_times.moves(lanes, len(self._lanes)).items():
            logger.debug("Moving batch %d to worker %d", key, lane)
            self._entries[key].lane = lane

    def _with(self, lacks: Missing | None, request: Request) -> Request:
        entry = self._entries[request.key]
        if lacks is Missing.RESIDENT:
            entry.sent, request = True, request._replace(resident=entry.resident)
        return request._replace(replay=entry.replay) if lacks and request.needs else request

    def _assign_lanes(self, entries: list[_Entry]) -> None:
        loads = [0.0] * len(self._lanes)
        for entry in sorted(entries, key=lambda entry: (entry.lane is None, -entry.size)):
            if entry.lane is None:
                entry.lane = loads.index(min(loads))
            loads[entry.lane] += entry.size

    def _send(self, lane: int, requests: list[Request]) -> Any:
        try:
            message = pickle.dumps((self._token, next(self._serial), requests))
        except (AttributeError, TypeError, pickle.PicklingError) as error:
            raise OptionError(
                f"The solver or its options cannot be sent to workers ({error}). "
                "Give the solver by name, or use workers=1."
            ) from None
        self.bytes_moved += len(message)
        try:
            return self._lanes[lane](host.serve, message)
        except BrokenExecutor:
            raise
        except RuntimeError as error:
            raise OptionError(
                f"The executor takes no work ({error}). Pass a running one."
            ) from None

    def _receive(self, future: Any) -> list[Any]:
        wait = None if self.deadline is None else max(self.deadline - time.time(), 0) + _GRACE
        try:
            reply = future.result(wait and min(wait, threading.TIMEOUT_MAX))
        except TimeoutError:
            raise Stop(Status.time_limit, "The time limit passed inside a block solve.") from None
        self.bytes_moved += len(reply)
        return pickle.loads(reply)


def _executor_lanes(executor: Any) -> list[Callable[..., Any]]:
    """Ways to submit. A Dask client gives one per worker, so that a block stays where it is."""
    if executor is None:
        return []
    addresses = sorted(executor.nthreads()) if hasattr(executor, "nthreads") else []
    pinned = [
        partial(executor.submit, workers=[address], allow_other_workers=True, pure=False)
        for address in addresses
    ]
    return [*pinned] or [executor.submit]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
