"""What each command does."""

import ctypes
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_decomp.api.decomposition import decompose
from pyomo_decomp.api.method_comparison import DEFAULT_METHODS, compare_methods
from pyomo_decomp.api.parts import solve_parts
from pyomo_decomp.api.parts_result import PartsResult, value_tables
from pyomo_decomp.api.solve import convergence_logger, solve
from pyomo_decomp.cli.destinations import check_destinations, protect_imports
from pyomo_decomp.cli.loading import load_model
from pyomo_decomp.cli.parts_file import PartsFile
from pyomo_decomp.errors import ModelError
from pyomo_decomp.report import document, html
from pyomo_decomp.report.progress import say
from pyomo_decomp.report.tables import values_table


class _Done(NamedTuple):
    succeeded: bool
    json: str


def run(arguments: Namespace) -> int:
    check_destinations(arguments)
    command = {"solve": _solve, "analyze": _analyze, "compare": _compare, "bench": _bench}[
        arguments.command
    ]
    with _no_convergence_warning(), _output_to_stderr() if arguments.json else nullcontext():
        done = command(arguments)
    if arguments.json:
        print(done.json)
    return 0 if done.succeeded else 1


@contextmanager
def _no_convergence_warning() -> Iterator[None]:
    """Every command prints its solves' statuses, and leaves no model behind to be misread."""
    disabled, convergence_logger.disabled = convergence_logger.disabled, True
    try:
        yield
    finally:
        convergence_logger.disabled = disabled


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Keeps standard output clean of prints, be they from Python, from C or from a subprocess."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        with suppress(OSError, TypeError, AttributeError):
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


def _options(arguments: Namespace) -> dict[str, Any]:
    names = (
        "blocks",
        "tol",
        "max_rounds",
        "time_limit",
        "solver",
        "workers",
        "method",
        "compare",
        "checkpoint",
    )
    options = {name: getattr(arguments, name) for name in names if hasattr(arguments, name)}
    return {**options, "solver_options": arguments.solver_option and dict(arguments.solver_option)}


def _write(arguments: Namespace, outcome: Any) -> str:
    if arguments.report:
        outcome.to_html(arguments.report)
    if arguments.plot:
        outcome.plot(arguments.plot)
    return outcome.to_json() if arguments.json else ""


def _model(arguments: Namespace) -> Any:
    model = load_model(arguments.model, arguments.data)
    protect_imports(arguments)
    return model


def _whole_model(arguments: Namespace) -> Any:
    model = _model(arguments)
    if isinstance(model, PartsFile):
        raise ModelError(
            f"'{arguments.model}' gives a model in parts, which `{arguments.command}` cannot take. "
            f"Use `solve`, or name one whole model, as in {arguments.model}:model."
        )
    return model


def _solve(arguments: Namespace) -> _Done:
    model = _model(arguments)
    options = {**_options(arguments), "tee": not arguments.quiet}
    result = (
        _solve_parts(model, options) if isinstance(model, PartsFile) else solve(model, **options)
    )
    if arguments.quiet and not arguments.json:
        say(str(result))
    if result.converged and not arguments.json:
        tables = value_tables(result) if isinstance(result, PartsResult) else [values_table(result)]
        for table in tables:
            say(f"\n{table}")
    return _Done(result.converged, _write(arguments, result))


def _solve_parts(file: PartsFile, options: dict[str, Any]) -> PartsResult:
    return solve_parts(file.build, file.parts, links=file.links, collect=file.collect, **options)


def _analyze(arguments: Namespace) -> _Done:
    plan = decompose(_whole_model(arguments), blocks=arguments.blocks)
    say(str(plan))
    if arguments.save:
        plan.save(arguments.save)
    if arguments.plot:
        plan.plot(arguments.plot)
    if arguments.report:
        Path(arguments.report).write_text(html.structure_page(plan), encoding="utf-8")
    return _Done(True, document.dumps(document.structure_document(plan)) if arguments.json else "")


def _compare(arguments: Namespace) -> _Done:
    methods = [
        name for given in arguments.methods or DEFAULT_METHODS for name in given.split(",") if name
    ]
    comparison = compare_methods(_whole_model(arguments), methods, **_options(arguments))
    say(str(comparison))
    return _Done(
        any(result.converged for result in comparison.results.values()),
        _write(arguments, comparison),
    )


def _bench(arguments: Namespace) -> _Done:
    from pyomo_decomp.papers.catalogue import run_benchmarks

    return _Done(True, document.dumps(run_benchmarks(arguments.names, arguments.plot)))
