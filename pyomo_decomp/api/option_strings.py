"""Options written as text, as on a command line."""

import re
import shlex
from typing import Any

from pyomo_decomp.errors import OptionError

_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d+$)")
_CONSTANTS = {"True": True, "False": False, "None": None}


def parse_value(text: str) -> Any:
    """The number that `text` spells, or else `text`. Ipopt also reads 1d-8 as a number."""
    for kind in (int, float):
        try:
            return kind(_FORTRAN_EXPONENT.sub("e", text.strip()))
        except ValueError:
            continue
    return text


def split_words(text: str, *, comments: bool = False) -> list[str]:
    """Quotes group words. A backslash stays, since it may be part of a Windows path."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.escape, lexer.commenters = True, "", "#" if comments else ""
    try:
        return list(lexer)
    except ValueError:
        raise OptionError(f"The options {text!r} have a quote that is not closed.") from None


def parse_options(text: str) -> dict[str, Any]:
    """The options in a string such as "tol=1e-8 max_iter=200"."""
    words = split_words(text)
    if len(words) == 1 and text.strip()[0] in "'\"":
        # Pyomo allows quotes around the whole string.
        words = split_words(words[0])
    options = {}
    for word in words:
        name, equals, value = word.partition("=")
        if not name or not equals:
            raise OptionError(f"Write each option as name=value; {text!r} has {word!r}.")
        options[name] = _CONSTANTS.get(value, parse_value(value))
    return options
