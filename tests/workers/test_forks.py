import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

import pyomo_decomp as decomp
from pyomo_decomp.deadline import check_deadline, until
from pyomo_decomp.models import estimation
from pyomo_decomp.status import Stop
from pyomo_decomp.workers import pool
from pyomo_decomp.workers.fork import Fork, ForkLostError
from pyomo_decomp.workers.host import Call, Raised
from tests.support import forks, python
from tests.workers.checks import EXPERIMENTS, run, serial

pytestmark = pytest.mark.usefixtures("with_forks")


@pytest.mark.parametrize("workers", [None, 2])
def test_a_fork_agrees_and_then_ends(workers, monkeypatch):
    monkeypatch.setattr(pool, "_WORTH_FORKING", 1e-9)
    monkeypatch.setattr(pool, "fork_seconds", lambda: 0.0)
    counts = []
    answer, result = run("newton", workers=workers, callback=lambda _: counts.append(len(forks())))
    assert (answer, set(counts), forks()) == (serial("newton"), {1}, [])
    assert result.bytes_moved > 0


def test_a_solve_that_is_shorter_than_a_fork_makes_none(monkeypatch):
    monkeypatch.setattr(pool, "fork_seconds", lambda: 60.0)
    assert run("newton")[1].bytes_moved == 0


@pytest.mark.parametrize("after_a_snapshot", [False, True])
def test_a_killed_fork_loses_nothing(after_a_snapshot, monkeypatch):
    killed = []

    def kill(line):
        if line.round == 5:
            killed.extend(forks())
            killed[0].kill()

    if after_a_snapshot:
        monkeypatch.setattr("pyomo_decomp.batches.group.SNAPSHOT_INTERVAL", 0.0)
    assert run("newton", workers=2, callback=kill)[0] == serial("newton")
    assert (len(killed), forks()) == (1, [])


def test_no_fork_outlives_an_error():
    with pytest.raises(ZeroDivisionError):
        run("newton", workers=2, callback=lambda line: 1 / 0)
    assert forks() == []


def test_threads_do_the_work_if_there_is_no_room_for_a_fork(monkeypatch):
    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", refuse)
    assert run("newton", workers=2)[0] == serial("newton")


def test_sensitivities_need_no_fork():
    covariances = []
    for workers in (1, 2):
        model = estimation.build(EXPERIMENTS["newton"])
        covariances.append(decomp.solve(model, workers=workers).inverse_reduced_hessian(model.k))
    assert covariances[1] == pytest.approx(covariances[0], rel=1e-9)


class Resident:
    def check(self):
        check_deadline()
        return os.getpid()

    def sleep(self):
        time.sleep(60)


def test_a_fork_keeps_the_callers_deadline():
    fork = Fork({0: Resident()}, own_core=False)
    with until(0.0):
        fork.send({0: Call("check", ())})
    (late,) = fork.receive()
    fork.send({0: Call("check", ())})
    assert fork.receive() == [forks()[0].pid]
    assert (type(late), type(late.error)) == (Raised, Stop)
    fork.close()


def test_closing_does_not_wait_for_a_forks_work():
    fork = Fork({0: Resident()}, own_core=False)
    fork.send({0: Call("sleep", ())})
    fork.close()
    assert forks() == []
    with pytest.raises(ForkLostError):
        fork.receive()


SCRIPT = """
import atexit, sys, time
import pyomo_decomp as decomp
from pyomo_decomp.models import estimation

atexit.register(print, "once")
print("buffered", end=" ")

def pause(line):
    if line.round == 2:
        print("running", flush=True)
        time.sleep(60)

result = decomp.solve(estimation.build(60), workers=2, callback=pause)
print(result.status, result.objective in [line.objective for line in result.history])
"""


@pytest.mark.parametrize(
    ("number", "last_words"), [(signal.SIGINT, "interrupted True\nonce\n"), (signal.SIGKILL, "")]
)
def test_a_fork_runs_none_of_the_script_and_outlives_no_signal(number, last_words):
    command = [sys.executable, "-c", SCRIPT]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as script:
        assert script.stdout.readline() == "buffered running\n"
        (fork,) = forks(script.pid)
        if number == signal.SIGINT:  # a terminal sends it to both
            fork.send_signal(number)
        script.send_signal(number)
        assert script.stdout.read() == last_words
    alive = psutil.wait_procs([fork], timeout=2)[1]
    assert [process for process in alive if process.status() != "zombie"] == []


def test_another_thread_forbids_forking():
    script = """
import threading
from pyomo_decomp.workers.fork import may_fork
print(may_fork())
threading.Thread(target=threading.Event().wait, daemon=True).start()
print(may_fork())
"""
    assert python("-c", script).stdout.split() == ["True", "False"]


def test_a_lost_worker_does_not_end_a_script_that_heeds_sigpipe():
    script = """
import os, signal, psutil
from pyomo_decomp.workers.fork import Fork, ForkLostError
from pyomo_decomp.workers.process import Worker

# From Python 3.14, a lock of Pyomo's starts multiprocessing's resource tracker.
others = set(psutil.Process().children())

def kill():
    (child,) = set(psutil.Process().children()) - others
    child.kill()
    os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)

signal.signal(signal.SIGPIPE, signal.SIG_DFL)
fork = Fork({}, own_core=False)
kill()
try:
    fork.send({})
except ForkLostError:
    print("lost")
worker = Worker()
kill()
print(worker.submit(bytes.decode, b"replaced").result())
worker.close()
"""
    assert python("-c", script).stdout.split() == ["lost", "replaced"]


def test_a_fork_keeps_neither_the_users_files_nor_the_callers_end(tmp_path):
    """If it kept that end, it would never learn that the caller has gone."""
    with (tmp_path / "users.txt").open("w") as file:
        stdin = os.dup(0)
        os.close(0)  # as a daemon does
        try:
            fork = Fork({0: Resident()}, own_core=False)
            fork.send({0: Call("check", ())})
            held = set(map(int, os.listdir(f"/proc/{fork.receive()[0]}/fd")))
            fork.close()
        finally:
            os.dup2(stdin, 0)
            os.close(stdin)
        assert not held & {0, file.fileno()}
