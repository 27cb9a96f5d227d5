"""Extended Wood function: problem 4 of Liu and Tseng (1999). Nearly stationary at 7.88."""

import pyomo.environ as pyo

OPTIMUM = 0.0


def build(n: int = 20) -> pyo.ConcreteModel:
    if n < 4 or n % 4:
        raise ValueError(f"n must be a positive multiple of 4, not {n}")
    m = pyo.ConcreteModel("wood")
    x = m.x = pyo.Var(range(1, n + 1), initialize=lambda _, i: -3 if i % 2 else -1)
    m.f = pyo.Objective(
        expr=sum(
            100 * (x[i] ** 2 - x[i + 1]) ** 2
            + (x[i] - 1) ** 2
            + 90 * (x[i + 2] ** 2 - x[i + 3]) ** 2
            + (1 - x[i + 2]) ** 2
            + 10.1 * ((x[i + 1] - 1) ** 2 + (x[i + 3] - 1) ** 2)
            + 19.8 * (x[i + 1] - 1) * (x[i + 3] - 1)
            for i in range(1, n, 4)
        )
    )
    return m
