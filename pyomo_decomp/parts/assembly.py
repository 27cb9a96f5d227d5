"""The coordinator's view of a model in parts: sizes, links, and where each part lives."""

import pickle
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, digest, distinct, joined
from pyomo_decomp.algebra.boxes import BoxUse
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.coordinate.subject import Subject
from pyomo_decomp.errors import ModelError
from pyomo_decomp.methods.base import Method, Run
from pyomo_decomp.parts import queries
from pyomo_decomp.parts.building import Built
from pyomo_decomp.parts.linking import link, objective_sense
from pyomo_decomp.parts.stacking import Placement
from pyomo_decomp.workers.pool import Pool

# The k-th try moves a linked variable a k-th of the way to where a part wants it.
_START_TRIES = 20
_PARTS_WARNED_OF = 3


class Assembly:
    """Links parts that have been built and read."""

    def __init__(self, labels: list[Hashable], built: Built, pool: Pool) -> None:
        self.labels, self._pool = labels, pool
        self.runs, self._keys, self.summaries = built
        self.sense = objective_sense(labels, self.summaries)
        self.constant = sum(summary.constant for summary in self.summaries)
        self.linking = link(labels, self.summaries)
        interiors = (summary.n_interior for summary in self.summaries)
        self._first_variable = np.cumsum([len(self.linking), *interiors])
        self._first_row = np.cumsum([0, *(summary.n_rows for summary in self.summaries)])
        self._lifted_depth = max(summary.lifted_depth for summary in self.summaries)
        self.given_objective_scale = next(
            (s.objective_scale for s in self.summaries if s.sense), 1.0
        )

    @property
    def fingerprint(self) -> str:
        """As a whole model's, it leaves out the start."""
        parts = "".join(summary.fingerprints.model for summary in self.summaries)
        return digest(parts, joined(self.linking.of_part))

    def warnings(self) -> Iterator[str]:
        """Those of the links, and of the first few parts."""
        yield from self.linking.warnings
        warned = [i for i, summary in enumerate(self.summaries) if summary.warnings]
        for i in warned[:_PARTS_WARNED_OF]:
            yield from (f"In part {self.labels[i]!r}: {one}" for one in self.summaries[i].warnings)
        if len(warned) > _PARTS_WARNED_OF:
            yield f"Parts with warnings that are not shown: {len(warned) - _PARTS_WARNED_OF:,}."

    def require_distinct_models(self) -> None:
        """`collect` would find the last part's data in a model that `build` fills again."""
        first: dict[tuple[str, int], int] = {}
        for i, summary in enumerate(self.summaries):
            if (earlier := first.setdefault(summary.model, i)) != i:
                raise ModelError(
                    f"build returned the same model object for parts {self.labels[earlier]!r} and "
                    f"{self.labels[i]!r}, so collect cannot tell them apart. Return model.clone()."
                )

    def require_no_callbacks(self) -> None:
        for label, summary in zip(self.labels, self.summaries, strict=True):
            if summary.box:
                raise ModelError(
                    f"Grey box '{summary.box}' is Python code, which an external solver cannot "
                    "call. Leave out solver=."
                )
            if summary.callback:
                raise ModelError(
                    f"In part {label!r}: ExternalFunction '{summary.callback}' is a Python "
                    "callback, which an external solver cannot call. Leave out solver=."
                )

    def connect(self, start: Floats | None = None) -> Batches:
        """Stack each chunk's parts into a batch, at `start` or else their own, and scale it."""
        placements = dict(zip(self._keys, map(self._placement, self.runs), strict=True))
        arguments = {
            key: (placements[key], [self.summaries[i].fingerprints for i in run])
            for key, run in zip(self._keys, self.runs, strict=True)
        }
        self._pool.run("connect", arguments)
        sizes = int(self._first_variable[-1]), int(self._first_row[-1])
        has_objective = any(summary.n_terms for summary in self.summaries)
        batches = Batches(self._pool, self._keys, *sizes, 1.0, has_objective, self._lifted_depth)
        if start is None:
            self._find_start(placements)
        else:
            batches.move_to(start, np.zeros(batches.n_rows))
        self._scale(batches)
        return batches

    def _placement(self, run: range) -> Placement:
        linking, of_part = self.linking, self.linking.of_part[run.start : run.stop]
        links = distinct(joined(of_part))
        owner = linking.owner[links]
        return Placement(
            links,
            (run.start <= owner) & (owner < run.stop),
            linking.lower[links],
            linking.upper[links],
            linking.start[links],
            linking.scale[links],
            np.searchsorted(links, joined(of_part)),
            len(linking),
            int(self._first_variable[run.start]),
            int(self._first_row[run.start]),
            self._lifted_depth,
        )

    def _find_start(self, placements: dict[int, Placement]) -> None:
        start = self.linking.start.copy()
        for attempt in range(1, _START_TRIES + 1):
            linked = {key: (start[placement.links],) for key, placement in placements.items()}
            objections = list(filter(None, self._pool.run("try_start", linked)))
            if not objections:
                return
            wanted = start.copy()
            for objection in reversed(objections):
                wanted[objection.links] = objection.values
            start += (wanted - start) / attempt
        self._pool.run("move_interiors", dict.fromkeys(self._keys, ()))

    def _scale(self, batches: Batches) -> None:
        def slope(side: float) -> float:
            return batches.itself.call(queries.objective_slope, side).infinity

        batches.itself.post(queries.scale_rows)
        given = Scaling(self.given_objective_scale, np.zeros(0), np.zeros(0))
        scaling = given.with_objective_factor(slope(0), lambda: max(map(slope, (0, 1, -1))))
        batches.objective_scale = scaling.objective
        batches.itself.post(queries.scale_objective, scaling.objective)

    def variable(self, number: int) -> tuple[str, int]:
        """An interior variable's name, and its part's position."""
        return self._named("variable_name", self._first_variable, number)

    def row(self, number: int) -> tuple[str, int]:
        return self._named("row_name", self._first_row, number)

    def _named(self, method: str, firsts: Any, number: int) -> tuple[str, int]:
        part = int(np.searchsorted(firsts, number, "right")) - 1
        key, run = next(pair for pair in zip(self._keys, self.runs, strict=True) if part in pair[1])
        return self._pool.run(method, {key: (part - run.start, number - firsts[part])})[0], part

    @property
    def has_boxes(self) -> bool:
        return any(summary.box for summary in self.summaries)

    def box_uses(self) -> dict[str, BoxUse]:
        each = self._pool.run("box_uses", dict.fromkeys(self._keys, ())) if self.has_boxes else []
        return {name: use for uses in each for name, use in uses.items()}

    def collect(self) -> tuple[dict[Hashable, Any], ModelError | None]:
        """By part, at the point that was checked last; and the first failure, if any."""
        # The user's function may not be safe on threads.
        each = self._pool.run("collect", dict.fromkeys(self._keys, (self.sense,)), threads=False)
        values = {
            self.labels[run[position]]: pickle.loads(value) if self._pool.remote else value
            for run, collected in zip(self.runs, each, strict=True)
            for position, value in collected.values.items()
        }
        return values, next((one.failure for one in each if one.failure), None)


class ModelInParts(Subject):
    def begin(self, method: Method, start: int | None) -> Run:
        return method.begin_on_parts(self.batches, self.tol)
