"""Checks the grey boxes' Jacobians by differences."""

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.boxes import WRONG_SLOPE, Box
from pyomo_decomp.algebra.differences import differences
from pyomo_decomp.batches.batch import Batch
from pyomo_decomp.batches.reductions import listed
from pyomo_decomp.deadline import check_deadline

# The second step is tried only where the first disagrees with the Jacobian. It shows whether the
# differences themselves can be trusted.
_STEPS = 1e-5, 1e-3
# An error below this fraction of its row's largest entry is of no account.
_VISIBLE = 1e-6
# The two differences must agree this many times better than either does with the Jacobian.
_TRUSTED = 10.0


def box_faults(batch: Batch, point: int, every_box: bool) -> list[str]:
    """A sentence for each of the batch's boxes whose Jacobian is wrong at a point that it keeps.

    This takes two calls for each input, so unless `every_box`, only suspect ones are checked.
    """
    x, problem = batch.points[point].at.x, batch.problem
    calls = {call.box: call for call in (*problem.terms.box_calls, *problem.rows.box_calls)}
    faults = (
        _fault(box, call.inputs(x)) for box, call in calls.items() if every_box or box.suspect
    )
    return listed([fault for fault in faults if fault])


def _fault(box: Box, inputs: Floats) -> str | None:
    inputs = inputs.clip(box.lower, box.upper)
    given, sizes = box.at(inputs).jacobian, np.maximum(1.0, np.abs(inputs))

    def values(near: Floats) -> Floats:
        check_deadline()
        return box.at(near).values

    def estimate(step: float, moving: np.ndarray) -> Floats:
        lower, upper = np.where(moving, (box.lower, box.upper), inputs)
        return differences(values, inputs, lower, upper, step).T

    moving = box.free & (box.lower < box.upper)
    fine = estimate(_STEPS[0], moving)
    slopes = np.maximum(np.abs(given), np.abs(fine))
    error, largest = np.abs(given - fine), (slopes * sizes).max(axis=1, keepdims=True)
    wrong = moving & (error > WRONG_SLOPE * slopes) & (error * sizes > _VISIBLE * largest)
    if not wrong.any():
        return None
    wrong &= _TRUSTED * np.abs(fine - estimate(_STEPS[1], wrong.any(axis=0))) < error
    if not wrong.any():
        return None
    worst = np.where(wrong, error * sizes / largest, 0.0).argmax()
    row, column = divmod(int(worst), len(inputs))
    others = f" So are {wrong.sum() - 1} more of its entries." if wrong.sum() > 1 else ""
    return (
        f"The Jacobian of grey box '{box.name}' is wrong: it gives {given[row, column]:.6g} for "
        f"'{box.functions[row]}' by '{box.inputs[column]}', where differences give "
        f"{fine[row, column]:.6g}.{others}"
    )
