"""The coordinator's side of the links: makes one variable of all those with equal keys."""

import logging
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask
from pyomo_decomp.errors import ModelError
from pyomo_decomp.parts.part import UNUSED, Link, Summary

logger = logging.getLogger("pyomo_decomp")

# Values and bounds that differ by less than this fraction differ by rounding.
_ROUNDED = 1e-12
_KEYS_SHOWN = 5

# A link, and the label of its part.
_Use = tuple[Link, Hashable]


@dataclass(frozen=True, eq=False)
class Linking:
    """The linked variables, numbered in the order in which the parts name them.

    Attributes
    ----------
    number
        By key. Keys that some part gives to one variable have one number.
    of_part
        For each part, the number of each of its links.
    owner
        The first part that names each.
    """

    number: dict[Hashable, int]
    of_part: list[Ints]
    owner: Ints
    lower: Floats
    upper: Floats
    start: Floats
    scale: Floats

    def __len__(self) -> int:
        return len(self.owner)

    def owned_by(self, parts: range) -> Mask:
        return (parts.start <= self.owner) & (self.owner < parts.stop)


def link(labels: Sequence[Hashable], summaries: Sequence[Summary]) -> Linking:
    number = _numbered(summaries)
    uses: list[list[_Use]] = [[] for _ in range(max(number.values(), default=-1) + 1)]
    owner, of_part = dict[int, int](), []
    for position, (label, summary) in enumerate(zip(labels, summaries, strict=True)):
        numbers = [number[one.key] for one in summary.links]
        if len(set(numbers)) < len({one.same_as for one in summary.links}):
            raise ModelError(
                f"The links make two variables of part {label!r} one, since another part gives "
                "both of their keys to one variable. Correct the keys, or use one variable."
            )
        for one, at in zip(summary.links, numbers, strict=True):
            uses[at].append((one, label))
            owner.setdefault(at, position)
        of_part.append(np.array(numbers, int))
    _warn_of_lone_keys(uses)
    table = np.array([_merged(use) for use in uses], float).reshape(-1, 4).T.copy()
    return Linking(number, of_part, np.array(list(owner.values()), int), *table)


def objective_sense(labels: Sequence[Hashable], summaries: Sequence[Summary]) -> int:
    first: dict[int, Hashable] = {}
    for label, summary in zip(labels, summaries, strict=True):
        first.setdefault(summary.sense, label)
    if 1 in first and -1 in first:
        raise ModelError(
            f"Part {first[1]!r} minimises its objective and part {first[-1]!r} maximises. The "
            "objectives are summed, so negate one of them, and give all the same sense."
        )
    return -1 if -1 in first else 1


def _numbered(summaries: Sequence[Summary]) -> dict[Hashable, int]:
    same, keys = nx.utils.UnionFind(), dict[Hashable, None]()
    for summary in summaries:
        for position, one in enumerate(summary.links):
            keys[one.key] = None
            if one.same_as != position:
                same.union(one.key, summary.links[one.same_as].key)
    roots: dict[Hashable, int] = {}
    return {key: roots.setdefault(same[key], len(roots)) for key in keys}


def _warn_of_lone_keys(uses: Sequence[list[_Use]]) -> None:
    lone = [use[0] for use in uses if use[0][1] is use[-1][1]]
    if lone:
        listed = ", ".join(f"{one.key!r} in part {label!r}" for one, label in lone[:_KEYS_SHOWN])
        more = f" and {len(lone) - _KEYS_SHOWN:,} more" if len(lone) > _KEYS_SHOWN else ""
        logger.warning(
            "A key that only one part uses links nothing: %s%s. Check its spelling and its "
            "indices, or leave it out.",
            listed,
            more,
        )


def _merged(uses: list[_Use]) -> tuple[float, float, float, float]:
    """The variable's bounds, which are the tightest of all; its start; and its scale."""
    key = uses[0][0].key
    below, low_part = max(uses, key=lambda use: use[0].lower)
    above, high_part = min(uses, key=lambda use: use[0].upper)
    lower, upper = below.lower, above.upper
    if fixed := [(one.value, label) for one, label in uses if one.fixed and one.value is not None]:
        value = _fixed_value(key, fixed)
        if not lower <= value <= upper:
            part = low_part if value < lower else high_part
            logger.warning(
                "Link %r is fixed at %.12g in part %r, outside its bounds in part %r. That value "
                "is used.",
                *(key, value, fixed[0][1], part),
            )
        return value, value, value, 1.0
    if lower > upper and not math.isclose(lower, upper, rel_tol=_ROUNDED):
        raise ModelError(
            f"Link {key!r} has crossed bounds: at least {lower:.12g} in part {low_part!r}, and at "
            f"most {upper:.12g} in part {high_part!r}. Correct one of them."
        )
    # A part that uses the variable has made sure that its functions are defined at its start.
    used = [one for one, _ in uses if one.column != UNUSED]
    candidates = (one.value for one in (*used, *(one for one, _ in uses)))
    start = min(max(next((v for v in candidates if v is not None), 0.0), lower), upper)
    if not used:
        return start, start, start, 1.0
    return min(lower, upper), upper, start, used[0].scale


def _fixed_value(key: Hashable, fixed: list[tuple[float, Hashable]]) -> float:
    first, first_part = fixed[0]
    for value, part in fixed:
        if not math.isclose(value, first, rel_tol=_ROUNDED):
            raise ModelError(
                f"Link {key!r} is fixed at {first:.12g} in part {first_part!r}, and at "
                f"{value:.12g} in part {part!r}. Fix it at one value, or in one part only."
            )
    return first
