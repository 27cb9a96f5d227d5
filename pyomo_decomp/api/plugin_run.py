"""A solve as both Pyomo plug-ins run it: with Ipopt's options, logs and notes."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TextIO

import numpy as np

from pyomo_decomp.api.destinations import require_writable
from pyomo_decomp.api.ipopt_options import translate
from pyomo_decomp.api.pipeline import run
from pyomo_decomp.api.result import Result
from pyomo_decomp.api.solve import warn_unless_converged
from pyomo_decomp.coordinate.loop import Observer
from pyomo_decomp.coordinate.record import Round
from pyomo_decomp.report.progress import Log
from pyomo_decomp.report.tables import printable
from pyomo_decomp.status import Status, Stop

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
    taken = {"the checkpoint": options.checkpoint, "the partition file": options.blocks}
    paths = {require_writable(option, path, taken) for option, path in files.items() if path}
    with ExitStack() as stack:
        opened = [stack.enter_context(path.open("w", encoding="utf-8")) for path in paths]
        log = Log([*streams, *opened])
        observer = _Observer(log, options.callback, translation.max_iter)
        result = run(model, replace(options, callback=observer))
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
    warn_unless_converged(result, "The solver's last_result is that result.")
    return result


class _Observer:
    """Logs each round, calls the user's callback, and ends the solve after `max_iter` steps."""

    def __init__(self, log: Log, callback: Observer | None, max_iter: int | None) -> None:
        self._log, self._callback, self._max_iter = log, callback, max_iter
        self._steps, self._previous = 0, b""

    def __call__(self, latest: Round) -> object:
        self._log.add_round(latest)
        if self._callback and self._callback(latest) is True:
            return True
        # A rejected trial repeats the last round's figures. As bytes, NaN equals itself.
        figures = np.array([latest.objective, latest.violation, latest.kkt_error]).tobytes()
        if figures != self._previous:
            self._steps, self._previous = self._steps + 1, figures
        if self._steps == self._max_iter:
            return Stop(Status.round_limit, f"Reached max_iter = {self._max_iter}.")
        return None


def _note(unused: list[str], result: Result) -> str:
    return (
        f"pyomo_decomp solved with method '{result.method}', on which these options of Ipopt's "
        f"have no effect: {', '.join(unused)}."
    )
