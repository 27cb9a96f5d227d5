import gc
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_decomp.algebra.arrays import unique_with_positions
from pyomo_decomp.algebra.factorisation import Factorisation, PivotedFactorisation, upper_triangle
from pyomo_decomp.algebra.products import Entries


def factored(kind, dense):
    first, second = np.nonzero(np.triu(dense))
    assemble = upper_triangle(first, second, len(dense))
    factors = kind(assemble.pattern.T)
    return factors, factors.factor(assemble.data(np.r_[dense[first, second], np.zeros(len(dense))]))


@settings(max_examples=30)
@given(seed=st.integers(0, 999), n=st.integers(2, 12))
def test_pivoting_solves_a_saddle_point_system_with_no_shift(seed, n):
    random, m = np.random.default_rng(seed), n // 2
    half, jacobian = random.normal(size=(n, n)), random.normal(size=(m, n))
    dense = np.block([[half + half.T, jacobian.T], [jacobian, np.zeros((m, m))]])
    factors, n_positive = factored(PivotedFactorisation, dense)
    right = random.normal(size=n + m)
    assert n_positive == (np.linalg.eigvalsh(dense) > 0).sum()
    assert dense @ factors.solve(right) == pytest.approx(right, abs=1e-8)


def test_a_singular_matrix_is_reported():
    assert factored(PivotedFactorisation, np.ones((2, 2)))[1] == -1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [Factorisation, PivotedFactorisation])
def test_factors_survive_another_thread_and_a_pickle(kind):
    dense, right = np.array([[2.0, 1.0], [1.0, -3.0]]), np.array([4.0, -5.0])
    with ThreadPoolExecutor(1) as thread:
        factors = thread.submit(factored, kind, dense).result()[0]
        assert factors.solve(right) == pytest.approx([1, 2])
        assert pickle.loads(pickle.dumps(factors)).solve(right) == pytest.approx([1, 2])
        del factors
        gc.collect()


@given(st.lists(st.integers(0, 5) | st.integers(0, 2**62)))
def test_unique_with_positions_is_numpys(keys):
    keys = np.array(keys, np.int64)
    expected = np.unique(keys, return_inverse=True)
    assert [part.tolist() for part in unique_with_positions(keys)] == [
        part.tolist() for part in expected
    ]


@pytest.mark.parametrize("count", [5, 5000])
@pytest.mark.parametrize("shape", [(1, 7), (7, 1), (7, 9)])
@pytest.mark.parametrize("sort", [False, True])
def test_repeated_entries_add_up(count, shape, sort):
    random = np.random.default_rng(0)
    rows, columns = (random.integers(size, size=count) for size in shape)
    rows = np.sort(rows) if sort else rows
    entries, vector = random.normal(size=count), random.normal(size=shape[1])
    expected = sp.coo_array((entries, (rows, columns)), shape).toarray() @ vector
    assert Entries(rows, columns, shape).times(entries, vector) == pytest.approx(expected)
