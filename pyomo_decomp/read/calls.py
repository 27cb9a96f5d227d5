"""Reads the calls of `ExternalFunction`s, and explains their failures."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr.numvalue import NonNumericValue, value

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.boxes import BoxFunction
from pyomo_decomp.algebra.callbacks import FAILURES, Argument, External, Verbatim
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.shapes import Token
from pyomo_decomp.errors import ModelError
from pyomo_decomp.read.nodes import VARIABLE, Unreadable, kind_of, some_variable

# A float holds every whole number up to this.
_EXACT = 2**53
# What a user's function raises outside its domain. Anything else is a fault in its code.
_DOMAIN_ERRORS = ArithmeticError, ValueError, RuntimeError


def call_operation(node: Any, detailed: bool = True) -> tuple[Token, Any]:
    """The token of a call, and its numeric operands.

    Unless `detailed`, all of those count as varying freely, as in the first release.
    """
    component, parts = node._fcn, node.args
    if isinstance(component, BoxFunction):
        return ("box", len(parts), component), parts
    hidden: tuple[int, ...] = ()
    if isinstance(component, PythonCallbackFunction):
        parts, hidden = parts[:-1], (value(parts[-1]),)
    layout, arguments = zip(*map(_described, parts), strict=True) if parts else ((), ())
    numeric = [part for part, given in zip(parts, layout, strict=True) if given is None]
    described = tuple(a if detailed else Argument() for a in arguments if a is not None)
    return ("call", len(numeric), External(component, layout, hidden, described)), numeric


def _described(part: Any) -> tuple[str | Verbatim | None, Argument | None]:
    """What to pass in place of a number; or else how to pass the number."""
    if some_variable(part) is not None:
        return None, Argument(*_range(part))
    try:
        given = part.value if isinstance(part, NonNumericValue) else value(part, exception=False)
    except Exception as error:  # a call within the argument may raise anything
        raise Unreadable(f"has an argument with no value ({error})") from None
    if isinstance(given, str):
        return given, None
    if isinstance(given, Integral):
        if abs(int(given)) <= _EXACT:
            return None, Argument(constant=type(given))
    elif isinstance(given, Real) or (given is None and part is not None):
        return None, Argument(constant=float)
    return Verbatim(given), None


def _range(part: Any) -> tuple[float, float]:
    """The values that `part` can take within its variables' bounds."""
    try:
        lower, upper = part.bounds if kind_of(part) == VARIABLE else compute_bounds_on_expr(part)
    except Exception:  # Pyomo has no rule for some functions; a faulty bound is reported later
        return -np.inf, np.inf
    return -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)


class ExternalFunctions:
    """Those that a problem calls, with no failure yet."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._components = list(dict.fromkeys(call.component for call in problem.calls))
        self._forget_failures()

    def _forget_failures(self) -> None:
        for component in self._components:
            FAILURES.pop(component, None)

    def _failed(self, in_any_way: bool) -> list[Any]:
        return [
            component
            for component in self._components
            if component in FAILURES
            and (in_any_way or not isinstance(FAILURES[component].error, _DOMAIN_ERRORS))
        ]

    def are_broken(self) -> bool:
        return bool(self._failed(in_any_way=False))

    def require_working(self, start: Floats, usable: bool) -> None:
        """Raise `ModelError` for one with a fault in its code, or that left no `usable` start."""
        if not self._components:
            return
        self._forget_failures()
        for functions in (self._problem.terms, self._problem.rows):
            for evaluate in (functions.values, functions.partials, functions.hessian):
                evaluate(start)
                for component in self._failed(in_any_way=not usable):
                    raise ModelError(
                        f"ExternalFunction '{component.name}' cannot be called at the start or "
                        f"near it: {FAILURES[component].account}. Check its library or callback, "
                        "and the arguments that the model gives it."
                    ) from FAILURES[component].error
        self._forget_failures()
