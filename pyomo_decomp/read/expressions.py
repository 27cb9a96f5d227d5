"""Splits a Pyomo expression into additive elements, and finds the shape of each."""

from itertools import repeat
from typing import Any

import numpy as np

from pyomo_decomp.algebra.shapes import CONSTANT, LINEAR, Token
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.read import vectorised
from pyomo_decomp.read.calls import call_operation
from pyomo_decomp.read.long_sums import LongSums
from pyomo_decomp.read.nodes import (
    CALL,
    DATA,
    DIVISION,
    KINDS,
    NAMED,
    NEGATION,
    PLAIN,
    POWER,
    PRODUCT,
    SUM,
    VARIABLE,
    Unreadable,
    body,
    is_coefficient,
    kind_of,
    number,
    operation,
)
from pyomo_decomp.read.records import CONSTANT_TERM, Records

# A named expression met more often than this in one row stays whole, or nested ones would
# expand exponentially.
_MAX_EXPANSIONS = 8
# Long sums inside long sums are read side by side to this depth, which bounds the recursion.
_MAX_VECTORISED_DEPTH = 4


class Walker:
    """Writes the elements of expressions to `records`.

    Its two loops visit every node that `vectorised` leaves to them, so they avoid calls where they
    can. With `released`, it reads as the first release did: one node at a time.

    Attributes
    ----------
    summed
        The ids of the lifted sums that are variables even where they are only added up.
    fixed
        The constants met that are, or may hold, fixed variables.
    """

    def __init__(self, records: Records, sums: LongSums, released: bool = False) -> None:
        self.records, self.sums, self._released = records, sums, released
        self.summed: set[int] = set()
        self.fixed: list[Any] = []
        self._depth = 0

    def fresh(self) -> "Walker":
        """One that reads in the same way, and has read nothing."""
        return Walker(Records(), LongSums(self.sums.limit), self._released)

    def add_all(self, expressions: list[Any], weights: list[float], owners: list[int]) -> None:
        """Record each expression, times its weight, under its owner."""
        if len(expressions) >= vectorised.MIN_SIZE and not self._released:
            sizes = vectorised.read(self, expressions, np.array(weights, float))
            self.records.assign(owners, sizes)
            return
        counts = [self.records.count]
        for expression, weight in zip(expressions, weights, strict=True):
            self.add(expression, weight)
            counts.append(self.records.count)
        self.records.assign(owners, np.diff(counts))

    def add(self, expression: Any, weight: float, expansions: dict[int, int] | None = None) -> None:
        try:
            self._add_terms(expression, weight, {} if expansions is None else expansions)
        except Unreadable:
            # NaN marks the row, so that it is simplified and read again, or else explained.
            self.records.singles[CONSTANT_TERM.tokens] += self.records.count, np.nan
            self.records.count += 1

    def number(self, node: Any) -> float:
        if kind_of(node) > DATA:
            self.fixed.append(node)
        return number(node)

    def _add_terms(self, expression: Any, weight: float, expansions: dict[int, int]) -> None:
        kinds, records, lifted = KINDS, self.records, self.sums.lifted
        columns, linear = records.columns, records.singles[LINEAR.tokens]
        constants = records.singles[CONSTANT_TERM.tokens]
        pending = [(expression, weight)]
        while pending:
            node, weight = pending.pop()
            kind = kinds.get(node.__class__) or kind_of(node)
            while kind == PRODUCT:
                factor, rest = node.args
                if factor.__class__ in PLAIN:
                    # Only a literal zero drops its term here; see `zeros` for the others.
                    node, weight = rest if factor else 0.0, weight * factor
                elif is_coefficient(factor, rest, lifted):
                    node, weight = rest, weight * self.number(factor)
                elif is_coefficient(rest, factor, lifted):
                    node, weight = factor, weight * self.number(rest)
                else:
                    break
                kind = kinds.get(node.__class__) or kind_of(node)
            if (kind == VARIABLE and not node.fixed) or (kind == SUM and id(node) in self.summed):
                linear += records.count, weight, columns.get(id(node)) or records.column(node)
                records.count += 1
            elif kind == SUM:
                check_deadline()
                parts = node.args
                if len(parts) < vectorised.MIN_SIZE or not self._add_many(
                    parts, weight, expansions
                ):
                    pending += zip(parts[::-1], repeat(weight))
            elif kind == NEGATION:
                pending.append((node.args[0], -weight))
            elif kind == DIVISION and is_coefficient(node.args[1], node.args[0], lifted):
                if not (divisor := self.number(node.args[1])):
                    raise Unreadable
                pending.append((node.args[0], weight / divisor))
            elif kind == NAMED and expansions.get(id(node), 0) < _MAX_EXPANSIONS:
                expansions[id(node)] = expansions.get(id(node), 0) + 1
                pending.append((body(node), weight))
            elif kind <= VARIABLE or not self._add_element(node, weight):
                value = node if node.__class__ in PLAIN else self.number(node)
                constants += records.count, weight * value
                records.count += 1

    def _add_many(self, terms: list[Any], weight: float, expansions: dict[int, int]) -> bool:
        if self._released or self._depth >= _MAX_VECTORISED_DEPTH:
            return False
        self._depth += 1
        try:
            vectorised.read(self, terms, np.full(len(terms), weight, float), expansions)
        finally:
            self._depth -= 1
        return True

    def _add_element(self, root: Any, weight: float) -> bool:
        """Record one non-linear element, unless it has no free variable."""
        check_deadline()
        tokens, slots, constants = self._element(root)
        if not slots:
            return False
        if self.sums.mark_nested(root, tokens, len(slots)):
            tokens, slots, constants = self._element(root)
        records = self.records
        flat = records.singles.get(tokens) or records.declare(tokens, len(slots), len(constants))
        flat += records.count, weight, *slots, *constants
        records.count += 1
        return True

    def _element(self, root: Any) -> tuple[tuple[Token, ...], dict[int, int], list[float]]:
        """The tokens of `root`, the slot of each of its columns, and its constants."""
        kinds, records, sums = KINDS, self.records, self.sums
        tokens: list[Token] = []
        slots: dict[int, int] = {}
        constants: list[float] = []
        named: dict[int, int] = {}
        # What follows a condition or a call may be undefined where it is not needed.
        guarded = False
        pending = [root]
        while pending:
            node = pending.pop()
            kind = kinds.get(node.__class__) or kind_of(node)
            if (kind == VARIABLE and not node.fixed) or (kind == SUM and sums.lifts(node, guarded)):
                column = records.columns.get(id(node)) or records.column(node)
                tokens.append(slots.setdefault(column, len(slots)))
            elif kind <= VARIABLE:
                tokens.append(CONSTANT)
                constants.append(node if node.__class__ in PLAIN else self.number(node))
            elif kind == PRODUCT:
                tokens.append("*")
                pending += node.args[::-1]
            elif kind == SUM:
                check_deadline()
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
                    pending.append(body(node))
            else:
                check_deadline()
                if kind == CALL:
                    token, parts = call_operation(node, not self._released)
                else:
                    token, parts = operation(node, kind)
                guarded = guarded or kind == CALL or token == ("if", 3)
                tokens.append(token)
                pending += parts[::-1]
        return tuple(tokens), slots, constants
