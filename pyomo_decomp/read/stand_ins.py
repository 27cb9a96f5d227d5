"""Stands for a column or row that has no Pyomo component of its own."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class StandIn:
    """A lifted sum's variable or row, or a row of a grey box. It answers as a component does.

    Attributes
    ----------
    source
        The user's Objective, Constraint or grey-box Block that it came from.
    local_name, key
        The component that it becomes in a block's submodel, and its index there.
    body
        For a row of a grey box, the expression that must be zero.
    """

    source: Any
    local_name: str
    key: Any
    body: Any = None

    @property
    def name(self) -> str:
        if self.body is None:
            return self.source.name
        return f"{self.source.name}.{self.local_name}[{self.key}]"

    def __str__(self) -> str:
        return self.name

    def index(self) -> Any:
        return self.key

    def is_indexed(self) -> bool:
        return False

    def parent_component(self) -> "StandIn":
        return self

    @property
    def _component(self) -> "StandIn":
        return self

    def parent_block(self) -> Any:
        return self.source.parent_block() if self.body is None else self.source

    def to_bounded_expression(self) -> tuple[float, Any, float]:
        return 0.0, self.body, 0.0
