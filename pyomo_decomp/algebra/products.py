"""Products and substitutions with sparse matrices whose values change, but not their pattern.

They call SciPy's loop over (row, column, value) directly. It releases the GIL, has no branch to
mispredict on short rows, and costs a microsecond to enter, where a sparse array costs twenty.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, entry_rows


def _add_by_numpy(count: int, rows: Ints, columns: Ints, values: Floats, x: Any, y: Any) -> None:
    np.add.at(y, rows, values * x[columns])


def _scipy_loops() -> tuple[Any, Any]:
    """They are private, so they are used only if they still work, and entry by entry in place."""
    rows, columns = np.array([[1, 2], [0, 1]], np.int32)
    values = np.array([2.0, 3.0])
    vector, matrix = np.ones(3), np.ones((3, 2))
    try:
        from scipy.sparse._sparsetools import coo_matmat_dense, coo_matvec

        coo_matvec(2, rows, columns, values, vector, vector)
        coo_matmat_dense(2, 2, rows, columns, values, matrix, matrix)
    except (ImportError, TypeError, ValueError):
        return _add_by_numpy, None
    if vector.tolist() == matrix[:, 1].tolist() == [1.0, 3.0, 10.0]:
        return coo_matvec, coo_matmat_dense
    return _add_by_numpy, None


_add_to_vector, _add_to_matrix = _scipy_loops()
CAN_SUBSTITUTE = _add_to_matrix is not None


def _narrow(indices: Ints) -> Ints:
    return np.ascontiguousarray(indices, np.int32)


class Entries:
    """A sparse matrix whose entries may repeat."""

    def __init__(self, rows: Ints, columns: Ints, shape: tuple[int, int]) -> None:
        self._rows, self._columns, self._shape = _narrow(rows), _narrow(columns), shape

    def transposed(self) -> "Entries":
        return Entries(self._columns, self._rows, self._shape[::-1])

    def times(self, values: Floats, vector: Floats, total: Floats | None = None) -> Floats:
        """The product. If `total` is given, it is added to that in place."""
        (height, width), count = self._shape, len(self._rows)
        if total is None:
            total = np.zeros(height)
        if len(values) != count or len(vector) < width or len(total) < height:
            raise ValueError("The vectors do not fit the matrix.")  # the loop would not notice
        _add_to_vector(count, self._rows, self._columns, values, vector, total)
        return total

    def times_columns(self, values: Floats, columns: Floats) -> Floats:
        """The product with a dense matrix."""
        (height, width), count = self._shape, len(self._rows)
        if not CAN_SUBSTITUTE:
            return sp.coo_array((values, (self._rows, self._columns)), self._shape) @ columns
        if len(values) != count or len(columns) < width:
            raise ValueError("The vectors do not fit the matrix.")
        total, columns = np.zeros((height, columns.shape[1])), np.ascontiguousarray(columns)
        _add_to_matrix(count, total.shape[1], self._rows, self._columns, values, columns, total)
        return total


class Bins(Entries):
    """As `sum_by`, for an index that is used again and again."""

    _ONE = np.ones(1)

    def __init__(self, index: Ints, size: int) -> None:
        super().__init__(index, np.zeros(len(index), np.int32), (size, 1))

    def sums(self, values: Floats, total: Floats | None = None) -> Floats:
        return self.times(values, self._ONE, total)


class UnitTriangle:
    """Solves with I + L and with its transpose, in place. Needs `CAN_SUBSTITUTE`.

    The entries of L are given column by column, in the order of elimination. Rows and columns may
    be numbered in any way, so vectors need no permuting. A right-hand side may have columns.
    """

    def __init__(self, rows: Ints, columns: Ints, size: int) -> None:
        self.rows, self.columns, self._size = _narrow(rows), _narrow(columns), size
        self._backwards = _narrow(columns[::-1]), _narrow(rows[::-1])

    @classmethod
    def of(cls, lower: sp.csc_array, order: Ints) -> "UnitTriangle":
        """`lower` is numbered by pivot, and pivot k is unknown `order[k]`."""
        order = _narrow(order)
        return cls(order.take(lower.indices), order.take(entry_rows(lower.T)), len(order))

    def set_values(self, values: Floats) -> None:
        self._negated = -values
        self._reversed: Floats | None = None

    def forward(self, right: Floats) -> Floats:
        return self._substitute(self.rows, self.columns, self._negated, right)

    def backward(self, right: Floats) -> Floats:
        if self._reversed is None:
            self._reversed = self._negated[::-1].copy()
        return self._substitute(*self._backwards, self._reversed, right)

    def _substitute(self, rows: Ints, columns: Ints, values: Floats, right: Floats) -> Floats:
        if len(values) != len(rows) or len(right) != self._size or not right.flags.carray:
            raise ValueError("The vectors do not fit the matrix.")
        if right.ndim == 1:
            _add_to_vector(len(rows), rows, columns, values, right, right)
        else:
            _add_to_matrix(len(rows), right.shape[1], rows, columns, values, right, right)
        return right
