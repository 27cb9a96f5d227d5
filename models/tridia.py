"""Tridia: problem 3 of Liu and Tseng (1999). As printed, it has a line of minimisers."""

import pyomo.environ as pyo

OPTIMUM = 0.0


def build(n: int = 20) -> pyo.ConcreteModel:
    if n < 2:
        raise ValueError(f"n must be at least 2, not {n}")
    m = pyo.ConcreteModel("tridia")
    x = m.x = pyo.Var(range(1, n + 1), initialize=lambda _, i: (3, -1, 0, 1)[(i - 1) % 4])
    m.f = pyo.Objective(expr=sum(i * (2 * x[i] - x[i - 1]) ** 2 for i in range(2, n + 1)))
    return m
