"""The master's quadratic model of the augmented Lagrangian, in the targets and the multipliers.

Let F(t, v) be the sum of the blocks' optimal values. A solution is a saddle point of F: a minimum
over consistent targets t, and a maximum over multipliers v that cancel. Each link is scaled by the
root of its penalty. With the gap c = x - t, the gradient of F is then -c in t and c in v. The
blocks' sensitivity R gives its Hessian, since x moves by R (dt - dv).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, entry_rows, largest
from pyomo_decomp.algebra.factorisation import Factorisation
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.methods.consensus.links import Links
from pyomo_decomp.methods.consensus.state import Sample, TrustRegion

# Dense if there are few links, and otherwise sparse.
Matrix = Any
Solve = Callable[[Floats], Floats]

# Rounding in the sensitivities hides any smaller curvature.
LEAST_DAMPING = 1e-10
# The first dampings to try once the model proves not to be convex.
_CONVEXIFYING = 1e-6, 1e-8
# A step that is longer than its radius by no more than these factors is cut back, not damped more.
_TANGENTIAL_EXCESS, _NORMAL_EXCESS = 2.0, 3.0
_MAX_FACTORISATIONS = 40
# Up to this size, or from this density, dense factorisation is the quicker.
_DENSE_SIZE, _DENSE_SHARE = 200, 0.2


def norm(vector: Floats) -> float:
    return float(np.linalg.norm(vector))


class Step(NamedTuple):
    """Scaled changes of the targets and the multipliers."""

    targets: Floats
    multipliers: Floats

    def excess(self, region: TrustRegion) -> float:
        """How many times too long the step is for `region`; at least one."""
        primal, dual = norm(self.targets), norm(self.multipliers)
        return max(primal / region.radius, dual / region.dual_radius, 1.0)


class TrustedStep(NamedTuple):
    """A step, and whether it does all that Newton's would for consistency and for optimality."""

    step: Step
    consistent: bool
    optimal: bool


class Prediction(NamedTuple):
    """The links' values, and the slope and the sum of the blocks' own objectives there."""

    values: Floats
    slope: Floats
    objective: float


class Subspaces:
    """Sparse bases for the scaled changes that keep targets consistent and multipliers balanced."""

    def __init__(self, links: Links, penalty: Floats) -> None:
        self.links, self.penalty, self.root = links, penalty, penalty**0.5
        quantity, every = links.quantity, np.arange(len(links))
        self._in_sum = in_sum = links.is_sum[quantity]
        weight = np.where(in_sum, 1 / self.root, self.root)
        self._unit = weight / links.by_quantity(weight**2)[quantity] ** 0.5
        together = sp.csc_array((self._unit, (every, quantity)), (len(links), len(links.size)))
        # Differences along a binary tree are as sparse as along a chain, and better conditioned.
        order = np.argsort(quantity, kind="stable")
        first = np.searchsorted(quantity[order], quantity[order])
        further = every > first
        child, parent = order[further], order[(first + (every - first - 1) // 2)[further]]
        length, column = np.hypot(weight[child], weight[parent]), np.arange(len(child))
        entries = np.concatenate([weight[parent] / length, -weight[child] / length])
        places = np.concatenate([child, parent]), np.tile(column, 2)
        apart = sp.csc_array((entries, places), (len(links), len(child)))
        self.targets: Matrix = sp.hstack(
            [together[:, ~links.is_sum], apart[:, in_sum[child]]], "csr"
        )
        self.multipliers: Matrix = sp.hstack(
            [together[:, links.is_sum], apart[:, ~in_sum[child]]], "csr"
        )
        if len(links) <= _DENSE_SIZE:
            self.targets, self.multipliers = self.targets.toarray(), self.multipliers.toarray()
        self.target_gram = self.targets.T @ self.targets
        self.multiplier_gram = self.multipliers.T @ self.multipliers

    def inconsistency(self, scaled: Floats) -> Floats:
        """The part of a scaled vector that no change of the targets removes."""
        along = self._unit * self.links.by_quantity(self._unit * scaled)[self.links.quantity]
        return np.where(self._in_sum, along, scaled - along)


class QuadraticModel:
    """About one sample. `gap` is scaled, and `inconsistency` is its primal part."""

    def __init__(self, spaces: Subspaces, sample: Sample) -> None:
        self.spaces, self._sample, pairs, root = spaces, sample, spaces.links.pairs, spaces.root
        self.gap = root * (sample.values - sample.targets)
        self.inconsistency = spaces.inconsistency(self.gap)
        self.sizes = np.maximum(spaces.links.size[spaces.links.quantity], np.abs(sample.targets))
        self.relative_inconsistency = largest(self.inconsistency / root / self.sizes)
        scaled = sample.inverse_hessian * root[pairs.indices] * root[entry_rows(pairs)]
        # A variable that is fixed in its block would otherwise fill the matrix with nothing.
        scaled[np.abs(scaled) < LEAST_DAMPING**2] = 0.0
        self.response = sp.csr_array(
            (scaled, pairs.indices.copy(), pairs.indptr.copy()), pairs.shape
        )
        self.response.eliminate_zeros()
        targets, multipliers = spaces.targets, spaces.multipliers
        to_targets = self.response @ targets
        self._primal = spaces.target_gram - targets.T @ to_targets
        self._cross = multipliers.T @ to_targets
        self._dual = multipliers.T @ (self.response @ multipliers)

    def predict(self, step: Step) -> Prediction:
        sample, root, shift = self._sample, self.spaces.root, step.targets - step.multipliers
        move, slope = self.response @ shift, -(sample.multipliers / root + self.gap)
        objective = sample.objective + float(move @ (slope + (shift - move) / 2))
        return Prediction(sample.values + move / root, (slope + shift - move) * root, objective)

    def factor(self, damping: float, dual_damping: float) -> Callable[[Floats], Step] | None:
        """Gives the damped Newton step that removes a gap; None unless it leads to a minimum.

        Dampings of one give about a step of ADMM, and of zero Newton's.
        """
        check_deadline()
        spaces = self.spaces
        targets, multipliers = spaces.targets, spaces.multipliers
        primal = self._primal + damping * spaces.target_gram
        dual = self._dual + dual_damping * spaces.multiplier_gram
        solve = _saddle_solver(primal, self._cross, dual)
        if solve is None:
            return None

        def step(gap: Floats) -> Step:
            solved = solve(np.concatenate([targets.T @ gap, -(multipliers.T @ gap)]))
            count = targets.shape[1]
            return Step(targets @ solved[:count], multipliers @ solved[count:])

        return step

    def trusted_step(self, gap: Floats, region: TrustRegion) -> TrustedStep:
        """A normal step that removes the inconsistency, plus a tangential step for the rest.

        Each is held to `region`, which is left with the dampings that this took.
        """
        inconsistency, nothing = self.spaces.inconsistency(gap), np.zeros(len(gap))
        found = TrustedStep(Step(nothing, nothing), False, False)
        damping = max(region.damping / 100, LEAST_DAMPING)
        dual_damping = max(region.dual_damping / 1000, LEAST_DAMPING)
        for _ in range(_MAX_FACTORISATIONS):
            solve = self.factor(damping, dual_damping)
            if solve is None:
                damping = max(5 * damping, _CONVEXIFYING[0])
                # Rounding can also leave a response slightly negative, which only this repairs.
                dual_damping = max(dual_damping, _CONVEXIFYING[1], damping / 1e5)
                continue
            normal, tangential = solve(inconsistency), solve(gap - inconsistency)
            excess, tangential_excess = normal.excess(region), tangential.excess(region)
            parts = np.array(normal) / excess + np.array(tangential) / tangential_excess
            remains = dual_damping * norm(normal.multipliers) > norm(inconsistency) / 2
            length, slope = norm(tangential.targets), float(tangential.targets @ gap)
            damped = damping > _CONVEXIFYING[0] and damping * length**2 > slope / 2
            optimal = tangential_excess == 1 and not damped
            found = TrustedStep(Step(*parts), excess == 1 and not remains, optimal)
            if length > _TANGENTIAL_EXCESS * region.radius:
                # Hebden's iteration, which approaches the radius from outside.
                rate = float(tangential.targets @ solve(tangential.targets).targets) / length**2
                damping += (length / region.radius - 1) / rate if rate > 0 else 4 * damping
            elif excess > _NORMAL_EXCESS and dual_damping < 1:
                # Less than a few per cent of this would not shorten the step at all.
                effective = norm(inconsistency) / max(norm(normal.multipliers), 1e-300)
                dual_damping = min(1.0, max(dual_damping * excess, 0.03 * effective))
            else:
                break
        region.damping, region.dual_damping = damping, dual_damping
        return found


def _saddle_solver(primal: Matrix, cross: Matrix, dual: Matrix) -> Solve | None:
    """For [[primal, cross'], [cross, -dual]], if it has a positive eigenvalue for each target."""
    count, size = primal.shape[0], primal.shape[0] + dual.shape[0]
    if not sp.issparse(primal):
        return _dense_solver(primal, cross, dual)
    if primal.nnz + 2 * cross.nnz + dual.nnz > _DENSE_SHARE * size**2:
        return _dense_solver(primal.toarray(), cross.toarray(), dual.toarray())
    matrix = sp.block_array([[primal, cross.T], [cross, -dual]], format="csc")
    upper = sp.triu(matrix, format="csc")
    upper.sort_indices()
    factors = Factorisation(upper)
    if factors.factor(upper.data) != count:
        return None

    def refined(right: Floats) -> Floats:
        solved = factors.solve(right)
        return solved + factors.solve(right - matrix @ solved)

    return refined


def _dense_solver(primal: Floats, cross: Floats, dual: Floats) -> Solve | None:
    try:
        first = la.cho_factor(dual, check_finite=False)
        eliminated = la.cho_solve(first, cross, check_finite=False)
        second = la.cho_factor(primal + cross.T @ eliminated, check_finite=False)
    except la.LinAlgError:
        return None

    def solve(right: Floats) -> Floats:
        top, bottom = np.split(right, [len(primal)])
        upper = la.cho_solve(second, top + eliminated.T @ bottom, check_finite=False)
        lower = eliminated @ upper - la.cho_solve(first, bottom, check_finite=False)
        return np.concatenate([upper, lower])

    return solve
