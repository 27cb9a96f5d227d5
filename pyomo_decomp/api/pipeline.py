"""The stages of a solve: read, decompose, coordinate, verify, compare."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_decomp.api.cache import cache_for
from pyomo_decomp.api.decomposition import analyse
from pyomo_decomp.api.options import Options
from pyomo_decomp.api.result import Result
from pyomo_decomp.coordinate.checkpoint import Checkpoint
from pyomo_decomp.coordinate.loop import Ending, Loop, Observer
from pyomo_decomp.methods.base import Setting
from pyomo_decomp.methods.catalogue import Choice, choose, resolve
from pyomo_decomp.methods.newton.condensed import CondensedBlocks
from pyomo_decomp.read.model import Reading, read_model
from pyomo_decomp.report import progress, tables
from pyomo_decomp.report.findings import explain, worst_constraints, worst_shared_variables
from pyomo_decomp.status import Status
from pyomo_decomp.subproblems.backends import block_backend
from pyomo_decomp.subproblems.embedded import EmbeddedSolver
from pyomo_decomp.subproblems.sweep import Resources
from pyomo_decomp.verify.comparison import AllInOne
from pyomo_decomp.workers.pool import Pool
from pyomo_decomp.workers.threads import single_threaded

logger = logging.getLogger("pyomo_decomp")


def run(model: Any, options: Options, references: list[AllInOne] | None = None) -> Result:
    """Solve, and leave the model as it is. Solves that share `references` share one comparison."""
    began, timing = (
        time.time(),
        dict.fromkeys(("read", "detect", "coordinate", "blocks", "compare", "load"), 0.0),
    )
    with timed(timing, "read"):
        reading = read_model(model)
    with closing(_pool(reading, options, began)) as pool:
        pool.warm_up(EmbeddedSolver, CondensedBlocks)
        with timed(timing, "detect"):
            cache = cache_for(reading)
            plan = analyse(reading, options.blocks, cache)
        with timed(timing, "coordinate"):
            setting = Setting.of(reading, plan._partition, options.tol)
            setting = replace(setting, multipliers=cache.multipliers_at(reading.start))
            choice = choose(resolve(options.method), setting, options.solver is not None)
            title = f"{tables.structure_headline(plan)}; method {choice.methods[0].name}"
            ending, resources = _coordinate(setting, choice, options, pool, title)
    timing["blocks"] = (
        float(resources.block_seconds.sum())
        if not resources.pool.seconds
        else resources.pool.seconds
    )
    timing["coordinate"] = max(timing["coordinate"] - timing["blocks"], 0.0)

    point, converged, comparison = ending.point, ending.status is Status.converged, None
    if converged and references is None:
        cache.solution = point.x, point.multipliers
    if options.compare and ending.status is not Status.interrupted:
        with timed(timing, "compare"):
            references = [] if references is None else references
            if not references:
                references.append(
                    AllInOne.solve(reading, ending.scaling.objective, options.time_limit)
                )
            comparison = references[0].compare(
                point.x, converged, ending.scaling.objective, options.tol
            )
    result = Result(
        status=ending.status,
        message=explain(ending, plan, options.tol),
        objective=reading.user_objective(point.objective),
        max_violation=point.violation,
        kkt_error=point.error,
        tol=options.tol,
        rounds=len(ending.history),
        evaluations=resources.evaluations,
        history=ending.history,
        timing={**timing, "total": time.time() - began},
        block_seconds=resources.block_seconds.tolist(),
        bytes_moved=resources.pool.bytes_moved,
        method=ending.method.name,
        method_reason=" ".join(
            [f"Chose '{choice.methods[0].name}': {choice.reason}.", *ending.detours]
        ),
        decomposition=plan,
        comparison=comparison,
        worst_constraints=worst_constraints(plan, point),
        worst_shared_variables=worst_shared_variables(plan, point),
        _point=point,
    )
    logger.info("%s after %d rounds: %s", result.status, result.rounds, result.message)
    if options.tee:
        progress.say(str(result))
    return result


def _pool(reading: Reading, options: Options, began: float) -> Pool:
    deadline = None if options.time_limit is None else began + options.time_limit
    if reading.problem.calls:
        logger.info("The model has external functions, so its blocks are solved in this process")
        return Pool(1, None, deadline)
    return Pool(options.workers, options.executor, deadline)


def _coordinate(
    setting: Setting, choice: Choice, options: Options, pool: Pool, title: str
) -> tuple[Ending, Resources]:
    backend = block_backend(setting.problem, options.solver, options.solver_options, options.tol)
    checkpoint = None
    if options.checkpoint is not None:
        identity = {
            "model": setting.problem.fingerprint,
            "partition": np.concatenate([setting.partition.owner, setting.partition.row_block]),
            "method": ", ".join(map(str, choice.methods)),
        }
        checkpoint = Checkpoint(options.checkpoint, identity)
    with ExitStack() as stack, single_threaded():
        resources = Resources(
            pool,
            backend,
            setting.names,
            options.solver is not None,
            np.zeros(len(setting.partition)),
        )
        observers: list[Observer] = [options.callback] if options.callback else []
        if options.tee:
            observers.insert(0, stack.enter_context(progress.display(title)))
        return Loop(setting, resources, options.max_rounds, observers, checkpoint).run(
            choice.methods
        ), resources


@contextmanager
def timed(timing: dict[str, float], phase: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    timing[phase] += time.perf_counter() - began
