"""Finds the few variables and rows that hold otherwise separate parts together."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Ints, Mask, entry_rows, relation
from pyomo_decomp.read.groupings import FREE
from pyomo_decomp.structure.incidence import Incidence, column_components

_THRESHOLDS = 3
_MAX_HUB_SHARE = 0.25


def outliers(degree: Ints) -> Iterator[Mask]:
    """Sets of high-degree nodes, cut off at the widest gaps in degree, widest first."""
    counts = np.bincount(degree)
    levels = np.flatnonzero(counts)[::-1]
    few = np.cumsum(counts[levels])[:-1] <= max(1, _MAX_HUB_SHARE * len(degree))
    gaps = np.where(few, levels[:-1] / np.maximum(levels[1:], 1), 0)
    for at in np.argsort(-gaps, kind="stable")[:_THRESHOLDS]:
        if gaps[at] > 1:
            yield degree >= levels[at]


def without_rows(incidence: Incidence, hub_rows: Mask) -> sp.csr_array:
    """The incidence matrix with each hub row replaced by its additive elements, at the end."""
    if not hub_rows.any():
        return incidence.matrix
    kept = np.concatenate([~hub_rows, np.ones(len(incidence.problem.terms), bool)])
    elements = np.flatnonzero(hub_rows[incidence.problem.rows.element_function])
    return sp.vstack(
        [sp.diags_array(kept * 1.0) @ incidence.matrix, incidence.elements[elements]], "csr"
    )


def parts_without(incidence: Incidence, hub_variables: Mask, hub_rows: Mask) -> Ints:
    """The connected part of each variable once the hubs are gone.

    Hubs are `FREE`, and so are variables that only hub rows use, such as a budget's slack.
    """
    matrix = without_rows(incidence, hub_rows)
    kept = ~hub_variables[matrix.indices]
    rows, columns = entry_rows(matrix)[kept], matrix.indices[kept]
    labels = column_components(relation(rows, columns, matrix.shape))
    anchored = np.bincount(labels[columns[rows < incidence.n_functions]], minlength=len(labels)) > 0
    return np.where(anchored[labels], (np.cumsum(anchored) - 1)[labels], FREE)
