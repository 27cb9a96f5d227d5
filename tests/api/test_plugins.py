"""What callers of Pyomo's two solver interfaces rely on."""

import io
import json
import logging
import pickle
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.opt import check_available_solvers

import pyomo_decomp as decomp
from tests.support import chain, values


def capped(sense=pyo.minimize, m=None):
    """x = 1 at its upper bound and y = 2, with objective 8, dual -4 and reduced cost -4."""
    m = pyo.ConcreteModel() if m is None else m
    m.x, m.y = pyo.Var(bounds=(0, 1), initialize=0.5), pyo.Var(initialize=0)
    m.cap = pyo.Constraint(expr=m.y <= 2)
    m.f = pyo.Objective(expr=int(sense) * ((m.x - 3) ** 2 + (m.y - 4) ** 2), sense=sense)
    return m


def near(expected):
    return pytest.approx(expected, abs=1e-5)


def test_what_callers_ask_of_a_solver():
    with pyo.SolverFactory("decomp", solver_io="nl", validate=False) as solver:
        assert (bool(solver), solver.name, solver.warm_start_capable()) == (True, "decomp", True)
        abilities = "linear", "quadratic_constraint", "integer", "sos1"
        assert [solver.has_capability(name) for name in abilities] == [True, True, False, False]
        assert [solver.has_linear_solver(name) for name in ("mumps", "wsmp")] == [True, False]
        assert solver.version() == ContribFactory("decomp").version() >= (0, 1)
    assert check_available_solvers("decomp", "decomp_v2") == ["decomp", "decomp_v2"]


def test_a_solver_can_be_sent_to_another_process():
    solver = pickle.loads(pickle.dumps(pyo.SolverFactory("decomp", options={"max_iter": 1})))
    assert solver.solve(capped()).solver.iterations == 1


def test_a_block_solver_through_the_factory():
    path = "C:\\Program Files\\ipopt.exe"
    assert pyo.SolverFactory("decomp", solver=path).options.solver == path
    assert pyo.SolverFactory("decomp:pounce").options.solver == "pounce"


def test_keywords_about_files_are_accepted(capsys):
    keywords = {"keepfiles": True, "file_determinism": 10, "export_nonlinear_variables": []}
    results = pyo.SolverFactory("decomp").solve(capped(), report_timing=True, **keywords)
    assert pyo.check_optimal_termination(pickle.loads(pickle.dumps(results)))
    assert "seconds required for total" in capsys.readouterr().out


def test_store_to_and_write(tmp_path):
    model = capped()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = pyo.SolverFactory("decomp").solve(model)
    assert len(results.solution) == 0
    model.solutions.store_to(results)
    results.write(filename=str(tmp_path / "results.json"), format="json")
    solution = json.loads((tmp_path / "results.json").read_text())["Solution"][1]
    assert solution["Variable"] == {"x": {"Value": near(1)}, "y": {"Value": near(2)}}
    assert solution["Constraint"] == {"cap": {"Dual": near(-4)}}
    assert (solution["Objective"], solution["Status"]) == ({"f": {"Value": near(8)}}, "optimal")
    for copy in (model.clone(), pickle.loads(pickle.dumps(model))):
        copy.y.value = 0
        copy.solutions.select(0)
        assert (copy.y.value, copy.dual[copy.cap]) == near((2, -4))


def test_a_failed_solve_leaves_no_earlier_solution_on_record():
    model, solver = capped(), pyo.SolverFactory("decomp")
    solver.solve(model)
    model.y.value = 0
    results = solver.solve(model, options={"max_iter": 0})
    model.solutions.store_to(results)
    assert (len(results.solution), model.y.value) == (0, 0)


@pytest.mark.parametrize("load", [True, False])
def test_a_block_is_solved_like_a_model(load):
    model = pyo.ConcreteModel()
    model.unit = pyo.Block()
    capped(m=model.unit)
    results = pyo.SolverFactory("decomp").solve(model.unit, load_solutions=load, suffixes=["dual"])
    if not load:
        assert values(model) == [0.5, 0]
        assert results.solution(0).objective["unit.f"]["Value"] == near(8)
        model.unit.solutions.load_from(results)
    model.unit.solutions.store_to(results)
    assert values(model) == near([1, 2])
    assert list(results.solution(0).constraint.values()) == [{"Dual": near(-4)}]


def test_logfile(tmp_path, capsys):
    solver, seen = pyo.SolverFactory("decomp"), []
    options = {"output_file": tmp_path / "ipopt.out", "callback": seen.append}
    solver.solve(capped(), logfile=str(tmp_path / "run.log"), options=options)
    lines = (tmp_path / "run.log").read_text().splitlines()
    assert [int(line.split()[0]) for line in lines[1 : len(seen) + 1]] == [r.round for r in seen]
    assert lines[len(seen) + 1].startswith("converged")
    assert (tmp_path / "ipopt.out").read_text().splitlines() == lines
    assert capsys.readouterr().out == ""


def test_a_logfile_is_checked_before_the_solve(tmp_path):
    (tmp_path / "saved").write_text("progress")
    solver = pyo.SolverFactory("decomp", callback=pytest.fail, checkpoint=tmp_path / "saved")
    for name, expected in (("no/run.log", "Cannot write logfile"), ("saved", "the checkpoint")):
        with pytest.raises(decomp.OptionError, match=expected):
            solver.solve(capped(), logfile=tmp_path / name)
    assert (tmp_path / "saved").read_text() == "progress"


def test_set_up_as_idaes_does():
    solver = pyo.SolverFactory("decomp")
    solver.options["linear_solver"], solver.options["max_iter"] = "ma57", 200
    solver.config.writer_config["scale_model"] = True
    assert pyo.check_optimal_termination(solver.solve(capped()))
    solver.config.time_limit = 1e-9
    assert solver.solve(capped()).solver.termination_condition == "maxTimeLimit"


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_contrib_results(sense):
    model, log = capped(sense), io.StringIO()
    results = ContribFactory("decomp").solve(model, load_solutions=False, tee=log)
    assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert results.solution_status is SolutionStatus.optimal
    assert (results.incumbent_objective, values(model)) == (near(8 * sense), [0.5, 0])
    assert "converged" in results.solver_log == log.getvalue()
    assert results.timing_info.wall_time > 0
    loader = results.solution_loader
    assert loader.get_duals() == {model.cap: near(-4 * sense)}
    assert loader.get_reduced_costs([model.x])[model.x] == near(-4 * sense)
    loader.load_vars([model.y])
    assert values(model) == near([0.5, 2])


def test_contrib_loads_values_and_suffixes():
    model = capped()
    model.dual, model.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    ContribFactory("decomp").solve(model)
    assert (*values(model), model.dual[model.cap], model.rc[model.x]) == near((1, 2, -4, -4))


def test_contrib_config():
    seen, solver = [], ContribFactory("decomp", max_rounds=1)
    solver.config.solver_options["tol"] = "1e-7"
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(model := capped())
    solver.config.raise_exception_on_nonoptimal_result = False
    solver.config.callback = seen.append
    results = solver.solve(model, solver_options={"max_iter": 2})
    assert results.termination_condition is TerminationCondition.iterationLimit
    assert (len(seen), values(model), solver.last_result.tol) == (2, [0.5, 0], 1e-7)
    with ThreadPoolExecutor(1) as solver.config.executor:
        solver.solve(chain(), max_rounds=500, method="alc", blocks={1: ["left"], 2: ["right"]})
    assert (solver.last_result.converged, solver.last_result.method) == (True, "alc")
    with pytest.raises(decomp.OptionError, match="Did you mean 'time_limit'"):
        solver.solve(model, timelimit=1)


SOLVES = {
    "solve": lambda model: decomp.solve(model, max_rounds=1),
    "original": lambda model: pyo.SolverFactory("decomp", max_rounds=1).solve(model),
    "contrib": lambda model: ContribFactory("decomp", max_rounds=1).solve(
        model, raise_exception_on_nonoptimal_result=False
    ),
}


@pytest.mark.parametrize("route", SOLVES)
def test_a_solve_that_does_not_converge_warns(route, caplog):
    SOLVES[route](capped())
    [record] = caplog.records
    assert record.levelno == logging.WARNING
    assert "round_limit" in record.message
    assert "still holds its start" in record.message


def test_a_comparison_of_methods_does_not_warn(caplog):
    comparison = decomp.compare_methods(capped(), ["newton"], max_rounds=1, compare=False)
    assert (comparison.results["newton"].status, caplog.messages) == ("round_limit", [])
