"""`decompose`, and the `Decomposition` that it returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_decomp.api import partition_file
from pyomo_decomp.api.cache import ModelCache, cache_for, structure_key
from pyomo_decomp.api.options import Options
from pyomo_decomp.api.partition_file import PartitionFile
from pyomo_decomp.errors import OptionError, suggestion
from pyomo_decomp.methods.base import Setting
from pyomo_decomp.methods.catalogue import resolve, sums_to_lift
from pyomo_decomp.methods.consensus.alc import ALC
from pyomo_decomp.methods.newton.method import Newton
from pyomo_decomp.read.groupings import Groupings
from pyomo_decomp.read.model import Reading, read_model
from pyomo_decomp.read.selection import select
from pyomo_decomp.report import html, tables
from pyomo_decomp.report.views import Block, Structure
from pyomo_decomp.structure.detection import Analysis, detect
from pyomo_decomp.structure.detectors import Detectors
from pyomo_decomp.structure.incidence import Incidence
from pyomo_decomp.structure.names import BlockNames, position_of
from pyomo_decomp.structure.partition import WHOLE_MODEL, complete
from pyomo_decomp.subproblems.submodel import build_submodel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition(Structure):
    """How a model is cut. `print` it for a table, or pass it to `solve` as `blocks`."""

    def submodel(self, block: str | Block, method: Any = None) -> Any:
        """A block's first subproblem under `method`, as a ConcreteModel of its own.

        Variables and constraints keep their names. What the method adds is on the Block
        `coordination`, with multipliers, targets and penalties as mutable Params. `method`
        defaults to the model's annotated method, or else ALC. "block 1" names the first block.
        """
        name, known = block.name if isinstance(block, Block) else block, self._partition.names
        position = position_of(name, known) if isinstance(name, str) else None
        if position is None:
            raise OptionError(
                f"There is no block {name!r}.{suggestion(name, known)} See `blocks` for the names."
            )
        options = Options.for_model(self._reading.model, {"method": method})
        chosen = resolve(options.method) or ALC()
        plan = self
        if self._reading.n_lifted:  # perhaps for another method
            reading = read_model(self._reading.model, lift=sums_to_lift(chosen, newton=False))
            plan = analyse(reading, self, cache_for(reading))
        setting = Setting.of(plan._reading, plan._partition, options.tol)
        formulation = chosen.begin(setting.scaled_for(chosen)).formulation
        extract = formulation.extract(np.array([position]), setting.names)
        return build_submodel(extract.subproblem, formulation.start[extract.columns]).model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a TOML partition file, which `solve` and `decompose` take as `blocks`."""
        partition_file.write(self, path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The incidence matrix before and after reordering, and the block graph."""
        from pyomo_decomp.report import figures, structure_plot

        return figures.saved(structure_plot.draw(self), path)

    def __str__(self) -> str:
        return tables.structure_text(self)

    def __repr__(self) -> str:
        return f"<Decomposition: {tables.structure_headline(self)}>"

    def _repr_html_(self) -> str:
        return html.structure_fragment(self)


def decompose(model: Any, *, blocks: Any = None, **unknown: Any) -> Decomposition:
    """Analyse `model` and propose blocks, without solving or changing it.

    `blocks` is as in `solve`.
    """
    options = Options.for_model(model, {"blocks": blocks, **unknown})
    reading = read_model(model, lift=sums_to_lift(resolve(options.method), runs_newton(options)))
    return analyse(reading, options.blocks, cache_for(reading), runs_newton(options))


def runs_newton(options: Options) -> bool:
    """Whether the solve starts with Newton's method, for which large models are cut otherwise."""
    method = resolve(options.method)
    return isinstance(method, Newton) or (method is None and options.solver is None)


def analyse(
    reading: Reading, blocks: Any, memory: ModelCache, for_newton: bool = True
) -> Decomposition:
    incidence = Incidence(reading.problem, reading.n_lifted)
    if blocks is None or isinstance(blocks, Integral):
        count, groupings = None if blocks is None else int(blocks), Groupings(reading)
        key = count, for_newton and count is None
        if key not in memory.analyses:
            with PauseGC():  # a full collection would walk the whole model
                memory.analyses[key] = detect(Detectors(incidence, count, groupings), for_newton)
        return named(memory.analyses[key], groupings)
    if isinstance(blocks, Structure):
        if structure_key(blocks._reading) == memory.key:
            return Decomposition(reading, blocks._analysis)
        blocks = partition_file.describe(blocks)
    elif isinstance(blocks, Mapping):
        blocks = PartitionFile(blocks, [])
    elif not isinstance(blocks, PartitionFile):
        blocks = partition_file.read(blocks, reading.model)
    given = select(reading, blocks.blocks, blocks.coupling)
    partition = complete(incidence, given.names, given.variables, given.rows)
    return Decomposition(reading, Analysis(partition, "The blocks were given."))


def named(analysis: Analysis, groupings: Groupings) -> Decomposition:
    """Names numbered blocks. The cache keeps them numbered, as names would keep the model alive."""
    partition = analysis.partition
    names = BlockNames(groupings, partition) if len(partition) > 1 else [WHOLE_MODEL]
    analysis = replace(analysis, partition=replace(partition, names=names))
    return Decomposition(groupings.reading, analysis)
