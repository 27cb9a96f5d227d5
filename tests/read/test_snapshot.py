import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)

from pyomo_decomp.read.snapshot import Snapshot


class Unit(ExternalGreyBoxModel):
    def input_names(self):
        return ["feed"]

    def output_names(self):
        return ["product"]


def test_changes_are_found_in_every_kind_of_block():
    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=Unit())
    m.box.inputs["feed"].fix(1)
    m.hour = pyo.Block(range(2))
    m.hour[1].price = pyo.Param(range(2), initialize=3.0, mutable=True)
    m.prices = pyo.Reference(m.hour[1].price[:])
    before = Snapshot(m)
    m.box.outputs["product"].value = 7
    assert before.changes(Snapshot(m)) == []
    m.box.inputs["feed"].value, m.prices[0].value = 2, 4.0
    m.box.deactivate()
    changed = [component.name for component in before.changes(Snapshot(m))]
    assert changed == ["hour[1].price[0]", "box.inputs[feed]", "box"]


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.x[1].fix(),
        lambda m: m.x[1].setlb(-2),
        lambda m: m.x[1].setub(2),
        lambda m: setattr(m.x[1], "domain", pyo.NonNegativeReals),
        lambda m: m.x[0].set_value(5),
        lambda m: m.add_component("y", pyo.Var()),
        lambda m: m.p.set_value(2),
        lambda m: m.rows[1].deactivate(),
        lambda m: m.rows[1].set_value(m.x[1] <= 3),
        lambda m: m.rows.add(m.x[1] <= 3),
        lambda m: m.del_component(m.rows),
        lambda m: setattr(m.f, "sense", pyo.maximize),
    ],
)
def test_a_snapshot_is_current_until_anything_changes(change):
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(range(2), initialize=1), pyo.Param(initialize=1, mutable=True)
    m.x[0].fix()
    m.rows, m.f = pyo.ConstraintList(), pyo.Objective(expr=m.x[1] ** 2)
    m.rows.add(m.x[0] + m.x[1] >= m.p)
    snapshot = Snapshot(m)
    m.x[1].value = 7
    assert snapshot.is_current(m)
    change(m)
    assert not snapshot.is_current(m)
    assert snapshot.changes(Snapshot(m))
