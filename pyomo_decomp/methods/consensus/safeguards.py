"""What replaces tuning in the methods with copies: acceleration, and penalties that adapt."""

from dataclasses import dataclass, field

import numpy as np

from pyomo_decomp.algebra.anderson import Anderson
from pyomo_decomp.algebra.arrays import Floats, Ints, largest, max_by, sum_by
from pyomo_decomp.status import Status, Stop

_MEMORY = 30
# How many residuals long an extrapolation may be: at first, and after a run of successes.
_REACH = 3.0, 100.0
_FIRST_WINDOW, _WINDOW_GROWTH, _LONGEST_WINDOW = 8.0, 1.15, 60.0
# What a window may leave of the residual to be good, and to be poor.
_GOOD_PROGRESS, _POOR_PROGRESS = 0.1, 0.7
# An inconsistency that this much more penalty does not reduce is taken for infeasibility.
_FUTILE_GROWTH = 1e5


@dataclass
class Exchange:
    """The fixed point that a method seeks: `values` and `multipliers`, at given penalties."""

    values: Floats
    multipliers: Floats
    penalty: Floats


@dataclass
class Watch:
    """What the safeguards remember. Penalties change only between *windows* of rounds."""

    movement: Floats
    mark_penalty: Floats
    anderson: Anderson = field(default_factory=lambda: Anderson(_MEMORY))
    reach: float = _REACH[0]
    plain_rounds: int = 0
    age: int = 0
    window: float = _FIRST_WINDOW
    first_residual: float = np.inf
    best_residual: float = np.inf
    poor_windows: int = 0
    mark_gap: float = np.inf
    last_gap: float = np.inf


@dataclass(frozen=True)
class Safeguards:
    """Each value and multiplier belongs to a tie. The penalties of one tie are kept equal."""

    value_tie: Ints
    multiplier_tie: Ints
    size: Floats
    tol: float

    def by_tie(self, penalty: Floats) -> Floats:
        return max_by(self.multiplier_tie, penalty, len(self.size))

    def new_watch(self, penalty: Floats) -> Watch:
        return Watch(np.zeros((2, len(self.size))), self.by_tie(penalty))

    def after_sweep(
        self, watch: Watch, before: Exchange, now: Exchange, gap: Floats, nested: bool
    ) -> None:
        """Turn the sweep's result `now` into the next sweep's start.

        With `nested`, the multipliers change only when an inner loop ends.
        """
        penalty, split = self.by_tie(now.penalty), len(now.values)
        # In this norm, ADMM's residual never grows on a convex problem.
        metric = np.concatenate(
            [penalty[self.value_tie] ** 0.5, penalty[self.multiplier_tie] ** -0.5]
        )
        start, image = (np.concatenate([e.values, e.multipliers]) for e in (before, now))
        change = metric * (image - start)
        residual = float(np.linalg.norm(change))
        watch.age += 1
        if nested and now.multipliers is not before.multipliers:
            self._after_inner_loop(watch, now, gap)
            return
        if watch.anderson.extrapolated and residual > 2 * watch.best_residual:
            now.values, now.multipliers = np.split(watch.anderson.retreat(), [split])
            watch.plain_rounds, watch.reach = 2, max(watch.reach / 4, _REACH[0])
            return
        if watch.anderson.extrapolated:
            watch.reach = min(
                watch.reach * (2 if residual <= 1.01 * watch.best_residual else 1), _REACH[1]
            )
        watch.best_residual = min(
            residual, watch.best_residual if watch.anderson.extrapolated else np.inf
        )
        if not nested and residual > 0:
            shares = np.split((change / residual) ** 2, [split])
            watch.movement += [
                sum_by(tie, share, len(self.size))
                for tie, share in zip((self.value_tie, self.multiplier_tie), shares, strict=True)
            ]
            if self._window_closes(watch, now, gap, residual):
                return
        if watch.plain_rounds:
            watch.plain_rounds -= 1
            watch.anderson.forget()
        now.values, now.multipliers = np.split(
            watch.anderson.advance(start, image, metric, watch.reach), [split]
        )

    def _window_closes(self, watch: Watch, now: Exchange, gap: Floats, residual: float) -> bool:
        """At the end of a slow window, balance each tie's primal and dual residuals."""
        if watch.first_residual == np.inf:
            watch.first_residual = residual
        progress, totals = residual / watch.first_residual, watch.movement.sum(axis=1)
        lopsided = watch.age >= 4 and progress > 0.9 and totals.min() < 1e-3 * totals.max()
        if watch.age < watch.window and not lopsided:
            return False
        dual, primal = watch.movement + 0.01 * watch.movement.mean()
        watch.movement, watch.age, watch.first_residual = np.zeros_like(watch.movement), 0, residual
        watch.poor_windows = watch.poor_windows + 1 if progress > _POOR_PROGRESS else 0
        if progress < _GOOD_PROGRESS:
            return False
        balance = np.sqrt(primal / dual)
        factor = np.clip(balance**0.7, 0.1, 10.0)
        if watch.poor_windows >= 2:
            # Balanced yet going nowhere: the penalty is too weak for a non-convex block.
            factor *= np.where(balance > 0.3, 2.0, 1.0)
        if not lopsided:
            watch.window = min(watch.window * _WINDOW_GROWTH, _LONGEST_WINDOW)
        self._rescale(watch, now, gap, factor)
        return True

    def _after_inner_loop(self, watch: Watch, now: Exchange, gap: Floats) -> None:
        scaled = largest(gap / self.size[self.multiplier_tie])
        slow_outer, slow_inner = scaled > 0.5 * watch.last_gap, watch.age > _FIRST_WINDOW
        factor = 2.0 if slow_outer else 0.5 if slow_inner and scaled < 0.2 * watch.last_gap else 1.0
        watch.last_gap, watch.age = scaled, 0
        self._rescale(watch, now, gap, np.full(len(self.size), factor))

    def _rescale(self, watch: Watch, now: Exchange, gap: Floats, factor: Floats) -> None:
        scaled = max_by(self.multiplier_tie, gap, len(self.size)) / self.size
        worst = scaled.argmax()
        if scaled[worst] < 1e-13:
            # Only rounding is left, which no penalty removes.
            factor = factor.clip(max=1.0)
        now.penalty = now.penalty * factor[self.multiplier_tie]
        watch.anderson.forget()
        watch.first_residual, penalty = np.inf, self.by_tie(now.penalty)
        if not 10 * self.tol < 0.8 * watch.mark_gap < scaled[worst]:
            watch.mark_gap, watch.mark_penalty = float(scaled[worst]), penalty
        elif penalty[worst] > _FUTILE_GROWTH * watch.mark_penalty[worst]:
            raise Stop(
                Status.infeasible,
                "Each block is feasible by itself, but no penalty makes them agree.",
            )
