"""Which bounds and rows hold a solution, and Newton's method on those alone."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.methods.newton.barrier import constant_rows
from pyomo_decomp.read.model import Reading
from pyomo_decomp.sensitivity.factors import Factors
from pyomo_decomp.sensitivity.matrix import KKTSystem, Linearisation
from pyomo_decomp.verify.kkt import Solution

# After Newton's method, a distance or a multiplier below this share of its scale is zero.
_ZERO = 1e-9
# So is a multiplier below this in the scaled problem, where all that it balances is rounding too.
_ZERO_MULTIPLIER = 1e-13
# A residual of the KKT conditions is known to this share of its terms, and its step no better.
_ROUNDING = 2e-16
# Newton's method ends once a step changes the matrix by less than this.
_SETTLED = 1e-7
_MAX_STEPS, _MAX_REVISIONS = 6, 15


class Margins(NamedTuple):
    """By node: its value, its multiplier (positive at an upper limit), and what is zero in each."""

    values: Floats
    multipliers: Floats
    zero_distance: Floats
    zero_multiplier: Floats


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """By node. `side` is 1 at the upper limit, -1 at the lower, and 0 in between.

    A `constant` row has no variable to hold, and is never active.
    """

    lower: Floats
    upper: Floats
    side: Ints
    constant: Mask

    @classmethod
    def guessed(
        cls, reading: Reading, scaling: Scaling, point: Solution, rows: Floats
    ) -> "ActiveSet":
        """A limit is active if its multiplier exceeds the distance to it, in scaled units."""
        problem = reading.problem
        lower = np.concatenate([problem.lower, problem.row_lower])
        upper = np.concatenate([problem.upper, problem.row_upper])
        # A lifted sum's bounds follow from those of its terms.
        lifted = slice(len(reading.user_variables), problem.n_variables)
        lower[lifted], upper[lifted] = -np.inf, np.inf
        multipliers = np.concatenate([-point.reduced_cost, point.multipliers])
        values, factors = np.concatenate([point.x, rows]), _factors(scaling)
        distance = np.where(multipliers > 0, upper - values, values - lower)
        held = np.abs(multipliers) * scaling.objective / factors > np.abs(distance) * factors
        side = np.where(lower == upper, 1, np.where(held, np.sign(multipliers), 0)).astype(int)
        constant = np.concatenate([np.zeros(problem.n_variables, bool), constant_rows(problem)])
        return cls(lower, upper, np.where(constant, 0, side), constant)

    @property
    def limit(self) -> Floats:
        """Meaningful at the active nodes."""
        return np.where(self.side > 0, self.upper, self.lower)

    @property
    def _inequalities(self) -> Mask:
        return (self.lower < self.upper) & ~self.constant

    def revised(self, margins: Margins) -> "ActiveSet":
        """With the limits that are crossed, and without those whose multipliers have turned."""
        values, slack = margins.values, margins.zero_distance
        crossed = (values > self.upper + slack).astype(int) - (values < self.lower - slack)
        turned = self.side * margins.multipliers < -margins.zero_multiplier
        side = np.where(self.side == 0, crossed, np.where(turned, 0, self.side))
        return replace(self, side=np.where(self._inequalities, side, self.side))

    def at_a_limit(self, margins: Margins) -> Mask:
        distance = np.minimum(margins.values - self.lower, self.upper - margins.values)
        return (self.side != 0) | (distance <= margins.zero_distance)

    def weak(self, margins: Margins) -> Mask:
        """The inequalities that are at a limit with no multiplier."""
        idle = (self.side == 0) | (np.abs(margins.multipliers) <= margins.zero_multiplier)
        return self._inequalities & self.at_a_limit(margins) & idle


class Polished(NamedTuple):
    """The last point, and `factors` that are right there to a relative `error`.

    `step` led to it. `undecided` marks the limits that were still entering or leaving the set.
    """

    at: Linearisation
    active: ActiveSet
    factors: Factors
    margins: Margins
    step: Floats
    error: float
    undecided: Mask


def polish(system: KKTSystem, reading: Reading, scaling: Scaling, point: Solution) -> Polished:
    """A primal-dual active set method. Near a regular solution it ends after one or two steps."""
    n, at = system.n, system.linearise(point.x, point.multipliers)
    active = ActiveSet.guessed(reading, scaling, point, at.rows)
    steps = revisions = 0
    while True:
        factors = Factors(system, at, system.is_variable == (active.side == 0), scaling)
        step, margins = _newton_step(at, active, factors, scaling)
        revised = active.revised(margins)
        undecided = revised.side != active.side
        if undecided.any() and revisions < _MAX_REVISIONS:
            active, revisions = revised, revisions + 1
            continue
        x = np.where(active.side[:n] == 0, at.x + step[:n], active.limit[:n])
        at, steps = system.linearise(reading.problem.clip(x), at.y + step[n:]), steps + 1
        error = factors.error_at(at)
        if error <= _SETTLED or steps == _MAX_STEPS or undecided.any():
            return Polished(at, active, factors, margins, step, error, undecided)


def _newton_step(
    at: Linearisation, active: ActiveSet, factors: Factors, scaling: Scaling
) -> tuple[Floats, Margins]:
    """The step in the variables and row multipliers, and the margins that it predicts."""
    n, limit = len(at.x), active.limit
    gradient = at.gradient + (at.matrix @ np.concatenate([np.zeros(n), at.y]))[:n]
    known = np.where(factors.unknown, 0.0, np.concatenate([limit[:n] - at.x, -at.y]))
    right = np.concatenate([-gradient, limit[n:] - at.rows])
    rounding = _ROUNDING * (at.magnitudes @ np.abs(np.concatenate([at.x, at.y])))
    step = known + factors.solve(right - at.matrix @ known if known.any() else right, rounding)
    change = at.matrix @ step
    values = np.concatenate([at.x + step[:n], at.rows + change[n:]])
    multipliers = np.concatenate([-gradient - change[:n], at.y + step[n:]])
    return step, Margins(values, multipliers, *_zeros(at, scaling))


def _zeros(at: Linearisation, scaling: Scaling) -> tuple[Floats, Floats]:
    """The distances and multipliers that count as zero, beside the terms that they balance."""
    n, sizes = len(at.x), scaling.sizes(at.x)
    terms = at.magnitudes @ np.concatenate([sizes, np.abs(at.y)])
    forces, row_sizes = terms[:n] + np.abs(at.gradient), terms[n:]
    # The multiplier with which a row would balance those forces.
    balance = (at.magnitudes @ np.concatenate([forces * sizes**2, np.zeros(len(at.y))]))[n:]
    multipliers = np.concatenate([forces, balance / np.where(row_sizes > 0, row_sizes, 1.0) ** 2])
    floor = _ZERO_MULTIPLIER * _factors(scaling) / scaling.objective
    return _ZERO * np.concatenate([sizes, row_sizes]), np.maximum(_ZERO * multipliers, floor)


def _factors(scaling: Scaling) -> Floats:
    return np.concatenate([scaling.variables, scaling.rows])
