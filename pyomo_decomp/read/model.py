"""Turns a Pyomo model into a `Problem`, and remembers which component is which."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import Block, Constraint, Objective, Param, Suffix
from pyomo.core.base.suffix import SuffixFinder

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.boxes import Box
from pyomo_decomp.algebra.functions import Functions
from pyomo_decomp.algebra.intervals import lifted_bounds
from pyomo_decomp.algebra.lifting import Lifting
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.errors import ModelError
from pyomo_decomp.read.assembly import Algebra, Bodies, UnreadableFunction, read_algebra
from pyomo_decomp.read.faults import checked_start, require_finite_data, require_working, title
from pyomo_decomp.read.forked import ForkedReading
from pyomo_decomp.read.grey_boxes import GreyBox, read_grey_boxes, with_box_functions
from pyomo_decomp.read.limits import read_bodies, read_variables, warn_if_fixed_outside_bounds
from pyomo_decomp.read.long_sums import Length
from pyomo_decomp.read.nodes import Unreadable, number
from pyomo_decomp.read.refusals import GREY_BOX, refuse, require_algebraic, require_continuous
from pyomo_decomp.read.stand_ins import StandIn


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
    grey_boxes
        Their rows follow the constraints, and are `StandIn`s too.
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
    grey_boxes: Sequence[GreyBox] = ()

    @property
    def boxes(self) -> list[Box]:
        return [grey.box for grey in self.grey_boxes]

    @property
    def n_lifted(self) -> int:
        return self.lifting.count

    @property
    def n_constraints(self) -> int:
        """The number of rows that are Pyomo constraints. They come first."""
        return self.lifting.first_row - sum(len(grey.rows) for grey in self.grey_boxes)

    @property
    def user_variables(self) -> list[Any]:
        return self.variables[: len(self.variables) - self.n_lifted]

    @property
    def user_constraints(self) -> list[Any]:
        return self.constraints[: len(self.constraints) - self.n_lifted]

    def user_objective(self, minimised: float) -> float:
        return self.sense * (minimised + self.constant) + 0.0


def read_model(
    model: Any, *, lift: Length | None = None, as_released: bool = False, processes: int = 1
) -> Reading:
    """Read the active part of `model`, changing nothing; raise `ModelError` if it is unusable.

    A sum inside a non-linear function gets a column and a row if it is longer than `lift`. With
    `as_released`, the problem is the one that checkpoints of the first release were made for:
    nothing is lifted, and terms that the data switch off stay. Up to `processes` share the work.
    """
    types = require_algebraic(model)
    if types.keys() & {GREY_BOX, "ExternalFunction"}:  # the user's code runs here only
        processes = 1
    with PauseGC(), _empty_params_kept(model), closing(ForkedReading(model, processes)) as forked:
        objective, constraints, boxes = _components(model, types.get(GREY_BOX))
        fixed: list[Any] = []
        bodies = with_box_functions(read_bodies(objective, constraints, fixed), boxes)
        # What stands behind each function that is read: the objective, then the rows.
        in_objective = next((grey.objective for grey in boxes if grey.objective), None)
        owners = [in_objective if objective is None else objective, *constraints]
        owners += (row for grey in boxes for row in grey.rows)
        try:
            algebra = read_algebra(bodies, lift, as_released, forked.add_pieces)
        except UnreadableFunction as error:
            require_working(boxes)
            raise ModelError(f"{title(owners[error.function])} {error.reason}.") from None
        require_continuous(algebra.variables)
        given, lower, upper = read_variables(algebra.variables)
    if not as_released:
        warn_if_fixed_outside_bounds([*fixed, *algebra.fixed])

    lifting = Lifting(algebra.terms, algebra.rows, len(algebra.sums))
    problem = _problem(algebra, bodies, lifting, lower, upper)
    sources = list(enumerate(owners[function] for function in algebra.sources))
    variables = algebra.variables + [StandIn(source, "long_sum", i) for i, source in sources]
    owners += (StandIn(source, "long_sum_definition", i) for i, source in sources)
    require_finite_data(problem, algebra.constant, owners)
    start = checked_start(
        problem, np.append(given, np.zeros(lifting.count)), lifting, owners, boxes
    )
    scaling = _user_scaling(model, objective, constraints, algebra.variables)
    scaling = _with_other_rows(scaling, boxes, lifting, start)
    sense = 1 if objective is None else int(objective.sense)
    return Reading(
        model,
        problem,
        variables,
        owners[1:],
        sense,
        algebra.constant,
        start,
        scaling,
        lifting,
        lift,
        boxes,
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


def _active_members(components: Iterable[Any]) -> list[Any]:
    """As `component_data_objects` lists them, in a third of the time."""
    members: list[Any] = []
    has_references = False
    for component in components:
        has_references |= component.is_reference()
        members += filter(attrgetter("_active"), _members(component))
    if not has_references:
        return members
    # A Reference shows a component a second time.
    return list(dict(zip(map(id, members), members, strict=True)).values())


def _members(component: Any) -> Iterable[Any]:
    data, index_set = component._data, component.index_set()
    if not component.is_indexed():
        return data.values()
    dense = data.__class__ is dict and index_set.isfinite() and len(data) == len(index_set)
    if dense and list(data) == list(index_set):
        return data.values()
    return component.values()


def _components(model: Any, box_type: type | None) -> tuple[Any, list[Any], list[GreyBox]]:
    """The objective, the constraints and the grey boxes. A box's block may hold any of them."""

    def active(ctype: type) -> list[Any]:
        within = (Block, box_type) if box_type else Block
        return _active_members(model.component_objects(ctype, active=True, descend_into=within))

    boxes = read_grey_boxes(active(box_type)) if box_type else []
    return _only_objective(active(Objective)), active(Constraint), boxes


def _only_objective(objectives: list[Any]) -> Any:
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise ModelError(
            f"The model has {len(objectives)} active objectives ({names}). "
            "Deactivate all but one, or add them up."
        )
    return objectives[0] if objectives else None


def _problem(
    algebra: Algebra, bodies: Bodies, lifting: Lifting, lower: Floats, upper: Floats
) -> Problem:
    row_lower = np.where(algebra.unlimited, -np.inf, bodies.lower[1:])
    row_upper = np.where(algebra.unlimited, np.inf, bodies.upper[1:])
    if lifting.count:
        lower, upper = lifted_bounds(lifting, lower, upper)
        row_lower, row_upper = (np.pad(side, (0, lifting.count)) for side in (row_lower, row_upper))
    return Problem(algebra.terms, algebra.rows, lower, upper, row_lower, row_upper)


def _with_other_rows(
    scaling: Scaling, boxes: Sequence[GreyBox], lifting: Lifting, start: Floats
) -> Scaling:
    """With factors for the boxes' rows, and for the lifted sums."""
    if not (boxes or lifting.count):
        return scaling
    factors = lifting.scales(start, scaling.variables)
    rows = np.concatenate([scaling.rows, *(grey.scales for grey in boxes), factors])
    return Scaling(scaling.objective, rows, np.append(scaling.variables, factors))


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
