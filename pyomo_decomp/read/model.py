"""Turns a Pyomo model into a `Problem`, and remembers which component is which."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import Constraint, Objective, Param, Suffix
from pyomo.core.base.suffix import SuffixFinder

from pyomo_decomp.algebra.arrays import Floats, Mask
from pyomo_decomp.algebra.functions import Functions
from pyomo_decomp.algebra.intervals import lifted_bounds
from pyomo_decomp.algebra.lifting import Lifting
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.errors import ModelError
from pyomo_decomp.read.assembly import Algebra, UnreadableFunction, read_algebra
from pyomo_decomp.read.calls import ExternalFunctions
from pyomo_decomp.read.limits import read_bodies, read_variables, warn_if_fixed_outside_bounds
from pyomo_decomp.read.long_sums import Length
from pyomo_decomp.read.nodes import Unreadable, number
from pyomo_decomp.read.refusals import refuse, require_algebraic, require_continuous
from pyomo_decomp.read.stand_ins import StandIn
from pyomo_decomp.read.start import undefined, usable_start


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
    lifting
        The last `n_lifted` columns and rows are long sums and their definitions, which users
        never see. Their entries in `variables` and `constraints` are `StandIn`s.
    lift
        What `read_model` was given.
    """

    model: Any
    problem: Problem
    variables: list[Any]
    constraints: list[Any]
    sense: int
    constant: float
    start: Floats
    scaling: Scaling
    lifting: Lifting
    lift: Length | None = None

    @property
    def n_lifted(self) -> int:
        return self.lifting.count

    @property
    def n_constraints(self) -> int:
        """The number of rows that are Pyomo constraints. They come first."""
        return len(self.constraints) - self.n_lifted

    @property
    def user_variables(self) -> list[Any]:
        return self.variables[: len(self.variables) - self.n_lifted]

    @property
    def user_constraints(self) -> list[Any]:
        return self.constraints[: len(self.constraints) - self.n_lifted]

    def user_objective(self, minimised: float) -> float:
        return self.sense * (minimised + self.constant) + 0.0


def read_model(model: Any, *, lift: Length | None = None, as_released: bool = False) -> Reading:
    """Read the active part of `model`, changing nothing; raise `ModelError` if it is unusable.

    A sum inside a non-linear function gets a column and a row if it is longer than `lift`. With
    `as_released`, the problem is the one that checkpoints of the first release were made for:
    nothing is lifted, and terms that the data switch off stay.
    """
    require_algebraic(model)
    with PauseGC(), _empty_params_kept(model):
        objective = _only_objective(model)
        constraints = _once(model.component_data_objects(Constraint, active=True))
        fixed: list[Any] = []
        bodies = read_bodies(objective, constraints, fixed)
        try:
            algebra = read_algebra(bodies, lift, as_released)
        except UnreadableFunction as error:
            owner = [objective, *constraints][error.function]
            raise ModelError(f"{_title(owner)} {error.reason}.") from None
        require_continuous(algebra.variables)
        given, lower, upper = read_variables(algebra.variables)
    if not as_released:
        warn_if_fixed_outside_bounds([*fixed, *algebra.fixed])

    lifting = Lifting(algebra.terms, algebra.rows, len(algebra.sums))
    if lifting.count:
        lower, upper = lifted_bounds(lifting, lower, upper)
    zeros = np.zeros(lifting.count)
    problem = Problem(
        algebra.terms,
        algebra.rows,
        lower,
        upper,
        np.append(np.where(algebra.unlimited, -np.inf, bodies.lower[1:]), zeros),
        np.append(np.where(algebra.unlimited, np.inf, bodies.upper[1:]), zeros),
    )
    variables, rows = _with_stand_ins(algebra, objective, constraints)
    _require_finite_data(problem, algebra.constant, objective, rows)
    start = _start(problem, np.append(given, zeros), lifting, objective, rows)
    scaling = _user_scaling(model, objective, constraints, algebra.variables)
    if lifting.count:
        scaling = _with_lifted_scales(scaling, lifting, start)
    sense = 1 if objective is None else int(objective.sense)
    return Reading(
        model, problem, variables, rows, sense, algebra.constant, start, scaling, lifting, lift
    )


def unread(model: Any) -> Reading:
    """A reading with no variables or rows, for a solve that ends before `model` has been read."""
    nothing = np.empty(0)
    none = Functions((), nothing, 0)
    problem = Problem(none, none, nothing, nothing, nothing, nothing)
    scaling = Scaling(1.0, nothing, nothing)
    return Reading(model, problem, [], [], 1, 0.0, nothing, scaling, Lifting(none, none, 0))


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


def _title(owner: Any) -> str:
    """How a message begins that is about the objective or a row."""
    component = owner.source if isinstance(owner, StandIn) else owner
    kind = "Objective" if component.ctype is Objective else "Constraint"
    return f"{kind} '{owner.name}'"


def _with_stand_ins(
    algebra: Algebra, objective: Any, constraints: list[Any]
) -> tuple[list[Any], list[Any]]:
    """What stands behind each column and each row."""
    sources = [constraints[function - 1] if function else objective for function in algebra.sources]
    sums = [StandIn(source, "long_sum", i) for i, source in enumerate(sources)]
    definitions = [StandIn(source, "long_sum_definition", i) for i, source in enumerate(sources)]
    return algebra.variables + sums, constraints + definitions


def _refuse_functions(
    objective: Any, rows: list[Any], faulty_terms: Mask, faulty_rows: Mask, reason: str
) -> None:
    if faulty_terms.any():
        raise ModelError(f"{_title(objective)} {reason}.")
    if faulty_rows.any():
        raise ModelError(f"{_title(rows[int(faulty_rows.argmax())])} {reason}.")


def _require_finite_data(
    problem: Problem, constant: float, objective: Any, rows: list[Any]
) -> None:
    terms = np.append(_with_bad_data(problem.terms), not np.isfinite(constant))
    reason = "holds NaN or infinite data. Check the Params and fixed variables that it uses"
    _refuse_functions(objective, rows, terms, _with_bad_data(problem.rows), reason)


def _with_bad_data(functions: Functions) -> Mask:
    bad = ~np.isfinite(functions.offset)
    for g in functions.groups:
        bad[g.function[~np.isfinite(g.weight) | np.isnan(g.constants).any(axis=0)]] = True
    return bad


def _start(
    problem: Problem, given: Floats, lifting: Lifting, objective: Any, rows: list[Any]
) -> Floats:
    """A usable start; or else an error that names the function with none."""
    externals = ExternalFunctions(problem)
    start, usable = usable_start(problem, given, lifting, externals.are_broken)
    externals.require_working(start, usable)
    if not usable:
        reason = "is undefined at the start and near it. Give its variables values where it is not"
        faulty = undefined(problem.terms, start), undefined(problem.rows, start)
        _refuse_functions(objective, rows, *faulty, reason)
    return start


def _with_lifted_scales(scaling: Scaling, lifting: Lifting, start: Floats) -> Scaling:
    factors = lifting.scales(start, scaling.variables)
    return Scaling(
        scaling.objective, np.append(scaling.rows, factors), np.append(scaling.variables, factors)
    )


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
        refuse(kind, components, ~np.isfinite(found) | (found == 0), reason)
        return found

    objective_factor = 1.0 if objective is None else float(factors("Objective", [objective])[0])
    return Scaling(
        objective_factor, factors("Constraint", constraints), factors("Variable", variables)
    )
