"""Flowsheets laid out as IDAES lays them out, in plain Blocks, Ports and Arcs."""

from itertools import pairwise

import pyomo.environ as pyo
from pyomo.network import Arc, Port

SPECIES = "a", "b", "c"


def _state(block, properties):
    """A property block: flows, and a chain of `properties` that follow from them."""
    block.flow = pyo.Var(SPECIES, initialize=1.0)
    block.property = pyo.Var(range(properties), initialize=1.0)

    @block.Constraint(range(properties))
    def correlation(b, i):
        return b.property[i] == pyo.sqrt(1 + (b.property[i - 1] if i else b.flow["a"]) ** 2)


def unit(block, properties=4, inlets=1, passed=0.9):
    """It adds up its inlets, and passes on the fraction `passed`."""
    volume = block.control_volume = pyo.Block()
    volume.properties_in = pyo.Block(range(inlets), rule=lambda b, _: _state(b, properties))
    volume.properties_out = pyo.Block(rule=lambda b: _state(b, properties))
    volume.balance = pyo.Constraint(
        SPECIES,
        rule=lambda v, j: (
            v.properties_out.flow[j] == passed * sum(b.flow[j] for b in v.properties_in.values())
        ),
    )
    block.inlet = Port(range(inlets), rule=lambda _, i: {"flow": volume.properties_in[i].flow})
    block.outlet = Port(initialize={"flow": volume.properties_out.flow})


def column(block, trays):
    block.tray = pyo.Block(range(trays), rule=lambda b, _: unit(b))
    for i, (above, below) in enumerate(pairwise(block.tray.values())):
        block.add_component(f"down{i}", Arc(source=above.outlet, destination=below.inlet[0]))
    block.inlet = Port([0], rule=lambda b, _: {"flow": b.tray[0].inlet[0].flow})
    block.outlet = Port(initialize={"flow": block.tray[trays - 1].outlet.flow})


def flowsheet(sizes=None, declared=None, trays=0):
    """A loop from `mixer`, which has a feed, through the other units and back.

    `sizes` gives each unit's number of properties, in the order of the loop. With `trays`, a
    column comes last.
    """
    sizes = sizes or {"mixer": 4, "heater": 4, "reactor": 8, "flash": 8}
    m = pyo.ConcreteModel()
    fs = m.fs = pyo.Block()
    for name in declared or sizes:
        fs.add_component(name, pyo.Block())
        unit(fs.component(name), sizes[name], inlets=2 if name == "mixer" else 1)
    loop = [fs.component(name) for name in sizes]
    if trays:
        fs.column = pyo.Block(rule=lambda b: column(b, trays))
        loop.append(fs.column)
    for i, (source, sink) in enumerate(pairwise([*loop, fs.mixer])):
        fs.add_component(f"s{i}", Arc(source=source.outlet, destination=sink.inlet[0]))
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    fs.mixer.inlet[1].flow.fix(1.0)
    return m
