"""The result of `solve_parts`, which names parts and keys where `solve`'s names components."""

from collections.abc import Hashable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.api.result import Destination, Result, written
from pyomo_decomp.errors import DecompError
from pyomo_decomp.parts.assembly import Assembly
from pyomo_decomp.parts.queries import Extremes
from pyomo_decomp.report import document, html
from pyomo_decomp.report.findings import LISTED, Offender, Offenders, Worst, largest_first
from pyomo_decomp.report.tables import Table, counted, structure_headline

_MAX_ROWS = 20
_MAX_CELL_WIDTH = 70


class PartOutline(NamedTuple):
    """`n_variables` leaves out the linked ones, whose `keys` it gives."""

    name: str
    part: Hashable
    n_variables: int
    n_constraints: int
    keys: list[Hashable]


@dataclass(frozen=True, repr=False)
class Outline:
    """In place of a `Decomposition`: the parts by their sizes, and the keys."""

    blocks: Sequence[PartOutline]
    shared_variables: Sequence[Hashable]
    coupling_constraints: Sequence[Any] = ()
    reason: str = "The parts were given."

    @classmethod
    def of(cls, assembly: Assembly) -> "Outline":
        blocks = [
            PartOutline(
                str(label),
                label,
                s.n_interior - s.n_lifted,
                s.n_rows - s.n_lifted,
                [link.key for link in s.links],
            )
            for label, s in zip(assembly.labels, assembly.summaries, strict=True)
        ]
        return cls(blocks, list(assembly.linking.number))

    @property
    def headline(self) -> str:
        parts, links = len(self.blocks), len(self.shared_variables)
        return f"{counted(parts, 'part')}, {counted(links, 'linked variable')}"

    def table(self) -> Table:
        rows = [
            (part.name, part.n_variables, part.n_constraints, len(part.keys))
            for part in self.blocks[:_MAX_ROWS]
        ]
        header = "part", "own variables", "constraints", "links"
        return Table(self.headline, header, rows, _and_more(len(self.blocks)))

    def __str__(self) -> str:
        return str(self.table())

    def __repr__(self) -> str:
        return f"<Outline: {self.headline}>"


@structure_headline.register
def _outline_headline(outline: Outline) -> str:  # type: ignore[misc]
    return outline.headline


class PartOffenders(Offenders):
    """Asks the workers for names. With no `extremes` there is no one left to ask."""

    single_block = False
    if_not_converged = "Nothing was collected; result.linked holds the best point's values."

    def __init__(
        self, assembly: Assembly | None, extremes: Extremes | None, mismatch: Floats | None
    ) -> None:
        self.worst = Worst([], [])
        if assembly is None or extremes is None:
            return
        self._assembly, self._extremes = assembly, extremes
        self._keys = {number: key for key, number in reversed(assembly.linking.number.items())}
        worst = sorted(extremes.hopeless_rows or extremes.rows, reverse=True)[:LISTED]
        constraints = [self.row(number, amount) for amount, number in worst]
        amounts = extremes.imbalance if mismatch is None else mismatch
        shared = [self.variable(i, amounts[i]) for i in largest_first(amounts)]
        self.worst = Worst(constraints, shared)

    def _in_part(self, name: str, part: int, amount: float) -> Offender:
        return Offender(name, f"part {self._assembly.labels[part]!r}", float(amount))

    def row(self, number: int, amount: float) -> Offender:
        return self._in_part(*self._assembly.row(number), amount)

    def variable(self, number: int, amount: float) -> Offender:
        if number in self._keys:
            owner = int(self._assembly.linking.owner[number])
            return self._in_part(str(self._keys[number]), owner, amount)
        return self._in_part(*self._assembly.variable(number), amount)

    def largest_variable(self) -> Offender:
        amount, number = max(self._extremes.variables)
        return self.variable(number, amount)


@dataclass(frozen=True, eq=False, repr=False)
class PartsResult(Result):
    """`linked` has the linked variables' values by key, and `collected` is by part."""

    decomposition: Outline  # type: ignore[assignment]
    linked: dict[Hashable, float] = field(default_factory=dict)
    collected: dict[Hashable, Any] = field(default_factory=dict)

    def load(self) -> None:
        raise DecompError(
            "The parts' models stayed on their workers, so there is no model to load into. Pass "
            "collect= to solve_parts, and read result.collected and result.linked."
        )

    def to_json(self, path: Destination = None) -> str:
        """The result, the parts, and the linked and collected values as versioned JSON."""
        outline = self.decomposition
        parts = [
            {
                "name": part.name,
                "n_variables": part.n_variables,
                "n_constraints": part.n_constraints,
                "keys": list(map(str, part.keys)),
            }
            for part in outline.blocks
        ]
        point = {
            "linked": {str(key): value for key, value in self.linked.items()},
            "collected": _as_json(self.collected),
            "parts": parts,
        }
        content = document.with_outcome(self, point)
        return written(document.dumps(document.stamped("parts result", content)), path)

    def to_html(self, path: Destination = None) -> str:
        """A self-contained report page, also written to `path`."""
        page = html.parts_report_page(self, self.decomposition.table(), value_tables(self))
        return written(page, path)


def value_tables(result: PartsResult) -> list[Table]:
    """The linked variables by key, and what was collected by part."""
    tables = []
    for title, header, values in (
        ("Linked variables", ("key", "value"), result.linked),
        ("Collected", ("part", "value"), result.collected),
    ):
        if rows := [
            (str(key), _as_cell(value)) for key, value in islice(values.items(), _MAX_ROWS)
        ]:
            tables.append(Table(title, header, rows, _and_more(len(values))))
    return tables


def _as_cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    text = " ".join(str(value).split())
    return text if len(text) <= _MAX_CELL_WIDTH else f"{text[:_MAX_CELL_WIDTH]}..."


def _as_json(value: Any) -> Any:
    """`collect` may return anything. What JSON has no form for becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | Set):
        return [_as_json(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def _and_more(count: int) -> str:
    return (
        f"... and {count - _MAX_ROWS:,} more; the JSON lists them all." if count > _MAX_ROWS else ""
    )
