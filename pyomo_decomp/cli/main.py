"""Parses the command line. Imports little, so that --help answers at once."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import Any

from pyomo_decomp.api.option_strings import parse_value
from pyomo_decomp.errors import DecompError, suggestion

_METHODS = (
    "auto (default), newton, alc, admm, dual-admm, sdmp, sdm, sdm-direct, sdm-hybrid, csso, "
    "sequential, multiplier, interior-penalty or exterior-penalty"
)
_UNNAMED = "command", "model", "names"


def _count_or_path(text: str) -> int | str:
    return int(text) if text.strip().lstrip("+-").isdecimal() else text


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name, parse_value(value)


def _parser() -> argparse.ArgumentParser:
    output = argparse.ArgumentParser(add_help=False)
    output.add_argument(
        "--json", action="store_true", help="write JSON, and nothing else, to standard output"
    )
    output.add_argument("--plot", metavar="F.png", help="save the plot")

    model = argparse.ArgumentParser(add_help=False, parents=[output])
    model.add_argument(
        "model",
        metavar="MODEL.py[:name]",
        help="a file with a model, a function that builds one, or build, parts and links",
    )
    model.add_argument("--data", metavar="F.dat", help="data for an AbstractModel")
    model.add_argument(
        "--blocks",
        type=_count_or_path,
        metavar="N|F.toml",
        help="a count or a partition file (default: detect)",
    )
    model.add_argument("--report", metavar="F.html", help="write a self-contained report")

    solving = argparse.ArgumentParser(add_help=False, parents=[model])
    solving.add_argument("--tol", type=float, help="tolerance of the final check (default: 1e-6)")
    solving.add_argument("--max-rounds", type=int, metavar="N")
    solving.add_argument("--time-limit", type=float, metavar="SECONDS")
    solving.add_argument(
        "--solver", help="a Pyomo solver for the blocks (default: the embedded Ipopt)"
    )
    solving.add_argument(
        "--solver-option",
        type=_setting,
        action="append",
        metavar="NAME=VALUE",
        help="may be repeated",
    )
    solving.add_argument("--workers", type=int, metavar="N", help="local processes")

    parser = argparse.ArgumentParser(
        prog="pyomo-decomp",
        description="Solve a Pyomo model by decomposition, and verify the answer.",
        epilog="Exit status: 0 converged, 1 not converged, 2 bad input.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    solve = commands.add_parser("solve", parents=[solving], help="solve a model")
    solve.add_argument("--method", help=_METHODS)
    solve.add_argument(
        "--compare", action="store_true", default=None, help="also solve all-in-one with Ipopt"
    )
    solve.add_argument("--checkpoint", metavar="F", help="save progress here, and resume from it")
    solve.add_argument("--quiet", action="store_true", help="show no progress")
    analyze = commands.add_parser(
        "analyze", parents=[model], help="show the blocks, and why they won"
    )
    analyze.add_argument("--save", metavar="F.toml", help="write a partition file to edit")
    compare = commands.add_parser(
        "compare", parents=[solving], help="run several methods side by side"
    )
    compare.add_argument(
        "--methods", nargs="+", metavar="NAME", help="default: newton alc dual-admm sdmp"
    )
    bench = commands.add_parser(
        "bench", parents=[output], help="run benchmarks and the papers' experiments"
    )
    bench.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="geometric and portal-frame (default), sdmp, sdm, csso, qp, dual-admm, "
        "portal-starts, or all",
    )
    for command in (parser, *commands.choices.values()):
        # An abbreviation would break as soon as a new flag shared it.
        command.allow_abbrev = False
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments, extra = parser.parse_known_args(argv)
    if extra:
        flags = (f"--{name.replace('_', '-')}" for name in vars(arguments) if name not in _UNNAMED)
        hint = suggestion(extra[0], flags)
        if getattr(arguments, "json", False) and extra[0].endswith(".json"):
            hint = f" --json prints its answer, so write --json > {extra[0]}."
        parser.error(f"unrecognized argument {extra[0]!r}.{hint}")
    from pyomo_decomp.cli import commands
    from pyomo_decomp.report.tables import printable

    try:
        return commands.run(arguments)
    except DecompError as error:
        print(
            "error:",
            *(f"{printable(line)}\n" for line in str(error).split("\n")),
            end="",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 1
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Keep Python from complaining as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
