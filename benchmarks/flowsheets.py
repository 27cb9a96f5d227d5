"""Benzene and toluene flowsheets from IDAES's model library, initialised by IDAES's own routines.

Initialisation is slow; benchmarks/cache.py can keep its values.
"""

import logging

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.initialization import propagate_state
from idaes.core.util.scaling import calculate_scaling_factors
from idaes.models.flowsheets import demo_flowsheet
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.unit_models import (
    Flash,
    Heater,
    HeatExchanger1D,
    HeatExchangerFlowPattern,
    Mixer,
    MomentumMixingType,
    Separator,
)
from idaes.models_extra.column_models import TrayColumn
from idaes.models_extra.column_models.condenser import CondenserType, TemperatureSpec
from pyomo.network import Arc

from benchmarks.cache import cached
from benchmarks.others import pounce_as_ipopt

ATMOSPHERE = 101_325

logging.getLogger("idaes").setLevel(logging.ERROR)
logging.getLogger("idaes.init").setLevel(logging.ERROR)


def _initialise(model, name, routine):
    def initialised_values():
        with pounce_as_ipopt():
            routine(model)
        return {v.name: v.value for v in model.component_data_objects(pyo.Var)}

    values = cached(name, initialised_values)
    for variable in model.component_data_objects(pyo.Var):
        if not variable.fixed:
            variable.set_value(values[variable.name], skip_validation=True)


def _flowsheet(name, phases=("Liq", "Vap")):
    m = pyo.ConcreteModel(name)
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.mixture = BTXParameterBlock(valid_phase=phases, activity_coeff_model="Ideal")
    return m


def _fix_stream(port, flow, temperature, benzene):
    port.flow_mol.fix(flow)
    port.temperature.fix(temperature)
    port.pressure.fix(ATMOSPHERE)
    port.mole_frac_comp[0, "benzene"].fix(benzene)
    port.mole_frac_comp[0, "toluene"].fix(1 - benzene)


def _column(trays):
    m = _flowsheet("tray column")
    m.fs.column = column = TrayColumn(
        property_package=m.fs.mixture,
        number_of_trays=trays,
        feed_tray_location=trays // 2,
        condenser_type=CondenserType.totalCondenser,
        condenser_temperature_spec=TemperatureSpec.atBubblePoint,
    )
    _fix_stream(column.feed, flow=40, temperature=368, benzene=0.5)
    column.condenser.condenser_pressure.fix(ATMOSPHERE)
    column.condenser.reflux_ratio.fix(1.4)
    column.reboiler.boilup_ratio.fix(1.3)
    _initialise(m, f"column-{trays}", lambda m: m.fs.column.initialize())
    return m


def column_simulation(trays=10):
    """A square problem: the steady state at a reflux ratio of 2, from that at 1.4."""
    m = _column(trays)
    m.fs.column.condenser.reflux_ratio.fix(2.0)
    return m


def column_optimisation(trays=10):
    """The least reboiler duty, in MW, that makes both products 95 % pure."""
    m = _column(trays)
    condenser, reboiler = m.fs.column.condenser, m.fs.column.reboiler
    for ratio in (condenser.reflux_ratio, reboiler.boilup_ratio):
        ratio.unfix()
        ratio.bounds = 0.5, 5
    m.top = pyo.Constraint(expr=condenser.distillate.mole_frac_comp[0, "benzene"] >= 0.95)
    m.bottom = pyo.Constraint(expr=reboiler.bottoms.mole_frac_comp[0, "toluene"] >= 0.95)
    m.duty = pyo.Objective(expr=1e-6 * reboiler.heat_duty[0])
    return m


def heat_exchanger(elements=20):
    """A square problem: a counter-current 1-D exchanger after its cold flow rises by half."""
    m = _flowsheet("1-D heat exchanger", phases="Liq")
    m.fs.exchanger = exchanger = HeatExchanger1D(
        hot_side={"property_package": m.fs.mixture},
        cold_side={"property_package": m.fs.mixture},
        flow_type=HeatExchangerFlowPattern.countercurrent,
        finite_elements=elements,
    )
    exchanger.length.fix(5)
    exchanger.area.fix(0.6)
    exchanger.heat_transfer_coefficient.fix(450)
    _fix_stream(exchanger.hot_side_inlet, flow=4, temperature=360, benzene=0.4)
    _fix_stream(exchanger.cold_side_inlet, flow=1, temperature=295, benzene=0.6)
    calculate_scaling_factors(m)
    _initialise(m, f"exchanger-{elements}", lambda m: m.fs.exchanger.initialize())
    exchanger.cold_side_inlet.flow_mol.fix(1.5)
    return m


def demo():
    """A square problem: IDAES's mixer, heater and flash, with the heater 2 K cooler."""
    m = demo_flowsheet.build_flowsheet()
    demo_flowsheet.set_scaling(m)
    demo_flowsheet.set_dof(m)
    _initialise(m, "demo", demo_flowsheet.initialize_flowsheet)
    outlet = m.fs.H02.outlet.temperature[0]
    outlet.fix(outlet.value - 2)
    return m


def _initialise_once_through(m):
    """Unit by unit from a guess of the returned stream, so the loop is left open."""
    fs = m.fs
    _fix_stream(fs.mixer.returned, flow=0.3, temperature=368, benzene=0.4)
    fs.mixer.initialize()
    for member in fs.mixer.returned.iter_vars():
        member.unfix()
    for arc, unit in ((fs.mixed, fs.heater), (fs.heated, fs.flash), (fs.liquid, fs.splitter)):
        propagate_state(arc)
        unit.initialize()


def recycle():
    """A flash whose liquid partly returns to its feed: the least heat, in kW, for a vapour spec."""
    m = _flowsheet("flash with a recycle")
    fs, mixture = m.fs, {"property_package": m.fs.mixture}
    fs.mixer = Mixer(
        inlet_list=["feed", "returned"], momentum_mixing_type=MomentumMixingType.none, **mixture
    )
    fs.heater = Heater(**mixture)
    fs.flash = Flash(**mixture)
    fs.splitter = Separator(outlet_list=["product", "returned"], **mixture)
    fs.mixed = Arc(source=fs.mixer.outlet, destination=fs.heater.inlet)
    fs.heated = Arc(source=fs.heater.outlet, destination=fs.flash.inlet)
    fs.liquid = Arc(source=fs.flash.liq_outlet, destination=fs.splitter.inlet)
    fs.loop = Arc(source=fs.splitter.returned, destination=fs.mixer.returned)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    _fix_stream(fs.mixer.feed, flow=1, temperature=340, benzene=0.5)
    fs.mixer.outlet.pressure.fix(ATMOSPHERE)
    fs.heater.heat_duty.fix(20_000)
    fs.flash.heat_duty.fix(0)
    fs.flash.deltaP.fix(0)
    fs.splitter.split_fraction[0, "returned"].fix(0.4)
    _initialise(m, "recycle", _initialise_once_through)

    fs.heater.heat_duty.unfix()
    vapour = fs.flash.vap_outlet
    m.recovery = pyo.Constraint(
        expr=vapour.flow_mol[0] * vapour.mole_frac_comp[0, "benzene"] >= 0.35
    )
    m.duty = pyo.Objective(expr=1e-3 * fs.heater.heat_duty[0])
    return m


MODELS = {
    "column simulation": column_simulation,
    "column optimisation": column_optimisation,
    "heat exchanger": heat_exchanger,
    "demo flowsheet": demo,
    "recycle": recycle,
}
