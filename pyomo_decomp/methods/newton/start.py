"""Sets the interior point method up at the point that the batches are at."""

from typing import NamedTuple

from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.methods.newton.filter import Filter
from pyomo_decomp.methods.newton.interior_point import InteriorPoint, Progress
from pyomo_decomp.methods.newton.model_barrier import ModelBarrier, Survey, survey
from pyomo_decomp.methods.newton.system import SchurSystem

# If a function is undefined at the pushed start, the push is cut by these factors in turn.
_PUSH_FACTORS = 1.0, 1e-3, 1e-6


class Start(NamedTuple):
    """`push` is Ipopt's bound_push. A warm start takes the point's multipliers."""

    mu: float
    push: float
    warm: bool = False
    scaling: Scaling | None = None


def start(
    batches: Batches, system: SchurSystem, progress: Progress, how: Start
) -> tuple[InteriorPoint, Survey]:
    facts = batches.itself.call(survey)
    barrier = batches.attach(ModelBarrier, how.scaling, facts.limited_domain, how.mu)
    for factor in _PUSH_FACTORS:
        pushed = barrier.call(ModelBarrier.push_variables, factor * how.push)
        if not pushed.undefined:
            break
    gradient = barrier.call(ModelBarrier.start, pushed.rows, how.push, how.warm)
    batches.pool.note_set_up()
    if how.warm:
        barrier.post(ModelBarrier.imply_bound_multipliers, gradient)
    return InteriorPoint(barrier, system, progress, how.mu), facts


def first_filter(solver: InteriorPoint) -> None:
    """Size the filter's limits by the first iterate."""
    filter: Filter = solver.progress.filter
    filter.unit = max(1.0, solver.errors.trial.infeasibility.one)
