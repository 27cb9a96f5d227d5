"""The `Result` of a solve."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from pyomo_decomp.api.decomposition import Decomposition
from pyomo_decomp.read.solution import load_solution
from pyomo_decomp.report import document, html, tables
from pyomo_decomp.report.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Destination = str | os.PathLike[str] | None


@dataclass(frozen=True, eq=False, repr=False)
class Result(Findings):
    """How a solve ended, and its best point. Look at `converged` first, then `message`."""

    decomposition: Decomposition

    def load(self) -> None:
        """Write this point into the model. A converged solve has already done so."""
        point = self._point
        load_solution(self.decomposition._reading, point.x, point.multipliers, point.reduced_cost)

    def plot(self, path: Destination = None) -> "Figure":
        """Residuals and objective by round, and time per block."""
        from pyomo_decomp.report import convergence_plot, figures

        return figures.saved(convergence_plot.draw(self), path)

    def to_json(self, path: Destination = None) -> str:
        """The result and the variables' values as versioned JSON, also written to `path`."""
        return written(document.dumps(document.result_document(self)), path)

    def to_html(self, path: Destination = None) -> str:
        """A self-contained report page, also written to `path`."""
        return written(html.report_page(self), path)

    def __str__(self) -> str:
        return tables.result_text(self)

    def __repr__(self) -> str:
        return (
            f"<Result: {self.status}, objective {self.objective:.8g}, {self.rounds} rounds of "
            f"{self.method}>"
        )

    def _repr_html_(self) -> str:
        return html.result_fragment(self)


def written(text: str, path: Destination) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8")
    return text
