"""Solve an ordinary Pyomo model by decomposition, and verify the answer.

Start with `solve(model)`. Names load on first use, which keeps the import quick.
"""

import logging
import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo_decomp.errors import DecompError, ModelError, OptionError
from pyomo_decomp.status import Status

if TYPE_CHECKING:
    from pyomo_decomp.contest import MethodComparison, compare_methods
    from pyomo_decomp.coordinate.record import Round
    from pyomo_decomp.decomposition import Decomposition, decompose
    from pyomo_decomp.methods.admm import ADMM
    from pyomo_decomp.methods.alc import ALC
    from pyomo_decomp.methods.csso import CSSO
    from pyomo_decomp.methods.dual_admm import DualADMM
    from pyomo_decomp.methods.newton import Newton
    from pyomo_decomp.methods.penalties import ExteriorPenalty, InteriorPenalty, Multiplier
    from pyomo_decomp.methods.sdm import SDM, DirectSDM, HybridSDM
    from pyomo_decomp.methods.sdmp import SDMP
    from pyomo_decomp.methods.subspaces import Sequential
    from pyomo_decomp.options import annotate, decomposed
    from pyomo_decomp.result import Result
    from pyomo_decomp.solving import solve
    from pyomo_decomp.verify.comparison import Comparison

__all__ = [
    "ADMM", "ALC", "CSSO", "SDM", "SDMP", "Comparison", "DecompError", "Decomposition", "DirectSDM",
    "DualADMM", "ExteriorPenalty", "HybridSDM", "InteriorPenalty", "MethodComparison", "ModelError",
    "Multiplier", "Newton", "OptionError", "Result", "Round", "Sequential", "Status", "annotate",
    "compare_methods", "decompose", "decomposed", "solve",
]  # fmt: skip

_HOMES = "methods.catalogue", "solving", "decomposition", "options", "contest", "verify.comparison"

# Registers SolverFactory("decomp"). A worker process starts twice as fast without Pyomo.
if "PYOMO_DECOMP_WORKER" not in os.environ:
    import_module(f"{__name__}.plugin")

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if found := getattr(import_module(f"{__name__}.{home}"), name, None):
            return globals().setdefault(name, found)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
