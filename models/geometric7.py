"""The 7-variable geometric program of Xu, Fadel, Wiecek and Guarneri, equation (30)."""

import pyomo.environ as pyo

OPTIMUM = 8.928203


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("geometric 7")
    z = m.z = pyo.Var(range(1, 8), bounds=(1e-3, None), initialize=1.0)
    m.f = pyo.Objective(expr=z[1] ** 2 + z[2] ** 2)
    m.g1 = pyo.Constraint(expr=(z[3] ** -2 + z[4] ** 2) * z[5] ** -2 - 1 <= 0)
    m.g2 = pyo.Constraint(expr=(z[5] ** 2 + z[6] ** -2) * z[7] ** -2 - 1 <= 0)
    m.h1 = pyo.Constraint(expr=(z[3] ** 2 + z[4] ** -2 + z[5] ** 2) * z[1] ** -2 - 1 == 0)
    m.h2 = pyo.Constraint(expr=(z[5] ** 2 + z[6] ** 2 + z[7] ** 2) * z[2] ** -2 - 1 == 0)
    return m
