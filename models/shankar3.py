"""Example 3 of Shankar, Ribbens, Haftka and Watson (1992): six variables in three subsystems.

Of the five starts, the first three are legible in the copy of the report that we read. The
last two complete the legible entries of Tables V and VI.
"""

from collections.abc import Sequence

import pyomo.environ as pyo

STARTS = (
    (0, 0, 0, 0, 0, 0),
    (1, 2, 3, -1, 1, 5),
    (-10, 4, 4, 0.8, 0.1, 1),
    (1, 1, 1, 1, 1, 1),
    (-4, 2, 2, 0, 1, 1),
)
OPTIMA = {0.0: 381.33333, 0.1: 308.18032, 0.3: 131.66573, 0.5: 72.796539, 1.0: 38.092429}


def build(beta: float = 0.5, start: Sequence[float] = STARTS[0]) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("Shankar example 3")
    x = m.x = pyo.Var(range(1, 7), initialize=dict(enumerate(start, 1)))
    m.f = pyo.Objective(expr=sum(w * x[i] ** 2 for i, w in enumerate((1, 1, 1, 2.5, 2.5, 10), 1)))
    m.g = pyo.ConstraintList()
    m.g.add(x[1] + x[2] + x[3] - beta * x[5] - 2 * beta * x[6] <= 4)
    m.g.add(-x[1] - x[2] - x[3] - beta * x[4] <= -2)
    m.g.add(-x[1] - x[2] - 5 * x[3] <= -2)
    m.g.add(x[4] + x[5] - beta * x[6] <= -4)
    m.g.add(beta * x[1] + beta * x[2] - 5 * x[4] - 4 * x[5] - beta * x[6] <= 20)
    m.g.add(beta * x[1] + beta * x[2] - beta * x[3] - x[6] <= -6)
    return m


def blocks() -> dict[str, list[str]]:
    return {
        "S1": ["x[1]", "x[2]", "x[3]", "g[1]", "g[2]", "g[3]"],
        "S2": ["x[4]", "x[5]", "g[4]", "g[5]"],
        "S3": ["x[6]", "g[6]"],
    }
