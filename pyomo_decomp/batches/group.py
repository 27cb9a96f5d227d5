"""The coordinator's handle on all batches, wherever the pool keeps them."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints
from pyomo_decomp.algebra.problem import Problem
from pyomo_decomp.algebra.scaling import Scaling
from pyomo_decomp.batches.batch import Batch, Task
from pyomo_decomp.batches.reductions import Nodes, combined
from pyomo_decomp.workers.pool import Pool

R = TypeVar("R")
T = TypeVar("T")
P = ParamSpec("P")

# Snapshots are this many seconds of work apart, and take at most this share of the time.
SNAPSHOT_INTERVAL = 30.0
_SNAPSHOT_SHARE = 0.02
# Before one has been timed: this many variables and rows take about that share of an interval.
_NODES_PER_INTERVAL = 200_000


@dataclass(eq=False)
class Batches:
    """`keys` are the pool's. `seconds` is each batch's working time so far."""

    pool: Pool
    keys: Sequence[int]
    n_variables: int
    n_rows: int
    objective_scale: float
    has_objective: bool
    lifted_depth: int = 0

    def __post_init__(self) -> None:
        self.seconds = np.zeros(len(self.keys))
        self._waiting: list[list[Task]] = [[] for _ in self.keys]
        nodes = self.n_variables + self.n_rows
        self._until_snapshot = SNAPSHOT_INTERVAL * max(1.0, nodes / _NODES_PER_INTERVAL)
        self._serial = count()
        self._kept: set[int] = set()
        self._numbers: list[tuple[Ints, Ints]] | None = None

    @classmethod
    def of(cls, problem: Problem, cut: Sequence[Batch], pool: Pool, here: bool) -> "Batches":
        keys = [pool.add(batch, len(batch.block), stateful=True, here=here) for batch in cut]
        scale = cut[0].scaling.objective
        batches = cls(
            pool, keys, problem.n_variables, problem.n_rows, scale, len(problem.terms) > 0
        )
        batches.lifted_depth = len(cut[0].lifted)
        batches._numbers = [batch.numbers() for batch in cut]
        return batches

    @classmethod
    def single(cls, problem: Problem, scaling: Scaling) -> "Batches":
        n, m = problem.n_variables, problem.n_rows
        batch = Batch(problem, scaling, np.zeros(n + m, int), Nodes.private(n), Nodes.private(m))
        return cls.of(problem, [batch], Pool(1, None, None), True)

    @property
    def itself(self) -> "Role[Batch]":
        return Role(self, "")

    def attach(
        self, kind: Callable[Concatenate[Batch, P], R], *a: P.args, **_: P.kwargs
    ) -> "Role[R]":
        """Give each batch an object of class `kind`, in place of any that it has."""
        role: Role[R] = Role(self, kind.__name__)
        role.post_each(kind, [a] * len(self.keys))
        return role

    def queue(self, batch: int, task: Task) -> None:
        self._waiting[batch].append(task)

    def flush(self) -> list[Any]:
        """Perform the queued tasks in one exchange, and give each batch's last answer."""
        if self._until_snapshot <= 0:
            began = time.perf_counter()
            self.pool.snapshot(self.keys)
            taken = time.perf_counter() - began
            self._until_snapshot = max(SNAPSHOT_INTERVAL, taken / _SNAPSHOT_SHARE)
        arguments = {key: (tasks,) for key, tasks in zip(self.keys, self._waiting, strict=True)}
        self._waiting, before = [[] for _ in self.keys], self.pool.seconds
        answers, seconds = zip(*self.pool.run("perform", arguments), strict=True)
        self.seconds += seconds
        self._until_snapshot -= self.pool.seconds - before
        return list(answers)

    def keep(self) -> int:
        """Have the batches keep their current point, until the number returned is released."""
        number = next(self._serial)
        self.itself.post(Batch.keep, number, tuple(self._kept))
        self._kept.add(number)
        return number

    def release(self, number: int) -> None:
        self._kept.discard(number)

    def move_to(self, x: Floats, multipliers: Floats) -> None:
        self.itself.post_each(Batch.move_to, self.scattered([x, multipliers], 1))

    def scattered(self, vectors: Sequence[Floats], by_variable: int) -> list[tuple[Floats, ...]]:
        """Each batch's share of whole vectors: first those by variable, then those by row."""
        return [
            tuple(vector[number[i >= by_variable]] for i, vector in enumerate(vectors))
            for number in self._numbers or self.itself.each(Batch.numbers)
        ]

    def gathered(self, shares: Sequence[Sequence[Floats]], by_variable: int) -> list[Floats]:
        """The reverse of `scattered`. `shares` has, for each vector, every batch's share."""
        numbers, vectors = self._numbers or self.itself.each(Batch.numbers), list[Floats]()
        for i, each in enumerate(shares):
            vectors.append(np.zeros(self.n_variables if i < by_variable else self.n_rows))
            # Backwards, so that a shared node has its owner's value.
            for share, number in zip(reversed(each), reversed(numbers), strict=True):
                vectors[-1][number[i >= by_variable]] = share
        return vectors

    def vectors(self, point: int) -> list[Floats]:
        """The variables and multipliers of a point that is kept."""
        return self.gathered(list(zip(*self.itself.each(Batch.vectors, point), strict=True)), 1)


@dataclass(frozen=True)
class Role(Generic[R]):
    """Calls the methods of one object that every batch has."""

    batches: Batches
    name: str

    def post(self, method: Callable[Concatenate[R, P], Any], *a: P.args, **_: P.kwargs) -> None:
        """A call with no answer. It travels with the next one that has."""
        self.post_each(method, [a] * len(self.batches.keys))

    def post_each(self, method: Callable[..., Any], arguments: Sequence[tuple]) -> None:
        for batch, given in enumerate(arguments):
            self.post_to(batch, method, *given)

    def post_to(self, batch: int, method: Callable[..., Any], *arguments: Any) -> None:
        self.batches.queue(batch, Task(self.name, method, arguments))

    def each(self, method: Callable[Concatenate[R, P], T], *a: P.args, **_: P.kwargs) -> list[T]:
        """Every batch's own answer."""
        self.post_each(method, [a] * len(self.batches.keys))
        return self.batches.flush()

    def call(self, method: Callable[Concatenate[R, P], T], *a: P.args, **_: P.kwargs) -> T:
        """The totals of the batches' shares."""
        return combined(self.each(method, *a, **_))
