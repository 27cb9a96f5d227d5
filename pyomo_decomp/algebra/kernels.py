"""Differentiates a shape once, and evaluates it for many elements at a time."""

from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache, reduce
from typing import Any

import casadi as ca
import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints
from pyomo_decomp.algebra.callbacks import callback
from pyomo_decomp.algebra.shapes import ARITHMETIC, INTRINSICS, Operations, Shape

# Takes variables and constants, an element per column; gives an output per row.
Bulk = Callable[[Floats, Floats], Floats]
# The inputs or outputs of a CasADi function, by its names for them.
Arrays = Mapping[str, Floats]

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
    ca.OP_TANH: np.tanh,
}


def _operations(variables: ca.SX) -> Operations:
    def choose(condition: ca.SX, then: ca.SX, otherwise: ca.SX) -> ca.SX:
        # Gating a branch's inputs keeps a NaN in the unused branch out of the derivatives.
        def gated(branch: ca.SX, taken: ca.SX) -> ca.SX:
            return ca.substitute(branch, variables, ca.if_else(taken, variables, 1))

        return ca.if_else(
            condition, gated(then, condition), gated(otherwise, ca.logic_not(condition))
        )

    def between(strict: tuple[bool, bool], low: ca.SX, body: ca.SX, high: ca.SX) -> ca.SX:
        first, second = (ARITHMETIC["<" if s else "<="] for s in strict)
        return ca.logic_and(first(low, body), second(body, high))

    return {
        **ARITHMETIC,
        **{name: getattr(ca, name) for name in INTRINSICS},
        "abs": ca.fabs,
        "max": lambda *parts: reduce(ca.fmax, parts),
        "min": lambda *parts: reduce(ca.fmin, parts),
        "if": choose,
        "between": between,
        "call": lambda external, *numbers: callback(external)(ca.vertcat(*numbers)),
    }


class Kernel:
    """A shape's value, gradient and Hessian, as CasADi functions of (variables, constants)."""

    def __init__(self, shape: Shape) -> None:
        self._x, self._c = ca.SX.sym("x", shape.n_variables), ca.SX.sym("c", shape.n_constants)
        self._expression = ca.SX(
            shape.build(self._x.elements(), self._c.elements(), _operations(self._x))
        )
        self.value = self._function(self._expression)

    def _function(self, output: ca.SX) -> ca.Function:
        return ca.Function("shape", [self._x, self._c], [ca.densify(output)], {"cse": True})

    @cached_property
    def gradient(self) -> ca.Function:
        return self._function(ca.gradient(self._expression, self._x))

    @cached_property
    def _curvature(self) -> ca.SX:
        return ca.triu(ca.hessian(self._expression, self._x)[0])

    @cached_property
    def hessian(self) -> ca.Function:
        """Gives the upper triangle's nonzeros, at the slots in `hessian_slots`."""
        return self._function(ca.vec(self._curvature.nz[:]))

    @cached_property
    def hessian_slots(self) -> Ints:
        return np.array(self._curvature.sparsity().get_triplet(), int).reshape(2, -1)


@lru_cache(maxsize=4096)
def kernel(shape: Shape) -> Kernel:
    return Kernel(shape)


def bulk(function: ca.Function, count: int) -> Bulk:
    """The quicker way to evaluate `function` for `count` elements.

    CasADi pays about 80 ns per element, and NumPy about 700 ns per operation.
    """
    length = function.n_instructions()
    if count * (80 + 2 * length) > 700 * length and (program := _by_numpy(function)):
        return program
    return _by_casadi(function, count)


def bound(function: ca.Function, inputs: Arrays, outputs: Arrays) -> tuple[Any, Callable[[], None]]:
    """A call that reads and writes these arrays in place, which spares converting them.

    The first item is CasADi's buffer. It and the arrays must outlive the call.
    """
    buffer, call = function.buffer()
    for name, array in inputs.items():
        buffer.set_arg(function.index_in(name), array.data)
    for name, array in outputs.items():
        buffer.set_res(function.index_out(name), array.data)
    return buffer, call


def _by_casadi(function: ca.Function, count: int) -> Bulk:
    x, c = np.empty((count, function.nnz_in(0))), np.empty((count, function.nnz_in(1)))
    out = np.empty((count, function.nnz_out(0)))
    buffer, run = bound(function.map(count), {"i0": x, "i1": c}, {"o0": out})

    def evaluate(variables: Floats, constants: Floats, _alive: object = buffer) -> Floats:
        x[:], c[:] = variables.T, constants.T
        run()
        return out.T

    return evaluate


@lru_cache(maxsize=4096)
def _by_numpy(function: ca.Function) -> Bulk | None:
    """Replays CasADi's instruction list on whole arrays; None if it has a rare operation."""
    program: list[tuple[int, Any, Any]] = []
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        if code not in _NUMPY and code not in (ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST):
            return None
        read = function.instruction_constant if code == ca.OP_CONST else function.instruction_input
        program.append((code, read(k), function.instruction_output(k)))
    size, outputs = function.sz_w(), function.nnz_out(0)

    def evaluate(*inputs: Floats) -> Floats:
        work: list[Any] = [None] * size
        out = np.empty((outputs, inputs[0].shape[1]))
        for code, source, target in program:
            if code in _NUMPY:
                work[target[0]] = _NUMPY[code](*[work[i] for i in source])
            elif code == ca.OP_INPUT:
                work[target[0]] = inputs[source[0]][source[1]]
            elif code == ca.OP_CONST:
                work[target[0]] = source
            else:
                out[target[1]] = work[source[0]]
        return out

    return evaluate
