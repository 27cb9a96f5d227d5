"""Liu and Tseng's space-decomposition minimisation, in its three forms."""

# Released under this path. New code imports it from `pyomo_decomp.extend`.
from pyomo_decomp.methods.sdm.run import own_variables as own_variables
