"""Estimates multipliers at a point, for methods and solvers that give none."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import splu

from pyomo_decomp.algebra.arrays import Floats, entry_rows
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling

_DENSE_LIMIT = 150
_PASSES = 6


def estimate_multipliers(problem: Problem, scaling: Scaling, x: Floats) -> Floats:
    """The row multipliers that minimise the squared stationarity and complementarity errors."""
    n, m = problem.n_variables, problem.n_rows
    with np.errstate(all="ignore"):
        gradient = scaling.scale_gradient(problem.terms.gradient(x))
        jacobian = problem.rows.jacobian(x)
        jacobian.data *= scaling.jacobian_factors(entry_rows(jacobian), jacobian.indices)
        # Bounds count as rows. Each takes the sign of its nearer side; an equality takes either.
        values = np.concatenate([problem.rows.values(x), x])
        factor = np.concatenate([scaling.rows, scaling.variables])
        lower = np.concatenate([problem.row_lower, problem.lower])
        upper = np.concatenate([problem.row_upper, problem.upper])
        slack = factor * np.minimum(values - lower, upper - values).clip(min=0)
        sign = np.where(lower == upper, 0, np.where(upper - values < values - lower, 1, -1))
    found = np.zeros(m + n)
    near = np.flatnonzero(slack < 1)
    if m and len(near) and np.isfinite(gradient).all() and np.isfinite(jacobian.data).all():
        normals = sp.vstack([jacobian, sp.eye_array(n)], "csr")[near]
        solve = _dense if max(n, len(near)) <= _DENSE_LIMIT else _sparse
        found[near] = solve(normals, gradient, slack[near], sign[near])
    return scaling.unscale_multipliers(found[:m])


def _dense(normals: sp.csr_array, gradient: Floats, slack: Floats, sign: Floats) -> Floats:
    matrix = np.vstack([normals.T.toarray(), np.diag(slack + 1e-10)])
    bounds = np.where(sign > 0, 0, -np.inf), np.where(sign < 0, 0, np.inf)
    return lsq_linear(matrix, np.pad(-gradient, (0, len(slack))), bounds, "bvls", tol=1e-14).x


def _sparse(normals: sp.csr_array, gradient: Floats, slack: Floats, sign: Floats) -> Floats:
    """Unconstrained fits, dropping multipliers of the wrong sign after each."""
    kept = np.arange(len(slack))
    for _ in range(_PASSES):
        damping = sp.diags_array(slack[kept] ** 2 + 1e-14)
        blocks = [[sp.eye_array(len(gradient)), -normals[kept].T], [normals[kept], damping]]
        right = np.pad(gradient, (0, len(kept)))
        found = np.zeros(len(slack))
        found[kept] = splu(sp.block_array(blocks, format="csc")).solve(right)[len(gradient) :]
        wrong = found[kept] * sign[kept] < -1e-9
        if wrong.all() or not wrong.any():
            break
        kept = kept[~wrong]
    return found
