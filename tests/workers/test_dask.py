import os
import signal
import time

import dask
import pytest
from distributed import Client, LocalCluster

import pyomo_decomp as decomp
from tests.parts.cases import (
    CASES,
    ENTRIES_AND_METHODS,
    METHODS,
    TARGETS,
    assert_same,
    builds,
    changed,
    check_case,
    counted,
    reference,
)
from tests.workers.checks import (
    EXPERIMENTS,
    TwoLosses,
    check_loss,
    check_users_module_travels,
    forget_all,
    leftovers,
    run,
    serial,
)

LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as running:
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


def assert_nothing_is_left(client):
    """A worker that is busy, or slow, drops its residents a little after the solve has ended."""
    # Looking holds every object, so it must not coincide with a busy worker's own collection.
    client.gather([client.submit(int, workers=[one], pure=False) for one in client.nthreads()])
    for _ in range(50):
        if set(client.run(leftovers).values()) == {(0, 0)}:
            return
        time.sleep(0.2)
    pytest.fail(f"The workers keep {client.run(leftovers)}")


def test_solve(client):
    for method in EXPERIMENTS:
        assert run(method, executor=client)[0] == serial(method)


@pytest.mark.parametrize("name", CASES)
def test_solve_parts(name, client, tmp_path):
    assert check_case(name, tmp_path, executor=client) == set(client.run(os.getpid).values())


@pytest.mark.parametrize("method", METHODS[1:])
def test_other_methods_on_parts(method, client, tmp_path):
    check_case("two stages", tmp_path, method=method, executor=client)


def test_the_clients_plain_executor(client, tmp_path):
    """It chooses the worker, and favours one. Its tasks are slow, so this makes no round."""
    result = counted(TARGETS, tmp_path).solve(executor=client.get_executor(), max_rounds=0)
    counts, builders = builds(tmp_path)
    assert (result.status, set(counts.values())) == ("round_limit", {1})
    assert builders <= set(client.run(os.getpid).values())


def test_a_users_module_travels(client, tmp_path):
    check_users_module_travels(tmp_path, client)


def test_nothing_outlives_an_error_or_a_time_limit(client):
    with pytest.raises(decomp.ModelError, match=r"build failed for part 3(?s:.*)ZeroDivisionError"):
        changed(lambda t, m: 1 / (t - 3), CASES["power flow"]).solve(executor=client)
    slow = changed(lambda *_: time.sleep(2), CASES["power flow"])
    assert slow.solve(executor=client, time_limit=0.5).status == "time_limit"
    assert_nothing_is_left(client)


@pytest.mark.parametrize(("entry", "method"), ENTRIES_AND_METHODS)
def test_a_lost_client(entry, method, client):
    try:
        check_loss(entry, method, client, client.close)
    finally:
        with Client(client.cluster) as other:  # the lost one could not say that its solve is over
            other.run(forget_all)


def test_a_lost_scheduler():
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        LocalCluster(n_workers=1, processes=False, **LOOPBACK) as small,
        Client(small, timeout=2) as client,
    ):
        check_loss("solve_parts", "newton", client, lambda: small.sync(small.scheduler.close))


def test_a_closed_client_is_refused(client):
    client.close()
    with pytest.raises(decomp.OptionError, match="Pass a running one"):
        TARGETS.solve(executor=client)


def test_killed_workers(client, tmp_path, monkeypatch):
    def kill():
        client.wait_for_workers(2)
        # The one that built a part last, so that it surely has work.
        newest = max(tmp_path.iterdir(), key=lambda path: path.stat().st_mtime_ns)
        pid = int(newest.name.split()[1])
        assert pid in client.run(os.getpid).values()
        os.kill(pid, signal.SIGKILL)

    losses = TwoLosses(kill, monkeypatch)
    result = counted(CASES["power flow"], tmp_path).solve(
        executor=client, callback=losses, tol=1e-8
    )
    assert_same(result, reference("power flow"))
    assert (losses.kills, max(builds(tmp_path)[0].values())) == (2, 3)
    assert_nothing_is_left(client)
