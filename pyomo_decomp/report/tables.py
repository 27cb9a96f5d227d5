"""What there is to say, as tables that both the terminal and the page render."""

import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import singledispatch
from itertools import islice
from typing import Any

import numpy as np
from pyomo.core import Var

from pyomo_decomp.algebra.arrays import Ints
from pyomo_decomp.report.findings import Findings, Offender
from pyomo_decomp.report.views import Structure

_MAX_BLOCKS = 12
_MAX_NAMES = 8
_MAX_VALUES = 20


def printable(text: object) -> str:
    """`text` with control characters spelt out, so that a name cannot steer a terminal."""
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs", "Zl", "Zp") else c
        for c in str(text)
    )


class Brief(float):
    """A number shown to two or three digits, as suits errors and times."""

    def __str__(self) -> str:
        plain = float(self)
        return f"{plain:.3g}" if plain == 0 or 0.01 <= abs(plain) < 999 else f"{plain:.1e}"


def brief(value: float | None) -> Brief | None:
    return None if value is None else Brief(value)


def shown(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, float) and not isinstance(value, Brief):
        return f"{value:.8g}"
    return f"{value:,}" if isinstance(value, int) else printable(value)


@dataclass(frozen=True)
class Table:
    """With no `header`, it is a list of (label, value) pairs."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    note: str = ""

    def is_numeric(self, column: int) -> bool:
        return bool(self.header) and all(
            isinstance(row[column], int | float | None) for row in self.rows
        )

    def __str__(self) -> str:
        cells = [[shown(value) for value in row] for row in (self.header, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        if self.header:
            cells.insert(1, ["-" * width for width in widths])
        align = [str.rjust if self.is_numeric(i) else str.ljust for i in range(len(widths))]
        lines = [
            "  ".join(a(c, w) for a, c, w in zip(align, row, widths, strict=True)).rstrip()
            for row in cells
        ]
        return "\n".join(filter(None, [printable(self.title), *lines, wrapped(self.note)]))


def wrapped(text: str) -> str:
    return textwrap.fill(printable(text), 96, break_long_words=False, break_on_hyphens=False)


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


@singledispatch
def structure_headline(structure: Structure) -> str:
    counts = {
        "block": len(structure._partition),
        "shared variable": len(structure._shared),
        "coupling constraint": len(structure._coupling),
    }
    return ", ".join(counted(count, noun) for noun, count in counts.items())


def structure_tables(structure: Structure) -> list[Table]:
    return [_blocks_table(structure), _candidates_table(structure)]


def _blocks_table(structure: Structure) -> Table:
    reading, partition = structure._reading, structure._partition
    shared = np.diff(partition.copies[:, structure._shared].indptr)
    counts = [np.diff(m.indptr) for m in (structure._owned, structure._rows, structure._potential)]
    rows = [
        (name, *(int(count[i]) for count in counts), int(shared[i]))
        for i, name in enumerate(partition.names[:_MAX_BLOCKS])
    ]
    notes = []
    if len(partition) > len(rows):
        notes.append(f"... and {len(partition) - len(rows):,} more blocks.")
    for title, components, indices in (
        ("Shared", reading.variables, structure._shared),
        ("Coupling", reading.constraints, structure._coupling),
    ):
        if len(indices):
            notes.append(f"{title}: {_first_names(components, indices)}.")
    header = "block", "variables", "constraints", "potential set", "shared"
    return Table(structure_headline(structure), header, rows, " ".join(notes))


def _first_names(components: Sequence[Any], indices: Ints) -> str:
    names = ", ".join(components[i].name for i in indices[:_MAX_NAMES])
    more = len(indices) - _MAX_NAMES
    return f"{names} and {more:,} more" if more > 0 else names


def _candidates_table(structure: Structure) -> Table:
    if not structure.candidates:
        return Table("", (), (), structure.reason)
    rows = [
        (
            c.title,
            c.blocks,
            c.shared_variables,
            c.coupling_constraints,
            brief(100 * c.largest_share),
            brief(c.relative_time),
            brief(c.cost),
            c.objection,
        )
        for c in structure.candidates
    ]
    objection = "objection" if any(c.objection for c in structure.candidates) else ""
    header = "candidate", "blocks", "shared", "coupling", "largest %", "time", "cost", objection
    return Table("Candidates, best first", header, rows, structure.reason)


def structure_text(structure: Structure) -> str:
    return "\n\n".join(map(str, structure_tables(structure)))


def _verdict(result: Findings) -> str:
    other = result.comparison
    assert other
    if other.status != "converged":
        who = "only the decomposed solve" if result.converged else "neither solve"
        return f"{other.verdict}, as {who} converged"
    if not result.converged:
        return f"{other.verdict}, as only all-in-one converged"
    return other.verdict


def summary_table(result: Findings) -> Table:
    rows = [
        ("objective", result.objective),
        ("violation", brief(result.max_violation)),
        ("KKT error", brief(result.kkt_error)),
        (
            "method",
            f"{result.method}, {counted(result.rounds, 'round')}, {result.timing['total']:.2f} s",
        ),
        ("structure", structure_headline(result.decomposition)),
    ]
    for name, use in islice(result.grey_boxes.items(), _MAX_NAMES):
        failed = f" ({use.failures:,} failed)" if use.failures else ""
        rows.append(
            ("grey box", f"{name}: {counted(use.calls, 'call')}{failed}, {use.seconds:.2f} s")
        )
    if len(result.grey_boxes) > _MAX_NAMES:
        rows.append(("", f"... and {len(result.grey_boxes) - _MAX_NAMES:,} more in grey_boxes"))
    if other := result.comparison:
        rows.append(("all-in-one", f"{other.objective:.8g} ({other.status}): {_verdict(result)}"))
    return Table("", (), rows)


def result_text(result: Findings) -> str:
    return f"{wrapped(f'{result.status}: {result.message}')}\n{summary_table(result)}"


def comparison_table(result: Findings) -> Table:
    other = result.comparison
    assert other
    ours = result.timing["total"] - result.timing["compare"]
    rows = [
        (result.method, result.status, result.objective, brief(ours)),
        ("all-in-one Ipopt", other.status, other.objective, brief(other.seconds)),
    ]
    note = f"Verdict: {_verdict(result)}."
    if other.status == "converged":
        note += (
            f" The objectives differ by {brief(other.objective_error)} "
            f"and the variables by at most {brief(other.variable_error)}, both relative."
        )
    return Table("", ("solve", "status", "objective", "seconds"), rows, note)


def offender_tables(result: Findings) -> list[Table]:
    def table(title: str, header: Sequence[str], offenders: list[Offender], none: str) -> Table:
        rows = [(o.name, o.block, brief(o.amount)) for o in offenders]
        return Table(title, header if rows else (), rows, "" if rows else none)

    measure = "gradient imbalance" if result._point.mismatch is None else "spread of copies"
    return [
        table(
            "Constraints",
            ("constraint", "block", "violation"),
            result.worst_constraints,
            "None is violated.",
        ),
        table(
            "Shared variables",
            ("variable", "owner", measure),
            result.worst_shared_variables,
            "None is in dispute.",
        ),
    ]


def values_table(result: Findings) -> Table:
    """The shared variables first, then others in the order of their declaration."""
    reading, shared = result.decomposition._reading, result.decomposition._shared
    column = {id(variable): i for i, variable in enumerate(reading.user_variables)}
    declared = (column.get(id(v)) for v in reading.model.component_data_objects(Var))
    order = [*shared.tolist(), *(i for i in declared if i is not None), *column.values()]
    listed = [*dict.fromkeys(order)][:_MAX_VALUES]
    rows = [(reading.variables[i].name, float(result._point.x[i])) for i in listed]
    more = len(column) - len(rows)
    note = f"... and {more:,} more; the JSON lists them all." if more else ""
    return Table("", ("variable", "value"), rows, note)


def timing_table(result: Findings) -> Table:
    rows = [(phase, brief(seconds)) for phase, seconds in result.timing.items()]
    return Table(
        "", ("phase", "seconds"), rows, f"{counted(result.evaluations, 'block evaluation')}."
    )


def method_comparison_table(results: Mapping[str, Findings], refusals: Mapping[str, str]) -> Table:
    rows: list[Sequence[Any]] = []
    for label, r in results.items():
        error = r.comparison.objective_error if r.comparison else None
        rows.append(
            (
                label,
                r.status,
                r.objective,
                brief(error),
                brief(r.max_violation),
                r.rounds,
                r.evaluations,
                brief(r._solve_seconds),
            )
        )
    first = next(iter(results.values()))
    if other := first.comparison:
        rows.append(
            (
                "all-in-one",
                other.status,
                other.objective,
                None,
                brief(other.max_violation),
                None,
                other.evaluations,
                brief(other.seconds),
            )
        )
    header = (
        "method",
        "status",
        "objective",
        "error",
        "violation",
        "rounds",
        "evaluations",
        "seconds",
    )
    notes = ["The error is the objective's, relative to all-in-one."] if other else []
    note = " ".join([*notes, *(f"{name} does not apply: {why}" for name, why in refusals.items())])
    plan = first.decomposition
    title = f"{plan._reading.model.local_name}: {structure_headline(plan)}"
    return Table(title, header, rows, note)
