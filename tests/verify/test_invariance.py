"""The check depends neither on the units nor on the batches."""

from dataclasses import fields

import numpy as np
import pytest

import pyomo_decomp as decomp
from benchmarks import planted
from pyomo_decomp.batches.cutting import cut
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.verify.kkt import Checker, Solution
from pyomo_decomp.verify.multipliers import estimate_multipliers
from pyomo_decomp.workers.pool import Pool
from tests.small import POSITIVE, model
from tests.support import replaying
from tests.verify import rescaled


@pytest.mark.parametrize(("method", "seeds"), [("auto", range(24)), ("alc", range(24, 27))])
def test_no_converged_is_far_from_the_planted_optimum(method, seeds):
    converged = 0
    for seed in seeds:
        m, optimum = rescaled.build(seed, copies=[1, 1, 3, 10][seed % 4], bounded=seed % 3 > 0)
        result = decomp.solve(m, method=method, blocks=3, max_rounds=150)
        assert result.status not in ("infeasible", "diverged"), seed
        if result.converged:
            converged += 1
            assert result.objective == pytest.approx(optimum, rel=1e-4, abs=0), seed
    assert converged > len(seeds) / 2


@pytest.mark.parametrize("seed", range(8))
def test_no_point_on_a_slow_approach_passes_too_soon(seed):
    solved, optimum = rescaled.build(seed, copies=1 + seed % 2, bounded=seed % 3 > 0)
    first = decomp.solve(solved)
    start, end = first.decomposition._reading.start, first._point.x
    points = [end + 0.3**k * (start - end) for k in range(25)]
    m, _ = rescaled.build(seed, copies=1 + seed % 2, bounded=seed % 3 > 0)
    history = decomp.solve(m, method=replaying(points), blocks=1).history
    passed = [line.objective for line in history if line.kkt_error <= 1e-6]
    assert [first.objective, *passed] == pytest.approx([optimum] * (1 + len(passed)), 1e-4, 0)


def solutions(m, blocks, x=None, shift=0.0):
    """The check of one point, in one batch and in a batch for each block."""
    plan = decomp.decompose(m, blocks=blocks)
    reading, partition = plan._reading, plan._partition
    problem, scaling = reading.problem, reading.scaling.refined(reading.problem, reading.start)
    assert partition.n_links
    x = reading.start if x is None else np.array([x[v.index()] for v in reading.variables], float)
    y = estimate_multipliers(problem, scaling, x)
    for batch_of in (np.zeros(len(partition), int), np.arange(len(partition))):
        each = cut(problem, partition, scaling, batch_of, ())
        batches = Batches.of(problem, each, Pool(1, None, None), here=True)
        batches.move_to(x + shift * np.cos(np.arange(len(x))), y)
        checker = Checker(batches, 1e-6, reading.constant)
        yield checker.solution(checker.check())


def assert_same(one, several, noise):
    for name in {field.name for field in fields(Solution)} - {"linked", "mismatch"}:
        found, expected = getattr(several, name), getattr(one, name)
        assert found is expected or found == pytest.approx(expected, 1e-4, noise), name


@pytest.mark.parametrize("shift", [1e-2, 3e-8])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_same_numbers_in_one_batch_and_in_several(seed, shift):
    one, several = solutions(planted.build(seed, blocks=5, spread=0)[0], 5, shift=shift)
    assert (one.optimality is None) == (shift > 1e-6)
    assert_same(one, several, 1e-14)


def test_traces_and_an_optimum_of_zero_are_followed_across_batches():
    def rows(a, b, c, d):
        return [a == 1, b == 1e-5 * a, c == 1e-3 * b, d == 1e-3 * c]

    m = model([1] * 4, lambda a, b, c, d: (a - 1) ** 2 + d**2, rows, POSITIVE)
    blocks = {"first": ["c[1]", "c[2]"], "second": ["c[3]"], "third": ["c[4]"]}
    one, several = solutions(m, blocks, [1, 1e-5, 1e-8, 3e-11])
    assert one.feasibility == pytest.approx(0.25)
    assert_same(one, several, 1e-30)
