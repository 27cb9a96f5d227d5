"""Checks the components that a user asks about, and lists the members of indexed ones."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.numvalue import NumericValue, value
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_decomp.errors import OptionError

_LONGEST_LABEL = 60


def label(member: Any) -> str:
    """In quotes: a component's name, or the text of an expression that has none."""
    if not isinstance(member, ExpressionBase):
        return repr(member.name)
    text = str(member)
    return repr(text if len(text) <= _LONGEST_LABEL else f"{text[:_LONGEST_LABEL]}...")


def components(given: Any, argument: str, model: Any) -> list[Any]:
    """A component, a slice or an iterable of those, flattened in the order of their indices."""
    found = list(_flattened(given, argument))
    root = model.model()
    for member in _with_leaves(found):
        if isinstance(member, ComponentBase) and member.model() is not root:
            raise OptionError(
                f"{argument} holds {label(member)}, which is not of the model that was solved. "
                "Pass that model's own component, not a clone's."
            )
    return found


def _with_leaves(members: list[Any]) -> Iterator[Any]:
    """An expression with no name belongs to the model of its variables and Params."""
    for member in members:
        if isinstance(member, ExpressionBase):
            yield from identify_variables(member)
            yield from identify_mutable_parameters(member)
        else:
            yield member


def require_values(asked: list[Any], variables: list[Any]) -> None:
    """A variable that is not among those solved for is a constant, so it needs a value."""
    empty = [
        (member, variable)
        for member in asked
        if member.is_expression_type() and not isinstance(member, ObjectiveData)
        for variable in identify_variables(member, include_fixed=False)
        if variable.value is None
    ]
    solved = set(map(id, variables)) if empty else set()
    for member, variable in empty:
        if id(variable) not in solved:
            raise OptionError(
                f"of holds {label(member)}, which uses {variable.name!r}. The solve did not "
                "determine that variable, and it has no value. Give it one."
            )


def _flattened(given: Any, argument: str) -> Iterator[Any]:
    if isinstance(given, IndexedComponent) and not getattr(given, "mutable", True):
        raise OptionError(
            f"Param {given.name!r} is not mutable, so the model holds only its numbers. Declare "
            "it with mutable=True, and solve again."
        )
    if isinstance(given, NumericValue):
        yield given
    elif isinstance(given, IndexedComponent) and given.is_indexed():
        for member in given.values():
            yield from _flattened(member, argument)
    elif isinstance(given, Iterable) and not isinstance(given, str | bytes | ComponentBase):
        for member in given:
            yield from _flattened(member, argument)
    elif isinstance(given, int | float):
        raise OptionError(
            f"{argument} holds the number {given!r}, not a component. If it came from a Param, "
            "declare that with mutable=True, and solve again."
        )
    else:
        shown = repr(given)
        if isinstance(given, ComponentBase | ExpressionBase):
            shown = label(given)
        raise OptionError(
            f"{argument} holds {shown}, a {type(given).__name__}. Pass the model's numeric "
            "components themselves, as in [model.x, model.y[1]]."
        )


def parameters(given: Any, model: Any) -> list[Any]:
    found = components(given, "wrt", model)
    for member in found:
        if member.is_variable_type() and not member.fixed:
            raise OptionError(
                f"wrt holds {label(member)}, which is not fixed. Fix it, and solve again."
            )
        if not (member.is_variable_type() or member.is_parameter_type()):
            raise OptionError(
                f"wrt holds {label(member)}, which is neither a mutable Param nor a fixed variable."
            )
        if value(member, exception=False) is None:
            raise OptionError(f"wrt holds {label(member)}, which has no value. Give it one.")
    return found


def free_columns(given: Any, model: Any, variables: list[Any]) -> list[int]:
    """The places of the `given` ones among the `variables` that were solved for."""
    found = components(given, "variables", model)
    keys = np.fromiter(map(id, variables), np.uintp, len(variables))
    wanted = np.flatnonzero(np.isin(keys, np.fromiter(map(id, found), np.uintp)))
    column = dict(zip(keys[wanted].tolist(), wanted.tolist(), strict=True))
    for member in found:
        if id(member) not in column:
            raise OptionError(
                f"{label(member)} is not a variable that was solved for: it is fixed, unused or "
                "not a Var. Leave it out."
            )
    return [column[id(member)] for member in found]
