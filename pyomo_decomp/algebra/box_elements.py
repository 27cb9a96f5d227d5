"""Elements that are functions of a grey box. Those with the same inputs share one call."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import casadi as ca
import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, sum_by
from pyomo_decomp.algebra.boxes import Box
from pyomo_decomp.algebra.callbacks import INTERRUPTION
from pyomo_decomp.algebra.shapes import Shape


class _Group(Protocol):
    @property
    def shape(self) -> Shape: ...
    @property
    def columns(self) -> Ints: ...
    @property
    def constants(self) -> Floats: ...


def _slots(shape: Shape) -> Ints:
    """The variable that each input is, or -1 for a fixed one. One variable may be several."""
    return np.array([token if isinstance(token, int) else -1 for token in shape.tokens[1:]])


def _inputs(slots: Ints, variables: Floats, constants: Floats) -> Floats:
    inputs = np.empty(len(slots))
    inputs[slots >= 0], inputs[slots < 0] = variables[slots[slots >= 0]], constants
    return inputs


class BoxKernel:
    """Gives values and gradients as a `Kernel` does. The Hessian comes from `BoxCall`."""

    hessian_slots = np.empty((2, 0), int)

    def __init__(self, shape: Shape) -> None:
        self._function, self._slots = shape.box_function, _slots(shape)

    def derivative(self, order: int) -> Callable[[Floats, Floats], Floats]:
        return (self._values, self._gradients, lambda x, _: np.empty((0, x.shape[1])))[order]

    def _answers(self, variables: Floats, constants: Floats) -> list[Any]:
        elements = zip(variables.T, constants.T, strict=True)
        return [self._function.box.at(_inputs(self._slots, *element)) for element in elements]

    def _values(self, variables: Floats, constants: Floats) -> Floats:
        return np.array(
            [[a.values[self._function.index] for a in self._answers(variables, constants)]]
        )

    def _gradients(self, variables: Floats, constants: Floats) -> Floats:
        free = self._slots >= 0
        rows = (a.jacobian[self._function.index] for a in self._answers(variables, constants))
        return np.array([sum_by(self._slots[free], row[free], len(variables)) for row in rows]).T


class BoxCall(NamedTuple):
    """A box at some `columns`, with the `elements` that are its `functions` there."""

    box: Box
    slots: Ints
    columns: Ints
    constants: Floats
    elements: list[int]
    functions: list[int]

    def inputs(self, x: Floats) -> Floats:
        return _inputs(self.slots, x[self.columns], self.constants)

    @property
    def hessian_entries(self) -> Ints:
        return self.columns[np.array(np.triu_indices(len(self.columns)))]

    def hessian(self, x: Floats, element_weights: Floats, approximate: bool) -> Floats:
        weights = sum_by(
            np.array(self.functions), element_weights[self.elements], len(self.box.functions)
        )
        hessian = self.box.hessian(self.inputs(x), weights, approximate)
        return (self._spread.T @ hessian @ self._spread)[np.triu_indices(len(self.columns))]

    @property
    def _spread(self) -> Floats:
        """Inputs by the variables that they are."""
        return (self.slots[:, None] == np.arange(len(self.columns))).astype(float)

    def _callback(self) -> ca.Function:
        if self.box.symbolic is None:
            self.box.symbolic = _Values(self.box)
        return self.box.symbolic

    def _symbolic_inputs(self, x: Any) -> Any:
        """The fixed ones are numbers, since a box serves one solve."""
        numbers = iter(self.constants.tolist())
        return ca.vertcat(
            *(x[int(self.columns[s])] if s >= 0 else next(numbers) for s in self.slots)
        )

    def symbolic(self, x: Any, order: int = 0) -> dict[int, Any]:
        """Each element's value, or its gradient as a column, for CasADi's symbols `x`."""
        inputs = self._symbolic_inputs(x)
        if order:
            every = (self._callback().jacobian()(inputs, 0) @ self._spread).T
        else:
            every = self._callback()(inputs).T
        return {e: every[:, i] for e, i in zip(self.elements, self.functions, strict=True)}

    def symbolic_hessian(self, x: ca.MX, element_weights: ca.MX) -> ca.MX:
        """What `hessian` gives."""
        adding = np.eye(len(self.box.functions))[:, self.functions]
        weights = ca.DM(adding) @ element_weights[self.elements, 0]
        curvature = self._callback().reverse(1).jacobian()
        hessian = curvature(self._symbolic_inputs(x), 0, weights, 0)[0]
        first, second = np.triu_indices(len(self.columns))
        entries = ca.vec(ca.DM(self._spread.T) @ hessian @ self._spread)
        return entries[(first + len(self.columns) * second).tolist(), 0]


def box_calls(groups: Sequence[_Group]) -> list[BoxCall]:
    """The calls that these groups make, with their elements numbered group by group."""
    calls: dict[tuple[Box, bytes, bytes], BoxCall] = {}
    first = 0
    for g in groups:
        if function := g.shape.box_function:
            for i, (columns, constants) in enumerate(zip(g.columns.T, g.constants.T, strict=True)):
                key = function.box, columns.tobytes(), constants.tobytes()
                if key not in calls:
                    calls[key] = BoxCall(function.box, _slots(g.shape), columns, constants, [], [])
                calls[key].elements.append(first + i)
                calls[key].functions.append(function.index)
        first += g.columns.shape[1]
    return list(calls.values())


class _Callback(ca.Callback):
    """Takes and gives matrices of the sparsities `inputs` and `outputs`: dense, or empty."""

    def __init__(
        self, box: Box, name: str, options: Any, inputs: Sequence[Any], outputs: Sequence[Any]
    ) -> None:
        ca.Callback.__init__(self)
        self._box, self._inputs, self._outputs = box, inputs, outputs
        # CasADi holds no reference to the functions that it is given.
        self._derivatives: list[ca.Function] = []
        self.construct(name, {**options, "never_inline": True})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return self._inputs[i]

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return self._outputs[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        given = [
            np.frombuffer(buffer).copy() if buffer else np.zeros(sparsity.nnz())
            for buffer, sparsity in zip(arguments, self._inputs, strict=True)
        ]
        for i, buffer in enumerate(results):
            if buffer:
                result = np.frombuffer(buffer)
                result[:] = np.nan
                try:
                    if INTERRUPTION.pending is None:
                        result[:] = self.result(i, *given).ravel("F")
                except BaseException as interruption:
                    INTERRUPTION.pending = interruption
        return 0

    def result(self, i: int, *arguments: Floats) -> Floats:
        raise NotImplementedError

    def _kept(self, derivative: ca.Function) -> ca.Function:
        self._derivatives.append(derivative)
        return derivative


_dense, _zero = ca.Sparsity.dense, ca.Sparsity


class _Values(_Callback):
    """x to f. A Hessian is the Jacobian of its adjoint, so the box is asked for weighted sums."""

    def __init__(self, box: Box) -> None:
        super().__init__(box, "box", {}, [_dense(len(box.inputs))], [_dense(len(box.functions))])

    def result(self, i: int, *arguments: Floats) -> Floats:
        return self._box.at(arguments[0]).values

    def has_jacobian(self) -> bool:
        return True

    def get_jacobian(self, name: str, _inputs: Any, _outputs: Any, options: Any) -> ca.Function:
        n, m = len(self._box.inputs), len(self._box.functions)
        return self._kept(
            _Jacobian(self._box, name, options, [_dense(n), _zero(m, 1)], [_dense(m, n)])
        )

    def has_reverse(self, directions: int) -> bool:
        return directions == 1

    def get_reverse(
        self, _: int, name: str, _inputs: Any, _outputs: Any, options: Any
    ) -> ca.Function:
        n, m = len(self._box.inputs), len(self._box.functions)
        inputs = _dense(n), _zero(m, 1), _dense(m)
        return self._kept(_Adjoint(self._box, name, options, inputs, [_dense(n)]))


class _Jacobian(_Callback):
    """(x, f) to df/dx."""

    def result(self, i: int, *arguments: Floats) -> Floats:
        return self._box.at(arguments[0]).jacobian


class _Adjoint(_Callback):
    """(x, f, weights) to the gradient of the weighted sum."""

    def result(self, i: int, *arguments: Floats) -> Floats:
        return arguments[2] @ self._box.at(arguments[0]).jacobian

    def has_jacobian(self) -> bool:
        return True

    def get_jacobian(self, name: str, _inputs: Any, _outputs: Any, options: Any) -> ca.Function:
        n, m = len(self._box.inputs), len(self._box.functions)
        inputs, outputs = (*self._inputs, _zero(n, 1)), (_dense(n, n), _zero(n, m), _dense(n, m))
        return self._kept(_Curvature(self._box, name, options, inputs, outputs))


class _Curvature(_Callback):
    """The adjoint's derivatives by x, by f and by the weights."""

    def result(self, i: int, *arguments: Floats) -> Floats:
        if i == 0:
            return self._box.hessian(arguments[0], arguments[2])
        return self._box.at(arguments[0]).jacobian.T
