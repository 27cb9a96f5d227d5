"""Optimal control of a Van der Pol oscillator, written with pyomo.dae."""

import pyomo.environ as pyo
from pyomo import dae


def build(steps: int = 100, horizon: float = 10.0) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("Van der Pol control")
    m.t = dae.ContinuousSet(bounds=(0, horizon))
    m.x = pyo.Var(m.t, initialize=0.0)
    m.v = pyo.Var(m.t, bounds=(-0.25, None), initialize=0.0)
    m.u = pyo.Var(m.t, bounds=(-1, 1), initialize=0.0)
    m.dx = dae.DerivativeVar(m.x)
    m.dv = dae.DerivativeVar(m.v)
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.speed = pyo.Constraint(
        m.t, rule=lambda m, t: m.dv[t] == (1 - m.x[t] ** 2) * m.v[t] - m.x[t] + m.u[t]
    )
    m.x[0].fix(1.0)
    m.v[0].fix(0.0)
    m.effort = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] ** 2 + m.v[t] ** 2 + m.u[t] ** 2)
    m.cost = pyo.Objective(expr=m.effort)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=steps, scheme="BACKWARD")
    return m
