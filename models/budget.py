"""Non-linear production units whose fuel comes from one shared budget."""

from typing import Any

import numpy as np
import pyomo.environ as pyo


def build(units: int = 12, seed: int = 0) -> pyo.ConcreteModel:
    price, activity, wear = np.random.default_rng(seed).uniform(0.8, 1.6, (3, units)).tolist()

    def unit(b: Any, i: int) -> None:
        b.feed = pyo.Var(bounds=(0, 10), initialize=1.0)
        b.heat = pyo.Var(bounds=(0.5, 3), initialize=1.0)
        b.product = pyo.Var(bounds=(0, None), initialize=0.5)
        b.fuel = pyo.Var(bounds=(0, None), initialize=1.0)
        rate = activity[i] * pyo.exp(1 - 1 / b.heat)
        b.reaction = pyo.Constraint(expr=b.product * (1 + b.feed) == 2 * rate * b.feed)
        b.energy = pyo.Constraint(expr=b.fuel == 0.5 * b.feed * b.heat + 0.2 * b.heat**2)
        b.profit = pyo.Expression(expr=4 * price[i] * b.product - b.feed - wear[i] * b.heat**2 / 4)

    m = pyo.ConcreteModel("shared budget")
    m.unit = pyo.Block(range(units), rule=unit)
    m.available = pyo.Param(initialize=float(units), mutable=True)
    m.budget = pyo.Constraint(expr=sum(b.fuel for b in m.unit.values()) <= m.available)
    m.profit = pyo.Objective(expr=sum(b.profit for b in m.unit.values()), sense=pyo.maximize)
    return m
