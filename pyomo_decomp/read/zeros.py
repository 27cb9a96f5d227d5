"""Finds the terms that the data switch off, and the variables that nothing really uses."""

from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Mask, joined, sum_by
from pyomo_decomp.algebra.functions import Functions, Group
from pyomo_decomp.algebra.shapes import ARITHMETIC, CONSTANT, INTRINSICS, LINEAR, Shape, arity

# A few terms that are switched off stay in the problem where they do no harm, so that its
# structure, and all that was compiled for it, outlives data that pass through zero. Beyond both
# this number and this share they are the model's sparsity, which detection must see.
_FEW = 100
_FEW_SHARE = 0.1

_DEFINED_EVERYWHERE = frozenset(("+", "-", "*", "neg", "sin", "cos", "tanh", "atan"))
_SINGULAR_AT_ZERO = frozenset(("sqrt", "log", "log10", "**", "acosh"))
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **ARITHMETIC,
    **{
        name: getattr(np, name.replace("a", "arc", 1) if name[0] == "a" else name)
        for name in INTRINSICS
    },
    "power": lambda exponent, base: np.float_power(base, exponent),
    "abs": np.abs,
    "max": lambda *parts: reduce(np.maximum, parts),
    "min": lambda *parts: reduce(np.minimum, parts),
    "if": np.where,
    # Any finite number serves for these: a condition is noted as constant whatever its value.
    "between": lambda *_: np.ones(1),
    "call": lambda *_: np.ones(1),
}


class Zeros(NamedTuple):
    """Masks of elements, but for `dead`, which marks the entries whose variable has no effect.

    A `harmful` element must not be evaluated as it is written.
    """

    off: Mask
    partly_off: Mask
    harmful: Mask
    dead: Mask


class _Part(NamedTuple):
    """A part of a shape. Each mask has a value for every element, or one for all.

    `live` says where it depends on each of its variables; with none, it has a `value`.
    """

    live: dict[int, Any]
    zero: Any = False
    defined_everywhere: bool = True
    value: Any = None


def find(functions: Functions, needless: Mask) -> Zeros:
    """What the data switch off. The `needless` functions are off as a whole."""
    off = joined((g.weight == 0 for g in functions.groups), bool)
    off |= needless[functions.element_function]
    zeros = Zeros(off, np.zeros_like(off), np.zeros_like(off), off[functions.entry_element])
    elements = entries = slice(0)
    for g in functions.groups:
        elements = slice(elements.stop, elements.stop + len(g))
        entries = slice(entries.stop, entries.stop + g.columns.size)
        if g.shape == LINEAR or g.shape.box_function:
            continue
        if off[elements].any() or not g.constants.all() or _has_constant_operation(g.shape):
            dead = zeros.dead[entries].reshape(g.columns.shape)
            _examine(
                g, Zeros(off[elements], zeros.partly_off[elements], zeros.harmful[elements], dead)
            )
    return zeros


def _examine(group: Group, zeros: Zeros) -> None:
    operations = {name: partial(_applied, zeros, name) for name in _ON_NUMBERS}
    variables = [_Part({slot: True}) for slot in range(group.shape.n_variables)]
    with np.errstate(all="ignore"):
        whole = group.shape.build(variables, [*map(_constant, group.constants)], operations)
    if not whole.defined_everywhere:
        zeros.harmful[:] |= zeros.off
    for slot, live in whole.live.items():
        zeros.dead[slot] |= np.logical_not(live)


def _constant(value: Any) -> _Part:
    return _Part({}, value == 0, True, value)


def _applied(zeros: Zeros, name: str, *arguments: Any) -> _Part:
    """The part that an operation gives. Marks in `zeros` where it should be simplified."""

    def mark(where: Any, harmful: bool) -> None:
        zeros.partly_off[:] |= where
        if harmful:
            zeros.harmful[:] |= where

    parts = [argument for argument in arguments if isinstance(argument, _Part)]
    details = arguments[: len(arguments) - len(parts)]
    if not any(part.live for part in parts):
        value = np.asarray(_ON_NUMBERS[name](*details, *(part.value for part in parts)), float)
        mark(~np.isfinite(value), harmful=True)
        return _constant(value)
    first, last = parts[0], parts[-1]
    defined = name in _DEFINED_EVERYWHERE or (name == "power" and details[0] >= 0)
    defined |= name == "/" and not last.live
    operands_defined = all(part.defined_everywhere for part in parts)
    zero = constant = np.False_
    if name in ("*", "/", "neg"):
        zero = constant = first.zero | (last.zero if name == "*" else False)
        mark(zero, harmful=not (defined and operands_defined))
    elif name == "+":
        zero = reduce(np.logical_and, (part.zero for part in parts))
    elif name == "power":
        zero, constant = first.zero & (details[0] > 0), np.bool_(details[0] == 0)
        mark(constant, harmful=not operands_defined)
    elif name == "if" and not first.live:
        mark(True, harmful=True)
    if name == "/":
        mark(last.zero, harmful=True)
    elif name in _SINGULAR_AT_ZERO or (name == "power" and details[0] < 0):
        mark(first.zero & bool(first.live), harmful=True)
    live: dict[int, Any] = {}
    for part in parts:
        for slot, where in part.live.items():
            live[slot] = live.get(slot, False) | (where & np.logical_not(constant))
    return _Part(live, zero, defined and operands_defined)


@lru_cache(maxsize=4096)
def _has_constant_operation(shape: Shape) -> bool:
    """Whether it can have a constant part that is more than a single number."""
    tokens = shape.tokens
    for at, token in enumerate(tokens):
        count = 1 if token == ("if", 3) else arity(token)
        if token == ("power", 1, 0) or (
            count and set(tokens[at + 1 : at + 1 + count]) == {CONSTANT}
        ):
            return True
    return False


def must_go(functions: Functions, zeros: Zeros) -> Mask:
    """The elements, off or partly off, that cannot stay in the problem as they are."""
    idle = zeros.off | zeros.partly_off
    if not idle.any() or idle.sum() > max(_FEW, _FEW_SHARE * len(idle)):
        return idle
    used = np.zeros(functions.n_columns, bool)
    used[functions.entry_column[~zeros.dead]] = True
    found = zeros.harmful.copy()
    found[functions.entry_element[~used[functions.entry_column]]] = True
    return found


def cancelled(functions: Functions) -> Mask:
    """The linear elements of the variables whose terms cancel wherever they appear, as in x - x."""
    found = np.zeros(len(functions.element_function), bool)
    if not functions.groups or (linear := functions.groups[0]).shape != LINEAR:
        return found
    columns, width = linear.columns[0], functions.n_columns
    # Terms that cancel row by row also cancel in any weighted sum of the rows.
    weights = linear.weight * np.sqrt(2.0 + linear.function)
    size = sum_by(columns, np.abs(weights), width)
    suspect = np.abs(sum_by(columns, weights, width)) < 1e-9 * size
    suspect[functions.entry_column[len(linear) :]] = False
    if suspect.any():
        chosen = np.flatnonzero(suspect[columns])
        pairs, pair = np.unique(
            linear.function[chosen] * width + columns[chosen], return_inverse=True
        )
        suspect[pairs[sum_by(pair, linear.weight[chosen], len(pairs)) != 0] % width] = False
        found[: len(linear)] = suspect[columns]
    return found
