"""Progress while a solve runs: a live table in a terminal, and plain lines anywhere else."""

import sys
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

from pyomo_decomp.coordinate.loop import Observer
from pyomo_decomp.coordinate.record import Round
from pyomo_decomp.report.tables import printable

_HEADER = " round       objective    primal      dual   penalty KKT error     time"
_LIVE_LINES = 8


def say(text: str) -> None:
    """Print, even where the stream's encoding lacks a character of a name."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _line(r: Round) -> str:
    measures = " ".join(
        f"{m:9.2e}" for m in (r.primal_residual, r.dual_residual, r.penalty, r.kkt_error)
    )
    return f"{r.round:6d} {r.objective:15.8g} {measures} {r.seconds:7.2f}s"


class Log:
    """Plain lines for files and other streams. Each is flushed, so that it can be followed."""

    def __init__(self, streams: Sequence[TextIO]) -> None:
        self._streams, self._has_header = streams, False

    def add_round(self, latest: Round) -> None:
        if not self._has_header:
            self.write(_HEADER)
            self._has_header = True
        self.write(_line(latest))

    def write(self, text: str) -> None:
        for stream in self._streams:
            stream.write(f"{text}\n")
            stream.flush()


@contextmanager
def display(title: str) -> Iterator[Observer]:
    say(printable(title))
    say(_HEADER)
    if not sys.stdout.isatty():
        yield lambda latest: say(_line(latest))
        return
    from rich.live import Live
    from rich.text import Text

    lines: deque[str] = deque(maxlen=_LIVE_LINES)
    with Live(refresh_per_second=8) as live:

        def show(latest: Round) -> None:
            lines.append(_line(latest))
            text = Text("\n".join(lines), no_wrap=True, overflow="crop")
            live.update(text, refresh=len(lines) == 1)

        yield show
