"""Ipopt's options, as a script gives them to `SolverFactory("decomp")`."""

import logging
import math
from dataclasses import dataclass
from itertools import count

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_decomp as decomp
from pyomo_decomp.api import plugin_run
from pyomo_decomp.api.ipopt_catalogue import catalogue
from pyomo_decomp.api.ipopt_options import translate
from pyomo_decomp.api.option_strings import parse_options
from pyomo_decomp.extend import Iterate, Method, Run
from tests.support import chain


def disc():
    """The point of the unit disc nearest to (3, 4) is (0.6, 0.8). The disc's dual is -4."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10), initialize=0.1), pyo.Var(initialize=0.1)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 1)
    m.f = pyo.Objective(expr=(m.x - 3) ** 2 + (m.y - 4) ** 2)
    return m


def solved(model, **options):
    solver = pyo.SolverFactory("decomp")
    solver.solve(model, options=options)
    return solver.last_result


def options_of(*layers):
    return translate(None, layers).options


ROUTES = {
    "factory": lambda m: pyo.SolverFactory("decomp", options={"max_iter": 2}).solve(m),
    "call": lambda m: pyo.SolverFactory("decomp").solve(m, options={"max_iter": "2"}),
    "string": lambda m: pyo.SolverFactory("decomp").solve(m, options_string="max_iter=2 tol=1d-7"),
    "option file prefix": lambda m: pyo.SolverFactory("decomp").solve(
        m, options={"OF_max_iter": 2}
    ),
    "item": lambda m: stored(lambda s: s.options.__setitem__("max_iter", 2.0)).solve(m),
    "attribute": lambda m: stored(lambda s: setattr(s.options, "max_iter", 2)).solve(m),
    "replaced": lambda m: stored(lambda s: setattr(s, "options", {"max_iter": 2})).solve(m),
    "set string": lambda m: stored(lambda s: s.set_options("'maxit=2 tol=1e-7'")).solve(m),
    "set mapping": lambda m: stored(lambda s: s.set_options({"max_rounds": "2"})).solve(m),
    "v2": lambda m: pyo.SolverFactory("decomp_v2").solve(m, solver_options={"max_iter": 2}),
}


def stored(change):
    solver = pyo.SolverFactory("decomp")
    change(solver)
    return solver


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_sets_the_option(route):
    solver = ROUTES[route](disc()).solver
    assert (solver.termination_condition, solver.iterations) == ("maxIterations", 2)


def test_a_calls_value_beats_a_stored_one_for_that_call_alone():
    solver = pyo.SolverFactory("decomp", options={"max_rounds": 1, "time_limit": 100})
    assert solver.solve(disc(), options={"max_iter": 3}).solver.iterations == 3
    assert solver.solve(disc(), timelimit=1e-9).solver.termination_condition == "maxTimeLimit"
    assert solver.solve(disc()).solver.termination_condition == "maxIterations"
    assert dict(solver.options) == {"max_rounds": 1, "time_limit": 100}


@given(
    st.lists(st.tuples(st.sampled_from(["max_iter", "max_rounds", "maxit"]), st.integers(0, 99)))
)
def test_the_last_layer_wins_under_any_name(layers):
    translation = translate(None, [{name: str(value)} for name, value in layers])
    name, value = layers[-1] if layers else ("max_rounds", 10_000)
    if name == "max_rounds":
        assert (translation.max_iter, translation.options.max_rounds) == (None, value)
    else:
        assert translation.max_iter == value <= translation.options.max_rounds


@dataclass(frozen=True, kw_only=True)
class Hesitant(Method):
    """Moves once in three rounds, as if it rejected two trials for each step."""

    name = "hesitant"

    def begin(self, setting):
        return HesitantRun()


class HesitantRun(Run):
    def rounds(self, resources):
        for step in count(1):
            yield from [Iterate(np.full(2, step / 100), np.zeros(1), 0.0, 0.0, 0.0)] * 3


def test_max_iter_counts_steps_and_not_rejected_trials():
    result = solved(disc(), method=Hesitant(), max_iter=4)
    assert (result.status, result.rounds) == ("round_limit", 3 * 3 + 1)
    assert "max_iter = 4" in result.message


def test_limits_and_tolerances_take_the_tightest():
    options = options_of({"max_cpu_time": 9, "max_wall_time": "7", "constr_viol_tol": 1e-9})
    assert (options.time_limit, options.tol) == (7, 1e-9)
    assert options_of({"constr_viol_tol": 1e-2}).tol == 1e-6
    assert options_of({"time_limit": 5}, {"max_cpu_time": math.inf}).time_limit is None


def test_our_own_options_as_strings():
    options = options_of(parse_options("method=alc blocks=2 compare=yes tee=False workers=1"))
    assert (options.method, options.blocks, options.compare, options.tee) == ("alc", 2, True, False)


@given(st.text("abC:\\/ ._-#=", min_size=1))
def test_a_quoted_path_survives_an_options_string(tail):
    path = f"C:\\{tail}"
    assert parse_options(f'tol=1e-7 output_file="{path}"') == {"tol": 1e-7, "output_file": path}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"max_itr": 5}, "Did you mean 'max_iter'"),
        ({"max_round": 5}, "Did you mean 'max_rounds'"),
        ({"tolerance": 1e-8}, "Did you mean 'tol'"),
        ({"linear_slover": "mumps"}, "Did you mean 'linear_solver'"),
        ({"mumps_pivtoll": 0.1}, "Did you mean 'mumps_pivtol'"),
        ({"mu_strategy": "adaptiv"}, "Did you mean 'adaptive'"),
        ({"warm_start_init_point": "maybe"}, "Choose from: no, yes"),
        ({"max_iter": "many"}, "max_iter must be a number of at least 0, not 'many'"),
        ({"max_iter": 2.5}, "max_iter must be a whole number"),
        ({"mu_init": 0}, "mu_init must be a number above 0"),
        ({"tol": "tight"}, "tol must be a number"),
        ({"obj_scaling_factor": -1}, "sense=maximize"),
        ({"option_file_name": "absent.opt"}, "Cannot read option_file_name 'absent.opt'"),
        ("tol 1e-8", "name=value"),
        ("output_file='log", "not closed"),
        (3, "must be a mapping"),
    ],
)
def test_bad_options(options, expected):
    with pytest.raises(decomp.OptionError, match=expected):
        pyo.SolverFactory("decomp").solve(disc(), options=options)


def test_solve_points_from_ipopts_name_to_ours():
    with pytest.raises(decomp.OptionError, match="Did you mean 'time_limit'"):
        decomp.solve(disc(), max_cpu_time=3)


def test_the_catalogue_is_read_whole():
    assert len(catalogue()) > 200
    assert catalogue()["mu_strategy"].choices == ("monotone", "adaptive")
    assert catalogue()["mu_allow_fast_monotone_decrease"].checked("", True) == "yes"
    assert catalogue()["bound_frac"].upper == 0.5


def test_the_rest_goes_to_the_block_solver_if_it_can_use_it():
    script = {"mu_strategy": "adaptive", "linear_solver": "ma57", "wsmp_pivtol": 0.1}
    script |= {"print_level": 5, "acceptable_tol": 1e-3, "bound_relax_factor": 1e-4}
    assert options_of(script).solver_options == {"mu_strategy": "adaptive"}
    assert options_of(script, {"solver": "ipopt"}).solver_options == {
        "mu_strategy": "adaptive",
        "linear_solver": "ma57",
        "wsmp_pivtol": 0.1,
    }
    for_blocks = {"solver_options": {"mu_strategy": "monotone", "tol": 1e-9}}
    assert options_of(script, for_blocks).solver_options["mu_strategy"] == "monotone"
    assert options_of(for_blocks, script).solver_options == {"mu_strategy": "adaptive", "tol": 1e-9}


def test_options_without_effect_are_noted_once(caplog, capfd, monkeypatch):
    monkeypatch.setattr(plugin_run, "_warned", set())
    options = {"linear_solver": "ma57", "mu_strategy": "adaptive", "mu_init": 0.5, "max_iter": 500}
    with caplog.at_level(logging.WARNING):
        for _ in range(2):
            assert solved(disc(), **options).converged
        assert solved(chain(), method="alc", blocks=2, **options).converged
    assert [message.partition("no effect: ")[2] for message in caplog.messages] == [
        "linear_solver=ma57, mu_strategy=adaptive.",
        "mu_init=0.5.",
    ]
    assert capfd.readouterr().out == ""


def test_an_option_file(tmp_path):
    (tmp_path / "my.opt").write_text("# limits\nmax_iter 7  # few\ntol 1d-7\n")
    translation = translate(None, [{"option_file_name": tmp_path / "my.opt", "tol": 1e-5}])
    assert (translation.max_iter, translation.options.tol) == (7, 1e-5)


def test_print_level_zero_silences_tee(capsys):
    pyo.SolverFactory("decomp").solve(disc(), tee=True, options={"print_level": 0})
    assert capsys.readouterr().out == ""
