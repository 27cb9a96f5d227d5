"""Random models are read as Pyomo's NL writer reads them.

The reference is the file that Pyomo writes, parsed and differentiated by CasADi.
"""

import logging
import math

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.log import LoggingIntercept
from pyomo.repn.plugins.nl_writer import NLWriter

from pyomo_decomp.read import vectorised
from pyomo_decomp.read.long_sums import LONG
from pyomo_decomp.read.model import read_model
from tests.read.test_expressions import hessian_of

WIDTH = 26


class Generator:
    """Grows expressions. `form` chooses the operations, and `data` the leaves.

    Every live part is defined and of modest size. `spare` variables occur only in dead parts.
    """

    def __init__(self, m, form, data):
        self.m, self.form, self.data = m, form, data

    def pick(self, component):
        return component[int(self.data.integers(len(component)))]

    def zero(self):
        m = self.m
        return (m.off, m.shut, 1 - m.open, 2 * m.off * m.held, m.nothing, 0)[self.form.integers(6)]

    def dead(self):
        m, x = self.m, self.pick(self.m.x)
        undefined = (
            pyo.log(x - 9),
            pyo.sqrt(-1 - x**2),
            1 / (x - x.value),
            pyo.log(m.shut),
            x * self.pick(m.spare),
            self.pick(m.spare),
            pyo.sqrt(sum(y**2 for y in m.spare.values())),
            x**2,
        )[self.form.integers(8)]
        return (self.zero() * undefined, undefined * self.zero())[self.form.integers(2)]

    def leaf(self):
        m, kind = self.m, self.form.integers(8)
        if kind < 5:
            return self.pick(m.x)
        return (self.pick(m.p), m.held, round(self.data.uniform(-1, 1), 1))[kind - 5]

    def named(self, body):
        return self.m.named.add(len(self.m.named), body)

    def grow(self, depth):
        if depth == 0:
            return self.leaf()
        m, a = self.m, self.grow(depth - 1)

        def b():
            return self.grow(int(self.form.integers(depth)))

        operations = (
            lambda: a + b(),
            lambda: a - 2.5 * b() + self.dead(),
            lambda: a * b(),
            lambda: self.pick(m.p) * a,
            lambda: -a / m.held,
            lambda: a / (1 + b() ** 2),
            lambda: pyo.sin(a + self.dead()),
            lambda: pyo.log(2 + pyo.cos(a)),
            lambda: (1 + a**2) ** -0.7,
            lambda: a * (2 + pyo.sin(self.pick(m.spare))) ** m.off,
            lambda: (e := self.named(a)) * pyo.sin(e) + e,
            lambda: a + pyo.Expr_if(m.open >= 1, b(), pyo.log(self.pick(m.spare) - 9)),
            lambda: a + m.off / (1 + self.pick(m.spare) ** 2),
            lambda: a * pyo.cos(m.total),
            lambda: pyo.sqrt(1 + sum(m.p[i] ** 2 * (m.x[i] - m.total / 9) ** 2 for i in m.x)) + a,
            lambda: a + pyo.sqrt(sum(m.off * x**2 for x in m.x.values())),
        )
        return operations[self.form.integers(len(operations))]()


def random_model(seed):
    data, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(WIDTH), initialize=lambda *_: data.uniform(-1, 1))
    m.spare = pyo.Var(range(WIDTH), initialize=3)
    m.p = pyo.Param(
        range(WIDTH), initialize=lambda *_: data.choice([0, 0.5, -1.5, 1]).item(), mutable=True
    )
    m.off = pyo.Param(initialize=0, mutable=True)
    m.endless = pyo.Param(initialize=math.inf, mutable=True)
    m.held, m.shut, m.open = pyo.Var(), pyo.Var(), pyo.Var(domain=pyo.Binary)
    for variable, value in ((m.held, 0.6), (m.shut, 0), (m.open, 1)):
        variable.fix(value)
    m.nothing = pyo.Expression(expr=m.held * m.shut)
    m.total = pyo.Expression(expr=sum((i % 3 + 1) * m.x[i] for i in m.x))
    m.named, m.rows = pyo.Expression(pyo.Any), pyo.ConstraintList()

    def alike(form, copies):
        for _ in range(copies):
            yield Generator(m, np.random.default_rng([seed, form]), data).grow(3)

    copies = 5 if seed % 4 == 0 else 1
    for form in range(3):
        for i, body in enumerate(alike(form, copies)):
            x = m.x[i % WIDTH]
            m.rows.add((body + x <= 1, body == 7 * x, (-1, body + x, m.endless))[form])
    m.rows.add(pyo.log(m.spare[0] - 9) <= m.endless)
    m.f = pyo.Objective(expr=sum(alike(3, copies)) + m.x[0] ** 2)
    return m


def as_written(m, path):
    """Pyomo's variables and rows, and a function for the objective and rows less their limits."""
    options = {"linear_presolve": False, "export_defined_variables": True}
    with open(path, "w") as file, LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        written = NLWriter().write(m, file, skip_trivial_constraints=False, **options)
    nl = ca.NlpBuilder()
    nl.import_nl(str(path))
    x, y = ca.vertcat(*nl.x), ca.MX.sym("y", len(nl.g))
    limits = np.where(np.isfinite(nl.g_ub), nl.g_ub, nl.g_lb)
    rows = ca.vertcat(*nl.g) - limits
    parts = ca.Function("parts", [x, y], [nl.f, rows, nl.f + ca.dot(y, rows)]).expand()
    x, y = parts.sx_in()
    objective, rows, lagrangian = parts(x, y)
    outputs = [objective, rows, *ca.hessian(lagrangian, x)]
    return written, ca.Function("reference", [x, y], outputs)


def positions(components, among):
    place = {id(component): i for i, component in enumerate(among)}
    return np.array([place[id(component)] for component in components], int)


@pytest.mark.parametrize("seed", range(24))
def test_variables_values_and_derivatives_are_those_of_the_nl_file(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(vectorised, "MIN_SIZE", 4)
    m = random_model(seed)
    written, reference = as_written(m, tmp_path / "model.nl")
    y = np.random.default_rng(seed).normal(size=len(written.constraints))
    expected = reference([v.value for v in written.variables], y)
    objective, residuals, hessian, gradient = (part.full() for part in expected)

    reading = read_model(m, lift=None if seed % 8 == 1 else LONG)
    problem, x, n = reading.problem, reading.start, len(reading.user_variables)
    assert {v.name for v in reading.user_variables} == {v.name for v in written.variables}
    assert x[:n].tolist() == [v.value for v in reading.user_variables]
    columns = positions(written.variables, reading.variables)
    rows = positions(written.constraints, reading.constraints)
    limits = np.where(np.isfinite(problem.row_upper), problem.row_upper, problem.row_lower)
    assert reading.user_objective(problem.objective(x)) == pytest.approx(objective.item())
    assert (problem.rows.values(x) - limits)[rows] == pytest.approx(residuals.ravel())
    assert (problem.lower <= x).all() and (x <= problem.upper).all()

    multipliers = np.zeros(problem.n_rows)
    multipliers[rows] = y
    multipliers = reading.lifting.multipliers(x, multipliers)
    ours = problem.terms.gradient(x) + problem.rows.gradient(x, multipliers)
    assert ours[columns] == pytest.approx(gradient.ravel(), rel=1e-9, abs=1e-9)
    # The lifted variables follow the user's, by their definitions.
    definitions = problem.rows.jacobian(x).toarray()[len(reading.user_constraints) :]
    follow = np.vstack([np.eye(n), -np.linalg.solve(definitions[:, n:], definitions[:, :n])])
    curvature = hessian_of(problem.terms, x, None) + hessian_of(problem.rows, x, multipliers)
    reduced = (follow.T @ curvature @ follow)[np.ix_(columns, columns)]
    assert reduced == pytest.approx(hessian, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("seed", range(0, 24, 4))
def test_side_by_side_gives_the_problem_that_one_by_one_gives(seed, monkeypatch):
    m = random_model(seed)
    monkeypatch.setattr(vectorised, "MIN_SIZE", 3)
    together = read_model(m).problem.fingerprint
    monkeypatch.setattr(vectorised, "MIN_SIZE", math.inf)
    assert together == read_model(m).problem.fingerprint
