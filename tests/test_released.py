"""Programs written for an earlier release run unchanged."""

from pathlib import Path

import pyomo_decomp as decomp
from tests.support import chain, python, replaying

STORED = Path(__file__).parent / "stored"


def test_the_first_manuals_way_of_adding_a_method():
    run = python(STORED / "adding-a-method-1.py.txt")
    assert (run.returncode, run.stderr) == (0, "")


def test_a_run_may_use_plain_words_for_attributes_of_its_own():
    method = replaying([[1, 1, 1, 1, 1]], restart=10)
    result = decomp.solve(chain(), method=method)
    assert (result.status, result.rounds) == ("stalled", 1)
