"""Programs written for an earlier release run unchanged."""

from pathlib import Path

from tests.support import python

STORED = Path(__file__).parent / "stored"


def test_the_first_manuals_way_of_adding_a_method():
    run = python(STORED / "adding-a-method-1.py.txt")
    assert (run.returncode, run.stderr) == (0, "")
