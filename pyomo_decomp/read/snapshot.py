"""Tells whether a model has changed, without reading its expressions."""

from collections.abc import Iterator
from itertools import chain, compress
from operator import attrgetter, is_
from typing import Any, NamedTuple

from pyomo.core.base import Block, Constraint, Expression, Objective, Param, Var
from pyomo.core.base.block import SubclassOf


class _Record(NamedTuple):
    """Components, and for each attribute its value in each of them."""

    components: list[Any]
    attributes: list[list[Any]]

    @classmethod
    def of(cls, components: list[Any], *names: str) -> "_Record":
        return cls(components, [list(map(attrgetter(name), components)) for name in names])

    def is_same(self, other: "_Record") -> bool:
        mine, theirs = (self.components, *self.attributes), (other.components, *other.attributes)
        return all(map(_identical, mine, theirs))

    def differences(self, other: "_Record") -> Iterator[Any]:
        """Its components that `other` lacks, or has with other attributes."""
        theirs = {id(row[0]): row for row in zip(other.components, *other.attributes, strict=True)}
        for row in zip(self.components, *self.attributes, strict=True):
            if not _identical(row, theirs.get(id(row[0]), ())):
                yield row[0]


class Snapshot:
    """The objects that a model's data, bounds and expressions are at one moment.

    Pyomo replaces these and never alters them, so comparing them by identity misses no change. It
    does find changes that do not matter, such as that of an unused Param.
    """

    def __init__(self, model: Any) -> None:
        found = _members(model)
        # The slots behind `value`, `bounds` and so on, which are several times quicker to ask.
        self._variables = _Record.of(found[Var], "_fixed", "_lb", "_ub", "_domain")
        self._constraints = _Record.of(found[Constraint], "_active", "_expr")
        self._others = self._other_records(found)

    def _other_records(self, found: dict[type, list[Any]]) -> tuple[_Record, ...]:
        return (
            _Record.of(found[Param], "_value"),
            _Record.of(list(compress(found[Var], self._variables.attributes[0])), "_value"),
            _Record.of(found[Block], "_active"),
            _Record.of(found[Objective], "active", "expr", "sense"),
            _Record.of(found[Expression], "expr"),
        )

    @property
    def _records(self) -> tuple[_Record, ...]:
        return *self._others, self._variables, self._constraints

    def is_current(self, model: Any) -> bool:
        """Whether a new snapshot would show no change. It visits each component only once."""
        found = _members(model)
        return (
            _same_variables(found[Var], self._variables)
            and _same_constraints(found[Constraint], self._constraints)
            and all(map(_Record.is_same, self._others, self._other_records(found)))
        )

    def changes(self, later: "Snapshot") -> list[Any]:
        """The components that were changed, added or removed in between."""
        changed = chain.from_iterable(
            chain(after.differences(before), before.differences(after))
            for before, after in zip(self._records, later._records, strict=True)
            if not before.is_same(after)
        )
        return list({id(component): component for component in changed}.values())


def _members(model: Any) -> dict[type, list[Any]]:
    found: dict[type, list[Any]] = {
        kind: [] for kind in (Param, Var, Expression, Constraint, Objective, Block)
    }
    # Grey boxes are blocks of a type of their own.
    for component in model.model().component_objects(descend_into=SubclassOf(Block)):
        kind = next((kind for kind in found if isinstance(component, kind)), None)
        if kind and not component.is_reference() and getattr(component, "mutable", True):
            found[kind] += component._data.values()
    return found


def _same_variables(variables: list[Any], record: _Record) -> bool:
    for now, then, fixed, lower, upper, domain in zip(
        variables, record.components, *record.attributes, strict=False
    ):
        if not (now is then and now._fixed is fixed and now._domain is domain):
            return False
        if not (now._lb is lower and now._ub is upper):
            return False
    return len(variables) == len(record.components)


def _same_constraints(constraints: list[Any], record: _Record) -> bool:
    for now, then, active, expression in zip(
        constraints, record.components, *record.attributes, strict=False
    ):
        if not (now is then and now._active is active and now._expr is expression):
            return False
    return len(constraints) == len(record.components)


def _identical(first: Any, second: Any) -> bool:
    # Not ==, which builds an expression.
    return len(first) == len(second) and all(map(is_, first, second))
