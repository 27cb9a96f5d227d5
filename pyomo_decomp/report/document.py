"""Results as versioned JSON. See docs/formats.md."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from pyomo_decomp.report.findings import Findings
from pyomo_decomp.report.views import Structure

VERSION = 1
_SCALARS = (
    *("status", "converged", "message", "objective", "max_violation", "kkt_error", "tol", "rounds"),
    *("evaluations", "method", "method_reason", "timing", "block_seconds", "bytes_moved"),
)


def stamped(kind: str, content: Mapping[str, Any]) -> dict[str, Any]:
    return {"format": f"pyomo-decomp {kind}", "version": VERSION, **content}


def dumps(document: Any) -> str:
    """Strict JSON: what is not finite becomes null."""
    return json.dumps(_finite(document), indent=1, allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    return [*map(_finite, value)] if isinstance(value, list | tuple) else value


def _names(components: list[Any]) -> list[str]:
    return [component.name for component in components]


def structure_document(structure: Structure) -> dict[str, Any]:
    lists = "variables", "constraints", "potential_set"
    content = {
        "blocks": [
            {"name": b.name, **{key: _names(getattr(b, key)) for key in lists}}
            for b in structure.blocks
        ],
        "shared_variables": _names(structure.shared_variables),
        "coupling_constraints": _names(structure.coupling_constraints),
        "reason": structure.reason,
        "candidates": [*map(asdict, structure.candidates)],
    }
    return stamped("decomposition", content)


def result_document(result: Findings) -> dict[str, Any]:
    variables = _names(result.decomposition._reading.user_variables)
    point = {
        "variables": dict(zip(variables, result._point.x[: len(variables)].tolist(), strict=True)),
        "decomposition": structure_document(result.decomposition),
    }
    return stamped("result", with_outcome(result, point))


def with_outcome(result: Findings, point: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that every result has, around those that describe its `point`."""
    records = "worst_constraints", "worst_shared_variables", "history"
    return {
        **{key: getattr(result, key) for key in _SCALARS},
        "comparison": result.comparison and asdict(result.comparison),
        "grey_boxes": {name: asdict(use) for name, use in result.grey_boxes.items()},
        **point,
        **{key: [record._asdict() for record in getattr(result, key)] for key in records},
    }


def method_comparison_document(
    results: Mapping[str, Findings], refusals: Mapping[str, str]
) -> dict[str, Any]:
    each = {label: result_document(result) for label, result in results.items()}
    return stamped("method comparison", {"results": each, "refusals": refusals})
