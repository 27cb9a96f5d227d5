import json
import signal
import threading
import time
from itertools import count

import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from pyomo_decomp.parts import building
from tests.parts.cases import (
    CASES,
    FAMILIES,
    METHODS,
    TARGETS,
    TARGETS_ANSWER,
    Case,
    assert_same,
    builds,
    changed,
    counted,
    reference,
    share_x,
    target,
)

POWER_FLOW = CASES["power flow"]


def demanding(name):
    m = target(0)
    if name == "dry":
        m.need = pyo.Constraint(expr=m.y >= 2)
    if name == "wet":
        m.cap = pyo.Constraint(expr=m.y <= 1)
    return m


@pytest.mark.parametrize("method", FAMILIES)
def test_infeasible_together(method, where, caplog):
    result = Case(demanding, ["dry", "mild", "wet"], share_x).solve(method=method, **where)
    assert (result.status, result.collected) == ("infeasible", {})
    assert "'need' (part 'dry')" in result.message and "'cap' (part 'wet')" in result.message
    assert "mild" not in result.message and "did not converge (infeasible)" in caplog.text


def test_a_links_bound_is_named_by_its_key():
    case = changed(
        lambda i, m: m.x.setub(1), Case(demanding, ["mild", "dry"], lambda _, m: {"size": m.x})
    )
    assert "the upper bound of 'size'" in case.solve().message


def test_a_violated_row_of_constants():
    def fix(i, m):
        m.x.fix(0)
        m.y.fix(3 if i == 2 else 1)

    result = changed(fix).solve()
    assert (result.status, "'curve' (part 2) by 2" in result.message) == ("infeasible", True)


@pytest.mark.parametrize("method", FAMILIES)
def test_unbounded(method, where):
    def build(i):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(), pyo.Var()
        m.half = pyo.Constraint(expr=m.y == m.x / 2)
        m.f = pyo.Objective(expr=(i - 2) * m.y)
        return m

    result = Case(build, range(2), lambda _, m: {"size": m.x}).solve(method=method, **where)
    assert (result.status, "'size'" in result.message) == ("diverged", True)


@pytest.mark.parametrize("method", METHODS)
def test_the_callback_sees_each_round_and_can_stop(method, where):
    seen = []
    result = POWER_FLOW.solve(
        method=method, callback=lambda line: seen.append(line) or line.round == 2, **where
    )
    assert (result.status, result.history, result.collected) == ("interrupted", seen, {})
    assert (len(seen), len(result.linked)) == (2, 3)


def test_the_round_limit_names_parts_and_keys(where):
    result = POWER_FLOW.solve(max_rounds=1, **where)
    worst = result.worst_constraints[0]
    assert (result.status, worst.amount) == ("round_limit", pytest.approx(result.max_violation))
    assert f"'{worst.name}' ({worst.block})" in result.message and worst.block.startswith("part ")
    document = json.loads(result.to_json())
    assert [part["keys"] for part in document["parts"][:2]] == [
        ["('p', 0)"],
        ["('p', 1)", "('p', 0)"],
    ]
    assert document["linked"] == {str(key): value for key, value in result.linked.items()}


def test_tee(capsys, where):
    TARGETS.solve(**where)
    assert capsys.readouterr().out == ""
    TARGETS.solve(tee=True, **where)
    out = capsys.readouterr().out
    assert out.startswith("Building 4 parts") and "4 parts, 1 linked variable; method newton" in out
    assert "converged" in out


def test_the_time_limit_while_building(where, tmp_path):
    slow = changed(lambda *_: time.sleep(0.1))._replace(parts=range(1000))
    result = counted(slow, tmp_path).solve(time_limit=0.3, **where)
    assert (result.status, result.rounds, result.linked) == ("time_limit", 0, {})
    assert "while the parts were being built" in result.message
    assert len(builds(tmp_path)[0]) <= 4
    assert json.loads(result.to_json())["status"] == "time_limit" and "time_limit" in str(result)


def test_the_time_limit_between_rounds(monkeypatch, where):
    now = time.time

    def let_time_pass(line):
        if line.round == 2:
            monkeypatch.setattr(time, "time", lambda: now() + 2000)

    result = POWER_FLOW.solve(time_limit=1000, callback=let_time_pass, **where)
    assert (result.status, result.rounds, len(result.linked)) == ("time_limit", 2, 3)
    assert result.worst_constraints


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    time.sleep(0.1)


@pytest.mark.parametrize(("stage", "n_linked"), [("build", 0), ("callback", 1), ("collect", 1)])
def test_ctrl_c(stage, n_linked, where):
    def at_part_1(i, m):
        return i == 1 and press_ctrl_c()

    case = changed(at_part_1) if stage == "build" else TARGETS
    options = {"callback": lambda line: press_ctrl_c(), "collect": at_part_1}
    result = case.solve(**{stage: options[stage]} if stage in options else {}, **where)
    assert (result.status, len(result.linked), result.collected) == ("interrupted", n_linked, {})


@pytest.mark.parametrize("method", METHODS)
def test_a_checkpoint_resumes_with_other_workers(method, executor, tmp_path, monkeypatch):
    options = {"method": method, "tol": 1e-8, "checkpoint": tmp_path / "progress.npz"}
    monkeypatch.setattr(building, "batch_count", lambda size: 3)
    first = POWER_FLOW.solve(max_rounds=4, **options)
    seen = []
    # The first call's start is kept, whatever the models hold now.
    moved = changed(lambda t, m: m.p[1].set_value(1.9), POWER_FLOW)
    resumed = moved.solve(executor=executor, callback=seen.append, **options)
    assert (first.status, resumed.history[:4], seen[0].round) == ("round_limit", first.history, 5)
    assert_same(resumed, reference("power flow"))
    if method == "newton":
        assert resumed.rounds == POWER_FLOW.solve(tol=1e-8).rounds
    assert_same(POWER_FLOW.solve(**options), reference("power flow"))


def test_a_checkpoint_of_another_model_is_refused(tmp_path):
    path = tmp_path / "progress.npz"
    TARGETS.solve(max_rounds=1, checkpoint=path)
    saved = path.read_bytes()
    for other in (
        TARGETS._replace(parts=[0, 1, 2, 5]),
        TARGETS._replace(links=lambda i, m: {i % 2: m.x}),
    ):
        with pytest.raises(decomp.ModelError, match="another model"):
            other.solve(checkpoint=path)
    assert path.read_bytes() == saved


@pytest.mark.parametrize("name", ["power flow", "two stages"])
def test_compare(name, where):
    comparison = CASES[name].solve(compare=True, **where).comparison
    assert comparison.verdict == "same solution"
    assert comparison.objective == pytest.approx(reference(name).objective, rel=1e-6)


def test_no_comparison_with_a_different_model(caplog):
    calls = count()
    result = TARGETS._replace(build=lambda i: target(next(calls))).solve(compare=True)
    assert (result.comparison, result.collected[0]) == (None, pytest.approx(TARGETS_ANSWER))
    assert "different model for part 0" in caplog.text


def test_a_violated_row_with_no_free_variable_is_named_before_larger_violations():
    def build(part):
        m = pyo.ConcreteModel()
        m.x, m.feed = pyo.Var(range(9), initialize=0), pyo.Var()
        m.feed.fix(part)
        m.far = pyo.Constraint(range(9), rule=lambda m, i: m.x[i] == 10 + i)
        m.limit = pyo.Constraint(expr=m.feed <= 2)
        return m

    parts = decomp.solve_parts(build, [1, 2, 3], links=lambda _, m: {"x": m.x[0]})
    assert parts.worst_constraints == [("limit", "part 3", 1)]
    for result in (parts, decomp.solve(build(3))):
        assert "Worst constraints: 'limit'" in result.message
        assert "far" not in result.message
