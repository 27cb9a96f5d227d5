import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks.others import pounce, pounce_path
from pyomo_decomp.methods.catalogue import METHODS
from pyomo_decomp.models import (
    budget,
    estimation,
    geometric7,
    geometric14,
    portal_frame,
    rosenbrock,
    shankar1,
)
from pyomo_decomp.read.model import read_model
from pyomo_decomp.subproblems import embedded
from pyomo_decomp.subproblems.subproblem import Guess, Subproblem
from tests.support import chain, names, printed


@pytest.mark.parametrize(
    "method",
    [
        "alc",
        "admm",
        "dual-admm",
        "sdmp",
        decomp.DualADMM.published(beta=0.8),
        decomp.ALC.published(form="distributed"),
    ],
    ids=str,
)
def test_both_routes_give_the_same_iterates(method):
    inside, outside = (
        decomp.solve(
            geometric7.build(), method=method, solver=solver, tol=1e-4, max_rounds=14, workers=1
        )
        for solver in (None, pounce())
    )
    assert outside.rounds == inside.rounds > 4
    for field in ("objective", "violation", "primal_residual"):
        ours, theirs = ([getattr(line, field) for line in r.history] for r in (inside, outside))
        assert theirs == pytest.approx(ours, abs=1e-5)


def test_submodel_has_the_users_names_and_mutable_params():
    plan = decomp.decompose(geometric7.build())
    submodel = plan.submodel(plan.blocks[0].name, decomp.ALC.published())
    assert names(submodel.component_data_objects(pyo.Var)) == ["z[1]", "z[3]", "z[4]", "z[5]"]
    assert names(submodel.component_data_objects(pyo.Constraint)) == ["g1", "h1"]
    assert "multiplier" in printed(submodel)
    # For a given z5 = t, the block's least z1^2 is 4 / t^2 + t^2.
    submodel.coordination.target["z[5]"], submodel.coordination.penalty["z[5]"] = 2.0, 1e7
    pyo.assert_optimal_termination(pounce().solve(submodel))
    assert submodel.z[1].value ** 2 == pytest.approx(5, rel=1e-5)


def test_submodel_keeps_the_block_hierarchy():
    submodel = decomp.decompose(portal_frame.build(), blocks=portal_frame.blocks()).submodel(
        "beam 2"
    )
    assert submodel.beam[2].h.bounds == (1, 10)
    assert len(submodel.beam[2].stress) == 6


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_solvable_submodels(method):
    model = (
        rosenbrock.build(2)
        if method.startswith("sdm") and method != "sdmp"
        else shankar1.build(start=(1, 2))
    )
    plan = decomp.decompose(model, blocks={"a": ["x[1]"], "b": ["x[2]"]})
    for block in plan.blocks:
        pyo.assert_optimal_termination(pounce().solve(plan.submodel(block, method)))


def test_ipopt_is_found_on_path_or_in_idaes_or_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("IDAES_DATA", raising=False)
    pyo.SolverFactory("ipopt")
    with pytest.raises(decomp.OptionError, match=r"conda install.*idaes get-extensions"):
        decomp.solve(chain(), solver="ipopt")
    for folder in (tmp_path / ".idaes" / "bin", tmp_path):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "ipopt").symlink_to(pounce_path())
        assert decomp.solve(chain(), solver="ipopt", blocks=2).converged
        (folder / "ipopt").unlink()


def test_a_solver_that_gives_no_duals():
    class NoDuals:
        def solve(self, model, **keywords):
            results = pounce().solve(model, options={"tol": 1e-10}, load_solutions=False)
            results.solution(0).constraint.clear()
            return results

    result = decomp.solve(geometric7.build(), solver=NoDuals(), workers=1)
    assert (result.status, result.method) == ("converged", "alc")


def test_many_small_blocks_through_an_external_solver():
    result = decomp.solve(rosenbrock.build(200), method="sdm", solver=pounce(), workers=1)
    assert (result.converged, result.rounds) == (True, 1)


def test_equal_blocks_compile_once_and_a_second_solve_not_at_all():
    model = estimation.build(6)
    embedded._compile.cache_clear()
    decomp.solve(model, method="admm", max_rounds=2, workers=1)
    assert embedded._compile.cache_info().misses == 1
    decomp.solve(model, method="admm", max_rounds=2, workers=1)
    assert embedded._compile.cache_info().misses == 1


def test_tiny_blocks_are_batched(monkeypatch):
    calls, attempt = [], embedded.EmbeddedSolver.attempt
    monkeypatch.setattr(
        embedded.EmbeddedSolver, "attempt", lambda *a: calls.append(1) or attempt(*a)
    )
    decomp.solve(budget.build(320), method="admm", max_rounds=1, workers=1)
    assert 0 < len(calls) <= 20


@pytest.mark.parametrize("build", [geometric14.build, budget.build, lambda: estimation.build(4)])
def test_tracking_gives_ipopts_iterates_and_spares_its_calls(build, monkeypatch):
    calls, by_ipopt = [], embedded._Compiled.by_ipopt
    monkeypatch.setattr(embedded._Compiled, "by_ipopt", lambda *a: calls.append(1) or by_ipopt(*a))

    def run(**options):
        calls.clear()
        result = decomp.solve(build(), method="admm", max_rounds=8, workers=1, **options)
        return [line.objective for line in result.history], len(calls)

    # Any option hands every solve to Ipopt.
    (tracked, few), (solved, many) = run(), run(solver_options={"print_level": 0})
    assert tracked == pytest.approx(solved, rel=1e-6)
    assert few < many / 2


def test_tracking_does_not_settle_on_a_maximum():
    """A Newton step from 0.1 heads for the hump at 0, between the minima at -1 and 1."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0.1)
    model.f = pyo.Objective(expr=(model.x**2 - 1) ** 2)
    reading = read_model(model)
    subproblem = Subproblem(reading.problem, 1, reading.scaling)
    solver = embedded.EmbeddedSolver(subproblem, {"tol": 1e-10}, tracking=True)
    outcome = solver.attempt(Guess(reading.start, np.zeros(0), np.zeros(1), True), None)
    assert outcome.x == pytest.approx([1.0])
