"""The coordinator's view of a model in parts: sizes, links, and where each part lives."""

from collections.abc import Hashable, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np

from pyomo_decomp.algebra.arrays import digest, distinct, joined
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.coordinate.subject import Subject
from pyomo_decomp.methods.base import Method, Run
from pyomo_decomp.parts import queries
from pyomo_decomp.parts.chunk import Chunk, Collected
from pyomo_decomp.parts.linking import link, objective_sense
from pyomo_decomp.parts.part import Recipe, Summary
from pyomo_decomp.parts.stacking import Placement
from pyomo_decomp.workers.pool import Pool

# More parts in a batch would evaluate no quicker, and would fall out of the cache.
_PARTS_PER_CHUNK = 400


class Assembly:
    """Has the workers build and read the parts, and links them."""

    def __init__(
        self, recipe: Recipe, labels: Sequence[Hashable], pool: Pool, whole: bool = False
    ) -> None:
        """With `whole`, all parts form one batch."""
        self.labels, self._pool = labels, pool
        count = 1 if whole else _n_chunks(len(labels), pool)
        ends = np.linspace(0, len(labels), count + 1).astype(int).tolist()
        self.runs = [range(*pair) for pair in pairwise(ends)]
        self.chunks = [Chunk(recipe, labels[run.start : run.stop]) for run in self.runs]
        sized = zip(self.chunks, self.runs, strict=True)
        self._keys = [pool.add(chunk, len(run), stateful=True) for chunk, run in sized]

        self.summaries: list[Summary] = list(chain(*self._on_all("read", pool.deadline)))
        self.sense = objective_sense(labels, self.summaries)
        self.constant = sum(summary.constant for summary in self.summaries)
        self.linking = link(labels, self.summaries)
        interiors = (summary.n_interior for summary in self.summaries)
        self.first_variable = np.cumsum([len(self.linking), *interiors])
        self.first_row = np.cumsum([0, *(summary.n_rows for summary in self.summaries)])
        self._lifted_depth = max(summary.lifted_depth for summary in self.summaries)
        self.given_objective_scale = next(
            (s.objective_scale for s in self.summaries if s.sense), 1.0
        )
        if any(summary.has_calls for summary in self.summaries) and not pool.remote:
            pool.stay_here()

    def _on_all(self, method: str, *arguments: Any) -> list[Any]:
        """The user's own functions may not be safe on threads."""
        return self._pool.run(method, dict.fromkeys(self._keys, arguments), threads=False)

    @property
    def fingerprint(self) -> str:
        parts = "".join(summary.fingerprint for summary in self.summaries)
        return digest(parts, joined(self.linking.of_part))

    def connect(self) -> Batches:
        """Stack each chunk's parts into a batch, and scale the objective."""
        arguments = {
            key: (self._placement(run), [self.summaries[i].fingerprint for i in run])
            for key, run in zip(self._keys, self.runs, strict=True)
        }
        self._pool.run("connect", arguments)
        sizes = int(self.first_variable[-1]), int(self.first_row[-1])
        has_objective = any(summary.n_terms for summary in self.summaries)
        batches = Batches(self._pool, self._keys, *sizes, 1.0, has_objective, self._lifted_depth)

        def slope(side: float) -> float:
            return batches.itself.call(queries.objective_slope, side).infinity

        given = Scaling(self.given_objective_scale, np.zeros(0), np.zeros(0))
        scaling = given.with_objective_factor(slope(0), lambda: max(map(slope, (0, 1, -1))))
        batches.objective_scale = scaling.objective
        batches.itself.post(queries.scale_objective, scaling.objective)
        return batches

    def _placement(self, run: range) -> Placement:
        linking, of_part = self.linking, self.linking.of_part[run.start : run.stop]
        links = distinct(joined(of_part))
        return Placement(
            links,
            linking.owned_by(run)[links],
            linking.lower[links],
            linking.upper[links],
            linking.start[links],
            linking.scale[links],
            [np.searchsorted(links, numbers) for numbers in of_part],
            len(linking),
            int(self.first_variable[run.start]),
            int(self.first_row[run.start]),
            self._lifted_depth,
        )

    def variable(self, number: int) -> tuple[str, int]:
        """An interior variable's name, and its part's position."""
        return self._named("variable_name", self.first_variable, number)

    def row(self, number: int) -> tuple[str, int]:
        return self._named("row_name", self.first_row, number)

    def _named(self, method: str, firsts: Any, number: int) -> tuple[str, int]:
        part = int(np.searchsorted(firsts, number, "right")) - 1
        key, run = next(pair for pair in zip(self._keys, self.runs, strict=True) if part in pair[1])
        return self._pool.run(method, {key: (part - run.start, number - firsts[part])})[0], part

    def collect(self) -> Collected:
        """At the point that was checked last."""
        each: list[Collected] = self._on_all("collect", self._pool.remote)
        values = dict(chain.from_iterable(one.unpacked(self._pool.remote).items() for one in each))
        return Collected(values, next((one.failure for one in each if one.failure), None))


def _n_chunks(n_parts: int, pool: Pool) -> int:
    width = pool.width()
    # Two for each worker even out parts that grow along the list.
    least = 2 if pool.remote and width > 1 else 1
    return min(n_parts, width * max(least, round(n_parts / width / _PARTS_PER_CHUNK)))


class ModelInParts(Subject):
    def begin(self, method: Method, start: int | None) -> Run:
        return method.begin_on_parts(self.batches, self.tol)
