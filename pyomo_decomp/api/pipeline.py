"""The stages of a solve: read, decompose, coordinate, verify, compare."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_decomp.algebra.boxes import BoxUse
from pyomo_decomp.api.box_placement import box_uses, place_boxes
from pyomo_decomp.api.cache import cache_for
from pyomo_decomp.api.decomposition import Decomposition, analyse, runs_newton
from pyomo_decomp.api.options import Options
from pyomo_decomp.api.result import Result
from pyomo_decomp.api.resuming import stored_decomposition, stored_origin, stored_reading
from pyomo_decomp.batches.cutting import cut
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.coordinate.checkpoint import Checkpoint
from pyomo_decomp.coordinate.loop import Ending, Loop, Observer
from pyomo_decomp.coordinate.subject import WholeModel
from pyomo_decomp.coordinate.verdicts import Verdict
from pyomo_decomp.deadline import until
from pyomo_decomp.methods.base import Method, Setting
from pyomo_decomp.methods.catalogue import Choice, choose, resolve, sums_to_lift
from pyomo_decomp.methods.newton.elastic import ElasticBarrier
from pyomo_decomp.methods.newton.lifted import lifted_levels
from pyomo_decomp.methods.newton.method import Newton
from pyomo_decomp.read.model import Reading, read_model, unread
from pyomo_decomp.read.snapshot import Snapshot
from pyomo_decomp.report import progress, tables
from pyomo_decomp.report.findings import ModelOffenders, explain
from pyomo_decomp.sensitivity.solved import Solved
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.structure.merging import batch_of_block
from pyomo_decomp.subproblems.backends import block_backend
from pyomo_decomp.subproblems.embedded import EmbeddedSolver
from pyomo_decomp.subproblems.sweep import Resources
from pyomo_decomp.verify.comparison import AllInOne, Comparison
from pyomo_decomp.verify.kkt import Solution
from pyomo_decomp.verify.local_check import LocalCheck
from pyomo_decomp.workers.fork import may_fork
from pyomo_decomp.workers.pool import Pool

logger = logging.getLogger("pyomo_decomp")

PHASES = "read", "detect", "coordinate", "blocks", "compare", "load"
# Preparation may overrun the time limit by this much, so that a small model always gets its blocks.
PREPARATION_GRACE = 0.5
INTERRUPTED = Stop(Status.interrupted, "Interrupted by the user.")


def run(model: Any, options: Options, references: list[AllInOne] | None = None) -> Result:
    """Solve, and leave the model as it is. Solves that share `references` share one comparison."""
    result = _Solve(model, options, references).result()
    logger.info("%s after %d rounds: %s", result.status, result.rounds, result.message)
    if options.tee:
        progress.say(str(result))
    return result


class _Solve:
    """Its attributes hold what the stages have given so far, since a limit may end any of them."""

    def __init__(self, model: Any, options: Options, references: list[AllInOne] | None) -> None:
        self._model, self._options, self._references = model, options, references
        self._began, self._timing = time.time(), dict.fromkeys(PHASES, 0.0)
        self._deadline = options.time_limit and self._began + options.time_limit
        self._reading: Reading | None = None
        self._plan: Decomposition | None = None
        self._solved: Solved | None = None
        method = resolve(options.method)
        self._choice = Choice([method or Newton()], "the solve ended before its first round")
        self._evaluations, self._block_seconds, self._objective_scale = 0, np.zeros(1), 1.0

    def result(self) -> Result:
        options = self._options
        with closing(Pool(options.workers, options.executor, self._deadline)) as pool:
            try:
                with until(self._deadline and self._deadline + PREPARATION_GRACE):
                    ending, point = self._stages(pool)
            except Stop as stop:
                ending, point = self._cut_short(stop)
            except KeyboardInterrupt:
                ending, point = self._cut_short(INTERRUPTED)
            uses = box_uses(self._reading.boxes if self._reading else [], pool)
        self._timing["blocks"] = pool.seconds
        self._timing["coordinate"] = max(self._timing["coordinate"] - pool.seconds, 0.0)
        return self._described(ending, point, pool.bytes_moved, uses)

    def _stages(self, pool: Pool) -> tuple[Ending, Solution]:
        options, timing = self._options, self._timing
        checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
        if not (runs_newton(options) and may_fork()):
            pool.warm_up(EmbeddedSolver, ElasticBarrier, LocalCheck)
        with timed(timing, "read"):
            lift = sums_to_lift(resolve(options.method), runs_newton(options))
            reading = read_model(self._model, lift=lift, processes=pool.cores_here())
            reading = self._reading = options.tuning.scaled(stored_reading(reading, checkpoint))
            snapshot = Snapshot(self._model)  # after a fork, each page that it visits would fault
        if reading.problem.calls:
            logger.info("The model has external functions, so it is solved in this thread")
            pool.stay_here()
        elif reading.grey_boxes:
            place_boxes(reading.boxes, pool)
        with timed(timing, "detect"):
            cache = cache_for(reading)
            plan = analyse(reading, options.blocks, cache, runs_newton(options))
            plan = self._plan = stored_decomposition(plan, options.blocks, checkpoint)
        with timed(timing, "coordinate"):
            setting = self._setting(plan, cache.multipliers_at(reading.start), checkpoint)
            choice = choose(resolve(options.method), setting, options.solver is not None)
            self._choice = options.tuning.applied(choice)
            ending, point = self._coordinate(plan, setting, snapshot, pool, checkpoint)
        if ending.verdict.status is Status.converged and self._references is None:
            cache.solution = point.x, point.multipliers
        return ending, point

    def _setting(self, plan: Decomposition, cached: Any, checkpoint: Checkpoint | None) -> Setting:
        reading, partition = plan._reading, plan._partition
        multipliers = self._options.tuning.multipliers(reading, cached)
        if checkpoint:
            labels = np.concatenate([partition.owner, partition.row_block])
            checkpoint.claim(model=reading.problem.fingerprint, partition=labels)
            reading, multipliers = stored_origin(reading, multipliers, checkpoint)
        return replace(Setting.of(reading, partition, self._options.tol), multipliers=multipliers)

    def _coordinate(
        self,
        plan: Decomposition,
        setting: Setting,
        snapshot: Snapshot,
        pool: Pool,
        checkpoint: Checkpoint | None,
    ) -> tuple[Ending, Solution]:
        options, methods, partition = self._options, self._choice.methods, setting.partition
        if checkpoint:
            checkpoint.claim(method=", ".join(map(str, methods)))
        backend = block_backend(
            setting.problem, options.solver, options.solver_options, options.tol
        )
        self._block_seconds = np.zeros(len(partition))
        self._objective_scale = setting.scaling.objective
        external = options.solver is not None
        resources = Resources(pool, backend, setting.names, external, self._block_seconds)
        batch_of = batch_of_block(partition, setting.problem)
        lifted = lifted_levels(setting.problem, setting.reading.lifting)
        each = cut(setting.problem, partition, setting.scaling, batch_of, lifted)
        here = _stay_here(setting, methods[0], len(each), pool)
        batches = Batches.of(setting.problem, each, pool, here=here)
        title = (
            f"{tables.structure_headline(plan)}; method {methods[0].name}" if options.tee else ""
        )
        with observing(options, title) as observers:
            loop = Loop(
                WholeModel(setting, batches),
                resources,
                options.max_rounds,
                observers,
                checkpoint,
                options.tuning.acceptable_tol,
            )
            with until(self._deadline):
                ending = loop.run(methods)
        pool.deadline = None
        with until(None):
            point = replace(loop.solution(ending), mismatch=ending.mismatch)
        pool.dismiss_forks()
        if ending.verdict.status is Status.converged:
            self._solved = Solved.of(setting, point, snapshot, each, pool)
        self._evaluations = resources.evaluations
        sizes = partition.sizes + 1.0
        self._block_seconds += sizes * (batches.seconds / np.bincount(batch_of, sizes))[batch_of]
        return ending, point

    def _cut_short(self, stop: Stop) -> tuple[Ending, Solution]:
        """The ending of a solve that has checked no point."""
        if self._plan is None:
            reading = self._reading or unread(self._model)
            self._plan = analyse(reading, 1, cache_for(reading))
        reading = self._plan._reading
        point = Solution.unchecked(reading.start, reading.problem.n_rows)
        self._block_seconds = np.zeros(len(self._plan._partition))
        verdict = Verdict(stop.status, f"{stop.cause} No round was made.", point, stop.complete)
        return Ending(verdict, [], self._choice.methods[0], [], None), point

    def _comparison(
        self, reading: Reading, ending: Ending, point: Solution, tol: float
    ) -> Comparison | None:
        status, scale = ending.verdict.status, self._objective_scale
        if not self._options.compare or status is Status.interrupted or self._reading is None:
            return None
        with timed(self._timing, "compare"):
            references = [] if self._references is None else self._references
            if not references:
                references.append(AllInOne.solve(reading, scale, self._options.time_limit))
            x = references[0].same_point(reading, point.x)
            return references[0].compare(x, status is Status.converged, scale, tol)

    def _described(
        self, ending: Ending, point: Solution, bytes_moved: int, uses: dict[str, BoxUse]
    ) -> Result:
        plan, options, choice = self._plan, self._options, self._choice
        assert plan
        status, tol = ending.verdict.status, options.tol
        if status is Status.converged and point.error > tol:
            tol = options.tuning.acceptable_tol
        comparison = self._comparison(plan._reading, ending, point, tol)
        offenders = ModelOffenders(plan, point, tol)
        chosen = f"Chose '{choice.methods[0].name}': {choice.reason}."
        return Result(
            status=status,
            message=explain(ending, offenders, tol, uses),
            objective=plan._reading.user_objective(point.objective),
            max_violation=point.violation,
            kkt_error=point.error,
            tol=tol,
            rounds=len(ending.history),
            evaluations=self._evaluations,
            history=ending.history,
            timing={**self._timing, "total": time.time() - self._began},
            block_seconds=self._block_seconds.tolist(),
            bytes_moved=bytes_moved,
            method=ending.method.name,
            method_reason=" ".join([chosen, *ending.detours]),
            decomposition=plan,
            comparison=comparison,
            _worst=offenders.worst,
            grey_boxes=uses,
            _point=point,
            _solved=self._solved,
        )


def _stay_here(setting: Setting, method: Method, n_batches: int, pool: Pool) -> bool:
    """Whether the batches stay with the caller and its forks, even if workers were asked for."""
    if setting.reading.grey_boxes:
        return False
    # Other methods give whole vectors, which are quicker to check here than to send.
    if not isinstance(method, Newton):
        return True
    return n_batches > 1 and not setting.problem.calls and pool.allow_forks()


@contextmanager
def observing(options: Options, title: str) -> Iterator[list[Observer]]:
    """Those who are told of each round: the progress display, then the user's callback."""
    with ExitStack() as stack:
        observers: list[Observer] = [options.callback] if options.callback else []
        if options.tee:
            observers.insert(0, stack.enter_context(progress.display(title)))
        yield observers


@contextmanager
def timed(timing: dict[str, float], phase: str) -> Iterator[None]:
    began = time.perf_counter()
    try:
        yield
    finally:
        timing[phase] += time.perf_counter() - began
