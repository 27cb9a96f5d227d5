"""Extended Powell function: problem 1 of Liu and Tseng (1999). Singular at its minimum."""

import pyomo.environ as pyo

OPTIMUM = 0.0


def build(n: int = 20) -> pyo.ConcreteModel:
    if n < 4 or n % 4:
        raise ValueError(f"n must be a positive multiple of 4, not {n}")
    m = pyo.ConcreteModel("powell")
    x = m.x = pyo.Var(range(1, n + 1), initialize=lambda _, i: (3, -1, 0, 1)[(i - 1) % 4])
    m.f = pyo.Objective(
        expr=sum(
            (x[i] + 10 * x[i + 1]) ** 2
            + 5 * (x[i + 2] - x[i + 3]) ** 2
            + (x[i + 1] - 2 * x[i + 2]) ** 4
            + 10 * (x[i] - x[i + 3]) ** 4
            for i in range(1, n, 4)
        )
    )
    return m
