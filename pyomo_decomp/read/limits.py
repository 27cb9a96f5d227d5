"""Reads the limits of rows and the bounds of variables, and checks them."""

import logging
from contextlib import suppress
from operator import attrgetter
from typing import Any

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.core.base import Reals
from pyomo.core.expr import EqualityExpression, InequalityExpression

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.errors import ModelError
from pyomo_decomp.read.assembly import Bodies
from pyomo_decomp.read.folding import Folder
from pyomo_decomp.read.nodes import KINDS, PLAIN, VARIABLE, Unreadable, kind_of, number
from pyomo_decomp.read.refusals import refuse

logger = logging.getLogger("pyomo_decomp")

# Ipopt treats a bound beyond this as absent.
_INFINITE = 1e19
# Bounds crossed by no more than this are equal. It is the tolerance of Pyomo's NL writer.
_BOUND_TOLERANCE = 1e-8
# The same, for bounds so large that their own rounding exceeds it.
_RELATIVE_BOUND_TOLERANCE = 1e-13
_NAMED_IN_WARNING = 3
_ROWS_BETWEEN_CHECKS = 4096
_NUMBERS = PLAIN | {type(None), np.float64, np.int64}


def read_bodies(objective: Any, constraints: list[Any], fixed: list[Any]) -> Bodies:
    """The functions and their limits. Limits that may hold fixed variables are added to `fixed`."""
    kinds, inf = KINDS, np.inf
    # Expression, weight and owner of each part; lower and upper limit of each function.
    parts: list[Any] = [] if objective is None else [objective.expr, int(objective.sense), 0]
    limits: list[float] = [np.nan, np.nan]
    for function, constraint in enumerate(constraints, 1):
        if not function % _ROWS_BETWEEN_CHECKS:
            check_deadline()
        try:
            relation = constraint.expr
            equality = relation.__class__ is EqualityExpression
            if not equality and relation.__class__ is not InequalityExpression:
                lower, body, upper = constraint.to_bounded_expression()
                parts += body, 1, 2 * function
                limits += _limit(lower, -inf, fixed), _limit(upper, inf, fixed)
                continue
            # What Pyomo would give, without the cost of building left - right.
            left, right = relation.args
            if (kinds.get(right.__class__) or kind_of(right)) < VARIABLE:
                limit = right if right.__class__ in PLAIN else _limit(right, inf, fixed)
                parts += left, 1, 2 * function
                limits += limit if equality else -inf, limit
            elif (kinds.get(left.__class__) or kind_of(left)) < VARIABLE:
                limit = left if left.__class__ in PLAIN else _limit(left, -inf, fixed)
                parts += right, 1, 2 * function
                limits += limit, limit if equality else inf
            else:
                parts += left, 1, 2 * function, right, -1, 2 * function + 1
                limits += 0.0 if equality else -inf, 0.0
        except Unreadable as error:
            raise ModelError(f"Constraint '{constraint.name}' {error}.") from None
        except (PyomoException, ValueError) as error:
            raise ModelError(
                f"Constraint '{constraint.name}' cannot be read: {error} If it is ranged and has "
                "a variable in a bound, write it as two constraints."
            ) from None
    lower, upper = np.array(limits, float).reshape(-1, 2).T.copy()
    lower[1:], upper[1:] = checked_bounds("Constraint", constraints, lower[1:], upper[1:])
    return Bodies(parts[::3], parts[1::3], parts[2::3], lower, upper)


def _limit(limit: Any, absent: float, fixed: list[Any]) -> float:
    if limit is None:
        return absent
    if kind_of(limit) >= VARIABLE:
        fixed.append(limit)
    with suppress(Unreadable):
        if not np.isnan(found := number(limit)):
            return found
    return number(Folder().fold(limit))


def read_variables(variables: list[Any]) -> tuple[Floats, Floats, Floats]:
    """The values of `variables`, and their lower and upper bounds."""
    given = np.array([value or 0.0 for value in map(attrgetter("_value"), variables)], float)
    reason = "starts at NaN or infinity. Give it a finite value, or None"
    refuse("Variable", variables, ~np.isfinite(given), reason)
    lower, upper = _numeric_bounds(variables) or _evaluated_bounds(variables)
    return given, *checked_bounds("Variable", variables, lower, upper)


def _numeric_bounds(variables: list[Any]) -> tuple[Floats, Floats] | None:
    """Ten times quicker than asking each variable, where no bound is an expression or NaN."""
    domains = list(map(attrgetter("_domain"), variables))
    keys = list(map(id, domains))
    ends = {key: domain.bounds() for key, domain in dict(zip(keys, domains, strict=True)).items()}
    position = dict(zip(ends, range(len(ends)), strict=True))
    by_domain = np.array(list(ends.values()), float).reshape(-1, 2)
    by_domain = by_domain[np.fromiter(map(position.__getitem__, keys), int, len(keys))]
    found = []
    for slot in ("_lb", "_ub"):
        bounds = list(map(attrgetter(slot), variables))
        if not set(map(type, bounds)) <= _NUMBERS:
            return None
        found.append(np.array(bounds, float))
        if np.count_nonzero(np.isnan(found[-1])) != bounds.count(None):
            return None
    return (
        np.fmax(np.fmax(found[0], by_domain[:, 0]), -np.inf),
        np.fmin(np.fmin(found[1], by_domain[:, 1]), np.inf),
    )


def _evaluated_bounds(variables: list[Any]) -> tuple[Floats, Floats]:
    table: list[float] = []
    for variable in variables:
        try:
            lower, upper = variable.bounds
        except (ArithmeticError, TypeError, ValueError) as error:
            raise ModelError(
                f"Variable '{variable.name}' has a bound with no usable value: {error} "
                "Give the bound, and any Param in it, a number."
            ) from None
        table += -np.inf if lower is None else lower, np.inf if upper is None else upper
    lower, upper = np.array(table, float).reshape(-1, 2).T.copy()
    return lower, upper


def checked_bounds(
    kind: str, components: list[Any], lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    unusable = ~((lower < np.inf) & (upper > -np.inf))
    refuse(kind, components, unusable, "has a NaN or unreachable bound. Check its data")
    for i in np.flatnonzero(lower > upper):
        if _exceeds(lower[i], upper[i]):
            raise ModelError(
                f"{kind} '{components[i].name}' has crossed bounds: its lower bound "
                f"{lower[i]:.15g} is above its upper bound {upper[i]:.15g}. Correct one of them."
            )
        # The one nearer zero, so that a bound of zero still keeps a root defined.
        lower[i] = upper[i] = min(lower[i], upper[i], key=abs)
    return np.where(lower > -_INFINITE, lower, -np.inf), np.where(upper < _INFINITE, upper, np.inf)


def _exceeds(first: float | None, second: float | None) -> bool:
    if first is None or second is None:
        return False
    return first - second > max(_BOUND_TOLERANCE, _RELATIVE_BOUND_TOLERANCE * abs(second))


def fixed_outside_bounds(constants: list[Any]) -> list[Any]:
    """The fixed variables among and within `constants` that lie outside their bounds."""
    pending = list(dict(zip(map(id, constants), constants, strict=True)).values())
    seen, outside = set(map(id, pending)), []
    for node in pending:
        if (kind := kind_of(node)) > VARIABLE:
            pending += (part for part in node.args if id(part) not in seen)
            seen.update(map(id, node.args))
        elif kind == VARIABLE and node.fixed and not _is_unbounded(node):
            # The bounds of a fixed variable are not needed, so they may lack a value.
            with suppress(ArithmeticError, TypeError, ValueError):
                lower, upper = node.bounds
                if _exceeds(lower, node.value) or _exceeds(node.value, upper):
                    outside.append(node)
    return outside


def _is_unbounded(variable: Any) -> bool:
    """Most fixed variables are, and asking for their `bounds` takes twenty times as long."""
    return variable._lb is None and variable._ub is None and variable._domain is Reals


def warn_if_fixed_outside_bounds(constants: list[Any]) -> None:
    if outside := fixed_outside_bounds(constants):
        listed = [
            f"{v.name!r} is fixed at {v.value:g}, outside its bounds {v.bounds}"
            for v in outside[:_NAMED_IN_WARNING]
        ]
        if len(outside) > len(listed):
            listed.append(f"so are {len(outside) - len(listed):,} more")
        logger.warning("Variable %s. The fixed values are used.", "; ".join(listed))
