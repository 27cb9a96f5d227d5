"""A batch's side of the barrier problem, in scaled units.

    min f(x) - mu * sum(log(distances to bounds))   with   rows(x) + sum(sign * slack) = target

The unknown w is the variables, then the slacks: one for each inequality that the batch owns.
Every batch that holds a shared variable or row moves its copy in the same way.
"""

from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, dot, largest, sum_by
from pyomo_decomp.algebra.factorisation import ELIMINATION_ERROR
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.products import Entries
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.batches.batch import Batch, BatchPoint, Evaluation, hessian_entries
from pyomo_decomp.batches.reductions import Norms, maximum, minimum, total
from pyomo_decomp.methods.newton.bounds import Bounds, fraction_to_boundary, near_central
from pyomo_decomp.methods.newton.condensed import CondensedBlocks

# Without pivoting the diagonal is shifted, so that any order of elimination works.
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-9, 1e-10
# Beyond this size, a variable or multiplier has a small pivot, which the shift must stay below.
_LARGE = 1e3
# The curvature of a slack with no bound near.
_LEAST_CURVATURE = 1e-20


class Unknowns(NamedTuple):
    """A value of w, with the functions there."""

    w: Floats
    at: Evaluation
    residual: Floats
    distances: Floats


class PrimalDual(NamedTuple):
    """An iterate, or a step: unknowns, row multipliers, and a multiplier for each finite bound."""

    w: Floats
    y: Floats
    z: Floats


class Trial(NamedTuple):
    """The barrier objective, and the norms of the rows' residual."""

    merit: float
    infeasibility: Norms


class BarrierErrors(NamedTuple):
    """An iterate's optimality errors. The products are of bound multipliers and distances."""

    trial: Trial
    of_variables: Norms
    of_slacks: float
    largest_product: float
    smallest_product: float
    multiplier_sum: float
    multiplier_count: int


class Direction(NamedTuple):
    """The merit's slope along a step, the longest lengths that the bounds allow, and its size."""

    slope: float
    primal_length: float
    dual_length: float
    relative_size: float
    multiplier_size: float


def constant_rows(problem: Problem) -> Mask:
    return np.bincount(problem.rows.element_function, minlength=problem.n_rows) == 0


def equalities(problem: Problem) -> Mask:
    """A constant row has nothing to move, and the loop has checked it. It gets a free slack."""
    return (problem.row_lower == problem.row_upper) & ~constant_rows(problem)


class Barrier:
    """A step is kept under a name, so that a correction need not replace the Newton step."""

    objective_weight = 1.0

    def __init__(
        self, batch: Batch, scaling: Scaling, bounds: Bounds, slack_row: Ints, slack_sign: Floats
    ) -> None:
        problem, rows = batch.problem, batch.problem.rows
        self.batch, self.scaling, self.bounds, self.n = batch, scaling, bounds, problem.n_variables
        self.slack_row, self.slack_sign = slack_row, slack_sign
        equal = equalities(problem) & batch.rows.owned
        self._target = np.where(equal, scaling.scale_rows(problem.row_lower), 0.0)
        self._free = (bounds.lower < bounds.upper).astype(float)
        first, second = hessian_entries(problem)
        free = self._free
        self._hessian_factors = scaling.hessian_factors(first, second) * free[first] * free[second]
        self._jacobian_factors = free[rows.entry_column] * scaling.jacobian_factors(
            rows.entry_function, rows.entry_column
        )
        self._transposed = Entries(rows.entry_column, rows.entry_function, (self.n, len(rows)))
        # A function may be infinitely steep at a bound that is not relaxed.
        unrelaxed = np.zeros(len(free), bool)
        unrelaxed[bounds.at] = bounds.give[bounds.at] == 0
        entries = np.flatnonzero((first == second) & unrelaxed[first] & bool(self.objective_weight))
        self._steep_diagonal = first[entries], entries
        self._steps: dict[str, PrimalDual] = {}
        self.mu = 0.0

    @property
    def _system(self) -> CondensedBlocks:
        return self.batch.roles[CondensedBlocks.__name__]

    def evaluate(self, w: Floats, at: Evaluation | None = None) -> Unknowns:
        at = at or Evaluation(self.batch.problem, self.scaling.unscale_variables(w[: self.n]))
        slacks = self._by_row(self.slack_sign * w[self.n :])
        residual = self.scaling.scale_rows(at.rows) + slacks - self._target
        residual[self.batch.lifted_rows] *= 0.0  # only rounding, unless it is undefined
        return Unknowns(w, at, residual, self.bounds.distances(w))

    def _by_row(self, by_slack: Floats) -> Floats:
        return sum_by(self.slack_row, by_slack, len(self._target))

    def objective(self, unknowns: Unknowns) -> float:
        return self.scaling.scale_objective(float(unknowns.at.terms.sum()))

    def objective_gradient(self) -> Floats:
        gradient = self.scaling.scale_gradient(self.here.at.gradient)
        return np.concatenate([gradient, np.zeros(len(self.slack_row))])

    def objective_curvature(self) -> Floats | float:
        """A diagonal to add to the Hessian."""
        return 0.0

    def judge(self, unknowns: Unknowns) -> Trial:
        merit = self.objective(unknowns) + self.mu * self.bounds.term(unknowns.distances)
        return Trial(total(merit), self.batch.rows.norms(unknowns.residual))

    def move_to(self, here: Unknowns, y: Floats, z: Floats) -> None:
        self.here, self.y, self.z = here, y, z
        self._jacobian = here.at.partials * self._jacobian_factors
        if not np.isfinite(self._jacobian.sum()):  # infinitely steep, but only where it is fixed
            self._jacobian[self._jacobian_factors == 0] = 0.0
        of_rows = self._transposed.times(self._jacobian, y)
        self._row_gradient = np.concatenate([of_rows, self.slack_sign * y[self.slack_row]])
        self._gradient = np.where(self._free, self.objective_gradient(), 0.0)
        self.publish()

    def publish(self) -> None:
        """Show the check this iterate, within the model's own bounds."""
        at, x = self.here.at, self.batch.problem.clip(self.here.at.x)
        if not (x == at.x).all():
            at = Evaluation(self.batch.problem, x)
        self.batch.current = BatchPoint(at, self.scaling.unscale_multipliers(self.y))

    def lagrangian_gradient(self) -> Floats:
        """Without the bound multipliers."""
        return self._gradient + self._row_gradient

    def errors(self) -> BarrierErrors:
        bounds, owned = self.bounds, self.batch.rows.owned
        dual = self.lagrangian_gradient() - bounds.dual_term(self.z)
        products = self.z * self.here.distances
        return BarrierErrors(
            self.judge(self.here),
            self.batch.variables.norms(dual[: self.n]),
            maximum(largest(dual[self.n :])),
            maximum(products.max(initial=0.0)),
            minimum(products.min(initial=np.inf)),
            total(dot(np.abs(self.y), owned) + dot(self.z, bounds.weight)),
            total(np.count_nonzero(owned) + np.count_nonzero(bounds.weight)),
        )

    def set_mu(self, mu: float) -> None:
        self.mu = mu
        w = self.bounds.tighten(self.here.w, mu)
        if w is self.here.w:
            self.here = self.here._replace(distances=self.bounds.distances(w))
        else:
            self.move_to(self.evaluate(w), self.y, self.z)

    def linearise(self, with_hessian: bool) -> None:
        """Give the system the matrix of this iterate, and make the Newton step the one to solve."""
        if with_hessian:
            y = self.scaling.unscale_multipliers(self.y)
            self._set_entries(
                self.here.at.hessian(self.objective_weight, y) * self._hessian_factors
            )
        else:
            self._set_entries(np.zeros(len(self._hessian_factors)))
        distances = self.here.distances
        self._curvature = self.bounds.curvature(distances, self.z) + self.objective_curvature()
        self._merit_gradient = self._gradient + self.mu * self.bounds.term_gradient(distances)
        self._dual_right = self._merit_gradient + self._row_gradient
        self._primal_right = self.here.residual

    def linearise_for_multipliers(self) -> None:
        """The least-squares problem for the multipliers, in place of the Newton step."""
        self._set_entries(np.zeros(len(self._hessian_factors)))
        self._curvature = self.bounds.owned.astype(float)
        self._dual_right = self.lagrangian_gradient() - self.bounds.dual_term(self.z)
        self._merit_gradient, self._primal_right = self._dual_right, np.zeros(len(self.y))

    def _set_entries(self, hessian: Floats) -> None:
        self._system.set_entries(hessian, self._jacobian)
        self._hessian = hessian
        self._squares, rows = self._jacobian**2, self.batch.problem.rows.entry_function
        self._row_norms = np.sqrt(np.maximum(sum_by(rows, self._squares, len(self.y)), 1.0))

    def largest_curvature(self) -> float:
        return maximum(largest(self._hessian))

    def regularise(self, primal: float, dual: float) -> None:
        """Complete the matrix with these multiples of the identity, and eliminate the slacks."""
        n, owned, system = self.n, self.bounds.owned, self._system
        curvature = self._curvature + owned * (primal + 1 - self._free)
        curvature[self.batch.lifted_columns] = 0.0  # they only follow the other variables
        if primal and len(self._steep_diagonal[0]):
            curvature += self._steep_curvature()
        self._compliance = 1 / np.maximum(curvature[n:], _LEAST_CURVATURE)
        of_rows = -self._by_row(self._compliance) - dual * self.batch.rows.owned
        shift = 0.0 if system.pivoted else self._shift(of_rows)
        system.set_diagonal(np.concatenate([curvature[:n], of_rows]), shift)

    def _steep_curvature(self) -> Floats:
        """Reverses a steep variable's own negative curvature, as at x**0.6 near zero.

        A multiple of the identity large enough for that would freeze all the other variables.
        """
        columns, entries = self._steep_diagonal
        own = sum_by(columns, self._hessian[entries], len(self._curvature))
        return np.where(own + self._curvature < 0, -2 * own, 0.0)

    def _shift(self, of_rows: Floats) -> Floats:
        # In proportion to a row's norm, it disturbs about as much as the rounding that it leaves.
        dual = -_DUAL_SHIFT * self._row_norms / np.maximum(1.0, np.abs(self.y) / _LARGE)
        primal = _PRIMAL_SHIFT / np.maximum(1.0, np.abs(self.here.w[: self.n]) / _LARGE) ** 2
        primal += self._transposed.times(self._squares, ELIMINATION_ERROR / -(of_rows + dual))
        return np.concatenate([primal, dual])

    def load_right(self) -> None:
        n, dual = self.n, self._dual_right
        eliminated = self._by_row(self.slack_sign * self._compliance * dual[n:])
        self._system.set_right(np.concatenate([-dual[:n], eliminated - self._primal_right]))

    def correct_right(self, length: float) -> None:
        """Aim the next solve at a second-order correction of the last trial, of this `length`."""
        self._primal_right = length * self._primal_right + self._tried.residual

    def direction(self, name: str) -> Direction:
        """Keep the system's solution as the step `name`."""
        n, here, bounds, solution = self.n, self.here, self.bounds, self._system.solution
        dy = solution[n:]
        slacks = -self._compliance * (self._dual_right[n:] + self.slack_sign * dy[self.slack_row])
        dw = np.concatenate([solution[:n], slacks]) * self._free
        dz = bounds.multiplier_step(here.distances, self.z, dw, self.mu)
        self._steps[name] = PrimalDual(dw, dy, dz)
        return Direction(
            total(dot(self._merit_gradient, dw)),
            minimum(bounds.longest_step(here.distances, dw, self.mu)),
            minimum(fraction_to_boundary(self.z, dz, self.mu)),
            maximum(largest(dw / (1 + np.abs(here.w)))),
            maximum(largest(dy)),
        )

    def trial(self, name: str, length: float) -> Trial:
        return self.trial_at(self.along(name, length))

    def along(self, name: str, length: float) -> Floats:
        return self.here.w + length * self._steps[name].w

    def trial_at(self, w: Floats) -> Trial:
        self._tried = self.evaluate(w)
        return self.judge(self._tried)

    def accept(self, name: str, length: float, dual_length: float) -> BarrierErrors:
        """Move to the last trial."""
        step, tried = self._steps[name], self._tried
        z = near_central(self.z + dual_length * step.z, tried.distances, self.mu)
        self.move_to(tried, self.y + length * step.y, z)
        return self.errors()

    def accept_multipliers(self, name: str) -> None:
        self.move_to(self.here, self.y + self._steps[name].y, self.z)

    def remember(self, name: str) -> None:
        """Keep this iterate and the step `name`, for `go_back`."""
        self._remembered = self.here, self.y, self.z, self._steps[name]

    def go_back(self, name: str) -> BarrierErrors:
        here, y, z, self._steps[name] = self._remembered
        self.move_to(here, y, z)
        return self.errors()
