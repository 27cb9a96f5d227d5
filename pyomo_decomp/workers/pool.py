"""The coordinator's side: decides where each resident lives, and sends it there once."""

import logging
import pickle
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from pyomo_decomp.errors import OptionError
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.workers import host
from pyomo_decomp.workers.balance import CallTimes
from pyomo_decomp.workers.broadcast import Broadcast
from pyomo_decomp.workers.dask import DaskWorkers
from pyomo_decomp.workers.fork import fork_seconds, may_fork
from pyomo_decomp.workers.host import Call, Missing, Raised, Request
from pyomo_decomp.workers.journal import Journal, Spool
from pyomo_decomp.workers.lanes import EXECUTOR_ERRORS, Lanes, Processes, cores
from pyomo_decomp.workers.local import LocalLanes
from pyomo_decomp.workers.process import Worker

logger = logging.getLogger("pyomo_decomp")

# Processes take about a second to start and compile, and a millisecond per exchange.
_WORTH_STARTING = 2.0
_WORTH_SENDING = 0.02
# A fork costs some hundredths of a second, mostly for the pages that are written after it.
# In a process that holds gigabytes it costs more, so threads first work several times as long.
_WORTH_FORKING, _FORKS_WAITED = 0.05, 5
# Workers that keep losing their residents for this many exchanges in a row will not recover.
_MAX_RESENDS = 20


@dataclass
class _Entry:
    resident: Any
    size: float
    journal: Journal
    stateful: bool
    here: bool
    lane: int | None = None
    sent: bool = False


class Pool:
    """Runs methods of resident objects. Answers do not depend on where they run.

    With neither `workers` nor `executor`, stateful residents run on this machine's cores, and
    others run here until they have taken long enough for processes to pay. `deadline` is a
    `time.time()`. `failure` is set once the workers are lost for good.
    """

    def __init__(self, workers: int | None, executor: Any, deadline: float | None) -> None:
        self.deadline = deadline
        self.seconds = 0.0
        self.failure: Stop | None = None
        self._entries: list[_Entry] = []
        self._token = uuid.uuid4().hex
        self._executor, self._wanted = executor, workers
        self._workers: list[Worker] = []
        self._lanes: Lanes | None = None
        self._cores = cores()
        self._local = LocalLanes(self._cores)
        self._long_calls, self._in_process, self._may_fork = 0.0, False, False
        self._call_times = CallTimes()

    @property
    def remote(self) -> bool:
        """Whether the user asked for workers outside this process."""
        return self._executor is not None or ((self._wanted or 1) > 1 and not self._in_process)

    @property
    def bytes_moved(self) -> int:
        return self._local.bytes_moved + (0 if self._lanes is None else self._lanes.bytes_moved)

    def stay_here(self) -> None:
        """Run every call on the calling thread, whatever was asked for."""
        self._executor, self._wanted = None, 1
        while self._workers:
            self._workers.pop().close()

    def prefer_threads(self) -> None:
        """Let the workers that were asked for be threads, for every resident. Executors stay."""
        self._in_process = self._executor is None
        while self._workers:
            self._workers.pop().close()

    def allow_forks(self) -> bool:
        """For stateful residents that call no code of the user's. False if it is not safe."""
        self._may_fork = self._executor is None and not self._workers and may_fork()
        return self._may_fork

    def note_set_up(self) -> None:
        """From now on forks may take over. What the residents have worked out so far stays here."""
        if self._may_fork:
            wait = 0.0 if self._wanted else max(_WORTH_FORKING, _FORKS_WAITED * fork_seconds())
            self._local.fork_after(wait)

    def in_every_process(self, function: Callable[[], Any]) -> list[Any]:
        """What `function` gives here, and in each other process that works for us."""
        answers = {host.identity(): function()}
        if self._lanes is not None and not self.failure:
            keys = [self.add(host.Errand(function), 0) for _ in range(len(self._lanes))]
            for lane, key in enumerate(keys):
                self._entries[key].lane = lane
            with suppress(Stop):
                answers.update(self._remotely(dict.fromkeys(keys, Call("run", ())), False))
        return list(answers.values())

    def width(self) -> int:
        """How many residents can run at once."""
        if self._executor is None:
            return self._wanted or self._cores
        return len(self._connect())

    def cores_here(self) -> int:
        """How many cores of this machine are ours to use. None but one, beside other workers."""
        if self._executor is not None or self._workers:
            return 1
        return min(self._wanted or self._cores, self._cores)

    def warm_up(self, *classes: type) -> None:
        """Let the processes that were asked for start and import `classes`, while we prepare."""
        if self.remote and self._executor is None:
            # Any beyond the cores wait until it is known that there are blocks for them.
            self._launch(min(self._wanted or 1, self._cores))
            for worker in self._workers:
                worker.submit(host.warm_up, pickle.dumps(classes))

    def add(self, resident: Any, size: float, *, stateful: bool = False, here: bool = False) -> int:
        """Calls on a `stateful` resident are recorded, and replayed if its worker is lost.

        It must be safe to run beside others on threads. One that is kept `here` is never sent.
        """
        here = self._in_process or (stateful and (here or not self.remote))
        self._entries.append(_Entry(resident, size, Journal(resident), stateful, here))
        if here:
            self._local.residents[len(self._entries) - 1] = resident
        return len(self._entries) - 1

    def run(
        self, method: str, arguments: Mapping[int, tuple[Any, ...]], *, threads: bool = True
    ) -> list[Any]:
        """Call `method` on each listed resident. They are all stateful, or all not."""
        calls = {key: Call(method, given) for key, given in arguments.items()}
        if not calls:
            return []
        first, began = self._entries[next(iter(calls))], time.perf_counter()
        try:
            if first.here or (first.stateful and self.failure):
                side_by_side = threads and (self._may_fork or not self.remote)
                return self._locally(calls, self.width() if side_by_side else 1)
            if self.failure:
                raise self.failure
            if self.remote or self._processes_pay(len(calls)):
                return self._remotely(calls)
            with host.LOCK:
                return [host.apply(self._entries[k].resident, call) for k, call in calls.items()]
        finally:
            elapsed = time.perf_counter() - began
            self.seconds += elapsed
            if elapsed > _WORTH_SENDING and len(calls) > 1 and not first.stateful:
                self._long_calls += elapsed

    def snapshot(self, keys: Iterable[int]) -> None:
        """Fetch these stateful residents, so that the calls so far need never be replayed."""
        self._local.snapshot()
        by_lane = defaultdict(list)
        for key in keys:
            if self._entries[key].sent and not self.failure:
                by_lane[self._entries[key].lane].append(key)
        # One from each worker at a time, since all together are as large as the model.
        # With no room for a snapshot, or a resident that cannot be pickled, journals just grow.
        with suppress(OSError, TypeError, AttributeError, pickle.PicklingError):
            spool = Spool() if by_lane else None
            for layer in zip_longest(*by_lane.values()):
                calls = {key: Call(host.SNAPSHOT, ()) for key in layer if key is not None}
                for key, snapshot in zip(calls, self._remotely(calls), strict=True):
                    assert spool
                    self._entries[key].journal.restart_from(snapshot, spool)

    def dismiss_forks(self) -> None:
        self._local.dismiss()

    def close(self) -> None:
        self._local.close()
        for worker in self._workers:
            worker.close()
        if self._lanes is not None:
            host.forget(self._token, tidy=False)  # the workers may be threads of this process
            with suppress(*EXECUTOR_ERRORS):
                self._lanes.end(self._token)

    def _locally(self, calls: Mapping[int, Call], width: int) -> list[Any]:
        for key in calls.keys() - self._local.residents.keys():  # their workers are lost
            self._local.residents[key] = self._entries[key].journal.replayed()
            self._entries[key].here = True
        lanes = [calls]
        if (width := min(width, len(calls))) > 1:
            self._assign_lanes(calls, width)
            lanes = [
                {key: call for key, call in calls.items() if self._lane(key) % width == lane}
                for lane in range(width)
            ]
        answers = self._local.run(lanes)
        return [answers[key] for key in calls]

    def _processes_pay(self, calls: int) -> bool:
        due = self._wanted is None and self._long_calls > _WORTH_STARTING
        return self._lanes is not None or (due and min(self._cores, calls) > 1)

    def _connect(self) -> Lanes:
        if self._lanes is None and self._executor is None:
            self._launch(min(self._wanted or self._cores, sum(not e.here for e in self._entries)))
            logger.info("Using %d worker processes", len(self._workers))
            self._lanes = Processes(self._workers)
        elif self._lanes is None:
            kind = DaskWorkers if hasattr(self._executor, "nthreads") else Broadcast
            try:
                self._lanes = kind(self._executor, self.deadline)
            except Stop:
                raise
            except BrokenExecutor as error:
                raise self._lost(error) from None
            except EXECUTOR_ERRORS as error:
                raise OptionError(
                    f"The executor takes no work ({error}). Pass a running one."
                ) from None
        return self._lanes

    def _launch(self, total: int) -> None:
        while len(self._workers) < total:
            self._workers.append(Worker())

    def _lost(self, error: BaseException) -> Stop:
        self.failure = Stop(
            Status.block_failed,
            f"The workers failed ({type(error).__name__}: {error}). Check the executor and its "
            "memory, and pass checkpoint= to keep the progress; or use workers=1.",
            complete=True,
        )
        return self.failure

    def _remotely(self, calls: Mapping[int, Call], rebalance: bool = True) -> list[Any]:
        lanes = self._connect()
        self._assign_lanes(calls, len(lanes))
        stateful = self._entries[next(iter(calls))].stateful
        if rebalance and not stateful:
            self._rebalance(len(lanes))
        arrived = {key for key in calls if not self._entries[key].sent}
        pending = {key: self._request(key, call) for key, call in calls.items()}
        answers: dict[int, tuple[Any, float]] = {}
        for resend in range(_MAX_RESENDS):
            sent = [self._with_resident(r) if r.key in arrived else r for r in pending.values()]
            replies = self._exchange(lanes, sent, review=resend > 0)
            self._raise_first_error(pending, replies)
            for key, reply in replies.items():
                if isinstance(reply[0], Missing):
                    arrived.add(key)
                else:
                    answers[key] = reply
                    del pending[key]
            if not pending:
                break
        else:
            raise self._lost(BrokenExecutor("they keep losing their blocks"))
        if not stateful:
            self._call_times.note({key: taken for key, (_, taken) in answers.items()}, arrived)
        return [answers[key][0] for key in calls]

    def _raise_first_error(
        self, requests: Mapping[int, Request], replies: Mapping[int, tuple[Any, float]]
    ) -> None:
        """The first by resident, so that it does not depend on the workers."""
        raised = {key: reply for key, (reply, _) in replies.items() if isinstance(reply, Raised)}
        if not raised:
            return
        for key in requests.keys() - replies.keys():  # a worker stops at its first error
            if self._is_recorded(requests[key]):
                self._entries[key].journal.retract()
        error, rebuilding = raised[min(raised)]
        if not rebuilding:
            raise error
        if isinstance(error, Stop):
            self.failure = error
        else:
            cause = f"A worker was lost, and its work could not be repeated: {error}"
            self.failure = Stop(Status.block_failed, cause, complete=True)
        raise self.failure

    @staticmethod
    def _is_recorded(request: Request) -> bool:
        return request.position is not None and request.call.method != host.SNAPSHOT

    def _request(self, key: int, call: Call) -> Request:
        entry = self._entries[key]
        request = Request(key, call, entry.journal.position if entry.stateful else None)
        if self._is_recorded(request):
            entry.journal.note(call)
        return request

    def _with_resident(self, request: Request) -> Request:
        entry = self._entries[request.key]
        entry.sent, calls = True, entry.journal.calls
        earlier = calls[:-1] if self._is_recorded(request) else calls
        return request._replace(resident=entry.journal.pickled(), replay=earlier)

    def _lane(self, key: int) -> int:
        return self._entries[key].lane or 0

    def _exchange(
        self, lanes: Lanes, requests: list[Request], review: bool
    ) -> dict[int, tuple[Any, float]]:
        """With `review`, the requests are for workers that turned out to lack their residents."""
        parcels: dict[int, list[Request]] = defaultdict(list)
        for request in requests:
            parcels[self._lane(request.key)].append(request)
        messages = {
            lane: pickle.dumps((self._token, parcel), pickle.HIGHEST_PROTOCOL)
            for lane, parcel in parcels.items()
        }
        try:
            if review:
                lanes.review(messages.keys())
            replies = lanes.exchange(messages, self.deadline)
        except Stop:
            raise
        except EXECUTOR_ERRORS as error:
            raise self._lost(error) from None
        return {
            request.key: reply
            for lane, parcel in parcels.items()
            for request, reply in zip(parcel, pickle.loads(replies[lane]), strict=False)
        }

    def _rebalance(self, n_lanes: int) -> None:
        entries = enumerate(self._entries)
        lanes = {key: e.lane for key, e in entries if e.lane is not None and not e.stateful}
        for key, lane in self._call_times.moves(lanes, n_lanes).items():
            logger.debug("Moving batch %d to worker %d", key, lane)
            self._entries[key].lane = lane

    def _assign_lanes(self, keys: Iterable[int], n_lanes: int) -> None:
        entries, loads = [self._entries[key] for key in keys], [0.0] * n_lanes
        if all(entry.lane is not None for entry in entries):
            return
        for entry in sorted(entries, key=lambda entry: (entry.lane is None, -entry.size)):
            if entry.lane is None:
                entry.lane = loads.index(min(loads))
            loads[entry.lane] += entry.size
