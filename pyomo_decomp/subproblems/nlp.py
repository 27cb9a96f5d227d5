"""A subproblem as CasADi's Ipopt takes it: scaled, with every number a parameter."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Assembler, Floats, Ints
from pyomo_decomp.algebra.functions import Functions
from pyomo_decomp.algebra.kernels import kernel
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.shapes import LINEAR
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.subproblems.subproblem import Subproblem

# CasADi's own derivatives are the quicker to evaluate, but can take minutes to build, with no way
# to interrupt. Beyond this many partial derivatives, they are assembled from the elements'.
_MAX_EXPANDED = 1500


class Nlp(NamedTuple):
    """The problem for `ca.nlpsol`, and any derivatives for its options."""

    problem: dict[str, Any]
    derivatives: dict[str, ca.Function]


class _Symbols:
    def __init__(self, kind: Any, problem: Problem, free: int) -> None:
        sizes = problem.n_variables - free, len(problem.terms.data), len(problem.rows.data)
        parameters = [kind.sym("p", size) for size in (*sizes, 1, problem.n_rows, free)]
        held, self.term_data, self.row_data, self.objective, self.rows, self.variables = parameters
        self.x, self.p = kind.sym("x", free), ca.vertcat(*parameters)
        self.point = ca.vertcat(self.x / self.variables, held)


def parameters(subproblem: Subproblem, point: Floats) -> Floats:
    """The held columns of `point`, the functions' data and the scaling, as the NLP takes them."""
    problem, scaling, free = subproblem.problem, subproblem.scaling, subproblem.n_free
    scales = [scaling.objective], scaling.rows, scaling.variables[:free]
    return np.concatenate([point[free:], problem.terms.data, problem.rows.data, *scales])


def nlp_of(problem: Problem, free: int) -> Nlp:
    """Serves every problem with the structure of `problem`, whose first `free` columns move."""
    if len(problem.terms.entry_column) + len(problem.rows.entry_column) > _MAX_EXPANDED:
        return _assembled(problem, free)
    s = _Symbols(ca.SX, problem, free)
    f = ca.densify(s.objective * ca.sum1(problem.terms.symbolic(s.point, s.term_data)))
    g = ca.densify(s.rows * problem.rows.symbolic(s.point, s.row_data))
    return Nlp({"x": s.x, "p": s.p, "f": f, "g": g}, {})


def _assembled(problem: Problem, free: int) -> Nlp:
    terms, rows, m = problem.terms, problem.rows, problem.n_rows
    s, lam_f, lam_g = _Symbols(ca.MX, problem, free), ca.MX.sym("lam_f"), ca.MX.sym("lam_g", m)
    unscale = ca.diag(1 / s.variables)

    def of_terms(order: int) -> ca.MX:
        return s.objective * _by_element(terms, s.point, s.term_data, order, ca.MX.ones(len(terms)))

    def of_rows(order: int, weights: ca.MX) -> ca.MX:
        return _by_element(rows, s.point, s.row_data, order, weights)

    f = ca.densify(s.objective * ca.sum1(s.term_data[: len(terms), 0]) + ca.sum1(of_terms(0)))
    sums = _summed(of_rows(0, s.rows), rows.element_function, 0 * rows.element_function, (m, 1))
    g = ca.densify(s.rows * s.row_data[:m, 0] + sums)
    gradient = _summed(of_terms(1), terms.entry_column, 0 * terms.entry_column, (free, 1))
    jacobian = _summed(of_rows(1, s.rows), rows.entry_function, rows.entry_column, (m, free))
    pairs = np.hstack([terms.hessian_entries, rows.hessian_entries])
    curvature = ca.vertcat(lam_f * of_terms(2), of_rows(2, lam_g * s.rows))
    hessian = _summed(curvature, pairs.min(axis=0), pairs.max(axis=0), (free, free))
    point = {"x": s.x, "p": s.p}

    def function(name: str, inputs: dict[str, ca.MX], **outputs: ca.MX) -> ca.Function:
        return ca.Function(name, [*inputs.values()], [*outputs.values()], [*inputs], [*outputs])

    derivatives = {
        "grad_f": function("nlp_grad_f", point, f=f, grad=ca.densify(unscale @ gradient)),
        "jac_g": function("nlp_jac_g", point, g=g, jac=jacobian @ unscale),
        "hess_lag": function(
            "nlp_hess_l",
            {**point, "lam_f": lam_f, "lam_g": lam_g},
            hess=unscale @ hessian @ unscale,
        ),
    }
    return Nlp({**point, "f": f, "g": g}, derivatives)


def _by_element(functions: Functions, x: ca.MX, data: ca.MX, order: int, weights: ca.MX) -> ca.MX:
    """As `Functions` gives elements' values or derivatives, times their functions' `weights`."""
    at, parts, calls = len(functions), [ca.MX(0, 1)], functions.box_calls
    of_boxes = {e: v for call in calls if order < 2 for e, v in call.symbolic(x, order).items()}
    element_weights: list[ca.MX] = []
    first = 0
    for group in functions.groups:
        check_deadline()
        count, size = len(group), group.constants.size
        weight = (data[at : at + count, 0] * weights[group.function.tolist(), 0]).T
        variables = ca.reshape(x[group.columns.T.ravel().tolist(), 0], len(group.columns), count)
        constants = ca.reshape(data[at + count : at + count + size, 0], size // count, count)
        at, first = at + count + size, first + count
        element_weights.append(weight.T)
        if group.shape.box_function:
            if order < 2:
                values = ca.horzcat(*(of_boxes[i] for i in range(first - count, first)))
                parts.append(ca.vec((ca.repmat(weight, values.size1(), 1) * values).T))
            continue
        if group.shape == LINEAR:
            parts += [[weight * variables, weight, ca.MX(1, 0)][order].T]
            continue
        values = kernel(group.shape).derivative(order).function.map(count)(variables, constants)
        if values.numel():
            # A coefficient of zero switches an element off, even where it is undefined.
            repeated = ca.repmat(weight, values.size1(), 1)
            parts.append(ca.vec(ca.if_else(repeated, repeated * values, 0).T))
    if order == 2:
        parts += (call.symbolic_hessian(x, ca.vertcat(*element_weights)) for call in calls)
    return ca.vertcat(*parts)


def _summed(values: ca.MX, rows: Ints, columns: Ints, shape: tuple[int, int]) -> ca.MX:
    """The sparse matrix that adds up `values` at these places, less those outside `shape`."""
    inside = np.flatnonzero((rows < shape[0]) & (columns < shape[1]))
    pattern = Assembler(columns[inside], rows[inside], shape[::-1]).pattern
    slots = np.unique(
        columns[inside].astype(np.int64) * shape[0] + rows[inside], return_inverse=True
    )[1]
    adding = sp.csc_matrix((np.ones(len(inside)), (slots, inside)), (pattern.nnz, len(rows)))
    sparsity = ca.Sparsity(*shape, pattern.indptr.tolist(), pattern.indices.tolist())
    return ca.MX(sparsity, ca.densify(ca.DM(adding) @ values))
