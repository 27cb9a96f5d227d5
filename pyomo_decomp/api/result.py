"""The `Result` of a solve."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.api.decomposition import Decomposition
from pyomo_decomp.errors import DecompError
from pyomo_decomp.read.solution import load_solution
from pyomo_decomp.report import document, html, tables
from pyomo_decomp.report.findings import Findings
from pyomo_decomp.sensitivity.solved import Solved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Destination = str | os.PathLike[str] | None


@dataclass(frozen=True, eq=False, repr=False)
class Result(Findings):
    """How a solve ended, and its best point. Look at `converged` first, then `message`."""

    decomposition: Decomposition
    _solved: Solved | None = field(default=None, kw_only=True)

    def load(self) -> None:
        """Write this point into the model. A converged solve has already done so."""
        point = self._point
        load_solution(self.decomposition._reading, point.x, point.multipliers, point.reduced_cost)

    def sensitivity(self, of: Any, wrt: Any) -> Floats:
        """How the solution moves with the data: a row for each of `of`, a column for each of `wrt`.

        `of` holds variables, expressions or the objective, and `wrt` mutable Params or fixed
        variables. An indexed component stands for all its members.
        """
        return self._differentiable().sensitivity(of, wrt)

    def inverse_reduced_hessian(self, variables: Any) -> Floats:
        """For these variables. If the objective is a negative log-likelihood, their covariance."""
        return self._differentiable().inverse_reduced_hessian(variables)

    def _differentiable(self) -> Solved:
        if self._solved is not None:
            return self._solved
        if not isinstance(self.decomposition, Decomposition):
            raise DecompError(
                "A result of solve_parts has no sensitivities, since its components stayed on the "
                "workers. Build the model in one place, and use solve."
            )
        raise DecompError(
            f"Only a converged solve has sensitivities, and this one ended as '{self.status}'. "
            "See result.message."
        )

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
