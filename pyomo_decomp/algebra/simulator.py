"""Calls a user's `ExternalGreyBoxModel`, and checks the shape of what comes back."""

import threading
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.errors import ModelError


class Section(NamedTuple):
    """A run of a box's functions, and the names of its methods for them."""

    rows: slice
    values: str
    jacobian: str
    hessian: str
    multipliers: str | None


class Misshapen(ModelError):
    """An answer of the wrong shape. Unlike an exception, no shorter step will mend it."""


class Simulator:
    """Its functions are the equality constraints, then the outputs, then the objective, if any.

    The user's object holds one point at a time, `at`, so whoever uses it holds `lock`.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.n_inputs = model, model.n_inputs()
        self.at: bytes | None = None
        self.lock = threading.RLock()
        counts = model.n_equality_constraints(), model.n_outputs(), int(has_objective(model))
        first, second, self.size = np.cumsum(counts).tolist()
        sections = (
            Section(
                slice(0, first),
                "evaluate_equality_constraints",
                "evaluate_jacobian_equality_constraints",
                "evaluate_hessian_equality_constraints",
                "set_equality_constraint_multipliers",
            ),
            Section(
                slice(first, second),
                "evaluate_outputs",
                "evaluate_jacobian_outputs",
                "evaluate_hessian_outputs",
                "set_output_constraint_multipliers",
            ),
            Section(
                slice(second, self.size),
                "evaluate_objective",
                "evaluate_grad_objective",
                "evaluate_hessian_objective",
                None,
            ),
        )
        self.sections = [s for s, count in zip(sections, counts, strict=True) if count]

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulator, (self.model,), {"at": self.at}

    def move_to(self, inputs: Floats) -> None:
        if self.at != inputs.tobytes():
            self.at = None
            self.model.set_input_values(inputs.copy())
            self.at = inputs.tobytes()

    def values(self) -> Floats:
        return np.concatenate([self._answer(s.values, (_count(s),)) for s in self.sections])

    def jacobian(self) -> Floats:
        return np.vstack(
            [self._answer(s.jacobian, (_count(s), self.n_inputs)) for s in self.sections]
        )

    def has_hessian(self, section: Section) -> bool:
        return callable(getattr(self.model, section.hessian, None))

    def hessian(self, section: Section, weights: Floats) -> Floats:
        """Of the weighted sum of one section. The user may give either triangle, or both."""
        if section.multipliers:
            getattr(self.model, section.multipliers)(weights.copy())
        matrix = self._answer(section.hessian, (self.n_inputs, self.n_inputs))
        both = np.tril(matrix, -1).any() and np.triu(matrix, 1).any()
        matrix = (matrix + matrix.T) / 2 if both else matrix + matrix.T - np.diag(matrix.diagonal())
        return matrix if section.multipliers else weights[0] * matrix

    def _answer(self, method: str, shape: tuple[int, ...]) -> Floats:
        given = getattr(self.model, method)()
        if given is None:
            raise Misshapen(f"{method}() returned None, where an array of shape {shape} is needed")
        given = given.toarray() if sp.issparse(given) else given
        if np.iscomplexobj(given):
            raise ValueError(f"{method}() returned a number that is not real")
        answer = np.array(given, float)
        # A single row may come as a vector, and a vector as a row or a column.
        flat = len(shape) == 1 or (answer.ndim < 2 and shape[0] == 1)
        if answer.shape != shape and not (flat and answer.squeeze().shape == _squeezed(shape)):
            raise Misshapen(f"{method}() returned shape {answer.shape}, where {shape} is needed")
        return answer.reshape(shape)


def has_objective(model: Any) -> bool:
    """Older versions of Pyomo have no such method."""
    return bool(getattr(model, "has_objective", bool)())


def _count(section: Section) -> int:
    return section.rows.stop - section.rows.start


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)
