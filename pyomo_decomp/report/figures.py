"""What all plots share. They use Matplotlib's Figure directly, so they need no display."""

import base64
import io
import math
import os
import warnings
from collections.abc import Callable, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyomo_decomp.report.tables import printable

# Okabe and Ito's colours, less the vermilion that marks coupling.
PALETTE = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d31", "#6a51a3", "#7f7f7f"
ALERT = "#d5200b"
INK = "#333333"
_MAX_COLUMNS = 3

Panel = Callable[[Axes], None]


class Sheet(Figure):
    """A Figure that shows in a notebook even where pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        saved(self, picture)
        return picture.getvalue()


def sheet(panels: Sequence[Panel], width: float = 4.4, height: float = 3.7) -> Figure:
    columns = min(len(panels), _MAX_COLUMNS)
    rows = math.ceil(len(panels) / _MAX_COLUMNS)
    figure = Sheet(figsize=(width * columns, height * rows), layout="constrained")
    for position, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, position)
        axes.spines[["top", "right"]].set_visible(False)
        panel(axes)
    return figure


def label(text: object, limit: int = 24) -> str:
    """A user's name, shortened, with nothing that Matplotlib would read as mathematics."""
    plain = printable(text)
    plain = plain if len(plain) <= limit else plain[: limit - 1] + "…"
    # A legend skips a label that begins with an underscore.
    if plain.startswith("_"):
        plain = f" {plain}"
    return plain.replace("$", r"\$")


def saved(figure: Figure, path: str | os.PathLike[str] | io.BytesIO | None) -> Figure:
    if path is not None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(path, dpi=150)
    return figure


def data_url(panel: Panel) -> str:
    """One panel as a picture that a page can hold, so that panels stack on a narrow screen."""
    picture = io.BytesIO()
    saved(sheet([panel], 4.0, 3.6), picture)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
