"""Example 3 of Liu and Tseng (2001), which is Hock-Schittkowski problem 44.

It has a second local optimum, of -13.
"""

import pyomo.environ as pyo

OPTIMUM = -15.0


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("SDMP example 3")
    x = m.x = pyo.Var(range(1, 5), domain=pyo.NonNegativeReals, initialize=1.0)
    m.f = pyo.Objective(
        expr=x[1] - x[2] - x[3] - x[1] * x[3] + x[1] * x[4] + x[2] * x[3] - x[2] * x[4]
    )
    m.g = pyo.ConstraintList()
    m.g.add(8 - x[1] - 2 * x[2] >= 0)
    m.g.add(12 - 4 * x[1] - x[2] >= 0)
    m.g.add(12 - 3 * x[1] - 4 * x[2] >= 0)
    m.g.add(8 - 2 * x[3] - x[4] >= 0)
    m.g.add(8 - x[3] - 2 * x[4] >= 0)
    m.g.add(5 - x[3] - x[4] >= 0)
    return m


def blocks() -> dict[str, list[str]]:
    return {"S1": ["x[1]", "x[2]"], "S2": ["x[3]", "x[4]"]}
