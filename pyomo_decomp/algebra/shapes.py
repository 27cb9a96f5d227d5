"""Expression shapes: an expression with its variables and numbers taken out.

`3*x[1]*sin(y[1])` and `5*x[2]*sin(y[2])` have one shape, so it is differentiated once.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

CONSTANT = "constant"
Token = int | str | tuple[Any, ...]
Operations = Mapping[str, Callable[..., Any]]

INTRINSICS = (
    *("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("asin", "acos", "atan", "asinh", "acosh", "atanh", "ceil", "floor"),
)
ARITHMETIC: Operations = {
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
    "+": lambda *parts: sum(parts[1:], parts[0]),
    "power": lambda exponent, base: base**exponent,
    "<=": operator.le,
    "<": operator.lt,
    "==": operator.eq,
}
_BINARY = frozenset(("*", "/", "**", "<=", "<", "=="))


@dataclass(frozen=True)
class Tape:
    """A shape read from a model, in prefix order.

    A token is a variable's slot, `CONSTANT`, the name of a unary or binary operation, or
    `(name, arity, *details)`. `("keep", 1, k)` and `("again", 0, k)` let a named expression
    occur many times and be stored once.
    """

    tokens: tuple[Token, ...]
    n_variables: int
    n_constants: int

    def build(self, variables: Sequence[Any], constants: Sequence[Any], ops: Operations) -> Any:
        """The expression in the algebra of `ops`. Iterative, so that depth is no limit."""
        kept: dict[int, Any] = {}
        ops = {**ops, "keep": kept.setdefault, "again": kept.__getitem__}
        numbers = iter(constants)
        pending: list[tuple[str, int, list[Any]]] = [("root", 2, [])]
        for token in self.tokens:
            if isinstance(token, int):
                pending[-1][2].append(variables[token])
            elif token == CONSTANT:
                pending[-1][2].append(next(numbers))
            elif isinstance(token, str):
                pending.append((token, 2 if token in _BINARY else 1, []))
            else:
                name, arity, *details = token
                pending.append((name, arity + len(details), details))
            while len(pending[-1][2]) == pending[-1][1]:
                name, _, arguments = pending.pop()
                pending[-1][2].append(ops[name](*arguments))
        return pending[0][2][0]

    @property
    def calls(self) -> list[Any]:
        """The external functions that it calls."""
        return [t[2] for t in self.tokens if isinstance(t, tuple) and t[0] == "call"]


@dataclass(frozen=True)
class Formula:
    """A shape written as a plain Python function, as the methods' penalty terms are."""

    function: Callable[..., Any]
    n_constants = 0
    calls = ()

    @property
    def n_variables(self) -> int:
        return self.function.__code__.co_argcount

    def build(self, variables: Sequence[Any], constants: Sequence[Any], ops: Operations) -> Any:
        return self.function(*variables)

    def __repr__(self) -> str:
        return f"Formula({self.function.__qualname__})"


Shape = Tape | Formula
LINEAR = Tape((0,), 1, 0)
