"""`solve`, the function that most users call."""

import logging
import os
from collections.abc import Callable, Mapping
from typing import Any

from pyomo_decomp.api.options import Options
from pyomo_decomp.api.pipeline import run, timed
from pyomo_decomp.api.result import Result
from pyomo_decomp.coordinate.record import Round
from pyomo_decomp.methods.base import Method
from pyomo_decomp.report.tables import printable

# A logger of its own, so that a program which looks at every status can turn it off.
convergence_logger = logging.getLogger("pyomo_decomp.convergence")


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
    other outcome leaves it as it was, and logs a warning. An option left at None takes the model's
    annotated default, or else the default below.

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
        with timed(result.timing, "load"):
            result.load()
        result.timing["total"] += result.timing["load"]
    warn_unless_converged(result)
    return result


def warn_unless_converged(result: Result, advice: str = "") -> None:
    """A script that never looks at the status would take its own start for the answer."""
    if not result.converged:
        convergence_logger.warning(
            "pyomo_decomp did not converge (%s), so the model still holds its start. %s",
            result.status,
            printable(f"{result.message} {advice}".rstrip()),
        )
