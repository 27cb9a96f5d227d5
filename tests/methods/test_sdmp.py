"""Safeguarded SDMP on models whose scale, conditioning or number of rows is against it."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import pyomo_decomp as decomp
from pyomo_decomp.methods.penalty.interface import SHARED, Interface
from pyomo_decomp.models import geometric7
from tests.support import values


def halves(n):
    return {"l": [f"x[{i}]" for i in range(n // 2)], "r": [f"x[{i}]" for i in range(n // 2, n)]}


def solve(model, n, max_rounds):
    result = decomp.solve(model, method="sdmp", blocks=halves(n), max_rounds=max_rounds, workers=1)
    assert result.converged, result.message
    return result


def test_rows_that_are_nearly_dependent():
    """With no second differences left, the fit is the least-squares line."""
    n = 3000
    t = np.linspace(0, 1, n)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), initialize=0)
    m.straight = pyo.Constraint(
        range(n - 2), rule=lambda m, i: m.x[i] - 2 * m.x[i + 1] + m.x[i + 2] == 0
    )
    m.f = pyo.Objective(expr=sum((m.x[i] - t[i] ** 0.5) ** 2 for i in range(n)))
    solve(m, n, max_rounds=30)
    assert values(m) == pytest.approx(np.polyval(np.polyfit(t, t**0.5, 1), t), abs=1e-4)


@pytest.mark.parametrize("n", [600, 2000])
def test_a_solution_that_dwarfs_its_start(n):
    """The least norm with two given moments is the positive part of a mix of their weights.

    At that size the first barrier parameter is negligible, and the rows' rounding is not.
    """
    t = np.linspace(0, 1, n)
    weights = np.array([t**2, t**4]) / n
    expected = (1e7 * (t**2 - 6 * t**4)).clip(min=0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(0, None), initialize=1)
    m.moment = pyo.Constraint(
        range(2),
        rule=lambda m, k: sum(weights[k, i] * m.x[i] for i in m.x) == weights[k] @ expected,
    )
    m.f = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    assert solve(m, n, max_rounds=20).objective == pytest.approx(expected @ expected, rel=1e-5)


def test_many_more_spanning_rows_than_variables():
    """A polygon around the unit circle. The nearest point to (3, 3) is where a side touches it."""
    angles = np.linspace(0, 2 * np.pi, 1600, endpoint=False) + np.pi / 4
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), initialize=0)
    m.side = pyo.Constraint(
        range(1600), rule=lambda m, k: np.cos(angles[k]) * m.x[0] + np.sin(angles[k]) * m.x[1] <= 1
    )
    m.f = pyo.Objective(expr=sum((x - 3) ** 2 for x in m.x.values()))
    solve(m, 2, max_rounds=20)
    assert values(m) == pytest.approx([0.5**0.5] * 2, abs=1e-4)


def test_a_needlessly_strong_penalty_is_weakened():
    result = decomp.solve(geometric7.build(), method=decomp.SDMP(r=1e10), workers=1)
    assert (result.status, result.objective) == ("converged", pytest.approx(geometric7.OPTIMUM))
    assert result.history[-1].penalty < result.history[0].penalty / 1000


def test_the_interface_solves_beside_a_singular_block():
    """The first row's variables are all on the interface, so its block's interior is a zero."""
    hessian = np.array([[2.0, 0, 0.5], [0, 3, 0.7], [0.5, 0.7, 4]])
    rows = np.array([[1.0, 2, 0], [1, 0, 1]])
    matrix = np.block([[hessian, rows.T], [rows, np.zeros((2, 2))]])
    pattern = np.nonzero(np.tril(matrix) + np.eye(5))
    lower = sp.csr_array((matrix[pattern], pattern))
    interface = Interface(lower, np.array([0, 0, 1, 0, SHARED]), 3)
    right = np.arange(1.0, 6)
    solved = interface.factor(lower, np.zeros(3))(right)
    assert solved == pytest.approx(np.linalg.solve(matrix, right))
