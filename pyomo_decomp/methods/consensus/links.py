"""All that the coordinator of ALC, ADMM and dual ADMM knows of a model.

A linked *quantity* is a shared variable or a coupling row. A *link* is one block's part in it: its
copy of the variable, or a variable that equals its share of the row. The three methods differ only
in the multiplier, target and penalty that they give each link.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, max_by, members, sum_by
from pyomo_decomp.subproblems.start import StartQuality


class LinkTerms(NamedTuple):
    """For each link x, its block adds multiplier (x - target) + penalty (x - target)^2 / 2."""

    multiplier: Floats
    target: Floats
    penalty: Floats


@dataclass(frozen=True, eq=False)
class Links:
    """The links of one decomposition.

    Attributes
    ----------
    quantity, block, start, multipliers
        For each link: its quantity, its block, and its first value and multiplier.
    is_sum, lower, upper
        For each quantity: whether it is a coupling row, and then the range of its shares' sum.
    size
        For each quantity, a typical magnitude of its links.
    objective_size, objective_scale
        A typical change of the objective, and the factor by which block solvers multiply it.
    """

    quantity: Ints
    block: Ints
    start: Floats
    multipliers: Floats
    is_sum: Mask
    lower: Floats
    upper: Floats
    size: Floats
    objective_size: float
    objective_scale: float
    n_blocks: int
    start_quality: StartQuality

    def __len__(self) -> int:
        return len(self.quantity)

    @cached_property
    def count(self) -> Ints:
        """The number of links of each quantity."""
        return np.bincount(self.quantity, minlength=len(self.size))

    @cached_property
    def pairs(self) -> sp.csr_array:
        """Marks each pair of links that belong to one block."""
        by_block = members(self.block, self.n_blocks)
        return by_block[self.block]

    @cached_property
    def rank(self) -> Ints:
        """Each link's number among those of its block."""
        order, rank = np.argsort(self.block, kind="stable"), np.zeros(len(self), int)
        rank[order] = np.arange(len(self)) - np.searchsorted(self.block[order], self.block[order])
        return rank

    def by_quantity(self, by_link: Floats) -> Floats:
        return sum_by(self.quantity, by_link, len(self.size))

    def project(self, values: Floats, penalty: Floats) -> Floats:
        """The consistent link values nearest to `values`, in the norm of the penalties."""
        quantity, totals = self.quantity, self.by_quantity(values)
        mean = self.by_quantity(penalty * values) / self.by_quantity(penalty)
        price = (totals - np.clip(totals, self.lower, self.upper)) / self.by_quantity(1 / penalty)
        return np.where(self.is_sum[quantity], values - price[quantity] / penalty, mean[quantity])

    def mismatch(self, values: Floats) -> Floats:
        """How far each shared variable's copies are from their mean, at most."""
        apart = values - (self.by_quantity(values) / self.count)[self.quantity]
        return max_by(self.quantity, apart, len(self.size))[~self.is_sum]


class Consistency:
    """Consistency rows, as the selection matrices of Xu et al., equation (7), have them.

    Each further copy of a shared variable has a row with +1 for the first copy and -1 for itself.
    A coupling row has +1 for each share, and an inequality also -1 for a slack, which stands for
    one more block whose subproblem has a closed form.

    Attributes
    ----------
    row, link, sign
        The entries of the links.
    quantity, has_slack
        For each row.
    """

    def __init__(self, links: Links) -> None:
        self._links, quantity = links, links.quantity
        first = np.unique(quantity, return_index=True)[1]
        in_sum = links.is_sum[quantity]
        further = np.setdiff1d(np.flatnonzero(~in_sum), first)
        sums, pairs = np.flatnonzero(links.is_sum), np.arange(len(further))
        self.quantity = np.concatenate([quantity[further], sums])
        self.row = np.concatenate(
            [pairs, pairs, len(pairs) + np.searchsorted(sums, quantity[in_sum])]
        )
        self.link = np.concatenate([first[quantity[further]], further, np.flatnonzero(in_sum)])
        self.sign = np.repeat([1.0, -1.0, 1.0], [len(pairs), len(pairs), in_sum.sum()])
        self.lower, self.upper = links.lower[self.quantity], links.upper[self.quantity]
        self.has_slack = self.lower < self.upper

    def __len__(self) -> int:
        return len(self.quantity)

    def entries(self, by_link: Floats) -> Floats:
        return self.sign * by_link[self.link]

    def by_row(self, by_entry: Floats) -> Floats:
        return sum_by(self.row, by_entry, len(self))

    def clip(self, totals: Floats) -> Floats:
        return np.clip(totals, self.lower, self.upper)

    def link_terms(self, multiplier: Floats, target: Floats, penalty: Floats) -> LinkTerms:
        """From a multiplier and a penalty for each row, and a target for each entry."""
        count, multiplier, penalty = len(self._links), multiplier[self.row], penalty[self.row]
        total = sum_by(self.link, penalty, count)
        mean_target = sum_by(self.link, penalty * self.sign * target, count) / total
        return LinkTerms(sum_by(self.link, self.sign * multiplier, count), mean_target, total)

    def multipliers_for(self, by_link: Floats) -> Floats:
        """The row multipliers that give each link the multiplier in `by_link`."""
        in_one_row = self._links.is_sum[self.quantity[self.row]] | (self.sign < 0)
        return self.by_row(in_one_row * self.entries(by_link)) / self.by_row(in_one_row * 1.0)
