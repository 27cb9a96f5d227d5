"""A decomposition by index, and the rules that complete a partial one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from pyomo_decomp.algebra.arrays import Ints, digest, entry_rows, members, relation
from pyomo_decomp.read.groupings import COUPLING, FREE
from pyomo_decomp.structure.incidence import Incidence, bipartite, column_components


@dataclass(frozen=True, eq=False)
class Partition:
    """Two views of one decomposition.

    Each variable has an `owner`, which gives potential sets. Each row and term has a block, which
    gives shared variables. A `COUPLING` row has no block; its elements do.

    Attributes
    ----------
    copies
        Blocks by variables: those that a block owns, and those that its functions use.
    """

    names: Sequence[str]
    owner: Ints
    row_block: Ints
    term_block: Ints
    element_block: Ints
    copies: sp.csr_array

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def shared(self) -> Ints:
        return np.flatnonzero(np.bincount(self.copies.indices) > 1)

    @cached_property
    def coupling(self) -> Ints:
        return np.flatnonzero(self.row_block == COUPLING)

    @property
    def n_links(self) -> int:
        return len(self.shared) + len(self.coupling)

    @cached_property
    def owned(self) -> sp.csr_array:
        """Blocks by the variables that they own."""
        return members(self.owner, len(self))

    @cached_property
    def sizes(self) -> Ints:
        """Each block's count of rows and variables, copies included."""
        rows = np.bincount(self.row_block[self.row_block >= 0], minlength=len(self))
        return rows + np.diff(self.copies.indptr)

    @property
    def n_idle(self) -> int:
        """The number of blocks that have variables but no function."""
        busy = np.concatenate([self.element_block, self.term_block])
        return len(self) - int(np.count_nonzero(np.bincount(busy)))

    def touching(self, pattern: sp.csr_array) -> sp.csr_array:
        """Blocks by the functions that use their variables. For rows, the potential sets."""
        shape = len(self), pattern.shape[0]
        return relation(self.owner[pattern.indices], entry_rows(pattern), shape)

    @property
    def fingerprint(self) -> str:
        return digest(self.owner, self.row_block, self.term_block)


def complete(
    incidence: Incidence,
    names: Sequence[str],
    variables: Ints | None = None,
    functions: Ints | None = None,
) -> Partition:
    """The partition that keeps the given blocks and places whatever is `FREE` or left out.

    `functions` may stop after the rows. Terms only guide the variables: in the end they follow
    from the variables and rows alone, so that a saved partition reads back the same.
    """
    problem, count = incidence.problem, len(names)
    owner = np.full(problem.n_variables, FREE) if variables is None else variables.copy()
    block = np.full(incidence.n_functions, FREE)
    if functions is not None:
        block[: len(functions)] = functions
    given, undecided = owner != FREE, np.flatnonzero(block[: problem.n_rows] == FREE)

    _fill(owner, incidence.transposed, block, count)
    if (owner == FREE).any():
        block[undecided[_sums_over_blocks(incidence, undecided, owner, count)]] = COUPLING
        _fill(block, incidence.matrix, owner, count)
        _fill(owner, incidence.transposed, block, count)
        _fill_by_distance(incidence, owner, block, count)
    _give_each_block_a_variable(incidence, owner, block, given, count)

    rows = block[: problem.n_rows]
    rows[undecided] = FREE
    rows[undecided[_sums_over_blocks(incidence, undecided, owner, count)]] = COUPLING
    _fill(rows, problem.rows.pattern, owner, count)
    rows[rows == FREE] = 0  # constant rows
    return _with_terms(incidence, names, owner, rows)


def _with_terms(incidence: Incidence, names: Sequence[str], owner: Ints, rows: Ints) -> Partition:
    problem, count = incidence.problem, len(names)
    functions, terms = problem.rows, problem.terms
    element_block = rows[functions.element_function]
    # A term or loose element goes where its variables already are, so as to share no more.
    holders = (members(rows, count) @ functions.pattern).sign() + 1.5 * members(owner, count)
    term_block = _best_holder(terms.pattern, holders, owner)
    loose = np.flatnonzero(element_block == COUPLING)
    if len(loose):
        element_block[loose] = _best_holder(incidence.elements[loose], holders, owner)
        spread = relation(
            functions.element_function[loose], element_block[loose], (len(rows), count)
        )
        local = (rows == COUPLING) & (np.diff(spread.indptr) == 1)
        rows[local] = spread.indices[spread.indptr[:-1][local]]
    rows[(rows == COUPLING) & (incidence.function_degree[: len(rows)] == 0)] = 0
    users = owner, element_block[functions.entry_element], term_block[terms.entry_function]
    used = np.arange(len(owner)), functions.entry_column, terms.entry_column
    copies = relation(np.concatenate(users), np.concatenate(used), (count, len(owner)))
    return Partition(names, owner, rows, term_block, element_block, copies)


def _best_holder(pattern: sp.csr_array, holders: sp.csr_array, owner: Ints) -> Ints:
    best = owner[pattern.indices[pattern.indptr[:-1]]]
    mixed = np.unique(entry_rows(pattern)[owner[pattern.indices] != best[entry_rows(pattern)]])
    best[mixed] = _winner(pattern[mixed] @ holders.T)
    return best


def _votes(pattern: sp.csr_array, labels: Ints, count: int) -> sp.csr_array:
    return pattern @ members(labels, count).T


def _winner(votes: sp.csr_array) -> Ints:
    """The first column that holds each row's largest entry; `FREE` for an empty row."""
    votes = votes.tocsr()
    winner, voted = np.full(votes.shape[0], FREE), np.diff(votes.indptr) > 0
    if voted.any():
        starts = votes.indptr[:-1][voted]
        top = np.repeat(np.maximum.reduceat(votes.data, starts), np.diff(votes.indptr)[voted])
        columns = np.where(votes.data == top, votes.indices, votes.shape[1])
        winner[voted] = np.minimum.reduceat(columns, starts)
    return winner


def _fill(labels: Ints, pattern: sp.csr_array, neighbours: Ints, count: int) -> None:
    """Give each free label the block of most of its neighbours; busy neighbours count less."""
    free = np.flatnonzero(labels == FREE)
    if len(free):
        say = 1 / np.bincount(pattern.indices)[pattern.indices]
        weighted = sp.csr_array((say, pattern.indices, pattern.indptr), pattern.shape)
        labels[free] = _winner(_votes(weighted[free], neighbours, count))


def _sums_over_blocks(incidence: Incidence, rows: Ints, owner: Ints, count: int) -> Ints:
    """Positions in `rows` of those that are better left as coupling constraints.

    Such a row is a sum of one-block parts, and owning it would take copies from several blocks
    or of many variables. Variables that other rows force into copies anyway do not count.
    """
    pattern = incidence.matrix[rows]
    votes = _votes(pattern, owner, count).tocsr()
    spans = np.diff(votes.indptr)
    home = _winner(votes)[entry_rows(pattern)]
    foreign = (owner[pattern.indices] != home) & (owner[pattern.indices] != FREE)
    foreign &= np.bincount(pattern.indices[foreign], minlength=len(owner))[pattern.indices] <= 2
    copies = np.bincount(entry_rows(pattern)[foreign], minlength=len(rows))
    wide = np.flatnonzero(((spans >= 3) & (copies >= 2)) | (copies >= 4))
    if not len(wide):
        return wide
    mixed = np.diff(_votes(incidence.elements, owner, count).tocsr().indptr) > 1
    return wide[~np.isin(rows[wide], incidence.problem.rows.element_function[mixed])]


def _fill_by_distance(incidence: Incidence, owner: Ints, block: Ints, count: int) -> None:
    """Free variables join the nearest placed one; islands are dealt out, smallest block first."""
    placed = np.flatnonzero(owner != FREE)
    if 0 < len(placed) < len(owner):
        graph = bipartite(incidence.transposed[:, np.flatnonzero(block != COUPLING)])
        nearest = dijkstra(
            graph, indices=placed, unweighted=True, min_only=True, return_predecessors=True
        )[2][: len(owner)]
        owner[nearest >= 0] = owner[nearest[nearest >= 0]]
    free = owner == FREE
    if free.any():
        components = column_components(incidence.matrix[np.flatnonzero(block != COUPLING)])
        island = np.unique(components[free], return_inverse=True)[1]
        by_size = np.argsort(np.bincount(owner[~free], minlength=count), kind="stable")
        owner[free] = by_size[island % count]


def _give_each_block_a_variable(
    incidence: Incidence, owner: Ints, block: Ints, given: np.ndarray, count: int
) -> None:
    """Where it can be done, so that methods which move own variables have work for each block."""
    owned = np.bincount(owner, minlength=count)
    for poor in np.flatnonzero(owned == 0):
        for variable in incidence.matrix[np.flatnonzero(block == poor)].indices:
            if owned[owner[variable]] > 1 and not given[variable]:
                owned[owner[variable]] -= 1
                owner[variable] = poor
                break
