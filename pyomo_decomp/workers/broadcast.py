"""Lanes through an executor that chooses the worker, as MPI's and the standard library's do.

A task carries addressed messages, and a worker serves only its own. Tasks go out until every lane
has answered. Where idle workers take tasks in turn, as under MPI, each task needs to carry only
the message for the worker whose turn it is.
"""

import math
import queue
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Collection, Mapping
from itertools import count
from typing import Any, NamedTuple

from pyomo_decomp.workers import host
from pyomo_decomp.workers.lanes import Lanes, Patience, cores, out_of_time

# How long a worker holds a task that is not for it, so that the next goes to another worker.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.002, 0.05
# How long the roll call waits for one more worker to start.
_START_UP = 10.0
# A worker that is missed for this long is given up, and any other takes its lane. In a pool of
# known size it is only busy with other work, or a new worker would have appeared.
_MISSED, _MISSED_IN_FIXED_POOL = 10.0, 60.0
# A wrong guess of the turns costs a round trip, so at most this share of exchanges may begin so.
_OUT_OF_TURN_SHARE = 0.2
_ANYONE = ""
# The stamps of the messages that this process served last. A second task may bring one again.
_SERVED: deque[str] = deque(maxlen=1024)
_STAMPING = threading.Lock()


class _Message(NamedTuple):
    to: str
    stamp: str
    content: bytes


class _Tasks:
    """Submits tasks, and gives their results in the order in which they finish."""

    def __init__(self, executor: Any, deadline: float | None) -> None:
        self._executor, self._patience, self.running = executor, Patience(deadline), 0
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._name, self._serial = uuid.uuid4().hex, count()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> None:
        """The last argument keeps an executor that caches results from seeing a repeat."""
        distinct = f"{self._name} {next(self._serial)}"
        self._executor.submit(function, *arguments, distinct).add_done_callback(self._finished.put)
        self.running += 1

    def next_result(self) -> Any:
        try:
            future = self._finished.get(timeout=self._patience.seconds_left)
        except queue.Empty:
            raise out_of_time() from None
        self.running -= 1
        return future.result()


class Broadcast(Lanes):
    def __init__(self, executor: Any, deadline: float | None) -> None:
        self._executor = executor
        self._size = getattr(executor, "num_workers", 0) or getattr(executor, "_max_workers", 0)
        # Every worker that has answered, the longest idle first.
        self._turns: dict[str, None] = {}
        self._exchanges = self._out_of_turn = 0
        self._call_roll(_Tasks(executor, deadline))
        self._workers = sorted(self._turns)

    def __len__(self) -> int:
        return len(self._workers)

    def _call_roll(self, tasks: _Tasks) -> None:
        last_arrival = time.monotonic()
        while time.monotonic() - last_arrival < _START_UP:
            before = len(self._turns)
            for _ in range(self._size or 2 * max(before, cores())):
                tasks.submit(_serve_own, {}, _LONGEST_PAUSE)
            while tasks.running:
                self._note_idle(tasks.next_result()[0])
            if len(self._turns) > before:
                last_arrival = time.monotonic()
            complete = len(self._turns) >= self._size if self._size else len(self._turns) == before
            # The threads of this process count as one worker.
            if complete or host.identity() in self._turns:
                return

    def _note_idle(self, worker: str) -> None:
        self._turns.pop(worker, None)
        self._turns[worker] = None

    def exchange(self, messages: Mapping[int, bytes], deadline: float | None) -> dict[int, bytes]:
        tasks, stamp = _Tasks(self._executor, deadline), uuid.uuid4().hex
        waiting = {
            lane: _Message(self._workers[lane], f"{stamp} {lane}", content)
            for lane, content in messages.items()
        }
        self._exchanges += 1
        in_turn = self._out_of_turn <= 1 + _OUT_OF_TURN_SHARE * self._exchanges
        if in_turn:
            self._send_in_turn(tasks, waiting)
        expected_misses = max(tasks.running - len(_addressees(waiting)), 0)
        replies: dict[int, bytes] = {}
        first_miss, replaced = math.inf, False
        while waiting:
            self._send_to_all(tasks, waiting, time.monotonic() - first_miss, replaced)
            worker, served = tasks.next_result()
            replaced |= worker not in self._turns and 0 < self._size <= len(self._turns)
            self._note_idle(worker)
            for lane in served.keys() & waiting.keys():
                if (addressee := waiting.pop(lane).to) != worker:
                    self._turns.pop(addressee, None)
                self._workers[lane], replies[lane], first_miss = worker, served[lane], math.inf
            if not served:
                first_miss, expected_misses = min(first_miss, time.monotonic()), expected_misses - 1
        if in_turn and expected_misses < 0:
            self._out_of_turn += 1
        self._count(replies)
        return replies

    def _send_in_turn(self, tasks: _Tasks, waiting: Mapping[int, _Message]) -> None:
        mail: dict[str, dict[int, _Message]] = {}
        for lane, message in waiting.items():
            mail.setdefault(message.to, {})[lane] = message
        for worker in self._turns:
            if mail:
                self._send(tasks, mail.pop(worker, {}), 0.0)

    def _send_to_all(
        self, tasks: _Tasks, waiting: Mapping[int, _Message], missed_for: float, replaced: bool
    ) -> None:
        """Keep a task out for each worker that has yet to answer, or give those workers up."""
        longest = _MISSED_IN_FIXED_POOL if self._size else _MISSED
        if missed_for < (0.0 if replaced else longest):
            pause = min(max(missed_for / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE)
            # An executor may favour some workers until it has work for all.
            wanted = len(self._turns if missed_for > _LONGEST_PAUSE else _addressees(waiting))
            for _ in range(wanted - tasks.running):
                self._send(tasks, dict(waiting), pause)
        elif not tasks.running:  # until then, a missed worker may be serving its message
            for lane, message in waiting.items():
                self._send(tasks, {lane: _Message(_ANYONE, uuid.uuid4().hex, message.content)}, 0.0)

    def _send(self, tasks: _Tasks, mail: dict[int, _Message], pause: float) -> None:
        tasks.submit(_serve_own, mail, pause)
        self._count({lane: message.content for lane, message in mail.items()})

    def end(self, token: str) -> None:
        self.exchange(dict.fromkeys(range(len(self)), host.farewell(token)), time.time())


def _addressees(mail: Mapping[int, _Message]) -> Collection[str]:
    return {message.to for message in mail.values()}


def _serve_own(
    mail: Mapping[int, _Message], pause: float, _distinct: str
) -> tuple[str, dict[int, bytes]]:
    worker = host.identity()
    with _STAMPING:
        own = {
            lane: message
            for lane, message in mail.items()
            if message.to in (worker, _ANYONE) and message.stamp not in _SERVED
        }
        _SERVED.extend(message.stamp for message in own.values())
    if not own:
        time.sleep(pause)
    return worker, {lane: host.serve(message.content) for lane, message in own.items()}
