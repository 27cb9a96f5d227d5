"""When the inner loop of the penalty family ends, and what happens between its sweeps."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, entry_rows, largest, max_by
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.methods.base import Setting
from pyomo_decomp.methods.penalty.state import Relaxed
from pyomo_decomp.methods.sdm.search import accelerated
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.subproblems.sweep import MAX_STIFFENINGS, STIFFENING, could_be_too_soft

# A violation that this many outer steps do not reduce is taken for infeasibility.
_FUTILE_STEPS = 12
# An inner loop that multiplies the scaled violation by this much has too weak a penalty.
_BLOW_UP = 1e3
# A term that is smaller than this beside the largest of its row is only negligible.
_MAX_CANCELLATION = 100.0


class Relaxation(Protocol):
    """What an inner loop needs of a run."""

    setting: Setting
    problem: Problem
    state: Relaxed
    relaxed: Ints
    weight: Floats
    smooth: bool
    exact_multipliers: bool
    max_inner_sweeps: int

    def settle(self, x: Floats) -> tuple[Floats, float]: ...

    def inner_tolerance(self) -> float: ...

    def scaled_violation(self, values: Floats) -> float: ...


class InnerLoop(ABC):
    """The defaults are the papers': no units, no acceleration and no recovery."""

    def penalised(self, setting: Setting, rows: Ints) -> Ints:
        """Those of `rows` that go into the penalty. The others stay constraints of their blocks."""
        return rows

    def units(self, setting: Setting, problem: Problem, x: Floats) -> tuple[float, Floats]:
        """The sizes by which the objective and each row are divided."""
        return 1.0, np.ones(problem.n_rows)

    def after_sweep(self, run: Relaxation, before: Floats, x: Floats) -> None:
        """May move `x`, the result of a sweep from `before`."""
        return

    @abstractmethod
    def minimised(self, run: Relaxation, x: Floats, estimate: Floats, slope: Floats) -> bool:
        """Whether the merit's projected gradient `slope` is small enough for an outer step."""

    def exhausted(self, run: Relaxation) -> bool:
        """Whether to take the outer step although the merit is not minimised."""
        return False

    def recover(self, run: Relaxation, x: Floats, failure: Stop) -> None:
        """Prepare another sweep after a block has failed, or give up by raising."""
        raise failure

    def after_minimum(self, run: Relaxation, values: Floats) -> None:
        """May stop the solve, on the rows' `values` at a minimiser."""
        return


class ToTolerance(InnerLoop):
    """Liu and Tseng (2001), equation (9)."""

    def minimised(self, run: Relaxation, x: Floats, estimate: Floats, slope: Floats) -> bool:
        return float(np.linalg.norm(slope)) <= run.inner_tolerance()


class Inexact(InnerLoop):
    """Scaled and extrapolated. It ends once its error is small beside the coming outer step."""

    def units(self, setting: Setting, problem: Problem, x: Floats) -> tuple[float, Floats]:
        """With these, a penalty of one weighs each row about as much as the objective."""
        jacobian = problem.rows.jacobian(x)
        changes = jacobian.data * setting.sizes[jacobian.indices]
        change = max_by(entry_rows(jacobian), changes, problem.n_rows)
        return setting.objective_size, np.where(change > 0, change, 1.0)

    def after_sweep(self, run: Relaxation, before: Floats, x: Floats) -> None:
        x[:] = accelerated(run.state.anderson, before, x.copy(), run.setting.sizes, run.settle)
        if self._may_stiffen(run):
            was, now = (
                run.scaled_violation(run.problem.rows.values(p)) for p in (run.state.anchor, x)
            )
            if not now <= _BLOW_UP * (1 + was):
                raise Stop(Status.diverged, "The penalised objective is unbounded.")

    def minimised(self, run: Relaxation, x: Floats, estimate: Floats, slope: Floats) -> bool:
        if not len(run.relaxed):
            return False
        change = run.problem.rows.gradient(x, run.weight * (estimate - run.state.multipliers))
        sizes, enough = run.setting.sizes, 0.1 if run.exact_multipliers else 1e-7
        return largest(slope * sizes) <= enough * largest(change * sizes)

    def exhausted(self, run: Relaxation) -> bool:
        return len(run.relaxed) > 0 and run.state.sweeps >= run.max_inner_sweeps

    def recover(self, run: Relaxation, x: Floats, failure: Stop) -> None:
        state = run.state
        if not (self._may_stiffen(run) and could_be_too_soft(failure)):
            raise failure
        x[:], state.r, state.sweeps = state.anchor, STIFFENING * state.r, 0
        state.stiffenings += 1
        state.anderson.forget()

    def after_minimum(self, run: Relaxation, values: Floats) -> None:
        state, violation = run.state, run.scaled_violation(values)
        if violation < 0.9 * state.reference_violation or violation < 10 * run.setting.tol:
            state.reference_violation, state.futile_steps = violation, 0
            return
        state.futile_steps += 1
        if state.futile_steps > _FUTILE_STEPS and run.smooth:
            raise Stop(Status.infeasible, "The violation does not fall, however large the penalty.")

    def _may_stiffen(self, run: Relaxation) -> bool:
        return len(run.relaxed) > 0 and run.state.stiffenings < MAX_STIFFENINGS


class OnSpanningRows(Inexact):
    """Penalises only the rows that have variables of several blocks."""

    def penalised(self, setting: Setting, rows: Ints) -> Ints:
        touching = setting.partition.touching(setting.problem.rows.pattern)
        return rows[np.bincount(touching.indices, minlength=setting.problem.n_rows)[rows] > 1]

    def units(self, setting: Setting, problem: Problem, x: Floats) -> tuple[float, Floats]:
        """A row's largest terms may cancel, as in K U = F, so its smallest one sizes it."""
        objective_size, largest_term = super().units(setting, problem, x)
        jacobian = problem.rows.jacobian(x)
        terms = np.abs(jacobian.data) * setting.sizes[jacobian.indices]
        smallest = largest_term.copy()
        np.minimum.at(smallest, entry_rows(jacobian)[terms > 0], terms[terms > 0])
        return objective_size, np.maximum(smallest, largest_term / _MAX_CANCELLATION)
