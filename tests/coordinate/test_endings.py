import os
import re
import signal
import threading
import time

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks.others import pounce
from pyomo_decomp.coordinate import loop
from pyomo_decomp.methods.base import Iterate, Method, Run
from pyomo_decomp.models import budget, geometric7, geometric14, rosenbrock, sellar
from pyomo_decomp.status import Stop
from pyomo_decomp.subproblems.embedded import EmbeddedSolver
from pyomo_decomp.subproblems.subproblem import Verdict
from pyomo_decomp.verify.kkt import Checker
from tests.independent import largest_violation
from tests.support import COORDINATING, chain, printed, replaying, values

HALVES = {"L": ["left"], "R": ["right"]}


def fails(model, status, **options):
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    before = printed(model)
    result = decomp.solve(model, **options)
    assert (result.status, result.converged) == (status, False), result.message
    assert printed(model) == before
    assert result.rounds < 400
    return result


@pytest.mark.parametrize("method", [*COORDINATING, "auto", "multiplier", "exterior-penalty"])
def test_infeasible_within_a_block(method):
    model = chain()
    model.x[4].setlb(5)
    result = fails(model, "infeasible", method=method, blocks=HALVES)
    assert "'right'" in result.message
    assert re.search(r"\bR\b", result.message)


def test_infeasible_block_on_the_external_route():
    model = chain()
    model.x[4].setlb(5)
    assert "'right'" in fails(model, "infeasible", solver=pounce(), blocks=HALVES).message


@pytest.mark.parametrize(
    "method",
    [*COORDINATING, "auto", decomp.ALC(form="distributed"), decomp.ALC(inner="inmom")],
    ids=str,
)
def test_infeasible_only_through_a_shared_variable(method):
    model = chain()
    for i, bounds in {0: (-1, 0), 1: (-1, 0), 4: (3, 9)}.items():
        model.x[i].bounds = bounds
    result = fails(model, "infeasible", method=method, blocks=HALVES)
    assert "'left'" in result.message
    assert "'right'" in result.message
    if method in ("alc", "admm", "dual-admm"):
        assert result.worst_shared_variables[0].name == "x[2]"


@pytest.mark.parametrize("method", COORDINATING)
def test_infeasible_only_through_a_coupling_row(method):
    model = budget.build(6)
    model.available = 0.1
    assert "'budget' (coupling)" in fails(model, "infeasible", method=method).message


@pytest.mark.parametrize("method", [*COORDINATING, "auto"])
@pytest.mark.parametrize("through_coupling", [False, True])
def test_unbounded(method, through_coupling):
    model = chain()
    model.right.set_value(model.x[2] == model.x[3] + model.x[4])
    model.f.expr = (
        model.x[1] ** 2
        + model.x[4] ** 2
        + (model.x[0] ** 2 - model.x[3] if through_coupling else model.x[3] ** 2 - model.x[0])
    )
    assert "unbounded" in fails(model, "diverged", method=method, blocks=HALVES).message


def test_a_block_that_runs_away_slowly_is_unbounded_too():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), initialize=1, bounds=(0, None))
    m.c = pyo.Constraint(range(5), rule=lambda m, i: m.x[i] * m.x[i + 1] >= 1)
    m.f = pyo.Objective(expr=-sum(m.x.values()))
    options = {"method": "alc", "blocks": 2, "solver_options": {"max_iter": 300}}
    assert "unbounded. The largest variable is 'x[" in fails(m, "diverged", **options).message


@pytest.mark.parametrize("method", ["sdm", "sdm-direct", "sdm-hybrid", "auto"])
def test_unbounded_without_constraints(method):
    model = rosenbrock.build(4)
    model.y = pyo.Var(initialize=0)
    model.f.expr += model.y
    assert "'y'" in fails(model, "diverged", method=method).message


def test_failed_block_is_named():
    """In the published form, since the safeguarded one has its own steps for when Ipopt fails."""
    method, options = decomp.ALC.published(), {"max_iter": 1}
    result = fails(geometric7.build(), "block_failed", method=method, solver_options=options)
    assert f"block '{result.decomposition.blocks[0].name}'" in result.message
    assert "submodel" in result.message


def test_block_that_fails_every_recovery_is_named(monkeypatch):
    attempt = EmbeddedSolver.attempt
    monkeypatch.setattr(
        EmbeddedSolver, "attempt", lambda *given: attempt(*given)._replace(verdict=Verdict.FAILED)
    )
    result = fails(geometric7.build(), "block_failed", method="alc")
    assert f"block '{result.decomposition.blocks[0].name}'" in result.message


def test_failed_block_is_retried_first(monkeypatch):
    calls, attempt = [], EmbeddedSolver.attempt

    def flaky(solver, guess, deadline):
        calls.append(guess.warm)
        outcome = attempt(solver, guess, deadline)
        return outcome._replace(verdict=Verdict.FAILED) if len(calls) in (3, 4) else outcome

    monkeypatch.setattr(EmbeddedSolver, "attempt", flaky)
    assert decomp.solve(geometric7.build(), method=decomp.ALC.published(), tol=1e-2).rounds == 14
    assert calls[2:5] == [True, False, False]


def test_round_limit_keeps_the_best_point_for_load():
    """The second of four points is the nearest to the solution, and the least infeasible."""
    solved = chain()
    pyo.assert_optimal_termination(pounce().solve(solved))
    points = [np.array(values(solved)) + offset for offset in (1.0, 0.01, 0.5, 2.0)]

    model = chain()
    result = fails(model, "round_limit", method=replaying(points), max_rounds=4)
    result.load()
    assert values(model) == pytest.approx(points[1], abs=1e-12)
    assert result.kkt_error == min(line.kkt_error for line in result.history)


@pytest.mark.parametrize("method", COORDINATING)
def test_round_limit_describes_the_point_that_load_gives(method):
    model = geometric14.build()
    result = fails(model, "round_limit", method=method, max_rounds=4)
    result.load()
    reported = result.objective, result.max_violation
    assert result.rounds == 4
    assert reported == pytest.approx((pyo.value(model.f), largest_violation(model)))
    assert reported in [pytest.approx((line.objective, line.violation)) for line in result.history]


def test_load_keeps_a_value_that_was_fixed_since():
    model = chain()
    result = decomp.solve(model, max_rounds=2)
    model.x[0].fix(7)
    result.load()
    assert (model.x[0].value, model.x[4].value != 1) == (7, True)


def slow_model(evaluations):
    """Ipopt needs about twenty evaluations of this objective, and each one sleeps."""

    def valley(a, b):
        evaluations.append(time.sleep(0.02))
        return 100 * (b - a**2) ** 2

    model = chain()
    model.y = pyo.Var([0, 1], initialize={0: -1.2, 1: 1})
    model.valley = pyo.ExternalFunction(valley)
    model.f.expr += model.valley(*model.y.values()) + (1 - model.y[0]) ** 2
    return model


def test_time_limit_holds_inside_a_block_solve():
    evaluations = []
    result = fails(slow_model(evaluations), "time_limit", method="alc", blocks=2, time_limit=2.5)
    assert (result.rounds, "inside a block solve" in result.message) == (0, True)


def test_time_limit_ends_an_external_solver(tmp_path):
    sleeper = tmp_path / "ipopt"
    sleeper.write_text(
        '#!/bin/sh\n[ "$1" = "--version" -o "$1" = "-v" ] && echo "Ipopt 3.14.0 (ASL)" && exit\n'
        "exec sleep 600\n"
    )
    sleeper.chmod(0o755)
    fails(chain(), "time_limit", solver=str(sleeper), blocks=2, time_limit=1)


def test_ctrl_c_inside_a_block_solve(capfd):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(1500), initialize=lambda _, i: 1 if i % 2 else -1.2)
    model.f = pyo.Objective(
        expr=sum(
            100 * (model.x[i + 1] - model.x[i] ** 2) ** 2 + (1 - model.x[i]) ** 2
            for i in range(1499)
        )
    )
    attempt = EmbeddedSolver.attempt

    def interrupted(solver, *arguments):
        threading.Timer(0.6, os.kill, (os.getpid(), signal.SIGINT)).start()
        return attempt(solver, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(EmbeddedSolver, "attempt", interrupted)
        assert fails(model, "interrupted", method="alc", blocks=1).rounds == 0
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", COORDINATING)
def test_ctrl_c_between_rounds_returns_the_best_point(method):
    def press(line):
        if line.round == 3:
            signal.raise_signal(signal.SIGINT)

    result = fails(geometric14.build(), "interrupted", method=method, callback=press)
    assert result.rounds == 3
    assert result.objective in [line.objective for line in result.history]


def test_callback_sees_each_round_and_can_stop():
    seen = []
    result = fails(
        geometric14.build(),
        "interrupted",
        method="alc",
        callback=lambda line: seen.append(line) or line.round == 2,
    )
    assert seen == result.history
    assert [line.round for line in seen] == [1, 2]


@pytest.mark.parametrize(
    ("point", "claim", "reason"),
    [
        (1.0, "converged", "stationarity"),
        (1.0, "infeasible", "left the feasible set"),
        (1e15, "diverged", "no proof that the model is unbounded"),
    ],
)
def test_no_method_can_claim_what_its_points_contradict(point, claim, reason):
    class Boast(Run):
        def rounds(self, resources):
            yield Iterate(np.full(5, point), np.full(2, 1e12), 0.0, 0.0, 0.0)
            raise Stop(decomp.Status(claim), "Trust me.")

    class Boaster(Method):
        name = "boaster"

        def begin(self, setting):
            return Boast()

    assert reason in fails(chain(), "stalled", method=Boaster()).message


def test_silent_by_default(capfd):
    decomp.solve(geometric7.build(), method="alc", compare=True, workers=2)
    decomp.solve(geometric7.build(), solver=pounce(), max_rounds=2)
    assert capfd.readouterr() == ("", "")


def interrupted_once(function):
    pending = [KeyboardInterrupt]

    def wrapped(*arguments):
        if pending:
            raise pending.pop()
        return function(*arguments)

    return wrapped


def test_an_interrupt_while_the_answer_is_gathered_does_not_lose_it(monkeypatch):
    expected = decomp.solve(chain())
    monkeypatch.setattr(Checker, "solution", interrupted_once(Checker.solution))
    result = decomp.solve(chain())
    assert (result.status, result.objective) == ("converged", expected.objective)


def test_an_interrupt_while_jacobians_are_checked_keeps_the_best_point(monkeypatch):
    expected = decomp.solve(sellar.build(), max_rounds=3)
    monkeypatch.setattr(loop, "box_faults", interrupted_once(loop.box_faults))
    result = decomp.solve(sellar.build(), max_rounds=3)
    assert (result.status, result.rounds) == ("interrupted", 3)
    assert result.objective == expected.objective


@pytest.mark.parametrize(("offset", "cause"), [(1e-3, "No more points"), (1e-1, "No progress")])
def test_a_falling_objective_just_off_the_rows_is_progress(offset, cause):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1e9), initialize=1.0), pyo.Var(initialize=1.0)
    m.c = pyo.Constraint(expr=m.y == 1)
    m.f = pyo.Objective(expr=-m.x)
    method = replaying([(1.02**k, 1 + offset) for k in range(30)])
    type(method).patience = 10
    result = decomp.solve(m, method=method)
    assert (result.status, cause in result.message) == ("stalled", True), result.message
