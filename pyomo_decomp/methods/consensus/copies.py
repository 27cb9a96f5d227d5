"""The subproblems of ALC, consensus ADMM and dual ADMM: each block has copies of what it shares.

A *tie* is a shared variable or a coupling row. A *link* is one block's end of a tie: its copy of
the variable, or a variable that equals its share of the row. The three methods differ only in the
multiplier, target and penalty that they give each link.
"""

from dataclasses import replace

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, entry_rows, max_by, sum_by
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.algebra.shapes import traced
from pyomo_decomp.methods.base import Setting
from pyomo_decomp.subproblems.formulation import Formulation, Label
from pyomo_decomp.subproblems.sweep import Point


def _link_term(copy: Floats, multiplier: Floats, target: Floats, penalty: Floats) -> Floats:
    return multiplier * (copy - target) + penalty / 2 * (copy - target) ** 2


class Copies:
    """The formulation with copies, and the index arrays that relate links to ties.

    Attributes
    ----------
    link, tie, block
        For each link: its column, its tie and its block. Shared variables come first.
    is_sum, lower, upper
        For each tie: whether it is a coupling row, and then the range of its shares' sum.
    size
        For each tie, a typical magnitude of its links.
    """

    def __init__(self, setting: Setting) -> None:
        problem, partition = setting.problem, setting.partition
        self._setting = setting
        self._variable = partition.copies.indices
        self._own_rows = np.flatnonzero(partition.row_block >= 0)
        copy_block = entry_rows(partition.copies)
        self.formulation, piece_row, piece_block = self._separated(copy_block)
        self._piece_row = piece_row
        self._pieces = len(self._own_rows) + np.arange(len(piece_row))

        formulation, n = self.formulation, problem.n_variables
        start = formulation.problem.rows.values(formulation.start)[self._pieces]
        row_scale = setting.scaling.rows[piece_row]
        shares = formulation.columns("share", n + piece_row, start, scale=row_scale)
        formulation.add_to_rows(self._pieces, shares, weight=-1.0)
        formulation.let_move(copy_block, np.arange(len(copy_block)))
        formulation.let_move(piece_block, shares)

        shared = np.flatnonzero(np.isin(self._variable, partition.shared))
        subjects = np.concatenate([self._variable[shared], n + piece_row])
        self.link = np.concatenate([shared, shares])
        self.block = np.concatenate([copy_block[shared], piece_block])
        self.subject, self.tie = np.unique(subjects, return_inverse=True)
        self.count = np.bincount(self.tie, minlength=len(self.subject))
        self.is_sum = self.subject >= n
        self._rows = self.subject[self.is_sum] - n
        self.lower, self.upper = np.zeros((2, len(self.subject)))
        self.lower[self.is_sum] = (problem.row_lower - problem.rows.offset)[self._rows]
        self.upper[self.is_sum] = (problem.row_upper - problem.rows.offset)[self._rows]
        jacobian = problem.rows.jacobian(setting.start)[self._rows]
        reach = max_by(
            entry_rows(jacobian), jacobian.data * setting.sizes[jacobian.indices], len(self._rows)
        )
        self.size = np.concatenate(
            [setting.sizes[partition.shared], np.where(reach > 0, reach, 1.0)]
        )

        self._parameters = [
            formulation.columns(name, subjects) for name in ("multiplier", "target", "penalty")
        ]
        formulation.add_terms(traced(_link_term), self.link, *self._parameters)

    def _separated(self, copy_block: Ints) -> tuple[Formulation, Ints, Ints]:
        """The problem on each block's own copies, and the row and block of each coupling piece."""
        setting, variable, own = self._setting, self._variable, self._own_rows
        problem, partition, n = setting.problem, setting.partition, setting.problem.n_variables
        keys = copy_block * n + variable
        order = np.argsort(keys)

        def copy_of(block: Ints, column: Ints) -> Ints:
            return order[np.searchsorted(keys[order], block * n + column)]

        terms, rows = problem.terms, problem.rows
        terms = terms.with_columns(
            copy_of(partition.term_block[terms.entry_function], terms.entry_column), len(keys)
        )
        rows = rows.with_columns(
            copy_of(partition.element_block[rows.entry_element], rows.entry_column), len(keys)
        )
        loose = partition.row_block[rows.element_function] < 0
        pieces, piece = np.unique(
            (rows.element_function * len(partition) + partition.element_block)[loose],
            return_inverse=True,
        )
        piece_row, piece_block = np.divmod(pieces, len(partition))
        function = np.searchsorted(own, rows.element_function)
        function[loose] = len(own) + piece

        def padded(by_row: Floats) -> Floats:
            return np.pad(by_row[own], (0, len(pieces)))

        separated = Problem(
            terms,
            rows.regroup(np.arange(len(function)), function, padded(rows.offset)),
            problem.lower[variable],
            problem.upper[variable],
            padded(problem.row_lower),
            padded(problem.row_upper),
        )
        origin = np.concatenate([own, piece_row])
        scaling: Scaling = replace(
            setting.scaling,
            rows=setting.scaling.rows[origin],
            variables=setting.scaling.variables[variable],
        )
        labels = [Label(None, variable, len(variable))], [Label(None, n + origin, len(origin))]
        formulation = Formulation(
            separated, scaling, setting.start[variable], *labels, len(partition)
        )
        return formulation, piece_row, piece_block

    def by_tie(self, by_link: Floats) -> Floats:
        return sum_by(self.tie, by_link, len(self.count))

    def excess(self, totals: Floats) -> Floats:
        """How far each tie's total is outside its range, which for a shared variable is zero."""
        return totals - np.clip(totals, self.lower, self.upper)

    def project(self, wishes: Floats, penalty: Floats) -> Floats:
        """The consistent link values nearest to `wishes`, in the norm of the penalties."""
        mean = self.by_tie(penalty * wishes) / self.by_tie(penalty)
        price = self.excess(self.by_tie(wishes)) / self.by_tie(1 / penalty)
        return np.where(self.is_sum[self.tie], wishes - price[self.tie] / penalty, mean[self.tie])

    def prescribe(
        self, values: Floats, multiplier: Floats, target: Floats, penalty: Floats
    ) -> None:
        for columns, numbers in zip(self._parameters, (multiplier, target, penalty), strict=True):
            values[columns] = numbers

    def known_multipliers(self) -> Floats:
        """The link multipliers that the setting's row multipliers imply; zero without those."""
        setting, problem = self._setting, self.formulation.problem
        if setting.multipliers is None:
            return np.zeros(len(self.link))
        y = setting.multipliers[np.concatenate([self._own_rows, self._piece_row])]
        start, real = (
            self.formulation.start,
            np.arange(len(problem.terms)) < len(setting.problem.terms),
        )
        pull = (problem.terms.gradient(start, real * 1.0) + problem.rows.gradient(start, y))[
            self.link
        ]
        common = np.where(self.is_sum, 0.0, self.by_tie(pull) / self.count)
        return common[self.tie] - pull

    def mismatch(self, point: Point) -> Floats:
        """How far each shared variable's copies are from their mean, at most."""
        links = point.values[self.link]
        apart = links - (self.by_tie(links) / self.count)[self.tie]
        return max_by(self.tie, apart, len(self.count))[~self.is_sum]

    def assemble(self, point: Point) -> tuple[Floats, Floats]:
        """The original variables, each the mean of its copies, and the row multipliers."""
        problem, copies = self._setting.problem, len(self._variable)
        x = sum_by(self._variable, point.values[:copies], problem.n_variables) / np.bincount(
            self._variable
        )
        y = np.zeros(problem.n_rows)
        y[self._own_rows] = point.row_multipliers[: len(self._own_rows)]
        by_link = np.pad(
            point.row_multipliers[self._pieces], (len(self.link) - len(self._pieces), 0)
        )
        y[self._rows] = (self.by_tie(by_link) / self.count)[self.is_sum]
        return problem.clip(x), y


class Consistency:
    """Consistency rows, as the selection matrices of Xu et al., equation (7), have them.

    Each further copy of a shared variable has a row with +1 for the first copy and -1 for itself.
    A coupling row has +1 for each share, and an inequality also -1 for a slack, which stands for
    one more block whose subproblem has a closed form.

    Attributes
    ----------
    row, link, sign
        The entries of the links.
    tie, has_slack
        For each row.
    """

    def __init__(self, copies: Copies) -> None:
        self._copies = copies
        first = np.unique(copies.tie, return_index=True)[1]
        in_sum = copies.is_sum[copies.tie]
        further = np.setdiff1d(np.flatnonzero(~in_sum), first)
        sums, pairs = np.flatnonzero(copies.is_sum), np.arange(len(further))
        self.tie = np.concatenate([copies.tie[further], sums])
        self.row = np.concatenate(
            [pairs, pairs, len(pairs) + np.searchsorted(sums, copies.tie[in_sum])]
        )
        self.link = np.concatenate([first[copies.tie[further]], further, np.flatnonzero(in_sum)])
        self.sign = np.repeat([1.0, -1.0, 1.0], [len(pairs), len(pairs), in_sum.sum()])
        self.lower, self.upper = copies.lower[self.tie], copies.upper[self.tie]
        self.has_slack = self.lower < self.upper

    def by_row(self, by_entry: Floats) -> Floats:
        return sum_by(self.row, by_entry, len(self.tie))

    def clip(self, totals: Floats) -> Floats:
        return np.clip(totals, self.lower, self.upper)

    def prescribe(
        self, values: Floats, multiplier: Floats, target: Floats, penalty: Floats
    ) -> None:
        """Give each entry e = sign * link the term multiplier * e + penalty (e - target)^2 / 2."""
        count = len(self._copies.link)
        total = sum_by(self.link, penalty, count)
        mean_target = sum_by(self.link, penalty * self.sign * target, count) / total
        self._copies.prescribe(
            values, sum_by(self.link, self.sign * multiplier, count), mean_target, total
        )

    def multipliers_for(self, by_link: Floats) -> Floats:
        """The row multipliers that give each link the multiplier in `by_link`."""
        in_sum = self._copies.is_sum[self.tie[self.row]]
        telling = in_sum | (self.sign < 0)
        return self.by_row(telling * self.sign * by_link[self.link]) / self.by_row(telling * 1.0)
