import pyomo.environ as pyo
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
