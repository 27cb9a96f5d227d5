"""Methods by name, with no tuning."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_decomp as decomp
from benchmarks import planted
from benchmarks.others import pounce
from pyomo_decomp.methods.penalty.implicit import find_states
from pyomo_decomp.methods.sdm.colour import colours
from pyomo_decomp.models import (
    budget,
    coupled_qp,
    geometric7,
    geometric14,
    perceptron,
    portal_frame,
    rosenbrock,
    sdmp1,
    sdmp2,
    sdmp3,
    shankar1,
    shankar2,
    shankar3,
    wood,
)
from pyomo_decomp.read.model import read_model
from tests.independent import kkt_errors
from tests.support import COORDINATING, chain, names, values

ALC_FORMS = [
    decomp.ALC(form=f, inner=i)
    for f in ("centralised", "distributed")
    for i in ("admom", "inmom", "enmom")
]


def optimum(model):
    pyo.assert_optimal_termination(pounce().solve(model))
    return pyo.value(next(model.component_data_objects(pyo.Objective)))


@pytest.mark.parametrize("factor", [1, 1e4, 1e-4])
@pytest.mark.parametrize("method", COORDINATING)
@pytest.mark.parametrize("module", [geometric7, geometric14, sdmp1, sdmp2, sdmp3])
def test_papers_problems_at_any_objective_scale(module, method, factor):
    for blocks in (None, *([module.blocks()] if hasattr(module, "blocks") else [])):
        model = module.build()
        model.f.expr *= factor
        result = decomp.solve(model, method=method, blocks=blocks)
        assert result.converged, result.message
        assert len(result.decomposition.blocks) > 1
        assert result.objective / factor == pytest.approx(module.OPTIMUM, abs=1e-5)


@pytest.mark.parametrize("blocks", [None, portal_frame.blocks()], ids=["detected", "24 shared"])
@pytest.mark.parametrize("method", ["alc", "dual-admm", "newton"])
def test_portal_frame_from_its_fixed_start(method, blocks):
    model = portal_frame.build()
    result = decomp.solve(model, method=method, blocks=blocks, workers=1)
    assert result.converged
    assert result.objective == pytest.approx(portal_frame.OPTIMUM, rel=0.01)
    assert max(kkt_errors(model)) < 1e-5


def test_portal_frame_model_gives_the_reference_sections():
    model = portal_frame.build()
    assert optimum(model) == pytest.approx(0.1296653, rel=1e-6)
    millimetres = 1000 * np.array(portal_frame.dimensions(model, 1))
    assert millimetres == pytest.approx([358.473, 68.724, 165.8, 40, 8.29, 8.862], abs=2e-3)


@pytest.mark.parametrize("method", ["sdmp", "alc", "dual-admm"])
@pytest.mark.parametrize("module", [shankar1, shankar2, shankar3])
def test_all_of_shankars_cells(module, method):
    for beta, expected in module.OPTIMA.items():
        for start in module.STARTS:
            result = decomp.solve(module.build(beta, start), method=method, blocks=module.blocks())
            assert (result.status, result.objective) == (
                "converged",
                pytest.approx(expected, rel=1e-5),
            )


def with_budget(relation):
    model = budget.build(5)
    body = model.budget.body + 1
    model.budget.set_value({"<=": body <= 6, "==": body == 6, "slack": (-3, body, 600)}[relation])
    return model


@pytest.mark.parametrize("method", [*ALC_FORMS, *COORDINATING], ids=str)
@pytest.mark.parametrize("relation", ["<=", "==", "slack"])
def test_coupling_constraints(method, relation):
    result = decomp.solve(with_budget(relation), method=method, tol=1e-5)
    assert names(result.decomposition.coupling_constraints) == ["budget"]
    assert result.converged, result.message
    assert result.objective == pytest.approx(optimum(with_budget(relation)), rel=1e-4)


@pytest.mark.parametrize(
    ("method", "relation"),
    [
        *((decomp.DualADMM.published(), relation) for relation in ("<=", "==", "slack")),
        *((decomp.ALC.published(w=0.5), relation) for relation in ("<=", "==")),
    ],
    ids=str,
)
def test_published_forms_with_coupling_constraints(method, relation):
    result = decomp.solve(with_budget(relation), method=method, tol=1e-5)
    assert result.objective == pytest.approx(optimum(with_budget(relation)), rel=1e-4)


def test_published_alc_stops_at_once_on_a_slack_row():
    """Its rule looks only at consistency, which a slack row has from the start."""
    result = decomp.solve(with_budget("slack"), method=decomp.ALC.published(w=0.5), tol=1e-5)
    assert (result.status, result.rounds) == ("stalled", 1)


@pytest.mark.parametrize("method", ALC_FORMS, ids=str)
def test_every_alc_with_a_variable_in_four_blocks(method):
    model, point = planted.build(4, bend=0)
    assert decomp.solve(model, method=method, blocks=4).converged
    assert values(model) == pytest.approx(point, abs=1e-4)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([*COORDINATING, "auto"]), st.integers(2, 4))
def test_planted_optimum_of_a_convex_problem_is_found(seed, method, blocks):
    model, point = planted.build(seed, blocks=3, size=4, bend=0, scale_decades=3)
    result = decomp.solve(model, method=method, blocks=blocks)
    assert result.converged, result.message
    assert values(model) == pytest.approx(point, abs=1e-3)


@pytest.mark.parametrize("method", ["alc", "dual-admm", "sdmp"])
def test_a_block_that_is_unbounded_at_the_first_penalty(method):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(initialize=0.1) for _ in range(3))
    m.a, m.b = pyo.Constraint(expr=m.x == m.y), pyo.Constraint(expr=m.z == m.y)
    m.f = pyo.Objective(expr=-50 * m.x**2 + 51 * m.z**2 - 2 * m.z)
    assert decomp.solve(m, method=method, blocks={"a": ["a", "x"], "b": ["b", "z"]}).converged
    assert m.y.value == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("method", ["sdm", "sdm-direct", "sdm-hybrid"])
def test_sdm_respects_bounds(method):
    model = rosenbrock.build(6)
    for i in (1, 3, 5):
        model.x[i].setub(0.5)
    assert decomp.solve(model, method=method).converged
    assert values(model) == pytest.approx([0.5, 0.25] * 3, abs=1e-6)


@pytest.mark.parametrize("method", ["sdm", "sdm-direct", "sdm-hybrid"])
def test_perceptron(method):
    result = decomp.solve(perceptron.build(), method=method)
    assert (result.status, result.objective) == (
        "converged",
        pytest.approx(optimum(perceptron.build()), rel=1e-6),
    )


def test_one_variable_blocks_need_few_colours():
    problem = read_model(wood.build(4000)).problem
    assert 2 <= len(colours(problem, np.arange(4000))) <= 3


@pytest.mark.parametrize("inner", ["sdm", "sdm-direct", "sdm-hybrid"])
def test_sdm_as_the_inner_loop_of_sdmp(inner):
    result = decomp.solve(geometric7.build(), method=decomp.SDMP(inner=inner))
    assert (result.status, result.objective) == (
        "converged",
        pytest.approx(geometric7.OPTIMUM, abs=1e-5),
    )


@pytest.mark.parametrize("blocks", [1, coupled_qp.blocks()], ids=["one", "many"])
@pytest.mark.parametrize("method", ["multiplier", "exterior-penalty"])
def test_penalty_family(method, blocks):
    result = decomp.solve(coupled_qp.build(), method=method, blocks=blocks)
    assert (result.status, result.objective) == (
        "converged",
        pytest.approx(optimum(coupled_qp.build()), rel=1e-5),
    )


@pytest.mark.parametrize("blocks", [1, 2])
def test_interior_penalty(blocks):
    result = decomp.solve(chain(), method="interior-penalty", blocks=blocks)
    assert (result.status, result.objective) == (
        "converged",
        pytest.approx(optimum(chain()), rel=1e-5),
    )
    infeasible = chain()
    infeasible.x[0] = -9
    with pytest.raises(decomp.ModelError, match="'left' is not strictly satisfied"):
        decomp.solve(infeasible, method="interior-penalty")


def test_implicit_constraints_on_the_portal_frame():
    result = decomp.solve(
        portal_frame.build(), method=decomp.SDMP(states="auto"), blocks=portal_frame.blocks()
    )
    assert (result.status, result.objective) == (
        "converged",
        pytest.approx(portal_frame.OPTIMUM, rel=0.01),
    )


@pytest.mark.parametrize("external", [False, True])
def test_named_states_are_solved_for_and_their_bounds_hold(external):
    def build():
        m = chain()
        m.u = pyo.Var(bounds=(None, 0.8), initialize=0)
        m.state = pyo.Constraint(expr=(1 + m.x[0] ** 2) * m.u == m.x[4])
        return m

    model = build()
    method = decomp.SDMP(states=[model.u])
    early = decomp.solve(
        build(), method=method, blocks=2, max_rounds=2, solver=pounce() if external else None
    )
    assert "state" not in [
        offender.name for offender in early.worst_constraints if offender.amount > 1e-8
    ]
    result = decomp.solve(
        model, method=method, blocks=2, solver=pounce() if external else None, workers=1
    )
    assert result.converged
    assert model.u.value == pytest.approx(0.8, abs=1e-6)
    assert max(kkt_errors(model)) < 1e-5


def test_direct_sensitivities_equal_differences():
    reading = read_model(portal_frame.build())
    system, x = find_states(reading, "auto"), reading.start.copy()
    design = np.setdiff1d(np.arange(len(x)), system.states)
    assert {reading.variables[i].local_name for i in design} == set(portal_frame.DIMENSIONS)
    moved = [x + step * np.eye(len(x))[design[0]] for step in (1e-5, -1e-5)]
    assert all(system.solve(point) for point in moved)
    expected = (moved[0] - moved[1])[system.states] / 2e-5
    assert system.sensitivities(x, design)[:, 0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", [decomp.ALC, decomp.DualADMM, decomp.SDMP])
def test_search_within_blocks_finds_the_deeper_well(kind):
    def run(**search):
        model = chain()
        model.w = pyo.Var(bounds=(-2, 2), initialize=1)
        model.f.expr += 5 * (model.w**2 - 1) ** 2 + model.w + 0.01 * model.w * model.x[0]
        result = decomp.solve(model, method=kind(**search), blocks=2)
        assert result.converged
        return model.w.value, result.evaluations

    assert run()[0] > 0
    assert run(starts=5, seed=1)[0] < 0
    assert run(starts=5, seed=1) == run(starts=5, seed=1)


def tiny_row(m):
    m.c = pyo.Constraint(expr=1e-8 * (m.x[0] - m.x[4]) == 0)
    return lambda plain: plain.add_component("c", pyo.Constraint(expr=plain.x[0] == plain.x[4]))


def redundant_rows(m):
    m.c = pyo.Constraint(range(1, 5), rule=lambda m, power: m.x[2] ** power == 1)
    return lambda plain: plain.x[2].fix(1)


def mixed_units(m):
    m.flow, m.power = pyo.Var(bounds=(0, 1e-2)), pyo.Var()
    m.pump = pyo.Constraint(expr=m.power == 1e10 * m.flow)
    m.need = pyo.Constraint(expr=m.power == 1e6 * (m.x[0] - 1))
    return lambda plain: plain.x[0].setlb(1)


@pytest.mark.parametrize("method", ["newton", "alc", "dual-admm"])
@pytest.mark.parametrize("change", [tiny_row, redundant_rows, mixed_units])
def test_awkward_form_gives_the_answer_of_the_plain_one(change, method):
    model, plain = chain(), chain()
    change(model)(plain)
    result = decomp.solve(model, method=method, blocks={"L": ["left"], "R": ["right"]})
    assert (result.status, result.objective) == (
        "converged",
        pytest.approx(optimum(plain), rel=1e-5),
    )
