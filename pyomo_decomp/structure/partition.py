"""A decomposition by index, and the rules that complete a partial one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from pyomo_decomp.algebra.arrays import (
    Floats,
    Ints,
    Mask,
    digest,
    distinct,
    entry_rows,
    members,
    relation,
)
from pyomo_decomp.algebra.functions import Functions
from pyomo_decomp.read.groupings import COUPLING, FREE
from pyomo_decomp.structure.incidence import Incidence, Pattern, bipartite, compressed, ranges
from pyomo_decomp.structure.votes import disputed, distinct_pairs, fill, winners

WHOLE_MODEL = "whole model"

# A sum is a coupling constraint if owning it takes some copies from many blocks, or many copies.
_MANY_BLOCKS, _SOME_COPIES, _MANY_COPIES = 3, 2, 4
# A variable that more rows than this would copy is shared whatever one of them does.
_FEW_USERS = 2
# Owning a variable counts for more than using it, which breaks ties towards the owner.
_OWNER_VOTE = 1.5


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
        return rows + self.copies.indptr[1:] - self.copies.indptr[:-1]

    @cached_property
    def n_idle(self) -> int:
        """The number of blocks that have variables but no function."""
        busy = np.concatenate([self.element_block, self.term_block])
        return len(self) - int(np.count_nonzero(np.bincount(busy)))

    @property
    def n_private(self) -> int:
        """The number of blocks with a row, or with a variable that no other block needs."""
        shared = np.bincount(self.owner[self.shared], minlength=len(self))
        has_variable = np.bincount(self.owner, minlength=len(self)) > shared
        has_row = self.sizes > self.copies.indptr[1:] - self.copies.indptr[:-1]
        return int(np.count_nonzero(has_variable | has_row))

    def same_cut(self, other: "Partition") -> bool:
        return (
            len(self) == len(other)
            and np.array_equal(self.owner, other.owner)
            and np.array_equal(self.row_block, other.row_block)
        )

    def touching(self, pattern: sp.csr_array) -> sp.csr_array:
        """Blocks by the functions that use their variables. For rows, the potential sets."""
        shape = len(self), pattern.shape[0]
        return relation(self.owner[pattern.indices], entry_rows(pattern), shape)

    @property
    def fingerprint(self) -> str:
        return digest(self.owner, self.row_block, self.term_block)


def single_block(incidence: Incidence) -> Partition:
    problem, n = incidence.problem, incidence.problem.n_variables
    sizes = n, problem.n_rows, len(problem.terms), len(problem.rows.element_function)
    owner, rows, terms, elements = (np.zeros(size, int) for size in sizes)
    copies = compressed(np.array([0, n]), np.arange(n), n)
    return Partition([WHOLE_MODEL], owner, rows, terms, elements, copies)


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
    owner = np.full(problem.n_variables, FREE) if variables is None else variables.astype(int)
    block = np.full(incidence.n_functions, FREE)
    if functions is not None:
        block[: len(functions)] = functions
    rows = block[: problem.n_rows]
    given, undecided = owner != FREE, rows == FREE
    function, variable = incidence.entries

    fill(owner, variable, block, function, count)
    if (owner == FREE).any():
        rows[_sums_over_blocks(incidence, undecided, owner, count)] = COUPLING
        fill(block, function, owner, variable, count)
        fill(owner, variable, block, function, count)
        _fill_by_distance(incidence, owner, block, count)
    _give_each_block_a_variable(incidence, owner, block, given, count)

    if undecided.any():
        rows[undecided] = FREE
        rows[_sums_over_blocks(incidence, undecided, owner, count)] = COUPLING
        fill(rows, incidence.row_entries.function, owner, incidence.row_entries.variable, count)
        rows[rows == FREE] = 0  # constant rows
    _keep_boxes_whole(problem.rows, rows, owner)
    return _with_terms(incidence, names, owner, rows)


def _keep_boxes_whole(functions: Functions, rows: Ints, owner: Ints) -> None:
    """A grey box's rows all go where most of them are, or else most of its inputs."""
    for call in functions.box_calls:
        own = functions.element_function[call.elements]
        placed = rows[own][rows[own] >= 0]
        rows[own] = np.bincount(placed if len(placed) else owner[call.columns]).argmax()


def _with_terms(incidence: Incidence, names: Sequence[str], owner: Ints, rows: Ints) -> Partition:
    problem, count = incidence.problem, len(names)
    element_row = problem.rows.element_function
    element_block, coupling = rows[element_row], rows == COUPLING
    # A term or loose element goes where its variables already are, so as to share no more.
    holders = _Holders(incidence.row_entries, rows, owner, count)
    term_block = holders.best(incidence.term_entries, len(problem.terms))
    copies = [holders.copies, _copies(incidence.term_entries, term_block, owner, count)]
    if coupling.any():
        elements, loose = incidence.elements(coupling), element_block == COUPLING
        holder = holders.best(elements, len(element_row))
        element_block[loose] = holder[loose]
        copies.append(_copies(elements, element_block, owner, count))
        # A sum whose elements all went to one block is that block's row.
        home, split = disputed(element_row[loose], holder[loose], len(rows))
        rows[coupling & ~split] = home[coupling & ~split].clip(min=0)
    variable, block = np.divmod(np.concatenate(copies), count)
    n = len(owner)
    held = distinct(np.concatenate([owner * n + np.arange(n), block * n + variable]))
    matrix = Pattern(*np.divmod(held, max(n, 1))).matrix(count, n)
    return Partition(names, owner, rows, term_block, element_block, matrix)


def _copies(entries: Pattern, block: Ints, owner: Ints, count: int) -> Ints:
    """Sorted codes, variable * count + block, of what blocks use and do not own."""
    user = block[entries.function]
    foreign = (user != owner[entries.variable]) & (user >= 0)
    return distinct_pairs(entries.variable[foreign], user[foreign], count)


class _Holders:
    """The blocks that hold each variable once the rows are placed."""

    def __init__(self, entries: Pattern, rows: Ints, owner: Ints, count: int) -> None:
        self._entries, self._rows, self._owner, self._count = entries, rows, owner, count
        self.copies = _copies(entries, rows, owner, count)

    @cached_property
    def _owner_votes(self) -> Floats:
        row, variable = self._entries
        votes = np.full(len(self._owner), _OWNER_VOTE)
        votes[variable[self._rows[row] == self._owner[variable]]] = _OWNER_VOTE + 1
        return votes

    def best(self, entries: Pattern, size: int) -> Ints:
        """For each of `size` functions, the block that owns or uses most of its variables."""
        owner, count, copies = self._owner, self._count, self.copies
        best, mixed = disputed(entries.function, owner[entries.variable], size)
        if not mixed.any():
            return best
        function, variable = entries.where(mixed[entries.function])
        first = copies.searchsorted(variable * count)
        copiers = copies.searchsorted((variable + 1) * count) - first
        voters = np.concatenate([function, function.repeat(copiers)])
        blocks = np.concatenate([owner[variable], copies[ranges(first, copiers)] % count])
        weights = np.concatenate([self._owner_votes[variable], np.ones(copiers.sum())])
        best[mixed] = winners(voters, blocks, weights, size, count)[mixed]
        return best


def _sums_over_blocks(incidence: Incidence, rows: Mask, owner: Ints, count: int) -> Mask:
    """Those of `rows` that are better left as coupling constraints.

    Such a row is a sum of one-block parts, and owning it would take copies from several blocks
    or of many variables. Variables that other rows force into copies anyway do not count.
    """
    entries, size = incidence.row_entries, len(rows)
    entries = entries.where(rows[entries.function] & (owner[entries.variable] != FREE))
    _, mixed = disputed(entries.function, owner[entries.variable], size)
    row, variable = entries.where(mixed[entries.function])
    if not len(row):
        return mixed
    block = owner[variable]
    foreign = block != winners(row, block, np.ones(len(row)), size, count)[row]
    foreign &= np.bincount(variable[foreign], minlength=len(owner))[variable] <= _FEW_USERS
    copies = np.bincount(row[foreign], minlength=size)
    if copies.max() < _SOME_COPIES:
        return np.zeros(size, bool)
    spans = np.bincount(distinct(row * count + block) // count, minlength=size)
    wide = ((spans >= _MANY_BLOCKS) & (copies >= _SOME_COPIES)) | (copies >= _MANY_COPIES)
    if wide.any():
        elements = incidence.elements(wide)
        element, variable = elements.where(owner[elements.variable] != FREE)
        element_row = incidence.problem.rows.element_function
        wide[element_row[disputed(element, owner[variable], len(element_row))[1]]] = False
    return wide


def _fill_by_distance(incidence: Incidence, owner: Ints, block: Ints, count: int) -> None:
    """Free variables join the nearest placed one; islands are dealt out, smallest block first."""
    placed, n = np.flatnonzero(owner != FREE), len(owner)
    if len(placed) == n:
        return
    entries = incidence.entries.where(block[incidence.entries.function] != COUPLING)
    if len(placed):
        graph = bipartite(entries.matrix(len(block), n).T.tocsr())
        nearest = dijkstra(
            graph, indices=placed, unweighted=True, min_only=True, return_predecessors=True
        )[2][:n]
        owner[nearest >= 0] = owner[nearest[nearest >= 0]]
    free = owner == FREE
    if free.any():
        island = np.unique(entries.components(n)[free], return_inverse=True)[1]
        by_size = np.argsort(np.bincount(owner[~free], minlength=count), kind="stable")
        owner[free] = by_size[island % count]


def _give_each_block_a_variable(
    incidence: Incidence, owner: Ints, block: Ints, given: Mask, count: int
) -> None:
    """Where it can be done, so that methods which move own variables have work for each block."""
    n_visible = len(owner) - incidence.n_lifted
    owned = np.bincount(owner[:n_visible], minlength=count)
    if owned.all():
        return
    function, variable = incidence.entries
    user = block[function]
    wanted = (user >= 0) & (owned[user.clip(min=0)] == 0) & ~given[variable]
    wanted = np.flatnonzero(wanted & (variable < n_visible))
    wanted = wanted[np.argsort(user[wanted], kind="stable")]
    served = FREE
    for taker, column in zip(user[wanted].tolist(), variable[wanted].tolist(), strict=True):
        if taker != served and owned[owner[column]] > 1:
            owned[owner[column]] -= 1
            owner[column] = served = taker
