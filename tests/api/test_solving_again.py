import gc
import weakref

import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks.others import pounce
from pyomo_decomp.api import decomposition
from pyomo_decomp.models import budget, control
from tests.support import COORDINATING, chain, values


@pytest.fixture
def detections(monkeypatch):
    calls, detect = [], decomposition.detect
    monkeypatch.setattr(decomposition, "detect", lambda *a: calls.append(1) or detect(*a))
    return calls


def agrees_with_pounce(model, result):
    expected = model.clone()
    pounce().solve(expected)
    objective = next(expected.component_data_objects(pyo.Objective, active=True))
    return result.converged and result.objective == pytest.approx(pyo.value(objective), rel=1e-5)


@pytest.mark.parametrize("method", COORDINATING)
def test_new_data_reuses_the_analysis_and_the_last_solution(detections, method):
    model = budget.build(8)
    cold = decomp.solve(model, method=method)
    model.available = 8.01
    warm = decomp.solve(model, method=method)
    assert agrees_with_pounce(model, warm)
    assert warm.rounds < cold.rounds
    model.unit[0].feed.setub(0.2)
    assert agrees_with_pounce(model, decomp.solve(model, method=method))
    assert len(detections) == 1


def test_a_new_fixed_value_reuses_the_analysis(detections):
    model = control.build(40)
    for start in (1.0, 0.0, 0.9):
        model.x[0].fix(start)
        model.v[0].fix(0.1)
        assert agrees_with_pounce(model, decomp.solve(model))
    assert len(detections) == 1


CHANGES = {
    "new row": lambda m: m.add_component("new", pyo.Constraint(expr=m.x[0] == m.x[4])),
    "row off": lambda m: m.right.deactivate(),
    "new body": lambda m: m.left.set_value(m.x[0] + m.x[1] + m.x[3] >= 4),
    "named body": lambda m: m.e.set_value(m.x[1] ** 4),
    "fixed": lambda m: m.x[2].fix(0),
    "sense": lambda m: (m.f.set_value(-m.f.expr), m.f.set_sense(pyo.maximize)),
    "zero wakes": lambda m: m.p.set_value(3),
}


@pytest.mark.parametrize("method", ["newton", "alc"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_never_served_stale(change, method):
    model = chain()
    model.p, model.e = pyo.Param(initialize=0, mutable=True), pyo.Expression(expr=model.x[0] ** 2)
    model.f.expr += model.e + model.p * (model.x[0] - model.x[4]) ** 2
    first = decomp.solve(model, method=method, blocks=2)
    CHANGES[change](model)
    for blocks in (2, *[first.decomposition] * (change != "row off")):
        result = decomp.solve(model, method=method, blocks=blocks)
        assert agrees_with_pounce(model, result)
        assert result.objective != pytest.approx(first.objective)


def test_the_memory_does_not_keep_a_model_alive():
    model = chain()
    decomp.solve(model, method="alc", blocks=2)
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


def test_plugin_gives_ordinary_pyomo_results():
    model, expected = chain(), chain()
    pounce().solve(expected)
    solver = pyo.SolverFactory("decomp")
    solver.options.max_rounds = 1
    stopped = solver.solve(model, options={"method": "alc", "blocks": 2})
    assert (stopped.solver.termination_condition, values(model)) == ("maxIterations", [1] * 5)
    pyo.assert_optimal_termination(
        solver.solve(model, options={"method": "alc", "max_rounds": 99}, keepfiles=False)
    )
    assert values(model) == pytest.approx(values(expected), abs=1e-5)
    with pytest.raises(decomp.OptionError, match="Did you mean 'method'"):
        solver.solve(model, options={"metod": "alc"})
