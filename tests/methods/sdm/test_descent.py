import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_decomp as decomp
from pyomo_decomp.methods.sdm.colour import colours
from pyomo_decomp.methods.sdm.hessians import SparseBlocks, StackedBlocks
from pyomo_decomp.methods.sdm.newton import NewtonDescent
from pyomo_decomp.models import tridia, wood
from pyomo_decomp.read.model import read_model


@pytest.mark.parametrize("solver", [StackedBlocks, SparseBlocks])
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.lists(st.integers(1, 6), min_size=1, max_size=5), st.booleans())
def test_block_solvers_agree_with_lapack(solver, seed, sizes, spoil):
    random = np.random.default_rng(seed)
    block = random.permutation(np.repeat(np.arange(len(sizes)), sizes))
    half = random.normal(size=(len(block),) * 2) * (block[:, None] == block)
    half *= random.random(half.shape) < random.uniform(0.2, 1)
    matrix, right = half @ half.T + np.eye(len(block)), random.normal(size=len(block))
    if spoil:
        matrix[-1, -1] = -1.0
    lower = sp.csr_array(np.tril(matrix))
    solution, indefinite = solver(lower, block).solve(lower.data, right)
    assert np.flatnonzero(indefinite).tolist() == ([block[-1]] if spoil else [])
    if not spoil:
        assert solution == pytest.approx(np.linalg.solve(matrix, right))


def test_merits_are_the_objectives_changes():
    problem, random = read_model(wood.build(12)).problem, np.random.default_rng(0)
    x = random.normal(size=12)
    for colour in colours(problem, np.arange(12)):
        moves = np.array([np.zeros(colour.count), random.normal(size=colour.count)])
        here, there = colour.merits(x.copy(), x[colour.variables] + moves)
        for variable, move, change in zip(colour.variables, moves[1], there - here, strict=True):
            moved = x + move * (np.arange(12) == variable)
            assert change == pytest.approx(problem.objective(moved) - problem.objective(x))


def test_short_steps_are_lengthened_at_a_singular_minimum():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0)
    m.f = pyo.Objective(expr=m.x**4)
    (colour,), x = colours(read_model(m).problem, np.zeros(1, int)), np.ones(1)
    NewtonDescent(colour, None).minimise(x, 0.0, 0.0, steps=5)
    # Newton's step leaves two thirds of x, and twice that step one third.
    assert abs(x[0]) == pytest.approx(3.0**-5, rel=1e-3)


def test_direct_search_goes_downhill_on_a_linear_objective():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-4, 4), initialize=0.0)
    m.f = pyo.Objective(expr=m.x[0] - m.x[1])
    result = decomp.solve(m, method=decomp.DirectSDM.published())
    assert [m.x[0].value, m.x[1].value] == [-4, 4]
    assert result.rounds <= 2


def test_a_hybrid_stopped_in_stage_one_reports_a_checked_point():
    result = decomp.solve(tridia.build(50), method="sdm-hybrid", max_rounds=2)
    assert result.status == "round_limit"
    assert 0 < result.kkt_error < np.inf
    assert result.objective == result.history[-1].objective
