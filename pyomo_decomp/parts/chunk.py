"""A run of parts that stays on one worker, with their Pyomo models."""

import gc
import pickle
from collections.abc import Hashable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_decomp.batches.batch import Batch, Task
from pyomo_decomp.deadline import check_deadline, until
from pyomo_decomp.errors import ModelError
from pyomo_decomp.parts.part import Part, Recipe, Summary, users_code
from pyomo_decomp.parts.stacking import Placement, columns_of, stack
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.verify.local_check import LocalCheck


class Collected(NamedTuple):
    """What `collect` gave by part, pickled if it must travel; and its first failure, if any."""

    values: dict[Hashable, Any]
    failure: ModelError | None

    def unpacked(self, pickled: bool) -> dict[Hashable, Any]:
        if not pickled:
            return self.values
        return {label: pickle.loads(value) for label, value in self.values.items()}


class Chunk:
    """A snapshot holds its batch and not its models, so a worker that takes over builds them."""

    def __init__(self, recipe: Recipe, labels: Sequence[Hashable]) -> None:
        self._recipe, self._labels = recipe, labels
        self._parts: list[Part] = []
        self._fingerprints: list[str] = []
        self.batch: Batch | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_parts": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.batch:
            expected = self._fingerprints
            self.read(None)
            self._require(expected)

    def read(self, deadline: float | None) -> list[Summary]:
        # A worker starts without SolverFactory("decomp"), which `build` may use to initialise.
        import_module("pyomo_decomp.api.plugin")
        # A full collection would walk every model built so far.
        with PauseGC(), until(deadline):
            self._parts = []
            for label in self._labels:
                check_deadline()
                self._parts.append(Part(self._recipe, label))
                gc.collect(0)
            summaries = [part.summary() for part in self._parts]
        self._fingerprints = [summary.fingerprint for summary in summaries]
        return summaries

    def connect(self, placement: Placement, fingerprints: list[str]) -> None:
        self._require(fingerprints)
        with PauseGC():
            self._placement, self.batch = placement, stack(self._parts, placement)

    def _require(self, fingerprints: list[str]) -> None:
        for label, built, expected in zip(
            self._labels, self._fingerprints, fingerprints, strict=True
        ):
            if built != expected:
                raise Stop(
                    Status.block_failed,
                    f"A worker was lost, and build gave a different model for part {label!r} the "
                    "second time. Make it depend on its argument alone: seed any random data.",
                    complete=True,
                )

    def perform(self, tasks: Sequence[Task]) -> tuple[Any, float]:
        assert self.batch
        return self.batch.perform(tasks)

    def variable_name(self, part: int, position: int) -> str:
        """Of a part's interior variable."""
        return self._parts[part].reading.variables[self._parts[part].interior[position]].name

    def row_name(self, part: int, position: int) -> str:
        return self._parts[part].reading.constraints[position].name

    def collect(self, pickled: bool) -> Collected:
        """Load the point that was checked last into the models, and call the user's function."""
        assert self.batch and self._recipe.collect
        with np.errstate(all="ignore"):
            point = self.batch.roles[LocalCheck.__name__].vectors()
        values, failure, row = {}, None, 0
        places = zip(columns_of(self._parts, self._placement), self._placement.of_part, strict=True)
        with PauseGC():
            for part, (columns, links) in zip(self._parts, places, strict=True):
                rows = slice(row, row := row + part.reading.problem.n_rows)
                x, reduced_cost = point.x[columns], point.reduced_cost[columns]
                part.load(x, point.multipliers[rows], reduced_cost, point.x[links])
                try:
                    with users_code("collect", part.label):
                        value = self._recipe.collect(part.label, part.reading.model)
                        values[part.label] = cloudpickle.dumps(value) if pickled else value
                except ModelError as error:
                    failure = failure or error
        return Collected(values, failure)
