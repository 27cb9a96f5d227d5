import gc
import weakref

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_decomp as decomp
from benchmarks import planted
from pyomo_decomp.models import budget, control, estimation, geometric7, perceptron, tridia
from tests.support import names


def block_names(model, **options):
    return [block.name for block in decomp.decompose(model, **options).blocks]


@pytest.mark.parametrize(
    ("build", "count", "expected"),
    [
        (lambda: budget.build(3), None, ["unit[0]", "unit[1]", "unit[2]"]),
        (lambda: estimation.build(2), None, ["experiments[0]", "experiments[1]"]),
        (lambda: estimation.build(4), 2, ["experiments[0..1]", "experiments[2..3]"]),
        (control.build, None, ["t[0..5]", "t[5.1..10]"]),
        (tridia.build, None, ["x[1..10]", "x[11..20]"]),
        (perceptron.build, None, ["w[0,*]", "w[1,*]", "w[2,*]"]),
        (geometric7.build, None, ["z[3..5] + 1 more", "z[6..7] + 1 more"]),
        (geometric7.build, 1, ["whole model"]),
    ],
)
def test_blocks_are_named_for_what_they_hold(build, count, expected):
    assert block_names(build(), blocks=count) == expected


def test_a_flat_model_is_named_by_its_variables():
    m = pyo.ConcreteModel()
    m.height, m.width, m.price = pyo.Var(), pyo.Var(), pyo.Var()
    m.sold = pyo.Var(["north", "south"])
    m.area = pyo.Constraint(expr=m.height * m.width >= 1)
    m.market = pyo.Constraint(expr=m.price * (m.sold["north"] + m.sold["south"]) <= 1)
    m.depth = pyo.Var()
    m.volume = pyo.Constraint(expr=m.depth * m.width >= 1)
    assert block_names(m) == ["height + 2 more", "sold + 1 more"]


def test_members_that_print_alike_still_give_unique_names():
    class Site:
        def __str__(self):
            return "site"

    m = pyo.ConcreteModel()
    m.x = pyo.Var([Site(), Site()])
    m.f = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    assert block_names(m) == ["x[site]", "x[site] (block 2)"]


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([None, 2, 5, 9]))
def test_a_name_begins_with_a_variable_of_its_block_and_counts_the_rest(seed, count):
    plan = decomp.decompose(planted.build(seed)[0], blocks=count)
    for block in plan.blocks:
        lead, _, others = block.name.partition(" + ")
        ends = [int(end) for end in lead.removeprefix("x[").removesuffix("]").split("..")]
        run, owned = set(range(ends[0], ends[-1] + 1)), {v.index() for v in block.variables}
        assert run <= owned
        assert len(owned - run) == int(others.removesuffix(" more") or 0)


@pytest.mark.parametrize("name", ["block 2", "experiments 1", "experiments[1]"])
def test_the_names_of_the_first_release_still_select(name):
    submodel = decomp.decompose(estimation.build(3)).submodel(name)
    assert {index[0] for index in submodel.a} == {1}


@pytest.mark.parametrize("name", ["block 0", "block 4", "experiments 3", "experiments", 1])
def test_a_block_that_is_not_there_is_refused(name):
    with pytest.raises(decomp.OptionError, match="There is no block"):
        decomp.decompose(estimation.build(3)).submodel(name)


def test_a_given_name_beats_a_position():
    plan = decomp.decompose(geometric7.build(), blocks={"block 2": ["g1", "h1"], "b": ["g2", "h2"]})
    assert names(plan.submodel("block 2").component_data_objects(pyo.Constraint)) == ["g1", "h1"]


def test_names_follow_a_renamed_block_and_do_not_keep_the_model_alive():
    model = budget.build(2)
    assert block_names(model)[0] == "unit[0]"
    units = model.unit
    model.del_component(units)
    model.plant = units
    assert block_names(model)[0] == "plant[0]"
    alive = weakref.ref(model)
    del model, units
    gc.collect()
    assert alive() is None


def test_timestamps_keep_their_seconds():
    m = pyo.ConcreteModel()
    m.at = pyo.Block([1.7e9 + second for second in range(4)])
    for each in m.at.values():
        each.x, each.y = pyo.Var(), pyo.Var()
        each.curve = pyo.Constraint(expr=each.x * each.y == 1)
    assert block_names(m, blocks=2) == ["at[1700000000..1700000001]", "at[1700000002..1700000003]"]
