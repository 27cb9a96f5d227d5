"""Solve an ordinary Pyomo model by decomposition, and verify the answer.

Start with `solve(model)`. Names load on first use, which keeps the import quick.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo_decomp.errors import DecompError, ModelError, OptionError
from pyomo_decomp.status import Status

if TYPE_CHECKING:
    from pyomo_decomp.api.decomposition import Decomposition, decompose
    from pyomo_decomp.api.method_comparison import MethodComparison, compare_methods
    from pyomo_decomp.api.options import annotate, decomposed
    from pyomo_decomp.api.parts import solve_parts
    from pyomo_decomp.api.result import Result
    from pyomo_decomp.api.solve import solve
    from pyomo_decomp.coordinate.record import Round
    from pyomo_decomp.methods.consensus.admm import ADMM
    from pyomo_decomp.methods.consensus.alc import ALC
    from pyomo_decomp.methods.consensus.dual_admm import DualADMM
    from pyomo_decomp.methods.csso.method import CSSO
    from pyomo_decomp.methods.csso.sequential import Sequential
    from pyomo_decomp.methods.newton.method import Newton
    from pyomo_decomp.methods.penalty.penalties import ExteriorPenalty, InteriorPenalty, Multiplier
    from pyomo_decomp.methods.penalty.sdmp import SDMP
    from pyomo_decomp.methods.sdm.method import SDM, DirectSDM, HybridSDM
    from pyomo_decomp.verify.comparison import Comparison

__all__ = [
    "ADMM", "ALC", "CSSO", "SDM", "SDMP", "Comparison", "DecompError", "Decomposition", "DirectSDM",
    "DualADMM", "ExteriorPenalty", "HybridSDM", "InteriorPenalty", "MethodComparison", "ModelError",
    "Multiplier", "Newton", "OptionError", "Result", "Round", "Sequential", "Status", "annotate",
    "compare_methods", "decompose", "decomposed", "solve", "solve_parts",
]  # fmt: skip

_HOMES = (
    "methods.catalogue",
    "api.solve",
    "api.parts",
    "api.decomposition",
    "api.options",
    "api.method_comparison",
    "verify.comparison",
)

# Registers SolverFactory("decomp"). A worker process starts twice as fast without Pyomo.
if "PYOMO_DECOMP_WORKER" not in os.environ:
    import_module(f"{__name__}.api.plugin")


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if found := getattr(import_module(f"{__name__}.{home}"), name, None):
            return globals().setdefault(name, found)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
