"""Options for Ipopt, embedded or external."""

from collections.abc import Mapping
from typing import Any

WARM_START = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-9,
    "warm_start_bound_frac": 1e-9,
    "warm_start_slack_bound_push": 1e-9,
    "warm_start_slack_bound_frac": 1e-9,
    "warm_start_mult_bound_push": 1e-9,
    "mu_init": 1e-7,
    # The subproblem is scaled already, and more scaling would loosen its tolerance.
    "nlp_scaling_method": "none",
    # A warm start that takes longer has failed, and a cold one follows.
    "max_iter": 100,
}
# Ipopt's own last barrier parameter is no larger than this.
_LEAST_TARGET = 1e-10
# A coordinator that sets the barrier parameter has better answers to a slow block than waiting.
_MAX_ITERATIONS = 300
# Ipopt lets the rows' summed violation reach 1e4. From a warm start it then wanders far outside
# them, and comes back in another basin. It is held to this mean violation of a scaled row.
_WARM_VIOLATION = 0.01


def at_barrier(
    options: Mapping[str, Any], barrier: float, warm: bool, n_rows: int
) -> dict[str, Any]:
    """Ipopt's `options`, changed so that it stops at the barrier parameter `barrier`."""
    if barrier < _LEAST_TARGET:
        return dict(options)
    # Ipopt's own error includes its damping of one-sided bounds, which is 1e-5 times the parameter.
    tol = max(float(options.get("tol", 1e-8)), 1e-4 * barrier)
    first = max(barrier, 1e-7 if warm else 0.1)
    target = {"tol": tol, "mu_target": barrier, "mu_init": first}
    # Unscaled, that damping can exceed any fixed limit.
    limits = {"max_iter": _MAX_ITERATIONS, "dual_inf_tol": 1e20, "compl_inf_tol": 1e20}
    if warm and n_rows:
        limits["theta_max_fact"] = _WARM_VIOLATION * n_rows
    return {**limits, **options, **target}


def accepting_barrier(options: Mapping[str, Any]) -> dict[str, Any]:
    """For solvers that go to `mu_target` but measure their error from zero, as pounce does.

    They stop once that error is about the target, with the other errors small, a few times running.
    """
    if "mu_target" not in options:
        return dict(options)
    acceptable = {
        "acceptable_iter": 3,
        "acceptable_tol": 1.01 * options["mu_target"],
        "acceptable_compl_inf_tol": 1e20,
        "acceptable_constr_viol_tol": options["tol"],
        "acceptable_dual_inf_tol": 10 * options["tol"],
    }
    # The submodel is scaled already, and more scaling would change what the target means.
    return {"nlp_scaling_method": "none", **options, **acceptable}
