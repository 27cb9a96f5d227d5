import random
from collections import Counter
from itertools import pairwise

import networkx as nx
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.visitor import identify_variables, replace_expressions

import pyomo_decomp as decomp
from benchmarks import planted
from pyomo_decomp.models import (
    budget,
    control,
    coupled_qp,
    dixon,
    estimation,
    geometric7,
    perceptron,
    portal_frame,
    powell,
    rosenbrock,
    sdmp1,
    sdmp3,
    wood,
)
from tests.support import chain, names


def disguised(model):
    """The problem as one flat Var and one shuffled ConstraintList, and the way back."""
    shuffle, flat = random.Random(0).sample, pyo.ConcreteModel()
    variables = list(model.component_data_objects(pyo.Var))
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    flat.v, flat.c, new, old = pyo.VarList(), pyo.ConstraintList(), {}, {}
    for variable in shuffle(variables, len(variables)):
        twin = new[id(variable)] = flat.v.add()
        twin.bounds, twin.value, twin.fixed = variable.bounds, variable.value, variable.fixed
        old[twin.name] = variable
    for row in shuffle(rows, len(rows)):
        old[flat.c.add(replace_expressions(row.expr, new)).name] = row
    objective = next(model.component_data_objects(pyo.Objective))
    flat.o = pyo.Objective(expr=replace_expressions(objective.expr, new), sense=objective.sense)
    return flat, old


def plan_of(model, disguise, **options):
    """A decomposition, and a function from its components to the original model's."""
    if not disguise:
        return decomp.decompose(model, **options), lambda components: components
    flat, old = disguised(model)
    return decomp.decompose(flat, **options), lambda components: [old[c.name] for c in components]


def test_geometric_splits_at_z5():
    plan = decomp.decompose(geometric7.build())
    assert names(plan.shared_variables) == ["z[5]"]
    assert [names(block.constraints) for block in plan.blocks] == [["g1", "h1"], ["g2", "h2"]]


def test_potential_sets_of_the_sdmp_paper():
    def sets(model, blocks):
        return [
            names(block.potential_set) for block in decomp.decompose(model, blocks=blocks).blocks
        ]

    assert sets(sdmp1.build(), sdmp1.blocks()) == [["h1"], [], ["h2"], ["h2"]]
    first, second = ["g[1]", "g[2]", "g[3]"], ["g[4]", "g[5]", "g[6]"]
    assert sets(sdmp3.build(), sdmp3.blocks()) == [first, second]
    assert sets(sdmp3.build(), sdmp1.blocks()) == [first, first, second, second]
    boxed = wood.build(4)
    boxed.box = pyo.Constraint(range(1, 5), rule=lambda m, i: (-10, m.x[i], 10))
    assert sets(boxed, sdmp1.blocks()) == [[f"box[{i}]"] for i in range(1, 5)]


@pytest.mark.parametrize("disguise", [False, True])
@pytest.mark.parametrize("experiments", [2, 12])
def test_estimation_shares_its_constants(experiments, disguise):
    plan, original = plan_of(estimation.build(experiments), disguise)
    assert names(original(plan.shared_variables)) == [f"k[{i}]" for i in range(4)]
    assert (len(plan.blocks), plan.coupling_constraints) == (experiments, [])


@pytest.mark.parametrize("disguise", [False, True])
@pytest.mark.parametrize("blocks", [None, 5])
def test_control_is_cut_along_time(blocks, disguise):
    model = control.build(150)
    plan, original = plan_of(model, disguise, blocks=blocks)
    # What belongs to t = 0 is joined to nothing else, and may go anywhere.
    times = [
        [v.index() for v in original(block.variables) if v.index() > 0] for block in plan.blocks
    ]
    spans = sorted((min(t), max(t)) for t in times)
    assert len(spans) > 1
    assert all(end <= start + 0.14 for (_, end), (start, _) in pairwise(spans))
    assert len(plan.shared_variables) <= 2 * (len(spans) - 1)


@pytest.mark.parametrize("disguise", [False, True])
@pytest.mark.parametrize(("units", "blocks"), [(4, None), (40, None), (40, 2), (40, 3)])
def test_budget_row_is_the_only_coupling(units, blocks, disguise):
    model = budget.build(units)
    plan, original = plan_of(model, disguise, blocks=blocks)
    assert (names(original(plan.coupling_constraints)), plan.shared_variables) == (["budget"], [])
    assert len(plan.blocks) == (blocks or units)


@pytest.mark.parametrize(
    ("module", "group"), [(powell, 4), (dixon, 10), (wood, 4), (rosenbrock, 2)]
)
def test_uncoupled_groups(module, group):
    plan = decomp.decompose(module.build(40))
    assert [len(block.variables) for block in plan.blocks] == [group] * (40 // group)
    assert not plan.shared_variables


def test_perceptron_splits_by_output_node():
    plan = decomp.decompose(perceptron.build(outputs=3))
    nodes = [sorted({v.index()[0] for v in block.variables}) for block in plan.blocks]
    assert sorted(nodes) == [[0], [1], [2]]
    assert [len(block.variables) for block in plan.blocks] == [5, 5, 5]


def test_portal_frame_split_shares_24():
    assert (
        len(decomp.decompose(portal_frame.build(), blocks=portal_frame.blocks()).shared_variables)
        == 24
    )


def test_no_useful_split_is_said():
    result = decomp.solve(coupled_qp.build())
    assert len(result.decomposition.blocks) == 1
    assert "No useful split" in str(result.decomposition)
    assert "single block" in result.message


def test_detection_is_deterministic_and_explained():
    first, second = (decomp.decompose(planted.build(3, blocks=9)[0], blocks=4) for _ in range(2))
    assert [names(b.variables) for b in first.blocks] == [names(b.variables) for b in second.blocks]
    assert len(first.candidates) > 1
    assert all(candidate.title in str(first) for candidate in first.candidates)


def test_mapping_takes_slices_and_places_the_rest():
    model = estimation.build(4)
    plan = decomp.decompose(
        model, blocks={"first": [model.a[0, :], model.a[1, :]], "rest": ["a[2,*]", "euler[3,*,*]"]}
    )
    assert {v.index()[0] for v in plan.blocks[0].variables if v.name[0] == "b"} == {0, 1}
    assert len(plan.shared_variables) == 4


def test_decorator_gives_defaults_that_a_call_overrides():
    build = decomp.decomposed(blocks={"L": ["left"], "R": ["right"]}, method="dual-admm")(chain)
    assert isinstance(build(), pyo.ConcreteModel)
    result = decomp.solve(build())
    assert (result.method, [block.name for block in result.decomposition.blocks]) == (
        "dual-admm",
        ["L", "R"],
    )
    assert decomp.solve(build(), method="alc", blocks=1).method == "alc"


def test_incidence_graph():
    graph = decomp.decompose(geometric7.build()).incidence_graph()
    assert nx.is_bipartite(graph)
    busiest = max((node for node in graph if node[0] == "variable"), key=graph.degree)
    assert (graph.nodes[busiest]["component"].name, graph.degree[busiest]) == ("z[5]", 4)


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.integers(2, 7),
    st.integers(4, 8),
    st.sampled_from([None, 1, 2, 3, 5, 8]),
)
def test_every_row_and_term_is_covered_once(seed, blocks, size, count):
    model = planted.build(seed, blocks, size)[0]
    plan = decomp.decompose(model, blocks=count)
    assert count in (None, len(plan.blocks))
    rows = [
        *plan.coupling_constraints,
        *(row for block in plan.blocks for row in block.constraints),
    ]
    assert names(rows) == names(model.c.values())
    assert names(v for block in plan.blocks for v in block.variables) == names(model.x.values())

    # With the coordination terms off, the submodels' objectives add up to the model's.
    total, holders = 0, Counter()
    for block in plan.blocks:
        submodel = plan.submodel(block.name, decomp.ADMM.published())
        if hasattr(submodel, "coordination"):
            submodel.coordination.penalty.store_values(0)
        total += pyo.value(submodel.objective)
        holders.update(names(submodel.x.values()))
        own = set(names(block.variables))
        touching = [
            row for row in model.c.values() if own & set(names(identify_variables(row.body)))
        ]
        assert names(block.potential_set) == names(touching)
    assert total == pytest.approx(pyo.value(model.f))
    assert names(plan.shared_variables) == sorted(
        name for name, held in holders.items() if held > 1
    )
