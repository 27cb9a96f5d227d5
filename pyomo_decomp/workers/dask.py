"""Lanes to the workers of a Dask client, which lets us choose among them."""

import logging
import threading
from collections.abc import Collection, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from typing import Any

from pyomo_decomp.workers import host
from pyomo_decomp.workers.lanes import EXECUTOR_ERRORS, GRACE, Lanes, Patience, out_of_time

logger = logging.getLogger("pyomo_decomp")

# While it waits, the coordinator makes sure this often that the cluster is still there.
_CHECK_INTERVAL = 5.0


class DaskWorkers(Lanes):
    """A lane for each worker that the cluster has at the start."""

    def __init__(self, client: Any, deadline: float | None) -> None:
        self._client, self._warned = client, False
        while not (addresses := client.nthreads()):
            # A waiting task makes an adaptive cluster start a worker.
            self._results([client.submit(host.identity, pure=False)], deadline)
        self._addresses: list[str] = sorted(addresses)

    def __len__(self) -> int:
        return len(self._addresses)

    def exchange(self, messages: Mapping[int, bytes], deadline: float | None) -> dict[int, bytes]:
        futures = [self._submit(self._addresses[lane], text) for lane, text in messages.items()]
        replies = {}
        for lane, (address, reply) in zip(messages, self._results(futures, deadline), strict=True):
            replies[lane] = reply
            # Dask gives a lost worker's task to another, which then has whatever the task brought.
            if address != self._addresses[lane] and self._addresses[lane] not in self._living():
                self._addresses[lane] = address
        self._count(messages, replies)
        return replies

    def review(self, lanes: Collection[int]) -> None:
        living = self._living()
        for lane in lanes:
            others = self._addresses[:lane] + self._addresses[lane + 1 :]
            if living and (self._addresses[lane] in others or self._addresses[lane] not in living):
                self._addresses[lane] = min(living, key=others.count)

    def end(self, token: str) -> None:
        """Not as a task, which would wait behind the one that a time limit has left running."""

        def tell_all() -> None:
            with suppress(*EXECUTOR_ERRORS):
                self._client.run(host.forget, token, on_error="ignore")

        if self._client.status == "running":
            thread = threading.Thread(target=tell_all, name="pyomo-decomp", daemon=True)
            thread.start()
            thread.join(GRACE)

    def _living(self) -> list[str]:
        return sorted(self._client.nthreads())

    def _submit(self, address: str, message: bytes) -> Any:
        return self._client.submit(
            _serve, message, workers=[address], allow_other_workers=True, pure=False
        )

    def _results(self, futures: list[Any], deadline: float | None) -> list[Any]:
        from distributed import wait

        patience = Patience(deadline)
        while True:
            left = patience.seconds_left
            try:
                wait(futures, _CHECK_INTERVAL if left is None else min(left, _CHECK_INTERVAL))
            except TimeoutError:
                if patience.seconds_left == 0:
                    raise out_of_time() from None
                self._check_cluster()
            else:
                return self._client.gather(futures)

    def _check_cluster(self) -> None:
        if self._client.status != "running":
            raise BrokenExecutor(f"the Dask client is {self._client.status}")
        if not self._warned and not self._living():
            self._warned = True
            logger.warning("The Dask cluster has no workers. The solve waits until it has one.")


def _serve(message: bytes) -> tuple[str, bytes]:
    from distributed import get_worker

    return get_worker().address, host.serve(message)
