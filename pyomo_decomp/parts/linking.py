"""The coordinator's side of the links: makes one variable of all those with equal keys."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import networkx as nx
import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints
from pyomo_decomp.errors import ModelError
from pyomo_decomp.parts.part import UNUSED, Link, Summary

# Values and bounds that differ by less than this fraction, or this amount, differ by rounding.
_ROUNDED, _ROUNDED_AT_ZERO = 1e-12, 1e-15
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
    warnings: list[str]

    def __len__(self) -> int:
        return len(self.owner)


def link(labels: Sequence[Hashable], summaries: Sequence[Summary]) -> Linking:
    number = _numbered(summaries)
    uses: list[list[_Use]] = [[] for _ in range(max(number.values(), default=-1) + 1)]
    owner, of_part = dict[int, int](), []
    for position, (label, summary) in enumerate(zip(labels, summaries, strict=True)):
        numbers = [number[one.key] for one in summary.links]
        for one, at in zip(summary.links, numbers, strict=True):
            uses[at].append((one, label))
            owner.setdefault(at, position)
        of_part.append(np.array(numbers, int))
    table = np.array([_merged(use) for use in uses], float).reshape(-1, 4)
    lower, upper, start, scale = table.T.copy()
    warnings = [*_lone_keys(labels, summaries), *_fixed_outside_bounds(uses)]
    owners = np.array([owner[at] for at in range(len(uses))], int)
    return Linking(number, of_part, owners, lower, upper, start, scale, warnings)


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


def _lone_keys(labels: Sequence[Hashable], summaries: Sequence[Summary]) -> list[str]:
    counts = Counter(one.key for summary in summaries for one in summary.links)
    if 1 not in counts.values():
        return []
    lone = [
        f"{one.key!r} in part {label!r}"
        for label, summary in zip(labels, summaries, strict=True)
        for one in summary.links
        if counts[one.key] == 1
    ]
    return [
        f"A key that only one part uses links nothing: {_listed(lone)}. Check its spelling and "
        "its indices, or leave it out."
    ]


def _fixed_outside_bounds(uses: Sequence[list[_Use]]) -> list[str]:
    found = []
    for use in uses:
        for value, part in _fixed(use)[:1]:
            beyond = (
                label
                for one, label in use
                if _exceeds(one.lower, value) or _exceeds(value, one.upper)
            )
            found += [
                f"{use[0][0].key!r} is fixed at {value:.12g} in part {part!r}, outside its bounds "
                f"in part {label!r}"
                for label in islice(beyond, 1)
            ]
    return [f"Link {_listed(found)}. The fixed value is used."] if found else []


def _listed(phrases: list[str]) -> str:
    more = f" and {len(phrases) - _KEYS_SHOWN:,} more" if len(phrases) > _KEYS_SHOWN else ""
    return ", ".join(phrases[:_KEYS_SHOWN]) + more


def _exceeds(first: float, second: float) -> bool:
    return first > second and not _equal(first, second)


def _equal(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_ROUNDED, abs_tol=_ROUNDED_AT_ZERO)


def _fixed(uses: list[_Use]) -> list[tuple[float, Hashable]]:
    return [(one.value, label) for one, label in uses if one.fixed and one.value is not None]


def _merged(uses: list[_Use]) -> tuple[float, float, float, float]:
    """The variable's bounds, which are the tightest of all; its start; and its scale."""
    key = uses[0][0].key
    if fixed := _fixed(uses):
        value = _fixed_value(key, fixed)
        return value, value, value, 1.0
    below, low_part = max(uses, key=lambda use: use[0].lower)
    above, high_part = min(uses, key=lambda use: use[0].upper)
    lower, upper = below.lower, above.upper
    if _exceeds(lower, upper):
        raise ModelError(
            f"Link {key!r} has crossed bounds: at least {lower:.12g} in part {low_part!r}, and at "
            f"most {upper:.12g} in part {high_part!r}. Correct one of them."
        )
    if lower > upper:  # the one nearer zero, so that a bound of zero still keeps a root defined
        lower = upper = min(lower, upper, key=abs)
    # A part that uses the variable has made sure that its functions are defined at its start.
    used = [one for one, _ in uses if one.column != UNUSED]
    candidates = (one.value for one in chain(used, (one for one, _ in uses)))
    start = min(max(next((v for v in candidates if v is not None), 0.0), lower), upper)
    if not used:
        return start, start, start, 1.0
    return lower, upper, start, next((one.scale for one in used if one.scale != 1), 1.0)


def _fixed_value(key: Hashable, fixed: list[tuple[float, Hashable]]) -> float:
    first, first_part = fixed[0]
    for value, part in fixed:
        if not _equal(value, first):
            raise ModelError(
                f"Link {key!r} is fixed at {first:.12g} in part {first_part!r}, and at "
                f"{value:.12g} in part {part!r}. Fix it at one value, or in one part only."
            )
    return first
