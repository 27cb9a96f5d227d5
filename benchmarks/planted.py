"""Seeded random block NLPs, built around a known local minimum."""

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate


def build(seed, blocks=4, size=6, shared=2, bend=0.3, spread=0.5, scale_decades=0):
    """A model, and the point planted in it.

    Multipliers are drawn first, and a linear term then makes the point stationary. `bend` weighs
    the non-linear parts of the rows: at zero the problem is convex. `spread` is how far off the
    start is, and rows are scaled over `scale_decades`.
    """
    random = np.random.default_rng(seed)
    n = shared + blocks * size
    planted = random.uniform(-1, 1, n)
    m = pyo.ConcreteModel(f"planted {seed}")
    m.x = pyo.Var(range(n), bounds=(-4, 4), initialize=dict(enumerate(planted.tolist())))
    m.c = pyo.ConstraintList()
    x, weighted_rows = list(m.x.values()), 0

    def constrain(body):
        nonlocal weighted_rows
        level, kind = pyo.value(body), random.choice(["equal", "active", "slack"])
        factor = 10 ** random.uniform(-scale_decades / 2, scale_decades / 2)
        if kind == "equal":
            m.c.add(factor * body == factor * level)
        elif kind == "active":
            m.c.add(factor * body <= factor * level)
        else:
            m.c.add(factor * body <= factor * (level + 1))
        multipliers = {"equal": random.uniform(-1, 1), "active": random.uniform(0.2, 1), "slack": 0}
        weighted_rows += multipliers[kind] * body

    forms = (lambda a, b: a * b, lambda a, b: pyo.sin(a + b), lambda a, b: pyo.exp((a - b) / 2))
    for block in range(blocks):
        own = x[shared + block * size :][:size]
        for row in range(size // 2):
            others = [v for v in (*own, *x[:shared]) if v is not own[row]]
            a, b = (others[i] for i in random.choice(len(others), 2, replace=False))
            curved = forms[random.integers(len(forms))](own[row], b)
            constrain(2 * own[row] + random.normal() * a + bend * random.normal() * curved)
        constrain(own[-1] + own[-2] + x[block % shared])
    if seed % 2:
        constrain(sum(x[shared + block * size + size - 1] for block in range(blocks)))
    slopes = differentiate(weighted_rows, wrt_list=x, mode=Modes.reverse_numeric)
    m.f = pyo.Objective(
        expr=sum(
            random.uniform(1, 3) * (v - at) ** 2 + 0.1 * (v - at) ** 4 - slope * v
            for v, at, slope in zip(x, planted.tolist(), slopes, strict=True)
        )
    )
    for v in x:
        v.set_value(float(np.clip(v.value + spread * random.normal(), -4, 4)))
    return m, planted
