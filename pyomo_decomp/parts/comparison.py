"""`compare=True` for a model in parts: all of them are built again, here, as one problem."""

from collections.abc import Hashable
from contextlib import closing
from dataclasses import replace

from pyomo_decomp.batches.batch import Batch
from pyomo_decomp.errors import ModelError
from pyomo_decomp.parts.assembly import Assembly
from pyomo_decomp.parts.building import build_here
from pyomo_decomp.parts.recipe import Recipe
from pyomo_decomp.read.model import Reading, unread
from pyomo_decomp.workers.pool import Pool


def whole_model(recipe: Recipe, solved: Assembly) -> Reading:
    """Numbered as `solved` is. It has numbers alone, and no components."""
    with closing(Pool(1, None, None)) as pool:
        whole = Assembly(solved.labels, build_here(recipe, solved.labels, pool, n_chunks=1), pool)
        for label in _changed(solved, whole):
            raise ModelError(f"build gave a different model for part {label!r} the second time.")
        (batch,) = whole.connect().itself.each(_itself)
    return replace(
        unread(None),
        problem=batch.problem,
        variables=[None] * batch.problem.n_variables,
        constraints=[None] * batch.problem.n_rows,
        sense=whole.sense,
        constant=whole.constant,
        start=batch.current.at.x,
        scaling=replace(batch.scaling, objective=whole.given_objective_scale),
    )


def _changed(first: Assembly, second: Assembly) -> list[Hashable]:
    parts = zip(first.labels, first.summaries, second.summaries, strict=True)
    return [label for label, a, b in parts if a.fingerprints.model != b.fingerprints.model]


def _itself(batch: Batch) -> Batch:
    return batch
