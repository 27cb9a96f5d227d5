"""Deals a partitioned problem out to batches."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_decomp.algebra.arrays import Ints, Mask
from pyomo_decomp.algebra.functions import Functions
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.batches.batch import BORDER, Batch
from pyomo_decomp.batches.lifted import Definitions, Level
from pyomo_decomp.batches.reductions import Nodes
from pyomo_decomp.structure.partition import Partition


def cut(
    problem: Problem,
    partition: Partition,
    scaling: Scaling,
    batch_of: Ints,
    lifted: Sequence[Definitions],
) -> list[Batch]:
    n, count = problem.n_variables, int(batch_of.max(initial=0)) + 1
    block = np.concatenate([partition.owner, partition.row_block])
    block[partition.shared] = block[n + partition.coupling] = BORDER
    if count == 1:
        nodes = Nodes.private(n), Nodes.private(problem.n_rows)
        return [
            Batch(
                problem, scaling, block, *nodes, lifted=[Level.private(*level) for level in lifted]
            )
        ]

    rows, copies = problem.rows, partition.copies
    element_batch, term_batch = batch_of[partition.element_block], batch_of[partition.term_block]
    variable_holders = np.zeros((count, n), bool)
    variable_holders[np.repeat(batch_of, np.diff(copies.indptr)), copies.indices] = True
    row_holders = np.zeros((count, problem.n_rows), bool)
    row_holders[element_batch, rows.element_function] = True
    row_holders[0] |= ~row_holders.any(axis=0)  # constant rows
    levels = [_nodes(variable_holders[:, at] | row_holders[:, of]) for at, of in lifted]

    batches = []
    for index, (own_variables, own_rows) in enumerate(
        zip(_nodes(variable_holders), _nodes(row_holders), strict=True)
    ):
        columns, numbers = own_variables.number, own_rows.number
        terms = _share(problem.terms, term_batch[problem.terms.element_function] == index,
                       np.flatnonzero(term_batch == index), columns)  # fmt: skip
        functions = _share(rows, element_batch == index, numbers, columns)
        local = Problem(
            terms,
            replace(functions, offset=functions.offset * own_rows.owned),
            problem.lower[columns],
            problem.upper[columns],
            problem.row_lower[numbers],
            problem.row_upper[numbers],
        )
        labels = block[np.concatenate([columns, n + numbers])]
        labels[labels >= 0] -= np.searchsorted(batch_of, index)
        scaled = scaling.restricted(columns, numbers)
        held = [
            Level.of(level, each[index], columns, numbers)
            for level, each in zip(lifted, levels, strict=True)
        ]
        batches.append(Batch(local, scaled, labels, own_variables, own_rows, lifted=held))
    return batches


def _nodes(holders: Mask) -> list[Nodes]:
    """`holders` marks, batch by batch, the nodes that it holds. The first holder owns a node."""
    is_shared = holders.sum(axis=0) > 1
    link, seen, every = np.cumsum(is_shared) - 1, np.zeros_like(is_shared), []
    for held in holders:
        number = np.flatnonzero(held)
        shared = np.flatnonzero(is_shared[number])
        every.append(Nodes(number, shared, link[number[shared]], is_shared.sum(), ~seen[number]))
        seen |= held
    return every


def _share(functions: Functions, elements: Mask, numbers: Ints, columns: Ints) -> Functions:
    """The chosen `elements`, as the functions `numbers` of the variables `columns`."""
    position, column = np.empty(len(functions), int), np.empty(functions.n_columns, int)
    position[numbers], column[columns] = np.arange(len(numbers)), np.arange(len(columns))
    chosen = np.flatnonzero(elements)
    share = functions.regroup(
        chosen, position[functions.element_function[chosen]], functions.offset[numbers]
    )
    return share.with_columns(column[share.entry_column], len(columns))
