"""Has the parts built and read, here or on the workers, in chunks that the pool then keeps."""

from collections.abc import Hashable
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from pyomo_decomp.errors import OptionError
from pyomo_decomp.parts.chunk import Chunk, build_parts
from pyomo_decomp.parts.part import Summary
from pyomo_decomp.parts.recipe import Recipe, is_users_module, pickled_labels, pickled_recipe
from pyomo_decomp.structure.merging import batch_count
from pyomo_decomp.workers.pool import Pool

# More small parts in a batch would evaluate no quicker, and would fall out of the cache.
_PARTS_PER_CHUNK = 400


class Built(NamedTuple):
    """For each chunk, its parts' positions and its key in the pool; and each part's summary."""

    runs: list[range]
    keys: list[int]
    summaries: list[Summary]


def build_here(
    recipe: Recipe, labels: list[Hashable], pool: Pool, n_chunks: int | None = None
) -> Built:
    """By default the chunks follow from the parts' sizes, so any machine gives one answer."""
    parts = build_parts(recipe, labels, pool.deadline)
    summaries = [part.summary for part in parts]
    if any(summary.has_calls for summary in summaries):  # they may not be safe on threads
        pool.stay_here()
    sizes = np.array([1 + summary.n_interior + summary.n_rows for summary in summaries])
    count, middles = n_chunks or batch_count(int(sizes.sum())), np.cumsum(sizes) - sizes / 2
    ends = np.unique(np.searchsorted(middles, np.linspace(0, sizes.sum(), count + 1)))
    runs = [range(*pair) for pair in pairwise(ends.tolist())]
    keys = [
        pool.add(Chunk(recipe, parts[run.start : run.stop]), sizes[run].sum(), stateful=True)
        for run in runs
    ]
    return Built(runs, keys, summaries)


def build_on_workers(recipe: Recipe, labels: list[Hashable], pool: Pool) -> Built:
    """The sizes are not known yet, so the chunks have equal numbers of parts."""
    ends = np.linspace(0, len(labels), _n_chunks(len(labels), pool.width()) + 1).astype(int)
    runs = [range(*pair) for pair in pairwise(ends.tolist())]
    keys = [pool.add(Chunk(), len(run), stateful=True) for run in runs]
    _send(recipe, {key: labels[r.start : r.stop] for key, r in zip(keys, runs, strict=True)}, pool)
    summaries = pool.run("read", dict.fromkeys(keys, (pool.deadline,)))
    return Built(runs, keys, list(chain.from_iterable(summaries)))


def _n_chunks(n_parts: int, n_workers: int) -> int:
    # Two for each worker even out parts that grow along the list.
    least = 2 if n_workers > 1 else 1
    return min(n_parts, n_workers * max(least, round(n_parts / n_workers / _PARTS_PER_CHUNK)))


def _send(recipe: Recipe, labels: dict[int, list[Hashable]], pool: Pool) -> None:
    """A module of the user's that a worker cannot import is sent as code."""
    as_code: set[str] = set()
    while True:
        functions = pickled_recipe(recipe, as_code)
        arguments = {key: (functions, pickled_labels(own, as_code)) for key, own in labels.items()}
        missing = set(pool.run("receive", arguments)) - {""}
        if not missing:
            return
        for name in sorted(missing):
            if name in as_code or not is_users_module(name):
                raise OptionError(
                    f"A worker cannot import '{name}', which your functions or parts need. "
                    "Install it on the workers."
                )
        as_code |= missing
