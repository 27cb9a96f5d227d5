"""A batch's side of the Newton system: it factors its blocks, and condenses them on the border.

With K the interior matrix and B its border columns, the batch adds -B'K^-1 B to the coordinator's
matrix. A border node's own entries and right-hand side are the sums of all batches' shares.
"""

from typing import Any, NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import (
    Floats,
    Ints,
    Mask,
    dot,
    entry_rows,
    largest,
    max_by,
    sum_by,
)
from pyomo_decomp.algebra.factorisation import PivotedFactorisation
from pyomo_decomp.algebra.products import Bins, Entries
from pyomo_decomp.batches.batch import BORDER, Batch, hessian_entries
from pyomo_decomp.methods.newton.interior import PivotedInterior, interior_for
from pyomo_decomp.methods.newton.layout import Layout

# If the whole matrix is regular, an interior lacks at most one rank for each port. Other
# pivots may turn bad later in a solve, so a block may delay a few times that many.
_DELAYS_PER_PORT = 3
_EQUILIBRATION_PASSES = 3
# Just above rounding, in the equilibrated matrix.
_NUDGE = 1e-14


class Border(NamedTuple):
    """A batch's border nodes, and where its condensed matrix has entries among them.

    `link` is a node's place among the `n_links` that batches share, or -1 if no other has it.
    Condensing solves for `n_columns` right-hand sides.
    """

    link: Ints
    n_links: int
    is_row: Mask
    first: Ints
    second: Ints
    n_columns: int


class Condensed(NamedTuple):
    """`n_positive` is -1 if the interior broke down. `border` is given whenever it has changed."""

    values: Floats
    diagonal: Floats
    n_positive: int
    border: Border | None


class Residual(NamedTuple):
    """The largest interior residual; if pivoted, solution entry; and its share at the border."""

    interior: float
    solution: float
    border: Floats


class Effect(NamedTuple):
    """The matrix times a new direction: its share at the border, and its inner products inside.

    Those are with the residual, with each earlier direction's effect, and with itself.
    """

    products: Floats
    border: Floats


def residual_weights(diagonal: Floats, is_row: Mask, row_weight: float) -> Floats:
    """A large barrier term makes its node's residual look worse than it is."""
    return 1 / np.sqrt(np.maximum(np.where(is_row, row_weight**-2, 1.0), np.abs(diagonal)))


class CondensedBlocks:
    """Vectors that it takes and gives are in the batch's order of nodes."""

    def __init__(self, batch: Batch, pivoted: bool) -> None:
        rows, n = batch.problem.rows, batch.problem.n_variables
        first, second = hessian_entries(batch.problem)
        self._entries = (
            np.concatenate([first, rows.entry_column]),
            np.concatenate([second, n + rows.entry_function]),
        )
        self._n_curvatures = len(first)
        self._block, self.pivoted, self._n_variables = batch.block.copy(), pivoted, n
        self._link = np.full(len(batch.block), -1)
        self._link[batch.variables.shared] = batch.variables.link
        self._link[n + batch.rows.shared] = batch.variables.n_links + batch.rows.link
        self._n_links = batch.variables.n_links + batch.rows.n_links
        self._strict = False
        self._lay_out()
        self.reopen()

    def reopen(self) -> bool:
        """Begin with a new coordinator, which has yet to learn the border. Returns `pivoted`."""
        self._border_is_new = True
        layout, ports = self._layout, self._layout.ports
        self._may_delay = np.zeros(int(self._block.max(initial=0)) + 1, int)
        self._may_delay[layout.block] = _DELAYS_PER_PORT * ports.count[ports.group_of_node]
        return self.pivoted

    @property
    def layout(self) -> Layout:
        return self._layout

    def _lay_out(self) -> None:
        layout = self._layout = Layout(*self._entries, self._block)
        self._border_is_new = True
        self._is_row = layout.order >= self._n_variables
        link, is_row = self._link[layout.order[layout.inner :]], self._is_row[layout.inner :]
        first, second = layout.schur_entries
        self._border = Border(link, self._n_links, is_row, first, second, layout.ports.n_colours)
        pattern, slot = layout.assemble.pattern, layout.assemble.slot[: len(self._entries[0])]
        self._lower_half = Entries(entry_rows(pattern), pattern.indices, pattern.shape)
        self._upper_half = self._lower_half.transposed()
        self._slots = [Bins(part, pattern.nnz) for part in np.split(slot, [self._n_curvatures])]
        self._choose_interior()

    def _choose_interior(self) -> None:
        self._interior = interior_for(self._layout, self.pivoted)
        if self._strict:
            self.pivot_more()

    def set_entries(self, *values: Floats) -> None:
        """The Hessian at `hessian_entries`, then the Jacobian by entry; apart or in one array."""
        if len(values) == 1:
            values = tuple(np.split(values[0], [self._n_curvatures]))
        self._values = values
        self._matrix = self._slots[1].sums(values[1], self._slots[0].sums(values[0]))

    def set_diagonal(self, diagonal: Floats, shift: Floats | float) -> None:
        """`shift` is added only to what is factored without pivoting, and then refined away."""
        self._diagonal, self._shift = diagonal, shift

    def set_right(self, right: Floats) -> None:
        """After `condense`, which may reorder the nodes."""
        self._residual = right[self._layout.order]
        self._solution: Floats = np.zeros(len(right))
        self._directions: list[tuple[Any, Any]] = []
        self._sizes()

    @property
    def solution(self) -> Floats:
        return self._solution[self._layout.position]

    def pivot_more(self) -> bool:
        """False if there is no more accurate way to factor."""
        if isinstance(factors := self._interior.factors, PivotedFactorisation):
            self._strict = True
            return factors.pivot_more()
        self.pivoted = True
        self._choose_interior()
        return True

    def condense(self, row_weight: float) -> Condensed:
        n_positive, products = self._factor()
        while self._delay_bad_pivots(n_positive):
            n_positive, products = self._factor()
        layout = self._layout
        diagonal = self._diagonal[layout.order]
        inner = layout.inner
        self._weight = residual_weights(diagonal[:inner], self._is_row[:inner], row_weight)
        self._diagonal_term = diagonal - self._matrix[layout.diagonal]
        border = self._border if self._border_is_new else None
        self._border_is_new = False
        entries = np.concatenate([-products, self._data[layout.direct]])
        values = sum_by(layout.schur_slot, entries, len(self._border.first))
        return Condensed(values, diagonal[layout.inner :], n_positive, border)

    def _factor(self) -> tuple[int, Floats]:
        layout = self._layout
        diagonal = self._diagonal if self.pivoted else self._diagonal + self._shift
        self._data = self._matrix.copy()
        self._data[layout.diagonal] += diagonal[layout.order]
        self._edges = self._data[layout.edges]
        n_positive = self._interior.factors.factor(self._data[: layout.n_inner_entries])
        if n_positive < 0:
            return n_positive, np.zeros(len(layout.ports.pairs[0]))
        return n_positive, self._interior.port_products(self._edges)

    def _equilibration(self) -> Floats:
        """Ruiz's scaling of the interior, which brings each row's largest entry near one."""
        layout = self._layout
        low, high = layout.interior_pattern.indices, entry_rows(layout.interior_pattern.T)
        entries, scale = self._data[: layout.n_inner_entries], np.ones(layout.inner)
        for _ in range(_EQUILIBRATION_PASSES):
            scaled = entries * scale[low] * scale[high]
            sizes = np.maximum(max_by(low, scaled, len(scale)), max_by(high, scaled, len(scale)))
            scale /= np.sqrt(np.where(sizes > 0, sizes, 1.0))
        return scale

    def _delay_bad_pivots(self, n_positive: int) -> bool:
        """Move them to the border, as a multifrontal solver would pass them up. False if none."""
        interior, layout, delayed = self._interior, self._layout, False
        if not (
            isinstance(interior, PivotedInterior)
            and layout.ports.n_colours
            and self._may_delay.any()
        ):
            return False
        if n_positive >= 0 and interior.is_clearly_stable(self._data[: layout.n_inner_entries]):
            return False
        scale, nodes = self._equilibration(), layout.order[: layout.inner]
        if n_positive < 0:  # a nudge turns each vanished pivot into a huge entry of K^-1 B
            nudged = self._data[: layout.n_inner_entries].copy()
            sign = np.where(nodes < self._n_variables, 1.0, -1.0)
            nudged[layout.diagonal[: layout.inner]] += _NUDGE * sign / scale**2
            if interior.factors.factor(nudged) < 0:
                return False
            interior.port_products(self._edges)
        bad = interior.unstable_pivots(self._edges, scale, self._strict or n_positive < 0)
        for node in layout.order[bad]:
            if self._may_delay[self._block[node]] > 0:
                self._may_delay[self._block[node]] -= 1
                self._block[node], delayed = BORDER, True
        if delayed:
            self._lay_out()
            self.set_entries(*self._values)
        return delayed

    def reduce(self) -> tuple[Floats, Residual]:
        """Its share of the border's right-hand side, and the size of what is being solved for."""
        inner = self._layout.inner
        return self._residual[inner:] - self._interior.reduce(self._residual[:inner]), self._left

    def _expanded(self, border: Floats) -> tuple[Floats, Floats]:
        """The step of all nodes for a border step, and the unshifted matrix times it."""
        step = np.concatenate([self._interior.expand(border), border])
        product = self._diagonal_term * step
        self._lower_half.times(self._matrix, step, product)
        self._upper_half.times(self._matrix, step, product)
        return step, product

    def expand(self, border: Floats) -> Residual:
        """Take the factored matrix's solution, and say what is left."""
        self._solution, product = self._expanded(border)
        self._residual, self._directions = self._residual - product, []
        return self._sizes()

    def propose(self, border: Floats) -> Effect:
        """Solve for what is left, as one more direction to refine along."""
        inner, weight = self._layout.inner, self._weight
        step, product = self._expanded(border)
        self._directions.append((step, product))
        twice_weighted = weight * weight * product[:inner]
        others = (self._residual, *(effect for _, effect in self._directions))
        return Effect(np.array([dot(twice_weighted, v[:inner]) for v in others]), product[inner:])

    def refine(self, combination: Floats, amount: float) -> Residual:
        """Replace the last direction by this combination of all, and move `amount` along it."""
        step, product = (
            sum(
                c * direction[side]
                for c, direction in zip(combination, self._directions, strict=True)
            )
            for side in (0, 1)
        )
        self._directions[-1] = step, product
        self._solution = self._solution + amount * step
        self._residual = self._residual - amount * product
        return self._sizes()

    def _sizes(self) -> Residual:
        inner = self._layout.inner
        interior = largest(self._weight * self._residual[:inner])
        solution = largest(self._solution) if self.pivoted else 0.0
        self._left = Residual(interior, solution, self._residual[inner:])
        return self._left
