"""Our values and derivatives equal Pyomo's, on random expressions."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_decomp.algebra import kernels
from pyomo_decomp.algebra.shapes import INTRINSICS
from pyomo_decomp.deadline import until
from pyomo_decomp.read.model import read_model
from pyomo_decomp.status import Stop

# Each keeps its result defined and of modest size, whatever it is given.
UNARY = [
    lambda m, a: -a,
    lambda m, a: a**2,
    lambda m, a: a / m.p,
    lambda m, a: m.held * a,
    lambda m, a: (1 + a**2) ** -0.7,
    lambda m, a: (1 + a**2) ** m.p,
    lambda m, a: pyo.exp(pyo.sin(a)),
    lambda m, a: pyo.log(2 + pyo.cos(a)),
    lambda m, a: pyo.sqrt(1 + a**2),
    lambda m, a: pyo.atan(a),
    lambda m, a: (named := m.named.add(len(m.named), a)) * pyo.sin(named),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - 2.5 * b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (2 + pyo.sin(a)) ** pyo.cos(b),
]
TREES = st.recursive(
    st.integers(0, 5),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=8,
)


def grow(m, tree):
    if isinstance(tree, int):
        return (*m.x.values(), m.held, m.p, 0.75)[tree]
    operation, *branches = tree
    parts = [grow(m, branch) for branch in branches]
    return operation(m, *parts) if len(parts) == 1 else operation(*parts)


def slopes(expression, variables):
    return differentiate(expression, wrt_list=variables, mode=Modes.reverse_numeric)


def hessian_of(functions, x, weights):
    half = sp.coo_array(
        (functions.hessian(x, weights), functions.hessian_entries), (len(x),) * 2
    ).toarray()
    return half + half.T - np.diag(half.diagonal())


@settings(max_examples=120)
@given(TREES, st.sampled_from([1, 400]), st.integers(0, 1000))
def test_values_and_derivatives_equal_pyomos(tree, copies, seed):
    """One copy of a row is evaluated by CasADi, and many by NumPy."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=lambda *_: random.uniform(-1.5, 1.5))
    m.held, m.p, m.named = (
        pyo.Var(),
        pyo.Param(initialize=-1.3, mutable=True),
        pyo.Expression(pyo.Any),
    )
    m.held.fix(0.6)
    m.c = pyo.Constraint(expr=grow(m, tree) + sum(m.x.values()) <= 0)
    reading = read_model(m)
    rows, x, body = reading.problem.rows.take(np.zeros(copies, int)), reading.start, m.c.body
    variables = reading.variables[:3]

    assert rows.values(x)[0] == pytest.approx(pyo.value(body), rel=1e-10, abs=1e-12)
    assert rows.jacobian(x)[[0]].toarray()[0, :3] == pytest.approx(
        slopes(body, variables), rel=1e-9, abs=1e-11
    )
    first = differentiate(body, wrt_list=variables, mode=Modes.reverse_symbolic)
    second = [slopes(slope + m.held, variables) for slope in first]
    ours = hessian_of(rows, x, np.eye(1, copies)[0])[:3, :3]
    assert ours == pytest.approx(np.array(second), rel=1e-8, abs=1e-9)


SPECIAL = {
    **{name: getattr(pyo, name) for name in INTRINSICS if name != "acosh"},
    "acosh": lambda x: pyo.acosh(1 + x),
    "abs": lambda x: abs(x - 1) ** 3,
    "max": lambda x: MaxExpression((x**2, 0.1, x**3)),
    "min": lambda x: MinExpression((x**2, 0.9, x**3)),
    "undefined other branch": lambda x: pyo.Expr_if(x >= 1, pyo.sqrt(x - 1) * x, x**3),
    "ranged condition": lambda x: pyo.Expr_if(pyo.inequality(0, x, 1), x**3, pyo.log(-x)),
    "nested condition": lambda x: pyo.Expr_if(
        x == 2, 1 / x, pyo.Expr_if(x < 0, pyo.sqrt(-x), x**4)
    ),
}
TAKEN = {
    "undefined other branch": lambda x: x**3,
    "ranged condition": lambda x: x**3,
    "nested condition": lambda x: x**4,
}


@pytest.mark.parametrize("name", SPECIAL)
def test_each_function_against_differences_of_pyomos_values(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.4)
    m.f = pyo.Objective(expr=SPECIAL[name](m.x))
    terms, x, h, seen = read_model(m).problem.terms, np.array([0.4]), 1e-4, []
    for m.x.value in (0.4 - h, 0.4, 0.4 + h):
        # Pyomo evaluates both branches, so it is asked for the one that is taken.
        seen.append(pyo.value(TAKEN[name](m.x) if name in TAKEN else m.f))
    assert terms.values(x).sum() == pytest.approx(seen[1], rel=1e-14)
    assert terms.gradient(x)[0] == pytest.approx((seen[2] - seen[0]) / (2 * h), rel=1e-6)
    assert terms.hessian(x).sum() == pytest.approx(np.diff(seen, 2)[0] / h**2, rel=1e-5)


def test_objective_splits_through_sums_names_and_constant_factors():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=1)
    m.p, m.held = pyo.Param(initialize=2, mutable=True), pyo.Var()
    m.held.fix(3)
    m.e = pyo.Expression(expr=m.x[0] ** 2 + m.x[1] ** 2)
    m.f = pyo.Objective(expr=-(m.held**2) * (m.p * m.e + (m.x[2] ** 4 + m.x[3]) / m.p) + 5)
    reading = read_model(m)
    assert np.diff(reading.problem.terms.pattern.indptr).tolist() == [1, 1, 1, 1]
    assert reading.user_objective(reading.problem.objective(reading.start)) == -40


def test_rows_of_one_shape_form_one_group():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(50), initialize=1)
    m.c = pyo.Constraint(
        range(49), rule=lambda m, i: (i + 2) * m.x[i] * pyo.sin(m.x[i + 1] + (i + 1)) <= 1
    )
    assert [len(group) for group in read_model(m).problem.rows.groups] == [49]


def test_elements_add_up_to_their_functions():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), initialize=3)
    m.c = pyo.Constraint(expr=2 * m.x[0] - m.x[1] ** 2 + 5 * m.x[0] * m.x[1] + 1 <= 0)
    reading = read_model(m)
    assert reading.problem.rows.element_values(reading.start).tolist() == [6, -9, 45]


def test_threads_share_kernels_and_not_results():
    def cubes(scale):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), initialize=1)
        m.f = pyo.Objective(expr=sum(pyo.sinh(x) * x**3 / pyo.sinh(x) for x in m.x.values()))
        return read_model(m).problem.terms, np.full(3, scale)

    def curvatures(terms, x):
        return [terms.hessian(x) for _ in range(200)]

    scales = [0.5, 1.0, 1.5, 2.0]
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(curvatures, *zip(*map(cubes, scales), strict=True))
    for scale, seen in zip(scales, found, strict=True):
        assert np.array(seen) == pytest.approx(6 * scale)


def product_of(size):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), initialize=lambda _, i: 1 + np.sin(i) / 10)
    m.f = pyo.Objective(expr=pyo.prod(m.x.values()))
    return m


def test_a_hessian_that_is_built_in_pieces(monkeypatch):
    monkeypatch.setattr(kernels, "_HESSIAN_PIECE", 100)
    reading = read_model(product_of(17))
    x = reading.start
    expected = x.prod() / np.outer(x, x) * (1 - np.eye(17))
    assert hessian_of(reading.problem.terms, x, None) == pytest.approx(expected)


def test_the_time_limit_ends_reading_and_compiling():
    terms = read_model(product_of(19)).problem.terms
    with until(0.0):
        for work in (lambda: read_model(product_of(3)), lambda: terms.hessian(np.ones(19))):
            with pytest.raises(Stop, match="time limit"):
                work()
    assert terms.hessian(np.ones(19)).tolist() == [1] * (19 * 18 // 2)


@pytest.mark.parametrize("name", SPECIAL)
def test_numpy_gives_what_casadi_gives(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.4)
    m.f = pyo.Objective(expr=SPECIAL[name](m.x))
    one, x = read_model(m).problem.terms, np.array([0.4])
    many = one.take(np.zeros(1000, int))
    for order in ("element_values", "partials", "hessian"):
        assert getattr(many, order)(x)[::1000] == pytest.approx(getattr(one, order)(x), rel=1e-12)
