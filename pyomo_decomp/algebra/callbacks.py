"""External functions, as CasADi callbacks with two orders of derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from pyomo_decomp.algebra.arrays import Floats


@dataclass(frozen=True)
class External:
    """One way of calling a user's external function.

    `layout` has a string where the call passes that string, and None where it passes a number.
    `hidden` holds the trailing arguments that Pyomo adds by itself.
    """

    component: Any
    layout: tuple[str | None, ...]
    hidden: tuple[int, ...]

    def __repr__(self) -> str:
        return f"External({self.component.name}, {self.layout})"

    def arguments(self, numbers: Any) -> list[Any]:
        supply = iter(numbers)
        return [next(supply) if text is None else text for text in self.layout]

    def derivative(self, point: Floats, order: int) -> Floats:
        """The value, gradient or Hessian; by central differences where the user gave none."""
        arguments = [*self.arguments(point.tolist()), *self.hidden]
        try:
            answer = self.component.evaluate_fgh(arguments, fgh=order)[order]
        except (ArithmeticError, ValueError):
            return np.full((len(point),) * order, np.nan)
        except (RuntimeError, TypeError):
            if order == 0:
                raise
            return _differences(lambda p: self.derivative(p, order - 1), point, 10.0 ** (order - 6))
        numeric = [i for i, text in enumerate(self.layout) if text is None]
        if order == 2:
            high, low = np.maximum.outer(numeric, numeric), np.minimum.outer(numeric, numeric)
            return np.array(answer, float)[low + high * (high + 1) // 2]
        return np.array(answer, float)[numeric] if order else np.array(answer, float)


def _differences(function: Callable[[Floats], Floats], point: Floats, step: float) -> Floats:
    moves = np.diag(step * np.maximum(1.0, np.abs(point)))
    return np.array([(function(point + h) - function(point - h)) / (2 * h.sum()) for h in moves])


class _Callback(ca.Callback):
    """Order 0 maps x to f, order 1 maps (x, f) to g, order 2 maps (x, f, g) to (dg/dx, dg/df)."""

    def __init__(self, external: External, order: int, name: str, options: dict[str, Any]) -> None:
        ca.Callback.__init__(self)
        self._external, self._order, self._size = external, order, external.layout.count(None)
        self.construct(name, {**options, "never_inline": True})

    def get_n_in(self) -> int:
        return self._order + 1

    def get_n_out(self) -> int:
        return max(self._order, 1)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        size = self._size
        return (ca.Sparsity.dense(size), ca.Sparsity(1, 1), ca.Sparsity(1, size))[i]

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        size = self._size
        shape = ((1, 1), (1, size), (size, size))[self._order]
        return ca.Sparsity(size, 1) if i else ca.Sparsity.dense(*shape)

    def eval(self, arguments: list[ca.DM]) -> list[ca.DM]:
        answer = self._external.derivative(arguments[0].full().ravel(), self._order)
        return [ca.DM(np.atleast_2d(answer)), ca.DM(self._size, 1)][: self.get_n_out()]

    def has_jacobian(self) -> bool:
        return self._order < 2

    def get_jacobian(self, name: str, inputs: Any, outputs: Any, options: Any) -> ca.Function:
        self._jacobian = _Callback(self._external, self._order + 1, name, options)
        return self._jacobian


@cache
def callback(external: External) -> ca.Function:
    """The CasADi function for `external`. Cached for good: CasADi holds no reference to it."""
    return _Callback(external, 0, "external", {})
