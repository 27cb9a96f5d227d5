"""Chooses the sums inside non-linear functions that get a variable and a row of their own.

Left in place, such a sum makes one element with a dense Hessian. Its derivatives then cost the
square of its length or more, and the model cannot be cut through it.
"""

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

# A sum of more variables than this has a Hessian of over 300 entries, twelve times its row.
MAX_VARIABLES = 24
# A sum of more terms than this takes longer to compile than a small model takes to solve.
MAX_TERMS = 64


class _Summary(NamedTuple):
    """Of a node: its variables' ids, its terms that have any, and whether it is a polynomial."""

    variables: frozenset[int]
    terms: int
    polynomial: bool


_CONSTANT = _Summary(frozenset(), 0, True)


class LongSums:
    """`lifted` holds the chosen sums by id, so one that many rows share is lifted once."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self.lifted: dict[int, Any] = {}
        self._short_shapes: set[tuple[Token, ...]] = set()

    def lifts(self, node: Any, guarded: bool) -> bool:
        """Whether the sum `node` is lifted. It is from now on, if its own terms show it long."""
        if id(node) in self.lifted:
            return True
        if node.nargs() > MAX_VARIABLES and self._enabled and not guarded and _is_long(node):
            self.lifted[id(node)] = node
            return True
        return False

    def may_be_long(self, tokens: tuple[Token, ...], n_variables: int) -> bool:
        """Whether an element of this shape needs `mark_nested`."""
        small = n_variables <= MAX_VARIABLES and len(tokens) <= MAX_TERMS
        return self._enabled and not small and tokens not in self._short_shapes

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
        summaries: dict[int, _Summary] = {}
        pending: list[tuple[Any, Any]] = [(root, None)]
        while pending:
            node, parts = pending.pop()
            kind = kind_of(node)
            if parts is not None:
                summary = _summary(node, kind, [summaries.get(id(p), _CONSTANT) for p in parts])
                long = len(summary.variables) > MAX_VARIABLES or summary.terms > MAX_TERMS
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
    return _Summary(frozenset((id(node),)), 1, True)


def _summary(node: Any, kind: int, parts: list[_Summary]) -> _Summary:
    varying = [part for part in parts if part.terms]
    if not varying:
        return _CONSTANT
    variables = varying[0].variables
    if len(variables) <= MAX_VARIABLES:  # beyond that, their number no longer matters
        variables = variables.union(*(part.variables for part in varying[1:]))
    scaled = (kind == PRODUCT and len(varying) == 1) or (kind == DIVISION and not parts[1].terms)
    additive = scaled or kind in (SUM, NEGATION, NAMED)
    whole_power = kind == POWER and node.args[1].__class__ is int and node.args[1] >= 0
    polynomial = additive or whole_power or kind == PRODUCT
    return _Summary(
        variables,
        sum(part.terms for part in varying) if additive else 1,
        polynomial and all(part.polynomial for part in varying),
    )


def _is_long(node: Any) -> bool:
    """Judges by one variable of each term, and stops as soon as it knows."""
    variables, terms = set(), 0
    for term in node.args:
        if (variable := some_variable(term)) is not None:
            variables.add(id(variable))
            terms += 1
            if len(variables) > MAX_VARIABLES or terms > MAX_TERMS:
                return True
    return False
