"""Whatever the method and wherever it is cut short, an independent check agrees with its result."""

import pytest

import pyomo_decomp as decomp
from benchmarks import planted
from tests.independent import kkt_errors, largest_violation
from tests.support import COORDINATING

TOL = 1e-5
# Pyomo's derivatives round differently from ours.
VERIFIED = 1.01 * TOL


def solve_and_audit(seed, method, max_rounds):
    """The result on a non-convex planted problem, and its point's independent KKT error."""
    model, _ = planted.build(seed, blocks=3, size=4, bend=1.0, spread=1.5)
    result = decomp.solve(model, method=method, blocks=3, tol=TOL, max_rounds=max_rounds)
    result.load()
    assert result.rounds == len(result.history) <= max_rounds
    assert result.max_violation == pytest.approx(largest_violation(model), abs=1e-9)
    return result, max(kkt_errors(model))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", [*COORDINATING, "exterior-penalty"])
def test_converged_is_never_false(method, seed):
    """The last rounds before convergence are where a lenient check would show."""
    full, error = solve_and_audit(seed, method, 200)
    assert full.converged, full.message
    assert error <= VERIFIED
    cuts = {2, full.rounds // 2, 3 * full.rounds // 4, full.rounds - 1}
    audits = [solve_and_audit(seed, method, max_rounds) for max_rounds in sorted(cuts)]
    assert [error for result, error in audits if result.converged and error > VERIFIED] == []
    assert any(error > VERIFIED for _, error in audits)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["sequential", decomp.DualADMM.published(beta=0.5)], ids=str)
def test_a_method_that_settles_at_a_wrong_point_has_stalled(method, seed):
    result, error = solve_and_audit(seed, method, 200)
    assert error > VERIFIED
    assert result.status == "stalled"


@pytest.mark.parametrize("seed", range(3))
def test_csso_is_converged_only_at_a_kkt_point(seed):
    result, error = solve_and_audit(seed, "csso", 30)
    assert result.converged == (error <= VERIFIED)
