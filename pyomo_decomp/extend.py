"""All that the author of a new coordination method imports. See docs/architecture.md."""

from pyomo_decomp.methods.base import Iterate, Method, Rounds, Run, Setting
from pyomo_decomp.methods.sdm.run import own_variables
from pyomo_decomp.subproblems.formulation import Formulation
from pyomo_decomp.subproblems.sweep import Point, Resources, Sweeper, gauss_seidel_stages

__all__ = [
    "Formulation",
    "Iterate",
    "Method",
    "Point",
    "Resources",
    "Rounds",
    "Run",
    "Setting",
    "Sweeper",
    "gauss_seidel_stages",
    "own_variables",
]
