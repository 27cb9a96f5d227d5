"""Bounds for lifted sums that keep the roots, logarithms and quotients of them defined.

A bound is given only where a function needs it, and only if it removes no point of the user's
model. It is then inactive at any smooth solution, and leaves the multipliers as they are.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, sum_by
from pyomo_decomp.algebra.functions import Group
from pyomo_decomp.algebra.lifting import Lifting
from pyomo_decomp.algebra.shapes import INTRINSICS, LINEAR


class _Range(NamedTuple):
    """The least and greatest value of an expression, for each element of a group."""

    low: Any
    high: Any

    def plus(self, other: "_Range") -> "_Range":
        return _Range(self.low + other.low, self.high + other.high)

    def times(self, other: "_Range") -> "_Range":
        # Zero times an infinite end is zero.
        products = np.broadcast_arrays(*(a * b for a in self for b in other))
        corners = np.nan_to_num(products, nan=0.0, posinf=np.inf, neginf=-np.inf)
        return _Range(corners.min(axis=0), corners.max(axis=0))

    def inverse(self) -> "_Range":
        positive, negative = self.low >= 0, self.high <= 0
        low = np.where(positive | (self.high < 0), np.divide(1.0, self.high), -np.inf)
        high = np.where(negative | (self.low > 0), np.divide(1.0, self.low), np.inf)
        return _Range(low, np.where(self.low == 0, np.inf, high))

    def magnitude(self) -> "_Range":
        return _Range(
            np.maximum(np.maximum(self.low, -self.high), 0), np.maximum(-self.low, self.high)
        )


_ANY, _ZERO = _Range(-np.inf, np.inf), _Range(0.0, 0.0)


class _Value(NamedTuple):
    """An expression. For each lifted variable t that it is `slope * t + rest` in, `affine` has
    t's columns, the slope and the range of the rest. `factors` are those that it is a product of.
    """

    range: _Range
    constant: bool = False
    affine: tuple[tuple[Ints, Floats, _Range], ...] = ()
    factors: tuple["_Value", ...] = ()


def lifted_bounds(lifting: Lifting, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Bounds for all columns, from those of the user's variables."""
    free = np.full(lifting.count, np.inf)
    analysis = _Analysis(np.append(lower, -free), np.append(upper, free), lifting.first_column)
    with np.errstate(all="ignore"):
        for sums, rows in lifting.levels:
            own = lifting.first_column + sums
            # While its own range is zero, a row has the range of its sum.
            analysis.ranges.low[own] = analysis.ranges.high[own] = 0.0
            low, high = rows.offset.copy(), rows.offset.copy()
            for g in rows.groups:
                part = analysis.of(g).times(_Range(g.weight, g.weight))
                low += sum_by(g.function, part.low, len(sums))
                high += sum_by(g.function, part.high, len(sums))
            analysis.ranges.low[own] = np.fmax(low, -np.inf)
            analysis.ranges.high[own] = np.fmin(high, np.inf)
        for g in (*lifting.terms.groups, *lifting.rows.groups):
            # A branch that is not taken may be undefined.
            conditional = ("if", 3) in g.shape.tokens
            if g.shape != LINEAR and not conditional and g.columns.max() >= lifting.first_column:
                analysis.of(g, bounding=True)
    crossed = analysis.lower >= analysis.upper
    crossed[: lifting.first_column] = False
    return np.where(crossed, -np.inf, analysis.lower), np.where(crossed, np.inf, analysis.upper)


class _Analysis:
    """Interval arithmetic on shapes. `ranges` is the range of each column in the user's model."""

    def __init__(self, lower: Floats, upper: Floats, first_lifted: int) -> None:
        self.lower, self.upper, self._first_lifted = lower, upper, first_lifted
        self.ranges = _Range(lower.copy(), upper.copy())
        self._bounding = False
        unknown = ("call", "box", "if", "between", "<", "<=", "==", *INTRINSICS)
        self._operations: dict[str, Callable[..., _Value]] = {
            **dict.fromkeys(unknown, lambda *_: _Value(_ANY)),
            **dict.fromkeys(("sin", "cos"), lambda _: _Value(_Range(-1.0, 1.0))),
            **{f.__name__: partial(_increasing, f) for f in (np.exp, np.tanh, np.sinh)},
            **{f.__name__: partial(self._of_positive, f) for f in (np.sqrt, np.log, np.log10)},
            "cosh": lambda a: _Value(_Range(*map(np.cosh, a.range.magnitude()))),
            "abs": lambda a: _Value(a.range.magnitude()),
            "max": partial(_extreme, np.maximum),
            "min": partial(_extreme, np.minimum),
            "+": lambda *parts: reduce(_sum, parts),
            "neg": lambda a: _product(_Value(_Range(-1.0, -1.0), True), a),
            "*": _product,
            "/": lambda a, b: _product(a, self._inverse(b)),
            "power": self._whole_power,
            "**": self._power,
        }

    def of(self, g: Group, bounding: bool = False) -> _Range:
        self._bounding = bounding
        variables = [
            _Value(
                _Range(self.ranges.low[columns], self.ranges.high[columns]),
                affine=((columns, np.ones(len(g)), _ZERO),) if bounding and lifted else (),
            )
            for columns, lifted in zip(
                g.columns, g.columns.max(axis=1) >= self._first_lifted, strict=True
            )
        ]
        constants = [_Value(_Range(numbers, numbers), True) for numbers in g.constants]
        return g.shape.build(variables, constants, self._operations).range

    def _keep_sign(self, value: _Value, required: bool = False) -> None:
        """Bound the lifted variables in `value`, so that it has the sign that it has in the model.

        If `required`, the model is undefined where it is negative.
        """
        if not self._bounding:
            return
        sign = np.where(
            required | (value.range.low >= 0), 1.0, np.where(value.range.high <= 0, -1.0, 0)
        )
        for columns, slope, rest in value.affine:
            edge = -np.where(sign > 0, rest.low, rest.high) / slope
            from_below = sign * slope > 0
            kept = np.where(
                from_below, edge <= self.ranges.low[columns], edge >= self.ranges.high[columns]
            )
            valid = (kept | (required & (rest.low == rest.high))) & np.isfinite(edge)
            valid &= (sign != 0) & (columns >= self._first_lifted)
            np.maximum.at(self.lower, columns[valid & from_below], edge[valid & from_below] + 0.0)
            np.minimum.at(self.upper, columns[valid & ~from_below], edge[valid & ~from_below] + 0.0)
        for factor in value.factors:
            self._keep_sign(factor)

    def _of_positive(self, function: Callable[..., Any], a: _Value) -> _Value:
        self._keep_sign(a, required=True)
        return _Value(_Range(*(function(np.maximum(end, 0)) for end in a.range)), a.constant)

    def _inverse(self, a: _Value) -> _Value:
        self._keep_sign(a)
        return _Value(a.range.inverse(), a.constant)

    def _whole_power(self, exponent: int, a: _Value) -> _Value:
        if exponent == 1:
            return a
        base = a.range if exponent % 2 else a.range.magnitude()
        power = _Range(*(np.float_power(end, abs(exponent)) for end in base))
        if exponent < 0:
            self._keep_sign(a)
        return _Value(power.inverse() if exponent < 0 else power, a.constant)

    def _power(self, a: _Value, exponent: _Value) -> _Value:
        """A constant exponent here is not whole, so the base cannot be negative."""
        if exponent.constant and np.all(exponent.range.low % 1 != 0):
            self._keep_sign(a, required=True)
        elif not np.all(a.range.low >= 0):
            return _Value(_ANY)
        else:
            self._keep_sign(a)
        logarithm = _Range(*(np.log(np.maximum(end, 0)) for end in a.range))
        return _Value(_Range(*map(np.exp, logarithm.times(exponent.range))))


def _increasing(function: Callable[..., Any], a: _Value) -> _Value:
    return _Value(_Range(*map(function, a.range)), a.constant)


def _extreme(function: Any, *parts: _Value) -> _Value:
    return _Value(
        _Range(*(reduce(function, ends) for ends in zip(*(p.range for p in parts), strict=True)))
    )


def _sum(a: _Value, b: _Value) -> _Value:
    affine = tuple(
        (columns, slope, rest.plus(other.range))
        for one, other in ((a, b), (b, a))
        for columns, slope, rest in one.affine
    )
    return _Value(a.range.plus(b.range), a.constant and b.constant, affine)


def _product(a: _Value, b: _Value) -> _Value:
    product = a.range.times(b.range)
    if not (a.constant or b.constant):
        # Flattened, so that a long product needs no deep recursion.
        return _Value(product, factors=(*(a.factors or (a,)), *(b.factors or (b,))))
    number, other = (a, b) if a.constant else (b, a)
    affine = tuple(
        (columns, slope * number.range.low, rest.times(number.range))
        for columns, slope, rest in other.affine
    )
    return _Value(product, other.constant, affine, other.factors)
