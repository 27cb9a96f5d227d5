import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import pyomo_decomp as decomp
from pyomo_decomp.algebra import products
from pyomo_decomp.algebra.products import Bins, Entries, UnitTriangle
from pyomo_decomp.methods.newton import interior
from pyomo_decomp.models import estimation
from tests.support import values


@given(seed=st.integers(0, 999), count=st.integers(0, 40))
def test_products_equal_the_dense_ones(seed, count):
    random = np.random.default_rng(seed)
    rows, columns = random.integers(5, size=count), random.integers(7, size=count)
    entries, x, y = random.normal(size=count), random.normal(size=(7, 3)), random.normal(size=5)
    dense, matrix = np.zeros((5, 7)), Entries(rows, columns, (5, 7))
    np.add.at(dense, (rows, columns), entries)
    assert matrix.times(entries, x[:, 1], y.copy()) == pytest.approx(y + dense @ x[:, 1])
    assert matrix.transposed().times(entries, y) == pytest.approx(dense.T @ y)
    assert matrix.times_columns(entries, x) == pytest.approx(dense @ x)
    assert Bins(rows, 5).sums(entries) == pytest.approx(dense.sum(axis=1))


@given(seed=st.integers(0, 999), shape=st.sampled_from([(8,), (8, 1), (8, 3)]))
def test_substitutions_equal_dense_solves(seed, shape):
    random = np.random.default_rng(seed)
    lower = np.tril(random.normal(size=(8, 8)) * (random.random((8, 8)) < 0.4), -1)
    order, right, dense = random.permutation(8), random.normal(size=shape), np.empty((8, 8))
    dense[np.ix_(order, order)] = np.eye(8) + lower
    triangle = UnitTriangle.of(sparse := sp.csc_array(lower), order)
    triangle.set_values(sparse.data)
    assert triangle.forward(right.copy()) == pytest.approx(np.linalg.solve(dense, right))
    assert triangle.backward(right.copy()) == pytest.approx(np.linalg.solve(dense.T, right))


def test_a_vector_that_is_too_short_is_refused():
    matrix = Entries(np.array([0]), np.array([2]), (1, 3))
    with pytest.raises(ValueError, match="do not fit"):
        matrix.times(np.ones(1), np.ones(2))
    with pytest.raises(ValueError, match="do not fit"):
        matrix.times_columns(np.ones(1), np.ones((2, 2)))


def test_a_scipy_without_those_loops_gives_the_same_solution(monkeypatch):
    with_loops, without = estimation.build(4), estimation.build(4)
    assert decomp.solve(with_loops).converged
    with monkeypatch.context() as patch:
        patch.delattr("scipy.sparse._sparsetools.coo_matmat_dense")
        to_vector, to_matrix = products._scipy_loops()
    assert to_matrix is None
    monkeypatch.setattr(products, "_add_to_vector", to_vector)
    monkeypatch.setattr(products, "_add_to_matrix", to_matrix)
    for module in (products, interior):
        monkeypatch.setattr(module, "CAN_SUBSTITUTE", False)
    assert decomp.solve(without).converged
    assert values(without) == pytest.approx(values(with_loops), abs=1e-7)
