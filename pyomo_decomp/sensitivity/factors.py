"""Factors of the KKT matrix on an active set, and what is singular about it."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, dot, largest
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.errors import ModelError
from pyomo_decomp.sensitivity.matrix import KKTSystem, Linearisation, Refined
from pyomo_decomp.sensitivity.symmetric import Symmetric

_EQUILIBRATION_PASSES = 3
# A matrix that a relative change of this size in its entries makes singular counts as singular.
_NEARLY_SINGULAR = 1e-12
# What is added to the diagonal of a singular, equilibrated matrix. More is negative curvature.
_REGULARISATION = 1e-10
_GROWTH, _MOST_REGULARISATION = 8, 1e3
_BISECTIONS, _INVERSE_ITERATIONS = 12, 3
# A rough solution leaves this share of its right-hand side, far less than a singular matrix does.
_ROUGH = 3e-6
# An inverse that one correction changes by less than this is right to about its square.
_SMALL_CORRECTION = 3e-5
# Rough solutions must be kept until all are known, so more than this many are refined instead.
_MOST_KEPT = 16
# A node with less than this share of a null vector takes no part in it.
TAKES_PART = 1e-6


class Factors:
    """For the `unknown` nodes: the variables that no bound holds, and the active rows.

    A singular or indefinite matrix is regularised, and then has a `null_vector`.
    """

    def __init__(
        self, system: KKTSystem, at: Linearisation, unknown: Mask, scaling: Scaling
    ) -> None:
        self._system, self._matrix, self.unknown = system, at.matrix, unknown
        self.scale = _equilibration(at.magnitudes, _first_scale(scaling) * unknown)
        self._random = np.random.default_rng(0).standard_normal(system.size) * unknown
        for primal, dual in _regularisations():
            if self._factor(primal, dual):
                self.is_regular, self.is_indefinite = not dual, primal > _GROWTH * _REGULARISATION
                self._primal = primal
                return
        raise _breakdown()

    def _factor(self, primal: float, dual: float) -> bool:
        """Whether the matrix, regularised by this much, is safely that of a strict minimum."""
        system, unknown = self._system, self.unknown
        diagonal = np.where(
            system.is_variable, np.where(unknown, primal, 1.0), np.where(unknown, -dual, -1.0)
        )
        if not system.factor(self._matrix, self.scale, diagonal):
            return False
        if (probe := system.solve(self._random, _ROUGH * largest(self._random))) is None:
            return False
        self._probe = probe.solution
        return self._effect(self._matrix.magnitudes) * _NEARLY_SINGULAR < 1

    def negative_curvature(self) -> Floats:
        """A direction of it: the null vector at the least regularisation. Spoils the factors."""
        too_little, enough = self._primal / _GROWTH, self._primal
        for _ in range(_BISECTIONS):
            middle = (too_little + enough) / 2
            if self._factor(middle, _REGULARISATION):
                enough = middle
            else:
                too_little = middle
        self._factor(enough, _REGULARISATION)
        return self.null_vector

    def _effect(self, change: Symmetric) -> float:
        """Of a `change` in the entries' magnitudes, on the solution for a random right-hand side.

        It is relative, and does not depend on scaling if the matrix is near singular, since the
        solution is then nearly a null vector.
        """
        sizes, work = np.abs(self._probe) * self.scale, self._probe * self._random
        n = self._system.n
        typical = max(abs(work[:n].sum()) + abs(work[n:].sum()), dot(work, work) ** 0.5)
        return dot(sizes, change @ sizes) / typical if typical else 0.0

    def error_at(self, other: Linearisation) -> float:
        """The relative error of taking these factors for those of the matrix at `other`."""
        change = (other.matrix - self._matrix).magnitudes
        error = change.scaled(self.scale).largest()
        # A regularised matrix is meant to be sensitive along its null vectors.
        if self.is_regular:
            return max(error, self._effect(change))
        return error

    def _solve_scaled(self, right: Floats, negligible: Floats | float = 0.0) -> Refined:
        if not right.any():
            return Refined(right, right)
        if (found := self._system.solve(right, negligible)) is None:
            raise _breakdown()
        return found

    def solve(self, right: Floats, uncertainty: Floats | float = 0.0) -> Floats:
        """The other nodes' right-hand sides are ignored, and their solutions are zero.

        A residual within the `uncertainty` of `right` is not refined.
        """
        right = np.where(self.unknown, right, 0.0) * self.scale
        return self._solve_scaled(right, uncertainty * self.scale).solution * self.scale

    def inverse(self, nodes: Ints) -> Floats:
        """These rows and columns of the inverse matrix."""
        if len(nodes) <= _MOST_KEPT and (corrected := self._corrected_inverse(nodes)) is not None:
            inverse = corrected
        else:
            inverse = np.array([self._solve_scaled(self._unit(i)).solution[nodes] for i in nodes])
        return (inverse + inverse.T) / 2 * np.outer(self.scale[nodes], self.scale[nodes])

    def _corrected_inverse(self, nodes: Ints) -> Floats | None:
        """From rough columns X with residuals R: adding X'R leaves the error R'K^-1 R.

        None if that correction is so large that its square may matter.
        """
        columns = [self._solve_scaled(self._unit(node), _ROUGH) for node in nodes]
        rough = np.array([column.solution[nodes] for column in columns])
        correction = np.array([[dot(a.residual, b.solution) for b in columns] for a in columns])
        sizes = np.sqrt(np.abs(rough.diagonal()))
        is_small = np.abs(correction) <= _SMALL_CORRECTION * np.outer(sizes, sizes)
        return rough + correction if is_small.all() else None

    def _unit(self, node: int) -> Floats:
        unit = np.zeros(len(self.scale))
        unit[node] = self.unknown[node]
        return unit

    @cached_property
    def null_vector(self) -> Floats:
        """A random one, by inverse iteration, in equilibrated units; `scale` gives the user's."""
        vector = self._probe
        for _ in range(_INVERSE_ITERATIONS):
            vector = self._solve_scaled(vector / largest(vector)).solution
        vector = vector / largest(vector)
        return np.where(np.abs(vector) > TAKES_PART, vector, 0.0)


def _regularisations() -> Iterator[tuple[float, float]]:
    """Of the Hessian, and of the rows."""
    yield 0.0, 0.0
    yield 0.0, _REGULARISATION
    primal = _REGULARISATION
    while primal <= _MOST_REGULARISATION:
        yield primal, _REGULARISATION
        primal *= _GROWTH


def _first_scale(scaling: Scaling) -> Floats:
    """The solve's scaling, as factors for both sides of the matrix."""
    root = np.sqrt(scaling.objective)
    return np.concatenate([root / scaling.variables, scaling.rows / root])


def _equilibration(magnitudes: Symmetric, scale: Floats) -> Floats:
    """Ruiz's iteration, which brings the sum of each row's magnitudes near one."""
    for _ in range(_EQUILIBRATION_PASSES):
        sums = scale * (magnitudes @ scale)
        scale = scale / np.sqrt(np.where(sums > 0, sums, 1.0))
    return scale


def _breakdown() -> ModelError:
    return ModelError(
        "The KKT matrix at the solution is too ill-conditioned to solve with. Give the model "
        "scaling_factor suffixes, and solve it again."
    )
