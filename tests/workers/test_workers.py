import signal
import subprocess
import sys

import psutil
import pytest

import pyomo_decomp as decomp
from benchmarks.others import pounce
from pyomo_decomp.models import estimation, geometric7
from tests.support import python
from tests.workers.checks import EXPERIMENTS, our_workers, run, serial

pytestmark = pytest.mark.usefixtures("without_forks")


@pytest.mark.parametrize("method", EXPERIMENTS)
def test_processes_agree_and_then_end(method):
    counts = []
    answer, _ = run(method, workers=2, callback=lambda _: counts.append(len(our_workers())))
    assert (answer, set(counts), our_workers()) == (serial(method), {2}, [])


@pytest.mark.parametrize("method", EXPERIMENTS)
def test_a_killed_worker_is_replaced(method):
    def kill(line):
        if line.round in (2, 5):
            our_workers()[0].kill()

    assert run(method, workers=2, callback=kill)[0] == serial(method)
    assert our_workers() == []


def test_no_process_outlives_an_error():
    with pytest.raises(ZeroDivisionError):
        run("alc", workers=2, callback=lambda line: 1 / 0)
    assert our_workers() == []


def test_small_solves_start_no_process():
    counts = []
    decomp.solve(
        geometric7.build(), method="alc", callback=lambda _: counts.append(len(our_workers()))
    )
    assert set(counts) == {0}


def test_block_data_is_sent_once():
    def moved(rounds):
        return decomp.solve(
            estimation.build(4), method="alc", workers=2, max_rounds=rounds
        ).bytes_moved

    first, third = moved(1), moved(3)
    assert 0 < (third - first) / 2 < first / 3


def test_external_solver_in_workers():
    result = decomp.solve(geometric7.build(), solver=pounce(), workers=2)
    assert (result.status, result.objective) == (
        "converged",
        pytest.approx(geometric7.OPTIMUM, abs=1e-5),
    )


UNGUARDED = """
import multiprocessing, time
import pyomo.environ as pyo
import pyomo_decomp as decomp

multiprocessing.set_start_method("spawn", force=True)
m = pyo.ConcreteModel()
m.x = pyo.Var(range(5), initialize=lambda m, i: i)
m.c = pyo.Constraint(range(4), rule=lambda m, i: m.x[i] + m.x[i + 1] >= 2)
m.f = pyo.Objective(rule=lambda m: sum(x**2 for x in m.x.values()))

def pause(line):
    if line.round == 1:
        print("running", flush=True)
        time.sleep(PAUSE)

print(decomp.solve(m, method="alc", blocks=2, workers=2, callback=pause).status)
"""


def test_script_with_lambdas_and_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED.replace("PAUSE", "0"))
    assert python(tmp_path / "script.py").stdout.split() == ["running", "converged"]
    # As in a notebook, the main module has no file.
    assert python("-", input=UNGUARDED.replace("PAUSE", "0")).stdout.split() == [
        "running",
        "converged",
    ]


@pytest.mark.parametrize(
    ("number", "last_words"), [(signal.SIGINT, "interrupted\n"), (signal.SIGKILL, "")]
)
def test_no_process_outlives_a_signal(number, last_words):
    with subprocess.Popen(
        [sys.executable, "-c", UNGUARDED.replace("PAUSE", "60")], stdout=subprocess.PIPE, text=True
    ) as script:
        assert script.stdout.readline() == "running\n"
        workers = our_workers(script.pid)
        script.send_signal(number)
        assert script.stdout.read() == last_words
    alive = psutil.wait_procs(workers, timeout=5)[1]
    assert (len(workers), [p for p in alive if p.status() != "zombie"]) == (2, [])


@pytest.mark.parametrize("method", ["alc", "sdmp", "newton"])
def test_workers_start_without_pyomo(method, monkeypatch, capfd):
    """Importing it would double their start-up time."""
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    decomp.solve(estimation.build(60), method=method, workers=2, max_rounds=2)
    imported = {line.rpartition("|")[2].strip() for line in capfd.readouterr().err.splitlines()}
    assert ("casadi" in imported, "pyomo" in imported) == (True, False)
