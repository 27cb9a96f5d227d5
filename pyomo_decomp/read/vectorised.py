"""Reads many like expressions side by side, which is several times quicker than one by one.

Each step takes a list of the nodes that stand at one place in many expressions, and Python's `map`
and NumPy do the work on it. Where the nodes differ the list is split, and what is left over, rare
or faulty goes to the one-by-one walker, so both give the same elements.
"""

from collections.abc import Iterator
from itertools import chain, compress
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

import numpy as np
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numeric_expr import ProductExpression

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, joined
from pyomo_decomp.algebra.shapes import CONSTANT, LINEAR, Token
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.read.long_sums import LONG, LongSums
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
    SPLITTABLE,
    SUM,
    VARIABLE,
    Unreadable,
    body,
    kind_of,
    operation,
    some_variable,
)
from pyomo_decomp.read.records import CONSTANT_TERM, Records

# Fewer nodes than this do not repay the fixed cost of NumPy's calls.
MIN_SIZE = 40
# More than this would leave the processor's cache between one pass over them and the next.
MAX_SIZE = 8192
# Deeper names may double at each level, which only the one-by-one walker guards against.
_MAX_NAMED_DEPTH = 2
_POSITIONS = 2**62

# Reading a slot is three times quicker than reading a property. Pyomo 6.11 added these two.
_HAS_OPERAND_SLOTS = hasattr(ProductExpression, "_l_arg")
_LEFT, _RIGHT, _ARGS = attrgetter("_l_arg"), attrgetter("_r_arg"), attrgetter("args")
_FIXED, _VALUE = attrgetter("_fixed"), attrgetter("_value")
_NUMBERS = PLAIN | {np.float64, np.int64}
_IS_SPLITTABLE = np.isin(np.arange(256), list(SPLITTABLE))


class OneByOne(Protocol):
    records: Records
    sums: LongSums
    summed: set[int]

    def add(self, expression: Any, weight: float, expansions: dict[int, int] | None) -> None: ...

    def number(self, node: Any) -> float: ...


class _Terms(NamedTuple):
    """Additive terms. The elements within a term take the `span` positions from its own on."""

    nodes: list[Any]
    weights: Floats
    positions: Ints
    span: int
    named_depth: int = 0

    def where(self, mask: Mask) -> "_Terms":
        if mask.all():
            return self
        nodes = list(compress(self.nodes, mask.tobytes()))
        return _Terms(nodes, self.weights[mask], self.positions[mask], self.span, self.named_depth)

    def part(self, span: slice) -> "_Terms":
        nodes, weights, positions = self.nodes[span], self.weights[span], self.positions[span]
        return _Terms(nodes, weights, positions, self.span, self.named_depth)


class _Unlike(Exception):
    """The nodes differ; those with equal labels may be alike."""

    def __init__(self, labels: Ints | Mask) -> None:
        self.labels = labels


class _Irregular(Exception):
    """The nodes must be read one by one."""


def read(
    walker: OneByOne,
    expressions: list[Any],
    weights: Floats,
    expansions: dict[int, int] | None = None,
) -> Ints:
    """Record the elements of `expressions`, in order. Returns how many each of them has.

    `expansions` is given if they are the terms of one row, and is that row's.
    """
    span = _POSITIONS // len(expressions)
    reader = _Reader(walker, expansions)
    reader.read(_Terms(expressions, weights, np.arange(len(expressions)) * span, span))
    positions = joined(reader.positions)
    walker.records.reorder(positions)
    return np.bincount(positions // span, minlength=len(expressions))


class _Reader:
    def __init__(self, walker: OneByOne, expansions: dict[int, int] | None) -> None:
        self._walker, self._records, self._expansions = walker, walker.records, expansions
        # Of each element, in the order of discovery.
        self.positions: list[Ints] = []

    def read(self, first: _Terms) -> None:
        pending = [first]
        while pending:
            check_deadline()
            terms = pending.pop()
            if len(terms.nodes) > MAX_SIZE:
                starts = range(0, len(terms.nodes), MAX_SIZE)
                pending += (terms.part(slice(i, i + MAX_SIZE)) for i in reversed(starts))
                continue
            try:
                kinds = _kinds(terms.nodes)
            except Unreadable:
                self._one_by_one(terms)
                continue
            for kind in np.flatnonzero(np.bincount(kinds)).tolist():
                pending += self._step(kind, terms.where(kinds == kind))

    def _one_by_one(self, terms: _Terms) -> None:
        records, counts = self._records, [self._records.count]
        for node, weight in zip(terms.nodes, terms.weights.tolist(), strict=True):
            self._walker.add(node, weight, self._expansions)
            counts.append(records.count)
        self.positions.append(np.repeat(terms.positions, np.diff(counts)))

    def _record(self, terms: _Terms, tokens: tuple[Token, ...], *rows: Any) -> None:
        self._records.add_table(tokens, terms.weights, *rows)
        self.positions.append(terms.positions)

    def _step(self, kind: int, terms: _Terms) -> list[_Terms]:
        """Record the terms of one kind, or open them. Returns the terms within."""
        if len(terms.nodes) < MIN_SIZE:
            self._one_by_one(terms)
            return []
        try:
            with np.errstate(all="ignore"):
                return self._opened(kind, terms)
        except _Unlike as unlike:
            return [inner for part in _split(terms, unlike) for inner in self._step(kind, part)]
        except (_Irregular, Unreadable):
            self._one_by_one(terms)
            return []

    def _opened(self, kind: int, terms: _Terms) -> list[_Terms]:
        """Raises before it has recorded anything, or not at all."""
        nodes, weights = terms.nodes, terms.weights
        if kind == VARIABLE:
            self._record(terms, LINEAR.tokens, self._records.columns_of(nodes))
        elif kind < VARIABLE:
            values = weights * self._numbers(nodes)
            self._record(terms._replace(weights=values), CONSTANT_TERM.tokens)
        elif kind == SUM:
            return [self._summands(terms)]
        elif kind == NEGATION:
            return [terms._replace(nodes=[node.args[0] for node in nodes], weights=-weights)]
        elif kind == NAMED:
            repeated = self._expansions is not None and len(set(map(id, nodes))) < len(nodes)
            if repeated or terms.named_depth >= _MAX_NAMED_DEPTH:
                raise _Irregular
            return [terms._replace(nodes=list(map(body, nodes)), named_depth=terms.named_depth + 1)]
        elif kind in (PRODUCT, DIVISION) and (rest := self._without_coefficient(kind, terms)):
            return [rest]
        else:
            self._add_elements(terms)
        return []

    def _summands(self, sums: _Terms) -> _Terms:
        summed = self._walker.summed
        parts = list(map(_ARGS, sums.nodes))
        sizes = np.fromiter(map(len, parts), int, len(parts))
        span = sums.span // max(int(sizes.max()), 1)
        if not span or (summed and not summed.isdisjoint(map(id, sums.nodes))):
            raise _Irregular
        within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        positions = np.repeat(sums.positions, sizes) + within * span
        nodes = list(chain.from_iterable(parts))
        return _Terms(nodes, np.repeat(sums.weights, sizes), positions, span, sums.named_depth)

    def _without_coefficient(self, kind: int, terms: _Terms) -> _Terms | None:
        """The other operands, if these products have a constant factor or these ratios divisor."""
        left, right = _operands(terms.nodes)
        left_kinds = _kinds(left)
        if kind == PRODUCT and _alike(left_kinds < VARIABLE):
            factors = self._numbers(left)
            for i in np.flatnonzero(factors == 0).tolist():
                if left[i].__class__ in PLAIN:
                    right[i] = 0.0
            return terms._replace(nodes=right, weights=terms.weights * factors)
        right_kinds = _kinds(right)
        if kind == PRODUCT and self._are_coefficients(left, left_kinds, right_kinds):
            return terms._replace(nodes=right, weights=terms.weights * self._numbers(left))
        if not self._are_coefficients(right, right_kinds, left_kinds):
            return None
        numbers = self._numbers(right)
        if kind == PRODUCT:
            return terms._replace(nodes=left, weights=terms.weights * numbers)
        if not numbers.all():
            raise _Irregular
        return terms._replace(nodes=left, weights=terms.weights / numbers)

    def _are_coefficients(self, nodes: list[Any], kinds: Ints, kinds_beside: Ints) -> bool:
        constant = kinds < VARIABLE
        deep = np.flatnonzero((kinds > VARIABLE) & _IS_SPLITTABLE[kinds_beside]).tolist()
        constant[deep] = [some_variable(nodes[i], self._walker.sums.lifted) is None for i in deep]
        return _alike(constant)

    def _numbers(self, nodes: list[Any]) -> Floats:
        classes = set(map(type, nodes))
        if classes == {ParamData}:
            nodes = list(map(_VALUE, nodes))
            if not (classes := set(map(type, nodes))) <= _NUMBERS:
                raise _Irregular
        if not classes <= _NUMBERS:
            nodes = list(map(self._walker.number, nodes))
        return np.array(nodes, float)

    def _add_elements(self, terms: _Terms) -> None:
        """Record non-linear elements that all have one shape."""
        tokens: list[Token] = []
        variables: list[Ints] = []
        named: list[Ints] = []
        constants: list[Floats] = []
        pending = [terms.nodes]
        while pending:
            nodes = pending.pop()
            kind = _common_kind(nodes) if tokens else kind_of(nodes[0])
            if kind == DATA:
                tokens.append(CONSTANT)
                constants.append(self._numbers(nodes))
            elif kind == VARIABLE:
                tokens.append(_slot(self._records.columns_of(nodes), variables))
            elif kind == NAMED:
                known = len(named)
                slot = _slot(np.fromiter(map(id, nodes), np.int64, len(nodes)), named)
                tokens.append(("again", 0, slot) if slot < known else ("keep", 1, slot))
                if slot == known:
                    pending.append(list(map(body, nodes)))
            else:
                token, operands = self._operation(kind, nodes)
                tokens.append(token)
                pending += operands[::-1]
            # A larger element may hold a long sum.
            if len(tokens) > 2 * LONG.terms or len(variables) > LONG.variables:
                raise _Irregular
        if not variables or self._walker.sums.may_be_long(tuple(tokens), len(variables)):
            raise _Irregular
        self._records.declare(tuple(tokens), len(variables), len(constants))
        self._record(terms, tuple(tokens), *variables, *constants)

    def _operation(self, kind: int, nodes: list[Any]) -> tuple[Token, list[list[Any]]]:
        if kind in (PRODUCT, DIVISION):
            return "*" if kind == PRODUCT else "/", list(_operands(nodes))
        if kind == POWER:
            bases, exponents = _operands(nodes)
            if set(map(type, exponents)) == {int}:
                return ("power", 1, _only(exponents)), [bases]
        if kind == SUM:
            size = _only([node.nargs() for node in nodes])
            lifted = self._walker.sums.lifted
            if not 0 < size <= LONG.variables or (lifted and any(id(n) in lifted for n in nodes)):
                raise _Irregular
            return ("+", size), _transposed(list(map(_ARGS, nodes)))
        if kind == CALL:
            raise _Irregular
        tokens, operands = zip(*[operation(node, kind) for node in nodes], strict=True)
        return _only(tokens), _transposed(operands)


def _kinds(nodes: list[Any]) -> Ints:
    """The kind of each node. A fixed variable counts as data."""
    classes = list(map(type, nodes))
    if nodes and classes.count(classes[0]) == len(classes):
        kinds = np.full(len(nodes), kind_of(nodes[0]), np.uint8)
    elif set(classes) <= KINDS.keys():
        kinds = np.frombuffer(bytearray(map(KINDS.__getitem__, classes)), np.uint8)
    else:
        kinds = np.frombuffer(bytearray(map(kind_of, nodes)), np.uint8)
    is_variable = kinds == VARIABLE
    if is_variable.any():
        variables = nodes if is_variable.all() else list(compress(nodes, is_variable.tobytes()))
        if any(map(_FIXED, variables)):
            kinds[is_variable] = [DATA if variable.fixed else VARIABLE for variable in variables]
    return kinds


def _common_kind(nodes: list[Any]) -> int:
    """A number counts as data."""
    kinds = np.maximum(_kinds(nodes), DATA)
    if (kinds != kinds[0]).any():
        raise _Unlike(kinds)
    return int(kinds[0])


def _operands(nodes: list[Any]) -> tuple[list[Any], list[Any]]:
    if _HAS_OPERAND_SLOTS:
        return list(map(_LEFT, nodes)), list(map(_RIGHT, nodes))
    left, right = _transposed(list(map(_ARGS, nodes)))
    return left, right


def _transposed(rows: Any) -> list[list[Any]]:
    flat, width = list(chain.from_iterable(rows)), len(rows[0])
    return [flat[i::width] for i in range(width)]


def _alike(mask: Mask) -> bool:
    """The one value that `mask` has."""
    if (every := bool(mask.all())) or not mask.any():
        return every
    raise _Unlike(mask)


def _only(items: Any) -> Any:
    """The one value that `items` have."""
    if len(labels := dict.fromkeys(items, 0)) == 1:
        return items[0]
    labels = {item: label for label, item in enumerate(labels)}
    raise _Unlike(np.array([labels[item] for item in items]))


def _slot(identities: Ints, earlier: list[Ints]) -> int:
    """The place of `identities` among `earlier`, which gains it if it is new."""
    for slot, other in enumerate(earlier):
        if _alike(identities == other):
            return slot
    earlier.append(identities)
    return len(earlier) - 1


def _split(terms: _Terms, unlike: _Unlike) -> Iterator[_Terms]:
    """The parts of `terms` by label. Those that are too small stay together."""
    labels = unlike.labels.astype(int)
    sizes = np.bincount(labels)
    for label in np.flatnonzero(sizes >= MIN_SIZE):
        yield terms.where(labels == label)
    rest = terms.where(sizes[labels] < MIN_SIZE)
    for start in range(0, len(rest.nodes), MIN_SIZE - 1):
        yield rest.part(slice(start, start + MIN_SIZE - 1))
