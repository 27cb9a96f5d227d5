"""The subproblems of ALC, ADMM and dual ADMM: each block has copies of what it shares."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, entry_rows, max_by, sum_by
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.algebra.shapes import traced
from pyomo_decomp.methods.consensus.links import Links, LinkTerms
from pyomo_decomp.structure.partition import Partition
from pyomo_decomp.subproblems.formulation import Formulation, Label
from pyomo_decomp.subproblems.start import StartQuality
from pyomo_decomp.subproblems.sweep import Point


class Decomposed(Protocol):
    """What the copies need of a `Setting`."""

    @property
    def problem(self) -> Problem: ...

    @property
    def partition(self) -> Partition: ...

    @property
    def scaling(self) -> Scaling: ...

    @property
    def start(self) -> Floats: ...

    @property
    def multipliers(self) -> Floats | None: ...

    @property
    def sizes(self) -> Floats: ...

    @property
    def objective_size(self) -> float: ...


def _link_term(copy: Floats, multiplier: Floats, target: Floats, penalty: Floats) -> Floats:
    return multiplier * (copy - target) + penalty / 2 * (copy - target) ** 2


class Copies:
    """The formulation with copies. `columns` are those of its `links`, shared variables first.

    With `slack_in_block`, the first block in each coupling inequality takes up its slack, so that
    the shares have a fixed sum.
    """

    def __init__(self, setting: Decomposed, slack_in_block: bool = False) -> None:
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
        self.columns = np.concatenate([shared, shares])
        self._coupling_rows = np.unique(piece_row)
        self.links = self._links(subjects, np.concatenate([copy_block[shared], piece_block]))
        if slack_in_block:
            self._move_slacks()
        self._parameters = [formulation.columns(name, subjects) for name in LinkTerms._fields]
        formulation.add_terms(traced(_link_term), self.columns, *self._parameters)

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

    def _links(self, subjects: Ints, block: Ints) -> Links:
        setting, problem, rows = self._setting, self._setting.problem, self._coupling_rows
        subject, quantity = np.unique(subjects, return_inverse=True)
        is_sum = subject >= problem.n_variables
        lower, upper = np.zeros((2, len(subject)))
        lower[is_sum] = (problem.row_lower - problem.rows.offset)[rows]
        upper[is_sum] = (problem.row_upper - problem.rows.offset)[rows]
        jacobian = problem.rows.jacobian(setting.start)[rows]
        change = max_by(
            entry_rows(jacobian), jacobian.data * setting.sizes[jacobian.indices], len(rows)
        )
        sizes = setting.sizes[setting.partition.shared], np.where(change > 0, change, 1.0)
        return Links(
            quantity,
            block,
            self.formulation.start[self.columns],
            self._known_multipliers(quantity, is_sum),
            is_sum,
            lower,
            upper,
            np.concatenate(sizes),
            setting.objective_size,
            setting.scaling.objective,
            len(setting.partition),
            StartQuality.of(problem, setting.scaling, setting.start),
        )

    def _move_slacks(self) -> None:
        links, problem = self.links, self.formulation.problem
        ranged = np.flatnonzero(links.lower < links.upper)
        total = np.where(
            np.isfinite(links.upper), links.upper, np.nan_to_num(links.lower, neginf=0)
        )
        link = np.unique(links.quantity, return_index=True)[1][ranged]
        piece = self._pieces[link - (len(links) - len(self._pieces))]
        lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
        lower[piece], upper[piece] = (links.lower - total)[ranged], (links.upper - total)[ranged]
        self.formulation.problem = replace(problem, row_lower=lower, row_upper=upper)
        totals, start = links.by_quantity(links.start), links.start.copy()
        start[link] += (total - totals.clip(links.lower, links.upper))[ranged]
        self.formulation.start[self.columns] = start
        self.links = replace(links, lower=total, upper=total, start=start)

    def _known_multipliers(self, quantity: Ints, is_sum: Mask) -> Floats:
        """The link multipliers that the setting's row multipliers imply; zero without those."""
        setting, problem, start = self._setting, self.formulation.problem, self.formulation.start
        if setting.multipliers is None:
            return np.zeros(len(quantity))
        y = setting.multipliers[np.concatenate([self._own_rows, self._piece_row])]
        gradient = (problem.terms.gradient(start) + problem.rows.gradient(start, y))[self.columns]
        mean = sum_by(quantity, gradient, len(is_sum)) / np.bincount(quantity)
        return np.where(is_sum, 0.0, mean)[quantity] - gradient

    def prescribe(self, values: Floats, terms: LinkTerms) -> None:
        for columns, numbers in zip(self._parameters, terms, strict=True):
            values[columns] = numbers

    def assemble(self, point: Point) -> tuple[Floats, Floats]:
        """The original variables, each the mean of its copies, and the row multipliers."""
        problem, links, variable = self._setting.problem, self.links, self._variable
        totals = sum_by(variable, point.values[: len(variable)], problem.n_variables)
        y = np.zeros(problem.n_rows)
        y[self._own_rows] = point.row_multipliers[: len(self._own_rows)]
        by_link = np.pad(point.row_multipliers[self._pieces], (len(links) - len(self._pieces), 0))
        y[self._coupling_rows] = (links.by_quantity(by_link) / links.count)[links.is_sum]
        return problem.clip(totals / np.bincount(variable)), y
