"""What each node of a Pyomo expression is: its kind, its token, or its value."""

from collections.abc import Container
from contextlib import suppress
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relations
from pyomo.core.expr.numvalue import value

from pyomo_decomp.algebra.shapes import INTRINSICS, Token

# The leaves come first. `DATA` is a Param, or an expression that cannot hold a variable.
NUMBER, DATA, VARIABLE, SUM, PRODUCT, DIVISION, NEGATION, POWER, NAMED, CALL, OTHER = range(1, 12)
PLAIN: frozenset[Any] = frozenset((float, int))
# The kinds of node that may turn out to be a sum, once constant factors are taken out.
SPLITTABLE = frozenset((SUM, NAMED, PRODUCT, DIVISION, NEGATION))

_OPERATORS = (
    (numeric.SumExpression, SUM),
    (numeric.ProductExpression, PRODUCT),
    (numeric.DivisionExpression, DIVISION),
    (numeric.NegationExpression, NEGATION),
    (numeric.PowExpression, POWER),
    (numeric.ExternalFunctionExpression, CALL),
)
_FUNCTIONS = frozenset((*INTRINSICS, "abs"))


class Unreadable(Exception):
    """Says what is wrong with an expression; the caller knows whose it is."""


# The kind of each class of node, learnt from the first instance met.
KINDS: dict[type, int] = {}


def kind_of(node: Any) -> int:
    return KINDS.get(node.__class__) or KINDS.setdefault(node.__class__, _classify(node))


def _classify(node: Any) -> int:
    if node.__class__ in native_types or not hasattr(node, "is_potentially_variable"):
        return NUMBER
    if node.is_variable_type():
        if node.__class__.__name__.startswith("Abstract"):
            raise Unreadable("uses a Var that belongs to no model. Add the Var to the model")
        return VARIABLE
    if node.is_named_expression_type():
        return NAMED
    if isinstance(node, relations.RelationalExpression):
        return OTHER
    if not node.is_potentially_variable():
        return DATA
    return next((kind for cls, kind in _OPERATORS if isinstance(node, cls)), OTHER)


def number(node: Any) -> float:
    """The value of an expression that has no free variable. `Folder` says why one has none."""
    try:
        return float(value(node, exception=False))
    except Exception as error:  # an external function may raise anything
        raise Unreadable(f"has a constant part that is not a number ({error})") from None


def body(named: Any) -> Any:
    (expression,) = named.args
    if expression is None:
        raise Unreadable(f"uses Expression '{named.name}', which is empty. Give it a body")
    return expression


def some_variable(node: Any, lifted: Container[int] = ()) -> Any:
    """A free variable in `node`, or a sum whose id is in `lifted`; None if it is constant."""
    pending, seen = [node], set()
    while pending:
        part = pending.pop()
        kind = KINDS.get(part.__class__) or kind_of(part)
        if kind == VARIABLE:
            if not part.fixed:
                return part
        elif kind > VARIABLE and id(part) not in seen:
            if id(part) in lifted:
                return part
            seen.add(id(part))
            pending += part.args
    return None


def is_coefficient(node: Any, beside: Any, lifted: Container[int] = ()) -> bool:
    """Whether `node` is constant. Looks below it only if that could split a sum `beside` it."""
    kind = KINDS.get(node.__class__) or kind_of(node)
    if kind <= VARIABLE:
        return kind != VARIABLE or node.fixed
    return kind_of(beside) in SPLITTABLE and some_variable(node, lifted) is None


def _has_zero_factor(base: Any) -> bool:
    """Whether a factor of `base` is held at zero, so that a root of it has no infinite slope."""
    pending, seen = [base], set()
    while pending:
        part = pending.pop()
        kind = kind_of(part)
        if kind == VARIABLE and not part.fixed:
            # A bound with no value is reported later, with its variable.
            with suppress(ArithmeticError, TypeError, ValueError):
                if part.bounds == (0, 0):
                    return True
        elif kind <= VARIABLE and not number(part):
            return True
        elif kind in (PRODUCT, DIVISION, NEGATION, NAMED) and id(part) not in seen:
            seen.add(id(part))
            if kind == NAMED:
                pending.append(body(part))
            else:
                pending += part.args if kind == PRODUCT else part.args[:1]
    return False


def operation(node: Any, kind: int) -> tuple[Token, Any]:
    """The token and operands of any node but a leaf, a sum, a product, a name or a call."""
    parts = node.args
    if kind == POWER:
        if is_coefficient(parts[1], 0):
            exponent = number(parts[1])
            # Whole exponents belong to the shape, so that x**1 has derivatives at zero.
            if exponent % 1 == 0:
                return ("power", 1, int(exponent)), parts[:1]
            if exponent > 0 and _has_zero_factor(parts[0]):
                return ("power", 1, 1), parts[:1]
        return "**", parts
    if kind in (DIVISION, NEGATION):
        return "/" if kind == DIVISION else "neg", parts
    if isinstance(node, numeric.UnaryFunctionExpression) and (name := node.getname()) in _FUNCTIONS:
        if name == "sqrt" and _has_zero_factor(parts[0]):
            return ("power", 1, 1), parts
        return name, parts
    if isinstance(node, numeric.Expr_ifExpression):
        return ("if", 3), parts
    if isinstance(node, numeric.MaxExpression | numeric.MinExpression):
        return (node.getname(), len(parts)), parts
    if isinstance(node, relations.InequalityExpression):
        return "<" if node.strict else "<=", parts
    if isinstance(node, relations.EqualityExpression):
        return "==", parts
    if isinstance(node, relations.RangedExpression):
        return ("between", 3, tuple(node.strict)), parts
    raise Unreadable(
        f"uses a {type(node).__name__}, which is not algebraic. Rewrite it with Pyomo's "
        "arithmetic and intrinsic functions"
    )
