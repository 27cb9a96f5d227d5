"""External functions, as CasADi callbacks with two orders of derivatives."""

import threading
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.differences import differences

# The relative steps that balance rounding and truncation, for first and second derivatives.
_STEPS = {1: 1e-5, 2: 1e-4}


class Failure(NamedTuple):
    """What a user's code did instead of giving numbers, as a clause; and its exception, if any."""

    account: str
    error: Exception | None


# The last failure of each ExternalFunction. A solver sees only NaN, and tries a shorter step.
FAILURES: WeakKeyDictionary[Any, Failure] = WeakKeyDictionary()


class _Interruption(threading.local):
    """Holds Ctrl-C from within a callback, where CasADi would turn it into another error."""

    pending: BaseException | None = None

    def raise_pending(self) -> None:
        if (pending := self.pending) is not None:
            self.pending = None
            raise pending


INTERRUPTION = _Interruption()


class Argument(NamedTuple):
    """A numeric argument: its range if it varies, or else the type that the user gave it."""

    lower: float = -np.inf
    upper: float = np.inf
    constant: type | None = None


class Verbatim:
    """An argument that is neither text nor a number, such as a table."""

    def __init__(self, given: Any) -> None:
        self.given = given

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Verbatim) and self.given is other.given

    def __hash__(self) -> int:
        return id(self.given)

    def __repr__(self) -> str:
        return type(self.given).__name__


@dataclass(frozen=True)
class External:
    """One way of calling a user's external function.

    `layout` has None where the call passes a number, which `numeric` describes, and otherwise
    what it passes. `hidden` holds the trailing arguments that Pyomo adds by itself.
    """

    component: Any
    layout: tuple[str | Verbatim | None, ...]
    hidden: tuple[int, ...]
    numeric: tuple[Argument, ...]

    def __repr__(self) -> str:
        return f"External({self.component.name}, {self.layout})"

    def arguments(self, numbers: Any) -> list[Any]:
        supply = (
            number if argument.constant is None else argument.constant(number)
            for argument, number in zip(self.numeric, numbers, strict=True)
        )
        return [
            next(supply) if given is None else getattr(given, "given", given)
            for given in self.layout
        ]

    @cached_property
    def _limits(self) -> Floats:
        return np.array([(a.lower, a.upper) for a in self.numeric]).reshape(-1, 2).T

    @cached_property
    def _held(self) -> list[bool]:
        return [argument.constant is not None for argument in self.numeric]

    def derivative(self, point: Floats, order: int) -> Floats:
        """The value, gradient or Hessian; by differences where the user gave none.

        Solvers relax bounds by a rounding's width, so `point` is first moved within them.
        """
        undefined = np.full((len(point),) * order, np.nan)
        if np.isnan(point).any():
            return undefined
        point = point.clip(*self._limits)
        try:
            return self._as_given(point, order)
        except Exception as error:  # the user's code may raise anything
            if order and isinstance(error, RuntimeError | TypeError):
                lower, upper = np.where(self._held, point, self._limits)
                return differences(
                    lambda near: self.derivative(near, order - 1),
                    point,
                    lower,
                    upper,
                    _STEPS[order],
                )
            shown = ", ".join(f"{a!r:.40}" for a in self.arguments(point.tolist()))
            part = ("it", "its gradient", "its Hessian")[order]
            FAILURES[self.component] = Failure(f"at ({shown}) {part} raised {error!r}", error)
            return undefined

    def _as_given(self, point: Floats, order: int) -> Floats:
        arguments = [*self.arguments(point.tolist()), *self.hidden]
        fixed = None
        if any(self._held):
            # A library may have no derivative for a whole number, and must not be asked for one.
            held = iter(self._held)
            fixed = [given is not None or next(held) for given in self.layout]
            fixed += [True] * len(self.hidden)
        if any(isinstance(given, Verbatim) for given in self.layout):
            # The public method would try to read such an argument as a number.
            answer = self.component._evaluate(arguments, fixed, order)[order]
        else:
            answer = self.component.evaluate_fgh(arguments, fixed, order)[order]
        if answer is None:
            raise TypeError("it returned None")
        if np.iscomplexobj(answer):
            raise ValueError("its value is not a real number")
        answer = np.array(answer, float)
        numeric = [i for i, given in enumerate(self.layout) if given is None]
        if order == 2:
            high, low = np.maximum.outer(numeric, numeric), np.minimum.outer(numeric, numeric)
            return answer[low + high * (high + 1) // 2]
        return answer[numeric] if order else answer.reshape(())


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
        answer = np.full((self._size,) * self._order, np.nan)
        try:
            if INTERRUPTION.pending is None:
                answer = self._external.derivative(arguments[0].full().ravel(), self._order)
        except BaseException as interruption:
            INTERRUPTION.pending = interruption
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
