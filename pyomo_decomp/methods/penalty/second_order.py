"""SDMP's loops, with a second-order extrapolation between sweeps.

Only the rows that span blocks are penalised; a block's own rows stay constraints of its subproblem.
Blocks are solved in turn at a falling barrier parameter. Before each sweep, the point moves along
the Newton step on the interface, and the step stands if the sweep ends at a lower merit.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest
from pyomo_decomp.methods.base import Iterate, Rounds, Run
from pyomo_decomp.methods.penalty.interface import SHARED, Interface
from pyomo_decomp.methods.penalty.run import RelaxationRun
from pyomo_decomp.methods.penalty.state import Relaxed
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.subproblems.barrier import BarrierProblem, NewtonSystem
from pyomo_decomp.subproblems.barrier_schedule import (
    LEAST_BARRIER,
    WARM_BARRIER,
    barrier_share,
    is_near,
    lowered,
    rounded,
)
from pyomo_decomp.subproblems.start import StartQuality
from pyomo_decomp.subproblems.subproblem import Effort, Guess
from pyomo_decomp.subproblems.sweep import (
    MAX_STIFFENINGS,
    STIFFENING,
    Point,
    Request,
    Resources,
    Search,
    Sweeper,
    could_be_too_soft,
    gauss_seidel_stages,
)

_FIRST_BARRIER = 0.1
# Newton steps do not slow down under a strong penalty, which keeps the blocks near the start.
_FIRST_PENALTY = 30.0
# The penalty grows by this factor where an outer step leaves this much of the violation.
_GROWTH, _SLOW = 10.0, 0.25
# It may shrink where one would leave less than this, if the inner loop took more sweeps than this.
_NEEDLESSLY_FAST, _FEW_SWEEPS = 1e-2, 3
# The error of a row's value, as a part of its terms.
_ROUNDING = 1e-13
# An inner loop ends once it has this little to gain beside the outer step, or after so many sweeps.
_INNER_SHARE, _MAX_INNER_SWEEPS = 0.1, 15
# One that runs out of sweeps below this scaled violation is in too narrow a valley.
_NARROW = 1e-2
# A sweep that multiplies the scaled violation by this much has too weak a penalty.
_BLOW_UP = 100.0
# Dampings to try in turn, in units of the objective's size over each variable's squared.
_DAMPINGS = 0.0, *(10.0**power for power in range(-14, 13))
# A step this many times longer than the trust radius is damped more, and not only cut back.
_EXCESS = 10.0
# A damped step may be lengthened by the ratio of one damping to the last.
_MAX_EXTENSION = 10.0
# Newton's method needs steps in proportion to the gain over the barrier parameter. Where a gain
# outlasts some sweeps, the parameter is raised to this part of it for each bound and inequality,
# but not so far that the barrier costs more than a part of the objective.
_SWEEPS_BEFORE_RAISING, _BARRIER_PER_GAIN, _MAX_BARRIER_SHARE = 2, 1e-2, 0.1


@dataclass
class Extrapolated(Relaxed):
    """`radius` bounds each variable's step, as a part of its size. `damping` is a position.

    `last_loss` is what the last step added to the merit, if that had it rejected.
    """

    barrier: float = _FIRST_BARRIER
    radius: float = 0.5
    damping: int = 0
    last_loss: float = 0.0
    last_move: Floats = field(default_factory=lambda: np.zeros(0))


class _Plan(NamedTuple):
    """A step in the free columns, how long it is, and what it would gain, whole and as cut.

    `solve` solves the scaled Newton system that it came from, for any right-hand side.
    """

    step: Floats
    multiplier_step: Floats
    length: float
    decrement: float
    gain: float
    is_newtons: bool
    solve: Callable[[Floats], Floats]


class SecondOrderRun(Run):
    """`relaxation` supplies the formulation and the penalty, on the rows that span blocks."""

    state: Extrapolated

    def __init__(self, relaxation: RelaxationRun, search: Search, r_max: float) -> None:
        self._relaxation, self._search, self._r_max = relaxation, search, r_max
        self._setting = setting = relaxation.setting
        self.formulation = formulation = relaxation.formulation
        self.state = relaxation.state = Extrapolated(**vars(relaxation.state))
        start = StartQuality.of(setting.problem, setting.scaling, setting.start)
        if search.starts == 1:
            self.state.r *= _FIRST_PENALTY
        if start.is_initialised:
            self.state.barrier = start.barrier
        if setting.multipliers is not None:
            self.state.barrier = WARM_BARRIER
        relaxation.prescribe(formulation.start)

        whole, self._columns, self._rows = formulation.extract(np.arange(formulation.n_blocks))
        self._merit, self._free = BarrierProblem(whole), self._columns[: whole.n_free]
        self._scaling, self._scale = whole.scaling, whole.free_scaling.variables
        self._own = self._free < setting.problem.n_variables
        owner, pattern = setting.partition.owner, relaxation.problem.rows.pattern
        row_block = owner[pattern.indices[pattern.indptr[self._rows]]]
        block = (
            np.where(self._own, owner[self._free * self._own], SHARED),
            np.where(relaxation.weight[self._rows] > 0, SHARED, row_block),
        )
        self.interface = Interface(self._merit.pattern, np.concatenate(block), whole.n_free)

    def rounds(self, resources: Resources) -> Rounds:
        state, stages = self.state, gauss_seidel_stages(self.formulation)
        self._adopt_released_state()
        sweeper = Sweeper(self.formulation, resources, stages, self._search, Effort.UTMOST)
        while True:
            if resources.external and state.point.solves.max() == 1:
                self._notice_ignored_barrier()
            yield self._round(sweeper)
            if state.r >= self._r_max and state.futile_steps > _MAX_INNER_SWEEPS:
                raise Stop(Status.infeasible, "The violation does not fall, at any penalty.")

    def _adopt_released_state(self) -> None:
        """A checkpoint of the first release has columns for the penalties of all rows."""
        state, n = self.state, self._setting.problem.n_variables
        if len(state.point.values) != len(self.formulation.start):
            x, state.point = state.point.values[:n], Point.initial(self.formulation)
            state.point.values[:n] = x
        state.multipliers = state.multipliers * self._relaxation.weight

    def _notice_ignored_barrier(self) -> None:
        """An external solver may take no barrier parameter. The embedded one always does."""
        if not self._system().is_centred:
            self.state.barrier = LEAST_BARRIER

    def _round(self, sweeper: Sweeper) -> Iterate:
        state = self.state
        system, plan = self._planned()
        if system and self._inner_loop_done(system, plan):
            self._outer_step(system, plan)
            system, plan = self._planned()
        elif system and plan and (raised := self._raised_barrier(system, plan)) > state.barrier:
            state.barrier = raised
            system, plan = self._planned()
        before, r = _copied(state.point), state.r
        if plan:
            self._extrapolate(plan)
        try:
            self._sweep(sweeper, Effort.BRIEF if plan else None)
        except Stop as failure:
            if not sweeper.may_retry(failure):
                raise
            state.point = before
            self._recover(failure, plan)
        else:
            if system and plan and not self._accepts(system, plan):
                state.point = before
        state.sweeps += 1
        state.last_move = (state.point.values - before.values)[self._free]
        x, y = self._solution()
        problem = self._relaxation.problem
        violation = largest(problem.excess(problem.rows.values(x)))
        return Iterate(x, y, violation, plan.decrement if plan else 0.0, r)

    def _solution(self) -> tuple[Floats, Floats]:
        point = self.state.point
        return point.values[
            : self._setting.problem.n_variables
        ].copy(), point.row_multipliers.copy()

    def _sweep(self, sweeper: Sweeper, effort: Effort | None) -> None:
        state, relaxation = self.state, self._relaxation
        relaxation.prescribe(state.point.values)
        for stage in sweeper.stages:
            sweeper.solve(stage, state.point, Request(state.barrier, None, effort))
        was, now = (
            relaxation.scaled_violation(relaxation.problem.rows.values(x))
            for x in (state.anchor, self._solution()[0])
        )
        if not now <= _BLOW_UP * max(was, 0.1) and state.stiffenings < 3 * MAX_STIFFENINGS:
            raise Stop(Status.diverged, "The penalised objective is unbounded.")

    def _recover(self, failure: Stop, plan: _Plan | None) -> None:
        state = self.state
        if plan:
            state.radius = plan.length / 4
        if plan and failure.status is not Status.diverged:
            return
        if state.stiffenings >= (3 * MAX_STIFFENINGS if could_be_too_soft(failure) else 1):
            raise failure
        state.r = min(state.r * (_GROWTH if plan else STIFFENING), self._r_max)
        state.stiffenings += 1 if plan or not failure.complete else 3
        if failure.complete and not plan:
            # A block with no interior has no solution but at the smallest barrier parameters.
            state.barrier = min(state.barrier, WARM_BARRIER)

    def _system(self) -> NewtonSystem:
        point = self.state.point
        self._relaxation.prescribe(point.values)
        multipliers = point.row_multipliers[self._rows], point.bound_multipliers[self._free]
        guess = Guess(point.values[self._columns], *multipliers, True, self.state.barrier)
        return self._merit.newton_system(guess)

    def _sizes(self) -> Floats:
        """Of the free columns. Residuals follow the variables, and are not limited."""
        sizes = np.maximum(self._setting.sizes, np.abs(self._solution()[0]))
        return np.where(self._own, sizes[self._free * self._own], np.inf)

    def _planned(self) -> tuple[NewtonSystem | None, _Plan | None]:
        """No system before the first sweep, and no plan if there is no step worth taking."""
        state = self.state
        if not len(state.last_move) or not state.point.solves.any():
            return None, None
        system, sizes, plan = self._system(), self._sizes(), None
        if not np.isfinite(system.right).all():
            return system, None
        scale = self._setting.scaling.objective
        unit = scale * self._setting.objective_size / (sizes * self._scale) ** 2
        # Each plan tries less damping than the last one needed.
        for position in range(max(state.damping - 4, 0), len(_DAMPINGS)):
            state.damping = position
            if solve := self.interface.factor(system.matrix, _DAMPINGS[position] * unit):
                plan, length = self._along(system, solve, _DAMPINGS[position] * unit)
                if length <= _EXCESS * state.radius:
                    break
        if plan and not (np.isfinite(plan.step).all() and state.radius > 1e-10):
            # A sweep by itself is always a descent.
            state.radius, state.last_loss, plan = 1e-3, 0.0, None
        return system, plan

    def _along(
        self, system: NewtonSystem, solve: Callable[[Floats], Floats], damping: Floats
    ) -> tuple[_Plan, float]:
        """The undamped model's minimum along the damped step, and that step's own length."""
        scale, n = self._scaling.objective, len(self._free)
        solved = solve(system.right)
        step = solved[:n] / self._scale
        length, decrement = largest(step / self._sizes()), system.decrement(solved) / scale
        # At t times the step, the model gains 2 t decrement - t**2 curvature. Negative curvature is
        # not counted on, since a step that mends violated rows can feign it.
        curvature = max(decrement - float(damping @ solved[:n] ** 2) / (2 * scale), 0.0)
        best = decrement / curvature if curvature > 0 else np.inf
        # With nothing to gain, a longer step would only wander among equal solutions.
        longest = 1.0 if self._is_centred(system, decrement) else _MAX_EXTENSION
        t = min(best, self.state.radius / length, longest) if length else 1.0
        gain = t * (2 * decrement - t * curvature)
        is_newtons = length <= self.state.radius and 2 * curvature >= decrement
        multiplier_step = min(t, 1.0) * self._scaling.unscale_multipliers(solved[n:])
        plan = _Plan(t * step, multiplier_step, t * length, decrement, gain, is_newtons, solve)
        return plan, length

    def _extrapolate(self, plan: _Plan) -> None:
        """Each variable stops just short of a bound that its step would cross."""
        values, problem = self.state.point.values, self.formulation.problem
        x = values[self._free]
        room = 0.99 * (problem.lower[self._free] - x), 0.99 * (problem.upper[self._free] - x)
        values[self._free] = x + plan.step.clip(*room)
        self.state.point.row_multipliers[self._rows] += plan.multiplier_step

    def _accepts(self, before: NewtonSystem, plan: _Plan) -> bool:
        state, after = self.state, self._system()
        rounding = before.rounding + after.rounding
        ratio = (before.merit - after.merit + rounding) / (abs(plan.gain) + rounding)
        if not ratio > 0.1:
            state.radius = plan.length / 4
        elif ratio > 0.5:
            state.radius = max(state.radius, 3 * plan.length)
        loss = after.merit - before.merit
        # A loss that does not shrink with the step is the sweep's own, and there is no way back.
        accepted = ratio > 0 or 0 < 0.7 * state.last_loss < loss < state.last_loss / 0.7
        if accepted and not ratio > 0:
            state.radius = 10 * plan.length
        state.last_loss = 0.0 if accepted else loss
        return accepted

    def _residuals(self) -> tuple[Floats, Floats]:
        """The residual of each penalised row, and the multiplier that it implies."""
        relaxation = self._relaxation
        residual = self.state.point.values[self._free[~self._own]]
        penalty = relaxation.row_penalties()
        return residual, self.state.multipliers[relaxation.relaxed] + 2 * penalty * residual

    def _outer_gain(self) -> float:
        return float(self._relaxation.row_penalties() @ self._residuals()[0] ** 2)

    def _inner_loop_done(self, system: NewtonSystem, plan: _Plan | None) -> bool:
        state = self.state
        if not state.sweeps or state.last_loss:
            return False
        if plan is None:
            return (
                state.sweeps >= _MAX_INNER_SWEEPS or largest(state.last_move / self._sizes()) < 1e-9
            )
        near = self._is_minimised(system, plan) or self._is_centred(system, plan.decrement)
        return (near and plan.is_newtons) or self._share(system) >= 1 or self._is_exhausted()

    def _is_exhausted(self) -> bool:
        return self.state.sweeps >= _MAX_INNER_SWEEPS

    def _is_minimised(self, system: NewtonSystem, plan: _Plan | None) -> bool:
        return not plan or plan.decrement <= _INNER_SHARE * self._outer_gain() + system.rounding

    def _share(self, system: NewtonSystem) -> float:
        setting = self._setting
        cost = system.n_limits * self.state.barrier / setting.scaling.objective
        objective = setting.problem.objective(self._solution()[0])
        return barrier_share(cost, objective, setting.objective_size)

    def _is_centred(self, system: NewtonSystem, gain: float) -> bool:
        gain = self._setting.scaling.scale_objective(gain - system.rounding)
        return is_near(gain, self.state.barrier, system.n_limits) or self._share(system) >= 1

    def _raised_barrier(self, system: NewtonSystem, plan: _Plan) -> float:
        """Far from the central path, bounds join and leave the active set a few in each sweep."""
        state = self.state
        # Blocks that have failed, or a solver that takes no barrier parameter, could not follow.
        smoothed = system.n_limits and state.barrier > LEAST_BARRIER and not state.stiffenings
        if not smoothed or state.sweeps < _SWEEPS_BEFORE_RAISING or state.last_loss:
            return state.barrier
        gain = self._scaling.scale_objective(plan.decrement) / system.n_limits
        affordable = state.barrier * _MAX_BARRIER_SHARE / self._share(system)
        wanted = max(min(_BARRIER_PER_GAIN * gain, affordable), state.barrier)
        return rounded(10 ** np.floor(np.log10(wanted)))

    def _beyond_rounding(self, residual: Floats) -> float:
        """The scaled violation, less the rounding of rows at their variables' present sizes."""
        relaxation, x = self._relaxation, self._solution()[0]
        terms = abs(relaxation.problem.rows.jacobian(x)) @ np.abs(x)
        return self._scaled((np.abs(residual) - _ROUNDING * terms[relaxation.relaxed]).clip(min=0))

    def _has_penalty_to_spare(self, plan: _Plan | None, residual: Floats) -> bool:
        """By what the quadratic model expects of the residuals under the next multipliers."""
        if not (plan and plan.is_newtons):
            return False
        relaxation, columns = self._relaxation, np.flatnonzero(~self._own)
        right, scale = np.zeros(len(self._free) + len(self._rows)), self._scale[columns]
        multiplier_change = 2 * relaxation.row_penalties() * residual
        right[columns] = -self._scaling.objective * multiplier_change / scale
        expected = residual + plan.solve(right)[columns] / scale
        return self._scaled(expected) < _NEEDLESSLY_FAST * self._scaled(residual)

    def _scaled(self, residual: Floats) -> float:
        return largest(residual / self._relaxation.row_size[self._relaxation.relaxed])

    def _outer_step(self, system: NewtonSystem, plan: _Plan | None) -> None:
        """Equations (22) and (23), then the penalty and the barrier parameter."""
        state, relaxation = self.state, self._relaxation
        residual, multipliers = self._residuals()
        violation, share = self._scaled(residual), self._share(system)
        gain = self._outer_gain() + (plan.decrement if plan else 0.0)
        minimised = self._is_minimised(system, plan) and (not plan or plan.is_newtons)
        real_violation = self._beyond_rounding(residual)
        negligible = real_violation <= self._setting.tol / 100
        slow = violation > _SLOW * state.violation and not negligible
        if self._is_exhausted() and not minimised and violation < _NARROW:
            # So far from a minimiser, the multipliers that the residuals imply mean nothing.
            state.r /= _GROWTH
        else:
            state.multipliers = state.multipliers.copy()
            state.multipliers[relaxation.relaxed] = multipliers
            # A strong penalty holds the blocks back, and magnifies rounding in the multipliers.
            harmful = state.sweeps > _FEW_SWEEPS or negligible
            only_rounding_is_left = violation > 0 and not real_violation and share <= _ROUNDING
            if only_rounding_is_left or (harmful and self._has_penalty_to_spare(plan, residual)):
                state.r /= _GROWTH
            elif slow and (minimised or self._is_exhausted()):
                state.r = min(_GROWTH * state.r, self._r_max)
        state.futile_steps = state.futile_steps + 1 if slow else 0
        consistent = real_violation <= max(state.barrier**0.5, 1e-4 * self._setting.tol)
        if not system.n_limits or (self._is_centred(system, gain) and consistent):
            state.barrier = lowered(state.barrier, share)
        state.violation, state.sweeps, state.anchor = violation, 0, self._solution()[0]


def _copied(point: Point) -> Point:
    return Point(*(array.copy() for array in vars(point).values()))
