"""`workers=`. Each worker takes seconds to import Pyomo, so a solve here checks several things."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

from tests.parts.cases import CASES, Answer, Case, assert_same, builds, counted, reference
from tests.support import python
from tests.workers.checks import TwoLosses, our_workers


def side_by_side():
    """All cases as one model, and its answer."""
    case = Case(
        lambda part: CASES[part[0]].build(part[1]),
        [(name, part) for name in CASES for part in CASES[name].parts],
        lambda part, m: {(part[0], key): v for key, v in CASES[part[0]].links(part[1], m).items()},
    )
    linked, values = (
        {(name, key): one for name in CASES for key, one in getattr(reference(name), by).items()}
        for by in ("linked", "values")
    )
    return case, Answer(sum(reference(name).objective for name in CASES), linked, values, {})


def test_killed_workers_change_nothing(tmp_path, monkeypatch):
    case, expected = side_by_side()
    losses = TwoLosses(
        lambda: max(our_workers(), key=psutil.Process.create_time).kill(), monkeypatch
    )
    # One voltage hardly affects this sum of objectives, so it needs the reference's tolerance.
    result = counted(case, tmp_path).solve(workers=2, callback=losses, tol=1e-9)
    assert_same(result, expected)
    counts, builders = builds(tmp_path)
    assert (losses.kills, set(counts.values()), len(builders - {os.getpid()})) == (2, {1, 3}, 4)
    assert our_workers() == []


UNGUARDED = """
import collections, enum, time
import pyomo.environ as pyo
import pyomo_decomp as decomp

Site = collections.namedtuple("Site", "name wanted")
Key = enum.Enum("Key", "SIZE")

def builder(weight):
    def build(site):
        print("building", site.name)
        m = pyo.ConcreteModel()
        m.x = pyo.Var(initialize=lambda m: 0)
        m.f = pyo.Objective(rule=lambda m: weight * (m.x - site.wanted) ** 2)
        assert pyo.SolverFactory("decomp").available()
        return m
    return build

def collect(site, m):
    print("collecting")
    time.sleep(PAUSE)
    return site._replace(wanted=round(m.x.value, 6))

sites = Site("a", 1), Site("b", 3)
result = decomp.solve_parts(
    builder(5), sites, links=lambda site, m: {Key.SIZE: m.x}, collect=collect, workers=2
)
print(result.status, round(result.linked[Key.SIZE], 6), result.collected.get(sites[0]))
"""


def test_a_notebooks_functions_and_classes():
    """As in a notebook, the main module has no file."""
    done = python("-", input=UNGUARDED.replace("PAUSE", "0"))
    assert done.stdout == "converged 2.0 Site(name='a', wanted=2.0)\n", done.stderr
    assert done.stderr.count("building") == 2


def test_ctrl_c_in_a_script_with_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED.replace("PAUSE", "60"))
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], text=True, **pipes) as script:
        if not any("collecting" in line for line in script.stderr):
            pytest.fail("The script ended before it collected.")
        workers = our_workers(script.pid)
        script.send_signal(signal.SIGINT)
        assert script.stdout.read() == "interrupted 2.0 None\n"
    assert (len(workers), [worker for worker in workers if worker.is_running()]) == (2, [])
