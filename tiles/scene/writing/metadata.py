"""Properties that clients pick and style by (EXT_structural_metadata)."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import orjson
from numpy.typing import NDArray

from tiles.scene.writing.document import Document

EXTENSION = "EXT_structural_metadata"
_NO_NUMBER = -1.7976931348623157e308

PropertyType = Literal["text", "number", "boolean"]


@dataclass
class Property:
    """One value for each feature; None where a feature has none."""

    name: str
    type: PropertyType
    values: Sequence[Any]


def identifiers(names: Iterable[str]) -> list[str]:
    """Distinct property ids. Chinese stays, since styles and clicks find properties by id."""
    chosen: list[str] = []
    for name in names:
        identifier = re.sub(r"\W", "_", name) or "_"
        while identifier in chosen:
            identifier += "_"
        chosen.append(identifier)
    return chosen


def add_feature_table(document: Document, properties: Sequence[Property]) -> None:
    definitions, columns = {}, {}
    names = identifiers(each.name for each in properties)
    for identifier, each in zip(names, properties, strict=True):
        definition, columns[identifier] = _ENCODERS[each.type](document, each.values)
        definitions[identifier] = {"name": each.name, **definition}
    table = {"class": "feature", "count": len(properties[0].values), "properties": columns}
    _add_class(document, "feature", definitions)["propertyTables"] = [table]


def add_vertex_properties(
    document: Document, primitive: dict[str, Any], properties: Mapping[str, NDArray[Any]]
) -> None:
    definitions, columns = {}, {}
    for name, values in properties.items():
        attribute = f"_{name.upper()}"
        primitive["attributes"][attribute] = document.attribute(values)
        definitions[name] = {"type": "SCALAR", "componentType": values.dtype.name.upper()}
        columns[name] = {"attribute": attribute}
    mapping = {"class": "point", "properties": columns}
    _add_class(document, "point", definitions)["propertyAttributes"] = [mapping]
    document.extend(primitive, EXTENSION, {"propertyAttributes": [0]})


def _add_class(document: Document, name: str, definitions: dict[str, Any]) -> dict[str, Any]:
    empty = {"schema": {"id": "realscene", "classes": {}}}
    extension: dict[str, Any] = document.json.get("extensions", {}).get(EXTENSION, empty)
    extension["schema"]["classes"][name] = {"properties": definitions}
    document.extend(document.json, EXTENSION, extension)
    return extension


_Encoded = tuple[dict[str, Any], dict[str, Any]]


def _texts(document: Document, values: Sequence[Any]) -> _Encoded:
    encoded = [
        value.encode(errors="replace")
        if isinstance(value, str)
        else (b"" if value is None else orjson.dumps(value, default=str))
        for value in values
    ]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.uint32)
    views = {"values": b"".join(encoded), "stringOffsets": offsets.tobytes()}
    return {"type": "STRING"}, {key: document.view(data) for key, data in views.items()}


def _numbers(document: Document, values: Sequence[Any]) -> _Encoded:
    numbers = np.array(values, dtype=float)
    numbers[~np.isfinite(numbers)] = _NO_NUMBER
    definition = {"type": "SCALAR", "componentType": "FLOAT64", "noData": _NO_NUMBER}
    return definition, {"values": document.view(numbers.tobytes())}


def _booleans(document: Document, values: Sequence[Any]) -> _Encoded:
    bits = np.packbits([bool(value) for value in values], bitorder="little")
    return {"type": "BOOLEAN"}, {"values": document.view(bits.tobytes())}


_ENCODERS = {"text": _texts, "number": _numbers, "boolean": _booleans}
