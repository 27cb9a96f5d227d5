"""Array types, and index arithmetic that NumPy lacks."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

# With more entries than this, one pass makes up for its fixed cost.
_FEW_ENTRIES = 2000


def largest(values: Floats) -> float:
    """The infinity norm; zero for an empty array."""
    return float(np.maximum.reduce(np.abs(values), None, initial=0.0))


def dot(first: Floats, second: Floats | Mask) -> float:
    """Without BLAS, whose threads would compete with ours and change the last bits."""
    if len(first) > _FEW_ENTRIES:
        return float(np.einsum("i,i", first, second))
    return float(np.add.reduce(first * second))


def sum_by(index: Ints, values: Floats, size: int) -> Floats:
    """Sum `values` into `size` bins."""
    return np.bincount(index, values, size).astype(float, copy=False)


def max_by(index: Ints, values: Floats, size: int) -> Floats:
    """The largest magnitude in each of `size` bins."""
    out = np.zeros(size)
    np.maximum.at(out, index, np.abs(values))
    return out


def joined(parts: Iterable[NDArray[Any]], dtype: type = int) -> NDArray[Any]:
    """Flatten and concatenate, even when there are no parts."""
    return np.concatenate([np.empty(0, dtype), *(part.ravel() for part in parts)])


def distinct(values: Ints) -> Ints:
    """Sorted unique integers. Sorting beats the hashing that `np.unique` does."""
    ordered = np.sort(values, axis=None)
    return ordered[_are_first(ordered)]


def _are_first(ordered: Ints) -> Mask:
    is_first = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_first[1:])
    return is_first


def unique_with_positions(keys: Ints) -> tuple[Ints, Ints]:
    """As `np.unique` with its inverse. A stable sort is ten times quicker on our sorted runs."""
    order = np.argsort(keys, kind="stable")
    is_first = _are_first(ordered := keys[order])
    position = np.empty(len(keys), int)
    position[order] = np.cumsum(is_first) - 1
    return ordered[is_first], position


def relation(left: Ints, right: Ints, shape: tuple[int, int]) -> sp.csr_array:
    """The 0/1 matrix with a one at each (left, right) pair."""
    if len(left) <= _FEW_ENTRIES:  # SciPy's conversion is linear, but has a long set-up
        width = max(shape[1], 1)
        return _pattern(distinct(np.asarray(left, np.int64) * width + right), shape)
    matrix = sp.csr_array((np.ones(len(left)), (left, right)), shape=shape)
    matrix.data[:] = 1.0
    return matrix


def _pattern(keys: Ints, shape: tuple[int, int]) -> sp.csr_array:
    """Ones at the sorted, distinct `keys`: row times width, plus column."""
    width = max(shape[1], 1)
    starts = keys.searchsorted(np.arange(shape[0] + 1) * width).astype(np.int32)
    return sp.csr_array((np.ones(len(keys)), (keys % width).astype(np.int32), starts), shape)


def members(labels: Ints, count: int) -> sp.csr_array:
    """A row per label that marks the items with that label. Negative labels are left out."""
    items = np.flatnonzero(labels >= 0)
    return relation(labels[items], items, (count, len(labels)))


def entry_rows(matrix: sp.csr_array) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_of(matrix: sp.csr_array, row: int) -> Ints:
    """The columns stored in one row."""
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]


def digest(*parts: object) -> str:
    """A hash of arrays and reprs that is the same in every process."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            wide = np.ascontiguousarray(part, "<f8" if part.dtype.kind == "f" else "<i8")
            hasher.update(repr(part.shape).encode())
            hasher.update(wide.reshape(-1).data)
        else:
            hasher.update(repr(part).encode())
    return hasher.hexdigest()


class Assembler:
    """Sums values into a CSR matrix whose pattern is worked out once."""

    def __init__(self, rows: Ints, columns: Ints, shape: tuple[int, int]) -> None:
        width = max(shape[1], 1)
        keys, self.slot = unique_with_positions(rows.astype(np.int64) * width + columns)
        self.pattern = _pattern(keys, shape)

    def data(self, values: Floats) -> Floats:
        return sum_by(self.slot, values, len(self.pattern.data))

    def __call__(self, values: Floats) -> sp.csr_array:
        pattern = self.pattern
        return sp.csr_array((self.data(values), pattern.indices, pattern.indptr), pattern.shape)
