import itertools
import math
import shutil
import subprocess
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks.others import pounce
from tests.support import COORDINATING, chain, values


def with_function(function):
    m = chain()
    if isinstance(function, pyo.ExternalFunction):
        m.function = function
    m.x[3].setlb(0)
    m.c = pyo.Constraint(expr=function(m.x[3]) + m.x[4] <= 2)
    return m


def expected_values():
    model = with_function(lambda x: x**3)
    pounce().solve(model)
    return pytest.approx(values(model), abs=1e-4)


CALLBACKS = {
    "value only": lambda: pyo.ExternalFunction(lambda x: x**3),
    "gradient": lambda: pyo.ExternalFunction(lambda x: x**3, lambda a, _: [3 * a[0] ** 2]),
    "fgh": lambda: pyo.ExternalFunction(fgh=lambda a, *_: (a[0] ** 3, [3 * a[0] ** 2], [6 * a[0]])),
}


@pytest.mark.parametrize("method", COORDINATING)
@pytest.mark.parametrize("kind", CALLBACKS)
def test_python_callback_on_the_embedded_route(kind, method):
    model = with_function(CALLBACKS[kind]())
    assert decomp.solve(model, method=method, blocks=2, workers=2).converged
    assert values(model) == expected_values()


def test_callback_with_text_and_several_arguments():
    model = chain()
    model.g = pyo.ExternalFunction(
        lambda a, phase, b: {"liquid": 1, "vapour": 9}[phase] * (a - 2 * b) ** 2
    )
    model.f.expr += model.g(model.x[0], "liquid", model.x[4])
    expected = chain()
    expected.f.expr += (expected.x[0] - 2 * expected.x[4]) ** 2
    pounce().solve(expected)
    assert decomp.solve(model, blocks=2).converged
    assert values(model) == pytest.approx(values(expected), abs=1e-5)


def test_python_callback_on_the_external_route_names_the_other():
    with pytest.raises(decomp.ModelError, match=r"'function'.*embedded"):
        decomp.solve(with_function(CALLBACKS["fgh"]()), solver=pounce())


def test_missing_library():
    with pytest.raises(decomp.ModelError, match="'function' cannot be called"):
        decomp.solve(with_function(pyo.ExternalFunction(library="missing.so", function="cube")))


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("external", [True, False])
def test_compiled_library(tmp_path, external):
    library = tmp_path / "cube.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("cube.c")], check=True
    )
    model = with_function(pyo.ExternalFunction(library=str(library), function="cube"))
    result = decomp.solve(model, solver=pounce() if external else None, blocks=2)
    assert result.converged, result.message
    assert values(model) == expected_values()


@pytest.mark.parametrize("method", ["newton", "alc"])
def test_callback_is_called_only_within_bounds(method):
    seen, model = [], chain()
    model.g = pyo.ExternalFunction(lambda a, b: seen.append((a, b)) or a**1.5 + b**2.5)
    model.y, model.z = pyo.Var(bounds=(0, None), initialize=0), pyo.Var(bounds=(2, 3))
    model.f.expr += model.g(model.y, 3 - model.z) + model.y - model.z
    assert decomp.solve(model, method=method, blocks=2, compare=True).converged
    assert (model.y.value, model.z.value) == pytest.approx((0, 3), abs=1e-5)
    assert all(a >= 0 and 0 <= b <= 1 for a, b in seen)


def test_callback_gets_its_constant_arguments_unchanged():
    seen, model, table = set(), chain(), {2: 3.0}

    def miss(x, key, scale, flag, source, nothing):
        seen.add((repr(key), scale, repr(flag), source is table, nothing))
        return scale * (x - source[key]) ** 2

    model.g, model.y = pyo.ExternalFunction(miss), pyo.Var()
    model.scale = pyo.Param(initialize=0.25, mutable=True)
    model.f.expr += model.g(model.y, 2, model.scale, True, table, None)
    assert decomp.solve(model).converged
    assert (model.y.value, seen) == (pytest.approx(3), {("2", 0.25, "True", True, None)})


def test_callback_that_raises_at_a_trial_point_shortens_the_step():
    refused, model = [], pyo.ConcreteModel()

    def hyperbola(x):
        if x < -3:
            refused.append(x)
            raise LookupError("outside the table")
        return math.hypot(1, x)

    model.g, model.x = pyo.ExternalFunction(hyperbola), pyo.Var(initialize=2)
    model.f = pyo.Objective(expr=model.g(model.x))
    assert decomp.solve(model).objective == pytest.approx(1)
    assert refused


@pytest.mark.parametrize(
    ("callbacks", "expected"),
    [
        ((lambda x: {}["phase"],), r"it raised KeyError\('phase'\)"),
        ((lambda x: math.log(-1 - x),), "it raised ValueError"),
        ((lambda x: (-1 - x) ** 0.5,), "not a real number"),
        ((lambda x: None,), "returned None"),
        ((lambda x: x, lambda *_: [1.0], lambda a, _: a[5]), "its Hessian raised IndexError"),
    ],
)
def test_callback_that_fails_at_the_start_is_named(callbacks, expected):
    with pytest.raises(decomp.ModelError, match=f"'function' cannot be called.*{expected}"):
        decomp.solve(with_function(pyo.ExternalFunction(*callbacks)))


@pytest.mark.parametrize("method", ["newton", "alc"])
def test_ctrl_c_inside_a_callback_interrupts(method):
    calls = itertools.count()

    def cube(x):
        if next(calls) == 60:
            raise KeyboardInterrupt
        return x**3

    result = decomp.solve(with_function(pyo.ExternalFunction(cube)), method=method, blocks=2)
    assert result.status == "interrupted"
