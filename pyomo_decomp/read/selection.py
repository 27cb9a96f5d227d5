"""Resolves a user's mapping from block names to components."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from pyomo.core.base import Block, ComponentUID, Constraint, Var
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_decomp.algebra.arrays import Ints
from pyomo_decomp.deadline import check_deadline
from pyomo_decomp.errors import ModelError, suggestion
from pyomo_decomp.read.groupings import COUPLING, FREE, Grouping
from pyomo_decomp.read.model import Reading
from pyomo_decomp.read.refusals import is_grey_box

_SINGLE = (str, ComponentBase, IndexedComponent_slice, ComponentUID)


def entries(block: object, given: Any) -> list[Any]:
    """A block's value in a mapping, as a flat list of components, slices and names."""
    if isinstance(given, _SINGLE):
        return [given]
    if not isinstance(given, Iterable) or isinstance(given, bytes):
        raise ModelError(
            f"Block '{block}' lists {given!r}, which is not a Pyomo component or the name of "
            "one. List Blocks, Vars, Constraints, slices or their names."
        )
    return [entry for part in given for entry in entries(block, part)]


def name_of(entry: Any) -> str:
    """The name by which a component or slice is found again, also in a clone."""
    return (
        entry.name
        if isinstance(entry, ComponentBase)
        else str(entry if isinstance(entry, str) else ComponentUID(entry))
    )


class _Finder:
    """Looks names up in a model."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._slices: dict[tuple[int, int], dict[Any, list[Any]]] = {}

    def find(self, block: str, entry: Any) -> list[Any]:
        if isinstance(entry, ComponentBase):
            return [entry]
        try:
            found = (
                list(entry)
                if isinstance(entry, IndexedComponent_slice)
                else self._named(str(entry).strip()) or self._named(_plain(str(entry)))
            )
        except (AssertionError, AttributeError, LookupError, OSError, TypeError, ValueError):
            found = []
        if found:
            return found
        # Pyomo's parser rejects some names that Pyomo itself prints.
        if (plain := _plain(str(entry))) in self._printed:
            return [self._printed[plain]]
        raise ModelError(
            f"Block '{block}' lists '{entry}', which is not in the model."
            f"{suggestion(entry, islice(self._printed, 5000))} "
            "Use names as model.pprint() shows them."
        )

    @cached_property
    def _printed(self) -> dict[str, Any]:
        parts = self.model.model().component_objects((Var, Constraint, Block))
        return {_plain(data.name): data for part in parts for data in (part, *part.values())}

    def _named(self, text: str) -> list[Any]:
        # Names as printed come first; a name relative to a sub-Block is the fallback.
        for root in (self.model.model(), self.model):
            if found := self._sliced(root, text) or list(ComponentUID(text).list_components(root)):
                return found
        return []

    def _sliced(self, root: Any, text: str) -> list[Any]:
        """Serves names like x[7,*] from one pass over x, where Pyomo would make a pass for each."""
        match = re.fullmatch(r"([^*]+)\[((?:\*,)*)([^*,]+)((?:,\*)*)\]", text)
        if not match or not (match[2] or match[4]):
            return []
        component, position = root.find_component(match[1]), len(match[2]) // 2
        if component is None or component.dim() != position + 1 + len(match[4]) // 2:
            return []
        if (id(component), position) not in self._slices:
            table = self._slices[id(component), position] = defaultdict(list)
            for index, data in component.items():
                table[index_repr(index[position])[1:-1]].append(data)
        return self._slices[id(component), position].get(match[3], [])


def _plain(name: str) -> str:
    """Without the differences that typing brings: accents in two parts, and spaces at brackets."""
    return re.sub(r"\s*([][,])\s*", r"\1", unicodedata.normalize("NFC", name.strip()))


def select(reading: Reading, mapping: Mapping[Any, Any], coupling: Iterable[Any] = ()) -> Grouping:
    """The block of each variable and row that `mapping` places, and the `coupling` rows."""
    names = [str(name) for name in mapping]
    if not names or len(set(names)) < len(names):
        raise ModelError("A partition needs at least one block, and a different name for each.")
    components = (*reading.variables, *reading.constraints)
    position = {id(component): i for i, component in enumerate(components)}
    labels = np.full(len(components), FREE)
    placed: dict[int, str] = {}
    within: dict[int, int] = {}
    finder = _Finder(reading.model)
    lists = zip(range(len(names)), names, mapping.values(), strict=True)
    for block, name, given in (*lists, (COUPLING, "coupling", coupling)):
        for entry in entries(name, given):
            check_deadline()
            within.update((id(box), block) for box in _boxes_within(finder, reading, name, entry))
            for member in _members(finder, name, entry):
                first = placed.setdefault(id(member), name)
                if first != name:
                    raise ModelError(
                        f"'{member.name}' is placed twice, in blocks '{first}' and "
                        f"'{name}'. List it in one only: other blocks that use a variable get "
                        "a copy by themselves."
                    )
                if block == COUPLING and is_grey_box(member):
                    raise ModelError(f"'{member.name}' is a grey box, which must be in a block.")
                if block == COUPLING and member.ctype is Var:
                    raise ModelError(f"'{member.name}' is a variable; coupling takes constraints.")
                if id(member) in position:
                    labels[position[id(member)]] = block
    # A grey box stands for its rows. Its variables follow them, unless they are listed.
    for row in (row for grey in reading.grey_boxes for row in grey.rows):
        named = placed.get(id(row.source))
        block = within.get(id(row.source), FREE) if named is None else names.index(named)
        labels[position[id(row)]] = max(block, FREE)
    for block in np.setdiff1d(np.arange(len(names)), labels):
        raise ModelError(
            f"Block '{names[block]}' has no free variable and no active constraint that the "
            "model uses. Give it one, or remove it from the partition."
        )
    return Grouping(names, *np.split(labels, [len(reading.variables)]))


def variable_columns(reading: Reading, role: str, given: Any) -> Ints:
    """The columns of the free variables among `given`, which errors call `role`."""
    finder = _Finder(reading.model)
    chosen = {id(m) for entry in entries(role, given) for m in _members(finder, role, entry)}
    return np.flatnonzero([id(variable) in chosen for variable in reading.variables])


def _boxes_within(finder: _Finder, reading: Reading, block: str, entry: Any) -> Iterator[Any]:
    """The grey boxes inside the Blocks that one entry stands for."""
    if not reading.grey_boxes:
        return
    box_type = next((row.source.ctype for grey in reading.grey_boxes for row in grey.rows), None)
    for component in finder.find(block, entry):
        if box_type and getattr(component, "ctype", None) is Block:
            for data in component.values() if component.is_indexed() else (component,):
                yield from data.component_data_objects(box_type)


def _members(finder: _Finder, block: str, entry: Any) -> Iterator[Any]:
    """The variable and constraint data that one entry stands for."""
    for component in finder.find(block, entry):
        ctype = getattr(component, "ctype", None)
        if ctype not in (Var, Constraint, Block) and not is_grey_box(component):
            raise ModelError(
                f"Block '{block}' lists '{component}', which is not a Block, Var or Constraint. "
                "Remove it: objective terms and Params follow the variables."
            )
        if component.model() is not finder.model.model():
            raise ModelError(
                f"Block '{block}' lists '{component.name}', which belongs to another model. "
                "List this model's component, or give its name."
            )
        for data in component.values() if component.is_indexed() else (component,):
            if ctype is not Block:
                yield data
                continue
            # A Reference shows a component that lives, and is placed, elsewhere.
            for part in data.component_objects((Var, Constraint)):
                if not part.is_reference():
                    yield from part.values()
