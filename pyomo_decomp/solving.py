"""`solve`: read, decompose, coordinate, verify, load."""

import logging
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_decomp.coordinate.checkpoint import Checkpoint
from pyomo_decomp.coordinate.loop import Ending, Loop, Observer
from pyomo_decomp.coordinate.record import Round
from pyomo_decomp.decomposition import analyse
from pyomo_decomp.findings import explain, worst_constraints, worst_shared_variables
from pyomo_decomp.memory import recall
from pyomo_decomp.methods.base import Method, Setting
from pyomo_decomp.methods.catalogue import Choice, choose, resolve
from pyomo_decomp.options import Options
from pyomo_decomp.read.model import Reading, read_model
from pyomo_decomp.report import progress, tables
from pyomo_decomp.result import Result
from pyomo_decomp.status import Status
from pyomo_decomp.subproblems.condensed import CondensedBlocks
from pyomo_decomp.subproblems.embedded import EmbeddedSolver, require_valid
from pyomo_decomp.subproblems.external import ExternalSolver, find_solver
from pyomo_decomp.subproblems.solver import BlockSolver
from pyomo_decomp.subproblems.subproblem import Subproblem
from pyomo_decomp.subproblems.team import Resources
from pyomo_decomp.verify.comparison import AllInOne
from pyomo_decomp.workers.pool import Pool
from pyomo_decomp.workers.threads import single_threaded

logger = logging.getLogger("pyomo_decomp")


def solve(
    model: Any,
    *,
    method: str | Method | None = None,
    blocks: Any = None,
    tol: float | None = None,
    max_rounds: int | None = None,
    time_limit: float | None = None,
    solver: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    executor: Any = None,
    compare: bool | None = None,
    tee: bool | None = None,
    callback: Callable[[Round], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **unknown: Any,
) -> Result:
    """Solve a Pyomo model by decomposition, and check the answer on the original model.

    A converged solve writes variable values and any multiplier import suffixes into `model`. Any
    other outcome leaves it as it was. An option left at None takes the model's annotated default,
    or else the default below.

    Parameters
    ----------
    method
        A name, such as "alc", or an options object, such as `ALC(form="distributed")`. The
        default, "auto", chooses from the structure.
    blocks
        A count, a `Decomposition`, the path of a partition file, or a mapping from block names
        to components or their names. By default, blocks are detected.
    tol
        The tolerance of the final check; 1e-6.
    max_rounds, time_limit
        Limits in rounds (10,000) and in seconds from this call (none).
    solver, solver_options
        A Pyomo solver, its name or an Ipopt executable's path, for the block submodels. By
        default, the embedded Ipopt.
    workers, executor
        A number of local processes, or a `concurrent.futures.Executor` or Dask client. By
        default, processes start only once they would pay.
    compare
        Also solve all-in-one with Ipopt from the same start.
    tee
        Show progress on standard output.
    callback
        Called with each round's `Round`. Returning True interrupts the solve.
    checkpoint
        A file to save progress in, and to resume from if it exists.

    Raises
    ------
    ModelError
        For a model, partition or checkpoint that cannot be used.
    OptionError
        For an unknown or invalid method or option.
    """
    given = {name: value for name, value in locals().items() if name not in ("model", "unknown")}
    result = run(model, Options.for_model(model, {**given, **unknown}))
    if result.converged:
        with _timed(result.timing, "load"):
            result.load()
        result.timing["total"] += result.timing["load"]
    return result


def run(model: Any, options: Options, yardstick: list[AllInOne] | None = None) -> Result:
    """Solve, and leave the model as it is. Solves that share `yardstick` share one comparison."""
    began, timing = (
        time.time(),
        dict.fromkeys(("read", "detect", "coordinate", "blocks", "compare", "load"), 0.0),
    )
    with _timed(timing, "read"):
        reading = read_model(model)
    with closing(_pool(reading, options, began)) as pool:
        pool.warm_up(EmbeddedSolver, CondensedBlocks)
        with _timed(timing, "detect"):
            memory = recall(reading)
            plan = analyse(reading, options.blocks, memory)
        with _timed(timing, "coordinate"):
            setting = Setting.of(reading, plan._partition, options.tol)
            setting = replace(setting, multipliers=memory.multipliers_at(reading.start))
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
    if converged and yardstick is None:
        memory.solution = point.x, point.multipliers
    if options.compare and ending.status is not Status.interrupted:
        with _timed(timing, "compare"):
            yardstick = [] if yardstick is None else yardstick
            if not yardstick:
                yardstick.append(
                    AllInOne.solve(reading, ending.scaling.objective, options.time_limit)
                )
            comparison = yardstick[0].compare(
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
    backend, checkpoint = _backend(setting, options), None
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


def _backend(setting: Setting, options: Options) -> Callable[[Subproblem], BlockSolver]:
    # Blocks must be far more accurate than the answer is to be, and end inside their bounds.
    tight = {"tol": max(1e-4 * min(options.tol, 1e-6), 1e-13), "bound_relax_factor": 1e-12}
    given = dict(options.solver_options or {})
    if options.solver is None:
        require_valid(given)
        # Whoever sets Ipopt's options expects Ipopt to do every solve.
        return partial(EmbeddedSolver, options={**tight, **given}, tracking=not given)
    solver = find_solver(options.solver, setting.problem)
    if getattr(solver, "name", None) in ("ipopt", "pounce"):
        given = {
            **{name: value for name, value in tight.items() if name not in solver.options},
            **given,
        }
    return partial(ExternalSolver, solver=solver, options=given)


@contextmanager
def _timed(timing: dict[str, float], phase: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    timing[phase] += time.perf_counter() - began
