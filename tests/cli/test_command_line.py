import json
import sys
import textwrap

import pytest

from pyomo_decomp.cli.main import main
from pyomo_decomp.methods.catalogue import METHODS
from pyomo_decomp.models import geometric7
from pyomo_decomp.papers.catalogue import BENCHMARKS
from tests.support import python

BODY = """\
m = pyo.ConcreteModel()
m.x = pyo.Var(initialize=0)
m.f = pyo.Objective(expr=(m.x - 3) ** 2)
"""
INSIDE = textwrap.indent(BODY, "    ")
FILES = {
    "module level": BODY,
    "builder": f"def make_it(size=1):\n{INSIDE}    return m\ndef plot(result): pass\n",
    "guarded solve": f"{BODY}if __name__ == '__main__':\n    raise SystemExit('must not run')\n",
    "built under the guard": f"if __name__ == '__main__':\n{INSIDE}",
    "sibling import": f"from sibling_of_a_model import TARGET\n{BODY.replace('3', 'TARGET')}",
    "noisy": f"import os\nprint('hello')\nos.system('echo there')\n{BODY}",
    "own arguments": f"import argparse\nargparse.ArgumentParser().parse_args()\n{BODY}",
}


@pytest.fixture
def command(tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments, source=None):
        if source is not None:
            (tmp_path / "my model.py").write_text(f"import pyomo.environ as pyo\n{source}")
        return main([str(argument) for argument in arguments]), *capfd.readouterr()

    return run


@pytest.mark.parametrize("style", FILES)
def test_model_files_as_people_write_them(command, tmp_path, style):
    (tmp_path / "sibling_of_a_model.py").write_text("TARGET = 3")
    status, out, _ = command("solve", "my model.py", "--json", source=FILES[style])
    assert (status, json.loads(out)["variables"]) == (0, {"x": pytest.approx(3)})


ABSTRACT = """\
model = pyo.AbstractModel()
model.p = pyo.Param()
model.x = pyo.Var()
model.f = pyo.Objective(rule=lambda m: (m.x - m.p) ** 2)
"""


def test_abstract_model(command, tmp_path):
    (tmp_path / "good.dat").write_text("param p := 4;")
    (tmp_path / "bad.dat").write_text("param p = = ;")
    _, out, _ = command("solve", "my model.py", "--data", "good.dat", "--json", source=ABSTRACT)
    assert json.loads(out)["variables"]["x"] == pytest.approx(4)
    for extra, expected in (
        ((), "--data"),
        (("--data", "bad.dat"), "bad.dat"),
        (("--data", "none.dat"), "no data file"),
    ):
        status, _, error = command("solve", "my model.py", *extra)
        assert (status, expected in error) == (2, True)


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        (
            BODY + "m.c = pyo.Constraint(rule=lambda m: m.y <= 1)\n",
            "",
            "my model.py, line 5: AttributeError",
        ),
        ("def build(:\n", "", "my model.py, line 2: SyntaxError"),
        (
            "def build():\n    return 1 / 0\n",
            "",
            "line 3: ZeroDivisionError: division by zero\n    return 1 / 0",
        ),
        ("def build():\n    pass\n", "", "got a NoneType"),
        ("def build(n): pass\n", ":build", "needs the arguments n"),
        ("a = pyo.ConcreteModel()\nb = a.clone()\n", "", "several candidates: a, b"),
        ("my_model = pyo.ConcreteModel()\n", ":my_modle", "Did you mean 'my_model'"),
        ("x = 1\n", "", "Found no model"),
    ],
)
def test_errors_in_the_users_file(command, source, target, expected):
    status, out, error = command("solve", f"my model.py{target}", "--json", source=source)
    assert (status, out) == (2, "")
    assert expected in error
    assert "Traceback" not in error


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (
            (
                "--method",
                "alc",
                "--blocks",
                2,
                "--compare",
                "--workers",
                1,
                "--solver-option",
                "max_iter=99",
            ),
            0,
        ),
        (("--max-rounds", 1), 1),
        (("--method", "alk"), 2),
        (("--blocks", "missing.toml"), 2),
        (("--report", "no/folder/report.html"), 2),
        (("--plot", "plot.xyz"), 2),
    ],
)
def test_exit_status(command, arguments, status):
    assert command("solve", geometric7.__file__, *arguments)[0] == status


def test_analyze_saves_what_solve_takes(command, tmp_path):
    status, out, _ = command(
        "analyze",
        geometric7.__file__,
        "--blocks",
        3,
        "--save",
        "p.toml",
        "--plot",
        "p.png",
        "--report",
        "p.html",
    )
    assert (status, "Candidates" in out) == (0, True)
    _, out, _ = command(
        "solve", geometric7.__file__, "--blocks", "p.toml", "--json", "--report", "r.html"
    )
    assert len(json.loads(out)["decomposition"]["blocks"]) == 3
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "p.html",
        "p.png",
        "p.toml",
        "r.html",
    ]


def test_compare(command):
    _, out, _ = command(
        "compare",
        geometric7.__file__,
        "--methods",
        "alc,admm",
        "newton",
        "--json",
        "--report",
        "r.html",
    )
    assert {name: r["status"] for name, r in json.loads(out)["results"].items()} == dict.fromkeys(
        ("alc", "admm", "newton"), "converged"
    )


def test_bench_writes_json_and_a_plot(command, tmp_path):
    status, out, _ = command("bench", "dual-admm", "--json", "--plot", "b.png")
    sweep = json.loads(out)["benchmarks"]["dual-admm"][0]
    assert (status, sweep["rows"][0][:2], (tmp_path / "b.png").exists()) == (
        0,
        [10, pytest.approx(487, rel=0.05)],
        True,
    )
    assert command("bench", "geometrik")[2].startswith(
        "error: Unknown benchmark 'geometrik'. Did you mean 'geometric'"
    )


def test_help_lists_every_method_and_benchmark(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "500")
    for name, listed in (("solve", METHODS), ("bench", BENCHMARKS)):
        with pytest.raises(SystemExit):
            main([name, "--help"])
        assert set(listed) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_import_and_help_load_nothing_heavy():
    probe = (
        "import sys, pyomo_decomp.cli.main; print(*{name.split('.')[0] for name in sys.modules})"
    )
    loaded = set(python("-c", probe).stdout.split())
    assert "pyomo" in loaded
    assert not loaded & {"casadi", "scipy", "networkx", "matplotlib", "rich"}


def test_a_misspelt_flag_gets_a_suggestion(command, capfd):
    with pytest.raises(SystemExit, match="2"):
        command("solve", "my model.py", "--comapre")
    assert "Did you mean '--compare'" in capfd.readouterr().err


def test_a_files_own_failing_solve_gets_a_remedy(command):
    source = f"{BODY}pyo.SolverFactory('absent').solve(m)\n"
    status, _, error = command("solve", "my model.py", source=source)
    assert (status, "if __name__" in error) == (2, True)


def test_a_failure_is_reported_once(command, caplog):
    status, out, _ = command("solve", geometric7.__file__, "--max-rounds", 1, "--quiet")
    assert (status, out.count("round_limit"), caplog.messages) == (1, 1, [])


def test_json_is_not_given_a_file(capsys):
    with pytest.raises(SystemExit):
        main(["solve", "model.py", "--json", "out.json"])
    assert "write --json > out.json" in capsys.readouterr().err
