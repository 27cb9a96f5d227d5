import ctypes
import runpy
import sys
import time
from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_decomp as decomp
from benchmarks.cuts import grid
from pyomo_decomp.algebra.arrays import relation
from pyomo_decomp.deadline import until
from pyomo_decomp.models import estimation
from pyomo_decomp.status import Stop
from pyomo_decomp.structure import cuts
from pyomo_decomp.structure.votes import distinct_pairs, winners


@pytest.fixture(params=["METIS", "spectral"])
def partitioner(request, monkeypatch):
    if request.param == "spectral":
        monkeypatch.setattr(cuts, "pymetis", None)
    elif cuts.pymetis is None:
        pytest.skip("PyMetis is not installed")


def edges(pairs):
    """A function for each pair of variables."""
    pairs = np.array(pairs)
    return relation(np.arange(pairs.size) // 2, pairs.ravel(), (len(pairs), pairs.max() + 1))


def shared(matrix, block):
    entries = matrix.tocoo()
    users = Counter(
        variable for variable, _ in {*zip(entries.col, block[entries.row], strict=True)}
    )
    return sum(count > 1 for count in users.values())


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_shuffled_strip_is_cut_across(partitioner, count):
    """No set of fewer points than its width separates a strip's ends."""
    width, length = 6, 60
    point = np.random.default_rng(0).permutation(width * length).reshape(width, length)
    pairs = [*zip(point[1:].flat, point[:-1].flat, strict=True)]
    pairs += zip(point[:, 1:].flat, point[:, :-1].flat, strict=True)
    matrix = edges(np.random.default_rng(1).permutation(pairs))
    block = cuts.balanced_cut(matrix, np.ones(len(pairs)), count, attempts=1)
    assert shared(matrix, block) == width * (count - 1)
    assert np.bincount(block).max() <= 1.35 * len(pairs) / count


def test_separate_rings_share_nothing(partitioner):
    pairs = [(50 * ring + i, 50 * ring + (i + 1) % 50) for ring in range(4) for i in range(50)]
    assert shared(edges(pairs), cuts.balanced_cut(edges(pairs), np.ones(200), 4, 1)) == 0


@pytest.mark.skipif(sys.platform == "win32", reason="flushes the C library's buffer")
@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(2, 9), st.integers(9, 80), st.sampled_from([0, 1, 8]))
def test_no_block_is_empty_and_nothing_is_printed(partitioner, capfd, seed, count, size, skew):
    random = np.random.default_rng(seed)
    matrix = edges(random.integers(size // 2, size=(size, 2)))
    block = cuts.balanced_cut(matrix, random.lognormal(0, skew, size), count, 1)
    assert sorted(set(block)) == list(range(count))
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr().out == ""


def test_a_model_of_long_rows_alone_is_cut_evenly(partitioner):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(48), initialize=1)
    m.c = pyo.Constraint(range(3), rule=lambda m, i: sum(x ** (i + 2) for x in m.x.values()) <= 9)
    plan = decomp.decompose(m, blocks=4)
    assert [len(block.variables) for block in plan.blocks] == [12] * 4


def test_it_imports_and_cuts_without_pymetis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    module = runpy.run_path(cuts.__file__)
    chain = edges([(i, i + 1) for i in range(30)])
    assert module["pymetis"] is None
    assert shared(chain, module["balanced_cut"](chain, np.ones(30), 3, 1)) == 2


def test_a_cut_that_would_slow_newton_is_still_made_for_other_methods():
    for_newton = decomp.decompose(grid(14, 14, 14))
    assert len(for_newton.blocks) == 1
    assert "much slower than one block" in for_newton.reason
    assert for_newton.candidates[0].relative_time > 1.5
    annotated = decomp.decomposed(method="alc")(grid)(14, 14, 14)
    assert len(decomp.decompose(annotated).blocks) > 1


def test_the_search_ends_once_a_cut_is_near_ideal():
    plan = decomp.decompose(estimation.build(10))
    assert [candidate.title for candidate in plan.candidates] == ["without 4 hub variable(s)"]
    assert "a cut in 2" in plan.reason


def test_a_cut_gives_way_to_the_time_limit(partitioner):
    pairs = [(i, i + 1) for i in range(100)]
    with until(time.time() - 1), pytest.raises(Stop, match="time limit"):
        cuts.balanced_cut(edges(pairs), np.ones(100), 2, 1)


@settings(max_examples=30)
@given(
    st.integers(0, 10**6),
    st.sampled_from([3, 900]),
    st.sampled_from([2, 40, 500]),
    st.sampled_from([0, 50, 5000]),
)
def test_votes_are_counted_as_by_hand(seed, size, count, votes):
    random = np.random.default_rng(seed)
    items = random.integers(random.choice([3, size]), size=votes)
    labels, weights = random.integers(count, size=votes), random.integers(1, 3, size=votes)
    tallies = [Counter() for _ in range(size)]
    for item, label, weight in zip(items, labels, weights, strict=True):
        tallies[item][label] += weight
    expected = [min(t, key=lambda label: (-t[label], label), default=-1) for t in tallies]
    assert winners(items, labels, weights.astype(float), size, count).tolist() == expected
    assert distinct_pairs(items, labels, count).tolist() == sorted({*(items * count + labels)})
