"""A vector of functions, each a constant plus a weighted sum of small elements."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import (
    Assembler,
    Floats,
    Ints,
    digest,
    entry_rows,
    joined,
    members,
    relation,
    sum_by,
)
from pyomo_decomp.algebra.box_elements import BoxCall, BoxKernel, box_calls
from pyomo_decomp.algebra.kernels import SYMBOLIC, Kernel, kernel
from pyomo_decomp.algebra.shapes import LINEAR, Shape


@dataclass(frozen=True, eq=False)
class Group:
    """The elements of one shape. Each array has an element per position of its last axis."""

    shape: Shape
    function: Ints
    weight: Floats
    columns: Ints
    constants: Floats

    @classmethod
    def of(cls, shape: Shape, function: Ints, *columns: Any, weight: Any = 1.0) -> "Group":
        """Elements with no constants; a single column or weight is repeated for all."""
        count = len(function)
        stacked = np.array([np.broadcast_to(c, count) for c in columns], int)
        return cls(shape, function, np.ones(count) * weight, stacked, np.empty((0, count)))

    def __len__(self) -> int:
        return len(self.function)


class _Plan(NamedTuple):
    """For each group: its evaluator, unless it is linear; and its place and shape in the result."""

    steps: list[tuple[Group, Any, slice, tuple[int, int]]]
    size: int


@dataclass(frozen=True, eq=False)
class Functions:
    """`len(offset)` functions of `n_columns` variables. Elements are numbered group by group."""

    groups: tuple[Group, ...]
    offset: Floats
    n_columns: int

    def __len__(self) -> int:
        return len(self.offset)

    def __reduce__(self) -> tuple[Any, ...]:
        # Leaves the cached evaluators behind.
        return Functions, (self.groups, self.offset, self.n_columns)

    @cached_property
    def element_function(self) -> Ints:
        return joined(g.function for g in self.groups)

    @cached_property
    def _first_element(self) -> Ints:
        return np.cumsum([0, *map(len, self.groups)])

    @cached_property
    def entry_element(self) -> Ints:
        """With `entry_column`: an entry for each variable of each element."""
        return joined(
            np.tile(first + np.arange(len(g)), len(g.columns))
            for g, first in zip(self.groups, self._first_element, strict=False)
        )

    @cached_property
    def entry_column(self) -> Ints:
        return joined(g.columns for g in self.groups)

    @cached_property
    def entry_function(self) -> Ints:
        return self.element_function[self.entry_element]

    @cached_property
    def pattern(self) -> sp.csr_array:
        """Which variables each function uses."""
        return relation(self.entry_function, self.entry_column, (len(self), self.n_columns))

    @cached_property
    def hessian_entries(self) -> tuple[Ints, Ints]:
        """The two columns of each value that `hessian` gives. A pair appears in one order only."""
        pairs = [
            g.columns[compiled.hessian_slots].reshape(2, -1)
            for g, compiled in zip(self.groups, self._kernels, strict=True)
            if compiled is not None
        ]
        pairs += (call.hessian_entries for call in self.box_calls)
        first, second = np.concatenate([np.empty((2, 0), int), *pairs], axis=1)
        return first, second

    @cached_property
    def structure(self) -> tuple[tuple[Shape, ...], str]:
        """Equal for two objects that differ in `data` alone."""
        arrays = (a for g in self.groups for a in (g.function, g.columns))
        return tuple(g.shape for g in self.groups), digest(len(self), self.n_columns, *arrays)

    @cached_property
    def data(self) -> Floats:
        """Every number, in the order that `symbolic` expects."""
        arrays = (a for g in self.groups for a in (g.weight, g.constants.T))
        return joined((self.offset, *arrays), float)

    @cached_property
    def _kernels(self) -> list[Kernel | BoxKernel | None]:
        return [_kernel(g.shape) for g in self.groups]

    @cached_property
    def box_calls(self) -> list[BoxCall]:
        return box_calls(self.groups)

    @cached_property
    def _plans(self) -> dict[int, _Plan]:
        return {}

    def _plan(self, order: int) -> _Plan:
        steps, size = [], 0
        for g, compiled in zip(self.groups, self._kernels, strict=True):
            if compiled is None and order == 2:
                continue
            outputs = len(g.columns) if order else 1
            if compiled is not None and order == 2:
                outputs = compiled.hessian_slots.shape[1]
            span = slice(size, size + outputs * len(g))
            steps.append((g, compiled and compiled.derivative(order), span, (outputs, len(g))))
            size = span.stop
        self._plans[order] = plan = _Plan(steps, size)
        return plan

    def _evaluate(self, order: int, x: Floats, weights: Floats | None = None) -> Floats:
        steps, size = self._plans.get(order) or self._plan(order)
        out, parts = np.empty(size), []
        with np.errstate(all="ignore"):
            for g, evaluate, span, shape in steps:
                weight = g.weight if weights is None else g.weight * weights.take(g.function)
                if evaluate is not None:
                    part = out[span].reshape(shape)
                    np.multiply(weight, evaluate(x.take(g.columns), g.constants), out=part)
                    parts.append((weight, part))
                elif order:
                    out[span] = weight
                else:
                    np.multiply(weight, x.take(g.columns[0]), out=out[span])
            if parts and math.isnan(np.add.reduce(out)):
                # A coefficient of zero switches an element off, even where it is undefined.
                for weight, part in parts:
                    part[:, weight == 0] = 0.0
        return out

    def element_values(self, x: Floats) -> Floats:
        """The value of each element, with its weight."""
        return self._evaluate(0, x)

    def values(self, x: Floats) -> Floats:
        return self.offset + sum_by(self.element_function, self._evaluate(0, x), len(self.offset))

    def partials(self, x: Floats, weights: Floats | None = None) -> Floats:
        """First derivatives by entry, each times its function's weight."""
        return self._evaluate(1, x, weights)

    def gradient(self, x: Floats, weights: Floats | None = None) -> Floats:
        """The gradient of the weighted sum of the functions."""
        return sum_by(self.entry_column, self.partials(x, weights), self.n_columns)

    @cached_property
    def _jacobian(self) -> Assembler:
        return Assembler(self.entry_function, self.entry_column, (len(self), self.n_columns))

    def jacobian(self, x: Floats) -> sp.csr_array:
        return self._jacobian(self.partials(x))

    def hessian(self, x: Floats, weights: Floats | None = None, approximate: bool = True) -> Floats:
        """Second derivatives of the weighted sum, to be added up at `hessian_entries`.

        Those that a grey box does not give are `approximate`, or else zero.
        """
        entries = self._evaluate(2, x, weights)
        if not self.box_calls:
            return entries
        by_element = joined((g.weight for g in self.groups), float)
        if weights is not None:
            by_element *= weights[self.element_function]
        of_boxes = (call.hessian(x, by_element, approximate) for call in self.box_calls)
        return joined((entries, *of_boxes), float)

    def symbolic(self, x: ca.SX, data: ca.SX) -> ca.SX:
        """The functions as CasADi expressions of symbols that stand for `x` and `self.data`."""
        function, calls = self.element_function.tolist(), self.box_calls
        with SYMBOLIC:
            elements = self._symbolic_elements(x, data, calls)
            columns = list(range(len(function) + 1))
            summing = ca.DM.ones(ca.Sparsity(len(self), len(function), columns, function))
            return data[: len(self), 0] + ca.mtimes(summing, elements)

    def _symbolic_elements(self, x: ca.SX, data: ca.SX, calls: list[BoxCall]) -> ca.SX:
        of_boxes = {e: value for call in calls for e, value in call.symbolic(x).items()}
        at, first, elements = len(self), 0, [ca.SX(0, 1)]
        for g in self.groups:
            count, size = len(g), g.constants.size
            if g.shape.box_function:
                values = ca.horzcat(*(of_boxes[first + i] for i in range(count)))
            else:
                variables = ca.reshape(x[g.columns.T.ravel().tolist(), 0], len(g.columns), count)
                numbers = data[at + count : at + count + size, 0]
                constants = ca.reshape(numbers, -1 if size else 0, count)
                values = kernel(g.shape).derivative(0).function.map(count)(variables, constants)
            elements.append(data[at : at + count, 0] * values.T)
            at, first = at + count + size, first + count
        return ca.vertcat(*elements)

    @cached_property
    def _elements_of(self) -> sp.csr_array:
        return members(self.element_function, len(self))

    def take(self, functions: Ints) -> "Functions":
        """The given functions, in that order. One may be taken more than once."""
        chosen = self._elements_of[functions]
        order = np.argsort(chosen.indices, kind="stable")
        return self.regroup(
            chosen.indices[order], entry_rows(chosen)[order], self.offset[functions]
        )

    def regroup(self, elements: Ints, function: Ints, offset: Floats) -> "Functions":
        """New functions made of the sorted `elements`, each added to its `function`."""
        ends = np.searchsorted(elements, self._first_element)
        groups = []
        for k in np.flatnonzero(np.diff(ends)):
            g, span = self.groups[k], slice(ends[k], ends[k + 1])
            kept = elements[span] - self._first_element[k]
            groups.append(
                Group(
                    g.shape,
                    function[span].astype(int),
                    g.weight[kept],
                    g.columns.take(kept, axis=1),
                    g.constants.take(kept, axis=1),
                )
            )
        return Functions(tuple(groups), offset, self.n_columns)

    def with_columns(self, entry_column: Ints, n_columns: int) -> "Functions":
        """The same functions, with each entry reading a new column."""
        ends = np.cumsum([g.columns.size for g in self.groups], dtype=int)
        groups = (
            replace(g, columns=columns.reshape(g.columns.shape))
            for g, columns in zip(self.groups, np.split(entry_column, ends), strict=False)
        )
        return Functions(tuple(groups), self.offset, n_columns)

    def plus(self, groups: Iterable[Group], count: int, n_columns: int) -> "Functions":
        """With more elements, and grown to `count` functions of `n_columns` variables."""
        offset = np.pad(self.offset, (0, count - len(self)))
        return Functions((*self.groups, *(g for g in groups if len(g))), offset, n_columns)


def _kernel(shape: Shape) -> Kernel | BoxKernel | None:
    """A linear shape needs none."""
    if shape.box_function:
        return BoxKernel(shape)
    return None if shape == LINEAR else kernel(shape)
