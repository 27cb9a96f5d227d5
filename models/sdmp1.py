"""Example 1 of Liu and Tseng (2001), which is Hock-Schittkowski problem 42."""

import pyomo.environ as pyo

OPTIMUM = 28 - 10 * 2**0.5


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("SDMP example 1")
    x = m.x = pyo.Var(range(1, 5), initialize=1.0)
    m.f = pyo.Objective(expr=sum((x[i] - i) ** 2 for i in x))
    m.h1 = pyo.Constraint(expr=x[1] - 2 == 0)
    m.h2 = pyo.Constraint(expr=x[3] ** 2 + x[4] ** 2 - 2 == 0)
    return m


def blocks() -> dict[str, list[str]]:
    return {f"S{i}": [f"x[{i}]"] for i in range(1, 5)}
