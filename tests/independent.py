"""A KKT check that shares no code with the package: Pyomo's derivatives, and a linear program."""

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.visitor import identify_variables
from scipy.optimize import linprog


def largest_violation(model):
    """Of any active constraint or any bound, in the model's own units."""
    limits = [
        *(
            (pyo.value(c.body), c.lb, c.ub)
            for c in model.component_data_objects(pyo.Constraint, True)
        ),
        *((v.value, v.lb, v.ub) for v in model.component_data_objects(pyo.Var)),
    ]
    below = [lower - value for value, lower, _ in limits if None not in (value, lower)]
    above = [value - upper for value, _, upper in limits if None not in (value, upper)]
    return max([0.0, *below, *above])


def kkt_errors(model):
    """The violation and the least first-order error that any multipliers leave.

    Both are scaled by the gradients at the model's current values, as Ipopt would scale them.
    """
    columns, variables = {}, []

    def gradient(expression):
        used = list(identify_variables(expression, include_fixed=False))
        for variable in used:
            if columns.setdefault(id(variable), len(variables)) == len(variables):
                variables.append(variable)
        slopes = (
            differentiate(expression, wrt_list=used, mode=Modes.reverse_numeric) if used else []
        )
        factor = 100 / max([100, *map(abs, slopes)])
        return {columns[id(v)]: factor * s for v, s in zip(used, slopes, strict=True)}, factor

    objective = next(model.component_data_objects(pyo.Objective, active=True), None)
    objective_gradient = (
        gradient(int(objective.sense) * objective.expr)[0] if objective is not None else {}
    )
    limits = [
        (*gradient(c.body), pyo.value(c.body), c.lb, c.ub)
        for c in model.component_data_objects(pyo.Constraint, active=True)
    ]
    limits += [({i: 1.0}, 1.0, v.value, v.lb, v.ub) for i, v in enumerate(variables)]

    # Each finite side gives an outward normal, with a multiplier that is not negative.
    sides = [
        (sign, normal, factor * sign * (bound - value))
        for normal, factor, value, lower, upper in limits
        for sign, bound in ((-1, lower), (1, upper))
        if bound is not None
    ]
    slack = np.array([gap for *_, gap in sides])
    normals = sp.dok_array((len(variables), len(sides)))
    for k, (sign, normal, _) in enumerate(sides):
        for i, slope in normal.items():
            normals[i, k] = sign * slope
    g = np.array([objective_gradient.get(i, 0.0) for i in range(len(variables))])
    # Minimise t subject to |g + normals @ y| <= t and y * slack <= t.
    rows = sp.vstack([normals, -normals, sp.diags_array(slack.clip(0, 1e6))])
    matrix = sp.hstack([rows, -np.ones((rows.shape[0], 1))])
    fit = linprog(
        np.eye(1, len(sides) + 1, len(sides))[0], matrix, np.concatenate([-g, g, 0 * slack])
    )
    return -slack.min(initial=0.0), fit.fun if fit.success else np.inf
