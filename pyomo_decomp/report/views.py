"""A decomposition in the user's own components."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Ints, members, row_of
from pyomo_decomp.read.model import Reading
from pyomo_decomp.structure.detection import Analysis, Candidate
from pyomo_decomp.structure.partition import Partition

if TYPE_CHECKING:
    import networkx as nx


@dataclass(frozen=True, eq=False)
class Block:
    """One block. Its lists hold the model's own Var and Constraint members."""

    name: str
    _structure: "Structure" = field(repr=False)
    _index: int = field(repr=False)

    def _among(self, components: list[Any], matrix: sp.csr_array) -> list[Any]:
        return [components[i] for i in row_of(matrix, self._index)]

    @property
    def variables(self) -> list[Any]:
        """The free variables that it owns. Each variable has one owner, shared or not."""
        return self._among(self._structure._reading.variables, self._structure._owned)

    @property
    def constraints(self) -> list[Any]:
        """The constraints that it owns. A coupling constraint has no owner."""
        return self._among(self._structure._reading.constraints, self._structure._rows)

    @property
    def potential_set(self) -> list[Any]:
        """Every constraint that uses one of its variables."""
        return self._among(self._structure._reading.constraints, self._structure._potential)


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """What `Decomposition` knows, apart from what it can do. It leaves lifted sums out."""

    _reading: Reading
    _analysis: Analysis

    @property
    def _partition(self) -> Partition:
        return self._analysis.partition

    @cached_property
    def _rows(self) -> sp.csr_array:
        own = self._partition.row_block[: self._reading.lifting.first_row]
        return members(own, len(self._partition))

    @cached_property
    def _owned(self) -> sp.csr_array:
        own = self._partition.owner[: self._reading.lifting.first_column]
        return members(own, len(self._partition))

    @cached_property
    def _shared(self) -> Ints:
        shared = self._partition.shared
        return shared[shared < self._reading.lifting.first_column]

    @cached_property
    def _coupling(self) -> Ints:
        coupling = self._partition.coupling
        return coupling[coupling < self._reading.lifting.first_row]

    @cached_property
    def _potential(self) -> sp.csr_array:
        lifting = self._reading.lifting
        columns = self._owned @ lifting.operands.T
        touched = (columns @ lifting.rows.pattern[: lifting.first_row].T).tocsr()
        touched.sort_indices()
        return touched

    @cached_property
    def blocks(self) -> list[Block]:
        return [Block(name, self, index) for index, name in enumerate(self._partition.names)]

    @property
    def shared_variables(self) -> list[Any]:
        """The variables that more than one block needs."""
        return [self._reading.variables[i] for i in self._shared]

    @property
    def coupling_constraints(self) -> list[Any]:
        """The constraints that sum over blocks, and belong to none."""
        return [self._reading.constraints[i] for i in self._coupling]

    @property
    def reason(self) -> str:
        """Why these blocks, in a sentence or two."""
        return self._analysis.reason

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        """What detection proposed, best first. Empty if the blocks were given."""
        return self._analysis.candidates

    def incidence_graph(self) -> "nx.Graph":
        """The bipartite graph, with nodes ("variable", i), ("constraint", i) and ("term", i).

        Each node has its `block`'s name (None for a coupling constraint) and, unless it is an
        objective term, its Pyomo `component`.
        """
        import networkx as nx  # a tenth of a second, which a solve need not pay

        reading, partition, graph = self._reading, self._partition, nx.Graph()
        lifting = reading.lifting
        row_block = partition.row_block[: lifting.first_row]
        for kind, blocks, components, functions in (
            ("variable", partition.owner[: lifting.first_column], reading.variables, None),
            ("constraint", row_block, reading.constraints, reading.problem.rows),
            ("term", partition.term_block, None, reading.problem.terms),
        ):
            for i, block in enumerate(blocks.tolist()):
                name = partition.names[block] if block >= 0 else None
                graph.add_node((kind, i), block=name, component=components and components[i])
            if functions is not None:
                uses = functions.pattern[: len(blocks)] @ lifting.operands
                pairs = np.transpose(uses.nonzero()).tolist()
                graph.add_edges_from(((kind, i), ("variable", j)) for i, j in pairs)
        return graph
