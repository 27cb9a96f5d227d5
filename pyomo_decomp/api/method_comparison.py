"""Several methods side by side on one model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from pyomo_decomp.api.options import Options
from pyomo_decomp.api.pipeline import run
from pyomo_decomp.api.result import Destination, Result, written
from pyomo_decomp.errors import ModelError, OptionError
from pyomo_decomp.methods.base import Method
from pyomo_decomp.report import document, html, tables
from pyomo_decomp.status import Status
from pyomo_decomp.verify.comparison import AllInOne

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_METHODS = ("newton", "alc", "dual-admm", "sdmp")


@dataclass(frozen=True, repr=False)
class MethodComparison:
    """`results` by label. A method that does not apply to the model is in `refusals`, with why."""

    results: dict[str, Result]
    refusals: dict[str, str]

    def plot(self, path: Destination = None) -> "Figure":
        """Each method's KKT error by round and by time."""
        from pyomo_decomp.report import convergence_plot, figures

        return figures.saved(convergence_plot.draw_several(self.results), path)

    def to_json(self, path: Destination = None) -> str:
        return written(
            document.dumps(document.method_comparison_document(self.results, self.refusals)), path
        )

    def to_html(self, path: Destination = None) -> str:
        return written(html.method_comparison_page(self.results, self.refusals), path)

    def __repr__(self) -> str:
        return str(tables.method_comparison_table(self.results, self.refusals))

    def _repr_html_(self) -> str:
        return html.fragment(tables.method_comparison_table(self.results, self.refusals))


def compare_methods(
    model: Any,
    methods: Iterable[str | Method] | Mapping[str, str | Method] = DEFAULT_METHODS,
    **options: Any,
) -> MethodComparison:
    """Solve `model` with each method from the same start, beside all-in-one Ipopt.

    The model is left as it is; `results[label].load()` loads one answer. `methods` may map labels
    to methods. The other options are those of `solve`.
    """
    for name in ("method", "checkpoint"):
        if name in options:
            raise OptionError(
                f"compare_methods does not take {name}=. It runs each of `methods` afresh."
            )
    common = replace(Options.for_model(model, {"compare": True, **options}), checkpoint=None)
    if not isinstance(methods, Mapping):
        methods = _labelled([methods] if isinstance(methods, str | Method) else methods)
    if not methods:
        raise OptionError("methods is empty. Name at least one, such as 'alc'.")
    each = {label: replace(common, method=method) for label, method in methods.items()}
    comparison = MethodComparison({}, {})
    references: list[AllInOne] = []
    for label, chosen in each.items():
        try:
            comparison.results[label] = run(model, chosen, references)
        except ModelError as error:
            comparison.refusals[label] = str(error)
            continue
        if comparison.results[label].status is Status.interrupted:
            break
    if not comparison.results:
        raise ModelError(next(iter(comparison.refusals.values())))
    return comparison


def _labelled(methods: Iterable[str | Method]) -> dict[str, str | Method]:
    labelled: dict[str, str | Method] = {}
    for method in methods:
        label = _label(method)
        if label in labelled:
            label = f"{label} #{len(labelled) + 1}"
        labelled[label] = method
    return labelled


def _label(method: str | Method) -> str:
    if not isinstance(method, Method):
        return str(method)
    return method.name if method.safeguarded else f"{method.name} (published)"
