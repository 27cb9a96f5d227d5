"""Says in the user's names why a block's solver has failed."""

from typing import NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest
from pyomo_decomp.status import Status
from pyomo_decomp.subproblems.formulation import Extract, Formulation, ModelNames

# A violation this small beside the largest is not worth naming.
_NEGLIGIBLE = 1e-8


class Fault(NamedTuple):
    """`values` are those of the extract's columns where the solver stopped."""

    status: Status
    detail: str
    block: int
    extract: Extract
    values: Floats


def explained(fault: Fault, formulation: Formulation, names: ModelNames) -> str:
    name, (subproblem, columns, rows) = names.blocks[fault.block], fault.extract
    if fault.status is Status.diverged:
        largest_column = columns[np.abs(fault.values[: subproblem.n_free]).argmax()]
        runaway = names.of(formulation.column_labels, largest_column)
        return (
            f"Block '{name}' is unbounded: '{runaway}' runs away. Check the objective's sense, and "
            "bound that variable."
        )
    excess = np.abs(subproblem.problem.excess(subproblem.problem.rows.values(fault.values)))
    worst = ", ".join(
        f"'{names.of(formulation.row_labels, rows[i])}' by {excess[i]:.3g}"
        for i in np.argsort(-excess)[:3]
        if excess[i] > _NEGLIGIBLE * max(1.0, largest(excess))
    )
    violated = f" It violates {worst}." if worst else ""
    if fault.status is Status.infeasible:
        return (
            f"Block '{name}' is locally infeasible by itself, from every start tried.{violated}"
            " Other blocks may be too. Check those constraints and their variables' bounds, or"
            " give a better start or scaling_factor suffixes."
        )
    return (
        f"The solver failed on block '{name}' ({fault.detail}), and again on each retry."
        f"{violated} Inspect it with result.decomposition.submodel({name!r}), then improve its "
        "start, bounds or scaling, or change solver_options."
    )
