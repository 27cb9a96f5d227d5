"""A convex two-stage problem: build plants now, and run them once demand and fuel prices are known.

`scenario_creator` and `scenario_names_creator` follow mpi-sppy's conventions. `extensive_form`
is the same problem as one model, and needs no mpi-sppy.
"""

import math

import numpy as np
import pyomo.environ as pyo


def scenario_names_creator(num_scens, start=0):
    return [f"scen{number}" for number in range(start, start + num_scens)]


def _building_cost(capacity):
    return sum((1 + 2 / (1 + k)) * size + 0.05 * size**2 for k, size in capacity.items())


def _add_operation(block, capacity, name, hours):
    """The second stage, with data seeded by the scenario's number."""
    random = np.random.default_rng(int(name.removeprefix("scen")))
    plants = list(capacity)
    peak = 2 * len(plants) * random.uniform(0.7, 1.3)
    fuel = [(1 + 0.4 * k) * random.uniform(0.8, 1.2) for k in plants]
    block.output = pyo.Var(plants, range(hours), bounds=(0, None), initialize=1)
    block.bought = pyo.Var(range(hours), bounds=(0, None), initialize=1)

    @block.Constraint(plants, range(hours))
    def within_capacity(b, k, t):
        return b.output[k, t] <= capacity[k]

    @block.Constraint(range(hours))
    def demand(b, t):
        delivered = sum(b.output[k, t] - 0.02 * b.output[k, t] ** 2 for k in plants)
        return delivered + b.bought[t] >= peak * (0.75 + 0.25 * math.sin(2 * math.pi * t / hours))

    burnt = sum(fuel[k] * 5 * (pyo.exp(block.output[k, t] / 5) - 1) for k, t in block.output)
    purchases = sum(12 * amount + amount**2 for amount in block.bought.values())
    block.running_cost = pyo.Expression(expr=(burnt + purchases) / hours)


def _first_stage(name, plants):
    m = pyo.ConcreteModel(name)
    m.capacity = pyo.Var(range(plants), bounds=(0, 10), initialize=2)
    m.building_cost = pyo.Expression(expr=_building_cost(m.capacity))
    return m


def scenario(name, plants=5, hours=12):
    """One scenario alone, with its whole cost, not weighted by its probability."""
    m = _first_stage(name, plants)
    _add_operation(m, m.capacity, name, hours)
    m.cost = pyo.Objective(expr=m.building_cost + m.running_cost)
    return m


def scenario_creator(scenario_name, num_scens=None, plants=5, hours=12):
    """Scenarios are equally likely, which mpi-sppy also assumes if `num_scens` is left out."""
    from mpisppy.utils.sputils import attach_root_node

    m = scenario(scenario_name, plants, hours)
    attach_root_node(m, m.building_cost, [m.capacity])
    if num_scens is not None:
        m._mpisppy_probability = 1 / num_scens
    return m


def extensive_form(scenarios=10, plants=5, hours=12):
    m = _first_stage("capacity planning", plants)
    m.scenario = pyo.Block(scenario_names_creator(scenarios))
    for name, block in m.scenario.items():
        _add_operation(block, m.capacity, name, hours)
    expected = sum(block.running_cost for block in m.scenario.values()) / scenarios
    m.cost = pyo.Objective(expr=m.building_cost + expected)
    return m
