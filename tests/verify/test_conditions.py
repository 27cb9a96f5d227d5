"""Each condition against a closed form."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy import array, inf
from pytest import approx

from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.read.model import read_model
from pyomo_decomp.verify import conditions, kkt
from pyomo_decomp.verify.local_check import OwnScale, Probe

X = array([2.0, 1e-9, 3.0])


@pytest.fixture(scope="module")
def problem():
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = pyo.Var(bounds=(1, 5)), pyo.Var(bounds=(0, None)), pyo.Var()
    m.f = pyo.Objective(expr=m.a + m.b + m.c)
    m.equal = pyo.Constraint(expr=m.a**2 + m.a * m.b + 1 == 5)
    m.below = pyo.Constraint(expr=m.a + 2 * m.c <= 10)
    m.above = pyo.Constraint(expr=m.b >= 1e-9)
    return read_model(m).problem


def sizes(problem):
    return np.abs(problem.rows.partials(X) * X[problem.rows.entry_column])


def scaled(rows=(), variables=()):
    return Scaling(1.0, array(rows, float), array(variables, float))


def exactly(values):
    return approx(array(values, float), rel=1e-9, abs=0)


def test_signed_multipliers(problem):
    assert conditions.signed_multipliers(problem, array([-1.0, 2, -3])).tolist() == [-1, 2, -3]
    assert conditions.signed_multipliers(problem, array([1.0, -2, 3])).tolist() == [1, 0, 0]
    assert np.isnan(conditions.signed_multipliers(problem, np.full(3, np.nan))).all()


def test_violations():
    excess, magnitude = array([0.2, 1e-6, 1e-5]), array([1, 1e9, 1e9])
    found = conditions.scaled_violation(excess, magnitude, scaled([0.5, 1, 2]))
    assert found == exactly([0.1, 0, 1e-5])
    assert conditions.unscaled_violation(excess, magnitude, 1e-6) == exactly([0.2, 1e-8, 1e-7])


def test_required_part(problem):
    assert conditions.required_part(problem) == exactly([4, 0, 1e-9])


def test_small_and_large_variables(problem):
    x, scaling = array([-1e-5, 1e-5, 1e5]), scaled(variables=[1, 100, 1])
    assert conditions.clearly_nonzero(x, scaling).tolist() == [False, True, True]
    assert conditions.clearly_finite(x, scaling).tolist() == [True, True, False]
    assert conditions.count_in_rows(problem, array([False, True, False])).tolist() == [1, 0, 1]
    found = conditions.may_hold_at_infinity(*array([[0, 1, 0, 0], [0, 0, 1, 0], [1, 1, 1, 0]]))
    assert found.tolist() == [True, False, False, False]


def test_determined_part_has_only_the_equalities_sure_elements(problem):
    found = conditions.determined_part(problem, array([True, False, True]), sizes(problem))
    assert found == exactly([8, 0, 0])
    found = conditions.determined_part(problem, np.ones(3, bool), sizes(problem))
    assert found == approx([8 + 4e-9, 0, 0], abs=1e-14)


def test_rows_that_determine_their_terms():
    required, determined = array([1e-14, 0, 5e-17, 1e-23, 0.3]), array([0, 1e-12, 0, 0, 0])
    scaling = scaled([1, 1, 1, 1e23, 1])
    found = conditions.determines_terms(required, determined, scaling)
    assert found.tolist() == [True, True, False, True, True]
    found = conditions.trace_requirement(required, determined, scaling)
    assert found == exactly([1e-14, 0, 0, 0, 0])
    assert conditions.trace_violation(array([1e-15]), array([1e-14])) == exactly([0.01])


def test_determined_variables(problem):
    row_size = array([12, 8, 2e-9])
    for rows, counts in (([True, False, False], [1, 0, 0]), ([True, True, True], [2, 1, 1])):
        found = conditions.determined_variables(problem, sizes(problem), row_size, array(rows))
        assert found.tolist() == counts


def test_dual_residual():
    found = conditions.dual_residual(array([-0.5, 1e-6, 1e-5]), array([1, 1e9, 1e9]))
    assert found == exactly([0.5, 0, 5e-6])


def test_room_to_descend(problem):
    assert conditions.room_to_descend(problem, X, np.ones(3)) == exactly([1, 1e-9, inf])
    assert conditions.room_to_descend(problem, X, -np.ones(3)) == exactly([3, inf, inf])


def test_row_gap(problem):
    with np.errstate(invalid="ignore"):
        found = conditions.row_gap(problem, array([5.5, 8, 1]), np.ones(3), array([-2, 3, 0]))
    assert found == exactly([1, 6, 0])


def test_assured_curvature_is_below_the_hessian():
    hessian = array([[4.0, -1, 0.5], [-1, 1, 0], [0.5, 0, 9]])
    first, second = np.triu_indices(3)
    weights = conditions.curvature_weights(hessian.diagonal())
    assert weights == exactly([1 / 2, 1, 1 / 3])
    off = conditions.off_diagonal_sums(first, second, hessian[first, second], weights)
    assert off == exactly([7 / 6, 1 / 2, 1 / 4])
    curvature = conditions.assured_curvature(hessian.diagonal(), off)
    assert curvature == exactly([5 / 3, 1 / 2, 33 / 4])
    assert np.linalg.eigvalsh(hessian - np.diag(curvature)).min() > -1e-12
    assert conditions.assured_curvature(array([1.0, -1]), array([2.0, 0])).tolist() == [0, 0]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_moves():
    residual, diagonal, room = np.full(3, 6.0), array([2.0, 0, 0]), array([inf, 5000, inf])
    free = conditions.free_move(residual, diagonal, room)
    assert free == exactly([3, 5000, 0])
    assert conditions.unbalanced_move(residual, 2 * residual, diagonal, room) == exactly([3, 5, 0])
    assert not conditions.unbalanced_move(residual, 100 * residual, diagonal, room).any()
    assert conditions.natural_move(np.ones(3), np.zeros(3), free, room) == exactly([3, 5000, 1])
    leverage = array([10, 1e-9, 0.01])
    assert conditions.natural_move(np.ones(3), leverage, free, room) == exactly([1, 5000, 100])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_variable_gain():
    # 6 d + d^2 is least at d = -3. A shorter move, or no curvature, gains at most 6 d.
    found = conditions.variable_gain(
        array([6, 6, 6, 0]), array([9, 1, 9, inf]), array([2, 2, 0, 0])
    )
    assert found == exactly([9, 6, 54, 0])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_repair_cost(problem):
    # The least of da^2 + 2 dc^2 with da + 2 dc = 3 is 3, at da = dc = 1.
    compliance = conditions.compliance(problem, problem.rows.partials(X), array([2.0, 0, 4]))
    assert compliance == exactly([inf, 1.5, inf])
    assert conditions.repair_cost(np.full(3, 3.0), np.ones(3), compliance) == exactly([0, 3, 0])


def test_relative_step():
    found = conditions.relative_step(array([9, 0, 0]), array([10, 0.1, 0.1]), scaled([], [1, 1, 5]))
    assert found == exactly([0.1, 0.1, 0.5])


def test_objective_size():
    assert kkt.objective_size(-2, 1e9, 5) == 2
    assert kkt.objective_size(-100, 101, 100) == 1
    assert kkt.objective_size(0, 0, 50) == approx(0.005)


def test_size_of_an_optimum_of_zero():
    probe = Probe(1e-10, np.log(2 * 8), 2)
    assert (kkt.seems_to_vanish(probe, 1e-6), kkt.seems_to_vanish(probe, 1e-8)) == (True, False)
    assert kkt.size_nearby(probe) == approx(8)
    # x^2 at 1e-6; (x - 0.1)^2 at 0.1 + 1e-6; (x - 1e-6)^2 at 2e-6; and x^2 with x >= 1e-6.
    for scale, size in (
        (OwnScale(4e-12, 0, 0), 1),
        (OwnScale(0.01, 0.01, 0), 0.01),
        (OwnScale(9e-12, 1e-12, 0), 0),
        (OwnScale(4e-12, 0, 2e-12), 0),
    ):
        assert kkt.size_at_zero(1e-12, 1.0, scale, 1e-6) == size
