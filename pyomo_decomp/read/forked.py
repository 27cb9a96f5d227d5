"""Has forked copies of this process read a large model's last rows, while it reads the first.

A copy answers in numbers. What numbers cannot tell, such as a lifted sum, it leaves to the caller,
so the problem is the same however the work was shared.
"""

import mmap
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import Var

from pyomo_decomp.algebra.arrays import Ints
from pyomo_decomp.read.assembly import Bodies, add_pieces
from pyomo_decomp.read.expressions import Walker
from pyomo_decomp.read.limits import fixed_outside_bounds
from pyomo_decomp.read.records import Written
from pyomo_decomp.workers.fork import Fork, ForkLostError, fork_seconds, may_fork
from pyomo_decomp.workers.host import Call, Raised

# Reading takes about this long for each expression, and must outlast a fork this many times.
_SECONDS_PER_EXPRESSION, _WORTH_FORKING = 5e-6, 8
# A process needs this many pieces to make up for its start and its answer.
_PIECES_PER_PROCESS = 2


class _Piece(NamedTuple):
    """`variables` has the id of the variable in each column. A fork keeps the ids."""

    written: Written
    variables: Ints


class _BackwardReader(NamedTuple):
    """`claimed` is in shared memory. If two processes claim a piece at once, both read it."""

    walker: Walker
    bodies: Bodies
    pieces: Sequence[slice]
    claimed: mmap.mmap

    def read(self) -> dict[int, _Piece | None]:
        found = {}
        for number in reversed(range(len(self.pieces))):
            if not self.claimed[number]:
                self.claimed[number] = 1
                found[number] = self._read(self.pieces[number])
        return found

    def _read(self, piece: slice) -> _Piece | None:
        walker = self.walker.fresh()
        walker.add_all(*self.bodies.part(piece))
        records = walker.records
        if walker.sums.lifted or any(shape.calls for shape in records.shapes.values()):
            return None
        if fixed_outside_bounds(walker.fixed):
            return None
        return _Piece(records.written().narrowed(), np.fromiter(records.columns, np.int64))


class ForkedReading:
    """Reads with up to `processes` processes. Close it later: ending a fork takes a while."""

    def __init__(self, model: Any, processes: int) -> None:
        self._model, self._processes = model, processes
        self._forks: list[Fork] = []

    def add_pieces(self, walker: Walker, bodies: Bodies, pieces: Sequence[slice]) -> None:
        """As `assembly.add_pieces`."""
        count = self._forks_that_pay(bodies, pieces)
        if count < 1:
            return add_pieces(walker, bodies, pieces)
        with mmap.mmap(-1, len(pieces)) as claimed:
            self._start(_BackwardReader(walker, bodies, pieces, claimed), count)
            first_away = 0
            while first_away < len(pieces) and not claimed[first_away]:
                claimed[first_away] = 1
                walker.add_all(*bodies.part(pieces[first_away]))
                first_away += 1
        variables = _variables_by_id(self._model)  # while the forks finish their last pieces
        found = self._answers() if first_away < len(pieces) else {}
        for fork in self._forks:
            fork.dismiss()
        for number in range(first_away, len(pieces)):
            piece = found.get(number)
            if not (piece and _adopt(piece, walker, variables)):
                walker.add_all(*bodies.part(pieces[number]))

    def close(self) -> None:
        for fork in self._forks:
            fork.close()

    def _forks_that_pay(self, bodies: Bodies, pieces: Sequence[slice]) -> int:
        count = min(self._processes, len(pieces) // _PIECES_PER_PROCESS) - 1
        if count < 1 or not may_fork():
            return 0
        seconds = _SECONDS_PER_EXPRESSION * len(bodies.expressions)
        return min(count, int(seconds / (_WORTH_FORKING * fork_seconds())))

    def _start(self, reader: _BackwardReader, count: int) -> None:
        with suppress(OSError, ForkLostError):  # with too little memory, fewer will do
            for _ in range(count):
                self._forks.append(fork := Fork({0: reader}, own_core=True))
                fork.send({0: Call("read", ())})

    def _answers(self) -> dict[int, _Piece | None]:
        """A fork that fails only leaves more to read here, where its error will show."""
        found: dict[int, _Piece | None] = {}
        for fork in self._forks:
            with suppress(ForkLostError):
                (answer,) = fork.receive()
                found |= {} if isinstance(answer, Raised) else answer
        return found


def _variables_by_id(model: Any) -> dict[int, Any]:
    members: list[Any] = []
    for component in model.model().component_objects(Var):
        if not component.is_reference():
            members += component._data.values()
    return dict(zip(map(id, members), members, strict=True))


def _adopt(piece: _Piece, walker: Walker, variables: dict[int, Any]) -> bool:
    """False if a sum that was lifted meanwhile may be in it, or another model's variable is."""
    if walker.sums.lifted:
        return False
    try:
        walker.records.extend(piece.written, piece.variables.tolist(), variables)
    except KeyError:
        return False
    return True
