"""A converged solve, kept so that it can be differentiated. docs/sensitivity.md describes it."""

import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from operator import is_
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.algebra.boxes import exact_hessians
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.batches.batch import Batch
from pyomo_decomp.batches.cutting import cut
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.errors import ModelError
from pyomo_decomp.methods.base import Setting
from pyomo_decomp.methods.newton.condensed import CondensedBlocks
from pyomo_decomp.read.model import Reading, read_model
from pyomo_decomp.read.parameters import ParameterSearch
from pyomo_decomp.read.snapshot import Snapshot
from pyomo_decomp.sensitivity import arguments
from pyomo_decomp.sensitivity.active_set import Polished, polish
from pyomo_decomp.sensitivity.degeneracy import Degeneracy, quoted, warn_of_kinks
from pyomo_decomp.sensitivity.factors import Factors
from pyomo_decomp.sensitivity.kinks import has_kink
from pyomo_decomp.sensitivity.matrix import KKTSystem
from pyomo_decomp.sensitivity.perturbation import outputs, perturbation
from pyomo_decomp.structure.merging import batch_of_block
from pyomo_decomp.structure.partition import Partition
from pyomo_decomp.verify.kkt import Solution
from pyomo_decomp.workers.pool import Pool

# Calls on one result share its batches.
_LOCK = threading.RLock()


@dataclass(eq=False)
class Solved:
    """`batches` save the analysis of the sparsity. They are left out of a pickle, and cut again."""

    reading: Reading
    partition: Partition
    scaling: Scaling
    point: Solution
    snapshot: Snapshot
    batches: list[Batch] | None
    threaded: bool

    @classmethod
    def of(
        cls, setting: Setting, point: Solution, snapshot: Snapshot, batches: list[Batch], pool: Pool
    ) -> "Solved":
        for batch in batches:
            batch.points = {}
            batch.roles = {k: v for k, v in batch.roles.items() if isinstance(v, CondensedBlocks)}
        reading, threaded = setting.reading, pool.remote or pool.width() > 1
        threaded = threaded and not reading.grey_boxes
        return cls(reading, setting.partition, setting.scaling, point, snapshot, batches, threaded)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "batches": None}

    def sensitivity(self, of: Any, wrt: Any) -> Floats:
        reading = self.reading
        self._require_unchanged()
        asked = arguments.components(of, "of", reading.model)
        given = arguments.parameters(wrt, reading.model)
        parameters = list({id(parameter): parameter for parameter in given}.values())
        arguments.require_values(asked, reading.variables)
        if not (asked and parameters):
            return np.zeros((len(asked), len(given)))
        with self._polished() as (polished, degeneracy):
            moves, right, kinked = perturbation(reading, polished, parameters)
            by_nodes, by_parameters = outputs(reading, polished.at.x, asked, parameters)
            by_nodes.resize(len(asked), right.shape[0])
            degeneracy.require_determined(by_nodes, asked)
            degeneracy.require_determined(right.T.tocsr(), parameters)
            found = _between(by_nodes, polished.factors, right.T.tocsr())
            found += (by_nodes @ moves + by_parameters).toarray()
            if len(bad := np.flatnonzero(~np.isfinite(found).all(axis=1))):
                names = quoted([asked[i] for i in bad])
                raise ModelError(f"{names} has no finite derivative at the solution.")
            degeneracy.warn()
        search = ParameterSearch(parameters)
        warn_of_kinks([*kinked, *(each for each in asked if has_kink(each, search))])
        place = {id(parameter): i for i, parameter in enumerate(parameters)}
        return found[:, [place[id(parameter)] for parameter in given]] + 0.0

    def inverse_reduced_hessian(self, variables: Any) -> Floats:
        reading = self.reading
        self._require_unchanged()
        columns = arguments.free_columns(variables, reading.model, reading.variables)
        if not (count := len(columns)):
            return np.zeros((0, 0))
        with self._polished() as (polished, degeneracy):
            at_a_bound = polished.active.at_a_limit(polished.margins)
            if held := [reading.variables[i] for i in columns if at_a_bound[i]]:
                raise ModelError(
                    f"At a bound, where there is no reduced Hessian: {quoted(held)}. Widen the "
                    "bound and solve again, or leave the variable out."
                )
            shape = count, len(at_a_bound)
            chosen = sp.csr_array((np.ones(count), (np.arange(count), columns)), shape)
            degeneracy.require_determined(chosen, [reading.variables[i] for i in columns])
            found = polished.factors.inverse(np.array(columns))
            degeneracy.warn()
        return found

    @contextmanager
    def _polished(self) -> Iterator[tuple[Polished, Degeneracy]]:
        problem, partition = self.reading.problem, self.partition
        with (
            _LOCK,
            closing(Pool(None if self.threaded else 1, None, None)) as pool,
            exact_hessians(self.reading.boxes),
            np.errstate(all="ignore"),
        ):
            if self.batches is None:
                batch_of = batch_of_block(partition, problem)
                self.batches = cut(problem, partition, self.scaling, batch_of, [])
            system = KKTSystem(Batches.of(problem, self.batches, pool, here=True))
            polished = polish(system, self.reading, self.scaling, self.point)
            degeneracy = Degeneracy(self.reading, polished)
            degeneracy.require_strict_minimum()
            yield polished, degeneracy

    def _require_unchanged(self) -> None:
        """Only if the snapshots differ is the model read, to see whether the change matters."""
        if self.snapshot.is_current(self.reading.model):
            return
        now = Snapshot(self.reading.model)
        if (changed := self.snapshot.changes(now)) and not _reads_the_same(self.reading):
            raise ModelError(
                f"The model has changed since the solve, in {quoted(changed)}. Solve it again, or "
                "undo the change."
            )
        self.snapshot = now


def _between(left: sp.csr_array, factors: Factors, right: sp.csr_array) -> Floats:
    """left K^-1 right', with a solve for each row of the shorter one."""
    if left.shape[0] < right.shape[0]:
        return _between(right, factors, left).T
    columns = [left @ factors.solve(right[[i]].toarray()[0]) for i in range(right.shape[0])]
    return np.array(columns).T


def _reads_the_same(solved: Reading) -> bool:
    for as_released in (False, True):
        with suppress(ModelError):
            now = read_model(solved.model, lift=solved.lift, as_released=as_released)
            if (
                (now.sense, now.problem.fingerprint) == (solved.sense, solved.problem.fingerprint)
                and all(map(is_, now.user_variables, solved.user_variables))
                and all(map(is_, now.constraints[: now.n_constraints], solved.constraints))
            ):
                return True
    return False
