"""Extended Dixon function: problem 2 of Liu and Tseng (1999). Chains of ten variables."""

import pyomo.environ as pyo

OPTIMUM = 0.0


def build(n: int = 20) -> pyo.ConcreteModel:
    if n < 10 or n % 10:
        raise ValueError(f"n must be a positive multiple of 10, not {n}")
    m = pyo.ConcreteModel("dixon")
    x = m.x = pyo.Var(range(1, n + 1), initialize=-2)
    m.f = pyo.Objective(
        expr=sum(
            (1 - x[i]) ** 2
            + (1 - x[i + 9]) ** 2
            + sum((x[j] ** 2 - x[j + 1]) ** 2 for j in range(i, i + 9))
            for i in range(1, n, 10)
        )
    )
    return m
