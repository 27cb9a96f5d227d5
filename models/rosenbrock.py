"""Extended Rosenbrock function: problem 5 of Liu and Tseng (1999). Uncoupled pairs."""

import pyomo.environ as pyo

OPTIMUM = 0.0


def build(n: int = 20) -> pyo.ConcreteModel:
    if n < 2 or n % 2:
        raise ValueError(f"n must be a positive even number, not {n}")
    m = pyo.ConcreteModel("rosenbrock")
    x = m.x = pyo.Var(range(1, n + 1), initialize=lambda _, i: -1.2 if i % 2 else 1)
    m.f = pyo.Objective(
        expr=sum(100 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(1, n, 2))
    )
    return m
