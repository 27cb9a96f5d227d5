"""The files that a command writes are checked before it runs the model's file."""

import os
import sys
import tomllib
from pathlib import Path

import pytest

from pyomo_decomp.cli.loading import split_target
from pyomo_decomp.cli.main import main

MODEL = "raise SystemExit('the model was run')\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("C:").mkdir()
    for name in ("C:/model", "model.py", "data.dat", "old.html"):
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
        ("analyze model.py --data data.dat --save data.dat", "the --data file"),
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


@pytest.mark.parametrize(
    "name", ["report", "run.2", "r.txt", "run.final", "R.HTM", "old.html", os.devnull]
)
def test_names_that_a_report_may_have(name, capsys, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    main(["solve", "model.py", "--report", name])
    assert "the model was run" in capsys.readouterr().err


@pytest.fixture
def importing(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("plant_units.py").write_text("from pyomo_decomp.models.geometric7 import build\n")
    Path("plant.py").write_text("from plant_units import build\n")
    yield
    del sys.modules["plant_units"]


def test_a_module_that_the_model_imports_is_not_overwritten(importing, capsys):
    before = contents()
    assert main(["analyze", "plant.py", "--save", "plant_units.py"]) == 2
    assert "overwrite the imported module 'plant_units'" in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize("name", ["blocks.toml", "blocks.py"])
def test_a_partition_file_may_be_saved_over_itself(importing, name):
    assert main(["analyze", "plant.py", "--blocks", "2", "--save", name]) == 0
    saved = Path(name).read_text()
    Path(name).write_text(f"{saved}# an edit\n")
    assert main(["analyze", "plant.py", "--blocks", name, "--save", name]) == 0
    assert tomllib.loads(Path(name).read_text()) == tomllib.loads(saved)
    assert "an edit" not in Path(name).read_text()


def test_outputs_may_share_a_device(importing):
    assert main(["analyze", "plant.py", "--save", os.devnull, "--report", os.devnull]) == 0


@pytest.mark.parametrize(
    "path", ["C:\\work\\model.py", "C:/work/model.py", "\\\\server\\share\\model.py", "D:model.py"]
)
def test_windows_paths(path):
    assert split_target(path) == (path, "")
    assert split_target(f"{path}:build") == (path, "build")
