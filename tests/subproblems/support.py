import numpy as np

from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.read.model import read_model
from pyomo_decomp.subproblems.subproblem import Guess, Subproblem


def whole(model, scaling=None):
    """A model as one subproblem, and a cold guess at its start."""
    reading = read_model(model)
    problem, n = reading.problem, reading.problem.n_variables
    subproblem = Subproblem(problem, n, scaling or Scaling.none(problem))
    return subproblem, Guess(reading.start, np.zeros(problem.n_rows), np.zeros(n), False)
