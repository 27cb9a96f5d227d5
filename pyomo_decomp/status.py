"""How a solve can end."""

from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """Why a solve ended. Only the final KKT check can award `converged`."""

    converged = "converged"
    round_limit = "round_limit"
    time_limit = "time_limit"
    stalled = "stalled"
    infeasible = "infeasible"
    diverged = "diverged"
    block_failed = "block_failed"
    interrupted = "interrupted"


@dataclass
class Stop(Exception):
    """Ends the coordination loop from any depth. `cause` is a sentence for the user.

    A `complete` cause already names what is at fault and what to try.
    """

    status: Status
    cause: str
    complete: bool = False
