"""Kinetic parameter estimation: many experiments that share four rate constants.

Each experiment takes 40 implicit Euler steps of

    da/dt = -k1 a + k2 b - k3 a b,    db/dt = k1 a - k2 b - k4 b^2

from its own initial state. The data are the true solution plus seeded noise.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

TRUE_RATES = (1.2, 0.4, 0.6, 0.3)
STEPS = 40
STEP = 0.05


def _slopes(k: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return -k[0] * a + k[1] * b - k[2] * a * b, k[0] * a - k[1] * b - k[3] * b**2


def _simulate(initial: Any) -> Any:
    states = [initial]
    for _ in range(STEPS):
        state = states[-1]
        for _ in range(40):
            state = states[-1] + STEP * np.array(_slopes(TRUE_RATES, *state))
        states.append(state)
    return np.array(states)


def build(experiments: int = 8, noise: float = 0.01, seed: int = 0) -> pyo.ConcreteModel:
    random = np.random.default_rng(seed)
    initial = random.uniform((0.5, 0.0), (2.0, 0.5), size=(experiments, 2)).T
    exact = _simulate(initial)
    data = (exact + noise * random.normal(size=exact.shape)).tolist()

    m = pyo.ConcreteModel("kinetic estimation")
    m.experiments = pyo.RangeSet(0, experiments - 1)
    m.steps = pyo.RangeSet(STEPS)
    m.k = pyo.Var(range(4), bounds=(0, 10), initialize=1.0)
    m.a = pyo.Var(m.experiments, m.steps, initialize=1.0)
    m.b = pyo.Var(m.experiments, m.steps, initialize=0.5)

    def euler(m: Any, e: int, t: int, species: int) -> Any:
        state = (m.a, m.b)[species]
        before = state[e, t - 1] if t > 1 else float(initial[species, e])
        return state[e, t] == before + STEP * _slopes(m.k, m.a[e, t], m.b[e, t])[species]

    m.euler = pyo.Constraint(m.experiments, m.steps, [0, 1], rule=euler)
    m.misfit = pyo.Objective(
        expr=sum(
            (m.a[e, t] - data[t][0][e]) ** 2 + (m.b[e, t] - data[t][1][e]) ** 2 for e, t in m.a
        )
    )
    return m
