"""Long sums inside non-linear functions are lifted, and nobody sees it."""

import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks.long_sums import log_sum_exp, rms_fit, sharpe_ratio
from benchmarks.others import pounce
from pyomo_decomp.methods import catalogue
from pyomo_decomp.read.long_sums import LONG
from pyomo_decomp.read.model import read_model
from pyomo_decomp.structure import merging
from tests.support import COORDINATING, names, values


def vector(size, **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), **options)
    return m, list(m.x.values())


def ball(size=40):
    """The least of c.x within a ball of radius 2 is -2|c|, where the multiplier is -|c|."""
    m, x = vector(size, initialize=0.1)
    m.ball = pyo.Constraint(expr=pyo.sqrt(sum(v**2 for v in x)) <= 2)
    m.f = pyo.Objective(expr=sum(math.cos(i) * v for i, v in enumerate(x)))
    return m, math.hypot(*map(math.cos, range(size)))


def nested():
    """The norm of 70 residuals, each a sum of 30 variables."""
    (m, x), random = vector(30, initialize=0), np.random.default_rng(0)
    a, b = random.normal(size=(70, 30)), random.normal(size=70)
    residuals = (sum(c * v for c, v in zip(row, x, strict=True)) for row in a.tolist())
    m.f = pyo.Objective(expr=pyo.sqrt(sum((r - y) ** 2 for r, y in zip(residuals, b, strict=True))))
    return m, math.sqrt(np.linalg.lstsq(a, b)[1].item())


def shares(size):
    """Every row divides by one named sum."""
    m, x = vector(size, initialize=1, bounds=(0.1, 10))
    m.total = pyo.Expression(expr=sum(x))
    m.share = pyo.Constraint(range(size), rule=lambda m, i: x[i] / m.total <= 1.2 / size)
    m.f = pyo.Objective(expr=sum((v - 1 - i / size) ** 2 for i, v in enumerate(x)))
    return m


def steep_start():
    m, x = vector(40, initialize=20)
    m.level = pyo.Constraint(expr=sum(x) == 0)
    m.f = pyo.Objective(expr=pyo.log(sum(pyo.exp(v + i / 50) for i, v in enumerate(x))))
    return m


def fit_from_nearby():
    """Where the fit is not convex, the steps depend on the objective's scale, lifted or not."""
    m = rms_fit(80)
    m.p.set_values({0: 2.45, 1: 1.25, 2: 0.5})
    return m


MODELS = {
    "ratio": lambda: sharpe_ratio(12),
    "log-sum-exp": lambda: log_sum_exp(30),
    "many terms": fit_from_nearby,
    "shared": lambda: shares(30),
    "steep start": steep_start,
}


@pytest.mark.parametrize("name", MODELS)
def test_newton_reaches_the_optimum_in_the_steps_that_it_takes_without_lifting(name, monkeypatch):
    model, expected = MODELS[name](), MODELS[name]()
    pounce().solve(expected, options={"tol": 1e-10})
    result = decomp.solve(model, method="newton", blocks=2)
    assert result.decomposition._reading.n_lifted == 1
    assert result.converged
    assert result.objective == pytest.approx(pyo.value(expected.f), rel=1e-6)
    assert result.objective == pytest.approx(pyo.value(model.f), rel=1e-13)
    monkeypatch.setattr(catalogue, "LONG", None)
    assert result.rounds <= decomp.solve(MODELS[name](), method="newton", blocks=2).rounds + 4


@pytest.mark.parametrize("workers", [1, 2])
def test_nested_sums_across_batches(workers, monkeypatch):
    monkeypatch.setattr(merging, "_SMALLEST_BATCH", 10)
    model, optimum = nested()
    result = decomp.solve(model, blocks=3, workers=workers)
    plan = result.decomposition
    assert len(set(merging.batch_of_block(plan._partition, plan._reading.problem))) == 2
    assert (result.objective, result.rounds < 10) == (pytest.approx(optimum, rel=1e-8), True)


@pytest.mark.parametrize("method", COORDINATING)
def test_every_method_cuts_through_a_very_long_sum(method):
    model, slope = ball(160)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    result = decomp.solve(model, method=method, blocks=2, compare=True)
    assert (result.objective, result.comparison.verdict) == (
        pytest.approx(-2 * slope, rel=1e-5),
        "same solution",
    )
    assert list(model.dual.values()) == [pytest.approx(-slope, rel=1e-4)]
    assert len(result.decomposition.shared_variables) == 0


def test_methods_that_take_no_equalities_still_apply():
    comparison = decomp.compare_methods(log_sum_exp(30), ["newton", "sdm"], blocks=2)
    verdicts = [result.comparison.verdict for result in comparison.results.values()]
    assert verdicts == ["same solution"] * 2


@pytest.mark.parametrize("method", ["newton", "alc"])
def test_an_unfinished_solve_reports_the_users_own_objective_and_violation(method):
    model = shares(160)
    result = decomp.solve(model, method=method, blocks=2, max_rounds=2)
    result.load()
    violation = max(0, *(-row.uslack() for row in model.share.values()))
    assert result.status == "round_limit"
    assert result.objective == pytest.approx(pyo.value(model.f), rel=1e-13)
    assert result.max_violation == pytest.approx(violation, abs=1e-13)


def test_an_infeasible_model_names_only_the_users_rows():
    model, _ = ball()
    model.far = pyo.Constraint(expr=model.x[0] >= 3)
    result = decomp.solve(model, blocks=2)
    assert result.status == "infeasible"
    assert (result.message.count("'ball'"), result.message.count("'far'")) == (1, 1)


def test_users_see_only_their_own_components(tmp_path):
    model = shares(30)
    result = decomp.solve(model, blocks=3)
    plan, document = result.decomposition, json.loads(result.to_json())
    variables, rows = names(model.x.values()), names(model.share.values())
    assert sorted(document["variables"]) == variables
    assert names(v for block in plan.blocks for v in block.variables) == variables
    listed = [c for block in plan.blocks for c in block.constraints] + plan.coupling_constraints
    assert names(listed) == rows
    assert all(names(block.potential_set) == rows for block in plan.blocks)
    assert str(plan).startswith("3 blocks, 0 shared variables, 0 coupling constraints")
    assert plan.incidence_graph().degree["constraint", 0] == 30
    plan.save(tmp_path / "blocks.toml")
    again = decomp.decompose(model, blocks=tmp_path / "blocks.toml")
    assert [names(b.variables) for b in again.blocks] == [names(b.variables) for b in plan.blocks]
    results = pyo.SolverFactory("decomp").solve(model, load_solutions=False)
    assert (results.problem.number_of_variables, len(results.solution(0).variable)) == (30, 30)


def test_a_solve_resumes_and_is_solved_again_warm(tmp_path):
    model, expected = sharpe_ratio(12), sharpe_ratio(12)
    decomp.solve(model, max_rounds=4, checkpoint=tmp_path / "c")
    resumed, cold = decomp.solve(model, checkpoint=tmp_path / "c"), decomp.solve(expected)
    assert (resumed.rounds, values(model)) == (cold.rounds, pytest.approx(values(expected)))
    assert decomp.solve(model).rounds < cold.rounds / 2


def chained(size):
    """Sums that are long only through the names within them."""
    m, x = vector(size, initialize=0.5)
    m.level = pyo.Expression(range(size))
    for i in m.level:
        m.level[i] = x[i] + (0.9 * m.level[i - 1] if i else 0)
    m.f = pyo.Objective(expr=sum(pyo.exp(-level) for level in m.level.values()))
    return m


@pytest.mark.parametrize("build", [shares, log_sum_exp, chained])
def test_derivatives_grow_in_step_with_the_model(build):
    def entries(size):
        problem = read_model(build(size), lift=LONG).problem
        return sum(
            len(f.entry_column) + len(f.hessian_entries[0]) for f in (problem.terms, problem.rows)
        )

    assert entries(400) < 5 * entries(100)


@pytest.mark.parametrize(
    ("term", "bounds"),
    [
        (lambda m, total: pyo.sqrt(total), (0, math.inf)),
        (lambda m, total: pyo.log(6 - 2 * total), (-math.inf, 3)),
        (lambda m, total: 1 / total, (-math.inf, math.inf)),
        (lambda m, total: 1 / m.squares, (0, math.inf)),
        (lambda m, total: pyo.log(m.squares * pyo.exp(m.x[0])), (0, math.inf)),
        (lambda m, total: pyo.sqrt(1 + m.x[0] ** 2 + m.squares), (-1, math.inf)),
        (lambda m, total: pyo.sqrt(m.x[0] + m.squares), (-math.inf, math.inf)),
        (lambda m, total: pyo.exp(m.squares), (-math.inf, math.inf)),
        (lambda m, total: pyo.Expr_if(total >= 1, pyo.log(total), 0), (-math.inf, math.inf)),
    ],
)
def test_a_lifted_sum_has_only_the_bounds_that_keep_its_function_defined(term, bounds):
    m, x = vector(30, initialize=0.05)
    m.total, m.squares = pyo.Expression(expr=sum(x)), pyo.Expression(expr=sum(v**2 for v in x))
    m.f = pyo.Objective(expr=term(m, m.total))
    reading = read_model(m, lift=LONG)
    assert (reading.n_lifted, reading.problem.lower[-1], reading.problem.upper[-1]) == (1, *bounds)


def test_a_sum_in_a_branch_that_is_not_taken_may_be_undefined():
    m, x = vector(30, initialize=-1, bounds=(-2, -0.5))
    logarithms = pyo.exp(sum(pyo.log(v) for v in x))
    m.f = pyo.Objective(expr=pyo.Expr_if(x[0] >= 0, logarithms, 0) + sum(v**2 for v in x))
    assert decomp.solve(m).objective == pytest.approx(7.5, rel=1e-6)


def test_a_start_where_the_root_of_a_sum_is_infinitely_steep():
    model, slope = ball()
    for variable in model.x.values():
        variable.value = 0
    assert decomp.solve(model).objective == pytest.approx(-2 * slope, rel=1e-6)


@pytest.mark.parametrize("method", ["newton", "alc"])
def test_parts_lift_their_own_sums(method):
    """Each part adds the norm of 1 and its distances from k; by symmetry the best k is 2."""

    def build(size):
        m, x = vector(size, initialize=0)
        m.k = pyo.Var(initialize=0)
        m.same = pyo.Constraint(range(size), rule=lambda m, i: x[i] == m.k - 2 + (-1) ** i)
        m.f = pyo.Objective(expr=pyo.sqrt(1 + sum(v**2 for v in x)))
        return m

    sizes = 30, 4, 160
    result = decomp.solve_parts(build, sizes, links=lambda _, m: {"k": m.k}, method=method)
    assert result.linked["k"] == pytest.approx(2, abs=1e-4)
    assert result.objective == pytest.approx(sum(math.sqrt(1 + size) for size in sizes))
    assert [part.n_constraints for part in result.decomposition.blocks] == list(sizes)
