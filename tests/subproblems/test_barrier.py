"""Block solves at a barrier parameter, their sensitivities, and their recovery."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import planted
from benchmarks.others import pounce
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.read.model import read_model
from pyomo_decomp.subproblems import nlp
from pyomo_decomp.subproblems.backends import block_backend
from pyomo_decomp.subproblems.embedded import EmbeddedSolver
from pyomo_decomp.subproblems.subproblem import Effort, Guess, Subproblem, Verdict
from tests.subproblems.support import whole


@pytest.mark.parametrize("external", [False, True])
@pytest.mark.parametrize("as_row", [False, True])
def test_a_smoothed_solution_and_its_sensitivity_have_their_closed_forms(as_row, external):
    """x^2 / 2 + x - mu log x is least where x + 1 = mu / x."""
    model, mu = pyo.ConcreteModel(), 0.1
    model.x = pyo.Var(bounds=(None if as_row else 0, None), initialize=1)
    if as_row:
        model.positive = pyo.Constraint(expr=model.x >= 0)
    model.f = pyo.Objective(expr=model.x**2 / 2 + model.x)
    subproblem, guess = whole(model, Scaling(1.0, np.full(int(as_row), 3.0), np.array([5.0])))
    # Left to itself, pounce sends a quadratic program to a solver that has no barrier target.
    solver, options = (pounce(), {"solver_selection": "nlp"}) if external else (None, None)
    backend = block_backend(subproblem.problem, solver, options, 1e-6)
    first = np.zeros(1, int)
    outcome = backend(subproblem).solve(guess._replace(barrier=mu), [], None, links=(first, first))
    x = (np.sqrt(1 + 4 * mu) - 1) / 2
    curvature = 1 + mu / x**2
    assert outcome.x == pytest.approx([x], rel=1e-4)
    assert outcome.sensitivity.inverse_hessian.item() == pytest.approx(1 / curvature, rel=1e-3)
    assert outcome.sensitivity.drift == pytest.approx([1 / x / curvature], rel=1e-3)


def test_a_solver_that_ignores_the_barrier_is_seen_to():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), bounds=(0, None), initialize=1)
    model.f = pyo.Objective(expr=(model.x[0] + 1) ** 2 + 2 * (model.x[1] - 1) ** 2)
    subproblem, _ = whole(model)
    solution = Guess(np.array([0.0, 1.0]), np.zeros(0), np.zeros(2), True, barrier=0.1)
    both = np.arange(2)
    found = EmbeddedSolver(subproblem, {}).barrier_problem.sensitivity(solution, both, both)
    assert (found.n_limits, found.objective) == (0, pytest.approx(1))
    assert found.inverse_hessian == pytest.approx(np.diag([0, 1 / 4]), abs=1e-9)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_assembled_derivatives_equal_casadis_own(seed):
    random = np.random.default_rng(seed)
    reading = read_model(planted.build(seed, blocks=2, size=4, bend=1.0)[0])
    problem, free = reading.problem, reading.problem.n_variables - 2
    scaling = Scaling(0.3, random.uniform(1, 3, problem.n_rows), random.uniform(1, 3, free + 2))
    point, y = random.uniform(0.5, 1, free + 2), random.normal(size=problem.n_rows)
    p = nlp.parameters(Subproblem(problem, free, scaling), point)
    s, assembled = nlp.nlp_of(problem, free).problem, nlp._assembled(problem, free).derivatives
    hessian = ca.triu(ca.hessian(0.7 * s["f"] + ca.dot(y, s["g"]), s["x"])[0])
    outputs = [s["f"], ca.gradient(s["f"], s["x"]), s["g"], ca.jacobian(s["g"], s["x"]), hessian]
    x = point[:free]
    found = (
        *assembled["grad_f"](x, p),
        *assembled["jac_g"](x, p),
        assembled["hess_lag"](x, p, 0.7, y),
    )
    for ours, theirs in zip(found, ca.Function("f", [s["x"], s["p"]], outputs)(x, p), strict=True):
        assert ours.full() == pytest.approx(theirs.full(), rel=1e-9, abs=1e-9)


class FailsCold(EmbeddedSolver):
    """Gives `verdict` for every cold start on its own subproblem, and solves any other."""

    verdict = Verdict.FAILED

    def attempt(self, guess, deadline):
        outcome = super().attempt(guess, deadline)
        return outcome if guess.warm else outcome._replace(verdict=self.verdict)


@pytest.mark.parametrize("verdict", [Verdict.INFEASIBLE, Verdict.FAILED, Verdict.UNBOUNDED])
def test_elastic_rows_or_a_trust_region_lead_to_the_solution(verdict):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), initialize=3)
    model.circle = pyo.Constraint(expr=model.x[0] ** 2 + model.x[1] ** 2 == 2)
    model.f = pyo.Objective(expr=-model.x[0] - model.x[1])
    subproblem, guess = whole(model)
    solver = FailsCold(subproblem, {"tol": 1e-10})
    solver.verdict = verdict
    assert solver.solve(guess, [], None, Effort.USUAL).verdict is verdict
    outcome = solver.solve(guess, [], None, Effort.UTMOST)
    assert outcome.verdict is Verdict.SOLVED
    assert (*outcome.x, *outcome.row_multipliers) == pytest.approx((1, 1, 0.5))


@pytest.mark.parametrize("bound", [None, -1])
def test_recovery_does_not_hide_a_block_with_no_solution(bound):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=1)
    model.f = pyo.Objective(expr=model.x)
    if bound is not None:
        model.impossible = pyo.Constraint(expr=model.x**2 <= bound)
    subproblem, guess = whole(model)
    outcome = EmbeddedSolver(subproblem, {"tol": 1e-10}).solve(guess, [], None, Effort.UTMOST)
    assert outcome.verdict is (Verdict.UNBOUNDED if bound is None else Verdict.INFEASIBLE)


@pytest.mark.parametrize("start", [-1.0, 0.0, 1e-9, 5.0])
def test_a_warm_start_on_or_beyond_a_limit_does_not_shift_it(start):
    """x - mu log x is least at mu, but for Ipopt's damping."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=start)
    model.positive = pyo.Constraint(expr=model.x >= 0)
    model.f = pyo.Objective(expr=model.x)
    subproblem, guess = whole(model)
    warm = guess._replace(row_multipliers=-np.ones(1), warm=True, barrier=0.1)
    outcome = EmbeddedSolver(subproblem, {"tol": 1e-10}, tracking=True).attempt(warm, None)
    assert outcome.x == pytest.approx([0.1], rel=1e-4)


def sharp_bend(width=1e-3):
    """The nearest point to (0, -1) on y = sqrt(x^2 + width^2) is (0, width), from (1, 1)."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    model.bend = pyo.Constraint(expr=model.y == pyo.sqrt(model.x**2 + width**2))
    model.f = pyo.Objective(expr=model.x**2 + (model.y + 1) ** 2)
    subproblem, guess = whole(model)
    return subproblem, guess._replace(warm=True, barrier=1e-3)


def test_newton_steps_do_not_cycle_across_a_sharp_bend():
    subproblem, guess = sharp_bend()
    outcome = EmbeddedSolver(subproblem, {}).barrier_problem.follow(guess, 1e-10, lambda: False)
    assert outcome.verdict is Verdict.SOLVED
    assert outcome.x == pytest.approx([0, 1e-3], abs=1e-8)


@pytest.mark.parametrize("external", [False, True])
def test_a_solver_that_does_not_get_round_a_sharp_bend_is_given_a_start_on_it(external):
    subproblem, guess = sharp_bend()
    backend = block_backend(
        subproblem.problem, pounce() if external else None, {"max_iter": 4}, 1e-6
    )
    assert backend(subproblem).attempt(guess, None).verdict is Verdict.FAILED
    outcome = backend(subproblem).solve(guess, [], None, Effort.BRIEF)
    assert outcome.verdict is Verdict.SOLVED
    assert outcome.x == pytest.approx([0, 1e-3], abs=1e-7)


def test_a_long_chain_of_active_inequalities_does_not_bend_in_the_sensitivity():
    """The convex fit to concave data is the line of least squares, whose leverages are known."""
    n, model = 8000, pyo.ConcreteModel()
    x = model.x = pyo.Var(range(n), initialize=0)
    model.convex = pyo.Constraint(
        range(1, n - 1), rule=lambda _, i: x[i - 1] - 2 * x[i] + x[i + 1] >= 0
    )
    model.f = pyo.Objective(expr=sum((x[i] + (i / n) ** 2) ** 2 / 2 for i in x))
    subproblem, guess = whole(model)
    solver, first = (
        block_backend(subproblem.problem, None, None, 1e-6)(subproblem),
        np.zeros(1, int),
    )
    outcome = solver.solve(guess._replace(barrier=1e-7), [], None, links=(first, first))
    leverage = (4 * n - 2) / (n * (n + 1))
    assert outcome.sensitivity.inverse_hessian.item() == pytest.approx(leverage, rel=0.02)
