"""Degenerate solutions, changed models and bad arguments."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from tests.support import replaying

# Unrelated variables, enough for the factorisation without pivoting to be tried first.
SIZES = pytest.mark.parametrize("padding", [0, 300])


def model(objective, *rows, padding=0, bounds=(None, None)):
    """Of x, y and z, and the mutable Param p = 1. Only x has the `bounds`."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=bounds, initialize=2), pyo.Var(initialize=3), pyo.Var()
    m.p = pyo.Param(initialize=1, mutable=True)
    m.rows = pyo.Constraint(range(len(rows)), rule=lambda m, i: rows[i](m))
    m.rest = pyo.Var(range(padding), initialize=0)
    m.f = pyo.Objective(expr=objective(m) + sum((v - 1) ** 2 for v in m.rest.values()))
    return m


def solved(m, **options):
    result = decomp.solve(m, **options)
    assert result.converged
    return result


@SIZES
def test_a_flat_valley_is_named_and_spoils_only_what_moves_along_it(padding, caplog):
    m = model(lambda m: (m.x * m.y - 2) ** 2 + (m.z - 3 * m.p) ** 2 + 1, padding=padding)
    result = solved(m)
    singular = r"no unique answer for 'x'.*Hessian is singular.*determine '[xy]', '[xy]'\."
    with pytest.raises(decomp.ModelError, match=singular):
        result.inverse_reduced_hessian([m.x, m.z])
    assert result.sensitivity(m.z, m.p) == pytest.approx(3)
    assert "reduced Hessian is singular" in caplog.text


@SIZES
def test_a_minimum_without_curvature(padding):
    m = model(lambda m: (m.x - m.p) ** 4 + (m.y - 1) ** 2 + 1, padding=padding)
    with pytest.raises(decomp.ModelError, match=r"singular.*'x'"):
        solved(m).inverse_reduced_hessian(m.x)


@SIZES
def test_a_saddle_point(padding):
    m = model(lambda m: (m.x - m.p) ** 2 - m.y**2 + 1, padding=padding)
    result = solved(m, method=replaying([[1, 0, *[1] * padding]]))
    with pytest.raises(decomp.ModelError, match=r"not a minimum.*'y'"):
        result.sensitivity(m.x, m.p)


@SIZES
def test_dependent_rows_allow_only_changes_that_keep_them_so(padding, caplog):
    rows = lambda m: m.x + m.y == 2 * m.z, lambda m: 0.1 * m.x + 0.1 * m.y == 0.2 * m.p
    m = model(lambda m: m.x**2, *rows, padding=padding)
    m.q = pyo.Param(initialize=0.5, mutable=True)
    m.f.expr += (m.y - m.q) ** 2
    m.z.fix(1)
    result = solved(m)
    with pytest.raises(decomp.ModelError, match=r"'p'.*dependent: constraint 'rows\[.\]', const"):
        result.sensitivity(m.x, m.p)
    assert result.sensitivity([m.x, m.y], m.q)[:, 0] == pytest.approx([-0.5, 0.5])
    assert "linearly dependent" in caplog.text


def test_a_row_that_repeats_a_bound():
    m = model(lambda m: m.x**2, lambda m: m.x >= m.p, bounds=(1, 5))
    with pytest.raises(decomp.ModelError, match=r"constraint 'rows\[0\]', the bound of 'x'"):
        solved(m).sensitivity(m.x, m.p)


@pytest.mark.parametrize("method", ["newton", "alc"])
@pytest.mark.parametrize(
    ("row", "name"), [(False, "the bound of 'x'"), (True, "constraint 'rows[0]'")]
)
def test_weak_activity_is_told_and_a_near_miss_is_not(method, row, name, caplog):
    for target, slope in ((1.001, 1), (0.999, 0), (1, None)):
        rows = [lambda m: m.x**3 >= 1] if row else []
        m = model(lambda m: (m.x - m.p) ** 2 + (m.y - m.x) ** 2 + 1, *rows)
        m.x.lb, m.p = None if row else 1, target
        found = solved(m, method=method).sensitivity(m.y, m.p)[0, 0]
        if slope is None:
            assert min(abs(found), abs(found - 1)) < 1e-6
            assert f"multiplier of zero: {name}" in caplog.text
        else:
            assert (found, caplog.text) == (pytest.approx(slope, abs=1e-6), "")


def test_a_variable_at_its_bound_has_no_reduced_hessian():
    m = model(lambda m: m.x**2 + (m.y - m.x) ** 2, bounds=(1, 5))
    result = solved(m)
    with pytest.raises(decomp.ModelError, match=r"At a bound.*'x'"):
        result.inverse_reduced_hessian([m.y, m.x])
    assert result.inverse_reduced_hessian(m.y) == pytest.approx(0.5)


def test_parameters_that_would_change_the_problems_form():
    m = model(lambda m: (m.x - 1) ** 2 + (m.p - 1) * m.x * pyo.log(m.y - 5))
    m.y.value = 7
    with pytest.raises(decomp.ModelError, match="determine 'y'"):
        solved(m).sensitivity(m.x, m.p)

    m = model(lambda m: m.x**2 + m.y**2)
    m.x.bounds = m.p, 1
    with pytest.raises(decomp.ModelError, match="limits of 'x' are equal"):
        solved(m).sensitivity(m.x, m.p)
    m.x.bounds = m.p, m.p
    assert solved(m).sensitivity(m.x, m.p) == pytest.approx(1)

    m = model(lambda m: m.x**2, lambda m: m.y == m.p)
    m.y.fix(1)
    with pytest.raises(decomp.ModelError, match=r"'rows\[0\]' has no free variable"):
        solved(m).sensitivity(m.x, m.p)

    m = model(lambda m: (m.x - pyo.sqrt(m.p - 1)) ** 2)
    with pytest.raises(decomp.ModelError, match="no finite derivative by 'p'"):
        solved(m).sensitivity(m.x, m.p)


def changeable():
    m = model(lambda m: m.x**2 + m.y**2, bounds=(0, 9))
    m.z.fix(2)
    m.part = pyo.Block()
    m.total = pyo.Expression(expr=m.x + m.y)
    m.part.need = pyo.Constraint(expr=m.total >= m.p * m.z)
    return m


CHANGES = {
    "p": lambda m: m.p.set_value(1.5),
    "z": lambda m: m.z.set_value(3),
    "y": lambda m: m.y.fix(),
    "x": lambda m: m.x.setub(0.5),
    "part": lambda m: m.part.deactivate(),
    "part.need": lambda m: m.part.need.set_value(m.total >= 1),
    "total": lambda m: m.total.set_value(m.x + 2 * m.y),
    "f": lambda m: m.f.set_sense(pyo.maximize),
    "more": lambda m: m.add_component("more", pyo.Constraint(expr=m.x <= m.y - 1)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_model_is_refused(name):
    m = changeable()
    result = solved(m)
    CHANGES[name](m)
    with pytest.raises(decomp.ModelError, match=f"changed since the solve, in '{name}'"):
        result.sensitivity(m.x, m.p)
    with pytest.raises(decomp.ModelError, match="changed since the solve"):
        result.inverse_reduced_hessian(m.x)


def test_changes_that_do_not_matter():
    m = changeable()
    result = solved(m)
    m.p = 4
    solved(m)
    m.p = 1.0
    m.product = pyo.Expression(expr=m.x * m.y)
    # At the result's own point, x = y = p z / 2, though the model holds another.
    assert result.sensitivity([m.x, m.product], [m.p, m.z]) == pytest.approx(
        np.array([[1, 0.5], [2, 1]])
    )


def test_bad_arguments():
    m = changeable()
    m.constant, m.table = pyo.Param(initialize=1), pyo.Param([1], initialize=1)
    m.empty = pyo.Param(mutable=True)
    result = solved(m)
    for of, wrt, message in (
        (m.x, m.y, "'y', which is not fixed"),
        (m.x, m.constant, "'constant' is not mutable"),
        (m.x, [m.table[1]], "the number 1"),
        (m.x, m.total, "'total', which is neither"),
        (m.x, m.empty, "'empty', which has no value"),
        ("x", m.p, "'x', a str"),
        (m.part.need, m.p, "'part.need', a ScalarConstraint"),
        (m.clone().x, m.p, "'x', which is not of the model"),
    ):
        with pytest.raises(decomp.OptionError, match=message):
            result.sensitivity(of, wrt)
    with pytest.raises(decomp.OptionError, match="'z' is not a variable that was solved for"):
        result.inverse_reduced_hessian([m.x, m.z])


def test_results_that_have_no_sensitivities():
    m = changeable()
    with pytest.raises(decomp.DecompError, match="ended as 'round_limit'"):
        decomp.solve(m, max_rounds=1).sensitivity(m.x, m.p)
    parts = decomp.solve_parts(lambda _: changeable(), [1, 2], links=lambda _, m: {"x": m.x})
    with pytest.raises(decomp.DecompError, match="solve_parts has no sensitivities"):
        parts.inverse_reduced_hessian(m.x)


@pytest.mark.parametrize("side", [1, -1])
def test_a_bound_that_equals_its_domains_gives_the_derivative_for_tightening(side, caplog):
    m = model(lambda m: (m.x + 5 * side) ** 2)
    m.p, m.x.value = 0, side
    m.x.domain = pyo.NonNegativeReals if side > 0 else pyo.NonPositiveReals
    m.x.bounds = (m.p, None) if side > 0 else (None, m.p)
    assert solved(m).sensitivity([m.x, m.f], m.p).ravel() == pytest.approx([1, 10 * side])
    assert "kink or a jump of 'x'" in caplog.text


@pytest.mark.parametrize(
    ("target", "slope_beside"),
    [
        (lambda p: abs(p - 1), 1),
        (lambda p: p * pyo.floor(p), 1),
        (lambda p: pyo.Expr_if(p >= 1, 2 * p, p), 2),
    ],
)
def test_a_parameter_is_warned_of_only_on_its_kink(target, slope_beside, caplog):
    m = model(lambda m: m.x**2, lambda m: m.x == target(m.p))
    m.p = 1.5
    assert solved(m).sensitivity(m.x, m.p) == pytest.approx(slope_beside)
    assert not caplog.text
    m.p = 1
    solved(m).sensitivity(target(m.p), m.p)
    assert f"kink or a jump of 'rows[0]', '{target(m.p)}'," in caplog.text


def test_expressions_that_the_solve_says_nothing_of():
    m = model(lambda m: (m.x - m.p) ** 2)
    result, other = solved(m), m.clone()
    with pytest.raises(decomp.OptionError, match="'x', which is not of the model"):
        result.sensitivity(other.x**2, m.p)
    with pytest.raises(decomp.OptionError, match=r"'x\*z', which uses 'z'.*no value"):
        result.sensitivity(m.x * m.z, m.p)
    m.x.value, m.z.value = None, 4
    assert result.sensitivity(m.x * m.z, m.p) == pytest.approx(4)


def test_a_model_with_no_free_variable():
    m = model(lambda m: m.x * m.p)
    m.x.fix(3)
    assert solved(m).sensitivity([m.f, m.x], [m.p, m.x]).tolist() == [[3, 1], [0, 1]]
