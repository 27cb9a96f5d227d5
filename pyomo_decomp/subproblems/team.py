"""Released names for `sweep.py`. New code imports from `pyomo_decomp.extend`."""

from pyomo_decomp.subproblems.sweep import Point, Resources, Search
from pyomo_decomp.subproblems.sweep import Sweeper as Team
from pyomo_decomp.subproblems.sweep import gauss_seidel_stages as in_turn

__all__ = ["Point", "Resources", "Search", "Team", "in_turn"]
