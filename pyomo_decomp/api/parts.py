"""`solve_parts`, for a model that is never built in one place."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_decomp.algebra.boxes import BoxUse
from pyomo_decomp.api.options import Options
from pyomo_decomp.api.parts_result import Outline, PartOffenders, PartOutline, PartsResult
from pyomo_decomp.api.pipeline import INTERRUPTED, PHASES, observing, timed
from pyomo_decomp.api.solve import convergence_logger
from pyomo_decomp.batches.batch import Batch
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.coordinate.checkpoint import Checkpoint
from pyomo_decomp.coordinate.loop import Ending, Loop
from pyomo_decomp.coordinate.verdicts import Verdict
from pyomo_decomp.deadline import until
from pyomo_decomp.errors import ModelError, OptionError
from pyomo_decomp.methods.catalogue import choose_for_parts, resolve, sums_to_lift
from pyomo_decomp.methods.newton.method import Newton
from pyomo_decomp.parts import queries
from pyomo_decomp.parts.assembly import Assembly, ModelInParts
from pyomo_decomp.parts.building import build_here, build_on_workers
from pyomo_decomp.parts.chunk import Chunk
from pyomo_decomp.parts.comparison import whole_model
from pyomo_decomp.parts.recipe import Recipe
from pyomo_decomp.read.model import unread
from pyomo_decomp.report import progress, tables
from pyomo_decomp.report.findings import explain
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.subproblems.backends import block_backend
from pyomo_decomp.subproblems.formulation import ModelNames
from pyomo_decomp.subproblems.sweep import Resources
from pyomo_decomp.verify.comparison import AllInOne, Comparison
from pyomo_decomp.verify.kkt import Solution
from pyomo_decomp.workers.pool import Pool
from pyomo_decomp.workers.threads import single_threaded

logger = logging.getLogger("pyomo_decomp")

# After these endings the user wants the result now, so the workers get only so many seconds to
# finish what they were doing and name the worst constraints.
_HURRIED = Status.time_limit, Status.interrupted
_NAMING_TIME = 5.0


def solve_parts(
    build: Callable[[Any], Any],
    parts: Iterable[Hashable],
    *,
    links: Callable[[Any, Any], Mapping[Hashable, Any]],
    collect: Callable[[Any, Any], Any] | None = None,
    **options: Any,
) -> PartsResult:
    """Optimise the sum of the parts' objectives, with each part built and kept on its worker.

    Parameters
    ----------
    build
        `build(part)` returns that part's ConcreteModel. It must give the same model each time.
    parts
        Distinct values that can be hashed and pickled.
    links
        `links(part, model)` maps keys to variables. Equal keys, in any parts, are one variable.
    collect
        `collect(part, model)` runs on the worker once a converged solution is loaded. What it
        returns is `result.collected[part]`.
    options
        Those of `solve`, except `blocks`.

    Raises
    ------
    ModelError
        For a part or link that cannot be used. If `collect` fails, the error's `result` attribute
        holds the solve's result.
    OptionError
        For an unknown or invalid method or option.
    """
    recipe, labels = Recipe(build, links, collect), _labels(parts)
    for name, function in recipe.functions.items():
        if not (callable(function) or (name == "collect" and function is None)):
            raise OptionError(
                f"{name} must be a function, not an object of type {type(function).__name__}."
            )
    chosen = Options.for_model(None, options)
    if chosen.blocks is not None:
        raise OptionError("solve_parts does not take blocks=. Each part is a block.")
    result, failure = _PartsSolve(recipe, labels, chosen).result()
    logger.info("%s after %d rounds: %s", result.status, result.rounds, result.message)
    if chosen.tee:
        progress.say(str(result))
    if failure:
        error = ModelError(f"{failure}\nThe solve had converged: see this error's `result`.")
        error.result = result  # type: ignore[attr-defined]
        raise error
    if not result.converged:
        message = tables.printable(result.message)
        convergence_logger.warning("pyomo_decomp did not converge (%s). %s", result.status, message)
    return result


def _labels(parts: Any) -> list[Hashable]:
    if isinstance(parts, str | bytes) or not isinstance(parts, Iterable):
        raise OptionError(f"parts must be an iterable, such as range(10), not {parts!r}.")
    labels = list(parts)
    if not labels:
        raise ModelError("There are no parts. Give at least one.")
    for label in labels:
        try:
            hash(label)
        except TypeError:
            raise ModelError(
                f"Part {label!r} cannot be hashed. Use a number, a string or a tuple, and let "
                "build look the part's data up."
            ) from None
    for label, count in Counter(labels).most_common(1):
        if count > 1:
            raise ModelError(
                f"Part {label!r} is a duplicate: it is given {count} times. Give it once."
            )
    return labels


class _PartsSolve:
    """Its attributes hold what the stages have given so far, since a limit may end any of them."""

    def __init__(self, recipe: Recipe, labels: list[Hashable], options: Options) -> None:
        self._labels, self._options = labels, options
        self._began, self._timing = time.time(), dict.fromkeys(PHASES, 0.0)
        self._deadline = options.time_limit and self._began + options.time_limit
        self._choice = choose_for_parts(resolve(options.method), options.solver is not None)
        first = self._choice.methods[0]
        self._recipe = recipe._replace(lift=sums_to_lift(first, isinstance(first, Newton)))
        self._backend = block_backend(
            unread(None).problem, options.solver, options.solver_options, options.tol
        )
        self._assembly: Assembly | None = None
        self._ending: Ending | None = None
        self._offenders, self._message = PartOffenders(None, None, None), ""
        self._collected: dict[Hashable, Any] = {}
        self._collect_failure: ModelError | None = None
        self._comparison: Comparison | None = None
        self._uses: dict[str, BoxUse] = {}
        self._evaluations, self._part_seconds = 0, np.zeros(len(labels))

    def result(self) -> tuple[PartsResult, ModelError | None]:
        options = self._options
        with closing(Pool(options.workers, options.executor, self._deadline)) as pool:
            try:
                self._stages(pool)
            except Stop as stop:
                self._cut_short(stop)
            except KeyboardInterrupt:
                self._cut_short(INTERRUPTED)
        return self._described(pool.bytes_moved), self._collect_failure

    def _stages(self, pool: Pool) -> None:
        options, timing = self._options, self._timing
        checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
        with timed(timing, "read"):
            assembly = self._assemble(pool)
            if checkpoint:
                methods = ", ".join(map(str, self._choice.methods))
                checkpoint.claim(model=assembly.fingerprint, partition="parts", method=methods)
            # The scaling depends on the first call's start.
            batches = assembly.connect(checkpoint.stored("record.origin") if checkpoint else None)
        before = pool.seconds
        with timed(timing, "coordinate"), single_threaded():
            loop, ending = self._coordinate(assembly, batches, checkpoint)
        timing["blocks"] = pool.seconds - before
        timing["coordinate"] -= timing["blocks"]
        if pool.failure:
            raise pool.failure
        status = ending.verdict.status
        pool.deadline = time.time() + _NAMING_TIME if status in _HURRIED else None
        with timed(timing, "load"):
            self._name_offenders(assembly, batches, loop, ending)
        if options.compare and status is not Status.interrupted:
            with timed(timing, "compare"):
                self._compare(assembly, batches, ending.verdict)
        if self._recipe.collect and status is Status.converged:
            with timed(timing, "load"):
                self._collected, self._collect_failure = assembly.collect()

    def _assemble(self, pool: Pool) -> Assembly:
        pool.warm_up(Chunk)
        if self._options.tee:
            where = f"on {tables.counted(pool.width(), 'worker')}" if pool.remote else "here"
            progress.say(f"Building {tables.counted(len(self._labels), 'part')} {where}")
        built = (build_on_workers if pool.remote else build_here)(self._recipe, self._labels, pool)
        assembly = self._assembly = Assembly(self._labels, built, pool)
        if self._recipe.collect:
            assembly.require_distinct_models()
        if self._options.solver is not None:
            assembly.require_no_callbacks()
        for warning in assembly.warnings():
            logger.warning("%s", tables.printable(warning))
        return assembly

    def _coordinate(
        self, assembly: Assembly, batches: Batches, checkpoint: Checkpoint | None
    ) -> tuple[Loop, Ending]:
        options, methods = self._options, self._choice.methods
        names = ModelNames([str(label) for label in self._labels], [])
        external = options.solver is not None
        resources = Resources(batches.pool, self._backend, names, external, self._part_seconds)
        subject = ModelInParts(batches, options.tol, assembly.sense, assembly.constant)
        subject.has_boxes = assembly.has_boxes
        title = f"{Outline.of(assembly).headline}; method {methods[0].name}" if options.tee else ""
        with observing(options, title) as observers:
            loop = Loop(subject, resources, options.max_rounds, observers, checkpoint)
            with until(self._deadline):
                ending = self._ending = loop.run(methods)
        self._evaluations, counts = resources.evaluations, [len(run) for run in assembly.runs]
        self._part_seconds += np.repeat(batches.seconds / counts, counts)
        return loop, ending

    def _name_offenders(
        self, assembly: Assembly, batches: Batches, loop: Loop, ending: Ending
    ) -> None:
        batches.itself.post(Batch.return_to, ending.verdict.point.point)
        loop.checker.first_order()
        extremes = batches.itself.call(queries.extremes, self._options.tol)
        self._offenders = PartOffenders(assembly, extremes, ending.mismatch)
        self._uses = assembly.box_uses()
        self._message = explain(ending, self._offenders, self._options.tol, self._uses)

    def _compare(self, assembly: Assembly, batches: Batches, verdict: Verdict) -> None:
        """The solve's own result is not lost for want of a comparison."""
        scale, options = batches.objective_scale, self._options
        x, converged = batches.vectors(verdict.point.point)[0], verdict.status is Status.converged
        try:
            whole = AllInOne.solve(whole_model(self._recipe, assembly), scale, options.time_limit)
        except (ModelError, MemoryError, KeyboardInterrupt) as error:
            reason = tables.printable(str(error) or type(error).__name__)
            logger.warning("The comparison with the whole model was left out: %s", reason)
        else:
            self._comparison = whole.compare(x, converged, scale, options.tol)

    def _cut_short(self, stop: Stop) -> None:
        """Before the first round, or when the workers cannot be asked after the last."""
        if self._ending is None:
            self._end_before_rounds(stop)
            return
        verdict = self._ending.verdict
        # A solve that cannot hand over what it was to collect has not converged.
        is_complete = verdict.status is Status.converged and not self._recipe.collect
        if not (is_complete or verdict.status in _HURRIED):
            verdict = Verdict(stop.status, stop.cause, verdict.point, stop.complete)
            self._ending, self._message = replace(self._ending, verdict=verdict), ""

    def _end_before_rounds(self, stop: Stop) -> None:
        start = self._assembly.linking.start if self._assembly else np.zeros(0)
        verdict = Verdict(stop.status, stop.cause, Solution.unchecked(start, 0), stop.complete)
        self._ending = Ending(verdict, [], self._choice.methods[0], [], None)
        doing = "before the first round" if self._assembly else "while the parts were being built"
        if stop.status is Status.time_limit:
            self._message = f"Reached the time limit {doing}. Raise time_limit, or add workers."
        else:
            self._message = f"{stop.cause} The solve ended {doing}."

    def _described(self, bytes_moved: int) -> PartsResult:
        assembly, ending, choice = self._assembly, self._ending, self._choice
        tol = self._options.tol
        assert ending
        point, values = ending.verdict.point, ending.verdict.point.linked.tolist()
        if assembly:
            outline = Outline.of(assembly)
            objective = assembly.sense * (point.objective + assembly.constant) + 0.0
            linked = {key: values[number] for key, number in assembly.linking.number.items()}
        else:
            unknown = [PartOutline(str(label), label, 0, 0, []) for label in self._labels]
            outline, objective, linked = Outline(unknown, []), np.nan, {}
        chosen = f"Chose '{choice.methods[0].name}': {choice.reason}."
        return PartsResult(
            status=ending.verdict.status,
            message=self._message or explain(ending, self._offenders, tol, {}),
            objective=objective,
            max_violation=point.violation,
            kkt_error=point.error,
            tol=tol,
            rounds=len(ending.history),
            evaluations=self._evaluations,
            history=ending.history,
            timing={**self._timing, "total": time.time() - self._began},
            block_seconds=self._part_seconds.tolist(),
            bytes_moved=bytes_moved,
            grey_boxes=self._uses,
            method=ending.method.name,
            method_reason=" ".join([chosen, *ending.detours]),
            decomposition=outline,
            comparison=self._comparison,
            _worst=self._offenders.worst,
            _point=replace(Solution.unchecked(point.linked, 0), mismatch=ending.mismatch),
            linked=linked,
            collected=self._collected,
        )
