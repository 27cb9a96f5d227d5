"""What a batch tells the coordinator: its share of a sum, an extreme, a norm or a shared vector.

A batch answers with such a share, or a named tuple of them. `combined` gives the same with the
totals in their place, so the functions that make shares are typed as giving totals.
"""

from collections.abc import Callable, Sequence
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, largest, sum_by


class _Share(NamedTuple):
    combine: Callable[[Sequence[Any]], Any]
    value: Any


def combined(answers: Sequence[Any]) -> Any:
    first = answers[0]
    if first is None:
        return None
    if len(answers) == 1:
        return _alone(first)
    if isinstance(first, _Share):
        return first.combine([answer.value for answer in answers])
    return type(first)(*map(combined, zip(*answers, strict=True)))


def _alone(answer: Any) -> Any:
    """As `combined` of one answer, in half the time, which small models notice."""
    if answer.__class__ is _Share:
        return answer.combine((answer.value,))
    return None if answer is None else answer._make([_alone(part) for part in answer])


def total(value: Any) -> Any:
    return _Share(sum, value)


def maximum(value: float) -> Any:
    """Not a number counts as infinite."""
    return _Share(max, float(value) if value == value else np.inf)


def minimum(value: float) -> Any:
    return _Share(min, float(value))


def listed(items: list[Any]) -> Any:
    return _Share(_concatenated, items)


class Nodes(NamedTuple):
    """A batch's variables, or its rows.

    Attributes
    ----------
    number
        Each one's position in the whole model.
    shared, link, n_links
        Those that other batches hold too, their places in the coordinator's vectors, and the
        length of those vectors.
    owned
        Of the batches that hold a node, one owns it, and counts it in sums.
    """

    number: Ints
    shared: Ints
    link: Ints
    n_links: int
    owned: Mask

    @classmethod
    def private(cls, count: int) -> "Nodes":
        return cls(np.arange(count), np.arange(0), np.arange(0), 0, np.ones(count, bool))

    def linked(self, contributions: Floats) -> Any:
        """Totals to a vector of the shared nodes, for `completed`."""
        if not self.n_links:
            return _NOTHING_LINKED
        return _Share(_summed, (self.n_links, self.link, contributions[self.shared]))

    def completed(self, contributions: Floats, totals: Floats) -> Floats:
        """This batch's `contributions`, with the totals of all batches at the shared nodes."""
        if not len(self.shared):
            return contributions
        complete = contributions.copy()
        complete[self.shared] = totals[self.link]
        return complete

    def norms(self, contributions: Floats) -> Any:
        """Totals to the `Norms` of the vector that all batches' contributions add up to."""
        sizes = np.abs(contributions)
        sizes[self.shared] = 0.0
        shared = self.n_links, self.link, contributions[self.shared]
        one, infinity = np.add.reduce(sizes), np.maximum.reduce(sizes, initial=0.0)
        return _Share(_norms, (float(one), float(infinity), shared))


class Norms(NamedTuple):
    one: float
    infinity: float


def _concatenated(lists: Sequence[list[Any]]) -> list[Any]:
    return list(chain.from_iterable(lists))


def _summed(shares: Sequence[tuple[int, Ints, Floats]]) -> Floats:
    sizes, links, values = zip(*shares, strict=True)
    return sum_by(np.concatenate(links), np.concatenate(values), sizes[0])


_NOTHING_LINKED = _Share(itemgetter(0), np.zeros(0))


def _norms(shares: Sequence[tuple[float, float, tuple[int, Ints, Floats]]]) -> Norms:
    sums, extremes, shared = zip(*shares, strict=True)
    one, infinity = sum(sums), max(extremes)
    if shared[0][0]:
        vector = _summed(shared)
        one, infinity = one + float(np.abs(vector).sum()), max(infinity, largest(vector))
    return Norms(one, infinity) if one == one else Norms(np.inf, np.inf)
