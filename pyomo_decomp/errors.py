"""The errors that users see."""

from collections.abc import Iterable
from difflib import get_close_matches

# Shares of matching letters: that of a slip of the keys, and the least that is worth a hint.
_CLOSE = 0.75
_SIMILAR = 0.5


class DecompError(Exception):
    """Base of every error that this package raises on purpose."""


class ModelError(DecompError):
    """A model, partition or checkpoint that cannot be used."""


class OptionError(DecompError):
    """An unknown or invalid method or option."""


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or nothing."""
    by_lower = {choice.lower(): choice for choice in known}
    typed = str(name).lower()
    # A name spelt out, as in "tolerance", is not close to its abbreviation by letters alone.
    nearest = (
        get_close_matches(typed, by_lower, n=1, cutoff=_CLOSE)
        or [choice for choice in by_lower if len(choice) > 2 and typed.startswith(choice)]
        or get_close_matches(typed, by_lower, n=1, cutoff=_SIMILAR)
    )
    return f" Did you mean '{by_lower[nearest[0]]}'?" if nearest else ""


def unknown(kind: str, name: object, known: Iterable[str]) -> OptionError:
    """The error for a name that is not among `known`."""
    choices = list(known)
    return OptionError(
        f"Unknown {kind} {name!r}.{suggestion(name, choices)} Choose from: {', '.join(choices)}."
    )
