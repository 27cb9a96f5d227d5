"""A run of parts that stays on one worker, with their Pyomo models."""

import gc
import io
import pickle
from collections.abc import Hashable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.boxes import BoxUse
from pyomo_decomp.algebra.callbacks import External
from pyomo_decomp.batches.batch import Batch, Task
from pyomo_decomp.deadline import check_deadline, until
from pyomo_decomp.errors import ModelError, OptionError
from pyomo_decomp.parts import starting
from pyomo_decomp.parts.part import Fingerprints, Part, Summary
from pyomo_decomp.parts.recipe import Pickled, Recipe, users_code
from pyomo_decomp.parts.stacking import Placement, columns_of, links_of, stack
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.verify.local_check import LocalCheck
from pyomo_decomp.workers.host import is_our_process


class Collected(NamedTuple):
    """What `collect` gave, by the part's position in the chunk; and its first failure, if any."""

    values: dict[int, Any]
    failure: ModelError | None


class Chunk:
    """A snapshot holds its batch and not its models, so a worker that takes over builds them."""

    def __init__(self, recipe: Recipe | None = None, parts: Sequence[Part] = ()) -> None:
        """In this process it is given its parts. On a worker it must `receive` and `read` them."""
        self._recipe, self._parts = recipe, list(parts)
        self._received: tuple[Pickled[Recipe], Pickled[list[Hashable]]] | None = None
        self._fingerprints: list[Fingerprints] = []
        self.batch: Batch | None = None

    def __getstate__(self) -> dict[str, Any]:
        batch = self.batch and _pickled_without(self._external_functions(), self.batch)
        return {**vars(self), "_recipe": None, "_parts": [], "batch": batch}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, batch=None)
        if state["batch"]:
            self.read(None)
            self._require_same_parts(same_start=False)
            self.batch = _unpickled_with(self._external_functions(), state["batch"])

    def _external_functions(self) -> list[External]:
        """They belong to the models, so a snapshot refers to them by their place in this list."""
        return [call for part in self._parts for call in part.reading.problem.calls]

    def receive(self, recipe: Pickled[Recipe], labels: Pickled[list[Hashable]]) -> str:
        """The name of a module that these need and this worker lacks, if there is one."""
        self._received = recipe, labels
        try:
            _ = recipe.value, labels.value
        except ModuleNotFoundError as error:
            return error.name or str(error)
        except (AttributeError, ImportError, pickle.UnpicklingError) as error:
            raise OptionError(
                f"A worker cannot load your functions or parts ({error}). Give the workers the "
                "same versions of your modules as this process has."
            ) from None
        return ""

    def read(self, deadline: float | None) -> list[Summary]:
        assert self._received
        recipe, labels = self._received
        self._recipe, self._parts = recipe.value, build_parts(recipe.value, labels.value, deadline)
        return [part.summary for part in self._parts]

    def connect(self, placement: Placement, fingerprints: list[Fingerprints]) -> None:
        self._placement, self._fingerprints = placement, fingerprints
        self._require_same_parts(same_start=True)
        self.batch = stack(self._parts, placement)

    def _require_same_parts(self, same_start: bool) -> None:
        """Calls that are replayed from the start lead to the same point only from the same one."""
        for part, expected in zip(self._parts, self._fingerprints, strict=True):
            built = part.summary.fingerprints
            if built.model != expected.model or (same_start and built.start != expected.start):
                what = "model" if built.model != expected.model else "model (other initial values)"
                raise Stop(
                    Status.block_failed,
                    f"A worker was lost, and build gave a different {what} for part {part.label!r} "
                    "the second time. Make it depend on its argument alone: seed any random data.",
                    complete=True,
                )

    def try_start(self, linked: Floats) -> starting.Objection | None:
        assert self.batch
        return starting.try_linked(self.batch, self._parts, self._placement, linked)

    def move_interiors(self) -> None:
        assert self.batch
        starting.move_interiors(self.batch, self._parts, self._placement)

    def perform(self, tasks: Sequence[Task]) -> tuple[Any, float]:
        assert self.batch
        return self.batch.perform(tasks)

    def variable_name(self, part: int, position: int) -> str:
        """Of a part's interior variable."""
        return self._parts[part].reading.variables[self._parts[part].interior[position]].name

    def row_name(self, part: int, position: int) -> str:
        return self._parts[part].reading.constraints[position].name

    def box_uses(self) -> dict[str, BoxUse]:
        """A batch from a snapshot has boxes of its own, which are the ones at work."""
        assert self.batch
        calls = *self.batch.problem.terms.box_calls, *self.batch.problem.rows.box_calls
        boxes = [box for part in self._parts for box in part.reading.boxes]
        return {box.name: box.use for box in (*boxes, *(call.box for call in calls))}

    def collect(self, sense: int) -> Collected:
        """Load the point that was checked last into the models, and call the user's function.

        On a worker each value is pickled, so that one which cannot be is put down to its part.
        """
        assert self.batch and self._recipe and self._recipe.collect
        with np.errstate(all="ignore"):
            point = self.batch.roles[LocalCheck.__name__].vectors()
        values, failure, row, whole = {}, None, 0, self.batch.problem
        every, links = (
            columns_of(self._parts, self._placement),
            links_of(self._parts, self._placement),
        )
        for position, (part, columns) in enumerate(zip(self._parts, every, strict=True)):
            own, cost = part.reading.problem, point.reduced_cost[columns]
            rows = slice(row, row := row + own.n_rows)
            # Another part may have given a linked variable a tighter bound.
            tightest = np.where(
                cost > 0, own.lower >= whole.lower[columns], own.upper <= whole.upper[columns]
            )
            linked = point.x[links[position]]
            part.load(point.x[columns], point.multipliers[rows], cost * tightest, linked, sense)
            try:
                with users_code("collect", part.label):
                    value = self._recipe.collect(part.label, part.reading.model)
                    values[position] = cloudpickle.dumps(value) if self._received else value
            except ModelError as error:
                failure = failure or error
        return Collected(values, failure)


def build_parts(recipe: Recipe, labels: Sequence[Hashable], deadline: float | None) -> list[Part]:
    # A worker starts without SolverFactory("decomp"), which `build` may use to initialise.
    import_module("pyomo_decomp.api.plugin")
    parts = []
    # A full collection would walk every model built so far.
    with PauseGC(), until(deadline):
        for label in labels:
            check_deadline()
            parts.append(Part(recipe, label))
            gc.collect(0)
        if is_our_process():  # which ends with the solve, so no collection need walk them again
            gc.freeze()
    return parts


def _pickled_without(externals: list[External], batch: Batch) -> bytes:
    places = {external: place for place, external in enumerate(externals)}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            return places[value] if isinstance(value, External) else None

    Pickler(file := io.BytesIO()).dump(batch)
    return file.getvalue()


def _unpickled_with(externals: list[External], data: bytes) -> Batch:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> External:
            return externals[place]

    return Unpickler(io.BytesIO(data)).load()
