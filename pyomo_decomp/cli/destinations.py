"""Checks the files that a command will write, before it reads the model."""

from argparse import Namespace
from pathlib import Path

from pyomo_decomp.api.destinations import require_writable
from pyomo_decomp.cli.loading import split_target
from pyomo_decomp.errors import OptionError

_PICTURES = ".png", ".svg", ".pdf", ".jpg"
_PAGES = ".html", ".htm"


def check_destinations(arguments: Namespace) -> None:
    """No output may overwrite an input or another output, or be named as what it is not."""
    given = vars(arguments)
    taken = {f"an input, the --{flag} file": given.get(flag) for flag in ("data", "blocks")}
    if "model" in given:
        taken["an input, the model's file"] = split_target(arguments.model)[0]
    for flag in ("checkpoint", "save", "plot", "report"):
        if (name := given.get(flag)) is not None:
            _check_format(flag, name, require_writable(f"--{flag}", name, taken))
            taken[f"the --{flag} file"] = name


def _check_format(flag: str, name: str, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".py" and path.exists():
        # The model may import it.
        raise OptionError(f"--{flag} '{name}' would overwrite a Python file. Give another file.")
    if flag == "plot" and suffix not in _PICTURES:
        raise OptionError(f"--plot '{name}' must end in one of {', '.join(_PICTURES)}.")
    # A name such as "report" or "run.2" claims no format.
    if flag == "report" and suffix[1:2].isalpha() and suffix not in _PAGES:
        raise OptionError(
            f"--report writes HTML, so '{name}' must end in .html. For a PDF, print that page "
            "from a browser, or use --plot."
        )
