import math
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec, network
from pyomo.common.errors import PyomoException

import pyomo_decomp as decomp
from pyomo_decomp.models import sdmp1
from tests.support import chain, printed, values

FAULTS = {}


def fault(*expected):
    return lambda change: FAULTS.setdefault(change.__name__, (change, expected))


@fault("'x[1]'", "Fix it")
def integer(m):
    m.x[1].domain = pyo.Integers


@fault("'x[4]'", "relax_integer_vars")
def binary(m):
    m.x[4].domain = pyo.Binary


@fault("'choice'", "deactivate")
def sos(m):
    m.choice = pyo.SOSConstraint(var=m.x, sos=1)


@fault("'either'", "gdp.bigm")
def disjunction(m):
    m.either = gdp.Disjunction(expr=[[m.x[0] >= 1], [m.x[0] <= -1]])


@fault("'pair'", "mpec")
def complementarity(m):
    m.pair = mpec.Complementarity(expr=mpec.complements(m.x[0] >= 0, m.x[1] >= 0))


@fault("'dy[0]'", "Discretise")
def derivative(m):
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.t)
    m.dy = dae.DerivativeVar(m.y)


@fault("'area'", "Discretise")
def integral(m):
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.t)
    m.area = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.y[t])


@fault("'pipe'", "expand_arcs")
def arc(m):
    m.a, m.b = network.Port(initialize={"f": m.x[0]}), network.Port(initialize={"f": m.x[1]})
    m.pipe = network.Arc(source=m.a, destination=m.b)


@fault("'f'", "'second'", "Deactivate")
def two_objectives(m):
    m.second = pyo.Objective(expr=m.x[0])


@fault("'c'", "'price'", "no value")
def param_without_value(m):
    m.price = pyo.Param(mutable=True)
    m.c = pyo.Constraint(expr=pyo.exp(m.price * m.x[0]) <= 1)


@fault("'c'", "'price'", "no value")
def param_without_value_in_a_bound(m):
    m.price = pyo.Param(mutable=True)
    m.c = pyo.Constraint(expr=m.x[0] <= m.price)


@fault("'x[0]'", "price")
def param_without_value_in_a_variable_bound(m):
    m.price = pyo.Param(mutable=True)
    m.x[0].setub(m.price)


@fault("'x[0]'", "fixed but has no value")
def fixed_without_value(m):
    m.x[0].fix(None)


@fault("'c'", "NaN")
def nan_coefficient(m):
    m.p = pyo.Param(initialize=math.nan, mutable=True)
    m.c = pyo.Constraint(expr=m.p * m.x[0] <= 1)


@fault("'f'", "NaN")
def nan_inside_a_function(m):
    m.f.expr += pyo.sin(m.x[0] + math.nan)


@fault("'c'", "NaN")
def nan_bound(m):
    m.p = pyo.Param(initialize=math.nan, mutable=True)
    m.c = pyo.Constraint(expr=m.x[0] <= m.p)


@fault("'x[3]'", "NaN")
def nan_start(m):
    m.x[3].set_value(math.nan, skip_validation=True)


@fault("'x[2]'", "crossed")
def crossed_bounds(m):
    m.x[2].bounds = 2, 1


@fault("'c'", "crossed")
def crossed_range(m):
    m.p = pyo.Param(initialize=3, mutable=True)
    m.c = pyo.Constraint(expr=(m.p, m.x[0], 1))


@fault("'c'", "two constraints")
def variable_in_a_range(m):
    m.c = pyo.Constraint(expr=pyo.inequality(m.x[1], m.x[0], 1))


@fault("'c'", "undefined")
def undefined_everywhere(m):
    m.c = pyo.Constraint(expr=pyo.log(-1 - m.x[0] ** 2) <= 1)


@fault("'c'", "zero")
def division_by_zero(m):
    m.p = pyo.Param(initialize=0, mutable=True)
    m.c = pyo.Constraint(expr=m.x[0] / m.p <= 1)


@fault("'left'", "scaling_factor")
def scaling_factor_that_is_no_number(m):
    m.scaling_factor = pyo.Suffix(datatype=None)
    m.scaling_factor[m.left] = "large"


@fault("'c'", "no model")
def variable_of_no_model(m):
    m.c = pyo.Constraint(expr=pyo.Var() ** 2 + m.x[0] <= 1)


def snapshot(model):
    try:
        return printed(model)
    except (ValueError, PyomoException) as error:
        return repr((error, values(model)))


@pytest.mark.parametrize("name", FAULTS)
def test_refusal_names_the_component_and_changes_nothing(name):
    (change, expected), model = FAULTS[name], chain()
    change(model)
    snapshot(model)  # printing a bound gives its empty Param an entry
    before = snapshot(model)
    with pytest.raises(decomp.ModelError) as raised:
        decomp.solve(model)
    assert [part for part in expected if part not in str(raised.value)] == [], raised.value
    assert snapshot(model) == before


def test_what_is_not_a_built_model():
    with pytest.raises(decomp.ModelError, match="create_instance"):
        decomp.solve(pyo.AbstractModel())
    with pytest.raises(decomp.ModelError, match="function"):
        decomp.solve(chain)


@pytest.mark.parametrize(
    ("blocks", "expected"),
    [
        ({"a": ["lefft"], "b": ["right"]}, "'lefft'.*Did you mean 'left'"),
        ({"a": ["x[9]"]}, r"x\[9\]"),
        ({"a": ["x[1"]}, r"'x\[1'.*not in the model"),
        ({"a": ["x"], "b": ["x[1]"]}, r"'x\[1\]' is placed twice.*'a' and 'b'"),
        ({"a": ["left"], "b": []}, "'b' has no free variable"),
        ({"a": ["f"]}, "not a Block, Var or Constraint"),
        ({"a": [3]}, "not a Pyomo component"),
        ({"a": [(other := chain()).left]}, "another model"),
        (99, "Ask for fewer"),
    ],
)
def test_bad_partition(blocks, expected):
    model = chain()
    before = printed(model)
    with pytest.raises(decomp.ModelError, match=expected):
        decomp.solve(model, blocks=blocks)
    assert printed(model) == before


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"method": "dual_admm"}, "Did you mean 'dual-admm'"),
        ({"max_round": 3}, "Did you mean 'max_rounds'"),
        ({"tolerance": 1e-4}, "Did you mean 'tol'"),
        ({"blocks": pyo.Block()}, "such as .* not a ScalarBlock"),
        ({"tol": -1}, "tol must be"),
        ({"tol": math.nan}, "tol must be"),
        ({"blocks": 0}, "blocks must be"),
        ({"blocks": ["x"]}, "blocks must be"),
        ({"workers": 1.5}, "workers must be"),
        ({"executor": 2}, "executor must be"),
        ({"executor": ThreadPoolExecutor}, "executor must be a running"),
        ({"solver": "ipoptt"}, "Did you mean 'ipopt'"),
        ({"solver_options": {"max_itr": 3}}, "Did you mean 'max_iter'"),
        ({"checkpoint": "no/such/folder/file"}, "folder"),
        ({"checkpoint": f"{__file__}/file"}, "folder"),
    ],
)
def test_bad_option(options, expected):
    with pytest.raises(decomp.OptionError, match=expected):
        decomp.solve(chain(), **options)


def test_bad_method_option():
    with pytest.raises(decomp.OptionError, match="Did you mean 'rho'"):
        decomp.DualADMM.published(roh=1)
    with pytest.raises(decomp.OptionError, match="Did you mean 'centralised'"):
        decomp.ALC(form="centralized")
    with pytest.raises(decomp.OptionError, match="beta must be"):
        decomp.DualADMM(beta=2)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("sdm", "'h1'.*sdmp"),
        ("sdm-hybrid", "'h1'.*sdmp"),
        ("interior-penalty", "'h1' is an equality"),
        (decomp.SDMP.published(violation="cumulative"), "'h1' is an equality"),
        (decomp.SDMP(states=["x[2]"]), r"state 'x\[2\]'"),
    ],
)
def test_method_that_does_not_apply(method, expected):
    with pytest.raises(decomp.ModelError, match=expected):
        decomp.solve(sdmp1.build(), method=method)
