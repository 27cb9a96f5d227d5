"""The manual's code runs, the package installs, and imports run one way."""

import ast
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import networkx as nx
import pytest

import pyomo_decomp
from benchmarks.others import pounce_path
from tests.support import python, under_mpi

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def fenced(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if fenced(p, "python")], ids=lambda page: page.name
)
def test_code_in_the_manual(page, tmp_path, monkeypatch):
    """A block that begins `# name.py` is a file. The others form one script."""
    (tmp_path / "ipopt").symlink_to(pounce_path())
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    script = ""
    for block in fenced(page, "python"):
        if named := re.match(r"# (\w+\.py)\n", block):
            Path(named[1]).write_text(block, encoding="utf-8")
        else:
            script += block
    Path("script.py").write_text(script, encoding="utf-8")
    runs = [python("script.py")]
    for line in "".join(fenced(page, "sh")).splitlines():
        program, *arguments = shlex.split(line, comments=True) or [""]
        if program == "pyomo-decomp" and "bench" not in arguments:
            runs.append(python("-m", "pyomo_decomp", *arguments))
        elif program == "python" and arguments[0].endswith(".py"):
            runs.append(python(*arguments))
        elif program == "mpiexec":
            runs.append(under_mpi(arguments[-1]))
    assert [run.stderr for run in runs if run.returncode] == []
    for output in fenced(page, "output"):
        assert output in "".join(run.stdout for run in runs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_in_the_manual(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_reference_names_the_whole_public_surface():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in pyomo_decomp.__all__ if f"`{name}" not in reference] == []
    assert all(getattr(pyomo_decomp, name).__name__ == name for name in pyomo_decomp.__all__)


def layers():
    """The parts in the order of the architecture page's table."""
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    first_cells = re.findall(r"^\| (`.*?) \|", page, re.M)
    return [name for cell in first_cells for name in re.findall(r"`([\w/]+?)(?:/|\.py)`", cell)]


def test_architecture_page_matches_the_tree():
    package = ROOT / "pyomo_decomp"
    folders = [path.parent for path in package.rglob("__init__.py") if path.parent != package]
    parts = [*folders, *(path.with_suffix("") for path in package.glob("*.py"))]
    assert sorted(layers()) == sorted(part.relative_to(package).as_posix() for part in parts)


def test_no_logic_in_a_folders_init():
    for path in (ROOT / "pyomo_decomp").glob("*/**/__init__.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        assert ast.get_docstring(tree), path
        assert [node for node in tree.body[1:] if not isinstance(node, ast.ImportFrom)] == [], path


def imported_by(path):
    """The names of ours that a file imports, however it spells the import."""
    package = ".".join(path.parent.relative_to(ROOT).parts)
    names = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            names += [source, *(f"{source}.{alias.name}" for alias in node.names)]
    return [name for name in names if name.startswith("pyomo_decomp.")]


def test_imports_run_one_way():
    graph = nx.DiGraph()
    for path in (ROOT / "pyomo_decomp").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        graph.add_edges_from((module, name) for name in imported_by(path))
    assert nx.is_directed_acyclic_graph(graph)
    order = layers()

    def rank(module, other):
        """By the top folder, unless both modules lie in listed folders below it."""
        nested, other_nested = ("/".join(name.split(".")[1:3]) for name in (module, other))
        both = nested in order and other_nested in order
        return order.index(nested if both else module.split(".")[1])

    assert [(user, used) for user, used in graph.edges if rank(user, used) < rank(used, user)] == []


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installs_and_runs_outside_the_checkout(tmp_path, source):
    copy, site = tmp_path / "copy", tmp_path / "site"
    for name in ("pyomo_decomp", "models"):
        shutil.copytree(ROOT / name, copy / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        python("-m", "pip", "wheel", "--no-deps", "-w", tmp_path, copy, check=True)
    else:
        for command in (
            "init",
            "add .",
            "-c user.name=test -c user.email=test@example.invalid commit -m copy",
        ):
            subprocess.run(["git", *command.split()], cwd=copy, check=True, capture_output=True)
    target = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{copy.as_uri()}"
    python("-m", "pip", "install", "--no-deps", "--target", site, target, check=True)

    shipped = {
        path.relative_to(site / "pyomo_decomp") for path in (site / "pyomo_decomp").rglob("*")
    }
    sources = (
        path
        for path in (ROOT / "pyomo_decomp").rglob("*")
        if path.suffix in (".py", ".css", ".typed")
    )
    assert {path.relative_to(ROOT / "pyomo_decomp") for path in sources} <= shipped
    assert (Path("models/geometric7.py") in shipped, (site / "models").exists()) == (True, False)
    command = [sys.executable, site / "bin" / "pyomo-decomp", "bench", "geometric"]
    done = subprocess.run(
        command,
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert done.stdout.count("converged") == 8, done.stderr
    if source == "wheel":
        check_pyomos_own_command(tmp_path, site)


def check_pyomos_own_command(folder, site):
    """It finds the solver through the installed entry point: the model imports Pyomo alone."""
    (folder / "toy.py").write_text(
        "import pyomo.environ as pyo\n"
        "model = pyo.ConcreteModel()\n"
        "model.x = pyo.Var(initialize=1)\n"
        "model.cost = pyo.Objective(expr=(model.x - 2) ** 2 + 1)\n"
    )
    done = python(
        *(Path(sys.executable).with_name("pyomo"), "solve", "--solver=decomp", "toy.py"),
        "--solver-options=max_iter=50 tol=1e-8",
        cwd=folder,
        env={**os.environ, "PYTHONPATH": str(site)},
    )
    assert "Function Value: 1.0" in done.stdout, done.stdout + done.stderr
