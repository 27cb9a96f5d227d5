"""Splits Pyomo expressions into additive elements, and groups those by shape."""

from collections.abc import Callable
from contextlib import suppress
from itertools import repeat
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr import relational_expr as relations
from pyomo.core.expr.numvalue import value

from pyomo_decomp.algebra.callbacks import External
from pyomo_decomp.algebra.functions import Functions, Group
from pyomo_decomp.algebra.shapes import CONSTANT, INTRINSICS, LINEAR, Shape, Token

NUMBER, VARIABLE, FIXED, SUM, PRODUCT, DIVISION, NEGATION, POWER, NAMED, OTHER = range(1, 11)
_PLAIN: frozenset[Any] = frozenset((float, int))
_OPERATORS = (
    (nodes.SumExpression, SUM),
    (nodes.ProductExpression, PRODUCT),
    (nodes.DivisionExpression, DIVISION),
    (nodes.NegationExpression, NEGATION),
    (nodes.PowExpression, POWER),
)
# A named expression met more often than this in one row stays whole, or nested ones would
# expand exponentially.
_MAX_EXPANSIONS = 8


class Unreadable(Exception):
    """Says what is wrong with an expression; the caller knows whose it is."""


class _Kinds(dict[type, int]):
    """The kind of each class of node, learnt from the first instance met."""

    def learn(self, node: Any) -> int:
        if node.__class__ in native_types or not hasattr(node, "is_potentially_variable"):
            kind = NUMBER
        elif node.is_variable_type():
            if node.__class__.__name__.startswith("Abstract"):
                raise Unreadable("uses a Var that belongs to no model. Add the Var to the model")
            kind = VARIABLE
        elif node.is_named_expression_type():
            kind = NAMED
        elif isinstance(node, relations.RelationalExpression):
            kind = OTHER
        elif not node.is_potentially_variable():
            kind = FIXED
        else:
            kind = next((k for cls, k in _OPERATORS if isinstance(node, cls)), OTHER)
        self[node.__class__] = kind
        return kind

    def of(self, node: Any) -> int:
        kind = self.get(node.__class__)
        return self.learn(node) if kind is None else kind


_KINDS = _Kinds()


def number(node: Any) -> float:
    """The value of an expression that has no free variable."""
    try:
        return float(value(node, exception=False))
    except (ArithmeticError, TypeError, ValueError) as error:
        raise Unreadable(_why_no_value(node, error)) from None


def _why_no_value(node: Any, error: Exception) -> str:
    pending = [node]
    while pending:
        part = pending.pop()
        if _KINDS.of(part) == NUMBER:
            continue
        if part.is_expression_type():
            pending.extend(part.args)
        elif part.is_variable_type() and part.value is None:
            return f"uses '{part.name}', which is fixed but has no value. Fix it at a number"
        elif part.is_parameter_type() and part(exception=False) is None:
            return f"uses Param '{part.name}', which has no value. Give it one"
    return f"has a constant part that cannot be evaluated ({error}). Check the data that it uses"


class Collector:
    """Gathers functions element by element. Collectors can share one numbering of variables."""

    def __init__(self, variables: list[Any], columns: dict[int, int]) -> None:
        self._variables, self._columns = variables, columns
        self._linear: list[float] = []
        # Per shape: function, weight, columns and constants of each element, laid end to end.
        self._shaped: dict[tuple[Token, ...], tuple[Shape, list[float]]] = {}

    def add(self, expression: Any, function: Callable[[], int], weight: float = 1.0) -> float:
        """Record each additive part under the index `function()`; return the constant part.

        This and `_add_element` visit every node of the model, so they avoid calls where they can.
        """
        kinds, columns, linear = _KINDS, self._columns, self._linear
        constant = 0.0
        expansions: dict[int, int] = {}
        pending = [(expression, weight)]
        while pending:
            node, weight = pending.pop()
            kind = kinds.get(node.__class__) or kinds.of(node)
            while kind == PRODUCT:
                factor, rest = node.args
                if factor.__class__ in _PLAIN:
                    # Only a literal zero drops its term, so data never changes the structure.
                    node, weight = rest if factor else 0.0, weight * factor
                elif _is_constant(factor, rest):
                    node, weight = rest, weight * number(factor)
                elif _is_constant(rest, factor):
                    node, weight = factor, weight * number(rest)
                else:
                    break
                kind = kinds.get(node.__class__) or kinds.of(node)
            if kind == VARIABLE and not node.fixed:
                linear += function(), weight, columns.get(id(node)) or self._column(node)
            elif kind == SUM:
                pending += zip(node.args[::-1], repeat(weight))
            elif kind <= FIXED:
                constant += weight * (node if node.__class__ in _PLAIN else number(node))
            elif kind == NEGATION:
                pending.append((node.args[0], -weight))
            elif kind == DIVISION and _is_constant(node.args[1], node.args[0]):
                if not (divisor := number(node.args[1])):
                    raise Unreadable(f"divides by '{node.args[1]}', which is zero. Change it")
                pending.append((node.args[0], weight / divisor))
            elif kind == NAMED and expansions.get(id(node), 0) < _MAX_EXPANSIONS:
                expansions[id(node)] = expansions.get(id(node), 0) + 1
                pending.append((_body(node), weight))
            elif not self._add_element(node, function, weight):
                constant += weight * number(node)
        return constant

    def _column(self, variable: Any) -> int:
        column = self._columns.setdefault(id(variable), len(self._variables))
        if column == len(self._variables):
            self._variables.append(variable)
        return column

    def _add_element(self, root: Any, function: Callable[[], int], weight: float) -> bool:
        """Record one non-linear element, unless it has no free variable."""
        kinds, columns = _KINDS, self._columns
        tokens: list[Token] = []
        slots: dict[int, int] = {}
        constants: list[float] = []
        named: dict[int, int] = {}
        pending = [root]
        while pending:
            node = pending.pop()
            kind = kinds.get(node.__class__) or kinds.of(node)
            if kind == VARIABLE and not node.fixed:
                column = columns.get(id(node)) or self._column(node)
                tokens.append(slots.setdefault(column, len(slots)))
            elif kind <= FIXED:
                tokens.append(CONSTANT)
                constants.append(node if node.__class__ in _PLAIN else number(node))
            elif kind == PRODUCT:
                tokens.append("*")
                pending += node.args[::-1]
            elif kind == SUM:
                parts = node.args or [0.0]
                tokens.append(("+", len(parts)))
                pending += parts[::-1]
            elif kind == POWER and node.args[1].__class__ is int:
                tokens.append(("power", 1, node.args[1]))
                pending.append(node.args[0])
            elif kind == NAMED:
                if id(node) in named:
                    tokens.append(("again", 0, named[id(node)]))
                else:
                    tokens.append(("keep", 1, named.setdefault(id(node), len(named))))
                    pending.append(_body(node))
            else:
                token, parts = _operation(node, kind)
                tokens.append(token)
                pending += parts[::-1]
        if not slots:
            return False
        key = tuple(tokens)
        entry = self._shaped.get(key)
        if entry is None:
            entry = self._shaped[key] = Shape(key, len(slots), len(constants)), []
        entry[1].extend((function(), weight, *slots, *constants))
        return True

    def finish(self, offset: Any) -> Functions:
        groups = []
        for shape, flat in ((LINEAR, self._linear), *self._shaped.values()):
            if flat:
                split = 2 + shape.n_variables
                table = np.array(flat, float).reshape(-1, split + shape.n_constants).T.copy()
                function, columns = table[0].astype(int), table[2:split].astype(int)
                groups.append(
                    Group(shape, function, table[1].copy(), columns, table[split:].copy())
                )
        return Functions(tuple(groups), np.array(offset, float), len(self._variables))


def _body(named: Any) -> Any:
    if named.expr is None:
        raise Unreadable(f"uses Expression '{named.name}', which is empty. Give it a body")
    return named.expr


def _is_constant(node: Any, beside: Any) -> bool:
    """Whether `node` has no free variable. Looks deep only if that could split a sum `beside`."""
    kind = _KINDS.get(node.__class__) or _KINDS.of(node)
    if kind <= FIXED:
        return kind != VARIABLE or node.fixed
    other = _KINDS.of(beside)
    if other not in (SUM, NAMED, PRODUCT, DIVISION, NEGATION):
        return False
    pending, seen = [node], set()
    while pending:
        part = pending.pop()
        kind = _KINDS.of(part)
        if kind == VARIABLE and not part.fixed:
            return False
        if kind > FIXED and id(part) not in seen:
            seen.add(id(part))
            pending += part.args
    return True


def _switched_off(base: Any) -> bool:
    """Whether a factor of `base` is held at zero, so that a root of it has no infinite slope."""
    pending, seen = [base], set()
    while pending:
        part = pending.pop()
        kind = _KINDS.of(part)
        if kind == VARIABLE and not part.fixed:
            # A bound with no value is reported later, with its variable.
            with suppress(ArithmeticError, TypeError, ValueError):
                if part.bounds == (0, 0):
                    return True
        elif kind <= FIXED and not number(part):
            return True
        elif kind in (PRODUCT, DIVISION, NEGATION, NAMED) and id(part) not in seen:
            seen.add(id(part))
            if kind == NAMED:
                pending.append(_body(part))
            else:
                pending += part.args if kind == PRODUCT else part.args[:1]
    return False


def _operation(node: Any, kind: int) -> tuple[Token, Any]:
    """The token and operands of any node but a sum, a product or a leaf."""
    parts = node.args
    if kind == POWER:
        if _is_constant(parts[1], 0):
            exponent = number(parts[1])
            # Whole exponents belong to the shape, so that x**1 has derivatives at zero.
            if exponent % 1 == 0:
                return ("power", 1, int(exponent)), parts[:1]
            if exponent > 0 and _switched_off(parts[0]):
                return ("power", 1, 1), parts[:1]
        return "**", parts
    if kind in (DIVISION, NEGATION):
        return "/" if kind == DIVISION else "neg", parts
    if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in (*INTRINSICS, "abs"):
        off = node.getname() == "sqrt" and _switched_off(parts[0])
        return ("power", 1, 1) if off else node.getname(), parts
    if isinstance(node, nodes.Expr_ifExpression):
        return ("if", 3), parts
    if isinstance(node, nodes.MaxExpression | nodes.MinExpression):
        return (node.getname(), len(parts)), parts
    if isinstance(node, relations.InequalityExpression):
        return "<" if node.strict else "<=", parts
    if isinstance(node, relations.EqualityExpression):
        return "==", parts
    if isinstance(node, relations.RangedExpression):
        return ("between", 3, tuple(node.strict)), parts
    if isinstance(node, nodes.ExternalFunctionExpression):
        return _call(node._fcn, parts)
    raise Unreadable(
        f"uses a {type(node).__name__}, which is not algebraic. Rewrite it with Pyomo's "
        "arithmetic and intrinsic functions"
    )


def _call(component: Any, parts: Any) -> tuple[Token, Any]:
    hidden: tuple[int, ...] = ()
    if isinstance(component, PythonCallbackFunction):
        parts, hidden = parts[:-1], (value(parts[-1]),)
    texts = [getattr(part, "value", part) for part in parts]
    layout = tuple(text if isinstance(text, str) else None for text in texts)
    numeric = [part for part, text in zip(parts, layout, strict=True) if text is None]
    return ("call", len(numeric), External(component, layout, hidden)), numeric
