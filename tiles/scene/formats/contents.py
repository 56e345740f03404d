"""Look inside the content of a 3D tile, for the files it refers to and its features' properties."""

import itertools
import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from django.utils.translation import gettext as _

from realscene_core.text import decode, load_json
from tiles.scene.formats.base import item_of, part_of, wrong_start

_TABLE_HEADER_BYTES = {b"b3dm": 28, b"pnts": 28, b"i3dm": 32}
# Where an old b3dm header has ended, its next bytes are text, which reads as a huge length.
_LEGACY_LENGTH = 0x22000000
# The last two are Cesium's draft formats, which refer to nothing.
_MAGICS = (b"glTF", b"cmpt", *_TABLE_HEADER_BYTES, b"vctr", b"geom")
_TILE_SUFFIXES = (".glb", ".cmpt", ".b3dm", ".pnts", ".i3dm")
_NUMBER_TYPES = {
    name: np.dtype(name.lower()).newbyteorder("<")
    for name in (
        *(f"{sign}INT{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)),
        *("FLOAT32", "FLOAT64"),
    )
}
# Two columns may well share their bytes, but thousands that do would fill the memory.
_MOST_USES_OF_A_BYTE = 8

Table = dict[str, list[Any]]


@dataclass
class Content:
    references: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    """The wanted properties of features, by their lower-case names."""
    tileset: dict[str, Any] | None = None
    """The document, if the content is another tileset."""


def is_json(data: memoryview) -> bool:
    return decode(bytes(data[:256])).lstrip().startswith("{")


def read_content(data: memoryview, name: str, wanted: Collection[str] = ()) -> Content:
    """Raises what `parsing` catches if the content is cut short."""
    content = Content()
    if not data:
        raise ValueError(_("it is empty"))
    # A buffer's first byte may be anything, even a brace.
    if is_json(data) and not name.lower().endswith(".bin"):
        document = load_json(bytes(data), name)
        if "root" in document:
            content.tileset = document
        else:
            content.references += _gltf_references(document)
    elif data[:4] in _MAGICS or name.lower().endswith(_TILE_SUFFIXES):
        _read_binary(data, name, wanted, content)
    return content


def _read_binary(data: memoryview, name: str, wanted: Collection[str], content: Content) -> None:
    magic = bytes(data[:4])
    if magic not in _MAGICS:
        raise wrong_start()
    version, length, first = struct.unpack_from("<III", data, 4)
    if length > len(data):
        raise ValueError(_("it is shorter than its header says"))
    if magic == b"cmpt":
        start = 16
        for _tile in range(first):
            size = max(struct.unpack_from("<I", data, start + 8)[0], 16)
            _read_binary(data[start : start + size], name, wanted, content)
            start += size
    elif magic == b"glTF":
        document = load_json(bytes(part_of(data, 20, first)).rstrip(b"\0"), name)
        content.references += _gltf_references(document)
        if wanted and version == 2:
            content.tables += _property_tables(document, data[28 + first :], wanted)
    elif magic in _TABLE_HEADER_BYTES:
        _read_tables(data, name, wanted, content)


def _read_tables(data: memoryview, name: str, wanted: Collection[str], content: Content) -> None:
    magic = bytes(data[:4])
    lengths = struct.unpack_from("<IIII", data, 12)
    if magic == b"b3dm" and max(lengths[2:]) >= _LEGACY_LENGTH:
        return
    start = _TABLE_HEADER_BYTES[magic]
    tables = part_of(data, start, sum(lengths))
    text = bytes(tables[sum(lengths[:2]) :][: lengths[2]]).rstrip(b"\0 ") if wanted else b""
    if any(column.encode() in text.lower() or not column.isascii() for column in wanted) and text:
        content.tables.append(_batch_table(load_json(text, name), wanted))
    body = data[start + sum(lengths) :]
    if magic == b"i3dm" and struct.unpack_from("<I", data, 28)[0] == 0:
        content.references.append(decode(bytes(body)).rstrip("\0 "))
    elif body[:4] == b"glTF":
        _read_binary(body, name, wanted, content)
    elif magic != b"pnts":
        raise ValueError(_("it holds no model"))


def _batch_table(document: dict[str, Any], wanted: Collection[str]) -> Table:
    return {
        column.lower(): values
        for column, values in document.items()
        if column.lower() in wanted and isinstance(values, list)
    }


def _gltf_references(document: dict[str, Any]) -> Iterator[str]:
    for collection in ("buffers", "images"):
        items = document.get(collection, [])
        # glTF 1.0 holds them by name, and gives the embedded buffer a URI that means nothing.
        if isinstance(items, dict):
            items = [item for key, item in items.items() if "binary_gltf" not in key.lower()]
        yield from (item["uri"] for item in items if item.get("uri"))
    if uri := document.get("extensions", {}).get("EXT_structural_metadata", {}).get("schemaUri"):
        yield uri


def _property_tables(
    document: dict[str, Any], binary: memoryview, wanted: Collection[str]
) -> Iterator[Table]:
    extension = document.get("extensions", {}).get("EXT_structural_metadata", {})
    classes = extension.get("schema", {}).get("classes", {})

    spare = _MOST_USES_OF_A_BYTE * len(binary)

    def is_here(index: int) -> bool:
        buffer = item_of(document["bufferViews"], index).get("buffer", 0)
        return bool(buffer == 0 and not document["buffers"][0].get("uri"))

    def view(index: int) -> memoryview:
        place = document["bufferViews"][index]
        return part_of(binary, place.get("byteOffset", 0), place["byteLength"])

    def taken(data: memoryview, start: int, length: int) -> memoryview:
        nonlocal spare
        if (spare := spare - length) < 0:
            raise ValueError(_("its tables hold more than the file does"))
        return part_of(data, start, length)

    def numbers(index: int, kind: str, count: int) -> list[Any]:
        dtype = _NUMBER_TYPES[kind.upper()]
        return list(np.frombuffer(taken(view(index), 0, count * dtype.itemsize), dtype).tolist())

    for table in extension.get("propertyTables", ()):
        found: Table = {}
        for key, column in table.get("properties", {}).items():
            definition = classes.get(table["class"], {}).get("properties", {}).get(key, {})
            names = {key.lower(), definition.get("name", "").lower()}.intersection(wanted)
            if not names or definition.get("array"):
                continue
            views = (column[key] for key in ("values", "stringOffsets") if key in column)
            if not all(map(is_here, views)):
                continue
            if definition.get("type") == "STRING":
                kind, values = column.get("stringOffsetType", "UINT32"), view(column["values"])
                ends = numbers(column["stringOffsets"], kind, table["count"] + 1)
                found[names.pop()] = [
                    decode(bytes(taken(values, a, b - a))) for a, b in itertools.pairwise(ends)
                ]
            elif definition.get("type") == "SCALAR":
                kind = definition["componentType"]
                found[names.pop()] = numbers(column["values"], kind, table["count"])
        yield found
