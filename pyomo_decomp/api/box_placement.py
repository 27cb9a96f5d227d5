"""Where a solve runs its grey boxes, and what it asked of them there."""

from collections.abc import Sequence
from functools import partial, reduce
from operator import add

from pyomo_decomp.algebra.boxes import Box, BoxUse, uses_here
from pyomo_decomp.workers.pool import Pool

# Worker processes take a second or two to start and import Pyomo. A solve of a dozen rounds
# hides that only if a call takes about this many seconds.
_WORTH_PROCESSES = 0.5


def place_boxes(boxes: Sequence[Box], pool: Pool) -> None:
    """Boxes run at the same time only if workers were asked for, since it may not be safe.

    The boxes have been called once, at the start, which shows what a call costs.
    """
    if not pool.remote:
        pool.stay_here()
        return
    seconds = sum(box.use.seconds for box in boxes)
    waiting = sum(box.first_call.asleep - box.first_call.computing for box in boxes) > 0
    if waiting and seconds < _WORTH_PROCESSES * sum(box.use.calls for box in boxes):
        pool.prefer_threads()


def box_uses(boxes: Sequence[Box], pool: Pool) -> dict[str, BoxUse]:
    """By each box's name, in all processes together."""
    if not boxes:
        return {}
    each = pool.in_every_process(partial(uses_here, [box.token for box in boxes]))
    return {box.name: reduce(add, uses) for box, *uses in zip(boxes, *each, strict=True)}
