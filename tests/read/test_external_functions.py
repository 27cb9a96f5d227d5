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
