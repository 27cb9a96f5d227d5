import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks.others import PYOMO_EXAMPLES, pounce
from benchmarks.standard_problems import PROBLEMS
from pyomo_decomp.methods.newton import method as newton
from pyomo_decomp.models import budget, control, estimation, geometric7, rosenbrock
from pyomo_decomp.subproblems.embedded import EmbeddedSolver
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


def test_a_start_where_the_violation_is_stationary_is_left():
    """At the origin x y = 1 has no gradient, and the violation is at a saddle point."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=0)
    m.a, m.b = pyo.Constraint(expr=m.x[0] * m.x[1] == 1), pyo.Constraint(expr=m.x[2] == m.x[1])
    m.f = pyo.Objective(expr=m.x[0] ** 2 + m.x[2] ** 2)
    result = decomp.solve(m, method="newton", blocks=2)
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
    monkeypatch.setattr(newton, "_LEAST_MU", 0.01)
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


def test_mu_falls_faster_once_a_single_step_solves_each_barrier_problem():
    """The central path of this problem is straight, so that one step always does."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, None), initialize=1.1)
    m.f = pyo.Objective(expr=m.x)
    result = decomp.solve(m)
    mu = [line.penalty for line in result.history]
    assert mu[1:3] == pytest.approx([mu[0] ** 1.8, mu[1] ** 1.8])
    assert (result.status, m.x.value) == ("converged", pytest.approx(1.0))
