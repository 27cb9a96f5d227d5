"""Evaluates the same elements again and again, by NumPy calls whose arrays are bound once.

On blocks this small, choosing and allocating arrays takes longer than the arithmetic.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.functions import Functions, Group
from pyomo_decomp.algebra.kernels import Program, Vectorised, kernel

Call = Callable[[], object]

# What a tape of each order gives.
_METHODS = Functions.element_values, Functions.partials, Functions.hessian


def taped(functions: Functions, order: int) -> Callable[[Floats], Floats]:
    """Their `element_values`, `partials` or `hessian`, for order 0, 1 or 2.

    The next call may overwrite what it returns.
    """
    if not any(group.shape.box_function for group in functions.groups):
        compiled = [kernel(group.shape).derivative(order) for group in functions.groups]
        programs = list(map(_program, functions.groups, compiled))
        if any(programs):
            return _Tape(functions, order, compiled, programs)
    return partial(_METHODS[order], functions)


def _program(group: Group, compiled: Vectorised) -> Program | None:
    """None for a group that is left to `Functions`, which also switches off zero weights."""
    return compiled.program(len(group)) if np.count_nonzero(group.weight) == len(group) else None


class _Tape:
    def __init__(
        self,
        functions: Functions,
        order: int,
        compiled: list[Vectorised],
        programs: list[Program | None],
    ) -> None:
        groups = functions.groups
        sizes = [
            len(group) * (program.n_outputs if program else each.function.nnz_out(0))
            for group, each, program in zip(groups, compiled, programs, strict=True)
        ]
        self._columns, self._calls = functions.entry_column, list[Call]()
        self._variables, self._out = np.empty(len(self._columns)), np.empty(sum(sizes))
        variables, out = self._variables, self._out
        with np.errstate(all="ignore"):
            for group, program, size in zip(groups, programs, sizes, strict=True):
                own, variables = variables[: group.columns.size], variables[group.columns.size :]
                if program:
                    self._calls += _bound(program, group, own, out[:size])
                else:
                    self._calls.append(_unbound(order, group, own, out[:size]))
                out = out[size:]

    def __call__(self, x: Floats) -> Floats:
        x.take(self._columns, out=self._variables, mode="clip")  # "raise" would make a copy
        with np.errstate(all="ignore"):
            for call in self._calls:
                call()
        return self._out


def _bound(program: Program, group: Group, variables: Floats, out: Floats) -> list[Call]:
    """The calls that depend on the variables. The other steps are taken now."""
    count, calls = len(group), list[Call]()
    given = variables.reshape(-1, count), group.constants
    work, varying = program.blank.copy(), set[int]()
    scratch: dict[int, Floats] = defaultdict(partial(np.empty, count))
    for slot, argument, row in program.inputs:
        work[slot] = given[argument][row]
        if not argument:
            varying.add(slot)
    for operation, target, first, second in program.steps:
        operands = (work[first],) if second is None else (work[first], work[second])
        varies = first in varying or second in varying
        if operation is None:
            weigh = partial(np.multiply, group.weight, *operands, out[target * count :][:count])
            if varies:
                calls.append(weigh)
            else:
                weigh()
        elif varies:
            work[target] = scratch[target]
            varying.add(target)
            calls.append(_call(operation, operands, work[target]))
        else:
            work[target] = operation(*operands)
            varying.discard(target)
    return calls


def _call(operation: Callable[..., Any], operands: tuple[Any, ...], out: Floats) -> Call:
    if isinstance(operation, np.ufunc):
        return partial(operation, *operands, out)
    return lambda: np.copyto(out, operation(*operands))


def _unbound(order: int, group: Group, variables: Floats, out: Floats) -> Call:
    columns = np.arange(group.columns.size).reshape(group.columns.shape)
    alone = Group(group.shape, np.zeros(len(group), int), group.weight, columns, group.constants)
    functions = Functions((alone,), np.zeros(1), columns.size)
    return lambda: np.copyto(out, _METHODS[order](functions, variables))
