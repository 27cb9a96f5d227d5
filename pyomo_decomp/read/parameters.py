"""Differentiates expressions by mutable Params and fixed variables, as well as by the free ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import Var
from pyomo.core.expr.numvalue import value

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.lifting import Lifting
from pyomo_decomp.errors import ModelError
from pyomo_decomp.read.assembly import Bodies, read_algebra
from pyomo_decomp.read.folding import Folder
from pyomo_decomp.read.long_sums import LONG
from pyomo_decomp.read.model import Reading
from pyomo_decomp.read.nodes import KINDS, NUMBER, VARIABLE, Unreadable, kind_of


class ParameterSearch:
    """Finds the expressions in which any of `parameters` occurs."""

    def __init__(self, parameters: Sequence[Any]) -> None:
        self._wanted = set(map(id, parameters))
        self._named: dict[int, bool] = {}

    def finds(self, expression: Any) -> bool:
        pending, named = [expression], set()
        while pending:
            node = pending.pop()
            if id(node) in self._wanted:
                return True
            kind = KINDS.get(node.__class__) or kind_of(node)
            if kind in (NUMBER, VARIABLE) or not node.is_expression_type():
                continue
            if node.is_named_expression_type():
                if id(node) in named or id(node) in self._named:
                    continue
                named.add(id(node))
            pending += [part for part in node.args if part is not None]
        self._named.update(dict.fromkeys(named, False))
        return False


class ParametricFunctions:
    """Derivatives of `expressions` at the point `x` of `reading`. `owners` name them in errors.

    The matrices have a column for each variable of the reading, then for each parameter.
    """

    def __init__(
        self,
        expressions: Sequence[Any],
        owners: Sequence[Any],
        parameters: Sequence[Any],
        reading: Reading,
        x: Floats,
    ) -> None:
        self._count, self._n = len(expressions), len(x)
        unknowns = Var(range(len(parameters)))
        unknowns.construct()
        folder = Folder(dict(zip(map(id, parameters), unknowns.values(), strict=True)))
        with PauseGC():
            folded = [_folded(folder, *pair) for pair in zip(expressions, owners, strict=True)]
            limits = np.append(np.nan, np.zeros(self._count))
            rows = list(range(2, 2 * self._count + 2, 2))
            algebra = read_algebra(Bodies(folded, [1] * self._count, rows, limits, limits), LONG)
        self._variables = algebra.variables
        number = {id(v): i for i, v in enumerate((*reading.variables, *unknowns.values()))}
        column = np.array([number.get(id(v), -1) for v in self._variables], int)
        self._unsolved = np.flatnonzero(column < 0)

        point = np.append(x, [value(parameter) for parameter in parameters])
        here = np.zeros(algebra.rows.n_columns)
        here[np.flatnonzero(column >= 0)] = point[column[column >= 0]]
        here[self._unsolved] = [self._variables[i].value or 0.0 for i in self._unsolved]
        self._lifting = Lifting(algebra.terms, algebra.rows, len(algebra.sums))
        self._x = self._lifting.consistent(here)
        self._jacobian = algebra.rows.jacobian(self._x)
        known = np.flatnonzero(column >= 0)
        shape = len(here), len(point)
        self._chain = self._through_sums(
            sp.csr_array((np.ones(len(known)), (known, column[known])), shape)
        )

    def _through_sums(self, moves: sp.csr_array) -> sp.csr_array:
        """`moves` of the columns, with those that they cause in the lifted sums."""
        lifting = self._lifting
        for sums, _ in lifting.levels:
            place = (lifting.first_column + sums, np.arange(len(sums)))
            into = sp.csr_array((np.ones(len(sums)), place), (len(self._x), len(sums)))
            moves = moves + into @ (self._jacobian[lifting.first_row + sums] @ moves)
        return moves

    def jacobian(self) -> sp.csr_array:
        return self._jacobian[: self._count] @ self._chain

    def _hessian(self, weights: Floats) -> sp.csr_array:
        lifting = self._lifting
        weights = lifting.multipliers(self._x, np.append(weights, np.zeros(lifting.count)))
        first, second = lifting.rows.hessian_entries
        halved = lifting.rows.hessian(self._x, weights) / np.where(first == second, 2, 1)
        half = sp.csr_array((halved, (first, second)), (len(self._x),) * 2)
        return half + half.T

    def mixed_derivatives(self, weights: Floats) -> sp.csr_array:
        """Of the weighted sum of the expressions: variables by parameters."""
        by_parameters = self._hessian(weights) @ self._chain[:, self._n :]
        return (self._chain[:, : self._n].T @ by_parameters).tocsr()

    def switched_on(self) -> list[Any]:
        """Variables that the solve did not use, and that a change of a parameter would bring in."""
        if not (count := len(self._unsolved)):
            return []
        place = self._unsolved, np.arange(count)
        moves = self._through_sums(sp.csr_array((np.ones(count), place), (len(self._x), count)))
        # Unequal weights, so that the terms of different expressions do not cancel.
        hessian = self._hessian(2 + np.cos(np.arange(self._count)))
        mixed = abs(moves.T @ (hessian @ self._chain[:, self._n :])).sum(axis=1)
        return [self._variables[i] for i in self._unsolved[mixed != 0]]


def _folded(folder: Folder, expression: Any, owner: Any) -> Any:
    try:
        return folder.fold(expression)
    except Unreadable as error:
        raise ModelError(f"'{owner.name}' cannot be differentiated: it {error}.") from None
