"""The general coupled QP of Shankar et al. (1992), section 5, with seeded random data.

Minimise x'Ax subject to Bx <= d. `alpha` and `beta` multiply the off-diagonal blocks of A and B.
"""

import numpy as np
import pyomo.environ as pyo


def build(
    subsystems: int = 3,
    size: int = 3,
    rows: int = 2,
    alpha: float = 0.1,
    beta: float = 0.1,
    seed: int = 0,
) -> pyo.ConcreteModel:
    random = np.random.default_rng(seed)
    n = subsystems * size
    column_block = np.repeat(range(subsystems), size)
    row_block = np.repeat(range(subsystems), rows)
    root = random.normal(size=(n, n))
    # Positive definite for any alpha in [0, 1].
    a = (root @ root.T / n + np.eye(n)) * np.where(column_block[:, None] == column_block, 1, alpha)
    b = random.normal(size=(len(row_block), n)) * np.where(
        row_block[:, None] == column_block, 1, beta
    )
    d = b @ random.normal(size=n) + 0.1

    m = pyo.ConcreteModel("coupled QP")
    m.x = pyo.Var(range(subsystems), range(size), initialize=0.0)
    x = list(m.x.values())
    m.f = pyo.Objective(expr=sum(a[i, j] * x[i] * x[j] for i, j in np.argwhere(a)))
    m.g = pyo.Constraint(
        range(subsystems),
        range(rows),
        rule=lambda _, s, r: sum(b[s * rows + r, j] * x[j] for j in range(n)) <= d[s * rows + r],
    )
    return m


def blocks(subsystems: int = 3) -> dict[str, list[str]]:
    return {f"S{s + 1}": [f"x[{s},*]", f"g[{s},*]"] for s in range(subsystems)}
