"""A method's subproblems for all blocks, written as one augmented problem.

A method adds its own variables, parameters, rows and penalty terms, and says which columns each
block may move. A block's subproblem is then the functions of those columns; any other column
in them is a parameter. Both backends and `Decomposition.submodel` start from here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, distinct, joined, relation, row_of
from pyomo_decomp.algebra.functions import Functions, Group
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.algebra.shapes import LINEAR, Shape
from pyomo_decomp.subproblems.subproblem import Address, SubmodelAddresses, Subproblem


class Label(NamedTuple):
    """Names a run of columns or rows.

    `subjects` index the user's variables, then constraints. With no `family` the run takes their
    very names; otherwise it is the component `family`, indexed by those names. With no subjects
    it is indexed by position.
    """

    family: str | None
    subjects: Ints | None
    size: int


class Extract(NamedTuple):
    """A subproblem, and where its columns and rows are in the formulation."""

    subproblem: Subproblem
    columns: Ints
    rows: Ints


@dataclass(eq=False)
class Formulation:
    """Grows from a base problem. `start` holds a value for each column, parameters included."""

    problem: Problem
    scaling: Scaling
    start: Floats
    column_labels: list[Label]
    row_labels: list[Label]
    n_blocks: int
    _moves: list[tuple[Ints, Ints]] = field(default_factory=list)
    _row_blocks: Ints | None = None

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling, start: Floats, n_blocks: int) -> "Formulation":
        """Begins with the user's own variables and rows."""
        n, m = problem.n_variables, problem.n_rows
        labels = [Label(None, np.arange(n), n)], [Label(None, n + np.arange(m), m)]
        return cls(problem, scaling, start.copy(), *labels, n_blocks)

    def columns(
        self,
        family: str,
        subjects: Ints | int,
        start: Any = 0.0,
        bounds: tuple[Any, Any] = (-np.inf, np.inf),
        scale: Any = 1.0,
    ) -> Ints:
        """New columns, by subject or count. A column that no block moves is a parameter."""
        label = _label(family, subjects)
        old, count = self.problem, label.size
        width = old.n_variables + count
        self.column_labels.append(label)
        self.start = _extended(self.start, start, count)
        self.scaling = replace(
            self.scaling, variables=_extended(self.scaling.variables, scale, count)
        )
        self.problem = replace(
            old,
            terms=old.terms.plus((), len(old.terms), width),
            rows=old.rows.plus((), old.n_rows, width),
            lower=_extended(old.lower, bounds[0], count),
            upper=_extended(old.upper, bounds[1], count),
        )
        return np.arange(old.n_variables, width)

    def rows(
        self, family: str, subjects: Ints | int, lower: Any, upper: Any, scale: Any = 1.0
    ) -> Ints:
        """New rows, empty until `add_to_rows` fills them."""
        label, old = _label(family, subjects), self.problem
        self.row_labels.append(label)
        self.scaling = replace(self.scaling, rows=_extended(self.scaling.rows, scale, label.size))
        self.problem = replace(
            old,
            rows=old.rows.plus((), old.n_rows + label.size, old.n_variables),
            row_lower=_extended(old.row_lower, lower, label.size),
            row_upper=_extended(old.row_upper, upper, label.size),
        )
        return np.arange(old.n_rows, self.problem.n_rows)

    def add_to_rows(
        self, rows: Ints, *columns: Any, weight: Any = 1.0, shape: Shape = LINEAR
    ) -> None:
        old, group = self.problem, Group.of(shape, rows, *columns, weight=weight)
        self.problem = replace(old, rows=old.rows.plus([group], old.n_rows, old.n_variables))

    def add_terms(self, shape: Shape, *columns: Any, weight: Any = 1.0) -> None:
        """An objective term for each entry of the first column array."""
        old = self.problem
        count = len(old.terms) + len(columns[0])
        group = Group.of(shape, np.arange(len(old.terms), count), *columns, weight=weight)
        self.problem = replace(old, terms=old.terms.plus([group], count, old.n_variables))

    def let_move(self, blocks: Ints, columns: Ints) -> None:
        """Make each column a variable of the block beside it."""
        self._moves.append((blocks, columns))

    def assign_rows(self, blocks: Ints) -> None:
        """Give each row to one block, instead of to all whose variables it uses."""
        self._row_blocks = blocks

    def moves(self) -> sp.csr_array:
        """Blocks by the columns that they move, so far."""
        blocks, columns = (joined(side) for side in zip(*self._moves, strict=True))
        return relation(blocks, columns, (self.n_blocks, self.problem.n_variables))

    @cached_property
    def free(self) -> sp.csr_array:
        return self.moves()

    @cached_property
    def touched_rows(self) -> sp.csr_array:
        return (self.free @ self.problem.rows.pattern.T).tocsr()

    @cached_property
    def block_rows(self) -> sp.csr_array:
        touched = self.touched_rows
        if self._row_blocks is None:
            return touched
        blocks, rows = touched.nonzero()
        own = self._row_blocks[rows] == blocks
        return relation(blocks[own], rows[own], touched.shape)

    @cached_property
    def block_terms(self) -> sp.csr_array:
        return (self.free @ self.problem.terms.pattern.T).tocsr()

    def extract(self, blocks: Ints, names: "ModelNames | None" = None) -> Extract:
        """The subproblem of some blocks that share nothing which they move."""
        free, rows, terms = (
            distinct(joined(row_of(matrix, block) for block in blocks))
            for matrix in (self.free, self.block_rows, self.block_terms)
        )
        whole = self.problem
        parts = whole.terms.take(terms), whole.rows.take(rows)
        used = distinct(joined(part.entry_column for part in parts))
        columns = np.concatenate([free, np.setdiff1d(used, free, assume_unique=True)])
        lower, upper = whole.row_lower[rows], whole.row_upper[rows]
        if (lower == upper).sum() > len(free):
            # Ipopt refuses more equalities than variables, even if some are redundant.
            width = np.where(lower == upper, 1e-11 * np.maximum(1.0, np.abs(lower)), 0.0)
            lower, upper = lower - width, upper + width
        problem = Problem(
            renumbered(parts[0], columns),
            renumbered(parts[1], columns),
            whole.lower[columns],
            whole.upper[columns],
            lower,
            upper,
        )
        scaling = Scaling(
            self.scaling.objective, self.scaling.rows[rows], self.scaling.variables[columns]
        )
        addresses = None
        if names is not None and len(blocks) == 1:
            addresses = SubmodelAddresses(
                names.blocks[blocks[0]],
                [names.address(self.column_labels, column) for column in columns],
                [names.address(self.row_labels, row) for row in rows],
            )
        return Extract(Subproblem(problem, len(free), scaling, addresses), columns, rows)


@dataclass(frozen=True, eq=False)
class ModelNames:
    """The user's names: of blocks, and of `components`, which are variables then constraints."""

    blocks: Sequence[str]
    components: Sequence[Any]

    def of(self, labels: list[Label], position: int) -> str:
        label, at = _locate(labels, position)
        if label.subjects is None:
            return f"{label.family}[{at}]"
        return self.components[label.subjects[at]].name

    def address(self, labels: list[Label], position: int) -> Address:
        label, at = _locate(labels, position)
        if label.family is not None:
            # On a Block of their own, so that they cannot clash with the user's names.
            index = at if label.subjects is None else self.components[label.subjects[at]].name
            return ("coordination", None), (label.family, index)
        assert label.subjects is not None
        component, path = self.components[label.subjects[at]], []
        while component.parent_block() is not None:
            path.append((component.parent_component().local_name, component.index()))
            component = component.parent_block()
        # A variable that was deleted, and is still used, has no path.
        return tuple(reversed(path)) or (("unattached", int(label.subjects[at])),)


def renumbered(functions: Functions, columns: Ints) -> Functions:
    """`functions` of just these columns, in this order."""
    order = np.argsort(columns)
    return functions.with_columns(
        order[np.searchsorted(columns[order], functions.entry_column)], len(columns)
    )


def _locate(labels: list[Label], position: int) -> tuple[Label, int]:
    for label in labels:
        if position < label.size:
            break
        position -= label.size
    return label, int(position)


def _label(family: str, subjects: Ints | int) -> Label:
    if isinstance(subjects, int):
        return Label(family, None, subjects)
    return Label(family, subjects, len(subjects))


def _extended(array: Floats, values: Any, count: int) -> Floats:
    return np.concatenate([array, np.broadcast_to(values, count)])
