"""Ipopt's options that reach into the solve."""

from dataclasses import dataclass
from itertools import cycle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from pyomo_decomp.extend import Iterate, Method, Run
from pyomo_decomp.models import geometric7
from tests.api.test_ipopt_options import disc, solved


def test_a_tight_tol_is_met_where_it_can_be():
    model = disc()
    result = solved(model, tol=1e-10)
    assert (result.converged, result.tol) == (True, 1e-10)
    assert (model.x.value, model.y.value) == pytest.approx((0.6, 0.8), abs=1e-9)


@pytest.mark.parametrize("method", ["auto", "alc"])
def test_a_tol_beyond_rounding_does_not_fail_a_solve(method):
    result = solved(geometric7.build(), tol=1e-20, max_iter=200, method=method)
    assert (result.status, result.rounds < 200) == ("converged", True)
    assert result.objective == pytest.approx(2 + 4 * 3**0.5, rel=1e-7)


@dataclass(frozen=True, kw_only=True)
class Noisy(Method):
    """Comes within 1e-8 of the disc's solution, and no nearer."""

    name = "noisy"

    def begin(self, setting):
        return NoisyRun()


class NoisyRun(Run):
    def rounds(self, resources):
        for noise in cycle((1e-8, 2e-8)):
            yield Iterate(np.array([0.6, 0.8]) + noise, np.array([4.0]), 0.0, 0.0, 0.0)


def test_a_solve_that_cannot_reach_tol_is_held_to_the_acceptable_one():
    result = solved(disc(), method=Noisy(), tol=1e-12)
    assert (result.status, result.tol, result.rounds < 30) == ("converged", 1e-6, True)
    for stricter in ({"acceptable_iter": 0}, {"acceptable_tol": 1e-10}):
        result = solved(disc(), method=Noisy(), tol=1e-12, max_iter=30, **stricter)
        assert (result.status, result.tol) == ("round_limit", 1e-12)


def test_a_huge_acceptable_tol_does_not_excuse_a_violated_constraint():
    model = disc()
    model.far = pyo.Constraint(expr=model.y >= 2)
    assert not solved(model, acceptable_tol=1e10, max_iter=30).converged


def test_mu_init_is_newtons_paths_barrier_parameter():
    def penalties(result):
        return [line.penalty for line in result.history]

    expected = penalties(decomp.solve(disc(), method=decomp.Newton(mu=1e-4)))
    assert penalties(solved(disc(), mu_init=1e-4)) == expected != penalties(solved(disc()))
    assert penalties(solved(disc(), mu_init=5, method=decomp.Newton(mu=1e-4))) == expected


def test_bound_push_keeps_a_start_near_its_bound():
    def first_objective(**options):
        model = disc()
        model.x.value = 0
        return solved(model, **options).history[0].objective

    assert first_objective(bound_push=1e-9) == pytest.approx(3**2 + 3.9**2)
    assert first_objective(bound_push=1) == pytest.approx(2.5**2 + 3.9**2)


def test_obj_scaling_factor_is_the_objectives_scaling_factor():
    model = disc()
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.f] = 5
    paths = [
        [line.objective for line in result.history]
        for result in (solved(disc(), obj_scaling_factor=5), decomp.solve(model), solved(disc()))
    ]
    assert paths[0] == paths[1] != paths[2]


def at_the_solution(sense, dual):
    model = disc()
    model.x.value, model.y.value = 0.6, 0.8
    model.f.expr, model.f.sense = sense * model.f.expr, sense
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    model.dual[model.disc] = dual
    return model


@pytest.mark.parametrize("sense", [1, -1])
def test_warm_start_from_the_dual_suffix(sense):
    warm = solved(at_the_solution(sense, -4 * sense), warm_start_init_point="yes")
    cold = solved(at_the_solution(sense, -4 * sense))
    assert (warm.converged, warm.objective) == (True, pytest.approx(16 * sense, rel=1e-6))
    assert warm.rounds < cold.rounds


def test_a_dual_that_is_no_number_is_named():
    with pytest.raises(decomp.ModelError, match="nan for constraint 'disc'"):
        solved(at_the_solution(1, float("nan")), warm_start_init_point="yes")


def test_max_iter_leaves_a_checkpoint_of_its_last_round(tmp_path):
    stopped = solved(disc(), max_iter=3, checkpoint=tmp_path / "saved")
    resumed = []
    solved(disc(), checkpoint=tmp_path / "saved", callback=resumed.append)
    assert resumed[0].round == stopped.rounds + 1
