"""Models in parts, and what an independent solver finds for each when it is assembled."""

import math
import os
import uuid
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import replace_expressions

import pyomo_decomp as decomp
from benchmarks import stochastic
from benchmarks.others import pounce
from pyomo_decomp.methods.catalogue import resolve
from pyomo_decomp.models import estimation

_NAMES = "newton", "alc", "admm", "dual-admm"
AVAILABLE = [name for name in _NAMES if not resolve(name).reason_against_parts()]
METHODS = [
    pytest.param(name, marks=pytest.mark.skipif(name not in AVAILABLE, reason="it is refused"))
    for name in _NAMES
]
# One method whose batches take Newton steps, and one whose batches call a block solver.
FAMILIES = METHODS[:2]
ENTRIES_AND_METHODS = [
    *(("solve", name) for name in _NAMES[:2]),
    *(("solve_parts", name) for name in _NAMES[:2] if name in AVAILABLE),
]


class Case(NamedTuple):
    build: Callable[[Any], Any]
    parts: Any
    links: Callable[[Any, Any], dict]

    def solve(self, **options):
        options.setdefault("collect", values_by_name)
        return decomp.solve_parts(self.build, self.parts, links=self.links, **options)


def values_by_name(part, model):
    return {variable.name: variable.value for variable in model.component_data_objects(pyo.Var)}


# From bus, to bus, conductance and susceptance.
LINES = (0, 1, 1.0, -8.0), (1, 2, 1.5, -10.0), (0, 2, 0.8, -6.0)
LOADS, RAMP = (0.9, 1.4, 1.7, 1.0), 0.25


def hour(t):
    """AC power flow on three buses. The cheap generator cannot ramp as fast as the load."""
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(3), bounds=(0.95, 1.05), initialize=1)
    m.angle = pyo.Var(range(3), initialize=0)
    m.angle[0].fix()
    m.p = pyo.Var(range(2), bounds=(0, 2), initialize=0.5)
    m.q = pyo.Var(range(2), bounds=(-1, 1), initialize=0)
    active, reactive = [*m.p.values(), -LOADS[t]], [*m.q.values(), -0.3 * LOADS[t]]
    for first, second, g, b in LINES:
        for i, j in ((first, second), (second, first)):
            cos, sin = (m.v[i] * m.v[j] * f(m.angle[i] - m.angle[j]) for f in (pyo.cos, pyo.sin))
            active[i] = active[i] - (g * m.v[i] ** 2 - g * cos - b * sin)
            reactive[i] = reactive[i] - (-b * m.v[i] ** 2 + b * cos - g * sin)
    m.real_balance = pyo.Constraint(range(3), rule=lambda m, i: active[i] == 0)
    m.reactive_balance = pyo.Constraint(range(3), rule=lambda m, i: reactive[i] == 0)
    if t:
        m.before = pyo.Var(initialize=0.5)
        m.ramp = pyo.Constraint(expr=(-RAMP, m.p[0] - m.before, RAMP))
    regulation = sum(0.1 * m.q[i] ** 2 + (m.v[i] - 1) ** 2 for i in m.q)
    m.cost = pyo.Objective(
        expr=m.p[0] + 0.2 * m.p[0] ** 2 + 1.2 * m.p[1] + m.p[1] ** 2 + regulation
    )
    return m


def ramp_links(t, m):
    ends = {("p", t): m.p[0]} if t < len(LOADS) - 1 else {}
    return ends | ({("p", t - 1): m.before} if t else {})


SCENARIOS = stochastic.scenario_names_creator(3)


def weighted_scenario(name):
    m = stochastic.scenario(name, plants=2, hours=3)
    m.cost.expr /= len(SCENARIOS)
    return m


CASES = {
    "estimation": Case(
        lambda seed: estimation.build(1, seed=seed),
        range(3),
        lambda seed, m: {("k", i): m.k[i] for i in m.k},
    ),
    "power flow": Case(hour, range(len(LOADS)), ramp_links),
    "two stages": Case(
        weighted_scenario, SCENARIOS, lambda name, m: {i: m.capacity[i] for i in m.capacity}
    ),
}


def target(i):
    """With x shared by `range(n)`: x = (n - 1) / 2, and each y = exp(x / 10)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-10, 10), initialize=0.3)
    m.y = pyo.Var(initialize=2)
    m.curve = pyo.Constraint(expr=m.y == pyo.exp(m.x / 10))
    m.miss = pyo.Objective(expr=(10 * pyo.log(m.y) - i) ** 2)
    return m


def share_x(part, m):
    return {"x": m.x}


TARGETS = Case(target, range(4), share_x)
TARGETS_ANSWER = {"x": 1.5, "y": math.exp(0.15)}


def changed(change, case=TARGETS):
    """`case` with `change(part, model)` applied to each model."""

    def build(part):
        model = case.build(part)
        change(part, model)
        return model

    return case._replace(build=build)


def counted(case, folder):
    """`case`, leaving a file in `folder` for each call of `build`."""
    return changed(
        lambda part, _: Path(folder, f"{part} {os.getpid()} {uuid.uuid4().hex}").touch(), case
    )


def builds(folder):
    """How often each part was built, and by which processes."""
    found = [path.name.rsplit(" ", 2) for path in Path(folder).iterdir()]
    return Counter(part for part, *_ in found), {int(pid) for _, pid, _ in found}


class Answer(NamedTuple):
    objective: float
    linked: dict
    values: dict
    duals: dict


def assembled(case):
    """The whole model, with one variable for each set of linked ones, as pounce solves it."""
    whole, models = pyo.ConcreteModel(), {part: case.build(part) for part in case.parts}
    graph, variables = nx.Graph(), {}
    for number, (part, model) in enumerate(models.items()):
        whole.add_component(f"part{number}", model)
        for key, variable in case.links(part, model).items():
            graph.add_edge(("key", key), ("variable", id(variable)))
            variables[id(variable)] = variable
    stand_in, by_key = {}, {}
    for nodes in nx.connected_components(graph):
        copies = [variables[name] for kind, name in nodes if kind == "variable"]
        one = _merged(copies)
        stand_in |= {id(copy): one for copy in copies}
        by_key |= {name: one for kind, name in nodes if kind == "key"}
    for constraint in whole.component_data_objects(pyo.Constraint):
        constraint.set_value(replace_expressions(constraint.expr, stand_in))
    objectives = list(whole.component_data_objects(pyo.Objective))
    total = sum(replace_expressions(objective.expr, stand_in) for objective in objectives)
    for objective in objectives:
        objective.deactivate()
    whole.total = pyo.Objective(expr=total, sense=objectives[0].sense)
    whole.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    options = {"tol": 1e-9, "bound_relax_factor": 0}
    pyo.assert_optimal_termination(pounce().solve(whole, options=options))
    for name, variable in variables.items():
        variable.set_value(stand_in[name].value, skip_validation=True)
    values, duals = {}, {}
    for part, model in models.items():
        values[part] = {
            v.getname(True, relative_to=model): v.value
            for v in model.component_data_objects(pyo.Var)
        }
        duals[part] = [whole.dual.get(c) for c in model.component_data_objects(pyo.Constraint)]
    return Answer(pyo.value(total), {key: v.value for key, v in by_key.items()}, values, duals)


def _merged(copies):
    one = next((copy for copy in copies if copy.fixed), copies[0])
    one.setlb(max((copy.lb for copy in copies if copy.has_lb()), default=None))
    one.setub(min((copy.ub for copy in copies if copy.has_ub()), default=None))
    return one


@cache
def reference(name):
    return assembled(CASES[name])


def assert_same(result, expected, within=1e-6):
    """`within` is for the variables. The objective always agrees to 1e-6."""
    assert result.converged, result.message
    assert result.objective == pytest.approx(expected.objective, rel=1e-6, abs=1e-9)
    assert result.linked == pytest.approx(expected.linked, abs=within)
    assert list(result.collected) == list(expected.values)
    for part, values in expected.values.items():
        assert result.collected[part] == pytest.approx(values, abs=within)


def check_case(name, folder, **options):
    """The answer is the assembled model's, and each part is built once. Returns by whom."""
    (folder := Path(folder, uuid.uuid4().hex)).mkdir()
    assert_same(counted(CASES[name], folder).solve(tol=1e-8, **options), reference(name))
    counts, processes = builds(folder)
    assert counts == dict.fromkeys(map(str, CASES[name].parts), 1)
    return processes
