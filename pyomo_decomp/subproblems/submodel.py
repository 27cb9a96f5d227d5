"""Writes a subproblem as a Pyomo model, under the user's own names."""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.relational_expr import RangedExpression

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.functions import Functions
from pyomo_decomp.algebra.shapes import ARITHMETIC, INTRINSICS, Operations
from pyomo_decomp.subproblems.subproblem import Address, Naming, Subproblem

_OPERATIONS: Operations = {
    **ARITHMETIC,
    **{name: getattr(pyo, name) for name in INTRINSICS},
    "abs": abs,
    "max": lambda *parts: MaxExpression(parts),
    "min": lambda *parts: MinExpression(parts),
    "if": pyo.Expr_if,
    "between": lambda strict, *parts: RangedExpression(parts, strict),
    "call": lambda external, *numbers: external.component(*external.arguments(numbers)),
}


class Submodel(NamedTuple):
    """A model, with its Var or mutable Param for each column and its Constraint for each row."""

    model: pyo.ConcreteModel
    columns: list[Any]
    rows: list[Any]


def build_submodel(subproblem: Subproblem, point: Floats) -> Submodel:
    problem = subproblem.problem
    naming = subproblem.naming or Naming(
        "several blocks",
        [(("x" if i < subproblem.n_free else "p", i),) for i in range(problem.n_variables)],
        [(("c", i),) for i in range(problem.n_rows)],
    )
    model = pyo.ConcreteModel(naming.title)
    columns = []
    for i, (address, value) in enumerate(zip(naming.columns, point.tolist(), strict=True)):
        if i < subproblem.n_free:
            component, index = _declare(model, address, pyo.Var, dense=False)
            component[index].bounds = _bounds(problem.lower[i], problem.upper[i])
            component[index].set_value(value, skip_validation=True)
        else:
            component, index = _declare(model, address, pyo.Param, mutable=True, within=pyo.Reals)
            component[index] = value
        columns.append(component[index])

    rows = []
    for i, body in enumerate(_expressions(problem.rows, columns)):
        component, index = _declare(model, naming.rows[i], pyo.Constraint)
        lower, upper = _bounds(problem.row_lower[i], problem.row_upper[i])
        component[index] = body == lower if lower == upper is not None else (lower, body, upper)
        rows.append(component[index])

    total = sum(_expressions(problem.terms, columns))
    objective = pyo.Objective(expr=subproblem.scaling.objective * total)
    model.add_component(unique_component_name(model, "objective"), objective)
    return Submodel(model, columns, rows)


def _bounds(*pair: float) -> tuple[float | None, ...]:
    return tuple(float(bound) if np.isfinite(bound) else None for bound in pair)


def _declare(model: Any, address: Address, kind: Any, **options: Any) -> tuple[Any, Any]:
    """The component at `address` and the index into it, made if it is not there yet."""
    *path, (name, index) = address
    block = model
    if path:
        parent, position = _declare(model, tuple(path), pyo.Block)
        block = parent[position]
    # A Var that is partly held needs a second name, since the held part is a Param.
    while block.component(name) is not None and block.component(name).ctype is not kind:
        name += "_held" if kind is pyo.Param else "_"
    if block.component(name) is None:
        options = {**options, "dense": True} if index is None and kind is pyo.Var else options
        block.add_component(name, kind(*(() if index is None else (pyo.Any,)), **options))
    return block.component(name), index


def _expressions(functions: Functions, columns: list[Any]) -> list[Any]:
    parts: list[list[Any]] = [[] for _ in range(len(functions))]
    for g in functions.groups:
        table = (a.tolist() for a in (g.function, g.weight, g.columns.T, g.constants.T))
        for function, weight, used, constants in zip(*table, strict=True):
            element = g.shape.build([columns[i] for i in used], constants, _OPERATIONS)
            parts[function].append(weight * element)
    return [sum(p) + offset for p, offset in zip(parts, functions.offset.tolist(), strict=True)]
