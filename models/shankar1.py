"""Example 1 of Shankar, Ribbens, Haftka and Watson (1992): two variables, coupled by beta."""

from collections.abc import Sequence

import pyomo.environ as pyo

STARTS = ((2, 3), (4, -1), (1, -1), (0.8, 1.5), (10, 3))
OPTIMA = {0.0: 4.0, 0.1: 3.960396, 0.3: 3.669725, 0.5: 3.2, 1.0: 2.0}


def build(beta: float = 0.5, start: Sequence[float] = STARTS[0]) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("Shankar example 1")
    x = m.x = pyo.Var([1, 2], initialize=dict(enumerate(start, 1)))
    m.f = pyo.Objective(expr=x[1] ** 2 + x[2] ** 2)
    m.g = pyo.ConstraintList()
    m.g.add(x[1] + beta * x[2] <= 4)
    m.g.add(beta * x[1] + x[2] >= 2)
    return m


def blocks() -> dict[str, list[str]]:
    return {"S1": ["x[1]", "g[1]"], "S2": ["x[2]", "g[2]"]}
