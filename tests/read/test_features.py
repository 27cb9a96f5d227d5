"""Each feature, by each method that applies, against an independent solve through the NL route."""

import pickle
from functools import cache

import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks.others import pounce
from pyomo_decomp.methods.catalogue import METHODS
from tests.read.features import FEATURES
from tests.support import COORDINATING, chain, names, printed, values

SPLIT = (*COORDINATING, "multiplier", "exterior-penalty")
UNCONSTRAINED = "sdm", "sdm-direct", "sdm-hybrid"


def objective_of(model):
    return sum(
        pyo.value(o)
        for o in {
            id(o): o for o in model.component_data_objects(pyo.Objective, active=True)
        }.values()
    )


@cache
def reference(name):
    model = FEATURES[name]()
    model.del_component("fs")  # the NL writer counts a referenced objective twice
    pyo.assert_optimal_termination(pounce().solve(model))
    return objective_of(model)


def worst_violation(model):
    rows = model.component_data_objects(pyo.Constraint, active=True)
    return max((-min(row.lslack(), row.uslack()) for row in rows), default=0)


@pytest.mark.parametrize(
    "method", [m for m in METHODS if m not in (*UNCONSTRAINED, "interior-penalty")]
)
@pytest.mark.parametrize("name", FEATURES)
def test_feature(name, method):
    model = FEATURES[name]()
    # CSSO and its baseline often fail on coupled blocks, as their paper found.
    result = decomp.solve(model, method=method, blocks=2 if method in SPLIT else 1)
    assert result.converged, result.message
    assert result.objective == pytest.approx(reference(name), rel=1e-5, abs=1e-5)
    assert objective_of(model) == pytest.approx(result.objective, rel=1e-12)
    assert worst_violation(model) < 1e-4


@pytest.mark.parametrize("method", [*UNCONSTRAINED, "interior-penalty"])
def test_bounds_only(method):
    result = decomp.solve(FEATURES["bounds_only"](), method=method, blocks=2)
    assert result.converged
    assert result.objective == pytest.approx(reference("bounds_only"), rel=1e-6)


@pytest.mark.parametrize("name", FEATURES)
def test_feature_through_an_external_solver(name):
    result = decomp.solve(FEATURES[name](), solver=pounce(), blocks=2, workers=1)
    assert result.converged, result.message
    assert result.objective == pytest.approx(reference(name), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_all_variables_fixed(method):
    model = chain()
    model.x.fix(1.0)
    result = decomp.solve(model, method=method, compare=True)
    assert (result.status, result.objective, result.rounds) == ("converged", 10, 0)
    model.x[0].fix(-5)
    result = decomp.solve(model, method=method)
    assert result.status == "infeasible"
    assert "'left'" in result.message


def test_unused_and_fixed_variables_keep_their_values():
    model = FEATURES["fixed_and_unused"]()
    assert decomp.solve(model).converged
    assert (model.unused.value, model.x[3].value) == (None, 1.2)


@pytest.mark.parametrize("method", COORDINATING)
def test_start_where_an_unbounded_variable_is_undefined(method):
    model = chain()
    model.y = pyo.Var()
    model.f.expr += model.y - 2 * pyo.log(model.y - 3)
    assert decomp.solve(model, method=method, blocks=2).converged
    assert model.y.value == pytest.approx(5, abs=1e-4)


def test_references_count_once():
    plan = decomp.decompose(FEATURES["references"](), blocks=1)
    assert names(plan.blocks[0].constraints) == ["b[1].c", "b[2].c", "left", "right"]
    assert len(plan.blocks[0].variables) == 7


@pytest.mark.parametrize("method", COORDINATING)
def test_sub_block(method):
    top = pyo.ConcreteModel()
    top.part = pyo.Block([1])
    top.part[1].transfer_attributes_from(chain())
    top.elsewhere = pyo.Constraint(expr=top.part[1].x[0] >= 100)
    top.other = pyo.Objective(expr=top.part[1].x[1])
    expected = chain()
    pounce().solve(expected)
    assert decomp.solve(
        top.part[1], method=method, blocks={"a": ["left"], "b": [top.part[1].right]}
    ).converged
    assert values(top) == pytest.approx(values(expected), abs=1e-4)


@pytest.mark.parametrize("method", ["newton", "alc", "sdmp"])
@pytest.mark.parametrize("named", [False, True])
def test_nesting_5000_deep(method, named):
    model, expected = chain(), chain()
    model.e = pyo.Expression(range(5000))
    level = model.x[0]
    for i in range(5000):
        level = (level + 1) * 0.5 if i % 2 else pyo.sqrt(level**2) * 2 - 1
        if named:
            model.e[i] = level
            level = model.e[i]
    for m, body in ((model, level), (expected, expected.x[0])):
        m.x[0].setlb(1e-3)
        m.c = pyo.Constraint(expr=body >= 0.9)
    pounce().solve(expected)
    assert decomp.solve(model, method=method, blocks=2).converged
    assert values(model) == pytest.approx(values(expected), abs=1e-4)


def test_expressions_that_double_at_each_level_do_not_explode():
    model = chain()
    model.e = pyo.Expression(range(60))
    for i in model.e:
        below = model.e[i - 1] if i else (model.x[0] - 5) ** 2
        model.e[i] = 0.5 * below + 0.5 * below
    model.f.expr = model.e[59] + sum(model.x[i] ** 2 for i in range(1, 5))
    assert decomp.solve(model).converged
    assert model.x[0].value == pytest.approx(5)


def test_sums_of_a_million_terms():
    model, expected = chain(), chain()
    model.f.expr += pyo.quicksum(model.x[i % 5] for i in range(10**6)) / 10**6
    model.long = pyo.Constraint(expr=pyo.quicksum(model.x[i % 2] for i in range(10**6)) >= 10**6)
    expected.f.expr += sum(expected.x.values()) / 5
    expected.long = pyo.Constraint(expr=expected.x[0] + expected.x[1] >= 2)
    pounce().solve(expected)
    result = decomp.solve(model, blocks=2)
    assert (result.status, result.objective) == (
        "converged",
        pytest.approx(pyo.value(expected.f), rel=1e-7),
    )


def with_suffixes(sense):
    model = FEATURES["ranged_and_reversed"]()
    model.equal = pyo.Constraint(expr=model.x[2] == 0.2 * model.x[1])
    model.x[0].setlb(0.3)
    model.x[3].setub(1.1)
    model.f.expr, model.f.sense = sense * model.f.expr, sense
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


def suffix_values(model):
    pairs = [(model.dual, row) for row in model.component_data_objects(pyo.Constraint)]
    return [
        suffix[key]
        for suffix, key in (
            *pairs,
            (model.ipopt_zL_out, model.x[0]),
            (model.ipopt_zU_out, model.x[3]),
        )
    ]


@pytest.mark.parametrize("method", [*SPLIT, "plugin"])
@pytest.mark.parametrize("sense", [1, -1])
def test_multiplier_suffixes_have_ipopts_signs(method, sense):
    model, expected = with_suffixes(sense), with_suffixes(sense)
    pounce().solve(expected)
    assert min(map(abs, suffix_values(expected)[-2:])) > 0.1
    if method == "plugin":
        model.solutions.load_from(pyo.SolverFactory("decomp").solve(model, load_solutions=False))
    else:
        assert decomp.solve(model, method=method, blocks=2).converged
    assert suffix_values(model) == pytest.approx(suffix_values(expected), abs=1e-3)


def test_a_solved_and_annotated_model_is_still_ordinary():
    model, plain = chain(), chain()
    decomp.annotate(model, blocks={"a": [model.left], "b": model.right}, method=decomp.ALC(w=2))
    assert printed(model) == printed(plain)
    assert decomp.solve(model).converged
    pounce().solve(plain)
    for copy in (model.clone(), pickle.loads(pickle.dumps(model))):
        result = decomp.solve(copy)
        assert (result.method, [block.name for block in result.decomposition.blocks]) == (
            "alc",
            ["a", "b"],
        )
        pyo.assert_optimal_termination(pounce().solve(copy))
        assert values(copy) == pytest.approx(values(plain), abs=1e-6)
