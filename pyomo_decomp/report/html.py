"""Self-contained pages, and fragments for notebooks. Users' text enters only through `_text`."""

import html
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

from pyomo_decomp.report import tables
from pyomo_decomp.report.findings import Findings
from pyomo_decomp.report.tables import Table
from pyomo_decomp.report.views import Structure

# More columns do not fit a phone, where page.css shows each row as a list of labelled values.
_PHONE_COLUMNS = 5


def _text(value: Any) -> str:
    # The span keeps a notebook from reading text between dollar signs as mathematics.
    return html.escape(tables.shown(value)).replace("$", "<span>$</span>")


def fragment(table: Table) -> str:
    parts = []
    if table.title:
        parts.append(f"<h3>{_text(table.title)}</h3>")
    if table.rows:
        head = f"<thead>{_row(table, table.header, 'th')}</thead>" if table.header else ""
        body = "".join(_row(table, row, "td") for row in table.rows)
        style = "scroll wide" if _is_wide(table) else "scroll"
        parts.append(f'<div class="{style}"><table>{head}<tbody>{body}</tbody></table></div>')
    if table.note:
        parts.append(f"<p>{_text(table.note)}</p>")
    return "".join(parts)


def _is_wide(table: Table) -> bool:
    return len(table.header) > _PHONE_COLUMNS


def _row(table: Table, values: Sequence[Any], tag: str) -> str:
    cells = []
    for column, value in enumerate(values):
        is_label = column == 0 and not table.header
        name = "th" if is_label else tag
        attributes = ' class="number"' if table.is_numeric(column) else ""
        if tag == "td" and _is_wide(table):
            attributes += f' data-label="{html.escape(table.header[column])}"'
        cells.append(f"<{name}{attributes}>{_text(value)}</{name}>")
    return f"<tr>{''.join(cells)}</tr>"


def structure_fragment(structure: Structure) -> str:
    return "".join(map(fragment, tables.structure_tables(structure)))


def result_fragment(result: Findings) -> str:
    if result.converged:
        style, headline = "verdict good", "Converged"
    else:
        style, headline = "verdict", f"Not converged: {result.status.replace('_', ' ')}"
    return (
        f'<div class="{style}"><strong>{headline}</strong>'
        f"<p>{_text(result.message)}</p>{fragment(tables.summary_table(result))}</div>"
    )


def _pictures(panels: Mapping[str, Any]) -> str:
    from pyomo_decomp.report.figures import data_url

    images = (f'<img alt="{title}" src="{data_url(panel)}">' for title, panel in panels.items())
    return f'<div class="panels">{"".join(images)}</div>'


def _structure_section(structure: Structure) -> str:
    from pyomo_decomp.report import structure_plot

    pictures = _pictures(structure_plot.panels(structure))
    return f"<h2>Structure</h2>{pictures}{structure_fragment(structure)}"


def _model_name(structure: Structure) -> str:
    return structure._reading.model.local_name


def _page(name: str, *sections: str) -> str:
    title = "pyomo_decomp report" if name == "unknown" else f"pyomo_decomp report: {name}"
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f'<link rel="icon" href="data:,"><title>{html.escape(tables.printable(title))}</title>'
        f"<style>{style}</style></head>\n<body><h1>{_text(title)}</h1>\n"
        + "\n".join(sections)
        + "\n</body></html>\n"
    )


def structure_page(structure: Structure) -> str:
    return _page(_model_name(structure), _structure_section(structure))


def report_page(result: Findings) -> str:
    structure = result.decomposition
    section, values = _structure_section(structure), [tables.values_table(result)]
    return _result_page(_model_name(structure), result, section, values)


def parts_report_page(result: Findings, parts: Table, values: Sequence[Table]) -> str:
    return _result_page("a model in parts", result, f"<h2>Parts</h2>{fragment(parts)}", values)


def _result_page(name: str, result: Findings, structure: str, values: Sequence[Table]) -> str:
    from pyomo_decomp.report import convergence_plot

    comparison = "<p>Not run. Pass compare=True, or --compare, to add it.</p>"
    if result.comparison:
        comparison = fragment(tables.comparison_table(result))
    return _page(
        name,
        result_fragment(result),
        structure,
        f"<h2>Convergence</h2><p>{_text(result.method_reason)}</p>",
        _pictures(convergence_plot.panels(result)),
        f"<h2>All-in-one comparison</h2>{comparison}",
        "<h2>Worst constraints and shared variables</h2>",
        *map(fragment, tables.offender_tables(result)),
        f"<h2>{'Solution' if result.converged else 'Best point, which is not a solution'}</h2>",
        *map(fragment, values),
        f"<h2>Timing</h2>{fragment(tables.timing_table(result))}",
    )


def method_comparison_page(results: Mapping[str, Findings], refusals: Mapping[str, str]) -> str:
    from pyomo_decomp.report import convergence_plot

    structure = next(iter(results.values())).decomposition
    table = fragment(tables.method_comparison_table(results, refusals))
    return _page(
        _model_name(structure),
        table,
        _pictures(convergence_plot.several_panels(results)),
        _structure_section(structure),
    )
