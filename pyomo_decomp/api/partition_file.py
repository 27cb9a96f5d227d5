"""Partition files: short TOML that a person can edit. See docs/formats.md."""

import codecs
import json
import os
import re
import tomllib
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pyomo.core.base import Block, Constraint, Var
from pyomo.core.base.component_namer import index_repr

from pyomo_decomp.errors import ModelError, suggestion
from pyomo_decomp.read.groupings import FREE
from pyomo_decomp.read.stand_ins import StandIn
from pyomo_decomp.report.views import Structure

VERSION = 1
MAX_BYTES = 64 * 2**20
MAX_NESTING = 32

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950, 850, 437)]
_STRING_OR_COMMENT = re.compile(r'"(?:[^"\\\n]|\\.)*+"' + r"|'[^'\n]*+'|#[^\n]*+")
_HEADER = "# Blocks for pyomo_decomp. * stands for any index; what is left out is placed for you."


class PartitionFile(NamedTuple):
    blocks: Mapping[str, list[Any]]
    coupling: list[str]


def describe(structure: Structure) -> PartitionFile:
    """The decomposition in as few names as wildcards allow."""
    reading, partition = structure._reading, structure._partition
    components = *reading.variables, *reading.constraints
    labels = *partition.owner.tolist(), *partition.row_block.tolist()
    block_of = {id(component): label for component, label in zip(components, labels, strict=True)}
    listed: dict[int, list[str]] = defaultdict(list)
    for label, name in _names(reading.model, block_of):
        listed[label].append(name)
    # What lives outside the Block that was solved.
    for component in components:
        if id(component) in block_of and not isinstance(component, StandIn):
            listed[block_of[id(component)]].append(component.name)
    for first in (grey.rows[0] for grey in reading.grey_boxes if grey.rows):
        listed[block_of[id(first)]].append(first.source.name)
    blocks = {name: listed.pop(label, []) for label, name in enumerate(partition.names)}
    return PartitionFile(blocks, [name for names in listed.values() for name in names])


def _names(block: Any, block_of: dict[int, int]) -> Iterator[tuple[int, str]]:
    """Names for what lives in `block`. Each member named is removed from `block_of`."""
    for component in block.component_objects((Var, Constraint, Block), descend_into=False):
        if component.is_reference():
            continue
        if component.ctype is not Block:
            yield from _member_names(component, block_of)
            continue
        for child in component.values():
            inside = list(_names(child, block_of))
            if len({label for label, _ in inside}) == 1 and inside[0][0] >= 0:
                inside = [(inside[0][0], child.name)]
            yield from inside


def _member_names(component: Any, block_of: dict[int, int]) -> Iterator[tuple[int, str]]:
    left = {
        index: block_of.pop(id(data)) for index, data in component.items() if id(data) in block_of
    }
    if len(set(left.values())) == 1:
        yield next(iter(left.values())), component.name
        return
    dimension = component.dim() or 0
    everyone = dict(left)
    for position in range(dimension if dimension > 1 else 0):
        labels = defaultdict(set)
        for index, label in everyone.items():
            labels[index[position]].add(label if index in left else FREE)
        whole = {
            key: found for key, found in labels.items() if len(found) == 1 and FREE not in found
        }
        for key, (only,) in whole.items():
            slots = ["*"] * dimension
            slots[position] = _index_text([key])
            yield only, f"{component.name}[{','.join(slots)}]"
        left = {index: label for index, label in left.items() if index[position] not in whole}
    for index, label in left.items():
        keys = index if isinstance(index, tuple) else (index,)
        yield label, f"{component.name}[{_index_text(keys)}]"


def _index_text(keys: Any) -> str:
    """As Pyomo prints an index, except that a literal asterisk is quoted."""
    return ",".join(repr(key) if key in ("*", "**") else index_repr(key)[1:-1] for key in keys)


def write(structure: Structure, path: str | os.PathLike[str]) -> None:
    blocks, coupling = describe(structure)
    lines = [_HEADER, f"version = {VERSION}", *([_entry("coupling", coupling)] if coupling else [])]
    lines += ["", "[blocks]", *(_entry(_quoted(name), names) for name, names in blocks.items())]
    Path(path).write_text("\n".join(lines) + "\n", encoding="utf-8")


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _entry(key: str, names: list[str]) -> str:
    rows = [""]
    for item in map(_quoted, names):
        if rows[-1] and len(rows[-1]) + len(item) > 90:
            rows.append("")
        rows[-1] += f" {item},"
    if len(rows) == 1:
        return f"{key} = [{rows[0].strip(' ,')}]"
    return "\n".join([f"{key} = [", *(f"   {row}" for row in rows), "]"])


def read(path: str | os.PathLike[str], model: Any) -> PartitionFile:
    """Parse and check the file. `model`'s names tell which code page an unmarked file is in."""
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise ValueError(
                f"it is larger than {MAX_BYTES >> 20} MiB. Use wildcards, as in x[1,*]"
            )
        return _contents(_parsed(_decoded(raw, model)))
    except OSError as error:
        raise ModelError(f"Cannot open partition file '{path}': {error.strerror}.") from None
    except ValueError as error:
        raise ModelError(f"Cannot use partition file '{path}': {error}.") from None


def _decoded(raw: bytes, model: Any) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    if (plain := re.sub(rb"(?m)^[ \t]*#[^\r\n]*", b"", raw)).isascii():
        return plain.decode()  # only comments are in a code page, so it does not matter which
    # An unmarked code page. The right one spells letters that the model's own names have.
    parts = model.component_objects((Var, Constraint, Block))
    known = {word for part in parts for data in part.values() for word in _foreign_words(data.name)}
    readings = {raw.decode(page, "replace") for page in _CODE_PAGES}
    scores = {text: len(known & _foreign_words(text)) for text in readings if "\ufffd" not in text}
    best = [text for text in scores if scores[text] == max(scores.values())]
    if len(best) == 1 and scores[best[0]]:
        return best[0]
    western = raw.decode("cp1252", "replace")
    partly_utf8 = not raw.decode("utf-8", "ignore").isascii()
    if western in best and (scores[western] or (_looks_western(western) and not partly_utf8)):
        return western
    raise ValueError(
        f"line {line} is not UTF-8, and its code page is ambiguous. Save the file as UTF-8"
    )


def _foreign_words(text: str) -> set[str]:
    return {word for word in re.findall(r"\w+", text) if not word.isascii()}


def _looks_western(text: str) -> bool:
    """Accents sit among plain letters; another script read as Western has none beside it."""
    words = _foreign_words(re.sub(r"(?m)^\s*#.*", "", text))
    return all(len(word) == 1 or re.search("[A-Za-z]", word) for word in words)


def _parsed(text: str) -> dict[str, Any]:
    text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a\0")
    bare = _STRING_OR_COMMENT.sub("s", text)
    depth = 0
    for bracket in re.finditer(r"[][{}]", bare):
        depth += 1 if bracket.group() in "[{" else -1
        if depth > MAX_NESTING:
            raise ValueError(f"it nests deeper than {MAX_NESTING} levels. A block is one flat list")
    if re.search(rf"\.(?:[^.\n=]*+\.){{{MAX_NESTING}}}", bare):
        raise ValueError(f"a key nests deeper than {MAX_NESTING} levels. A block is one flat list")
    # Pasted text brings non-breaking spaces, which TOML does not take between tokens.
    text = re.sub(
        f"({_STRING_OR_COMMENT.pattern})|[\u00a0\u200b\ufeff]", lambda m: m.group(1) or " ", text
    )
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = (
            'Use straight quotes (")'
            if re.search("[\u201c\u201d\u2018\u2019]", bare)
            else 'Write name = ["x", "y[1,*]"], once for each block'
        )
        raise ValueError(f"it is not valid TOML: {error}. {hint}") from None


def _contents(document: dict[str, Any]) -> PartitionFile:
    keys = ("version", "coupling", "blocks")
    for key in document.keys() - keys:
        raise ValueError(
            f"it has the unknown key '{key}'.{suggestion(key, keys)} Blocks go under [blocks]"
        )
    version = document.get("version", VERSION)
    # People quote it, and spreadsheets make it 1.0.
    if not re.fullmatch(rf"{VERSION}(\.0*)?", str(version).strip()):
        raise ValueError(
            f"it has format version {version!r}; this release reads version = {VERSION}"
        )
    table = document.get("blocks")
    if not isinstance(table, dict) or not table:
        raise ValueError('it has no [blocks] table with lines like name = ["x", "y[1,*]"]')
    blocks = {_tidy(name): _name_list(name, names) for name, names in table.items()}
    if len(blocks) < len(table):
        raise ValueError("two block names differ only in their spaces. Rename one")
    return PartitionFile(blocks, _name_list("coupling", document.get("coupling", [])))


def _name_list(key: str, names: Any) -> list[str]:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"'{key}' must be a flat list of quoted names; quote a key that has a dot")
    return [name.strip() for name in names if name.strip()]


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip())
