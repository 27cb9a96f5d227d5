"""A non-linear program in numbers alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, digest, joined
from pyomo_decomp.algebra.functions import Functions


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `sum(terms(x))` with `row_lower <= rows(x) <= row_upper`, `lower <= x <= upper`.

    Row multipliers y belong to the Lagrangian f + y.rows, so y >= 0 at an upper bound.
    """

    terms: Functions
    rows: Functions
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats

    @property
    def n_variables(self) -> int:
        return len(self.lower)

    @property
    def n_rows(self) -> int:
        return len(self.row_lower)

    def objective(self, x: Floats) -> float:
        return float(self.terms.values(x).sum())

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def excess(self, values: Floats) -> Floats:
        """How far each row's value is above (+) or below (-) its range."""
        with np.errstate(invalid="ignore"):
            return values - np.minimum(np.maximum(values, self.row_lower), self.row_upper)

    @cached_property
    def calls(self) -> list[Any]:
        """The external functions in use."""
        return [c for g in (*self.terms.groups, *self.rows.groups) for c in g.shape.calls]

    @cached_property
    def box_inputs(self) -> Ints:
        """The columns that grey boxes read."""
        return joined(call.columns for call in (*self.terms.box_calls, *self.rows.box_calls))

    @cached_property
    def box_outputs(self) -> tuple[Ints, Ints]:
        """The columns that grey boxes give, and the row of each: the box's value less it."""
        rows, in_box = self.rows, np.zeros(self.n_rows, bool)
        elements = [element for call in rows.box_calls for element in call.elements]
        in_box[rows.element_function[elements]] = True
        is_output = in_box[rows.entry_function] & ~np.isin(rows.entry_element, elements)
        return rows.entry_column[is_output], rows.entry_function[is_output]

    @property
    def structure(self) -> tuple[Any, ...]:
        """Equal for two problems that differ only in numbers and bounds."""
        return self.terms.structure, self.rows.structure

    @property
    def fingerprint(self) -> str:
        """Equal for equal problems, in any process."""
        bounds = self.lower, self.upper, self.row_lower, self.row_upper
        return digest(self.structure, self.terms.data, self.rows.data, *bounds)
