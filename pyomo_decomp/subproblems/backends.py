"""Chooses the block solver, and its options."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.subproblems.embedded import EmbeddedSolver, require_valid
from pyomo_decomp.subproblems.external import ExternalSolver
from pyomo_decomp.subproblems.finding import find_solver, is_ipopt, own_options
from pyomo_decomp.subproblems.solver import BlockSolver
from pyomo_decomp.subproblems.subproblem import Subproblem


def block_backend(
    problem: Problem, solver: Any, options: Mapping[str, Any] | None, tol: float
) -> Callable[[Subproblem], BlockSolver]:
    # Blocks must be far more accurate than the answer is to be, and end inside their bounds.
    tight = {"tol": max(1e-4 * min(tol, 1e-6), 1e-13), "bound_relax_factor": 1e-12}
    given = dict(options or {})
    if solver is None:
        require_valid(given)
        # Whoever sets Ipopt's options expects Ipopt to do every solve.
        return partial(EmbeddedSolver, options={**tight, **given}, tracking=not given)
    solver = find_solver(solver, problem)
    if is_ipopt(solver):
        given = {
            **{name: value for name, value in tight.items() if name not in own_options(solver)},
            **given,
        }
    return partial(ExternalSolver, solver=solver, options=given)
