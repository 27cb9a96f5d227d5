"""Runs the residents that stay with the caller on its cores: on threads, and then in forks."""

import logging
import math
import pickle
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from pyomo_decomp.workers import host
from pyomo_decomp.workers.fork import Fork, ForkLostError, may_fork
from pyomo_decomp.workers.host import Call, Raised
from pyomo_decomp.workers.journal import Journal, Spool
from pyomo_decomp.workers.threads import Threads

logger = logging.getLogger("pyomo_decomp")

Calls = Mapping[int, Call]


class LocalLanes:
    """The first lane is the calling thread. `residents` are by key.

    A resident that a fork has taken over stays here as it was, so that it can be replayed.
    """

    def __init__(self, cores: int) -> None:
        self.residents: dict[int, Any] = {}
        self._cores, self._threads = cores, Threads()
        self._forks: list[Fork] = []
        self._away: dict[int, tuple[Fork, Journal]] = {}
        self._on_threads, self._fork_at = 0.0, math.inf

    @property
    def bytes_moved(self) -> int:
        return sum(fork.bytes_moved for fork in self._forks)

    def fork_after(self, seconds: float) -> None:
        """Fork once threads have worked for so long in all, if that is safe then."""
        if not self._forks:
            self._fork_at = seconds

    def run(self, lanes: Sequence[Calls]) -> dict[int, Any]:
        if self._on_threads >= self._fork_at and len(lanes) > 1:
            self._fork(lanes)
        if self._away:
            return self._with_forks({key: call for lane in lanes for key, call in lane.items()})
        if len(lanes) == 1:
            return self._perform(lanes[0])
        began = time.perf_counter()
        shares = self._threads.run([partial(self._perform, lane) for lane in lanes])
        self._on_threads += time.perf_counter() - began
        return {key: answer for share in shares for key, answer in share.items()}

    def snapshot(self) -> None:
        """Fetch what the forks hold, so that their calls so far need never be replayed."""
        with suppress(OSError, TypeError, AttributeError, pickle.PicklingError):
            spool = Spool() if self._away else None
            for key, (_, journal) in list(self._away.items()):
                snapshot = self._with_forks({key: Call(host.SNAPSHOT, ())})[key]
                assert spool
                journal.restart_from(snapshot, spool)

    def dismiss(self) -> None:
        """No more calls will come, so the forks can end while the caller does other work."""
        for fork in self._forks:
            fork.dismiss()

    def close(self) -> None:
        self._threads.close()
        for fork in self._forks:
            fork.close()

    def _perform(self, calls: Calls) -> dict[int, Any]:
        return {key: host.apply(self.residents[key], call) for key, call in calls.items()}

    def _fork(self, lanes: Sequence[Calls]) -> None:
        self._fork_at = math.inf
        self._threads.close()
        with suppress(OSError):  # with too little memory or too many processes, fewer will do
            for lane in lanes[1:] if may_fork() else ():
                residents = {key: self.residents[key] for key in lane}
                self._forks.append(fork := Fork(residents, own_core=len(lanes) <= self._cores))
                self._away |= {key: (fork, Journal(each)) for key, each in residents.items()}

    def _with_forks(self, calls: Calls) -> dict[int, Any]:
        here, sent = dict(calls), dict[Fork, dict[int, Call]]()
        for key, (fork, _) in self._away.items():
            if key in here:
                sent.setdefault(fork, {})[key] = here.pop(key)
        for fork, share in sent.items():
            self._send(fork, share)
        answers = self._perform(here)
        for fork, share in sent.items():
            answers |= self._receive(fork, share)
        for key in calls:
            if isinstance(answers[key], Raised):
                raise answers[key].error
        return answers

    def _send(self, fork: Fork, calls: Calls) -> None:
        for key, call in calls.items():
            if call.method != host.SNAPSHOT:
                self._away[key][1].note(call)
        with suppress(ForkLostError):  # which receiving finds too
            fork.send(calls)

    def _receive(self, fork: Fork, calls: Calls) -> dict[int, Any]:
        try:
            return dict(zip(calls, fork.receive(), strict=True))
        except ForkLostError:
            logger.info("A worker process was lost, and its work is repeated here")
        for key, call in calls.items():
            if call.method != host.SNAPSHOT:
                self._away[key][1].retract()
        for key, (holder, journal) in list(self._away.items()):
            if holder is fork:
                self.residents[key] = journal.replayed()
                del self._away[key]
        return self._perform(calls)
