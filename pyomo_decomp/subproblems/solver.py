"""What both backends share: retries, and the search from several starts."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, largest
from pyomo_decomp.subproblems.subproblem import Guess, Outcome, Subproblem, Verdict

_FINAL = (Verdict.SOLVED, Verdict.OUT_OF_TIME)
# Another start must win by this much, so that equal optima do not take turns.
_MARGIN = 1e-6
_FAR_OUT = 1e6


class BlockSolver(ABC):
    """Solves one subproblem again and again. It lives with a worker."""

    def __init__(self, subproblem: Subproblem) -> None:
        self.subproblem = subproblem

    @abstractmethod
    def attempt(self, guess: Guess, deadline: float | None) -> Outcome:
        """One call of the solver."""

    def solve(
        self, guess: Guess, other_starts: Sequence[Floats], deadline: float | None
    ) -> Outcome:
        """The best solution from `guess` and from the `other_starts`, with retries on failure."""
        began, attempts = time.perf_counter(), []

        def attempt(guess: Guess) -> Outcome:
            if deadline is not None and time.time() > deadline:
                return Outcome(Verdict.OUT_OF_TIME, "", self._free(guess), *guess[1:3], 0)
            attempts.append(self.attempt(guess, deadline))
            return attempts[-1]

        def attempt_from(start: Floats) -> Outcome:
            return attempt(guess._replace(point=self._whole(start, guess), warm=False))

        best = attempt(guess)
        if best.verdict not in _FINAL and guess.warm:
            best = attempt(guess._replace(warm=False))
        if best.verdict is Verdict.FAILED and self._ran_away(best, guess):
            best = best._replace(verdict=Verdict.UNBOUNDED)
        elif best.verdict not in _FINAL:
            retries = map(attempt_from, self._perturbed(guess))
            best = next((retry for retry in retries if retry.verdict in _FINAL), best)
        for start in other_starts:
            other = attempt_from(start)
            if other.verdict is Verdict.SOLVED and self._improves(other, best, guess):
                best = other
        evaluations = sum(outcome.evaluations for outcome in attempts)
        return best._replace(evaluations=evaluations, seconds=time.perf_counter() - began)

    def _free(self, guess: Guess) -> Floats:
        return guess.point[: self.subproblem.n_free]

    def _whole(self, x: Floats, guess: Guess) -> Floats:
        return self.subproblem.problem.clip(np.concatenate([x, guess.point[len(x) :]]))

    def _perturbed(self, guess: Guess) -> list[Floats]:
        x, random = self._free(guess), np.random.default_rng(0)
        return [x + size * (1 + np.abs(x)) * random.uniform(-1, 1, len(x)) for size in (0.01, 0.5)]

    def _ran_away(self, outcome: Outcome, guess: Guess) -> bool:
        """Whether the solver gave up far out and still gaining. A retry would be as slow."""
        problem, free = self.subproblem.problem, self.subproblem.n_free
        scale = self.subproblem.scaling.variables[:free]
        unlimited = np.isinf(np.where(outcome.x > 0, problem.upper[:free], problem.lower[:free]))
        radius = _FAR_OUT * (1 + largest(self._free(guess) * scale))
        start, end = map(problem.objective, (guess.point, self._whole(outcome.x, guess)))
        return largest(outcome.x * scale * unlimited) > radius and end < start - 1e3 * abs(start)

    def _improves(self, other: Outcome, best: Outcome, guess: Guess) -> bool:
        if best.verdict is not Verdict.SOLVED:
            return True
        new, old = (
            self.subproblem.problem.objective(self._whole(o.x, guess)) for o in (other, best)
        )
        return new < old - _MARGIN * max(abs(old), 1 / self.subproblem.scaling.objective)
