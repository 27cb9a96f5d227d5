"""Finds the few variables and rows that hold otherwise separate parts together."""

from collections.abc import Iterator

import numpy as np

from pyomo_decomp.algebra.arrays import Ints, Mask
from pyomo_decomp.read.groupings import FREE
from pyomo_decomp.structure.incidence import Incidence, Pattern

_MAX_SETS = 3
_MAX_HUB_SHARE = 0.25
# Many nodes of a little more than the usual degree are just the busier part of a network.
_MANY_HUBS, _CLEAR_GAP = 20, 2.0


def outliers(degree: Ints) -> Iterator[Mask]:
    """Sets of high-degree nodes, cut off at the widest gaps in degree, widest first."""
    counts = np.bincount(degree)
    levels = np.flatnonzero(counts)[::-1]
    above = np.cumsum(counts[levels])[:-1]
    gaps = levels[:-1] / np.maximum(levels[1:], 1)
    gaps[above > max(1, _MAX_HUB_SHARE * len(degree))] = 0
    gaps[(above > _MANY_HUBS) & (gaps < _CLEAR_GAP)] = 0
    for at in np.argsort(-gaps, kind="stable")[:_MAX_SETS]:
        if gaps[at] > 1:
            yield degree >= levels[at]


def without_rows(incidence: Incidence, hub_rows: Mask) -> Pattern:
    """The entries with each hub row replaced by its additive elements, after the functions."""
    if not hub_rows.any():
        return incidence.entries
    rows, terms = incidence.row_entries, incidence.term_entries
    rows, elements = rows.where(~hub_rows[rows.function]), incidence.elements(hub_rows)
    functions = (
        rows.function,
        len(hub_rows) + terms.function,
        incidence.n_functions + elements.function,
    )
    variables = rows.variable, terms.variable, elements.variable
    return Pattern(np.concatenate(functions), np.concatenate(variables))


def parts_without(incidence: Incidence, hub_variables: Mask, hub_rows: Mask) -> Ints:
    """The connected part of each variable once the hubs are gone.

    Hubs are `FREE`, and so are variables that only hub rows use, such as a budget's slack.
    """
    entries = without_rows(incidence, hub_rows)
    if hub_variables.any():
        entries = entries.where(~hub_variables[entries.variable])
    labels = entries.components(len(hub_variables))
    anchored = np.zeros(len(labels), bool)
    anchored[labels[entries.variable[: entries.function.searchsorted(incidence.n_functions)]]] = (
        True
    )
    return np.where(anchored[labels], (anchored.cumsum() - 1)[labels], FREE)
