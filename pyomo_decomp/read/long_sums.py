"""Chooses the sums inside non-linear functions that get a variable and a row of their own.

Left in place, such a sum makes one element with a dense Hessian. Its derivatives then cost the
square of its length or more, and the model cannot be cut through it.
"""

import math
import operator
from typing import Any, NamedTuple

from pyomo_decomp.algebra.shapes import Token
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.read.nodes import (
    CALL,
    DIVISION,
    NAMED,
    NEGATION,
    POWER,
    PRODUCT,
    SUM,
    VARIABLE,
    body,
    kind_of,
    some_variable,
)


class Length(NamedTuple):
    """A sum is lifted if it exceeds any of these. `size` counts each use of a variable."""

    variables: int
    terms: int
    size: float


# Beyond these, its Hessian has twelve times the entries of its row, or it takes longer to compile
# than a small model takes to solve.
LONG = Length(variables=24, terms=64, size=math.inf)
# Beyond these, it takes seconds to compile.
VERY_LONG = Length(variables=150, terms=1500, size=3000)


class _Summary(NamedTuple):
    """Of a node: its variables' ids, how many of its terms have any, and how often it uses them."""

    variables: frozenset[int]
    terms: int
    size: int
    polynomial: bool


_CONSTANT = _Summary(frozenset(), 0, 0, True)


class LongSums:
    """`lifted` holds the chosen sums by id, so one that many rows share is lifted once."""

    def __init__(self, limit: Length | None) -> None:
        self.limit = limit
        self.lifted: dict[int, Any] = {}
        self._short_shapes: set[tuple[Token, ...]] = set()

    def lifts(self, node: Any, guarded: bool) -> bool:
        """Whether the sum `node` is lifted. It is from now on, if its own terms show it long."""
        if id(node) in self.lifted:
            return True
        limit = self.limit
        if limit and not guarded and node.nargs() > limit.variables and _is_long(node, limit):
            self.lifted[id(node)] = node
            return True
        return False

    def may_be_long(self, tokens: tuple[Token, ...], n_variables: int) -> bool:
        """Whether an element of this shape needs `mark_nested`."""
        limit = self.limit
        small = not limit or (n_variables <= limit.variables and len(tokens) <= limit.terms)
        return not small and tokens not in self._short_shapes

    def mark_nested(self, root: Any, tokens: tuple[Token, ...], n_variables: int) -> bool:
        """Lift the sums in an element that are long only with those within them. True if any is."""
        if not self.may_be_long(tokens, n_variables):
            return False
        known = len(self.lifted)
        self._mark(root, conditional=("if", 3) in tokens)
        if len(self.lifted) == known:
            self._short_shapes.add(tokens)
        return len(self.lifted) > known

    def _mark(self, root: Any, conditional: bool) -> None:
        """A lifted sum is always evaluated, so beside a condition only a polynomial is lifted."""
        limit, summaries = self.limit, dict[int, _Summary]()
        assert limit
        pending: list[tuple[Any, Any]] = [(root, None)]
        while pending:
            node, parts = pending.pop()
            kind = kind_of(node)
            if parts is not None:
                operands = [summaries.get(id(part), _CONSTANT) for part in parts]
                summary = _summary(node, kind, operands, limit)
                length = len(summary.variables), summary.terms, summary.size
                long = any(map(operator.gt, length, limit))
                allowed = summary.polynomial or not conditional
                if kind == SUM and long and summary.terms > 1 and allowed:
                    self.lifted[id(node)], summary = node, _variable(node)
                summaries[id(node)] = summary
            elif id(node) in summaries:
                continue
            elif id(node) in self.lifted or (kind == VARIABLE and not node.fixed):
                summaries[id(node)] = _variable(node)
            elif kind == CALL:
                # Its arguments must stay within their bounds, which a lifted one need not.
                summaries[id(node)] = _variable(node)._replace(polynomial=False)
            elif kind > VARIABLE:
                check_deadline()
                parts = (body(node),) if kind == NAMED else node.args
                pending += [(node, parts), *((part, None) for part in reversed(parts))]


def _variable(node: Any) -> _Summary:
    return _Summary(frozenset((id(node),)), 1, 1, True)


def _summary(node: Any, kind: int, parts: list[_Summary], limit: Length) -> _Summary:
    varying = [part for part in parts if part.terms]
    if not varying:
        return _CONSTANT
    variables = varying[0].variables
    if len(variables) <= limit.variables:  # beyond that, their number no longer matters
        variables = variables.union(*(part.variables for part in varying[1:]))
    scaled = (kind == PRODUCT and len(varying) == 1) or (kind == DIVISION and not parts[1].terms)
    additive = scaled or kind in (SUM, NEGATION, NAMED)
    whole_power = kind == POWER and node.args[1].__class__ is int and node.args[1] >= 0
    polynomial = additive or whole_power or kind == PRODUCT
    return _Summary(
        variables,
        sum(part.terms for part in varying) if additive else 1,
        sum(part.size for part in varying),
        polynomial and all(part.polynomial for part in varying),
    )


def _is_long(node: Any, limit: Length) -> bool:
    """Judges by one variable of each term, and stops as soon as it knows."""
    variables, terms = set(), 0
    for term in node.args:
        if (variable := some_variable(term)) is not None:
            variables.add(id(variable))
            terms += 1
            if len(variables) > limit.variables or terms > limit.terms:
                return True
    return False
