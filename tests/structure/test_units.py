import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_decomp as decomp
from tests.structure.flowsheets import flowsheet

LOOP = "mixer", "heater", "reactor", "cooler", "flash", "splitter"


def homes(plan, unit):
    """The blocks that own one of the unit's variables or constraints."""
    inside = {id(c) for c in unit.component_data_objects((pyo.Var, pyo.Constraint))}
    return {
        block.name
        for block in plan.blocks
        if inside & set(map(id, [*block.variables, *block.constraints]))
    }


@settings(max_examples=25)
@given(
    st.lists(st.integers(2, 10), min_size=6, max_size=6),
    st.permutations(LOOP),
    st.sampled_from([None, 2, 3, 6]),
)
def test_no_unit_is_split(sizes, declared, count):
    model = flowsheet(dict(zip(LOOP, sizes, strict=True)), declared)
    plan = decomp.decompose(model, blocks=count)
    assert len(plan.blocks) == (count or 2)
    assert [name for name in LOOP if len(homes(plan, model.fs.component(name))) > 1] == []
    leads = [block.name.partition(" + ")[0] for block in plan.blocks]
    assert all(homes(plan, model.find_component(lead)) for lead in leads)
    assert set(leads) <= {f"fs.{name}" for name in LOOP}


def test_one_block_for_each_unit_when_that_many_are_asked_for():
    plan = decomp.decompose(flowsheet(), blocks=4)
    assert [b.name for b in plan.blocks] == ["fs.mixer", "fs.heater", "fs.reactor", "fs.flash"]
    assert len(plan.shared_variables) == 4 * 3


def test_units_are_grouped_by_their_streams_and_not_as_declared():
    sizes = dict.fromkeys(LOOP, 5)
    plan = decomp.decompose(flowsheet(sizes, declared=[*LOOP[::2], *LOOP[1::2]]))
    # A loop falls into two with two streams cut, and with no fewer.
    assert len(plan.shared_variables) == 2 * 3


def test_a_small_unit_joins_a_neighbour():
    m = pyo.ConcreteModel()
    m.price = pyo.Var(initialize=1)

    def plant(b, i):
        b.x = pyo.Var(range(20), initialize=1)
        b.c = pyo.Constraint(range(19), rule=lambda b, j: b.x[j] * b.x[j + 1] <= m.price)

    m.plant = pyo.Block(range(5), rule=plant)
    m.meter = pyo.Block()
    m.meter.reading = pyo.Var()
    m.meter.c = pyo.Constraint(expr=m.meter.reading == m.plant[3].x[0])
    plan = decomp.decompose(m)
    assert homes(plan, m.meter) == {"plant[3] + 1 more"}
    assert len(plan.blocks) == 5


def test_a_dominant_column_is_cut_between_its_trays():
    model = flowsheet({"mixer": 4}, trays=12)
    plan = decomp.decompose(model)
    assert len(homes(plan, model.fs.column)) == 2
    assert {len(homes(plan, u)) for u in (model.fs.mixer, *model.fs.column.tray.values())} == {1}
    assert all(block.name.startswith("fs.column.tray[") for block in plan.blocks)


def test_a_dominant_unit_is_cut_and_the_others_stay_whole():
    model = flowsheet({"mixer": 2, "heater": 2, "reactor": 100})
    plan = decomp.decompose(model)
    assert [len(homes(plan, u)) for u in (model.fs.mixer, model.fs.heater)] == [1, 1]
    assert len(homes(plan, model.fs.reactor)) == 2


def test_a_cut_flowsheet_takes_the_rounds_of_a_single_block():
    model = flowsheet()
    cut, whole = decomp.solve(model), decomp.solve(flowsheet(), blocks=1)
    assert len(cut.decomposition.blocks) == 2
    assert cut.rounds == whole.rounds
    # Each of four units passes on 0.9, so the loop carries the sum of a geometric series.
    assert model.fs.flash.outlet.flow["b"].value == pytest.approx(0.9**4 / (1 - 0.9**4))


def periods(hours, size=10):
    m = pyo.ConcreteModel()

    def hour(b, t):
        b.x = pyo.Var(range(size), initialize=1)
        b.c = pyo.Constraint(range(size - 1), rule=lambda b, j: b.x[j] * b.x[j + 1] >= 1)

    m.hour = pyo.Block(range(hours), rule=hour)
    m.ramp = pyo.Block(range(1, hours))
    for t, link in m.ramp.items():
        link.c = pyo.Constraint(expr=m.hour[t].x[0] - m.hour[t - 1].x[0] <= 1)
    m.f = pyo.Objective(expr=sum(x**2 for b in m.hour.values() for x in b.x.values()))
    return m


def test_periods_are_cut_into_runs():
    plan = decomp.decompose(periods(24), blocks=4)
    assert [b.name for b in plan.blocks] == [f"hour[{t}..{t + 5}]" for t in (0, 6, 12, 18)]
    assert len(plan.shared_variables) == 3


def test_blocks_that_hold_rows_alone_draw_their_variables():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(12), initialize=1)
    m.case = pyo.Block(["dry", "wet"])
    for first, b in zip((0, 6), m.case.values(), strict=True):
        b.c = pyo.ConstraintList()
        for j in range(first, first + 5):
            b.c.add(m.x[j] * m.x[j + 1] >= 1)
    plan = decomp.decompose(m)
    assert {b.name: len(b.variables) for b in plan.blocks} == {"case[dry]": 6, "case[wet]": 6}


def test_blocks_that_only_sort_variables_by_kind_are_not_followed():
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(40)
    m.thermal, m.electrical = pyo.Block(), pyo.Block()
    m.thermal.x, m.electrical.x = pyo.Var(m.t), pyo.Var(m.t)
    m.c = pyo.Constraint(
        range(2, 41), rule=lambda m, t: m.thermal.x[t] == m.thermal.x[t - 1] + m.electrical.x[t]
    )
    plan = decomp.decompose(m)
    assert [b.name for b in plan.blocks] == ["t[1..20]", "t[21..40]"]
    assert len(plan.shared_variables) == 1
