"""The files that a command writes are checked before it runs the model's file."""

import os
from pathlib import Path

import pytest

from pyomo_decomp.cli.loading import split_target
from pyomo_decomp.cli.main import main

MODEL = "raise SystemExit('the model was run')\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("C:").mkdir()
    for name in ("C:/model", "model.py", "helpers.py", "data.dat", "blocks.toml", "old.html"):
        Path(name).write_text(MODEL)
    os.link("model.py", "hard.html")
    Path("soft.html").symlink_to("model.py")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("analyze C:/model --save C:/model", "overwrite an input, the model's file"),
        ("analyze C:/model:build --save C:/../C:/model", "overwrite an input, the model's file"),
        ("solve model.py --report hard.html", "overwrite an input, the model's file"),
        ("solve model.py --report soft.html", "overwrite an input, the model's file"),
        ("analyze model.py --save helpers.py", "overwrite a Python file"),
        ("analyze model.py --data data.dat --save data.dat", "the --data file"),
        ("analyze model.py --blocks blocks.toml --save blocks.toml", "the --blocks file"),
        ("solve model.py --checkpoint run --report run", "overwrite the --checkpoint file"),
        ("solve model.py --checkpoint no/run.npz", "Cannot write --checkpoint"),
        ("compare model.py --report model.py/r.html", "Cannot write --report"),
        ("solve model.py --report C:", "Cannot write --report"),
        (f"solve model.py --plot {'p' * 300}.png", "Cannot write --plot"),
        ("solve model.py --plot new.png --report r.pdf", "must end in .html"),
        ("solve model.py --report old.html --plot p.gif", "must end in one of"),
    ],
)
def test_refusals_change_nothing(line, expected, capsys):
    before = contents()
    assert main(line.split()) == 2
    assert expected in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize("name", ["report", "run.2", "R.HTM", "old.html", os.devnull])
def test_names_that_a_report_may_have(name, capsys, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    main(["solve", "model.py", "--report", name])
    assert "the model was run" in capsys.readouterr().err


@pytest.mark.parametrize(
    "path", ["C:\\work\\model.py", "C:/work/model.py", "\\\\server\\share\\model.py", "D:model.py"]
)
def test_windows_paths(path):
    assert split_target(path) == (path, "")
    assert split_target(f"{path}:build") == (path, "build")
