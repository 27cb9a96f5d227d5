"""A solve as both Pyomo plug-ins run it: with Ipopt's options, logs and notes."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TextIO

from pyomo_decomp.api.destinations import require_writable
from pyomo_decomp.api.ipopt_options import translate
from pyomo_decomp.api.options import Options
from pyomo_decomp.api.pipeline import run
from pyomo_decomp.api.result import Result
from pyomo_decomp.coordinate.record import Round
from pyomo_decomp.report.progress import Log
from pyomo_decomp.report.tables import printable

logger = logging.getLogger("pyomo_decomp")

# Frameworks make a new solver for every solve, and would otherwise repeat one warning many times.
_warned: set[str] = set()


def run_with_ipopt_options(
    model: Any,
    layers: Iterable[Mapping[str, Any]],
    noted: set[str],
    streams: Sequence[TextIO],
    logfile: Any = None,
) -> Result:
    """Solve, and leave the model as it is.

    Progress goes to `streams` and `logfile`. `noted` holds the options without effect that the
    calling solver has already reported, and is brought up to date.
    """
    translation = translate(model, layers)
    options = translation.options
    files = {"logfile": logfile, "output_file": translation.output_file}
    paths = {
        require_writable(option, path, {"the checkpoint": options.checkpoint})
        for option, path in files.items()
        if path
    }
    with ExitStack() as stack:
        opened = [stack.enter_context(path.open("w", encoding="utf-8")) for path in paths]
        log = Log([*streams, *opened])
        result = run(model, _logging_to(log, options))
        log.write(str(result))
        unused = [
            printable(f"{name}={value}")
            for name, value in translation.without_effect(result.method).items()
        ]
        if unused:
            log.write(_note(unused, result))
    for level, reported in ((logging.WARNING, _warned), (logging.INFO, noted)):
        if new := [option for option in unused if option not in reported]:
            logger.log(level, "%s", _note(new, result))
            _warned.update(new)
            noted.update(new)
    return result


def _logging_to(log: Log, options: Options) -> Options:
    def observe(latest: Round) -> object:
        log.add_round(latest)
        return options.callback(latest) if options.callback else None

    return replace(options, callback=observe)


def _note(unused: list[str], result: Result) -> str:
    return (
        f"pyomo_decomp solved with method '{result.method}', on which these options of Ipopt's "
        f"have no effect: {', '.join(unused)}."
    )
