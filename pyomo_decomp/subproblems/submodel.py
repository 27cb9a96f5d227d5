"""Writes a subproblem as a Pyomo model, under the user's own names."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression, MaxExpression, MinExpression
from pyomo.core.expr.relational_expr import RangedExpression

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.functions import Functions
from pyomo_decomp.algebra.shapes import ARITHMETIC, INTRINSICS, Operations
from pyomo_decomp.subproblems.subproblem import Address, SubmodelAddresses, Subproblem

_OPERATIONS: Operations = {
    **ARITHMETIC,
    **{name: getattr(pyo, name) for name in INTRINSICS},
    "abs": abs,
    "max": lambda *parts: MaxExpression(parts),
    "min": lambda *parts: MinExpression(parts),
    "if": pyo.Expr_if,
    "between": lambda strict, *parts: RangedExpression(parts, strict),
    "call": lambda external, *numbers: external.component(*external.arguments(numbers)),
    "box": lambda function, *inputs: ExternalFunctionExpression(inputs, function),
}


class Submodel(NamedTuple):
    """A model, with its Var or mutable Param for each column and its Constraint for each row."""

    model: pyo.ConcreteModel
    columns: list[Any]
    rows: list[Any]


def build_submodel(subproblem: Subproblem, point: Floats, scaled: bool = False) -> Submodel:
    """If `scaled`, its variables and rows are the scaled ones, as the embedded solver has them."""
    problem, scaling = subproblem.problem, subproblem.free_scaling
    scales = scaling.variables.tolist() if scaled else [1.0] * subproblem.n_free
    row_scales = scaling.rows.tolist() if scaled else [1.0] * problem.n_rows
    addresses = subproblem.addresses or SubmodelAddresses(
        "several blocks",
        [(("x" if i < subproblem.n_free else "p", i),) for i in range(problem.n_variables)],
        [(("c", i),) for i in range(problem.n_rows)],
    )
    model, free = pyo.ConcreteModel(addresses.title), subproblem.n_free
    kinds = (
        [pyo.Var] * free
        + [pyo.Param] * (problem.n_variables - free)
        + [pyo.Constraint] * problem.n_rows
    )
    places = _declare(model, list(zip([*addresses.columns, *addresses.rows], kinds, strict=True)))

    columns = [component[index] for component, index in places[: problem.n_variables]]
    unscaled = list(columns)
    for i, (column, scale) in enumerate(zip(columns, scales, strict=False)):
        column.bounds = _bounds(scale * problem.lower[i], scale * problem.upper[i])
        unscaled[i] = column if scale == 1 else column / scale
    set_point(columns, np.concatenate([scales * point[:free], point[free:]]))
    rows = []
    for i, (row, scale) in enumerate(
        zip(_expressions(problem.rows, unscaled), row_scales, strict=True)
    ):
        (component, index), body = places[len(columns) + i], scale * row
        lower, upper = _bounds(scale * problem.row_lower[i], scale * problem.row_upper[i])
        component[index] = body == lower if lower == upper is not None else (lower, body, upper)
        rows.append(component[index])

    total = sum(_expressions(problem.terms, unscaled))
    objective = pyo.Objective(expr=subproblem.scaling.objective * total)
    model.add_component(unique_component_name(model, "objective"), objective)
    return Submodel(model, columns, rows)


def set_point(columns: list[Any], point: Floats) -> None:
    for column, value in zip(columns, point.tolist(), strict=True):
        column.set_value(value, **({"skip_validation": True} if column.is_variable_type() else {}))


def _bounds(*pair: float) -> tuple[float | None, ...]:
    return tuple(float(bound) if np.isfinite(bound) else None for bound in pair)


def _declare(block: Any, wanted: list[tuple[Address, Any]]) -> list[tuple[Any, Any]]:
    """Add a component of each kind at each address. Returns each one with the index into it."""
    groups = defaultdict(list)
    for position, (((name, index), *below), kind) in enumerate(wanted):
        groups[name, pyo.Block if below else kind].append((position, index))
    places: dict[int, tuple[Any, Any]] = {}
    for (name, kind), entries in groups.items():
        by_index = defaultdict(list)
        for position, index in entries:
            by_index[index].append(position)
        sets = (
            []
            if None in by_index
            else [pyo.Set(initialize=list(by_index), dimen=_dimension(by_index))]
        )
        component = kind(
            *sets,
            **(
                {"mutable": True, "within": pyo.Reals, "initialize": 0.0}
                if kind is pyo.Param
                else {}
            ),
        )
        # A Var that is partly held needs a second name, since the held part is a Param.
        while block.component(name) is not None:
            name += "_held" if kind is pyo.Param else "_"
        block.add_component(name, component)
        for index, positions in by_index.items():
            if kind is pyo.Block:
                inside = [(wanted[p][0][1:], wanted[p][1]) for p in positions]
                places.update(zip(positions, _declare(component[index], inside), strict=True))
            else:
                places[positions[0]] = component, index
                # Namesakes, such as variables of another model, get components of their own.
                for position in positions[1:]:
                    places[position] = _declare(block, [wanted[position]])[0]
    return [places[position] for position in range(len(wanted))]


def _dimension(indices: Iterable[Any]) -> int | None:
    lengths = {len(index) if isinstance(index, tuple) else 1 for index in indices}
    return lengths.pop() if len(lengths) == 1 else None


def _expressions(functions: Functions, columns: list[Any]) -> list[Any]:
    parts: list[list[Any]] = [[] for _ in range(len(functions))]
    for g in functions.groups:
        table = (a.tolist() for a in (g.function, g.weight, g.columns.T, g.constants.T))
        for function, weight, used, constants in zip(*table, strict=True):
            element = g.shape.build([columns[i] for i in used], constants, _OPERATIONS)
            parts[function].append(weight * element)
    return [sum(p) + offset for p, offset in zip(parts, functions.offset.tolist(), strict=True)]
