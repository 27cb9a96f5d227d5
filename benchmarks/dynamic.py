"""Optimal control problems in pyomo.dae, from plain starting points.

Each builder takes the rough number of variables, and a scheme: "difference" for backward
differences, or "collocation" for three Radau points in each element.
"""

import math

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

POINTS_PER_ELEMENT = {"difference": 1, "collocation": 3}
SCHEMES = tuple(POINTS_PER_ELEMENT)


def _grid(length, points, scheme):
    """Pyomo takes quadratic time to place the elements itself."""
    elements = max(2, round(points / POINTS_PER_ELEMENT[scheme]))
    return ContinuousSet(initialize=np.linspace(0, length, elements + 1).tolist())


def _discretise(model, axis, scheme):
    options = {"wrt": axis, "nfe": len(axis) - 1}
    if scheme == "collocation":
        options["ncp"] = POINTS_PER_ELEMENT[scheme]
        pyo.TransformationFactory("dae.collocation").apply_to(model, **options)
    else:
        pyo.TransformationFactory("dae.finite_difference").apply_to(model, **options)


def reactor(variables=2000, scheme="collocation"):
    """Cool a batch with exothermic reactions A -> B -> C so as to leave the most B."""
    m = pyo.ConcreteModel("batch reactor")
    m.t = _grid(1, variables / 9, scheme)
    m.a = pyo.Var(m.t, bounds=(0, None), initialize=1)
    m.b = pyo.Var(m.t, bounds=(0, None), initialize=0.1)
    m.temperature = pyo.Var(m.t, bounds=(290, 360), initialize=330)
    m.coolant = pyo.Var(m.t, bounds=(280, 370), initialize=320)
    m.effort = pyo.Var(m.t, initialize=0)
    m.da, m.db = DerivativeVar(m.a, initialize=0), DerivativeVar(m.b, initialize=0)
    m.heating = DerivativeVar(m.temperature, initialize=0)
    m.deffort = DerivativeVar(m.effort, initialize=0)

    @m.Expression(m.t)
    def first(m, t):
        return 4 * pyo.exp(2500 * (1 / 340 - 1 / m.temperature[t])) * m.a[t] ** 2

    @m.Expression(m.t)
    def second(m, t):
        return 0.5 * pyo.exp(6000 * (1 / 340 - 1 / m.temperature[t])) * m.b[t]

    @m.Constraint(m.t)
    def energy(m, t):
        released = 60 * m.first[t] + 20 * m.second[t]
        return m.heating[t] == released + 8 * (m.coolant[t] - m.temperature[t])

    m.balance_a = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -m.first[t])
    m.balance_b = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.first[t] - m.second[t])
    m.utility = pyo.Constraint(
        m.t, rule=lambda m, t: m.deffort[t] == ((m.coolant[t] - 320) / 50) ** 2
    )
    _discretise(m, m.t, scheme)
    for state, start in ((m.a, 1), (m.b, 0), (m.temperature, 330), (m.effort, 0), (m.coolant, 320)):
        state[0].fix(start)
    m.loss = pyo.Objective(expr=1 - m.b[1] + 0.01 * m.effort[1])
    return m


def beam(variables=2000, scheme="difference"):
    """A clamped beam that buckles between two walls. It has several local minima."""
    m = pyo.ConcreteModel("clamped beam")
    m.s = _grid(1, variables / 5, scheme)
    m.deflection = pyo.Var(m.s, bounds=(-0.05, 0.05))
    m.angle = pyo.Var(m.s, bounds=(-1, 1))
    m.moment = pyo.Var(m.s, initialize=0)
    m.slope = DerivativeVar(m.deflection, initialize=0)
    m.curvature = DerivativeVar(m.angle, initialize=0)
    m.geometry = pyo.Constraint(m.s, rule=lambda m, s: m.slope[s] == pyo.sin(m.angle[s]))
    m.bending = pyo.Constraint(m.s, rule=lambda m, s: m.curvature[s] == m.moment[s])
    m.energy = Integral(m.s, rule=lambda m, s: m.moment[s] ** 2 / 2 + 60 * pyo.cos(m.angle[s]))
    m.least_energy = pyo.Objective(rule=lambda m: m.energy)
    _discretise(m, m.s, scheme)
    # The straight beam is a saddle point, so start from a slight bow.
    for s in m.s:
        m.deflection[s] = 0.02 * math.sin(math.pi * s) ** 2
        m.angle[s] = 0.02 * math.pi * math.sin(2 * math.pi * s)
    for end in (0, 1):
        m.deflection[end].fix(0)
        m.angle[end].fix(0)
    return m


def gas_pipeline(variables=2000, scheme="difference"):
    """Meet a day's demand through four pipes in series, each behind a compressor, at least power.

    Isothermal flow with friction and without inertia, on five cells a pipe; bar, kg/s and hours.
    The pipes must end the day with as much gas as they began with.
    """
    pipes, cells, supply, friction, capacity = 4, 5, 50, 0.02, 1.5
    m = pyo.ConcreteModel("gas pipeline")
    m.t = _grid(24, variables / (pipes * (3 * cells + 2) + 2), scheme)
    m.pipes, m.cells = pyo.RangeSet(pipes), pyo.RangeSet(cells)
    m.pressure = pyo.Var(m.pipes, m.cells, m.t, bounds=(40, 70), initialize=supply)
    m.inflow = pyo.Var(m.pipes, m.cells, m.t, bounds=(1, 200), initialize=80)
    m.ratio = pyo.Var(m.pipes, m.t, bounds=(1, 1.6), initialize=1.1)
    m.power = pyo.Var(m.pipes, m.t, initialize=1)
    m.packing = DerivativeVar(m.pressure, wrt=m.t, initialize=0)
    m.spent = pyo.Var(m.t, initialize=0)
    m.spending = DerivativeVar(m.spent, initialize=0)

    def outflow(pipe, cell, t):
        if cell < cells:
            return m.inflow[pipe, cell + 1, t]
        if pipe < pipes:
            return m.inflow[pipe + 1, 1, t]
        return 80 + 15 * math.sin(2 * math.pi * t / 24)

    def upstream(pipe, cell, t):
        if cell > 1:
            return m.pressure[pipe, cell - 1, t]
        return m.ratio[pipe, t] * (m.pressure[pipe - 1, cells, t] if pipe > 1 else supply)

    @m.Constraint(m.pipes, m.cells, m.t)
    def mass(m, *at):
        return capacity * m.packing[at] == m.inflow[at] - outflow(*at)

    @m.Constraint(m.pipes, m.cells, m.t)
    def momentum(m, *at):
        return upstream(*at) ** 2 - m.pressure[at] ** 2 == friction * m.inflow[at] ** 2

    @m.Constraint(m.pipes, m.t)
    def compression(m, pipe, t):
        return m.power[pipe, t] == 0.6 * m.inflow[pipe, 1, t] * (m.ratio[pipe, t] ** 0.23 - 1)

    @m.Constraint(m.pipes, m.cells)
    def periodic(m, pipe, cell):
        return m.pressure[pipe, cell, 24] == m.pressure[pipe, cell, 0]

    @m.Constraint(m.pipes)
    def same_setting(m, pipe):
        return m.ratio[pipe, 24] == m.ratio[pipe, 0]

    @m.Constraint(m.t)
    def billing(m, t):
        return m.spending[t] == sum(m.power[k, t] + 0.1 * m.power[k, t] ** 2 for k in m.pipes)

    _discretise(m, m.t, scheme)
    m.spent[0].fix(0)
    m.cost = pyo.Objective(expr=m.spent[24])
    return m


def heated_rod(variables=2000, scheme="difference"):
    """Heat a radiating rod at one end to a uniform target: a PDE, refined in space and in time."""
    cells = max(3, round(math.sqrt(variables / 8)))
    m = pyo.ConcreteModel("heated rod")
    m.t = _grid(1, variables / (2 * cells + 1), scheme)
    m.cells = pyo.RangeSet(cells)
    m.temperature = pyo.Var(m.cells, m.t, bounds=(None, 1.1), initialize=0.2)
    m.flux = pyo.Var(m.t, bounds=(0, 3), initialize=1)
    m.warming = DerivativeVar(m.temperature, wrt=m.t, initialize=0)

    def flux_after(cell, t):
        if cell == 0:
            return m.flux[t]
        if cell == cells:
            return 0
        return cells * (m.temperature[cell, t] - m.temperature[cell + 1, t])

    @m.Constraint(m.cells, m.t)
    def heat(m, cell, t):
        conducted = cells * (flux_after(cell - 1, t) - flux_after(cell, t))
        return m.warming[cell, t] == conducted - 0.5 * m.temperature[cell, t] ** 4

    @m.Integral(m.t)
    def miss(m, t):
        squares = sum((m.temperature[cell, t] - 1) ** 2 for cell in m.cells)
        return squares / cells + 0.01 * m.flux[t] ** 2

    m.cost = pyo.Objective(rule=lambda m: m.miss)
    _discretise(m, m.t, scheme)
    m.temperature[:, 0].fix(0.2)
    return m


MODELS = {"reactor": reactor, "beam": beam, "gas pipeline": gas_pipeline, "heated rod": heated_rod}
