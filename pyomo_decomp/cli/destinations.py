"""Checks the files that a command will write, before it solves anything."""

import sys
from argparse import Namespace
from pathlib import Path

from pyomo_decomp.api.destinations import require_writable
from pyomo_decomp.cli.loading import split_target
from pyomo_decomp.errors import OptionError

_OUTPUTS = "checkpoint", "save", "plot", "report"
_PICTURES = ".png", ".svg", ".pdf", ".jpg"
# Suffixes that promise some format other than HTML. Any other, such as .txt, promises none.
_NOT_PAGES = (
    *_PICTURES,
    *(".jpeg", ".gif", ".tif", ".tiff", ".webp", ".eps", ".ps"),
    *(".doc", ".docx", ".odt", ".rtf", ".tex", ".md", ".rst", ".pptx", ".ipynb", ".py"),
    *(".csv", ".tsv", ".xls", ".xlsx", ".ods", ".json", ".toml", ".yaml", ".yml"),
    *(".npz", ".zip", ".gz"),
)


def check_destinations(arguments: Namespace) -> None:
    """No output may overwrite the model or its data, or be named as what it is not."""
    inputs = {"an input, the --data file": getattr(arguments, "data", None)}
    if "model" in arguments:
        inputs["an input, the model's file"] = split_target(arguments.model)[0]
    for flag, name in _outputs(arguments).items():
        _check_format(flag, name, require_writable(f"--{flag}", name, inputs))


def protect_imports(arguments: Namespace) -> None:
    """Once the model is built: nor may an output overwrite a module that the model is made of."""
    for flag, name in _outputs(arguments).items():
        if Path(name).resolve().suffix == ".py":
            require_writable(f"--{flag}", name, _imported_files())


def _imported_files() -> dict[str, str | None]:
    # Through `__dict__`, since asking a lazy module for an attribute would import it.
    namespaces = {key: getattr(module, "__dict__", {}) for key, module in list(sys.modules.items())}
    return {f"the imported module '{key}'": own.get("__file__") for key, own in namespaces.items()}


def _outputs(arguments: Namespace) -> dict[str, str]:
    given = vars(arguments)
    return {flag: given[flag] for flag in _OUTPUTS if given.get(flag) is not None}


def _check_format(flag: str, name: str, path: Path) -> None:
    suffix = path.suffix.lower()
    if flag == "plot" and suffix not in _PICTURES:
        raise OptionError(f"--plot '{name}' must end in one of {', '.join(_PICTURES)}.")
    if flag == "report" and suffix in _NOT_PAGES:
        raise OptionError(
            f"--report writes HTML, so '{name}' must end in .html. For a PDF, print that page "
            "from a browser, or use --plot."
        )
