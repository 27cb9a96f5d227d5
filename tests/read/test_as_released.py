"""A checkpoint of the first release resumes, though its model is now read differently."""

import shutil
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp

STORED = Path(__file__).parents[1] / "stored" / "checkpoint-1-long-sum-and-zero.npz"


def build():
    """Has a long sum, and a variable whose only coefficient is zero. The optimum is at x = 1/30."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(30), bounds=(0, 1), initialize=lambda _, i: (i + 1) / 40)
    m.y, m.on = pyo.Var(bounds=(0, 5), initialize=3), pyo.Param(initialize=0, mutable=True)
    m.total = pyo.Constraint(expr=sum(m.x.values()) + m.on * m.y == 1)
    m.norm = pyo.Objective(expr=pyo.sqrt(sum(x**2 for x in m.x.values())))
    return m


def test_resumes_at_the_next_round(tmp_path):
    path, seen = shutil.copy(STORED, tmp_path), []
    result = decomp.solve(build(), method="newton", checkpoint=path, callback=seen.append)
    assert (seen[0].round, result.status) == (4, "converged")
    assert result.objective == pytest.approx(30**-0.5, rel=1e-6)
