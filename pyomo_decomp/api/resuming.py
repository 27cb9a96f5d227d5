"""What a resumed solve takes from its checkpoint before any method runs."""

from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.api.decomposition import Decomposition, named
from pyomo_decomp.coordinate.checkpoint import Checkpoint
from pyomo_decomp.errors import ModelError
from pyomo_decomp.read.groupings import Groupings
from pyomo_decomp.read.model import Reading, read_model
from pyomo_decomp.structure.detection import Analysis
from pyomo_decomp.structure.detectors import numbered_names
from pyomo_decomp.structure.incidence import Incidence
from pyomo_decomp.structure.partition import complete


def stored_reading(reading: Reading, checkpoint: Checkpoint | None) -> Reading:
    """The model as the first release read it, if that is what the checkpoint was made for."""
    if not (checkpoint and checkpoint.resumes):
        return reading
    stored = str(checkpoint.stored("model"))
    if stored != reading.problem.fingerprint:
        with suppress(ModelError):
            released = read_model(reading.model, as_released=True)
            if stored == released.problem.fingerprint:
                return released
    return reading


def stored_decomposition(
    plan: Decomposition, blocks: Any, checkpoint: Checkpoint | None
) -> Decomposition:
    """The checkpoint's blocks, if the user left them to detection: a release may detect others."""
    if not (checkpoint and checkpoint.resumes and (blocks is None or isinstance(blocks, Integral))):
        return plan
    problem, partition = plan._reading.problem, plan._partition
    checkpoint.claim(model=problem.fingerprint)
    labels = checkpoint.stored("partition")
    if labels is None or len(labels) != problem.n_variables + problem.n_rows:
        return plan
    count = int(labels.max(initial=0)) + 1
    same = np.array_equal(labels, np.concatenate([partition.owner, partition.row_block]))
    if same or blocks not in (None, count):
        return plan
    stored = complete(
        Incidence(problem), numbered_names(count), *np.split(labels, [problem.n_variables])
    )
    return named(Analysis(stored, "The blocks are the checkpoint's."), Groupings(plan._reading))


def stored_origin(
    reading: Reading, multipliers: Floats | None, checkpoint: Checkpoint
) -> tuple[Reading, Floats | None]:
    """The first call's start, on which the scaling depends. The model may hold other values now."""
    origin, y = checkpoint.stored("record.origin"), checkpoint.stored("record.start_multipliers")
    if origin is None:
        return reading, multipliers
    return replace(reading, start=origin), y if y is not None and len(y) else None
