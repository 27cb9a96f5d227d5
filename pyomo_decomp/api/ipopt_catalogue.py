"""Ipopt's options and the values that they take, as the embedded Ipopt documents them."""

import math
import re
import tempfile
from dataclasses import dataclass
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

import casadi as ca

from pyomo_decomp.api.option_strings import parse_value
from pyomo_decomp.errors import OptionError, suggestion

_HEADING = re.compile(r"^(?=[a-z])", re.M)
_RANGE = re.compile(r"(\w+) +(\S+) (<=?) +\(.*\) (<=?) +(\S+)")
_CHOICE = re.compile(r"^ {4}- (\S+)", re.M)
_CHOICES_IN_A_LINE = re.compile(r"Possible values: (.+)")
# Options of the AMPL interface, and one that Ipopt leaves out of its documentation.
_UNDOCUMENTED = "halt_on_ampl_error", "wantsol", "sb"
# A build of Ipopt has the options of a linear solver only if it can use that solver.
_LINEAR_SOLVERS = (
    *("ma27", "ma28", "ma57", "ma77", "ma86", "ma97"),
    *("mumps", "pardiso", "pardisomkl", "spral", "wsmp"),
)
_YES_OR_NO = {"true": "yes", "on": "yes", "false": "no", "off": "no"}


@dataclass(frozen=True)
class Numeric:
    lower: float
    upper: float
    lower_open: bool
    upper_open: bool

    def checked(self, name: str, given: Any) -> float:
        value = parse_value(given) if isinstance(given, str) else given
        if isinstance(value, Real) and not isinstance(value, bool):
            number = float(value)
            above = number > self.lower or (number == self.lower and not self.lower_open)
            below = number < self.upper or (number == self.upper and not self.upper_open)
            if above and below:
                return int(number) if number.is_integer() and abs(number) < 2**31 else number
        raise OptionError(f"{name} must be a number{self._limits()}, not {given!r}.")

    def _limits(self) -> str:
        limits = []
        if math.isfinite(self.lower):
            limits.append(f" {'above' if self.lower_open else 'of at least'} {self.lower:g}")
        if math.isfinite(self.upper):
            limits.append(f" {'below' if self.upper_open else 'of at most'} {self.upper:g}")
        return " and".join(limits)


@dataclass(frozen=True)
class Keyword:
    """With no `choices`, any value will do."""

    choices: tuple[str, ...] = ()

    def checked(self, name: str, given: Any) -> Any:
        if not self.choices:
            return given
        word = str(given).lower()
        if "yes" in self.choices:
            word = _YES_OR_NO.get(word, word)
        if word not in self.choices:
            raise OptionError(
                f"{name} cannot be {given!r}.{suggestion(given, self.choices)} Choose from: "
                f"{', '.join(self.choices)}."
            )
        return word


@cache
def catalogue() -> dict[str, Numeric | Keyword]:
    options: dict[str, Numeric | Keyword] = dict.fromkeys(_UNDOCUMENTED, Keyword())
    for entry in _HEADING.split(_documentation())[1:]:
        if numeric := _RANGE.match(entry):
            name, lower, lower_sign, upper_sign, upper = numeric.groups()
            options[name] = Numeric(
                float(lower), float(upper), lower_sign == "<", upper_sign == "<" and upper != "+inf"
            )
        else:
            options[re.split(r"\W", entry, maxsplit=1)[0]] = Keyword(_choices(entry))
    options["timelimit"] = options["max_wall_time"]
    options["linear_solver"] = Keyword((*_LINEAR_SOLVERS, "feral", "custom"))
    return options


def lookup(name: str) -> Numeric | Keyword | None:
    """None if no build of Ipopt has this option."""
    name = name.removeprefix("resto.")
    if name in catalogue():
        return catalogue()[name]
    family = name.partition("_")[0]
    built_in = any(known.startswith(f"{family}_") for known in catalogue())
    return Keyword() if family in _LINEAR_SOLVERS and not built_in else None


def is_of_a_linear_solver(name: str) -> bool:
    return name.partition("_")[0] in _LINEAR_SOLVERS


def _choices(entry: str) -> tuple[str, ...]:
    in_a_line = _CHOICES_IN_A_LINE.search(entry)
    choices = in_a_line[1].strip().split(", ") if in_a_line else _CHOICE.findall(entry)
    return () if "*" in choices else tuple(choices)


def _documentation() -> str:
    x = ca.SX.sym("x")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        file = Path(folder, "options.txt")
        settings = {
            "print_options_documentation": "yes",
            "print_advanced_options": "yes",
            "print_level": 0,
            "output_file": str(file),
            "file_print_level": 5,
            "option_file_name": "",
        }
        # Ipopt writes the file as it starts, and closes it when the solver is dropped.
        ca.nlpsol("documentation", "ipopt", {"x": x, "f": x**2}, {"ipopt": settings})
        return file.read_text(errors="replace")
