"""Zero coefficients, infinite limits, and bounds that the data cross."""

import logging
import math

import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks.others import pounce
from pyomo_decomp.read.model import read_model
from tests.support import COORDINATING, chain, names


@pytest.fixture(scope="module")
def optimum():
    model = chain()
    pounce().solve(model)
    return pytest.approx(pyo.value(model.f), rel=1e-5, abs=1e-6)


def with_switches():
    m = chain()
    m.on, m.cap = (pyo.Param(initialize=value, mutable=True) for value in (0, math.inf))
    m.y, m.built = pyo.Var(bounds=(0, None), initialize=3), pyo.Var(domain=pyo.Binary)
    m.built.fix(1)
    return m


@pytest.mark.parametrize("method", COORDINATING)
def test_a_term_that_is_switched_off_may_be_undefined(method, optimum):
    m = with_switches()
    m.f.expr += m.on * pyo.log(m.x[0] - 7) + m.on * pyo.log(m.on)
    m.c = pyo.Constraint(expr=pyo.exp(m.x[1] + (1 - m.built) * pyo.sqrt(-m.y)) <= 100)
    result = decomp.solve(m, method=method, blocks=2, compare=True)
    assert (result.objective, result.comparison.verdict) == (optimum, "same solution")
    assert m.y.value == 3


NEEDLESS = {
    "zero coefficient": lambda m: m.x[0] + m.on * m.y >= -5,
    "zero factor within": lambda m: (m.x[0] + m.on * m.y) ** 2 <= 25,
    "zero exponent": lambda m: m.x[0] * m.y**m.on >= -5,
    "zero numerator": lambda m: m.x[0] + m.on / m.y >= -5,
    "terms that cancel": lambda m: m.x[0] + m.y + 5 >= m.built * m.y,
    "branch not taken": lambda m: pyo.Expr_if(m.built >= 1, m.x[0], m.y) >= -5,
    "infinite limit": lambda m: pyo.log(m.y - 9) <= m.cap,
    "infinite term": lambda m: m.x[0] + m.y - m.cap <= m.x[1],
    "infinite big M": lambda m: m.y <= m.cap * m.built,
    "infinite big M, off": lambda m: m.x[0] - 5 <= m.cap * (1 - m.built),
    "infinite range": lambda m: (-m.cap, m.y, 2 * m.cap),
    "zero times infinite limit": lambda m: m.x[0] - 5 <= m.cap * m.on,
}


@pytest.mark.parametrize("name", NEEDLESS)
def test_a_variable_that_nothing_uses_keeps_its_value(name, optimum):
    m = with_switches()
    m.c, m.dual = pyo.Constraint(rule=NEEDLESS[name]), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    result = decomp.solve(m)
    assert (result.status, result.objective, m.y.value) == ("converged", optimum, 3)
    assert m.dual[m.c] == pytest.approx(0, abs=1e-6)


def test_an_infinite_term_on_the_side_of_the_limit_is_refused():
    m = with_switches()
    m.c = pyo.Constraint(expr=m.x[0] + m.cap <= m.x[1])
    with pytest.raises(decomp.ModelError, match="'c' holds NaN or infinite data"):
        decomp.solve(m)


def test_a_harmless_zero_leaves_the_structure_as_it_is():
    m = with_switches()
    m.f.expr += m.on * m.x[0] * m.x[4] + pyo.log(9 + m.x[1] + m.on * m.x[2])
    m.f.expr += pyo.exp(-m.on * m.x[3])
    off = read_model(m).problem.structure
    m.on = 2
    assert read_model(m).problem.structure == off


def test_detection_sees_the_sparsity_in_a_table_of_params():
    m, cells = pyo.ConcreteModel(), range(24)
    m.a = pyo.Param(cells, cells, initialize=lambda _, i, j: int(i // 12 == j // 12), mutable=True)
    m.x = pyo.Var(cells)
    m.c = pyo.Constraint(cells, rule=lambda m, i: sum(m.a[i, j] * m.x[j] for j in cells) >= i)
    plan = decomp.decompose(m, blocks=2)
    assert (plan.shared_variables, plan.coupling_constraints) == ([], [])
    assert sorted(names(block.variables) for block in plan.blocks) == [
        names(m.x[j] for j in half) for half in (cells[:12], cells[12:])
    ]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (lambda m: pyo.log(m.on), r"uses 'log\(on\)', which is undefined where 'on' is 0"),
        (lambda m: pyo.sin(m.x[0] * pyo.sqrt(-m.built)), r"'sqrt\(- built\)', which is undefined"),
        (lambda m: m.x[0] * (m.on - 8) ** 0.5, "is not a real number"),
        (lambda m: pyo.exp(m.x[0] / (1 - m.built)), "divides by '1 - built', which is zero"),
    ],
)
def test_an_undefined_constant_is_quoted(term, expected):
    m = with_switches()
    m.c = pyo.Constraint(expr=m.x[1] + term(m) <= 5)
    with pytest.raises(decomp.ModelError, match=f"Constraint 'c' .*{expected}"):
        decomp.solve(m)


def test_bounds_crossed_by_rounding_are_equal():
    m, expected = with_switches(), chain()
    m.x[0].bounds, m.y.bounds = (0.1 + 0.2, 0.3), (0, 0.3 - 0.1 - 0.2)
    m.on = 1.1 + 2.2
    m.c = pyo.Constraint(expr=(m.on, m.x[4] + m.y, 3.3))
    expected.x[0].fix(0.3)
    expected.x[4].fix(3.3)
    pounce().solve(expected)
    assert decomp.solve(m).objective == pytest.approx(pyo.value(expected.f), rel=1e-6)
    assert (m.x[0].value, m.y.value) == (0.3, 0)


@pytest.mark.parametrize(
    "row",
    [
        lambda m: m.x[4] <= m.y - 9,
        lambda m: (None, m.x[4], 2.0 * m.y / 11),
        lambda m: (m.y - 10) ** 2 * (m.x[4] - 2) <= 0,
    ],
)
def test_a_variable_fixed_outside_its_bounds_is_used_and_named(row, caplog):
    m = with_switches()
    m.unused = pyo.Var(bounds=(0, 1))
    m.y.setub(10)
    for variable in (m.y, m.unused):
        variable.fix(11, skip_validation=True)
    m.right.deactivate()
    m.c = pyo.Constraint(rule=row)
    with caplog.at_level(logging.WARNING):
        assert decomp.solve(m).converged
    assert m.x[4].value == pytest.approx(2, abs=1e-5)
    assert caplog.messages == [
        "Variable 'y' is fixed at 11, outside its bounds (0, 10). The fixed values are used."
    ]
