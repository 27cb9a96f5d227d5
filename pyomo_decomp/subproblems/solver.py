"""What both backends share: retries, and the search from several starts."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints, largest
from pyomo_decomp.subproblems.barrier import BarrierProblem
from pyomo_decomp.subproblems.recovery import by_elastic_rows, in_trust_regions
from pyomo_decomp.subproblems.start import StartQuality
from pyomo_decomp.subproblems.subproblem import Effort, Guess, Outcome, Subproblem, Verdict

_FINAL = (Verdict.SOLVED, Verdict.OUT_OF_TIME)
# Another start must win by this much, so that equal optima do not take turns.
_MARGIN = 1e-6
_FAR_OUT = 1e6
# The error of a start from which a solver needs only a step or two.
_START_TOL = 1e-8


class BlockSolver(ABC):
    """Solves one subproblem again and again. It lives with a worker."""

    def __init__(self, subproblem: Subproblem) -> None:
        self.subproblem = subproblem

    @abstractmethod
    def attempt(self, guess: Guess, deadline: float | None) -> Outcome:
        """One call of the solver."""

    @abstractmethod
    def on(self, subproblem: Subproblem) -> "BlockSolver":
        """The same solver, for another subproblem."""

    @cached_property
    def barrier_problem(self) -> BarrierProblem:
        return BarrierProblem(self.subproblem)

    def solve(
        self,
        guess: Guess,
        other_starts: Sequence[Floats],
        deadline: float | None,
        effort: Effort = Effort.USUAL,
        links: tuple[Ints, Ints] | None = None,
    ) -> Outcome:
        """The best solution from `guess` and from the `other_starts`, with retries on failure.

        With `links`, which are columns and their ranks within their blocks, it has a sensitivity.
        """
        began, attempt = time.perf_counter(), _Attempts(self, deadline)
        if guess.barrier and not guess.warm:
            # A cold start would first push the variables off their bounds, and undo that work.
            guess = guess._replace(warm=self._is_initialised(guess))
        best = attempt(guess)
        if best.verdict is Verdict.FAILED and guess.barrier:
            best = self._after_descent(best, guess, attempt)
        if best.verdict not in _FINAL and guess.warm:
            best = attempt(guess._replace(warm=False))
        if best.verdict not in _FINAL:
            best = self._after_failure(best, guess, effort, attempt)
        best = self._best_of(best, other_starts, guess, attempt)
        if links is not None and best.verdict is Verdict.SOLVED:
            best = self._with_sensitivity(best, guess, links, attempt)
        return best._replace(evaluations=attempt.evaluations, seconds=time.perf_counter() - began)

    def _after_descent(self, failed: Outcome, guess: Guess, attempt: "_Attempts") -> Outcome:
        """Ipopt's filter can cycle across a sharp bend. A merit function finds it a start there."""
        start = guess if guess.warm else self.restart(failed, guess)
        if not all(np.isfinite(part).all() for part in start[:3]):
            return failed
        found = self.barrier_problem.follow(start, _START_TOL, attempt.expired, convexify=True)
        attempt.evaluations += found.evaluations
        return attempt(self.restart(found, guess)) if found.verdict is Verdict.SOLVED else failed

    def _after_failure(
        self, failed: Outcome, guess: Guess, effort: Effort, attempt: "_Attempts"
    ) -> Outcome:
        starts: Iterable[Floats] = []
        if failed.verdict is Verdict.FAILED and self._ran_away(failed, guess):
            failed = failed._replace(verdict=Verdict.UNBOUNDED)
        elif effort is not Effort.BRIEF:
            starts = self._perturbed(guess)
        retries: Iterable[Outcome] = (attempt(self._cold(start, guess)) for start in starts)
        if effort is Effort.UTMOST:
            recover = in_trust_regions if failed.verdict is Verdict.UNBOUNDED else by_elastic_rows
            retries = chain(recover(self.subproblem, guess, attempt), retries)
        return next((retry for retry in retries if retry.verdict in _FINAL), failed)

    def _best_of(
        self, best: Outcome, starts: Sequence[Floats], guess: Guess, attempt: "_Attempts"
    ) -> Outcome:
        for start in starts:
            other = attempt(self._cold(start, guess))
            if other.verdict is Verdict.SOLVED and self._improves(other, best, guess):
                best = other
        return best

    def _with_sensitivity(
        self, best: Outcome, guess: Guess, links: tuple[Ints, Ints], attempt: "_Attempts"
    ) -> Outcome:
        if not np.isfinite(best.row_multipliers).all():
            return best
        solution = self.restart(best, guess)
        found = self.barrier_problem.sensitivity(solution, *links)
        if found is None:
            # A saddle point, most likely. A start beside it finds the way down.
            best = self._best_of(best, self._perturbed(solution)[:1], guess, attempt)
            solution = self.restart(best, guess)
            found = self.barrier_problem.sensitivity(solution, *links, convexify=True)
        return best._replace(sensitivity=found)

    def _is_initialised(self, guess: Guess) -> bool:
        subproblem = self.subproblem
        return StartQuality.of(subproblem.problem, subproblem.scaling, guess.point).is_initialised

    def _cold(self, start: Floats, guess: Guess) -> Guess:
        return guess._replace(point=self._whole(start, guess), warm=False)

    def restart(self, outcome: Outcome, guess: Guess) -> Guess:
        """`guess`, moved to where a solve ended."""
        multipliers = outcome.row_multipliers, outcome.bound_multipliers
        return Guess(self._whole(outcome.x, guess), *multipliers, True, guess.barrier)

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


class _Attempts:
    """Calls a solver until the deadline, and counts its evaluations."""

    def __init__(self, solver: BlockSolver, deadline: float | None) -> None:
        self._solver, self._deadline, self.evaluations = solver, deadline, 0

    def __call__(self, guess: Guess, subproblem: Subproblem | None = None) -> Outcome:
        solver = self._solver if subproblem is None else self._solver.on(subproblem)
        if self.expired():
            return out_of_time(solver.subproblem, guess)
        outcome = solver.attempt(guess, self._deadline)
        self.evaluations += outcome.evaluations
        return outcome

    def expired(self) -> bool:
        return self._deadline is not None and time.time() > self._deadline


def out_of_time(subproblem: Subproblem, guess: Guess) -> Outcome:
    x = guess.point[: subproblem.n_free]
    return Outcome(Verdict.OUT_OF_TIME, "", x, guess.row_multipliers, guess.bound_multipliers, 0)
