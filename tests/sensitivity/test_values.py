"""Against closed forms, and central differences of pounce's solves."""

import pickle
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks import planted
from benchmarks.others import pounce
from pyomo_decomp.models import estimation
from pyomo_decomp.structure import merging
from tests.support import COORDINATING, printed

PRECISE = {"tol": 1e-10, "bound_relax_factor": 0}


def differences(model, of, wrt, step=1e-4):
    of, columns = list(of), []
    for parameter in wrt:
        given, ends = parameter.value, []
        for change in (step, -step):
            parameter.set_value(given + change)
            pyo.assert_optimal_termination(pounce().solve(model, options=PRECISE))
            ends.append(np.array([pyo.value(quantity) for quantity in of]))
        parameter.set_value(given)
        columns.append((ends[0] - ends[1]) / (2 * step))
    return np.array(columns).T


def plants():
    """Maximised, with a parameter in each kind of place, and active rows and bounds."""
    m = pyo.ConcreteModel()
    m.cost = pyo.Param(range(3), initialize={0: 1.0, 1: 1.4, 2: 2.2}, mutable=True)
    for name, number in {"supply": 4.5, "cap": 1.5, "least": 0.9, "leak": 0, "power": 2}.items():
        m.add_component(name, pyo.Param(initialize=number, mutable=True))
    m.market = pyo.Var(initialize=8)
    m.market.fix()
    m.price = pyo.Var(bounds=(1, 20), initialize=5)
    m.output = pyo.Var(range(3), bounds=(0.1, None), initialize=1)
    m.output[0].setub(m.cap**2 / 1.4)
    m.water = pyo.Var(range(3), bounds=(0, None), initialize=1)
    m.demand = pyo.Expression(expr=m.market * pyo.exp(-m.price / 6))
    m.sold = pyo.Constraint(range(3), rule=lambda m, i: m.output[i] <= (1 - i / 9) * m.demand)
    m.use = pyo.Constraint(
        range(3),
        rule=lambda m, i: (
            m.water[i] == m.output[i] + 0.1 * m.cost[i] * m.output[i] ** m.power + m.leak * m.price
        ),
    )
    m.share = pyo.Constraint(expr=m.supply >= sum(m.water.values()))
    m.contract = pyo.Constraint(expr=(m.least, m.output[2], 10 * m.cap))
    m.profit = pyo.Objective(
        expr=sum((m.price - m.cost[i]) * m.output[i] - m.water[i] ** 2 / 4 for i in range(3)),
        sense=pyo.maximize,
    )
    return m


def asked(m):
    of = [m.price, *m.output.values(), *m.water.values(), m.market, m.demand, m.profit]
    return of, [*m.cost.values(), m.supply, m.cap, m.least, m.leak, m.power, m.market]


def tight_plants():
    m = plants()
    m.supply, m.cap, m.least = 3.6, 1.2, 1.05
    return m


@pytest.fixture(scope="module")
def expected():
    m = tight_plants()
    found = differences(m, *asked(m))
    assert np.abs(found[:7]).max(axis=0).min() > 1e-3, "every parameter must matter"
    return found


@pytest.mark.parametrize("method", COORDINATING)
def test_after_each_method(method, expected):
    m = tight_plants()
    result = decomp.solve(m, method=method, blocks=3, tol=1e-4)
    before = printed(m)
    assert result.sensitivity(*asked(m)) == pytest.approx(expected, abs=1e-6, rel=1e-6)
    assert printed(m) == before


def test_scaling_suffixes_leave_the_users_units(expected):
    m = tight_plants()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.profit, 30), (m.price, 0.01), (m.water, 50), (m.use[1], 1e3)])
    result = decomp.solve(m, blocks=3)
    assert result.sensitivity(*asked(m)) == pytest.approx(expected, abs=1e-6, rel=1e-6)


def test_indexed_components_slices_repeats_and_either_shape(expected):
    m = tight_plants()
    m.unused, m.idle = pyo.Var(), pyo.Param(initialize=1, mutable=True)
    sensitivity = decomp.solve(m).sensitivity
    assert sensitivity(m.output, m.cost) == pytest.approx(expected[1:4, :3], abs=1e-6)
    assert sensitivity([m.water[:]], m.cap) == pytest.approx(expected[4:7, 4:5], abs=1e-6)
    assert sensitivity(m.price, [m.cost, m.cost[0]]) == pytest.approx(
        expected[:1, [0, 1, 2, 0]], abs=1e-6
    )
    assert sensitivity([m.unused, m.market], [m.idle, m.market]).tolist() == [[0, 0], [0, 1]]
    assert sensitivity(m.output, []).shape == (3, 0)


def perturbable(seed, blocks):
    m, _ = planted.build(seed, blocks=blocks)
    m.p = pyo.Param(range(2), initialize=0, mutable=True)
    m.f.expr += m.p[0] * sum(pyo.sin(x + i) for i, x in m.x.items())
    for i, row in m.c.items():
        row.set_value((row.lower, row.body + m.p[1] * pyo.cos(m.x[i] + i), row.upper))
    return m


@pytest.mark.parametrize(("seed", "blocks"), [(0, 3), (1, 3), (2, 4), (3, 30), (4, 30)])
def test_planted_problems_in_several_batches(seed, blocks, monkeypatch):
    monkeypatch.setattr(merging, "_SMALLEST_BATCH", 1)
    m = perturbable(seed, blocks)
    found = decomp.solve(m, blocks=blocks).sensitivity(m.x, m.p)
    assert found == pytest.approx(differences(m, m.x.values(), m.p.values()), abs=1e-6, rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_units_do_not_matter(seed):
    """The projection of a point on a plane, with one variable held by its bound."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    *units, of_row, of_objective = 10 ** random.uniform(-4, 4, 5)
    m.p = pyo.Param(range(2), initialize={0: 6, 1: 1}, mutable=True)
    m.x = pyo.Var(range(3), initialize=lambda m, i: units[i] / 2)
    m.x[2].setub(m.p[1] * units[2])
    x = [m.x[i] / units[i] for i in m.x]
    m.plane = pyo.Constraint(expr=of_row * sum(x) >= of_row * m.p[0])
    m.f = pyo.Objective(expr=of_objective * sum(v**2 for v in x))
    found = decomp.solve(m).sensitivity(m.x, m.p) / np.array(units)[:, None]
    assert found == pytest.approx(np.array([[0.5, -0.5], [0.5, -0.5], [0, 1]]), abs=1e-7)


def test_a_parameter_in_a_long_sum():
    m, weights = pyo.ConcreteModel(), np.linspace(1, 2, 60)
    m.x, m.p = pyo.Var(range(60), initialize=0), pyo.Param(initialize=1, mutable=True)
    m.miss = pyo.Expression(expr=(sum(m.p * w * m.x[i] for i, w in enumerate(weights)) - 7) ** 2)
    m.f = pyo.Objective(expr=m.miss + 400 * sum(x**2 for x in m.x.values()))
    # x = 7 p w / (400 + p^2 w.w), and the sum misses by 2800 / (400 + p^2 w.w).
    square = weights @ weights
    of_x = 7 * weights * (400 - square) / (400 + square) ** 2
    of_miss = -4 * square * 2800**2 / (400 + square) ** 3
    found = decomp.solve(m).sensitivity([m.x, m.miss], m.p)[:, 0]
    assert found == pytest.approx([*of_x, of_miss], rel=1e-7)


def test_an_infinite_slope_at_a_bound_is_harmless():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, None), initialize={0: 0.01, 1: 2})
    m.p = pyo.Param(initialize=2, mutable=True)
    m.need = pyo.Constraint(expr=m.x[0] + m.x[1] == m.p)
    m.f = pyo.Objective(expr=5 * m.p * m.x[0] ** 0.6 + m.x[1] ** 2)
    found = decomp.solve(m).sensitivity(m.x, m.p)
    assert found == pytest.approx(np.array([[0], [1]]), abs=1e-9)


def test_a_simulation_with_a_trace_quantity():
    m = pyo.ConcreteModel()
    m.h, m.oh = (pyo.Var(bounds=(0, None), initialize=1e-4) for _ in range(2))
    m.acid = pyo.Param(initialize=1e-3, mutable=True)
    m.water = pyo.Constraint(expr=pyo.log(m.h) + pyo.log(m.oh) == np.log(1e-14))
    m.charge = pyo.Constraint(expr=m.h == m.oh + m.acid)
    found = decomp.solve(m).sensitivity([m.h, m.oh], m.acid)[:, 0]
    assert found == pytest.approx([1, -1e-8], rel=1e-6)


def regression(n, sense=pyo.minimize):
    random = np.random.default_rng(n)
    design, observed = random.normal(size=(n, 3)) * [1, 100, 0.01], random.normal(size=n)
    m = pyo.ConcreteModel()
    m.observed = pyo.Param(range(n), initialize=dict(enumerate(observed.tolist())), mutable=True)
    m.beta, m.error = pyo.Var(range(3), initialize=0), pyo.Var(range(n), initialize=0)
    m.fit = pyo.Constraint(
        range(n),
        rule=lambda m, i: (
            m.observed[i] == m.error[i] + sum(design[i, j] * m.beta[j] for j in m.beta)
        ),
    )
    m.f = pyo.Objective(expr=sense * sum(e**2 for e in m.error.values()), sense=sense)
    return m, design


@pytest.mark.parametrize(
    ("n", "method", "sense"),
    [(12, "alc", pyo.minimize), (12, "newton", pyo.maximize), (600, "newton", pyo.minimize)],
)
def test_linear_regression(n, method, sense):
    m, design = regression(n, sense)
    result = decomp.solve(m, method=method, blocks=3)
    inverse = np.linalg.inv(design.T @ design)
    assert result.inverse_reduced_hessian(m.beta) == pytest.approx(inverse / 2, rel=1e-7)
    assert result.sensitivity(m.beta, m.observed) == pytest.approx(inverse @ design.T, rel=1e-6)


def test_rate_constants_against_the_curvature_of_the_misfit():
    m = estimation.build(experiments=3)
    found = decomp.solve(m).inverse_reduced_hessian(m.k)
    # Adding -tilt.k to the objective moves k by the inverse reduced Hessian times the tilt.
    m.tilt = pyo.Param(range(4), initialize=0, mutable=True)
    m.misfit.expr -= sum(m.tilt[i] * m.k[i] for i in m.k)
    assert found == pytest.approx(differences(m, m.k.values(), m.tilt.values()), rel=1e-5)


def test_without_rows_on_workers_and_after_pickling():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), initialize=0)
    variables = list(m.x.values())
    m.f = pyo.Objective(expr=sum((a - b) ** 2 for a, b in pairwise([1, *variables])) / 2)
    # That of a random walk.
    inverse = np.minimum.outer(np.arange(1, 9), np.arange(1, 9))
    result = decomp.solve(m, blocks=2, workers=2)
    assert result.inverse_reduced_hessian(variables) == pytest.approx(inverse, rel=1e-7)
    copy, variables = pickle.loads(pickle.dumps((result, variables)))
    assert copy.inverse_reduced_hessian(variables) == pytest.approx(inverse, rel=1e-7)


@pytest.mark.parametrize(("share", "steepness"), [(1e-6, 0.1), (1e-4, 100)])
def test_an_ill_conditioned_simulation_is_not_called_degenerate(share, steepness):
    """Flows that scale with the feed, and depend steeply on temperatures that do not."""
    m, stages = pyo.ConcreteModel(), range(80)
    m.feed = pyo.Param(initialize=40, mutable=True)
    m.flow, m.drip = pyo.Var(stages, initialize=40), pyo.Var(stages, initialize=40 * share)
    m.temperature = pyo.Var(stages, initialize=350)
    m.rows = pyo.ConstraintList()
    for i, temperature in m.temperature.items():
        flow, before = (m.flow[i - 1], m.temperature[i - 1]) if i else (m.feed, 350)
        m.rows.add(m.flow[i] + m.drip[i] == flow)
        m.rows.add(1e4 * (m.flow[i] + m.drip[i]) * temperature == 1e4 * flow * before)
        m.rows.add(m.drip[i] == m.flow[i] * (share + steepness * (350 - temperature)))
    found = decomp.solve(m).sensitivity(m.drip, m.feed)[:, 0]
    assert found == pytest.approx(share / (1 + share) ** np.arange(1, 81), rel=1e-5, abs=0)


def test_a_large_covariance_is_as_accurate_as_a_small_one():
    """Beyond 10,000 variables and rows, a single solve with the factors is good to six digits."""
    design = np.random.default_rng(0).normal(size=(5200, 18))
    design[:, 3:] *= np.arange(5200)[:, None] % 100 == np.arange(15)
    m = pyo.ConcreteModel()
    m.beta, m.error = pyo.Var(range(18), initialize=0), pyo.Var(range(5200), initialize=0)
    m.fit = pyo.ConstraintList()
    for error, row in zip(m.error.values(), design.tolist(), strict=True):
        m.fit.add(error == 1 - sum(a * m.beta[j] for j, a in enumerate(row) if a))
    m.f = pyo.Objective(expr=sum(error**2 for error in m.error.values()) / 2)
    result, inverse = decomp.solve(m), np.linalg.inv(design.T @ design)
    for count in (3, 18):
        found = result.inverse_reduced_hessian([m.beta[j] for j in range(count)])
        assert found == pytest.approx(inverse[:count, :count], rel=1e-8, abs=1e-14)
