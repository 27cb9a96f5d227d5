"""Easier subproblems that lead a solver to the solution of one on which it has failed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from pyomo_decomp.algebra.arrays import largest
from pyomo_decomp.algebra.functions import Functions, Group
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.shapes import LINEAR
from pyomo_decomp.subproblems.subproblem import Guess, Outcome, Subproblem, Verdict

# Half-widths of the trust regions, in the variables' own sizes.
_RADII = 0.5, 5.0, 500.0
# A solution within this part of the half-width from the region's edge is held by it.
_AT_EDGE = 0.01
# Prices of a scaled row's violation: the first lets the objective guide, the second does not.
_PRICES = 1e2, 1e6
# Scaled violations above this are not worth a start from there.
_NEARLY_FEASIBLE = 1e-3


class Attempt(Protocol):
    def __call__(self, guess: Guess, subproblem: Subproblem | None = None) -> Outcome:
        """One call of the block solver, on the block's own subproblem unless another is given."""


def in_trust_regions(subproblem: Subproblem, guess: Guess, attempt: Attempt) -> Iterator[Outcome]:
    """Solutions inside boxes around the guess. A solver can leap past a minimum, and run away."""
    problem, free = subproblem.problem, subproblem.n_free
    centre = problem.clip(guess.point)
    for radius in _RADII:
        width = radius * subproblem.scaling.sizes(centre)
        lower, upper = (
            np.fmax(problem.lower, centre - width),
            np.fmin(problem.upper, centre + width),
        )
        boxed = replace(subproblem, problem=replace(problem, lower=lower, upper=upper))
        outcome = attempt(guess._replace(warm=False), boxed)
        inside = np.abs(outcome.x - centre[:free]) < (1 - _AT_EDGE) * width[:free]
        if outcome.verdict is Verdict.SOLVED and inside.all():
            yield attempt(_warm_start(guess, outcome, free))


def by_elastic_rows(subproblem: Subproblem, guess: Guess, attempt: Attempt) -> Iterator[Outcome]:
    """Solutions from where the rows, relaxed at a price, come nearest to holding."""
    free, rows = subproblem.n_free, subproblem.problem.n_rows
    point = guess.point
    for price in _PRICES if rows else ():
        excess = subproblem.problem.excess(subproblem.problem.rows.values(point))
        excess = np.nan_to_num(subproblem.scaling.scale_rows(excess), posinf=0, neginf=0)
        start = np.insert(point, free, np.concatenate([excess, -excess]).clip(min=0))
        relaxed = Guess(start, np.zeros(rows), np.zeros(free + 2 * rows), False)
        outcome = attempt(relaxed, _elastic(subproblem, price))
        if outcome.verdict is not Verdict.SOLVED:
            continue
        point = np.concatenate([outcome.x[:free], point[free:]])
        if largest(outcome.x[free:]) < _NEARLY_FEASIBLE:
            yield attempt(_warm_start(guess, outcome, free))
            yield attempt(guess._replace(point=point, warm=False))


def _warm_start(guess: Guess, outcome: Outcome, free: int) -> Guess:
    point = np.concatenate([outcome.x[:free], guess.point[free:]])
    multipliers = outcome.row_multipliers, outcome.bound_multipliers[:free]
    return Guess(point, *multipliers, True, guess.barrier)


def _elastic(subproblem: Subproblem, price: float) -> Subproblem:
    """With each row's scaled violations above and below as further free columns."""
    problem, scaling, free = subproblem.problem, subproblem.scaling, subproblem.n_free
    count, n_terms = 2 * problem.n_rows, len(problem.terms)
    slacks, width = free + np.arange(count), problem.n_variables + count

    def widened(functions: Functions) -> Functions:
        columns = functions.entry_column
        return functions.with_columns(np.where(columns < free, columns, columns + count), width)

    weights = np.concatenate([-1 / scaling.rows, 1 / scaling.rows])
    in_rows = Group.of(LINEAR, np.tile(np.arange(problem.n_rows), 2), slacks, weight=weights)
    cost = Group.of(LINEAR, np.full(count, n_terms), slacks, weight=price / scaling.objective)
    relaxed = Problem(
        widened(problem.terms).plus([cost], n_terms + 1, width),
        widened(problem.rows).plus([in_rows], problem.n_rows, width),
        np.insert(problem.lower, free, np.zeros(count)),
        np.insert(problem.upper, free, np.full(count, np.inf)),
        problem.row_lower,
        problem.row_upper,
    )
    variables = np.insert(scaling.variables, free, np.ones(count))
    return Subproblem(relaxed, free + count, replace(scaling, variables=variables))
