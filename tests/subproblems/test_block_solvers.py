"""What block solvers are given, and what must not reach them."""

import signal

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401 - registers the solver
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_decomp as decomp
from benchmarks.others import pounce, pounce_path
from pyomo_decomp.models import geometric7
from pyomo_decomp.subproblems import embedded
from pyomo_decomp.subproblems.backends import block_backend
from pyomo_decomp.subproblems.subproblem import Verdict
from tests.subproblems.support import whole
from tests.support import chain


def test_a_contrib_solver_object_solves_blocks_and_is_left_as_it_was():
    solver = SolverFactory("pounce", executable=pounce_path())
    solver.config.solver_options["max_iter"] = 200
    before = solver.config.value()
    result = decomp.solve(geometric7.build(), solver=solver, workers=1)
    assert (result.status, result.objective) == ("converged", pytest.approx(geometric7.OPTIMUM))
    assert solver.config.value() == before


class Spy:
    """Passes for Ipopt, and notes what each call is given."""

    name = "ipopt"

    def __init__(self):
        self.options, self.calls = {}, []

    def solve(self, model, **keywords):
        if model.component("big") is not None:
            slope = pyo.differentiate(model.big.body, wrt=model.w)
            self.calls.append((slope, model.w.value, len(model.dual), keywords["options"]))
        return pounce().solve(model, **keywords)


def test_an_external_ipopt_gets_the_scaled_submodel_and_warm_starts():
    model, spy = chain(), Spy()
    model.w = pyo.Var(initialize=2e4)
    model.big = pyo.Constraint(expr=1e5 * model.w >= 1e9 * model.x[0])
    model.f.expr += 1e-4 * model.w + (1e-4 * model.w) ** 2
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor.update([(model.big, 1e-9), (model.w, 1e-4)])
    assert decomp.solve(model, solver=spy, blocks=2, workers=1).converged
    assert model.w.value == pytest.approx(1e4 * model.x[0].value, rel=1e-5)
    (slope, start, duals, cold), (_, _, later_duals, warm) = spy.calls[:2]
    assert (abs(slope), start, duals) == (pytest.approx(1), pytest.approx(2), 0)
    assert "warm_start_init_point" not in cold
    assert (warm["warm_start_init_point"], later_duals > 0) == ("yes", True)


@pytest.mark.parametrize("external", [False, True])
def test_a_steep_term_does_not_loosen_a_warm_solve(external):
    """A slope of 4 (x - 1)^3 under 1e-10 puts x within 3e-4 of 1."""
    model = pyo.ConcreteModel()
    model.x, model.w = pyo.Var(initialize=2), pyo.Var(initialize=1)
    model.f = pyo.Objective(expr=(model.x - 1) ** 4 + 1e6 * model.w**2)
    subproblem, guess = whole(model)
    backend = block_backend(subproblem.problem, pounce() if external else None, None, 1e-6)
    outcome = backend(subproblem).attempt(guess._replace(warm=True), None)
    assert sorted(outcome.x) == pytest.approx([0, 1], abs=3e-4)


def test_an_external_solvers_own_reason_for_failing_is_kept():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=2)
    model.twice = pyo.Constraint([2, 3], rule=lambda m, power: m.x**power == power)
    subproblem, guess = whole(model)
    backend = block_backend(subproblem.problem, pounce(), None, 1e-6)
    outcome = backend(subproblem).attempt(guess, None)
    assert outcome.verdict is Verdict.FAILED
    assert "degreesoffreedom" in outcome.detail.lower().replace(" ", "")


def test_a_stray_options_file_does_not_steer_the_embedded_ipopt(tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    monkeypatch.chdir(tmp_path)
    embedded._compile.cache_clear()
    assert decomp.solve(chain(), method=decomp.ALC.published(), blocks=1).converged


@pytest.mark.parametrize(("raises", "status"), [(True, "interrupted"), (False, "converged")])
def test_the_users_own_handler_of_ctrl_c_decides(raises, status, monkeypatch):
    heard, evaluate = [], embedded._Timer.eval

    def handler(number, frame):
        heard.append(number)
        if raises:
            raise KeyboardInterrupt

    def press_once(timer, arguments):
        if not heard:
            signal.raise_signal(signal.SIGINT)
        return evaluate(timer, arguments)

    monkeypatch.setattr(embedded._Timer, "eval", press_once)
    old = signal.signal(signal.SIGINT, handler)
    try:
        result = decomp.solve(chain(), method="alc", blocks=2, workers=1)
        assert signal.getsignal(signal.SIGINT) is handler
    finally:
        signal.signal(signal.SIGINT, old)
    assert (result.status, heard) == (status, [signal.SIGINT])
