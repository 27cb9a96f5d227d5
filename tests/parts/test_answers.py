import math
import os
from importlib.util import find_spec

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks import stochastic
from benchmarks.others import pounce
from pyomo_decomp.algebra.kernels import kernel
from pyomo_decomp.parts import building
from pyomo_decomp.read.long_sums import LONG
from tests.parts.cases import (
    CASES,
    LOADS,
    METHODS,
    RAMP,
    TARGETS,
    TARGETS_ANSWER,
    Case,
    assembled,
    assert_same,
    changed,
    check_case,
    reference,
    share_x,
    target,
)
from tests.support import LOCAL_MPI, python
from tests.test_project import ROOT, fenced


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", METHODS)
def test_equals_the_assembled_model(name, method, tmp_path):
    check_case(name, tmp_path, method=method)


def test_the_cases_are_what_they_claim():
    whole = stochastic.extensive_form(3, plants=2, hours=3)
    pounce().solve(whole, options={"tol": 1e-10})
    assert reference("two stages").objective == pytest.approx(pyo.value(whole.cost), rel=1e-7)
    output = [reference("power flow").values[t]["p[0]"] for t in range(len(LOADS))]
    assert np.abs(np.diff(output)).max() == pytest.approx(RAMP)


def random_case(seed):
    """Convex parts, linked at random. All are feasible at zero, where any variable is fixed."""
    random = np.random.default_rng(seed)
    n_parts, n_keys, sense = random.integers(1, 7), random.integers(1, 7), random.choice([1, -1])

    def build(part):
        data, m = np.random.default_rng([seed, part]), pyo.ConcreteModel()
        size = int(data.integers(1, 6))
        m.x = pyo.Var(
            range(size),
            initialize=0.1,
            bounds=lambda *_: data.uniform((-2, 0.2), (-0.2, 2)).tolist(),
        )
        m.spare = pyo.Var(bounds=(-0.4, 0.5), initialize=0.0)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        first, last = m.x[0], m.x[size - 1]
        if size > 2 and data.random() < 0.3:
            m.x[1].fix(0.0)
        if data.random() < 0.7:
            m.round = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) + first * last <= 0.7)
        cost = sum((x - data.normal()) ** 2 for x in m.x.values()) + pyo.exp(first - 2 * last)
        m.cost = pyo.Objective(expr=int(sense) * (cost + part), sense=int(sense))
        return m

    def links(part, m):
        data, variables = np.random.default_rng([seed, part, 1]), [*m.x.values(), m.spare]
        keys = np.flatnonzero(data.random(n_keys) < 0.6).tolist()
        return {key: variables[data.integers(len(variables))] for key in keys}

    return Case(build, range(n_parts), links)


@pytest.mark.parametrize("seed", range(30))
def test_random_links(seed, monkeypatch):
    """Keys on subsets, several keys on one variable, and links that are fixed or not used."""
    monkeypatch.setattr(building, "batch_count", lambda size: 1 + seed % 4)
    case = random_case(seed)
    assert_same(case.solve(tol=1e-9), assembled(case))


def bare(objective=None, **variable):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(**variable)
    if objective:
        m.f = pyo.Objective(expr=objective(m.x))
    return m


def of_models(*models):
    return Case(lambda i: models[i].clone(), range(len(models)), share_x)


def every_x(result):
    assert result.converged, result.message
    return [result.linked["x"], *(values["x"] for values in result.collected.values())]


@pytest.mark.parametrize("method", METHODS)
def test_parts_that_lack_something(method):
    """One has no variable of its own, one no objective, and one nothing but a bound."""
    limited = bare()
    limited.y = pyo.Var()
    limited.double = pyo.Constraint(expr=limited.y == 2 * limited.x)
    result = of_models(bare(lambda x: (x - 3) ** 2), limited, bare(bounds=(0, 2))).solve(
        method=method, tol=1e-8
    )
    assert every_x(result) == pytest.approx([2] * 4, abs=1e-6)
    assert (result.objective, result.collected[1]["y"]) == pytest.approx((1, 4), abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_link_that_one_part_fixes(method):
    result = changed(lambda i, m: i == 2 and m.x.fix(0.5)).solve(method=method)
    assert every_x(result) == [0.5] * 5
    assert result.objective == pytest.approx(sum((0.5 - i) ** 2 for i in range(4)))


@pytest.mark.parametrize("method", METHODS)
def test_no_links_and_one_part(method, where):
    apart = TARGETS._replace(links=lambda *_: {}).solve(method=method, **where)
    assert [values["x"] for values in apart.collected.values()] == pytest.approx(range(4), abs=1e-5)
    assert apart.linked == {}
    assert every_x(TARGETS._replace(parts=[3]).solve(method=method, **where)) == pytest.approx(
        [3, 3]
    )


def test_nothing_to_choose():
    fixed = bare(lambda x: x**2 + 1)
    fixed.x.fix(2)
    result = of_models(fixed, bare(lambda x: 3 * x), bare()).solve()
    assert (every_x(result), result.objective) == ([2] * 4, 11)
    unused = of_models(bare(), bare(initialize=0.7)).solve()
    assert (every_x(unused), unused.objective) == ([0.7] * 3, 0)
    assert Case(lambda _: pyo.ConcreteModel(), ["ab"], lambda *_: {}).solve().converged


def test_links_can_make_two_variables_of_a_part_one():
    """min (a - 1)^2 + (b - 3)^2 + a b with a = b is at 4/3."""

    def build(part):
        m = pyo.ConcreteModel()
        m.a, m.b = pyo.Var(), pyo.Var()
        if part == "both":
            m.f = pyo.Objective(expr=(m.a - 1) ** 2 + (m.b - 3) ** 2 + m.a * m.b)
        return m

    result = Case(
        build, ["both", "one"], lambda part, m: {"a": m.a, "b": m.b if part == "both" else m.a}
    ).solve()
    assert result.linked == pytest.approx({"a": 4 / 3, "b": 4 / 3})
    assert result.rounds == 1  # as on any quadratic, if the Hessian is right


@pytest.mark.parametrize(
    ("models", "optimum"),
    [
        ((bare(lambda x: x, initialize=-1), bare(lambda x: -pyo.log(x), initialize=3)), 1),
        (
            (
                bare(lambda x: -pyo.log(x - 4), initialize=9),
                bare(lambda x: -pyo.log(5 - x), initialize=0),
            ),
            4.5,
        ),
        ((bare(lambda x: x, bounds=(0, 9), initialize=0), bare(lambda x: -pyo.sqrt(x))), 0.25),
    ],
)
def test_one_parts_start_is_outside_anothers_domain(models, optimum, where):
    assert of_models(*models).solve(**where).linked["x"] == pytest.approx(optimum, abs=1e-6)


def test_a_long_sum_follows_the_links_start():
    """With s = x + sum(y): s - log(s) + x^2 + sum(y^2) is least where x and all y are equal."""
    count, summing = 2 * LONG.terms, bare(initialize=1)
    summing.y = pyo.Var(range(count), initialize=0)
    s = summing.x + sum(summing.y.values())
    summing.f = pyo.Objective(expr=s - pyo.log(s) + sum(y**2 for y in summing.y.values()))
    result = of_models(bare(lambda x: x**2, initialize=-5), summing).solve(compare=True)
    assert result.linked["x"] == pytest.approx(max(np.roots([2, 1, -1 / (count + 1)])), abs=1e-6)
    assert [part.n_variables for part in result.decomposition.blocks] == [0, count]
    assert result.comparison.verdict == "same solution"


def test_a_part_moves_its_own_start_to_suit_a_fixed_link():
    free, fixed = bare(initialize=0), bare()
    fixed.x.fix(5)
    free.y = pyo.Var(initialize=1)
    free.f = pyo.Objective(expr=free.y - pyo.log(free.y - free.x))
    assert of_models(free, fixed).solve().collected[0]["y"] == pytest.approx(6)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_multipliers_are_the_assembled_models(sense, where):
    """Part 1 has no objective, and part 2 has the bound that holds z."""

    def build(part):
        m = pyo.ConcreteModel()
        m.x, m.z = pyo.Var(), pyo.Var(bounds=(None, 1 if part == 2 else 2))
        for name in ("dual", "ipopt_zU_out"):
            m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
        if part == 1:
            m.limit = pyo.Constraint(expr=2 * m.x <= 2)
        else:
            m.f = pyo.Objective(expr=sense * ((m.x - 3) ** 2 + (m.z - 4) ** 2 + 1), sense=sense)
        return m

    case = Case(build, range(3), lambda _, m: {"x": m.x, "z": m.z})
    result = case.solve(
        collect=lambda _, m: (list(m.dual.values()), m.ipopt_zU_out.get(m.z, 0)), **where
    )
    assert result.objective == pytest.approx(sense * 28)
    assert result.collected[1][0] == pytest.approx(assembled(case).duals[1]) == [sense * -4]
    assert [bound for _, bound in result.collected.values()] == pytest.approx([0, 0, sense * -12])


def test_any_iterable_of_parts():
    for parts in ((i for i in range(4)), dict.fromkeys(range(4)), pyo.RangeSet(0, 3), np.arange(4)):
        result = TARGETS._replace(parts=parts).solve()
        assert result.collected == dict.fromkeys(range(4), pytest.approx(TARGETS_ANSWER))


def test_without_collect():
    result = TARGETS.solve(collect=None)
    assert (result.linked, result.collected) == ({"x": pytest.approx(1.5)}, {})
    with pytest.raises(decomp.DecompError, match="Pass collect="):
        result.load()


def test_equal_parts_share_compiled_code():
    def compiled(count):
        kernel.cache_clear()
        TARGETS._replace(parts=range(1, count)).solve()
        return kernel.cache_info().misses

    assert compiled(3) == compiled(12) > 0


def test_external_functions(where):
    def build(i):
        m = target(i)
        m.grow = pyo.ExternalFunction(lambda x: math.exp(x / 10))
        m.curve.set_value(m.y == m.grow(m.x))
        return m

    result = TARGETS._replace(build=build).solve(**where)
    assert result.collected[3] == pytest.approx(TARGETS_ANSWER)


def test_the_manuals_mpi_sppy_example():
    """In its own process, since importing mpi-sppy starts MPI."""
    if find_spec("mpisppy") is None:
        pytest.skip("mpi-sppy is not installed")
    (code,) = fenced(ROOT / "docs" / "parts.md", "py")
    done = python("-", input=code, cwd=ROOT, env={**os.environ, **LOCAL_MPI})
    assert done.returncode == 0, done.stderr
    whole = stochastic.extensive_form(10)
    pounce().solve(whole, options={"tol": 1e-10})
    found = [float(word) for word in done.stdout.split()[-2:]]
    assert found == pytest.approx(
        [pyo.value(whole.cost), whole.capacity[0].value], rel=1e-5, abs=1e-5
    )
