"""Proposes decompositions. Each detector yields (title, partition), cheapest detector first."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, Mask, entry_rows
from pyomo_decomp.read.groupings import COUPLING, FREE, Grouping
from pyomo_decomp.structure import cuts, hubs
from pyomo_decomp.structure.incidence import Incidence
from pyomo_decomp.structure.partition import Partition, complete

Proposals = Iterator[tuple[str, Partition]]
Groupings = Callable[[], Iterable[Grouping]]

# Below this size a block costs about the same to solve as a smaller one.
_SMALL_BLOCK = 200
_MAX_SPANNING_ROWS = 3


def numbered(count: int) -> list[str]:
    return [f"block {i}" for i in range(1, count + 1)]


@dataclass(frozen=True)
class Detectors:
    """The detectors for one model. `count` is the number of blocks asked for, if any."""

    incidence: Incidence
    count: int | None
    hierarchy: Groupings
    index_sets: Groupings

    def in_order(self) -> dict[str, Callable[[], Proposals]]:
        return {
            "connected components": self.components,
            "hubs": self.without_hubs,
            "Block hierarchy": lambda: self.grouped(self.hierarchy()),
            "index sets": lambda: self.grouped(self.index_sets()),
            "balanced cuts": self.balanced_cuts,
            "communities": self.communities,
        }

    @property
    def _counts(self) -> list[int]:
        """The block counts to try where the structure suggests none."""
        size = self.incidence.weight.sum()
        return [self.count] if self.count else [2, *(c for c in (4, 8) if size > c * _SMALL_BLOCK)]

    def components(self) -> Proposals:
        yield from self._parts("connected components", None, None)

    def without_hubs(self) -> Proposals:
        variables = list(hubs.outliers(self.incidence.variable_degree))
        rows = list(hubs.outliers(self.incidence.function_degree[: self.incidence.problem.n_rows]))
        for few in variables:
            yield from self._parts(f"without {few.sum()} hub variable(s)", few, None)
        for few in rows:
            yield from self._parts(f"without {few.sum()} hub row(s)", None, few)
        if variables and rows:
            title = f"without {variables[0].sum()} hub variable(s) and {rows[0].sum()} hub row(s)"
            yield from self._parts(title, variables[0], rows[0])

    def grouped(self, groupings: Iterable[Grouping]) -> Proposals:
        for grouping in groupings:
            labels = np.concatenate([grouping.variables, grouping.rows])
            used = np.flatnonzero(np.bincount(labels[labels >= 0]))
            labels = np.where(labels >= 0, np.searchsorted(used, labels), FREE)
            variables, rows = np.split(labels, [len(grouping.variables)])
            names = [grouping.names[i] for i in used]
            for count in self._counts if self.count else (None, *self._counts):
                yield from self._packed(grouping.title, count, variables, rows, names)

    def balanced_cuts(self) -> Proposals:
        incidence, n_rows = self.incidence, self.incidence.problem.n_rows
        # Rows that would dwarf the cut are taken out first, and become coupling constraints.
        degree = incidence.function_degree[:n_rows]
        long_rows = degree > max(30, 4 * np.sqrt(incidence.problem.n_variables))
        matrix = hubs.without_rows(incidence, long_rows)
        weight = np.pad(incidence.weight, (0, matrix.shape[0] - incidence.n_functions))
        weight[:n_rows][long_rows] = 0
        live = np.flatnonzero(np.diff(matrix.indptr))
        for count in self._counts:
            if count > len(live):
                continue
            block = np.full(matrix.shape[0], FREE)
            block[live] = cuts.balanced_cut(matrix[live], weight[live], count)
            block[:n_rows][long_rows] = COUPLING
            cut = complete(incidence, numbered(count), None, block[: incidence.n_functions])
            yield "balanced cut", cut
            # A row that spans the cut may be a hub whose degree does not give it away.
            pattern = incidence.problem.rows.pattern
            foreign = cut.owner[pattern.indices] != cut.row_block[entry_rows(pattern)]
            spanning = np.bincount(entry_rows(pattern)[foreign], minlength=n_rows)
            if 0 < (spanning > 0).sum() <= _MAX_SPANNING_ROWS * count and spanning.max() > 1:
                yield from self._parts(
                    "without the row that spans the cut", None, spanning == spanning.max()
                )

    def communities(self) -> Proposals:
        block = cuts.communities(self.incidence.matrix, self.incidence.weight)
        block[self.incidence.function_degree == 0] = FREE
        block[block >= 0] = np.unique(block[block >= 0], return_inverse=True)[1]
        variables = np.full(self.incidence.problem.n_variables, FREE)
        yield from self._packed("communities", self.count, variables, block)

    def _parts(self, title: str, hub_variables: Mask | None, hub_rows: Mask | None) -> Proposals:
        problem = self.incidence.problem
        if hub_variables is None:
            hub_variables = np.zeros(problem.n_variables, bool)
        if hub_rows is None:
            hub_rows = np.zeros(problem.n_rows, bool)
        labels = hubs.parts_without(self.incidence, hub_variables, hub_rows)
        sizes = np.bincount(labels[labels >= 0])
        hubs_remove_little = len(sizes) < 2 or sizes.max() > 0.9 * sizes.sum()
        if hubs_remove_little and (hub_variables.any() or hub_rows.any()):
            return
        # A row goes with its variables other than hubs, however many hubs it uses.
        pattern, rows = problem.rows.pattern, np.full(problem.n_rows, FREE)
        np.maximum.at(rows, entry_rows(pattern), labels[pattern.indices])
        rows[hub_rows] = COUPLING
        yield from self._packed(title, self.count, labels, rows)

    def _packed(
        self,
        title: str,
        count: int | None,
        variables: Ints,
        functions: Ints,
        names: Sequence[str] | None = None,
    ) -> Proposals:
        """The groups as blocks, merged down to `count` if that is given."""
        labels = np.concatenate([variables, functions])
        sizes = np.bincount(labels[labels >= 0])
        if len(sizes) < max(count or 0, 2):
            return
        if count and count < len(sizes):
            labels[labels >= 0] = _pack(sizes.astype(float), count)[labels[labels >= 0]]
            names = None
        names = names or numbered(count or len(sizes))
        yield title, complete(self.incidence, names, *np.split(labels, [len(variables)]))


def _pack(sizes: Floats, count: int) -> Ints:
    """Runs of neighbouring groups, as time needs; if those are uneven, largest group first."""
    runs = ((np.cumsum(sizes) - sizes / 2) * count / sizes.sum()).astype(int)
    totals = np.bincount(runs, sizes, count)
    if totals.min() > 0 and totals.max() <= 1.5 * totals.mean():
        return runs
    loads = [(0.0, block) for block in range(count)]
    for group in np.argsort(-sizes, kind="stable"):
        load, runs[group] = loads[0]
        heapq.heapreplace(loads, (load + sizes[group], loads[0][1]))
    return runs
