"""Example 2 of Shankar, Ribbens, Haftka and Watson (1992): three variables in two subsystems."""

from collections.abc import Sequence

import pyomo.environ as pyo

STARTS = ((0, 1, -3), (1, 1, 0), (4, 0.1, 0.8), (-10, 3, -10), (0, 0, 0))
OPTIMA = {0.0: 2.16, 0.1: 2.058626, 0.3: 1.913876, 0.5: 1.777778, 1.0: 1.333333}


def build(beta: float = 0.5, start: Sequence[float] = STARTS[0]) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("Shankar example 2")
    x = m.x = pyo.Var([1, 2, 3], initialize=dict(enumerate(start, 1)))
    m.f = pyo.Objective(expr=x[1] ** 2 + x[2] ** 2 + x[3] ** 2)
    m.g = pyo.ConstraintList()
    m.g.add(x[1] + x[2] + beta * x[3] <= 4)
    m.g.add(-x[1] - x[2] - beta * x[3] <= -2)
    m.g.add(-beta * x[1] - beta * x[2] - 5 * x[3] <= -2)
    return m


def blocks() -> dict[str, list[str]]:
    return {"S1": ["x[1]", "x[2]", "g[1]", "g[2]"], "S2": ["x[3]", "g[3]"]}
