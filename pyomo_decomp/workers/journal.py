"""What it takes to rebuild a resident elsewhere: its last snapshot, and the calls since."""

import pickle
import tempfile
import weakref
from typing import IO, Any

import cloudpickle

from pyomo_decomp.errors import OptionError
from pyomo_decomp.workers.host import Call, apply


class Spool:
    """Keeps snapshots in a nameless temporary file, so that they take none of our memory."""

    def __init__(self) -> None:
        self._file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115 - closed when collected
        weakref.finalize(self, self._file.close)

    def write(self, data: bytes) -> tuple[int, int]:
        return self._file.seek(0, 2), self._file.write(data)

    def read(self, start: int, size: int) -> bytes:
        self._file.seek(start)
        return self._file.read(size)


class Journal:
    def __init__(self, resident: Any) -> None:
        self._resident = resident
        self._snapshot: tuple[Spool, int, int] | None = None
        self.calls: list[Call] = []
        self.position = 0

    def note(self, call: Call) -> None:
        self.calls.append(call)
        self.position += 1

    def retract(self) -> None:
        """The last call was never made."""
        self.calls.pop()
        self.position -= 1

    def restart_from(self, snapshot: bytes, spool: Spool) -> None:
        self._snapshot, self.calls = (spool, *spool.write(snapshot)), []

    def pickled(self) -> bytes:
        """The resident as it was before `calls`."""
        if self._snapshot:
            return self._snapshot[0].read(*self._snapshot[1:])
        try:
            return cloudpickle.dumps(self._resident)
        except (AttributeError, TypeError, pickle.PicklingError) as error:
            raise OptionError(
                f"The work cannot be sent to workers ({error}). Give a solver by name, keep open "
                "files and locks out of what your functions refer to, or use workers=1."
            ) from None

    def replayed(self) -> Any:
        """The resident as it is now, rebuilt in this process."""
        if self._snapshot:
            self._resident, self._snapshot = pickle.loads(self.pickled()), None
        while self.calls:  # so that a replay that is interrupted can go on
            apply(self._resident, self.calls[0])
            del self.calls[0]
        return self._resident
