import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks import planted
from benchmarks.others import PYOMO_EXAMPLES, pounce
from benchmarks.standard_problems import PROBLEMS
from pyomo_decomp.methods.base import Setting
from pyomo_decomp.methods.newton import method as newton
from pyomo_decomp.methods.newton import restoration
from pyomo_decomp.methods.newton.system import SchurSystem
from pyomo_decomp.models import budget, control, estimation, geometric7, rosenbrock
from pyomo_decomp.subproblems.embedded import EmbeddedSolver
from pyomo_decomp.subproblems.sweep import Resources
from pyomo_decomp.workers.pool import Pool
from tests.independent import kkt_errors

VARIED = {
    **PROBLEMS,
    **{name: PYOMO_EXAMPLES[name] for name in ("HIV transmission", "reactor design", "Burgers")},
}


@pytest.mark.parametrize("name", VARIED)
def test_varied_problems_reach_a_kkt_point(name):
    model = VARIED[name]()
    result = decomp.solve(model, method="newton", blocks=2)
    assert result.converged, result.message
    assert max(kkt_errors(model)) < 1e-5


@pytest.mark.parametrize("module", [estimation, control, budget])
def test_structured_models_match_an_independent_solver(module):
    expected = module.build()
    pounce().solve(expected)
    result = decomp.solve(module.build())
    assert (result.status, result.method) == ("converged", "newton")
    assert result.objective == pytest.approx(
        pyo.value(next(expected.component_data_objects(pyo.Objective))), rel=1e-6
    )


def system_for(model, blocks):
    plan = decomp.decompose(model, blocks=blocks)
    setting = Setting.of(plan._reading, plan._partition, 1e-6)
    resources = Resources(
        Pool(1, None, None), None, setting.names, False, np.zeros(len(plan.blocks))
    )
    return setting, SchurSystem(
        setting.problem, setting.partition, plan._reading.scaling, resources
    )


@pytest.mark.parametrize("shared", [2, 30])
@pytest.mark.parametrize("shift", [-30.0, 0.0, 30.0])
def test_schur_solve_and_inertia_equal_the_dense_ones(shared, shift):
    setting, system = system_for(planted.build(5, blocks=6, size=20, shared=shared, bend=1.0)[0], 3)
    problem, x, random = setting.problem, setting.start, np.random.default_rng(0)
    n, m = problem.n_variables, problem.n_rows
    y, right = random.normal(size=m), random.normal(size=n + m)
    half = np.zeros((n, n))
    for functions, weights in ((problem.terms, None), (problem.rows, y)):
        np.add.at(half, functions.hessian_entries, functions.hessian(x, weights))
    jacobian, diagonal = (
        problem.rows.jacobian(x).toarray(),
        np.r_[np.full(n, shift), np.full(m, -1e-3)],
    )
    dense = np.block(
        [[half + half.T - np.diag(half.diagonal()), jacobian.T], [jacobian, np.zeros((m, m))]]
    ) + np.diag(diagonal)
    assert system.factor(x, 1.0, y, diagonal) == ((np.linalg.eigvalsh(dense) > 0).sum() == n)
    assert system.solve(right) == pytest.approx(np.linalg.solve(dense, right), rel=1e-5, abs=1e-6)


def test_the_condensed_system_of_a_chain_stays_sparse():
    _, system = system_for(control.build(400), 50)
    pattern = system._assemble.pattern
    assert pattern.nnz < 6 * pattern.shape[0]


def test_block_solves_restore_where_newton_is_trapped(monkeypatch):
    """At the origin the violation of x y = 1 is stationary, and only a block solve gets out."""
    calls, original = [], restoration.by_block_solves
    monkeypatch.setattr(restoration, "by_block_solves", lambda *a: calls.append(1) or original(*a))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=0)
    m.a, m.b = pyo.Constraint(expr=m.x[0] * m.x[1] == 1), pyo.Constraint(expr=m.x[2] == m.x[1])
    m.f = pyo.Objective(expr=m.x[0] ** 2 + m.x[2] ** 2)
    result = decomp.solve(m, method="newton", blocks=2)
    assert calls
    assert (result.status, result.objective) == ("converged", pytest.approx(2))


def test_auto_chooses_from_the_structure_and_says_why():
    result = decomp.solve(rosenbrock.build(10))
    assert (result.method, "uncoupled" in result.method_reason) == ("sdm", True)
    assert decomp.solve(geometric7.build(), solver=pounce(), workers=1).method == "alc"


def test_auto_moves_on_after_a_stall_and_never_solves_all_in_one(monkeypatch):
    sizes, attempt = [], EmbeddedSolver.attempt
    monkeypatch.setattr(
        EmbeddedSolver,
        "attempt",
        lambda s, *a: sizes.append(s.subproblem.problem.n_rows) or attempt(s, *a),
    )
    # With its barrier parameter stuck, Newton settles short of the optimum.
    monkeypatch.setattr(newton._NewtonRun, "_lower_mu", lambda _: False)
    result = decomp.solve(geometric7.build())
    assert (result.status, result.method) == ("converged", "alc")
    assert "'newton' was stalled" in result.method_reason
    assert set(sizes) == {2}


def test_a_solution_of_size_1e10_is_neither_unbounded_nor_lost_to_rounding():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, None), initialize=1)
    m.c = pyo.Constraint(range(3), rule=lambda m, i: m.x[i] + m.x[i + 1] <= (3 - i) * 1e10)
    m.f = pyo.Objective(expr=sum(m.x.values()) + 1.5 * m.x[1], sense=pyo.maximize)
    result = decomp.solve(m, blocks=2)
    assert (result.status, result.objective) == ("converged", pytest.approx(7e10, rel=1e-9))


def test_a_store_in_joules_with_no_start_is_not_called_infeasible():
    m, hours, capacity, power = pyo.ConcreteModel(), range(24), 7.2e11, 5e7
    m.energy = pyo.Var(hours, bounds=(0, capacity))
    m.bought, m.sold = (pyo.Var(hours, bounds=(0, power)) for _ in range(2))
    m.balance = pyo.ConstraintList()
    for t in hours:
        before = m.energy[t - 1] if t else capacity / 2
        m.balance.add(m.energy[t] == before + 3600 * (0.9 * m.bought[t] - m.sold[t] / 0.9))
    m.balance.add(m.energy[23] >= capacity / 2)
    m.cost = pyo.Objective(expr=sum((4e-5, 7e-5)[t % 2] * (m.bought[t] - m.sold[t]) for t in hours))
    result = decomp.solve(m)
    # Buy at full power in each cheap hour, and sell the 81 % that is left in the next.
    assert result.converged
    assert result.objective == pytest.approx(12 * power * (4e-5 - 0.81 * 7e-5), rel=1e-6)
