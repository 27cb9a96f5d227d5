"""What one solve of a model leaves for the next.

The model is read afresh every time, and a memory is used only if the structure that was read is
the very same, so nothing can be served stale. Compiled blocks are cached where they are built.
"""

from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, digest
from pyomo_decomp.read.model import Reading
from pyomo_decomp.structure.detection import Analysis


@dataclass
class ModelCache:
    """Holds no Pyomo component, so it does not keep its model alive."""

    key: str
    analyses: dict[tuple[int | None, bool], Analysis] = field(default_factory=dict)
    solution: tuple[Floats, Floats] | None = None

    def multipliers_at(self, start: Floats) -> Floats | None:
        """The last multipliers, if the model still mostly holds the last solution."""
        if self.solution is None or np.count_nonzero(self.solution[0] == start) <= len(start) / 2:
            return None
        return self.solution[1]


_CACHES: WeakKeyDictionary[Any, ModelCache] = WeakKeyDictionary()


def structure_key(reading: Reading) -> str:
    # Stand-ins are made anew by every reading, and follow from the structure.
    components = reading.user_variables + reading.constraints[: reading.n_constraints]
    identities = np.fromiter(map(id, components), np.int64)
    return digest(reading.problem.structure, identities)


def cache_for(reading: Reading) -> ModelCache:
    key, memory = structure_key(reading), _CACHES.get(reading.model)
    if memory is None or memory.key != key:
        memory = _CACHES[reading.model] = ModelCache(key)
    return memory
