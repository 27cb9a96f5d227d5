"""Refuses functions that cannot be evaluated, and names whose they are.

`owners` has the objective, then what stands behind each row.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.base import Objective

from pyomo_decomp.algebra.arrays import Floats, Mask
from pyomo_decomp.algebra.boxes import failed_at_the_start
from pyomo_decomp.algebra.functions import Functions
from pyomo_decomp.algebra.lifting import Lifting
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.errors import ModelError
from pyomo_decomp.read.calls import ExternalFunctions
from pyomo_decomp.read.grey_boxes import GreyBox
from pyomo_decomp.read.refusals import is_grey_box
from pyomo_decomp.read.stand_ins import StandIn
from pyomo_decomp.read.start import undefined, usable_start


def title(owner: Any) -> str:
    """How a message about it begins."""
    component = owner.source if isinstance(owner, StandIn) else owner
    if is_grey_box(component):
        return f"Grey box '{component.name}'"
    kind = "Objective" if component.ctype is Objective else "Constraint"
    return f"{kind} '{component.name}'"


def _refuse(owners: list[Any], terms: Mask, rows: Mask, reason: str) -> None:
    if terms.any() or rows.any():
        raise ModelError(f"{title(owners[0 if terms.any() else 1 + rows.argmax()])} {reason}.")


def require_finite_data(problem: Problem, constant: float, owners: list[Any]) -> None:
    terms = _with_bad_data(problem.terms) if np.isfinite(constant) else np.ones(1, bool)
    reason = "holds NaN or infinite data. Check the Params and fixed variables that it uses"
    _refuse(owners, terms, _with_bad_data(problem.rows), reason)


def _with_bad_data(functions: Functions) -> Mask:
    bad = ~np.isfinite(functions.offset)
    if not np.isfinite(functions.data).all():
        for g in functions.groups:
            bad[g.function[~np.isfinite(g.weight) | np.isnan(g.constants).any(axis=0)]] = True
    return bad


def require_working(boxes: Sequence[GreyBox]) -> None:
    """Raise `ModelError` for a box that has failed wherever it was called."""
    for grey in boxes:
        if failure := grey.box.only_failure:
            raise failed_at_the_start(grey.box, failure)


def checked_start(
    problem: Problem, given: Floats, lifting: Lifting, owners: list[Any], boxes: Sequence[GreyBox]
) -> Floats:
    """A usable start. A box is too dear to search for one: it may only move off its bounds."""
    externals = ExternalFunctions(problem)

    def hopeless() -> bool:
        return externals.are_broken() or any(grey.box.only_failure for grey in boxes)

    start, usable = usable_start(problem, given, lifting, hopeless)
    externals.require_working(start, usable)
    if not usable:
        require_working(boxes)
        reason = "is undefined at the start and near it. Give its variables values where it is not"
        _refuse(owners, undefined(problem.terms, start), undefined(problem.rows, start), reason)
    return start
