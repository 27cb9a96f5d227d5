"""A start for the linked variables at which the functions of all parts are defined.

Each part has a start that suits it alone. A linked variable takes the first part's, which may lie
outside the domain of another's logarithm or root.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask
from pyomo_decomp.batches.batch import Batch
from pyomo_decomp.errors import ModelError
from pyomo_decomp.parts.part import UNUSED, Part
from pyomo_decomp.parts.stacking import Placement, columns_of
from pyomo_decomp.read.start import pushed_inside, undefined

# Ipopt's default.
_BOUND_PUSH = 1e-2
_KEYS_SHOWN = 5


class Objection(NamedTuple):
    """The linked variables of undefined functions, by number, and values that would suit those."""

    links: Ints
    values: Floats


def try_linked(
    batch: Batch, parts: Sequence[Part], placement: Placement, linked: Floats
) -> Objection | None:
    """Move the batch's linked variables to `linked`."""
    x = np.concatenate([linked, batch.current.at.x[len(linked) :]])
    batch.move_to(batch.consistent(x), batch.current.multipliers)
    suspects, failing = _faults(batch)
    if not len(failing):
        return None
    wanted, every = x.copy(), columns_of(parts, placement)
    for position in failing[::-1]:
        wanted[every[position]] = parts[position].reading.start
    lower, upper = batch.problem.lower, batch.problem.upper
    inside = (lower < wanted) & (wanted < upper)
    wanted = np.where(inside, wanted, pushed_inside(wanted, lower, upper, _BOUND_PUSH))
    chosen = np.flatnonzero(suspects[: len(linked)])
    return Objection(placement.links[chosen], wanted[chosen])


def move_interiors(batch: Batch, parts: Sequence[Part], placement: Placement) -> None:
    """The last resort: each part that still objects looks for a start with its links held."""
    x, every = batch.current.at.x.copy(), columns_of(parts, placement)
    for position in _faults(batch)[1]:
        part, columns = parts[position], every[position]
        interior = part.usable_interior(x[columns])
        if interior is None:
            raise _no_start(part, x[columns])
        x[columns[part.interior]] = interior
    batch.move_to(x, batch.current.multipliers)


def _faults(batch: Batch) -> tuple[Mask, Ints]:
    """The variables of the functions that are undefined at the batch's point, and their parts."""
    problem, x = batch.problem, batch.current.at.x
    suspects, failing = np.zeros(len(x), bool), set[int]()
    assert batch.term_block is not None
    for functions, part in (
        (problem.terms, batch.term_block),
        (problem.rows, batch.block[len(x) :]),
    ):
        bad = undefined(functions, x)
        suspects[functions.entry_column[bad[functions.entry_function]]] = True
        failing.update(part[bad].tolist())
    rows = problem.rows
    for level in reversed(batch.lifted):  # a lifted sum stands for the variables in it
        definitions = level.rows[suspects[level.columns]]
        suspects[rows.entry_column[np.isin(rows.entry_function, definitions)]] = True
    return suspects, np.array(sorted(failing), int)


def _no_start(part: Part, x: Floats) -> ModelError:
    problem, rows = part.reading.problem, undefined(part.reading.problem.rows, x)
    if rows.any():
        row = int(rows.argmax())
        subject = f"constraint '{part.reading.constraints[row].name}'"
        columns = problem.rows.entry_column[problem.rows.entry_function == row]
    else:
        terms = problem.terms
        subject = "the objective"
        columns = terms.entry_column[undefined(terms, x)[terms.entry_function]]
    involved = [link for link in part.links if link.column != UNUSED and link.column in columns]
    values = ", ".join(f"{link.key!r} = {x[link.column]:g}" for link in involved[:_KEYS_SHOWN])
    return ModelError(
        f"In part {part.label!r}, {subject} or its slope is undefined where the other parts put "
        f"the links ({values}). Give the linked variables bounds and initial values that suit "
        "every part. One that is fixed there must be fixed in this part too."
    )
