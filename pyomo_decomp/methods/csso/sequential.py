"""The subsystem problems of Shankar et al. (1992), and their simple sequential decomposition."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_decomp.algebra.arrays import Ints, largest
from pyomo_decomp.methods.base import Iterate, Method, Rounds, Run, Setting
from pyomo_decomp.methods.sdm.run import own_variables
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.subproblems.sweep import Point, Resources, Sweeper, gauss_seidel_stages

# The safeguarded form stops at steps this many times below `tol`, so that the check can pass first.
_STEP_MARGIN = 100


@dataclass(frozen=True, kw_only=True)
class Sequential(Method):
    """Simple sequential decomposition: Shankar et al. (1992), section 3.

    Each block minimises over its own variables, subject to its own constraints, and ignores its
    effect on the others'. It is a baseline: with any coupling it tends to stop at a wrong point.

    Parameters
    ----------
    order
        "jacobi": all blocks see the last round's values. "gauss-seidel": each sees the latest.
    """

    name = "sequential"
    patience = 150

    order: str = "jacobi"

    def __post_init__(self) -> None:
        self._require_choice("order", "jacobi", "gauss-seidel")

    def begin(self, setting: Setting) -> Run:
        step_tol = setting.tol / _STEP_MARGIN if self.safeguarded else setting.tol
        return _SequentialRun(setting, self.order, step_tol)


@dataclass
class _State:
    point: Point
    finished: bool = False


class _SequentialRun(Run):
    def __init__(self, setting: Setting, order: str, step_tol: float) -> None:
        self._setting, self._order, self._step_tol = setting, order, step_tol
        self.formulation = own_variables(setting)
        self.formulation.assign_rows(subsystem_of_rows(setting))
        self.state = _State(Point.initial(self.formulation))

    def rounds(self, resources: Resources) -> Rounds:
        state, problem = self.state, self._setting.problem
        sweeper = Sweeper(
            self.formulation,
            resources,
            gauss_seidel_stages(self.formulation) if self._order == "gauss-seidel" else None,
        )
        while not state.finished:
            before = state.point.values.copy()
            solve_subsystems(sweeper, state.point)
            x = state.point.values.copy()
            moved = largest(x - before)
            state.finished = moved < self._step_tol
            yield Iterate(x, None, largest(problem.excess(problem.rows.values(x))), moved, 0.0)
        return "The same point solves every subproblem, which ends the method."


def subsystem_of_rows(setting: Setting) -> Ints:
    """Each row's block; or, if that owns none of its variables, the owner of the first."""
    partition, pattern = setting.partition, setting.problem.rows.pattern
    block, rows = partition.touching(pattern).nonzero()
    subsystem = np.zeros(pattern.shape[0], int)
    subsystem[rows[::-1]] = block[::-1]
    own = partition.row_block[rows] == block
    subsystem[rows[own]] = block[own]
    return subsystem


def solve_subsystems(sweeper: Sweeper, point: Point) -> None:
    """An infeasible subproblem is the method's fault here, and says nothing of the model."""
    try:
        sweeper.sweep(point)
    except Stop as stop:
        if stop.status is not Status.infeasible:
            raise
        cause = stop.cause.replace("by itself", "with the other blocks held still")
        raise replace(
            stop, status=Status.block_failed, cause=f"A subproblem is infeasible. {cause}"
        ) from None
