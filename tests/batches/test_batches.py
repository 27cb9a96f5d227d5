"""However blocks are dealt out to batches, the solve is the same."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_decomp as decomp
from benchmarks import planted
from benchmarks.standard_problems import PROBLEMS
from pyomo_decomp.api import pipeline
from pyomo_decomp.models import budget


def solved(build, one_batch_each, **options):
    with pytest.MonkeyPatch.context() as patch:
        if one_batch_each:
            patch.setattr(
                pipeline, "batch_of_block", lambda partition, *_: np.arange(len(partition))
            )
        return decomp.solve(build(), method="newton", **options)


def objectives(result):
    return [line.objective for line in result.history]


@settings(max_examples=8)
@given(seed=st.integers(0, 999), blocks=st.integers(2, 4))
def test_every_round_is_the_same_in_one_batch_and_in_several(seed, blocks):
    one, several = (solved(lambda: planted.build(seed)[0], each, blocks=blocks) for each in (0, 1))
    assert (one.status, several.status) == ("converged", "converged")
    assert objectives(several) == pytest.approx(objectives(one), rel=1e-7)


def test_restoration_works_across_batches():
    one, several = (solved(PROBLEMS["needs restoration"], each, blocks=2) for each in (0, 1))
    assert (several.status, several.objective) == ("converged", pytest.approx(one.objective))


def test_a_coupling_row_is_found_infeasible_across_batches():
    def short():
        model = budget.build(6)
        model.available = 0.1
        return model

    result = solved(short, True)
    assert (result.status, "'budget' (coupling)" in result.message) == ("infeasible", True)


def test_a_checkpoint_does_not_depend_on_the_batches(tmp_path):
    expected = solved(budget.build, False)
    solved(budget.build, True, checkpoint=tmp_path / "c", max_rounds=expected.rounds - 3)
    resumed = solved(budget.build, False, checkpoint=tmp_path / "c")
    assert objectives(resumed) == pytest.approx(objectives(expected), rel=1e-7)
