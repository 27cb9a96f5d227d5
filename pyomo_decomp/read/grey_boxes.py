"""Reads each `ExternalGreyBoxBlock` as rows: its equalities, and one for each output."""

from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.boxes import Box, BoxFunction
from pyomo_decomp.algebra.simulator import Simulator, has_objective
from pyomo_decomp.errors import ModelError
from pyomo_decomp.read.assembly import Bodies
from pyomo_decomp.read.limits import read_variables
from pyomo_decomp.read.stand_ins import StandIn


class GreyBox(NamedTuple):
    """A block as it was read. `objective` is its term of the objective, if it has one."""

    box: Box
    rows: list[StandIn]
    scales: Floats
    objective: StandIn | None


def read_grey_boxes(blocks: list[Any]) -> list[GreyBox]:
    """Blocks that were given one external model take turns with it."""
    simulators: dict[int, Simulator] = {}
    found = []
    for block in blocks:
        if (model := getattr(block, "_ex_model", None)) is None:
            raise ModelError(
                f"Grey box '{block.name}' has no external model. Call set_external_model() on it, "
                "or deactivate it."
            )
        if id(model) not in simulators:
            simulators[id(model)] = Simulator(model)
        if simulators[id(model)].size:
            found.append(_read(block, simulators[id(model)]))
    return found


def _read(block: Any, simulator: Simulator) -> GreyBox:
    model, inputs, outputs = simulator.model, [*block.inputs.values()], [*block.outputs.values()]
    names = {
        "equality_constraints": list(model.equality_constraint_names() or ()),
        "output_constraints": list(model.output_names() or ()),
    }
    counts = model.n_inputs(), model.n_equality_constraints(), model.n_outputs()
    if (len(inputs), len(names["equality_constraints"]), len(outputs)) != counts:
        raise ModelError(
            f"Grey box '{block.name}' no longer has the inputs, equalities and outputs that its "
            "model names. Give each a different name, and call set_external_model() on a new block."
        )
    labels = [(kind, name) for kind in names for name in names[kind]]
    functions = [str(name) for _, name in labels] + (["objective"] if has_objective(model) else [])
    free = [i for i, variable in enumerate(inputs) if not variable.fixed]
    limits = np.full((2, len(inputs)), np.nan)
    limits[:, free] = read_variables([inputs[i] for i in free])[1:]
    box = Box(block.name, simulator, [*map(str, model.input_names())], functions, limits)
    calls = [
        ExternalFunctionExpression(tuple(inputs), BoxFunction(box, i))
        for i in range(simulator.size)
    ]
    scales = (
        _scales(block, model.get_equality_constraint_scaling_factors(), counts[1]),
        _scales(block, model.get_output_constraint_scaling_factors(), counts[2]),
    )
    for i, output in enumerate(outputs, counts[1]):
        calls[i] = calls[i] - output
    rows = [StandIn(block, *label, call) for label, call in zip(labels, calls, strict=False)]
    objective = StandIn(block, "objective", 0, calls[-1]) if has_objective(model) else None
    return GreyBox(box, rows, np.concatenate(scales), objective)


def _scales(block: Any, given: Any, count: int) -> Floats:
    if given is None or not count:
        return np.ones(count)
    scales = np.abs(np.asarray(given, float)).ravel()
    if len(scales) != count or not (np.isfinite(scales).all() and scales.all()):
        raise ModelError(
            f"Grey box '{block.name}' gives unusable scaling factors. Give a positive number for "
            f"each of those {count} function(s), or None."
        )
    return scales


def with_box_functions(bodies: Bodies, boxes: list[GreyBox]) -> Bodies:
    """The boxes' rows follow the constraints. As in PyNumero, their objectives are minimised."""
    if not boxes:
        return bodies
    rows = [row.body for grey in boxes for row in grey.rows]
    terms = [grey.objective.body for grey in boxes if grey.objective]
    first = 2 * len(bodies.lower)
    return Bodies(
        [*bodies.expressions, *rows, *terms],
        bodies.weights + [1] * (len(rows) + len(terms)),
        [*bodies.owners, *range(first, first + 2 * len(rows), 2), *[1] * len(terms)],
        np.append(bodies.lower, np.zeros(len(rows))),
        np.append(bodies.upper, np.zeros(len(rows))),
    )
