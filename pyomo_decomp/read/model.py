"""Turns a Pyomo model into a `Problem`, and remembers which component is which."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count, repeat
from typing import Any

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import Constraint, Objective, Param, Suffix
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.expr import EqualityExpression, InequalityExpression, is_potentially_variable

from pyomo_decomp.algebra.arrays import Floats, Mask
from pyomo_decomp.algebra.functions import Functions
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.errors import ModelError
from pyomo_decomp.read.expressions import Collector, Unreadable, number
from pyomo_decomp.read.refusals import require_algebraic, require_continuous
from pyomo_decomp.read.start import undefined, usable_start

# Ipopt treats a bound beyond this as absent.
_INFINITE = 1e19
# The lower bound of lhs - rhs.
_TWO_SIDED = {EqualityExpression: 0.0, InequalityExpression: -np.inf}


@dataclass(frozen=True, eq=False)
class Reading:
    """A model as read at one moment.

    Attributes
    ----------
    variables, constraints
        The component behind each column and row. Fixed and unused variables have no column.
    sense, constant
        The user's objective is `sense * (problem.objective(x) + constant)`.
    start
        The model's values, moved only as far as bounds and undefined functions demand.
    scaling
        The factors in the model's `scaling_factor` suffixes.
    n_lifted
        The last `n_lifted` columns and rows are long sums and their definitions, which users
        never see. Their entries in `variables` and `constraints` are `StandIn`s.
    """

    model: Any
    problem: Problem
    variables: list[Any]
    constraints: list[Any]
    sense: int
    constant: float
    start: Floats
    scaling: Scaling
    n_lifted: int = 0

    @property
    def user_variables(self) -> list[Any]:
        return self.variables[: len(self.variables) - self.n_lifted]

    @property
    def user_constraints(self) -> list[Any]:
        return self.constraints[: len(self.constraints) - self.n_lifted]

    def user_objective(self, minimised: float) -> float:
        return self.sense * (minimised + self.constant) + 0.0


def read_model(model: Any) -> Reading:
    """Read the active part of `model`, changing nothing; raise `ModelError` if it is unusable."""
    require_algebraic(model)
    with PauseGC(), _empty_params_kept(model):
        objective = _only_objective(model)
        constraints = _once(model.component_data_objects(Constraint, active=True))
        variables: list[Any] = []
        columns: dict[int, int] = {}
        terms, rows = Collector(variables, columns), Collector(variables, columns)
        sense, constant, term_index = 1, 0.0, count()
        if objective is not None:
            sense = int(objective.sense)
            try:
                constant = terms.add(objective.expr, term_index.__next__, sense)
            except Unreadable as error:
                raise ModelError(f"Objective '{objective.name}' {error}.") from None
        offset, row_lower, row_upper = _read_rows(constraints, rows)
        require_continuous(variables)
        given, lower, upper = _read_variables(variables)
        problem = Problem(
            terms.finish(np.zeros(next(term_index))),
            rows.finish(offset),
            *_checked_bounds("Variable", variables, lower, upper),
            *_checked_bounds("Constraint", constraints, row_lower, row_upper),
        )
    owners = (
        ("Objective", [objective] * len(problem.terms), problem.terms),
        ("Constraint", constraints, problem.rows),
    )
    bad_data = "holds NaN or infinite data. Check the Params and fixed variables that it uses"
    _refuse("Objective", [objective], ~np.isfinite([constant]), bad_data)
    for kind, components, functions in owners:
        _refuse(kind, components, _with_bad_data(functions), bad_data)
    _require_working_calls(problem)
    start = usable_start(problem, given)
    for kind, components, functions in owners:
        remedy = "is undefined at the start and near it. Give its variables values where it is not"
        _refuse(kind, components, undefined(functions, start), remedy)
    scaling = _user_scaling(model, objective, constraints, variables)
    return Reading(model, problem, variables, constraints, sense, constant, start, scaling)


def unread(model: Any) -> Reading:
    """A reading with no variables or rows, for a solve that ends before `model` has been read."""
    nothing = np.empty(0)
    none = Functions((), nothing, 0)
    problem = Problem(none, none, nothing, nothing, nothing, nothing)
    return Reading(model, problem, [], [], 1, 0.0, nothing, Scaling(1.0, nothing, nothing))


@contextmanager
def _empty_params_kept(model: Any) -> Iterator[None]:
    """Asking a scalar Param that has no value for one gives it an entry, which pprint shows."""
    empty = [param for param in model.model().component_objects(Param) if not len(param)]
    try:
        yield
    except ModelError:
        for param in empty:
            param._data.clear()
        raise


def _once(components: Iterable[Any]) -> list[Any]:
    # A Reference shows a component a second time.
    return list({id(component): component for component in components}.values())


def _only_objective(model: Any) -> Any:
    objectives = _once(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise ModelError(
            f"The model has {len(objectives)} active objectives ({names}). "
            "Deactivate all but one, or add them up."
        )
    return objectives[0] if objectives else None


def _read_rows(constraints: list[Any], rows: Collector) -> Floats:
    table: list[float] = []
    for index, constraint in enumerate(constraints):
        try:
            relation, row = constraint.expr, repeat(index).__next__
            if relation.__class__ in _TWO_SIDED and all(
                map(is_potentially_variable, relation.args)
            ):
                # What Pyomo would give, without the cost of building lhs - rhs.
                offset = rows.add(relation.args[0], row) + rows.add(relation.args[1], row, -1.0)
                table += offset, _TWO_SIDED[relation.__class__], 0.0
                continue
            lower, body, upper = constraint.to_bounded_expression()
            table += (
                rows.add(body, row),
                -np.inf if lower is None else lower if lower.__class__ is int else number(lower),
                np.inf if upper is None else upper if upper.__class__ is int else number(upper),
            )
        except Unreadable as error:
            raise ModelError(f"Constraint '{constraint.name}' {error}.") from None
        except (PyomoException, ValueError) as error:
            raise ModelError(
                f"Constraint '{constraint.name}' cannot be read: {error} If it is ranged and has "
                "a variable in a bound, write it as two constraints."
            ) from None
    return np.array(table, float).reshape(-1, 3).T.copy()


def _read_variables(variables: list[Any]) -> Floats:
    table: list[float] = []
    for variable in variables:
        try:
            lower, upper = variable.bounds
        except (ArithmeticError, TypeError, ValueError) as error:
            raise ModelError(
                f"Variable '{variable.name}' has a bound with no usable value: {error} "
                "Give the bound, and any Param in it, a number."
            ) from None
        table += (
            variable.value or 0.0,
            -np.inf if lower is None else lower,
            np.inf if upper is None else upper,
        )
    columns = np.array(table, float).reshape(-1, 3).T.copy()
    reason = "starts at NaN or infinity. Give it a finite value, or None"
    _refuse("Variable", variables, ~np.isfinite(columns[0]), reason)
    return columns


def _checked_bounds(
    kind: str, components: list[Any], lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    unusable = ~(lower < np.inf) | ~(upper > -np.inf)
    _refuse(kind, components, unusable, "has a NaN or unreachable bound. Check its data")
    for i in np.flatnonzero(lower > upper):
        raise ModelError(
            f"{kind} '{components[i].name}' has crossed bounds: its lower bound {lower[i]:.12g} "
            f"is above its upper bound {upper[i]:.12g}. Correct one of them."
        )
    return np.where(lower > -_INFINITE, lower, -np.inf), np.where(upper < _INFINITE, upper, np.inf)


def _refuse(kind: str, components: list[Any], faulty: Mask, reason: str) -> None:
    if faulty.any():
        raise ModelError(f"{kind} '{components[int(faulty.argmax())].name}' {reason}.")


def _with_bad_data(functions: Functions) -> Mask:
    bad = ~np.isfinite(functions.offset)
    for g in functions.groups:
        bad[g.function[~np.isfinite(g.weight) | np.isnan(g.constants).any(axis=0)]] = True
    return bad


def _require_working_calls(problem: Problem) -> None:
    """Call each external function once from Python, where its failure can be explained."""
    for external in dict.fromkeys(problem.calls):
        try:
            external.derivative(np.ones(external.layout.count(None)), 0)
        except (OSError, NameError, TypeError, AttributeError, KeyError) as error:
            raise ModelError(
                f"ExternalFunction '{external.component.name}' cannot be called: {error!r}. "
                "Check its library or callback, and the arguments that the model gives it."
            ) from error
        except RuntimeError:
            # A library may reject this trial point and accept the model's own.
            continue


def _user_scaling(
    model: Any, objective: Any, constraints: list[Any], variables: list[Any]
) -> Scaling:
    suffixes = model.model().component_objects(Suffix, active=True)
    if not any(suffix.local_name == "scaling_factor" for suffix in suffixes):
        return Scaling(1.0, np.ones(len(constraints)), np.ones(len(variables)))
    finder = SuffixFinder("scaling_factor", 1.0)

    def factor(component: Any) -> float:
        try:
            return number(finder.find(component))
        except Unreadable:
            return np.nan

    def factors(kind: str, components: list[Any]) -> Floats:
        found = np.abs(np.fromiter(map(factor, components), float))
        reason = "has a scaling_factor that is zero or not a finite number. Give it a positive one"
        _refuse(kind, components, ~np.isfinite(found) | (found == 0), reason)
        return found

    objective_factor = 1.0 if objective is None else float(factors("Objective", [objective])[0])
    return Scaling(
        objective_factor, factors("Constraint", constraints), factors("Variable", variables)
    )
