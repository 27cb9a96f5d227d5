"""Executors that choose the worker."""

import multiprocessing
import os
import random
import signal
from collections import Counter
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count, cycle

import pytest

import pyomo_decomp as decomp
from pyomo_decomp.workers import host
from pyomo_decomp.workers.broadcast import Broadcast
from tests.parts.cases import CASES, ENTRIES_AND_METHODS, check_case
from tests.support import under_mpi
from tests.workers.checks import (
    EXPERIMENTS,
    check_loss,
    check_users_module_travels,
    leftovers,
    run,
    serial,
)


def test_threads():
    with ThreadPoolExecutor(2) as executor:
        for method in EXPERIMENTS:
            answer, result = run(method, executor=executor, time_limit=1e300)
            assert (answer, result.bytes_moved > 0) == (serial(method), True)
    with pytest.raises(decomp.OptionError, match="Pass a running one"):
        run("alc", executor=executor)


def test_a_process_pool(tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        for method in EXPERIMENTS:
            assert run(method, executor=executor)[0] == serial(method)
        for name in CASES:
            assert check_case(name, tmp_path, executor=executor) == set(executor._processes)
        check_users_module_travels(tmp_path, executor)
        assert {executor.submit(leftovers).result() for _ in range(4)} == {(0, 0)}
        pid = next(iter(executor._processes))
        check_loss("solve_parts", "newton", executor, lambda: os.kill(pid, signal.SIGKILL))


@pytest.mark.parametrize(("entry", "method"), ENTRIES_AND_METHODS)
def test_a_pool_that_breaks_under_its_tasks(entry, method):
    def broken(*_):
        (future := Future()).set_exception(BrokenExecutor("a worker has gone"))
        return future

    with ThreadPoolExecutor(1) as executor:
        check_loss(entry, method, executor, lambda: setattr(executor, "submit", broken))


UNDER_MPI = """
import os, pathlib
from mpi4py.futures import MPIPoolExecutor
from tests.parts.cases import AVAILABLE, CASES, ENTRIES_AND_METHODS, check_case
from tests.workers.checks import EXPERIMENTS, check_loss, leftovers, run, serial

if __name__ == "__main__":
    folder = pathlib.Path(__file__).parent
    with MPIPoolExecutor() as executor:
        for method in EXPERIMENTS:
            assert run(method, executor=executor)[0] == serial(method)
        for name in CASES:
            builders = check_case(name, folder, executor=executor)
            assert len(builders - {os.getpid()}) == 2
        for method in AVAILABLE[1:]:
            check_case("two stages", folder, method=method, executor=executor)
        assert {executor.submit(leftovers).result() for _ in range(2)} == {(0, 0)}
    for entry, method in ENTRIES_AND_METHODS:
        with MPIPoolExecutor() as executor:
            check_loss(entry, method, executor, executor.shutdown)
    print("all checked")
"""


def test_mpi(tmp_path):
    (tmp_path / "script.py").write_text(UNDER_MPI)
    done = under_mpi(tmp_path / "script.py")
    assert (done.returncode, done.stdout) == (0, "all checked\n"), done.stderr


class Scripted:
    """Runs each task at once, as the worker that `choices` names next."""

    def __init__(self, size, choices, monkeypatch):
        self.num_workers, self.choices, self.served = size, choices, []
        self._worker = "the caller"
        monkeypatch.setattr(host, "identity", lambda: self._worker)
        monkeypatch.setattr(host, "serve", self._serve)
        monkeypatch.setattr("time.sleep", lambda seconds: None)

    def _serve(self, message):
        self.served.append((self._worker, message))
        return self._worker.encode()

    def submit(self, function, *arguments):
        self._worker = str(next(self.choices))
        (future := Future()).set_result(function(*arguments))
        self._worker = "the caller"
        return future


@pytest.mark.parametrize("seed", range(10))
def test_each_message_is_served_once_by_its_own_worker(seed, monkeypatch):
    chance = random.Random(seed)
    size = chance.randint(1, 6)
    uneven = (chance.choices(range(size), range(1, size + 1))[0] for _ in count())
    executor = Scripted(size, uneven, monkeypatch)
    lanes, sent = Broadcast(executor, None), []
    for number in range(20):
        chosen = chance.sample(range(size), chance.randint(1, size))
        messages = {lane: f"{number} {lane}".encode() for lane in chosen}
        assert lanes.exchange(messages, None) == {lane: str(lane).encode() for lane in chosen}
        sent += [(str(lane), message) for lane, message in messages.items()]
    assert Counter(executor.served) == Counter(sent)


def test_traffic_is_linear_where_workers_take_turns(monkeypatch):
    lanes = Broadcast(Scripted(64, cycle(range(64)), monkeypatch), None)
    replies = [
        lanes.exchange(dict.fromkeys(chosen, bytes(1000)), None)
        for chosen in (range(64), [7], range(64))
    ]
    answered = sum(len(reply) for each in replies for reply in each.values())
    assert lanes.bytes_moved == 129 * 1000 + answered


def test_a_new_worker_takes_the_lane_of_one_that_has_gone(monkeypatch):
    executor = Scripted(2, cycle("ab"), monkeypatch)
    lanes = Broadcast(executor, None)
    executor.choices = cycle("ca")
    first, second = (lanes.exchange({0: b"", 1: b""}, None) for _ in range(2))
    assert first == second and b"b" not in first.values()
