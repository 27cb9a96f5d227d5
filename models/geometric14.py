"""The 14-variable geometric program: the 7-variable one with two more subsystems below it."""

import pyomo.environ as pyo

OPTIMUM = 17.588712


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("geometric 14")
    z = m.z = pyo.Var(range(1, 15), bounds=(1e-3, None), initialize=1.0)
    m.f = pyo.Objective(expr=z[1] ** 2 + z[2] ** 2)
    # Each entry (k, powers) compares z[k]**2 with the sum of z[i]**p.
    at_most = [
        (5, {3: -2, 4: 2}),
        (7, {5: 2, 6: -2}),
        (11, {8: 2, 9: 2}),
        (11, {8: -2, 10: 2}),
        (13, {11: 2, 12: -2}),
        (14, {11: 2, 12: 2}),
    ]
    equal = [
        (1, {3: 2, 4: -2, 5: 2}),
        (2, {5: 2, 6: 2, 7: 2}),
        (3, {8: 2, 9: -2, 10: -2, 11: 2}),
        (6, {11: 2, 12: 2, 13: 2, 14: 2}),
    ]
    m.g, m.h = pyo.ConstraintList(), pyo.ConstraintList()
    for k, powers in at_most:
        m.g.add(sum(z[i] ** p for i, p in powers.items()) * z[k] ** -2 - 1 <= 0)
    for k, powers in equal:
        m.h.add(sum(z[i] ** p for i, p in powers.items()) * z[k] ** -2 - 1 == 0)
    return m
