"""Models of a few variables, written in one line."""

import pyomo.environ as pyo

POSITIVE = 0, None


def model(start, objective, rows=lambda *x: [], bounds=(None, None)):
    """`objective` and `rows` take the variables. `bounds` is for all, or a dict by index."""
    m = pyo.ConcreteModel()
    each = bounds if isinstance(bounds, dict) else dict.fromkeys(range(len(start)), bounds)
    m.x = pyo.Var(
        range(len(start)),
        initialize=dict(enumerate(start)),
        bounds=lambda m, i: each.get(i, (None, None)),
    )
    m.c = pyo.ConstraintList()
    for row in rows(*m.x.values()):
        m.c.add(row)
    if objective:
        m.f = pyo.Objective(expr=objective(*m.x.values()))
    return m
