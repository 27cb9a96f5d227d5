"""Differentiates a shape once, and evaluates it for many elements at a time.

Kernels are shared by all threads. They are made under a lock, and evaluated without one.
"""

import threading
from collections.abc import Callable, Mapping
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints
from pyomo_decomp.algebra.callbacks import INTERRUPTION, callback
from pyomo_decomp.algebra.shapes import ARITHMETIC, INTRINSICS, Operations, Shape
from pyomo_decomp.deadline import check_deadline

# Takes variables and constants, an element per column; gives an output per row.
Evaluator = Callable[[Floats, Floats], Floats]
# The inputs or outputs of a CasADi function, by its names for them.
Arrays = Mapping[str, Floats]

# Held for all symbolic work, which not every build of CasADi makes safe for threads.
SYMBOLIC = threading.RLock()

# Nanoseconds, as measured: CasADi pays for each element, and NumPy for each operation.
_CASADI_PER_ELEMENT = 80
_CASADI_PER_INSTRUCTION = 2
_NUMPY_PER_INSTRUCTION = 700
# A thread keeps CasADi's buffers for this many different numbers of elements of a shape.
_BUFFERS_KEPT = 32
# CasADi cannot be interrupted. A Hessian costs about its variables times its tokens, and one that
# costs more than this, some tenths of a second, is built a few columns at a time.
_HESSIAN_PIECE = 100_000

_NUMPY: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_INV: lambda a: np.divide(1.0, a),
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_SQRT: np.sqrt,
    ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TAN: np.tan,
    ca.OP_ASIN: np.arcsin,
    ca.OP_ACOS: np.arccos,
    ca.OP_ATAN: np.arctan,
    ca.OP_SINH: np.sinh,
    ca.OP_COSH: np.cosh,
    ca.OP_TANH: np.tanh,
    ca.OP_FABS: np.abs,
    ca.OP_SIGN: np.sign,
    ca.OP_FMAX: np.fmax,
    ca.OP_FMIN: np.fmin,
    ca.OP_LT: lambda a, b: 1.0 * (a < b),
    ca.OP_LE: lambda a, b: 1.0 * (a <= b),
    ca.OP_NOT: lambda a: 1.0 * (a == 0),
    ca.OP_IF_ELSE_ZERO: lambda condition, a: np.where(condition != 0, a, 0.0),
}


def _choose(variables: ca.SX, condition: ca.SX, then: ca.SX, otherwise: ca.SX) -> ca.SX:
    # Gating a branch's inputs keeps a NaN in the unused branch out of the derivatives.
    def gated(branch: ca.SX, taken: ca.SX) -> ca.SX:
        return ca.substitute(branch, variables, ca.if_else(taken, variables, 1))

    return ca.if_else(condition, gated(then, condition), gated(otherwise, ca.logic_not(condition)))


def _between(strict: tuple[bool, bool], low: ca.SX, body: ca.SX, high: ca.SX) -> ca.SX:
    first, second = (ARITHMETIC["<" if s else "<="] for s in strict)
    return ca.logic_and(first(low, body), second(body, high))


def _checking(operation: Callable[..., Any]) -> Callable[..., Any]:
    def checked(*operands: Any) -> Any:
        check_deadline()
        return operation(*operands)

    return checked


_OPERATIONS: Operations = {
    name: _checking(operation)
    for name, operation in {
        **ARITHMETIC,
        **{name: getattr(ca, name) for name in INTRINSICS},
        "abs": ca.fabs,
        "max": lambda *parts: reduce(ca.fmax, parts),
        "min": lambda *parts: reduce(ca.fmin, parts),
        "between": _between,
        "call": lambda external, *numbers: callback(external)(ca.vertcat(*numbers)),
    }.items()
}


class Program(NamedTuple):
    """CasADi's instructions as NumPy calls on numbered slots, each of which holds an array.

    `inputs` are (slot, argument, row), and `blank` has the numbers in their slots. A step is
    (operation, target, first, second); with no operation, it copies `first` to output `target`.
    """

    inputs: list[tuple[int, int, int]]
    blank: list[Any]
    steps: list[tuple[Any, int, Any, Any]]
    n_outputs: int

    def __call__(self, *given: Floats) -> Floats:
        work, out = self.blank.copy(), np.empty((self.n_outputs, given[0].shape[1]))
        for at, argument, row in self.inputs:
            work[at] = given[argument][row]
        for operation, target, first, second in self.steps:
            if operation is None:
                out[target] = work[first]
            elif second is None:
                work[target] = operation(work[first])
            else:
                work[target] = operation(work[first], work[second])
        return out


class Vectorised:
    """A CasADi function of (variables, constants), evaluated for any number of elements."""

    def __init__(self, function: ca.Function) -> None:
        self.function, self._length = function, function.n_instructions()
        self._numpy: list[Program | None] = []
        self._per_thread = threading.local()

    def program(self, count: int) -> Program | None:
        """None if CasADi is quicker for this many elements, or if only it has an operation."""
        by_casadi = count * (_CASADI_PER_ELEMENT + _CASADI_PER_INSTRUCTION * self._length)
        if by_casadi <= _NUMPY_PER_INSTRUCTION * self._length:
            return None
        if not self._numpy:
            with SYMBOLIC:
                self._numpy.append(_by_numpy(self.function))
        return self._numpy[0]

    def __call__(self, variables: Floats, constants: Floats) -> Floats:
        """The result may be overwritten by this thread's next call."""
        evaluators, key = vars(self._per_thread), str(count := variables.shape[1])
        if (evaluate := evaluators.get(key)) is None:
            if len(evaluators) >= _BUFFERS_KEPT:
                evaluators.clear()
            with SYMBOLIC:
                evaluate = evaluators[key] = self.program(count) or _by_casadi(self.function, count)
        return evaluate(variables, constants)


class Kernel:
    """A shape's value, gradient and Hessian. Each is compiled when it is first asked for."""

    def __init__(self, shape: Shape) -> None:
        self._compiled: dict[int, Vectorised] = {}
        self._hessian_slots = np.empty((2, 0), int)
        self._length = len(shape.tokens)
        with SYMBOLIC:
            self._x = ca.SX.sym("x", shape.n_variables)
            self._c = ca.SX.sym("c", shape.n_constants)
            operations = {**_OPERATIONS, "if": _checking(partial(_choose, self._x))}
            self._expression = ca.SX(
                shape.build(self._x.elements(), self._c.elements(), operations)
            )

    def derivative(self, order: int) -> Vectorised:
        """Order 0 is the value. Order 2 gives the upper triangle's nonzeros, at `hessian_slots`."""
        if order not in self._compiled:
            with SYMBOLIC:
                if order not in self._compiled:
                    self._compiled[order] = self._compile(order)
        return self._compiled[order]

    @property
    def hessian_slots(self) -> Ints:
        self.derivative(2)
        return self._hessian_slots

    def _compile(self, order: int) -> Vectorised:
        check_deadline()
        output = self._expression
        if order == 1:
            output = ca.gradient(output, self._x)
        elif order == 2:
            upper = ca.triu(self._hessian())
            self._hessian_slots = np.array(upper.sparsity().get_triplet(), int).reshape(2, -1)
            output = ca.vec(upper.nz[:])
        check_deadline()
        # Finding common parts takes several times as long as the rest, and cannot be interrupted.
        options = {"cse": order < 2 or self._is_small}
        return Vectorised(ca.Function("shape", [self._x, self._c], [ca.densify(output)], options))

    @property
    def _is_small(self) -> bool:
        return self._x.numel() * self._length <= _HESSIAN_PIECE

    def _hessian(self) -> ca.SX:
        if self._is_small:
            return ca.hessian(self._expression, self._x)[0]
        gradient, size = ca.gradient(self._expression, self._x), self._x.numel()
        width, pieces = max(1, _HESSIAN_PIECE // self._length), []
        for first in range(0, size, width):
            check_deadline()
            pieces.append(ca.jacobian(gradient, self._x[first : min(first + width, size)]))
        return ca.horzcat(*pieces)


@lru_cache(maxsize=4096)
def kernel(shape: Shape) -> Kernel:
    return Kernel(shape)


def bound(function: ca.Function, inputs: Arrays, outputs: Arrays) -> tuple[Any, Callable[[], None]]:
    """A call that reads and writes these arrays in place, which spares converting them.

    The first item is CasADi's buffer. It and the arrays must outlive the call.
    """
    buffer, call = function.buffer()
    for name, array in inputs.items():
        buffer.set_arg(function.index_in(name), array.data)
    for name, array in outputs.items():
        buffer.set_res(function.index_out(name), array.data)

    def run() -> None:
        call()
        INTERRUPTION.raise_pending()

    return buffer, run


def _by_casadi(function: ca.Function, count: int) -> Evaluator:
    x, c = np.empty((count, function.nnz_in(0))), np.empty((count, function.nnz_in(1)))
    out = np.empty((count, function.nnz_out(0)))
    mapped = function.map(count) if count > 1 else function
    buffer, run = bound(mapped, {"i0": x, "i1": c}, {"o0": out})

    def evaluate(variables: Floats, constants: Floats, _alive: object = buffer) -> Floats:
        x[:], c[:] = variables.T, constants.T
        run()
        return out.T

    return evaluate


def _by_numpy(function: ca.Function) -> Program | None:
    """None if the function has a rare operation."""
    inputs, numbers, size = list[Any](), [], 0
    steps: list[tuple[Any, int, Any, Any]] = []
    # CasADi reuses its work slots. Inputs and numbers are loaded first, so they get their own.
    place: dict[int, int] = {}
    work_size = function.sz_w()
    for k in range(function.n_instructions()):
        check_deadline()
        code, target = function.instruction_id(k), function.instruction_output(k)
        if code in (ca.OP_INPUT, ca.OP_CONST):
            place[target[0]], size = work_size + size, size + 1
            if code == ca.OP_INPUT:
                inputs.append((place[target[0]], *function.instruction_input(k)))
            else:
                numbers.append((place[target[0]], function.instruction_constant(k)))
        elif code == ca.OP_OUTPUT:
            steps.append((None, target[1], place[function.instruction_input(k)[0]], None))
        elif code in _NUMPY:
            first, second, *_ = (*(place[i] for i in function.instruction_input(k)), None)
            steps.append((_NUMPY[code], target[0], first, second))
            place[target[0]] = target[0]
        else:
            return None
    blank: list[Any] = [None] * (work_size + size)
    for at, number in numbers:
        blank[at] = np.float64(number)
    return Program(inputs, blank, steps, function.nnz_out(0))
