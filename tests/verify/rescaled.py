"""Planted problems in other units, and cut into more pieces."""

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions

from benchmarks import planted


def build(seed, decades=6, copies=1, bounded=True):
    """A convex planted problem, and its optimum.

    The objective, each row and each variable get a factor of up to `decades` either way. Like a
    finer grid, `copies` gives that many times the blocks, each with that share of the objective.
    """
    random = np.random.default_rng(seed)
    m, point = planted.build(seed, blocks=3 * copies, bend=0)

    def factor():
        return float(10 ** random.uniform(-decades, decades))

    at_point = {id(x): value for x, value in zip(m.x.values(), point.tolist(), strict=True)}
    optimum = pyo.value(replace_expressions(m.f.expr, at_point))
    units = {}
    for x in m.x.values():
        unit = factor()
        x.bounds = (x.lb * unit, x.ub * unit) if bounded else (None, None)
        x.value *= unit
        units[id(x)] = x / unit
    for row in m.c.values():
        scale = factor()
        lower = None if row.lb is None else scale * row.lb
        row.set_value((lower, scale * replace_expressions(row.body, units), scale * row.ub))
    scale = factor() / copies
    m.f.expr = scale * replace_expressions(m.f.expr, units)
    return m, scale * optimum
