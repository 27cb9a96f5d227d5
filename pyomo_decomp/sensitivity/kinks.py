"""Finds where data lie exactly on a corner or a jump, such as `abs(p)` with p at zero."""

from collections.abc import Iterator
from typing import Any

from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.numvalue import is_fixed, value
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_decomp.read.nodes import KINDS, NUMBER, VARIABLE, kind_of
from pyomo_decomp.read.parameters import ParameterSearch

_EXTREMES = numeric.MaxExpression, numeric.MinExpression
_MAY_HAVE_ONE = *_EXTREMES, numeric.UnaryFunctionExpression, RelationalExpression


def has_kink(expression: Any, search: ParameterSearch) -> bool:
    """Whether one of the parameters that `search` is for holds a part of `expression` on one."""
    return any(
        any(map(search.finds, _sides(node)))
        for node in _nodes(expression)
        if isinstance(node, _MAY_HAVE_ONE)
    )


def own_bound(bound: Any, search: ParameterSearch) -> Any:
    """Where a variable's own bound equals its domain's, the one with a parameter."""
    if isinstance(bound, _EXTREMES):
        return next(filter(search.finds, _sides(bound)), bound)
    return bound


def _nodes(expression: Any) -> Iterator[Any]:
    pending, seen = [expression], set()
    while pending:
        node = pending.pop()
        kind = KINDS.get(node.__class__) or kind_of(node)
        if kind not in (NUMBER, VARIABLE) and node.is_expression_type() and id(node) not in seen:
            seen.add(id(node))
            yield node
            pending += [part for part in node.args if part is not None]


def _sides(node: Any) -> list[Any]:
    """The operands that put a constant `node` on a kink."""
    unary = isinstance(node, numeric.UnaryFunctionExpression)
    if unary and node.getname() not in ("abs", "floor", "ceil"):
        return []
    try:
        if not all(map(is_fixed, node.args)):
            return []
        values = [value(part, exception=False) for part in node.args]
        if unary:
            on_it = values[0] == 0 if node.getname() == "abs" else values[0] % 1 == 0
            return list(node.args) if on_it else []
        meeting = [node._apply_operation(values)] if isinstance(node, _EXTREMES) else values
    except (ArithmeticError, TypeError, ValueError):  # in a term that is switched off
        return []
    pairs = zip(node.args, values, strict=True)
    return [part for part, size in pairs if size in meeting and values.count(size) > 1]
