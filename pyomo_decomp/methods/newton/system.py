"""The Newton system, solved block by block through a sparse Schur complement."""

from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, distinct, joined, members
from pyomo_decomp.algebra.factorisation import Factorisation, rounding_left, upper_triangle
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.methods.newton.condensed import CondensedBlocks
from pyomo_decomp.structure.partition import Partition
from pyomo_decomp.subproblems.formulation import renumbered
from pyomo_decomp.subproblems.sweep import Resources, batches_of

# The factorisation does not pivot, so the diagonal is shifted to make any order work, even in a
# rank-deficient block. The refinement in `solve` takes the shift out again.
_PRIMAL_SHIFT = 1e-9
_DUAL_SHIFT = 1e-9
_LARGE = 1e3
_REFINEMENTS = 10
_ACCURACY = 1e-8
_BATCH_SIZES = 4000, 16000


class _Batch(NamedTuple):
    """`interior` indexes all nodes, and `border` the coordinator's."""

    blocks: Ints
    variables: Ints
    rows: Ints
    interior: Ints
    border: Ints


class SchurSystem:
    """The scaled matrix [[H + D1, J'], [J, D2]]. Blocks meet only on their border nodes."""

    def __init__(
        self, problem: Problem, partition: Partition, scaling: Scaling, resources: Resources
    ) -> None:
        n = self._n = problem.n_variables
        self._resources, self._pool = resources, resources.pool
        self._border = np.concatenate([partition.shared, n + partition.coupling])
        node_block = np.concatenate([partition.owner, partition.row_block])
        node_block[self._border] = -1
        stretch = np.concatenate([1 / scaling.variables, scaling.rows])
        self._variable_scale = scaling.variables
        self._rows, self._row_scale = problem.rows, scaling.rows
        self._entry_scale = (
            stretch[problem.rows.entry_column] * scaling.rows[problem.rows.entry_function]
        )

        count = len(partition)
        owned = [
            members(labels, count)
            for labels in (partition.term_block, partition.element_block, partition.row_block)
        ]
        target = int(np.clip(partition.sizes.sum() // 8, *_BATCH_SIZES))
        self._batches: dict[int, _Batch] = {}
        for blocks in batches_of(np.arange(count), partition.sizes, target):
            variables, terms, elements, own_rows = (
                distinct(m.indices[m.indptr[blocks[0]] : m.indptr[blocks[-1] + 1]])
                for m in (partition.copies, *owned)
            )
            element_row = problem.rows.element_function[elements]
            rows = distinct(np.concatenate([own_rows, element_row]))
            functions = problem.rows.regroup(
                elements, np.searchsorted(rows, element_row), np.zeros(len(rows))
            )
            nodes = np.concatenate([variables, n + rows])
            inside = node_block[nodes] >= 0
            resident = CondensedBlocks(
                renumbered(problem.terms.take(terms), variables),
                renumbered(functions, variables),
                np.where(inside, node_block[nodes] - blocks[0], -1),
                stretch[nodes],
            )
            batch = _Batch(
                blocks,
                variables,
                rows,
                nodes[inside],
                np.searchsorted(self._border, nodes[~inside]),
            )
            self._batches[self._pool.add(resident, len(nodes))] = batch

        entries = self._pool.run("schur_entries", dict.fromkeys(self._batches, ()))
        first, second = (
            joined(
                batch.border[pair[side]]
                for batch, pair in zip(self._batches.values(), entries, strict=True)
            )
            for side in (0, 1)
        )
        self._assemble = upper_triangle(first, second, len(self._border))
        self._factors = Factorisation(self._assemble.pattern.T)

    def factor(self, x: Floats, objective_weight: float, y: Floats, diagonal: Floats) -> bool:
        """Factor at the unscaled (x, y). True if the inertia is that of a minimum."""
        self._diagonal, shifted = diagonal, self._shifted(x, y, diagonal)
        arguments = {
            index: (x[batch.variables], objective_weight, y[batch.rows], shifted[batch.interior])
            for index, batch in self._batches.items()
        }
        parts = self._pool.run("condense", arguments, remember=True)
        for batch, part in zip(self._batches.values(), parts, strict=True):
            self._resources.charge(batch.blocks, part.seconds, len(batch.blocks))
        values = joined([*(part.values for part in parts), shifted[self._border]], float)
        # The inertias of the blocks and of their Schur complement add up.
        counts = [
            *(part.n_positive for part in parts),
            self._factors.factor(self._assemble.data(values)),
        ]
        return min(counts) >= 0 and sum(counts) == self._n

    def _shifted(self, x: Floats, y: Floats, diagonal: Floats) -> Floats:
        rows, n = self._rows, self._n
        # A large multiplier means a stiff row, whose own pivot the shift must stay below.
        dual = diagonal[n:] - _DUAL_SHIFT / np.maximum(1.0, np.abs(y / self._row_scale) / _LARGE)
        primal = _PRIMAL_SHIFT / np.maximum(1.0, np.abs(x * self._variable_scale) / _LARGE) ** 2
        entries = rows.partials(x) * self._entry_scale
        rounding = rounding_left(rows.entry_column, entries, dual[rows.entry_function], n)
        return np.concatenate([diagonal[:n] + primal + rounding, dual])

    def solve(self, right: Floats) -> Floats:
        """Solve the unshifted system, by minimal-residual refinement of the shifted solution."""
        step, product = self._shifted_solve(right)
        # A large barrier term makes its row's residual look worse than it is.
        weight = 1 / np.sqrt(np.maximum(1.0, np.abs(self._diagonal)))
        residual, goal = weight * (right - product), _ACCURACY * np.linalg.norm(weight * right)
        directions: list[tuple[Floats, Floats]] = []
        for _ in range(_REFINEMENTS):
            size = np.linalg.norm(residual)
            if not size > goal:
                break
            move, effect = self._shifted_solve(residual / weight)
            effect *= weight
            for earlier_move, earlier_effect in directions:
                overlap = effect @ earlier_effect
                move, effect = move - overlap * earlier_move, effect - overlap * earlier_effect
            length = np.linalg.norm(effect)
            # What a singular matrix cannot remove stays, or the step would grow without limit.
            if not length > 1e-5 * size:
                break
            directions.append((move / length, effect / length))
            amount = residual @ effect / length**2
            step, residual = step + amount * move, residual - amount * effect
        return step

    def _shifted_solve(self, right: Floats) -> tuple[Floats, Floats]:
        """The solution of the factored system, and the unshifted matrix times it."""
        batches, border = self._batches, right[self._border]
        interiors = {index: right[batch.interior] for index, batch in batches.items()}
        if len(border):
            pulls = self._pool.run("reduce", {index: (r,) for index, r in interiors.items()})
            for batch, pull in zip(batches.values(), pulls, strict=True):
                border[batch.border] -= pull
            border = self._factors.solve(border)
        step, product = np.empty(len(right)), np.zeros(len(right))
        step[self._border] = border
        answers = self._pool.run(
            "expand", {i: (r, border[batches[i].border]) for i, r in interiors.items()}
        )
        for batch, (interior, effect) in zip(batches.values(), answers, strict=True):
            step[batch.interior] = interior
            product[batch.interior] = effect[: len(interior)]
            product[self._border[batch.border]] += effect[len(interior) :]
        return step, product + self._diagonal * step
