"""One part on its worker: built, read, and summed up for the coordinator."""

import logging
import math
import threading
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import Objective
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.base.var import IndexedVar, VarData

from pyomo_decomp.algebra.arrays import Floats, Ints, digest
from pyomo_decomp.errors import ModelError
from pyomo_decomp.methods.newton.lifted import lifted_levels
from pyomo_decomp.parts.recipe import Recipe, users_code
from pyomo_decomp.read.limits import read_variables
from pyomo_decomp.read.model import Reading, read_model
from pyomo_decomp.read.refusals import require_continuous
from pyomo_decomp.read.solution import load_solution
from pyomo_decomp.read.start import usable_start
from pyomo_decomp.workers.host import identity

logger = logging.getLogger("pyomo_decomp")

UNUSED = -1


class Link(NamedTuple):
    """A linked variable as one part has it.

    `column` is `UNUSED` if no function of the part moves with it. `same_as` is the position of the
    part's first link to this very variable.
    """

    key: Hashable
    column: int
    same_as: int
    lower: float
    upper: float
    value: float | None
    fixed: bool
    scale: float


class Fingerprints(NamedTuple):
    """Of all that defines a part's problem, and of where its solve starts."""

    model: str
    start: str


class Summary(NamedTuple):
    """All that the coordinator learns of a part.

    `sense` is 0 if it has no objective. `model` tells its model object from any other's.
    `callback` names an ExternalFunction that is Python code, if it calls one.
    """

    links: list[Link]
    n_interior: int
    n_rows: int
    n_terms: int
    n_lifted: int
    lifted_depth: int
    sense: int
    constant: float
    objective_scale: float
    has_calls: bool
    callback: str
    box: str
    fingerprints: Fingerprints
    model: tuple[str, int]
    warnings: list[str]


class Part:
    def __init__(self, recipe: Recipe, label: Hashable) -> None:
        self.label = label
        with users_code("build", label):
            model = recipe.build(label)
        if not isinstance(model, BlockData):
            raise ModelError(
                f"build returned {_described(model)} for part {label!r}. It must return the "
                "part's ConcreteModel."
            )
        with users_code("links", label):
            links = recipe.links(label, model)
        self._linked = _checked_links(label, model, links)
        try:
            with _warnings_kept() as warnings:
                self.reading = read_model(model, lift=recipe.lift)
            self.links = self._read_links()
        except ModelError as error:
            raise ModelError(f"In part {label!r}: {error}") from error.__cause__
        interior = np.ones(self.reading.problem.n_variables, bool)
        interior[[link.column for link in self.links if link.column != UNUSED]] = False
        self.interior: Ints = np.flatnonzero(interior)
        linked = np.flatnonzero(~interior)
        self.lifted = lifted_levels(self.reading.problem, self.reading.lifting, linked)
        for box in self.reading.boxes:
            box.name = f"{box.name} of part {label}"
        # At once, since the next call of `build` may change what this one returned.
        self.summary = self._summarised(warnings)
        self.reading = _without_caches(self.reading)

    def _read_links(self) -> list[Link]:
        reading, first, links = self.reading, dict[int, int](), list[Link]()
        columns = dict(zip(map(id, reading.variables), range(len(reading.variables)), strict=True))
        for key, variable in self._linked.items():
            column = columns.get(id(variable), UNUSED)
            same_as = first.setdefault(id(variable), len(links))
            if column == UNUSED:
                links.append(Link(key, column, same_as, *_unused(variable), variable.fixed, 1.0))
                continue
            bounds = float(reading.problem.lower[column]), float(reading.problem.upper[column])
            start, scale = float(reading.start[column]), float(reading.scaling.variables[column])
            has_start = variable.value is not None or start != 0
            links.append(
                Link(key, column, same_as, *bounds, start if has_start else None, False, scale)
            )
        return links

    def _summarised(self, warnings: list[str]) -> Summary:
        reading, problem, scaling = self.reading, self.reading.problem, self.reading.scaling
        objectives = reading.model.component_data_objects(Objective, active=True)
        sense = reading.sense if len(problem.terms) or any(True for _ in objectives) else 0
        links = [
            (link.column, link.same_as, link.lower, link.upper, link.value if link.fixed else None)
            for link in self.links
        ]
        scales = np.concatenate([[scaling.objective], scaling.rows, scaling.variables])
        called = (call.component for call in problem.calls)
        return Summary(
            self.links,
            len(self.interior),
            problem.n_rows,
            len(problem.terms),
            reading.n_lifted,
            len(self.lifted),
            sense,
            reading.constant,
            scaling.objective,
            bool(problem.calls or reading.grey_boxes),
            next((one.name for one in called if isinstance(one, PythonCallbackFunction)), ""),
            next((box.name for box in reading.boxes), ""),
            Fingerprints(
                digest(problem.fingerprint, (links, sense, float(reading.constant)), scales),
                digest(reading.start[self.interior]),
            ),
            (identity(), id(reading.model)),
            warnings,
        )

    def usable_interior(self, x: Floats) -> Floats | None:
        """A start at which its functions are defined, with the linked variables as in `x`."""
        problem, lower, upper = self.reading.problem, x.copy(), x.copy()
        lower[self.interior] = problem.lower[self.interior]
        upper[self.interior] = problem.upper[self.interior]
        held = replace(problem, lower=lower, upper=upper)
        start, usable = usable_start(
            held, x, self.reading.lifting, lambda: bool(self.reading.grey_boxes)
        )
        return start[self.interior] if usable else None

    def load(
        self, x: Floats, multipliers: Floats, reduced_cost: Floats, linked: Floats, sense: int
    ) -> None:
        """`linked` has a value for each link, since some have no column here.

        The multipliers' signs follow the whole model's `sense`: this part may have no objective.
        """
        for variable, value in zip(self._linked.values(), linked.tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        load_solution(replace(self.reading, sense=sense), x, multipliers, reduced_cost)


def _without_caches(reading: Reading) -> Reading:
    """Reading evaluated the functions, but from now on the batch does. A copy has no caches."""
    terms, rows = copy(reading.problem.terms), copy(reading.problem.rows)
    return replace(
        reading,
        problem=replace(reading.problem, terms=terms, rows=rows),
        lifting=replace(reading.lifting, terms=terms, rows=rows),
    )


def _unused(variable: Any) -> tuple[float, float, float | None]:
    """The bounds and the value of a linked variable that has no column."""
    value = None if variable.value is None else float(variable.value)
    if not variable.fixed:
        require_continuous([variable])
        _, lower, upper = read_variables([variable])
        return float(lower[0]), float(upper[0]), value
    if value is None or not math.isfinite(value):
        raise ModelError(
            f"Linked variable '{variable.name}' is fixed at {value}. Give it a finite value."
        )
    return -math.inf, math.inf, value


@contextmanager
def _warnings_kept() -> Iterator[list[str]]:
    """The coordinator gives them, with the part's name. On a worker, no one would see them."""
    kept, thread = list[str](), threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING or threading.get_ident() != thread:
            return True
        kept.append(record.getMessage())
        return False

    logger.addFilter(passes)
    try:
        yield kept
    finally:
        logger.removeFilter(passes)


def _described(value: Any) -> str:
    return "None" if value is None else f"an object of type {type(value).__name__}"


def _checked_links(label: Hashable, model: Any, links: Any) -> dict[Hashable, Any]:
    if not isinstance(links, Mapping):
        raise ModelError(
            f"links returned {_described(links)} for part {label!r}. It must return a mapping "
            "from keys to variables, such as {('k', i): model.k[i] for i in model.k}."
        )
    for key, variable in links.items():
        if component := _components_in(key):
            raise ModelError(
                f"A key of part {label!r} holds the component '{component[0].name}', which equals "
                "nothing in another part. Use its name."
            )
        if fault := _fault(key, variable, model):
            raise ModelError(f"Link {key!r} of part {label!r} is {fault}.")
    return dict(links)


def _components_in(key: Any) -> list[Any]:
    if isinstance(key, tuple):
        return [found for member in key for found in _components_in(member)]
    return [key] if isinstance(key, ComponentBase) else []


def _fault(key: Hashable, variable: Any, model: Any) -> str:
    if isinstance(variable, IndexedVar):
        return (
            f"the indexed variable '{variable.name}'. Give each member a key of its own: "
            f"{{({key!r}, i): v for i, v in model.{variable.name}.items()}}"
        )
    if not isinstance(variable, VarData):
        return (
            f"{_described(variable)}, not a variable. Link a Var of the part's model; for an "
            "expression, add one that a constraint sets equal to it"
        )
    if variable.model() is not model.model():
        return (
            f"'{variable.name}', which is not a variable of that part's model. Take it from the "
            "model that links is given"
        )
    return ""
