"""Implicit constraints (Liu and Tseng 2001, section 8): states that equations determine."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching, min_weight_full_bipartite_matching
from scipy.sparse.linalg import splu

from pyomo_decomp.algebra.arrays import Floats, Ints, largest
from pyomo_decomp.algebra.functions import Functions
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.errors import ModelError
from pyomo_decomp.methods.sdm.colour import Colour, RowPenalty
from pyomo_decomp.read.model import Reading
from pyomo_decomp.read.selection import variable_columns

_MAX_STEPS = 30


class StateSystem:
    """A square system R(x, U) = 0, such as K(x) U = F, in the columns `states`."""

    def __init__(self, problem: Problem, rows: Ints, states: Ints) -> None:
        self.rows, self.states = rows, states
        self.equations, self._right = problem.rows.take(rows), problem.row_lower[rows]

    def _factor(self, x: Floats) -> tuple[sp.csr_array, Any]:
        jacobian = self.equations.jacobian(x)
        return jacobian, splu(jacobian[:, self.states].tocsc())

    def solve(self, x: Floats) -> bool:
        """Newton's method on the states in `x`. If it fails, they are left as they were."""
        before = x[self.states]
        try:
            for _ in range(_MAX_STEPS):
                step = self._factor(x)[1].solve(self._right - self.equations.values(x))
                x[self.states] += step
                if largest(step / (1 + np.abs(x[self.states]))) < 1e-9:
                    return True
        except RuntimeError:  # a singular matrix
            pass
        x[self.states] = before
        return False

    def sensitivities(self, x: Floats, design: Ints) -> Floats:
        """dU/dx by the direct method, equation (37)."""
        jacobian, factors = self._factor(x)
        return -factors.solve(jacobian[:, design].toarray())

    def multipliers(self, x: Floats, gradient: Floats) -> Floats:
        """The multipliers of the equations that cancel `gradient` in the states."""
        return -self._factor(x)[1].solve(gradient[self.states], "T")


def find_states(reading: Reading, given: Any) -> StateSystem:
    """The system for the named states; for "auto", one that the equalities determine."""
    problem = reading.problem
    rows = np.flatnonzero(problem.row_lower == problem.row_upper)
    slopes = abs(problem.rows.jacobian(reading.start)[rows])
    slopes.eliminate_zeros()
    if given == "auto":
        rows = rows[matched := maximum_bipartite_matching(slopes, "column") >= 0]
        # A design variable tends to be in the objective; a state tends to enter linearly.
        cost = 1.0 + 4 * _in(problem.terms.entry_column, problem) + _curved(problem.rows, problem)
        states = (
            np.sort(min_weight_full_bipartite_matching(slopes[matched].sign() * cost)[1])
            if len(rows)
            else rows
        )
    else:
        states = variable_columns(reading, "states", given)
        row_of_state = maximum_bipartite_matching(slopes[:, states].tocsr(), "row")
        for state in states[row_of_state < 0]:
            raise ModelError(
                f"No equality is left to determine the state '{reading.variables[state].name}'. "
                "Name only variables that a square system of equalities determines."
            )
        rows = np.sort(rows[row_of_state])
    if not 0 < len(states) < problem.n_variables:
        raise ModelError(
            "Implicit constraints need a square system of equalities, and some design variables "
            "outside it. Leave out states=, or name the state variables."
        )
    system = StateSystem(problem, rows, states)
    if not system.solve(reading.start.copy()):
        raise ModelError(
            f"The equations for the states, '{reading.variables[states[0]].name}' among them, are "
            "singular or do not converge at the start. Name other states, or improve the start."
        )
    return system


def _in(columns: Ints, problem: Problem) -> Floats:
    return np.bincount(columns, minlength=problem.n_variables).clip(max=1) * 1.0


def _curved(functions: Functions, problem: Problem) -> Floats:
    first, second = functions.hessian_entries
    return _in(first[first == second], problem)


@dataclass(eq=False, kw_only=True)
class ImplicitBlock(Colour):
    """One block of design variables, whose every evaluation first solves for the states."""

    system: StateSystem

    def __post_init__(self) -> None:
        super().__post_init__()
        both = np.concatenate([self.variables, self.system.states])
        self._explicit = Colour(self.problem, both, np.zeros(len(both), int), self.penalty)

    def merit(self, x: Floats, values: Floats) -> Floats:
        x[self.variables] = values
        self.evaluations += 1
        if not self.system.solve(x):
            return np.array([np.inf])
        return self._explicit.merit(x, x[self._explicit.variables])

    def _basis(self, x: Floats) -> Floats:
        return np.vstack(
            [np.eye(len(self.variables)), self.system.sensitivities(x, self.variables)]
        )

    def gradient(self, x: Floats) -> Floats:
        """Equation (36)."""
        return self._explicit.gradient(x) @ self._basis(x)

    def hessian(self, x: Floats) -> sp.csr_array:
        both, equations, size = self._explicit.variables, self.system.equations, len(self.variables)
        gradient = np.zeros(len(x))
        gradient[both] = self._explicit.gradient(x)
        curvature = equations.hessian(x, self.system.multipliers(x, gradient))
        half = sp.csr_array((curvature, equations.hessian_entries), (len(x),) * 2)[both][:, both]
        half, basis = half + self._explicit.hessian(x), self._basis(x)
        reduced = basis.T @ ((half + half.T - sp.diags_array(half.diagonal())) @ basis)
        below = np.tril_indices(size)
        return sp.csr_array((reduced[below], below[1], np.cumsum(range(size + 1))), (size, size))


def implicit_blocks(
    problem: Problem, owner: Ints, penalty: RowPenalty, system: StateSystem
) -> list[Colour]:
    design = np.setdiff1d(np.arange(len(owner)), system.states)
    groups = (design[owner[design] == block] for block in np.unique(owner[design]))
    return [
        ImplicitBlock(problem, g, np.zeros(len(g), int), penalty, system=system) for g in groups
    ]
