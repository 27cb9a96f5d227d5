import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_decomp.methods.sdm.tape import taped
from pyomo_decomp.read.model import read_model

TERMS = (
    lambda a, b, c: (a**2 - c * b) ** 2,
    lambda a, b, c: c * a,
    lambda a, b, c: (a - c) ** 2,
    lambda a, b, c: c * pyo.log(a) / b,
    lambda a, b, c: pyo.exp(c * a) * abs(b),
    lambda a, b, c: pyo.asinh(a * b),
    lambda a, b, c: pyo.Expr_if(a <= c, a * b, b**3),
)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.lists(st.sampled_from([0, 2, 300]), min_size=7, max_size=7))
def test_a_tape_gives_what_the_functions_give(seed, counts):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(301), initialize=1.0)
    terms = [
        term(m.x[i], m.x[i + 1], random.uniform(1, 2))
        for term, count in zip(TERMS, counts, strict=True)
        for i in range(count)
    ]
    m.f = pyo.Objective(expr=m.x[0] ** 4 + sum(terms))
    functions = read_model(m).problem.terms
    functions.groups[random.integers(len(functions.groups))].weight[0] = 0.0
    methods = functions.element_values, functions.partials, functions.hessian
    for order, method in enumerate(methods):
        tape = taped(functions, order)
        for x in random.normal(size=(2, functions.n_columns)):
            assert tape(x) == pytest.approx(method(x), rel=1e-13, nan_ok=True)
