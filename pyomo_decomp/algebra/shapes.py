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
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
    "+": lambda *parts: sum(parts[1:], parts[0]),
    "power": lambda exponent, base: base**exponent,
    "number": lambda value: value,
    "<=": operator.le,
    "<": operator.lt,
    "==": operator.eq,
}
_BINARY = frozenset(("-", "*", "/", "**", "<=", "<", "=="))


@dataclass(frozen=True)
class Shape:
    """An expression in prefix order.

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

    @property
    def box_function(self) -> Any:
        """The function of a grey box that it is, or None. Its operands are the box's inputs."""
        first = self.tokens[0]
        return first[2] if isinstance(first, tuple) and first[0] == "box" else None


LINEAR = Shape((0,), 1, 0)


def arity(token: Token) -> int:
    """The number of operands that follow `token`."""
    if isinstance(token, tuple):
        return token[1]
    if isinstance(token, int) or token == CONSTANT:
        return 0
    return 2 if token in _BINARY else 1


def traced(formula: Callable[..., Any]) -> Shape:
    """The shape of plain arithmetic on a function's arguments, as in a method's penalty term.

    A worker that was sent the function itself would have to import its module, and Pyomo with it.
    """
    count = formula.__code__.co_argcount
    return Shape(formula(*(_Trace((slot,)) for slot in range(count))).tokens, count, 0)


@dataclass(frozen=True)
class _Trace:
    tokens: tuple[Token, ...]

    def _with(self, operation: Token, other: "_Trace | float") -> "_Trace":
        right = other.tokens if isinstance(other, _Trace) else (("number", 0, other),)
        return _Trace((operation, *self.tokens, *right))

    def __add__(self, other: "_Trace | float") -> "_Trace":
        return self._with(("+", 2), other)

    def __sub__(self, other: "_Trace | float") -> "_Trace":
        return self._with("-", other)

    def __mul__(self, other: "_Trace | float") -> "_Trace":
        return self._with("*", other)

    def __truediv__(self, other: "_Trace | float") -> "_Trace":
        return self._with("/", other)

    def __pow__(self, exponent: float) -> "_Trace":
        return _Trace((("power", 1, exponent), *self.tokens))
