"""Kinds of model that take an accurate step or Ipopt's safeguards. None may take many rounds."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks import dynamic
from benchmarks.baseline import ipopt_alone
from pyomo_decomp.methods.base import Setting
from pyomo_decomp.methods.newton import line_search
from pyomo_decomp.methods.newton.barrier import Barrier
from pyomo_decomp.methods.newton.line_search import LineSearch
from pyomo_decomp.methods.newton.steps import Stepper
from tests.small import POSITIVE, model
from tests.support import values


def solved(m, optimum, rounds, rel=1e-5, **options):
    result = decomp.solve(m, method="newton", **options)
    assert (result.status, result.objective) == ("converged", pytest.approx(optimum, rel=rel))
    assert result.rounds <= rounds
    return result


@pytest.mark.parametrize("scheme", ["difference", "collocation"])
@pytest.mark.parametrize("build", [dynamic.reactor, dynamic.gas_pipeline, dynamic.heated_rod])
def test_discretised_dynamics_take_about_ipopts_iterations(build, scheme):
    ipopt = ipopt_alone(build(500, scheme))
    solved(build(500, scheme), ipopt.objective, 3 * ipopt.iterations + 30, blocks=4)


@pytest.mark.parametrize("blocks", [1, 6])
def test_a_fine_grid(blocks):
    """The least effort that moves a unit mass by one in unit time, from rest to rest, is 6."""
    m, n = pyo.ConcreteModel(), 3000
    m.place, m.speed = pyo.Var(range(n + 1), bounds=(-1, 2)), pyo.Var(range(n + 1))
    m.force = pyo.Var(range(n))
    for variable, value in ((m.place[0], 0), (m.place[n], 1), (m.speed[0], 0), (m.speed[n], 0)):
        variable.fix(value)
    m.motion = pyo.ConstraintList()
    for k in range(n):
        m.motion.add(m.place[k + 1] == m.place[k] + m.speed[k] / n + m.force[k] / (2 * n**2))
        m.motion.add(m.speed[k + 1] == m.speed[k] + m.force[k] / n)
    m.effort = pyo.Objective(expr=sum(force**2 for force in m.force.values()) / (2 * n))
    solved(m, 6.0, 20, rel=1e-6, blocks=blocks)


@pytest.mark.parametrize("blocks", [1, 5])
def test_a_square_boundary_value_problem(blocks):
    """u'' = 2 u^3 is solved by u = 1 / (1 + t)."""
    m, n = pyo.ConcreteModel(), 2000
    m.u = pyo.Var(range(n + 1), bounds=(0, None), initialize=1.0)
    m.u[0].fix(1)
    m.u[n].fix(0.5)
    m.ode = pyo.Constraint(
        range(1, n),
        rule=lambda m, k: n**2 * (m.u[k - 1] - 2 * m.u[k] + m.u[k + 1]) == 2 * m.u[k] ** 3,
    )
    solved(m, 0.0, 12, blocks=blocks)
    assert values(m) == pytest.approx([1 / (1 + k / n) for k in range(n + 1)], abs=1e-6)


@pytest.mark.parametrize("exponent", [0.3, 0.6, 0.8])
def test_an_infinitely_steep_cost_ends_on_its_bounds(exponent):
    m = pyo.ConcreteModel()
    m.made = pyo.Var(range(3), bounds=(0, 50), initialize={0: 30, 1: 5, 2: 5})
    m.need = pyo.Constraint(expr=sum(m.made.values()) == 40)
    m.cost = pyo.Objective(expr=sum((2 + k) * m.made[k] ** exponent for k in m.made))
    solved(m, 2 * 40**exponent, 80)


def test_bounds_that_leave_no_interior():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, None), initialize=1)
    m.shut = pyo.Constraint(expr=m.x[0] + m.x[1] <= 0)
    m.f = pyo.Objective(expr=(m.x[0] - 1) ** 2 + (m.x[2] - m.x[1] - 2) ** 2)
    solved(m, 1.0, 40, rel=1e-7)


def test_a_tight_tolerance_is_not_barred_by_relaxed_bounds():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 1)
    m.f = pyo.Objective(expr=(m.x - 3) ** 2 + (m.y - 4) ** 2)
    solved(m, 16.0, 30, rel=1e-11, tol=1e-12)


def maratos():
    """The Maratos effect: a full step raises both the objective and the violation."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=math.cos(0.5)), pyo.Var(initialize=math.sin(0.5))
    m.circle = pyo.Constraint(expr=m.x**2 + m.y**2 == 1)
    m.f = pyo.Objective(expr=2 * (m.x**2 + m.y**2 - 1) - m.x)
    return m


def test_a_second_order_correction_saves_the_full_step(monkeypatch):
    lengths, correction = [], Stepper.correction
    monkeypatch.setattr(
        Stepper, "correction", lambda s, at: lengths.append(at) or correction(s, at)
    )
    solved(maratos(), -1.0, 8)
    assert lengths[0] == 1.0


def curved_equations():
    """Full steps solve it in four, though the first raises the violation a thousandfold."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=0.0)
    m.far = pyo.Constraint(expr=1e-3 * m.x[0] == 1)
    m.bend = pyo.Constraint(expr=m.x[1] == 1e-3 * m.x[0] ** 2)
    m.again = pyo.Constraint(expr=m.x[2] == 1e-3 * m.x[1] ** 2)
    m.more = pyo.Constraint(expr=m.x[3] == 1e-3 * m.x[2] ** 2)
    m.f = pyo.Objective(expr=m.x[0])
    return m


def test_the_watchdog_ends_a_crawl(monkeypatch):
    watched, original = [], LineSearch._watched
    monkeypatch.setattr(LineSearch, "_watched", lambda *a: watched.append(1) or original(*a))
    solved(curved_equations(), 1000.0, 60)
    assert watched


def test_a_well_started_model_is_not_rescaled_by_guesswork(monkeypatch):
    m = pyo.ConcreteModel()
    m.pressure, m.flow = pyo.Var(initialize=2e6), pyo.Var(bounds=(0, None), initialize=1e-3)
    m.pipe = pyo.Constraint(expr=m.pressure - 1e5 == 2e12 * m.flow**2)
    m.need = pyo.Constraint(expr=m.flow >= 1.5e-3)
    m.f = pyo.Objective(expr=m.pressure)
    monkeypatch.setattr(Setting, "guessed_scaling", property(lambda _: 1 / 0))
    solved(m, 4.6e6, 30)


def test_a_start_that_is_undefined_off_its_bounds_ends_at_once():
    m = model([0, 0, 2], lambda x, y, z: z * z + x - y,
              lambda x, y, z: [(y - 2 * x) ** 1.5 + z == 2], POSITIVE)  # fmt: skip
    result = decomp.solve(m, method="newton")
    assert (result.status, result.rounds) == ("stalled", 0)
    assert "strictly inside" in result.message


def test_no_trial_leaves_the_bounds_after_the_watchdog_goes_back(monkeypatch):
    monkeypatch.setattr(line_search, "_WATCHDOG_TRIGGER", 1)
    monkeypatch.setattr(line_search, "_JAMMED", 1)
    shares, along = [], Barrier.along

    def measured(self, name, length):
        step = along(self, name, length) - self.here.w
        shares.append(self.bounds.longest_step(self.here.distances, step, 0.0))
        return self.here.w + step

    def rows(x, y, z):
        return [x * x - 24.6485 * y * y - z == 3.30437, x * y * z - 1.303157 * x**3 == 4.526779]

    monkeypatch.setattr(Barrier, "along", measured)
    m = model([4.138513, 2.045996, 2.747968], lambda x, y, z: 0.345584 * x + y * z, rows, POSITIVE)
    decomp.solve(m, method="newton", max_rounds=40)
    assert min(shares) > 0.99
