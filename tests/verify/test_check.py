import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks import planted
from pyomo_decomp.models import geometric7, sdmp3
from pyomo_decomp.read.model import read_model
from pyomo_decomp.verify.kkt import check
from pyomo_decomp.verify.multipliers import estimate_multipliers
from tests.independent import kkt_errors
from tests.support import replaying


def judge(slope, x, y):
    """Minimise slope * x for 1 <= x <= 3 as a row, within the bounds 0 and 5."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 5), initialize=2)
    m.f, m.c = pyo.Objective(expr=slope * m.x), pyo.Constraint(expr=(1, m.x, 3))
    reading = read_model(m)
    scaling = reading.scaling.refined(reading.problem, reading.start)
    return check(reading.problem, scaling, np.array([x], float), np.array([y], float), 1e-6)


def test_each_condition_is_checked():
    assert judge(2, 1, -2).error == 0
    assert judge(2, 0.5, -2).feasibility == pytest.approx(0.5)
    assert judge(2, 2, 0).stationarity == pytest.approx(2)
    assert judge(2, 2, -2).complementarity == pytest.approx(2)
    # At the maximum, the multiplier that balances the gradient points to the far side.
    assert judge(2, 3, -2).complementarity == pytest.approx(4)
    assert judge(2, np.nan, -2).error == judge(2, 1, np.nan).error == np.inf


def test_scale_of_the_objective_excuses_nothing():
    assert judge(1e-9, 2, 0).error == pytest.approx(1)
    assert judge(1e9, 2, 0).error == pytest.approx(100)


def test_a_steep_start_excuses_little():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1e3)
    m.f = pyo.Objective(expr=m.x**4)
    reading = read_model(m)
    scaling = reading.scaling.refined(reading.problem, reading.start)
    assert check(
        reading.problem, scaling, np.array([1.0]), np.zeros(0), 1e-6
    ).error == pytest.approx(0.04)


def penalised_slack():
    """Its optimum is 18.2, with no slack, for any large penalty."""
    m = pyo.ConcreteModel()
    m.x, m.slack = pyo.Var(range(6), initialize=0), pyo.Var(bounds=(0, None), initialize=0)
    m.pairs = pyo.Constraint(range(5), rule=lambda m, i: m.x[i] + m.x[i + 1] >= 1 + i)
    m.soft = pyo.Constraint(expr=m.x[0] + m.slack >= 1)
    m.f = pyo.Objective(expr=sum(x**2 for x in m.x.values()) + 1e9 * m.slack)
    return m, 18.2


def large_budget():
    """At its optimum, 1 + x is in proportion to the weights."""
    m, weights, budget = pyo.ConcreteModel(), np.arange(1.0, 9.0), 1e9
    m.x = pyo.Var(range(8), bounds=(0, None), initialize=1)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= budget)
    m.f = pyo.Objective(expr=-sum(w * pyo.log(1 + m.x[i]) for i, w in enumerate(weights)))
    return m, -weights @ np.log(weights / weights.sum() * (budget + 8))


@pytest.mark.parametrize(
    ("build", "feasible_but_wrong"),
    [(penalised_slack, [1, 1, 2, 2, 3, 3, 0]), (large_budget, [1e9 / 8] * 8)],
)
def test_a_steep_term_or_huge_variables_excuse_no_wrong_answer(build, feasible_but_wrong):
    model, optimum = build()
    wrong = decomp.solve(model, method=replaying([feasible_but_wrong]), blocks=3)
    assert (wrong.status, wrong.history[0].violation) == ("stalled", 0)
    right = decomp.solve(build()[0], blocks=3, max_rounds=120)
    assert (right.status, right.objective) == ("converged", pytest.approx(optimum, rel=1e-5))


@pytest.mark.parametrize("blocks", [3, 60], ids=["dense", "sparse"])
def test_estimated_multipliers_verify_a_planted_point_and_no_other(blocks):
    model, _ = planted.build(7, blocks=blocks, spread=0)
    reading = read_model(model)
    for shift, passes in ((0.0, True), (1e-3, False)):
        x = reading.start + shift
        y = estimate_multipliers(reading.problem, reading.scaling, x)
        assert (check(reading.problem, reading.scaling, x, y, 1e-6).error < 1e-7) == passes
    assert max(kkt_errors(model)) < 1e-9
    model.f.expr += 0.01 * model.x[5]
    assert max(kkt_errors(model)) > 1e-4


def test_comparison_verdicts():
    same = decomp.solve(geometric7.build(), compare=True).comparison
    assert (same.verdict, same.status) == ("same solution", "converged")
    assert same.objective == pytest.approx(geometric7.OPTIMUM, abs=1e-6)
    assert max(same.objective_error, same.variable_error) < 1e-6
    assert (
        decomp.solve(geometric7.build(), compare=True, max_rounds=1).comparison.verdict
        == "mismatch"
    )


@pytest.mark.parametrize("sense", [1, -1])
def test_a_better_local_optimum_is_called_better(sense):
    model = sdmp3.build()
    model.x.set_values(dict.fromkeys(model.x, 0))
    model.f.expr, model.f.sense = sense * model.f.expr, sense
    result = decomp.solve(model, method=decomp.ALC(starts=20), blocks=1, compare=True)
    assert (result.objective, result.comparison.objective) == pytest.approx(
        (-15 * sense, -13 * sense)
    )
    assert result.comparison.verdict == "another local optimum (better)"
