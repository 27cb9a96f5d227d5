"""Simplifies an expression as Pyomo's NL writer does, and explains a constant that has no value.

This is slower than reading, so it is kept for the rows that need it.
"""

from dataclasses import dataclass
from typing import Any

from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.numvalue import NonNumericValue, value

from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.read.nodes import (
    DIVISION,
    KINDS,
    NAMED,
    NUMBER,
    OTHER,
    POWER,
    PRODUCT,
    SUM,
    VARIABLE,
    Unreadable,
    body,
    kind_of,
    operation,
)

# A message quotes this many characters of an expression.
_QUOTED = 60


@dataclass(frozen=True)
class _Undefined:
    """A constant with no value. It is a fault only if no zero factor removes it."""

    reason: str


class _Shared:
    """The simplified body of a named expression, which is still stored only once."""

    def __init__(self, expression: Any) -> None:
        self.args = (expression,)


KINDS[_Shared] = NAMED
KINDS[_Undefined] = NUMBER


class Folder:
    """Replaces constant parts by numbers, and removes what a zero factor switches off.

    What the given expressions share, the simplified ones share too. `substitutes` has a node to
    use in place of a Param or variable, by its id.
    """

    def __init__(self, substitutes: dict[int, Any] | None = None) -> None:
        self._folded: dict[int, Any] = dict(substitutes or {})
        # An id is unique only while its node lives.
        self._roots: list[Any] = []

    def fold(self, root: Any) -> Any:
        folded = self._folded
        self._roots.append(root)
        pending: list[tuple[Any, Any]] = [(root, None)]
        while pending:
            node, parts = pending.pop()
            if parts is not None:
                folded[id(node)] = _combined(node, [folded.get(id(p), p) for p in parts])
            elif (kind := kind_of(node)) == NUMBER or id(node) in folded:
                continue
            elif kind > VARIABLE or node.is_expression_type():
                check_deadline()
                parts = (body(node),) if kind == NAMED else node.args
                pending += [(node, parts), *((part, None) for part in parts)]
            elif kind != VARIABLE or node.fixed:
                folded[id(node)] = _leaf(node)
        result = folded.get(id(root), root)
        if isinstance(result, _Undefined):
            raise Unreadable(result.reason)
        return result


def _leaf(node: Any) -> Any:
    if isinstance(node, NonNumericValue):
        return node
    if (found := value(node, exception=False)) is not None:
        return found
    if node.is_variable_type():
        return _Undefined(
            f"uses '{node.name}', which is fixed but has no value. Fix it at a number"
        )
    return _Undefined(f"uses Param '{node.name}', which has no value. Give it one")


def _is_number(part: Any) -> bool:
    return kind_of(part) < VARIABLE and not isinstance(part, _Undefined)


def _is_zero(part: Any) -> bool:
    return _is_number(part) and part == 0


def _combined(node: Any, parts: list[Any]) -> Any:
    """`node` with the simplified `parts` as its operands."""
    kind = kind_of(node)
    if kind == NAMED:
        return parts[0] if kind_of(parts[0]) <= VARIABLE else _Shared(parts[0])
    if isinstance(node, numeric.ProductExpression) and any(map(_is_zero, parts)):
        return 0
    if isinstance(node, numeric.Expr_ifExpression) and _is_number(parts[0]):
        return parts[1] if parts[0] else parts[2]
    for part in parts:
        if isinstance(part, _Undefined):
            return part
    if all(map(_is_number, parts)):
        return _evaluated(node, parts)
    if kind == DIVISION and _is_zero(parts[1]):
        return _Undefined(f"divides by '{_quoted(node.args[1])}', which is zero. Change it")
    if kind == DIVISION and _is_zero(parts[0]):
        return 0
    if kind == POWER and _is_zero(parts[1]):
        return 1
    if kind == SUM:
        return numeric.SumExpression([part for part in parts if not _is_zero(part)])
    if kind == PRODUCT:
        return numeric.ProductExpression(tuple(parts))
    if kind == OTHER:
        operation(node, kind)  # raises if it is not algebraic
    return node.create_node_with_local_data(tuple(parts))


def _evaluated(node: Any, numbers: list[Any]) -> Any:
    try:
        result = node._apply_operation(numbers)
        if result is not None and not isinstance(result, complex):
            return result
        fault = "is not a real number"
    except Exception as error:  # an external function may raise anything
        if isinstance(node, numeric.DivisionExpression) and _is_zero(numbers[1]):
            return _Undefined(f"divides by '{_quoted(node.args[1])}', which is zero. Change it")
        fault = "is undefined"
        if isinstance(node, numeric.ExternalFunctionExpression):
            fault = f"raised {error!r}"
    given = [
        f"'{_quoted(operand)}' is {found}"
        for operand, found in zip(node.args, numbers, strict=True)
        if _quoted(operand) != _quoted(found)
    ]
    where = f" where {' and '.join(given)}" if given else ""
    return _Undefined(f"uses '{_quoted(node)}', which {fault}{where}. Check the data that it uses")


def _quoted(node: Any) -> str:
    text = str(node)
    return text if len(text) <= _QUOTED else f"{text[:_QUOTED]}..."
