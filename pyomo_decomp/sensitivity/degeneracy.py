"""Says, in the user's names, what makes a derivative at a solution doubtful or undefined."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints
from pyomo_decomp.errors import ModelError
from pyomo_decomp.read.model import Reading
from pyomo_decomp.sensitivity.active_set import Polished
from pyomo_decomp.sensitivity.arguments import label
from pyomo_decomp.sensitivity.factors import TAKES_PART
from pyomo_decomp.sensitivity.matrix import STEEP

logger = logging.getLogger("pyomo_decomp.sensitivity")

_LISTED = 4
# If Newton's steps still change the matrix by this much, they converge linearly: it is singular.
_NOT_SETTLED = 1e-2
# The relative error above which an answer comes with a warning.
_INACCURATE = 1e-5


def first_few(phrases: Sequence[str], count: int) -> str:
    """The first few of `count` things."""
    shown = ", ".join(phrases[:_LISTED])
    return f"{shown} and {count - _LISTED:,} more" if count > _LISTED else shown


def quoted(components: Sequence[Any]) -> str:
    return first_few([label(component) for component in components[:_LISTED]], len(components))


def warn_of_kinks(components: Sequence[Any]) -> None:
    if distinct := list({id(component): component for component in components}.values()):
        logger.warning(
            "A parameter is exactly at a kink or a jump of %s, as where a bound equals its "
            "domain's, or abs is given zero. The answer may hold for one direction of change "
            "alone, or for neither. Move the parameter a little, and solve again.",
            quoted(distinct),
        )


class Degeneracy:
    def __init__(self, reading: Reading, polished: Polished) -> None:
        self._reading, self._polished, self._n = reading, polished, reading.problem.n_variables

    def _components(self, nodes: Ints) -> list[Any]:
        reading, n = self._reading, self._n
        return [reading.variables[i] if i < n else reading.constraints[i - n] for i in nodes]

    def _limits(self, nodes: Ints) -> str:
        first = nodes[:_LISTED]
        phrases = [
            f"the bound of {c.name!r}" if node < self._n else f"constraint {c.name!r}"
            for node, c in zip(first, self._components(first), strict=True)
        ]
        return first_few(phrases, len(nodes))

    def _moving(self, direction: Floats) -> str:
        """The variables that move in an equilibrated `direction`, furthest first."""
        sizes = np.abs(direction[: len(self._reading.user_variables)])
        nodes = np.flatnonzero(sizes > TAKES_PART * sizes.max(initial=0.0))
        return quoted(self._components(nodes[np.argsort(-sizes[nodes], kind="stable")]))

    def require_strict_minimum(self) -> None:
        """Raise for what spoils every derivative."""
        polished = self._polished
        factors, steep = polished.factors, np.array(polished.at.matrix.places_of(STEEP))
        steep = steep[:, factors.unknown[steep].all(axis=0)]
        if steep.size:
            variable, row = self._components(steep[:, 0])
            raise ModelError(
                f"Constraint {row.name!r} is infinitely steep in {variable.name!r} at the "
                "solution, which therefore has no derivative. Smooth it, or bound the variable."
            )
        if polished.undecided.any():
            raise ModelError(
                f"It cannot be told whether {self._limits(np.flatnonzero(polished.undecided))} "
                "hold the solution, which is degenerate. Remove the redundant ones, or solve with "
                "a smaller tol."
            )
        if factors.is_indefinite:
            raise ModelError(
                "The point is not a minimum: the objective curves downwards as "
                f"{self._moving(factors.negative_curvature())} move. Try another start."
            )
        if not polished.error <= _NOT_SETTLED:
            step = np.divide(
                polished.step, factors.scale, where=factors.unknown, out=factors.scale * 0
            )
            raise ModelError(
                "The KKT matrix is singular at the solution, where Newton's method does not settle "
                f"{self._moving(step) or 'the multipliers'}: the objective has no curvature there, "
                "or a constraint has no slope. Reformulate those terms, or fix the variables."
            )

    def _singularity(self) -> str:
        """What a null vector shows, and the remedy."""
        polished, n = self._polished, self._n
        null, sentences = polished.factors.null_vector, []
        if null[:n].any():
            sentences.append(
                f"The reduced Hessian is singular: the solution does not determine "
                f"{self._moving(null)}. Fix as many variables as are redundant, or add data."
            )
        if null[n:].any():
            combination = np.concatenate([np.zeros(n), (null * polished.factors.scale)[n:]])
            left = np.abs(polished.at.matrix @ combination)
            bounds = left > TAKES_PART * (polished.at.magnitudes @ np.abs(combination))
            bounds = np.flatnonzero(bounds[:n] & (polished.active.side[:n] != 0))
            rows = n + np.flatnonzero(null[n:])
            rows = rows[np.argsort(-np.abs(null[rows]), kind="stable")]
            nodes = np.concatenate([rows[:2], bounds[:2], rows[2:], bounds[2:]])
            sentences.append(
                f"The active constraints are linearly dependent: {self._limits(nodes)}. Remove "
                "the redundant ones."
            )
        return " ".join(sentences)

    def require_determined(self, vectors: sp.csr_array, components: Sequence[Any]) -> None:
        """The `vectors`, one for each component, must have no part along a null vector."""
        factors = self._polished.factors
        if factors.is_regular:
            return
        null = factors.null_vector * factors.scale
        affected = np.abs(vectors @ null) > TAKES_PART * (abs(vectors) @ np.abs(null))
        if affected.any():
            names = quoted([components[i] for i in np.flatnonzero(affected).tolist()])
            raise ModelError(f"There is no unique answer for {names}. {self._singularity()}")

    def warn(self) -> None:
        """Of what leaves the answer standing, within limits."""
        polished = self._polished
        if not polished.factors.is_regular:
            logger.warning(
                "%s The answer holds if the redundancy is exact near the solution too.",
                self._singularity(),
            )
        if len(weak := np.flatnonzero(polished.active.weak(polished.margins))):
            logger.warning(
                "Weakly active, at a limit with a multiplier of zero: %s. The solution has only "
                "one-sided derivatives, and the answer may hold for one direction of change alone.",
                self._limits(weak),
            )
        if polished.error > _INACCURATE:
            logger.warning(
                "The KKT matrix is ill-conditioned, so the answer may have a relative error of "
                "%.0e. Give the model scaling_factor suffixes.",
                polished.error,
            )
