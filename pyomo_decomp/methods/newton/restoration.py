"""Finds a less infeasible point when the line search cannot."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest
from pyomo_decomp.methods.base import Setting
from pyomo_decomp.methods.consensus.admm import ADMM
from pyomo_decomp.methods.newton.barrier import Barrier, Primal, Trial
from pyomo_decomp.methods.newton.steps import Stepper, Trials
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.subproblems.sweep import Resources

Acceptable = Callable[[Trial], bool]

_MAX_STEPS = 200
_BLOCK_ROUNDS = 15
_VIOLATION_WEIGHT = 1e3


def by_least_squares(
    barrier: Barrier, stepper: Stepper, here: Trial, mu: float, acceptable: Acceptable
) -> Trials[tuple[Trial, bool]]:
    """Newton steps on |residual|^2, staying near `here`.

    Returns the last point, and whether that is a local minimum of the violation.
    """
    size = largest(here.residual)
    softness, anchor = size / _VIOLATION_WEIGHT, here.w
    nearness = 1 / np.maximum(1.0, np.abs(anchor)) ** 2
    mu = max(mu, size)
    point = Primal(here.w, here.residual / softness, mu / barrier.distances(here.w), mu)

    def merit(trial: Trial) -> float:
        drift = point.mu**0.5 * nearness @ (trial.w - anchor) ** 2
        with np.errstate(over="ignore"):
            return (trial.residual @ trial.residual / softness + drift) / 2 + barrier.term(
                trial.w, point.mu
            )

    for _ in range(_MAX_STEPS):
        point.y, proximity = here.residual / softness, point.mu**0.5 * nearness
        gradient = barrier.row_gradient(here.w, point.y) + proximity * (here.w - anchor)
        if not (yield from stepper.factor(point, 0.0, proximity, softness)):
            break
        gradient += barrier.term_gradient(here.w, point.mu)
        step = stepper.solve(gradient, np.zeros(len(point.y)))[0]
        length, slope, before = barrier.longest_step(point, step), gradient @ step, merit(here)
        while length > 1e-10:
            trial = barrier.evaluate(here.w + length * step)
            if merit(trial) <= before + 1e-8 * length * slope + 1e-14 * abs(before) and np.isfinite(
                trial.objective
            ):
                barrier.move(point, step, length)
                here = trial
                break
            length /= 4
            yield
        if acceptable(here):
            break
        yield
        if length <= 1e-10 or -slope <= max(point.mu, 1e-12 * abs(before)):
            if point.mu < 1e-12 * min(1.0, size):
                return here, True
            point.mu = min(point.mu / 10, point.mu**1.5)
    return here, False


def by_block_solves(
    setting: Setting,
    resources: Resources,
    x: Floats,
    restart: Callable[[Floats], Trial],
    acceptable: Acceptable,
) -> Trials[Trial | None]:
    """Ipopt on each block's augmented Lagrangian submodel, which can leave a local trap.

    A block that is infeasible by itself stops the solve, by name.
    """
    rounds = (
        ADMM(rho=10.0)
        .begin(replace(setting, start=setting.problem.clip(x), multipliers=None))
        .rounds(resources)
    )
    try:
        for _, iterate in zip(range(_BLOCK_ROUNDS), rounds, strict=False):
            if acceptable(trial := restart(iterate.x)):
                return trial
            yield
    except Stop as stop:
        if stop.status in (Status.infeasible, Status.time_limit):
            raise
    return None
