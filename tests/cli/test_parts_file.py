"""A file that defines `build`, `parts` and `links`."""

import json
import sys
from pathlib import Path

import pytest

from pyomo_decomp.cli.main import main

# The sum of (x - 1)^2, (x - 2)^2 and (x - 6)^2 is least, 14, at their mean, 3.
SOURCE = """\
import pyomo.environ as pyo
from targets_of_the_parts import TARGETS

parts = list(TARGETS)

def build(part):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    m.f = pyo.Objective(expr=(m.x - TARGETS[part]) ** 2)
    return m

def links(part, model):
    return {"mean": model.x}

def collect(part, model):
    return round(pyo.value(model.f))
"""


@pytest.fixture
def command(tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("targets_of_the_parts.py").write_text("TARGETS = {'low': 1, 'mid': 2, 'high': 6}")

    def run(line, added=""):
        Path("split.py").write_text(SOURCE + added)
        return main(line.split()), *capfd.readouterr()

    return run


def test_linked_and_collected_values_are_shown(command):
    status, out, _ = command("solve split.py --quiet --report r.html")
    rows = dict(line.split() for line in out.splitlines() if len(line.split()) == 2)
    assert (status, float(rows["mean"])) == (0, pytest.approx(3))
    assert [rows[part] for part in ("low", "mid", "high")] == ["4", "1", "9"]
    assert "Converged" in Path("r.html").read_text()


def test_on_workers_with_parts_from_a_function(command):
    added = "del collect\ndef parts():\n    yield from TARGETS\n"
    status, out, _ = command("solve split.py --json --workers 2", added)
    assert (status, json.loads(out)["objective"]) == (0, pytest.approx(14))


def test_whatever_is_collected_reaches_the_json_and_stays_text(command):
    added = (
        "import numpy as np\n"
        "links = lambda part, model: {'<i>': model.x}\n"
        "collect = lambda part, model: {('<b>', 1): np.array([1.5, np.inf]), 'when': range(2)}\n"
    )
    _, out, _ = command("solve split.py --json --report r.html --plot p.png", added)
    assert json.loads(out)["collected"]["low"] == {"('<b>', 1)": [1.5, None], "when": "range(0, 2)"}
    page = Path("r.html").read_text()
    assert [text in page for text in ("<b>", "<i>")] == [False, False]
    assert [text in page for text in ("&lt;b&gt;", "&lt;i&gt;", "3 parts")] == [True, True, True]


@pytest.mark.parametrize("limit", ["--max-rounds 0", "--time-limit 1e-9"])
def test_an_unfinished_solve_has_a_report(command, limit):
    assert command(f"solve split.py {limit} --report r.html")[0] == 1
    assert "Not converged" in Path("r.html").read_text()


def test_a_name_picks_one_whole_model(command):
    _, out, _ = command("solve split.py:one --json", "one = build('high')\n")
    assert json.loads(out)["variables"] == {"x": pytest.approx(6)}


def test_data_with_the_same_names_is_not_taken_for_parts(command):
    _, out, _ = command("solve split.py --json", "links = [(1, 2)]\nmodel = build('mid')\n")
    assert json.loads(out)["variables"] == {"x": pytest.approx(2)}


@pytest.mark.parametrize(
    ("line", "added", "expected"),
    [
        ("analyze split.py", "", "which `analyze` cannot take"),
        ("compare split.py", "", "which `compare` cannot take"),
        ("solve split.py --data split.py", "", "builds parts"),
        ("solve split.py", "parts = 3", "`parts` must list the parts"),
        ("solve split.py", "collect = 3", "collect(part, model)"),
        ("solve split.py", "del parts", "it needs a list `parts`"),
        ("solve split.py", "def links(model): pass", "it needs links(part, model)"),
        ("solve split.py", "parts = lambda: 1 / 0", "split.py, line 17: ZeroDivisionError"),
        ("solve split.py", "parts.append('absent')", "absent"),
    ],
)
def test_bad_input(command, line, added, expected):
    status, _, error = command(line, added)
    assert (status, expected in error) == (2, True), error
