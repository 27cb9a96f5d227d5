"""One part on its worker: built, read, and summed up for the coordinator."""

import traceback
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import Objective
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import IndexedVar, VarData

from pyomo_decomp.algebra.arrays import Floats, Ints, digest
from pyomo_decomp.errors import ModelError
from pyomo_decomp.read.long_sums import LONG
from pyomo_decomp.read.model import read_model
from pyomo_decomp.read.solution import load_solution

UNUSED = -1


class Recipe(NamedTuple):
    """The user's functions."""

    build: Callable[[Any], Any]
    links: Callable[[Any, Any], Mapping[Hashable, Any]]
    collect: Callable[[Any, Any], Any] | None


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


class Summary(NamedTuple):
    """All that the coordinator learns of a part. `sense` is 0 if it has no objective."""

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
    fingerprint: str


class Part:
    def __init__(self, recipe: Recipe, label: Hashable) -> None:
        self.label = label
        with users_code("build", label):
            model = recipe.build(label)
        if not isinstance(model, BlockData):
            raise ModelError(
                f"build returned a {type(model).__name__} for part {label!r}. It must return the "
                "part's ConcreteModel."
            )
        with users_code("links", label):
            links = recipe.links(label, model)
        self._linked = _checked_links(label, model, links)
        try:
            self.reading = read_model(model, lift=LONG)
            self.links = self._read_links()
        except ModelError as error:
            raise ModelError(f"In part {label!r}: {error}") from None
        interior = np.ones(self.reading.problem.n_variables, bool)
        interior[[link.column for link in self.links if link.column != UNUSED]] = False
        self.interior: Ints = np.flatnonzero(interior)

    def _read_links(self) -> list[Link]:
        reading, first, links = self.reading, dict[int, int](), list[Link]()
        columns = {id(variable): i for i, variable in enumerate(reading.variables)}
        for key, variable in self._linked.items():
            column, value = columns.get(id(variable), UNUSED), variable.value
            same_as = first.setdefault(id(variable), len(links))
            if variable.fixed and value is None:
                raise ModelError(f"Linked variable '{variable.name}' is fixed with no value.")
            if column == UNUSED:
                lower, upper = variable.bounds
                bounds = -np.inf if lower is None else lower, np.inf if upper is None else upper
                links.append(Link(key, column, same_as, *bounds, value, variable.fixed, 1.0))
                continue
            bounds = float(reading.problem.lower[column]), float(reading.problem.upper[column])
            start = None if value is None and not reading.start[column] else reading.start[column]
            scale = float(reading.scaling.variables[column])
            links.append(Link(key, column, same_as, *bounds, start and float(start), False, scale))
        return links

    def summary(self) -> Summary:
        reading, problem = self.reading, self.reading.problem
        objectives = reading.model.component_data_objects(Objective, active=True)
        sense = 0 if next(objectives, None) is None else reading.sense
        links = [(*link[1:5], link.fixed and link.value) for link in self.links]
        return Summary(
            self.links,
            len(self.interior),
            problem.n_rows,
            len(problem.terms),
            reading.n_lifted,
            len(reading.lifting.levels),
            sense,
            reading.constant,
            reading.scaling.objective,
            bool(problem.calls),
            digest(problem.fingerprint, links, sense, reading.constant),
        )

    def load(self, x: Floats, multipliers: Floats, reduced_cost: Floats, linked: Floats) -> None:
        """`linked` has a value for each link, since some have no column here."""
        load_solution(self.reading, x, multipliers, reduced_cost)
        for variable, value in zip(self._linked.values(), linked.tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)


@contextmanager
def users_code(function: str, label: Hashable) -> Iterator[None]:
    """An exception becomes an error that names the part, and holds its traceback as text."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = error.__traceback__
        while frames and frames.tb_frame.f_globals.get("__name__", "").startswith(__package__):
            frames = frames.tb_next
        text = "".join(traceback.format_exception(type(error), error, frames)).rstrip()
        raise ModelError(f"{function} failed for part {label!r}:\n{text}") from error


def _checked_links(label: Hashable, model: Any, links: Any) -> dict[Hashable, Any]:
    if not isinstance(links, Mapping):
        raise ModelError(
            f"links returned a {type(links).__name__} for part {label!r}. It must return a mapping "
            "from keys to variables, such as {('k', i): model.k[i] for i in model.k}."
        )
    for key, variable in links.items():
        subject = f"Link {key!r} of part {label!r}"
        if isinstance(variable, IndexedVar):
            raise ModelError(
                f"{subject} is the indexed variable '{variable.name}'. Give each member a key of "
                f"its own: {{({key!r}, i): v for i, v in model.{variable.name}.items()}}."
            )
        if not isinstance(variable, VarData):
            raise ModelError(
                f"{subject} is a {type(variable).__name__}, not a variable. Add a Var that a "
                "constraint sets equal to it, and link that."
            )
        if variable.model() is not model.model():
            raise ModelError(
                f"{subject} is '{variable.name}', which is not a variable of that part's model. "
                "Take it from the model that links is given."
            )
    return dict(links)
