"""What a change of parameters does to the KKT conditions, and to the quantities asked about."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo.core.base import Objective

from pyomo_decomp.algebra.arrays import Floats, Mask
from pyomo_decomp.errors import ModelError
from pyomo_decomp.read.model import Reading
from pyomo_decomp.read.parameters import ParameterSearch, ParametricFunctions
from pyomo_decomp.sensitivity.active_set import Polished
from pyomo_decomp.sensitivity.degeneracy import quoted
from pyomo_decomp.sensitivity.kinks import has_kink, own_bound


class Perturbation(NamedTuple):
    """Nodes by parameters: the moves of variables that bounds hold, and the right-hand sides.

    `kinked` are the components that have no derivative by a parameter, just at its value.
    """

    moves: sp.csr_array
    right: sp.csr_array
    kinked: list[Any]


class _Place(NamedTuple):
    """An expression, with its `weight` in the Lagrangian and its `sign` in `node`'s condition.

    A variable's condition is its bound, and a row's is its body less its limit.
    """

    expression: Any
    owner: Any
    weight: float
    node: int
    sign: float
    must_stay: bool = False


def perturbation(reading: Reading, polished: Polished, parameters: Sequence[Any]) -> Perturbation:
    """The KKT conditions, differentiated by each parameter (Fiacco's theorem)."""
    n, active, x = reading.problem.n_variables, polished.active, polished.at.x
    size, search = len(active.side), ParameterSearch(parameters)
    places = [p for p in _places(reading, polished, search) if search.finds(p.expression)]
    kinked = [place.owner for place in places if has_kink(place.expression, search)]
    places = [p._replace(expression=own_bound(p.expression, search)) for p in places]
    expressions, owners, weights, nodes, signs, _ = list(zip(*places, strict=True)) or [()] * 6
    functions = ParametricFunctions(expressions, owners, parameters, reading, x)
    if unused := functions.switched_on():
        raise ModelError(
            f"The solve did not determine {quoted(unused)}, since a parameter switches off every "
            "term that holds it, and any change would bring it in. Fix it, and solve again."
        )
    derivatives = functions.jacobian()[:, n:]
    node, sign = np.array(nodes, int), np.array(signs, float)
    signed = np.flatnonzero(sign)
    by_node = sp.csr_array((sign[signed], (node[signed], signed)), (size, len(node)))
    conditions = by_node @ derivatives
    _require_equal_limits_agree(places, derivatives)
    if len(broken := np.flatnonzero(active.constant & (abs(conditions).sum(axis=1) != 0))):
        raise ModelError(
            f"Constraint {reading.constraints[broken[0] - n].name!r} has no free variable and is "
            "at its limit, so a change of these parameters violates it. Deactivate it."
        )

    mixed = functions.mixed_derivatives(np.array(weights, float))
    mixed.resize(size, len(parameters))
    is_variable = np.arange(size) < n
    moves = _rows(conditions, is_variable)
    right = -mixed - _rows(conditions, ~is_variable)
    if moves.nnz:
        right = right - polished.at.matrix.sparse(size) @ moves
    right = _rows(right, polished.factors.unknown)
    _require_finite(sp.vstack([moves, right]).T, parameters)
    return Perturbation(moves, right, kinked)


def _places(reading: Reading, polished: Polished, search: ParameterSearch) -> Iterator[_Place]:
    """The objective, the active bounds, and the bodies and limits of the rows at a limit."""
    n, active = reading.problem.n_variables, polished.active
    for objective in reading.model.component_data_objects(Objective, active=True):
        yield _Place(objective.expr, objective, reading.sense, 0, 0.0)
        break
    for term in (grey.objective for grey in reading.grey_boxes if grey.objective):
        yield _Place(term.body, term, 1.0, 0, 0.0)
    held = active.at_a_limit(polished.margins) & ((active.side != 0) | active.constant)
    above = np.where(active.constant, 2 * polished.margins.values >= active.lower + active.upper,
                     active.side > 0).tolist()  # fmt: skip
    equal, y = (active.lower == active.upper).tolist(), polished.at.y.tolist()
    for node in np.flatnonzero(held[: n + len(reading.user_constraints)]).tolist():
        if node < n:
            owner, sign = reading.variables[node], 1.0
            lower, upper = owner.lower, owner.upper
        else:
            owner, sign = reading.constraints[node - n], -1.0
            lower, body, upper = owner.to_bounded_expression()
            yield _Place(body, owner, y[node - n], node, 1.0)
        if equal[node] and lower is not upper and (search.finds(lower) or search.finds(upper)):
            yield _Place(upper - lower, owner, 0.0, node, 0.0, must_stay=True)
        yield _Place(upper if above[node] or equal[node] else lower, owner, 0.0, node, sign)


def _require_equal_limits_agree(places: Sequence[_Place], derivatives: sp.csr_array) -> None:
    changes = abs(derivatives).sum(axis=1)
    for place, change in zip(places, changes, strict=True):
        if place.must_stay and change:
            raise ModelError(
                f"The lower and upper limits of {place.owner.name!r} are equal, and a change of "
                "these parameters would part or cross them. Write it as an equality, or fix it."
            )


def outputs(
    reading: Reading, x: Floats, asked: Sequence[Any], parameters: Sequence[Any]
) -> tuple[sp.csr_array, sp.csr_array]:
    """The derivatives of what was `asked` about: by the variables, and by the parameters."""
    jacobian = ParametricFunctions(asked, asked, parameters, reading, x).jacobian()
    return jacobian[:, : len(x)], jacobian[:, len(x) :]


def _rows(matrix: sp.csr_array, kept: Mask) -> sp.csr_array:
    """`matrix` with nothing in the other rows, not even what is infinite."""
    entries = matrix.tocoo()
    chosen = kept[entries.row] & (entries.data != 0)
    place = entries.row[chosen], entries.col[chosen]
    return sp.csr_array((entries.data[chosen], place), matrix.shape)


def _require_finite(derivatives: sp.sparray, components: Sequence[Any]) -> None:
    if len(bad := np.flatnonzero(~np.isfinite(derivatives.sum(axis=1)))):
        names = quoted([components[i] for i in bad.tolist()])
        raise ModelError(
            f"The model has no finite derivative by {names} at the "
            "solution. Look for a root of zero, or a power whose base is not positive."
        )
