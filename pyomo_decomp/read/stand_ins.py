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
    """

    source: Any
    local_name: str
    key: Any
    suffix: str = ""

    @property
    def name(self) -> str:
        return self.source.name + self.suffix

    def __str__(self) -> str:
        return self.name

    def index(self) -> Any:
        return self.key

    def is_indexed(self) -> bool:
        return False

    def parent_component(self) -> "StandIn":
        return self

    def parent_block(self) -> Any:
        return self.source.parent_block()
