"""Proposes decompositions: the model's own first, then those that cost more to find."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.read.groupings import COUPLING, FREE, Groupings, IndexSet
from pyomo_decomp.structure import cuts, hubs
from pyomo_decomp.structure.incidence import Incidence, Pattern
from pyomo_decomp.structure.merging import clustered, packed
from pyomo_decomp.structure.partition import Partition, complete
from pyomo_decomp.structure.units import Units, levels
from pyomo_decomp.structure.votes import disputed

# Below this size a block costs about the same to solve as a smaller one.
_SMALL_BLOCK = 200
# Connected parts are no use if one has this share of the variables.
_MAX_PART_SHARE = 0.9
_FEW_TRIALS = 3
# A unit this many times smaller than the typical one joins a neighbour.
_SMALL_UNIT = 8
# More units than this are clustered better, and sooner, by a balanced cut.
_MAX_CLUSTERED = 100
# The links between neighbours in a chain are alike, to within this factor.
_CHAIN_SLACK = 1.2
# An index set is no use if it cuts through more functions than this, and than this share of them.
_FEW_FUNCTIONS, _MAX_CUT_SHARE = 50, 0.1
# A row is long above this many variables, and this multiple of the square root of their number.
_LONG_ROW, _LONG_ROW_FACTOR = 30, 4
# So few rows for each block span a cut that one of them may be a hub.
_MAX_SPANNING_ROWS = 3
# With a count, small models get several attempts at a cut: this budget of entries, of which each
# attempt also takes a fixed part.
_ATTEMPT_BUDGET, _ATTEMPT_OVERHEAD, _MAX_ATTEMPTS = 60_000, 4000, 6
# Without one, the cut is not refined below this many entries, where that is a large part of the
# solve; nor above this many for each variable, where no border is short.
_MIN_REFINED, _MAX_REFINED_DEGREE = 200, 30
# Seconds that a detector takes: fixed, and for each entry.
_CUT_SECONDS = 1e-3, 4e-7
_COMMUNITY_SECONDS = 3e-2, 1e-6


class Proposal(NamedTuple):
    """`units` are those that the partition keeps whole, if it follows the model's hierarchy."""

    title: str
    partition: Partition
    units: Units | None = None


Proposals = Iterator[Proposal]


class Detector(NamedTuple):
    """`seconds` is what it takes, where that is much.

    `more_blocks` is about how many it makes, if it only cuts finer than the one before it.
    """

    name: str
    propose: Callable[[], Proposals]
    seconds: float = 0.0
    more_blocks: int = 0


def numbered_names(count: int) -> list[str]:
    return [f"block {i}" for i in range(1, count + 1)]


@dataclass(frozen=True)
class Detectors:
    """The detectors for one model. `count` is the number of blocks asked for, if any."""

    incidence: Incidence
    count: int | None
    groupings: Groupings

    def in_order(self) -> Iterator[Detector]:
        entries = len(self.incidence.entries.variable)
        if self._units:
            yield Detector("Block hierarchy", partial(self._along, self._units))
        yield Detector("connected components", partial(self._parts, "connected components"))
        yield Detector("hubs", self._without_hubs)
        if self._units:
            yield Detector("finer Blocks", self._finer_levels)
        yield Detector("index sets", self._index_sets)
        fixed, each = _CUT_SECONDS
        for count in self._counts:
            seconds = fixed + each * entries * count**0.5
            more = count if count > self._counts[0] else 0
            yield Detector(f"a cut in {count}", partial(self._balanced_cut, count), seconds, more)
        fixed, each = _COMMUNITY_SECONDS
        yield Detector("communities", self._communities, fixed + each * entries, self._counts[-1])

    @property
    def _counts(self) -> list[int]:
        """The block counts to try where the structure suggests none."""
        if self.count:
            return [self.count]
        return [2, *(count for count in (4, 8) if self.incidence.size > count * _SMALL_BLOCK)]

    @cached_property
    def _levels(self) -> Iterator[Units]:
        return levels(self.groupings.hierarchy) if self.groupings.hierarchy else iter(())

    @cached_property
    def _units(self) -> Units | None:
        return next(self._levels, None)

    @property
    def is_flowsheet(self) -> bool:
        return self._units is not None and self._units.have_ports

    def _finer_levels(self) -> Proposals:
        for units in self._levels:
            yield from self._along(units)

    def _along(self, units: Units) -> Proposals:
        """The units as blocks, with small ones merged; then in runs, and in clusters."""
        if units.count < (self.count or 2):
            return
        title = "Block hierarchy" if units.level == 1 else f"Block hierarchy, level {units.level}"
        followed = units if units.cover_the_model else None
        apart = self._completed(units.labels, units.count)
        sizes = apart.sizes.astype(float)

        def proposal(merged: Ints) -> Proposal:
            if merged.max() + 1 == units.count:
                return Proposal(title, apart, followed)
            labels = _relabelled(units.labels, merged)
            return Proposal(title, self._completed(labels, merged.max() + 1), followed)

        if not self.count:
            smallest = sizes @ sizes / sizes.sum() / _SMALL_UNIT
            small = sizes.min() < smallest
            yield proposal(clustered(apart, 2, smallest) if small else np.arange(units.count))
        for count in self._counts:
            if count < units.count or self.count:
                runs = proposal(packed(sizes, count))
                yield runs
                # Runs cut a chain, such as periods, as well as it can be cut.
                in_a_chain = _CHAIN_SLACK * apart.n_links * (count - 1) / (units.count - 1)
                if runs.partition.n_links > in_a_chain and units.count <= _MAX_CLUSTERED:
                    yield proposal(clustered(apart, count))

    @cached_property
    def _hub_variables(self) -> list[Mask]:
        return list(hubs.outliers(self.incidence.variable_degree))

    def _without_hubs(self) -> Proposals:
        variables = self._hub_variables
        rows = list(hubs.outliers(self.incidence.function_degree[: self.incidence.problem.n_rows]))
        trials: list[tuple[str, Mask | None, Mask | None]] = [
            *((f"without {few.sum()} hub variable(s)", few, None) for few in variables),
            *((f"without {few.sum()} hub row(s)", None, few) for few in rows),
        ]
        if variables and rows:
            title = f"without {variables[0].sum()} hub variable(s) and {rows[0].sum()} hub row(s)"
            trials.append((title, variables[0], rows[0]))
        # If a model holds together without all of them, as a network does, no trial can split it.
        if len(trials) > _FEW_TRIALS and self.incidence.size > _SMALL_BLOCK:
            every = (np.any(sets, axis=0) if sets else None for sets in (variables, rows))
            if self._split(*every) is None:
                return
        for trial in trials:
            yield from self._parts(*trial)

    def _split(self, hub_variables: Mask | None, hub_rows: Mask | None) -> Ints | None:
        """The variables' connected parts without the hubs, unless one part has nearly all."""
        check_deadline()
        problem = self.incidence.problem
        if hub_variables is None:
            hub_variables = np.zeros(problem.n_variables, bool)
        if hub_rows is None:
            hub_rows = np.zeros(problem.n_rows, bool)
        labels = hubs.parts_without(self.incidence, hub_variables, hub_rows)
        sizes = np.bincount(labels[labels >= 0])
        return None if len(sizes) and sizes.max() > _MAX_PART_SHARE * sizes.sum() else labels

    def _parts(
        self, title: str, hub_variables: Mask | None = None, hub_rows: Mask | None = None
    ) -> Proposals:
        labels = self._split(hub_variables, hub_rows)
        if labels is None:
            return
        # A row goes with its variables other than hubs, however many hubs it uses.
        row, variable = self.incidence.row_entries
        rows = np.full(self.incidence.problem.n_rows, FREE)
        np.maximum.at(rows, row, labels[variable])
        if hub_rows is not None:
            rows[hub_rows] = COUPLING
        parts = np.concatenate([labels, rows])
        yield from self._packed(title, self.count, parts)
        # Very many tiny parts each need a copy of the hubs, which two halves do not.
        if not self.count and labels.max() > _SMALL_BLOCK:
            yield from self._packed(title, 2, parts)

    def _index_sets(self) -> Proposals:
        for index_set in self.groupings.index_sets:
            yield from self._index_set(index_set)

    def _index_set(self, index_set: IndexSet) -> Proposals:
        """A block for each member, as suits scenarios; and runs of members, as suits time."""
        labels = _consecutive(index_set.variables)
        if not self.count and self._cuts_few_functions(labels):
            yield from self._packed(index_set.title, None, labels)
            counts = [count for count in self._counts if count <= labels.max()]
        else:
            counts = self._counts
        for count in counts:
            if count <= labels.max() + 1:
                runs = _relabelled(labels, packed(np.bincount(labels[labels >= 0]), count))
                if not (self.count or self._cuts_few_functions(runs)):
                    return
                yield Proposal(index_set.title, self._completed(runs, count))

    def _cuts_few_functions(self, labels: Ints) -> bool:
        incidence = self.incidence
        limit = max(_FEW_FUNCTIONS, _MAX_CUT_SHARE * incidence.n_functions)
        if incidence.n_functions <= limit:
            return True
        function, variable = incidence.entries
        # A hub variable is one link, however many functions it draws across the cut.
        if self._hub_variables:
            labels = np.where(self._hub_variables[0], FREE, labels)
        label = labels[variable]
        cut = disputed(function[label >= 0], label[label >= 0], incidence.n_functions)[1]
        return int(cut.sum()) <= limit

    @cached_property
    def _long_rows(self) -> Mask:
        """Rows that would dwarf a cut. They are left out of it, as coupling constraints."""
        problem = self.incidence.problem
        longest = max(_LONG_ROW, _LONG_ROW_FACTOR * problem.n_variables**0.5)
        return self.incidence.function_degree[: problem.n_rows] > longest

    @cached_property
    def _graph(self) -> tuple[Ints, sp.csr_array, Floats]:
        """The functions to be cut, which go on into the long rows' elements; and their weights."""
        function, variable = hubs.without_rows(self.incidence, self._long_rows)
        present = np.bincount(function, minlength=self.incidence.n_functions) > 0
        live = np.flatnonzero(present)
        entries = Pattern(present.cumsum()[function] - 1, variable)
        weight = entries.weights(live < self.incidence.problem.n_rows)
        return live, entries.matrix(len(live), self.incidence.problem.n_variables), weight

    def _balanced_cut(self, count: int) -> Proposals:
        incidence, (live, matrix, weight) = self.incidence, self._graph
        if count > len(live):
            return
        if self.count:
            affordable = _ATTEMPT_BUDGET // (matrix.nnz + _ATTEMPT_OVERHEAD)
            attempts = min(max(affordable, 1), _MAX_ATTEMPTS)
        else:
            attempts = int(_MIN_REFINED <= matrix.nnz <= _MAX_REFINED_DEGREE * matrix.shape[1])
        block = np.full(max(live[-1] + 1, incidence.n_functions), FREE)
        block[live] = cuts.balanced_cut(matrix, weight, count, attempts)
        block[: len(self._long_rows)][self._long_rows] = COUPLING
        cut = complete(incidence, numbered_names(count), None, block[: incidence.n_functions])
        yield Proposal("balanced cut", cut)
        yield from self._around_units(cut)
        yield from self._without_spanning_row(cut)

    def _around_units(self, cut: Partition) -> Proposals:
        units = self._units
        if units and (units.have_ports or (units.cover_the_model and units.count > _MAX_CLUSTERED)):
            labels = units.kept_whole(np.concatenate([cut.owner, cut.row_block]), len(cut))
            if np.bincount(labels[: len(cut.owner)], minlength=len(cut)).all():
                yield Proposal(
                    "balanced cut around units", self._completed(labels, len(cut)), units
                )

    def _without_spanning_row(self, cut: Partition) -> Proposals:
        """A row that spans the cut may be a hub whose degree does not give it away."""
        row, variable = self.incidence.row_entries
        foreign = cut.owner[variable] != cut.row_block[row]
        spanning = np.bincount(row[foreign], minlength=len(cut.row_block))
        if 0 < np.count_nonzero(spanning) <= _MAX_SPANNING_ROWS * len(cut) and spanning.max() > 1:
            title = "without the row that spans the cut"
            yield from self._parts(title, None, spanning == spanning.max())

    def _communities(self) -> Proposals:
        block = cuts.communities(self.incidence.matrix, self.incidence.weight)
        block[self.incidence.function_degree == 0] = FREE
        variables = np.full(self.incidence.problem.n_variables, FREE)
        labels = np.concatenate([variables, _consecutive(block)])
        yield from self._packed("communities", self.count, labels)

    def _packed(self, title: str, count: int | None, labels: Ints) -> Proposals:
        """The groups as blocks, merged down to `count` if that is given."""
        sizes = np.bincount(labels[labels >= 0])
        if len(sizes) < max(count or 0, 2):
            return
        if count and count < len(sizes):
            labels = _relabelled(labels, packed(sizes, count))
        yield Proposal(title, self._completed(labels, count or len(sizes)))

    def _completed(self, labels: Ints, count: int) -> Partition:
        """`labels` has the variables' blocks, and may go on to the rows' and the terms'."""
        check_deadline()
        n = self.incidence.problem.n_variables
        return complete(self.incidence, numbered_names(count), labels[:n], labels[n:])


def _relabelled(labels: Ints, new: Ints) -> Ints:
    return np.where(labels >= 0, new[labels.clip(min=0)], labels)


def _consecutive(labels: Ints) -> Ints:
    """`labels` renumbered without gaps."""
    used = np.bincount(labels[labels >= 0], minlength=1) > 0
    return _relabelled(labels, used.cumsum() - 1)
