"""GeoJSON and GeoJSON sequences, in any encoding."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, starmap
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import shapely
from django.utils.translation import gettext as _
from shapely.geometry import shape
from shapely.geometry.base import BaseGeometry

from entities.importing import values
from entities.importing.jsonstream import JsonStream
from entities.importing.tables import (
    MOST_NAMES,
    Chunk,
    Table,
    column_names,
    unreadable_geometry,
)
from entities.schema import JSON, TEXT, TIMES, wider
from entities.store import in_batches
from realscene_core.errors import DataError
from realscene_core.geometry import MALFORMED

# orjson writes no more than 255 levels, of which a reply takes some.
_MOST_LEVELS = 100


def is_too_deep(value: Any) -> bool:
    holders = [value]
    for _level in range(_MOST_LEVELS):
        members = (each.values() if isinstance(each, dict) else each for each in holders)
        holders = [each for each in chain.from_iterable(members) if type(each) in (dict, list)]
        if not holders:
            return False
    return True


def bounded_chunk(table: Table, rows: Sequence[int], properties: list[dict[str, Any]]) -> Chunk:
    """`json_chunk`, for properties as a file gives them."""
    if len(set(chain.from_iterable(properties))) > MOST_NAMES:
        message = _("%(name)s has more than %(count)d different attribute names.")
        raise DataError(message % {"name": table.label, "count": MOST_NAMES})
    deep = set()
    if is_too_deep(properties):
        deep = {index for index, row in enumerate(properties) if is_too_deep([row])}
    shallow = [{} if index in deep else row for index, row in enumerate(properties)]
    chunk = json_chunk(rows, shallow, table if isinstance(table, JsonTable) else None)
    chunk.faults = dict.fromkeys(deep, _("The attributes are nested too deeply."))
    return chunk


def json_chunk(
    rows: Sequence[int], properties: Sequence[Mapping[str, Any]], table: "JsonTable | None" = None
) -> Chunk:
    """A chunk from one object of properties for each row."""
    keys = list(dict.fromkeys(chain.from_iterable(properties)))
    chunk = Chunk(rows, {}, {})
    for key, name in zip(keys, column_names(keys), strict=True):
        cells = [row.get(key) for row in properties]
        typed = table.column(chunk, name, cells) if table else values.typed(cells)
        chunk.types[name], chunk.columns[name] = typed
    return chunk


class JsonTable(Table):
    """Its values have types of their own, except for times and for words such as "n/a"."""

    def __init__(self, file: Path, encoding: str) -> None:
        super().__init__(file)
        self.encoding = encoding
        self._types: dict[str, str] = {}
        self._marks: dict[str, Counter[str]] = defaultdict(Counter)

    def member(self, name: str) -> Any:
        """One of the document's own; None if it has no such."""
        raise NotImplementedError

    @contextmanager
    def stream(self) -> Iterator[JsonStream]:
        """For one reading of its rows."""
        self._marks.clear()
        self.guesses = []
        with JsonStream(self.file, self.encoding) as json:
            json.on_garbled = self.guess
            yield json

    def column(self, chunk: Chunk, name: str, cells: list[Any]) -> tuple[str, list[Any]]:
        if self.package:
            return values.type_of(cells := values.storable(cells)), cells
        if self.settings.is_text(name):
            return TEXT, [None if c is None else values.as_text(values.storable(c)) for c in cells]
        found, stored = values.typed(cells)
        if found == TEXT and (blanked := self._without_marks(chunk, name, cells)):
            found, stored = blanked
        self._types[name] = wider(self._types.get(name, ""), found)
        return found, stored

    def _without_marks(
        self, chunk: Chunk, name: str, cells: list[Any]
    ) -> tuple[str, list[Any]] | None:
        """None if the column is text in any case."""
        texts = {cell for cell in cells if type(cell) is str}
        marks = {text for text in texts if not text.strip() or values.is_blank_mark(text)}
        if not marks or self._types.get(name) == TEXT:
            return None
        found, stored = values.typed([None if type(c) is str and c in marks else c for c in cells])
        if wider(self._types.get(name, ""), found) in ("", TEXT, JSON):
            return None
        if found in TIMES and not any(map(str.strip, marks)):
            # All of it is text as the file has it.
            return None
        for index, cell in enumerate(cells):
            if type(cell) is str and cell in marks and cell.strip():
                self._marks[name][cell] += 1
                chunk.notes.append((index, values.left_blank(name, cell)))
        return found, stored

    def all_guesses(self) -> list[str]:
        return [*self.guesses, *starmap(values.blanked, self._marks.items())]


class GeoJsonTable(JsonTable):
    format = "GeoJSON"

    def __init__(self, file: Path, encoding: str) -> None:
        super().__init__(file, encoding)
        stated = self.member("crs")
        stated = (stated.get("properties") or {}) if isinstance(stated, dict) else ""
        if isinstance(stated, dict):
            stated = stated.get("name") or stated.get("code") or ""
        self.crs = str(stated)

    def member(self, name: str) -> Any:
        """Writers put one before the features or at the very end."""
        with self.file.open("rb") as stream:
            start = stream.read(4096)
            stream.seek(max(self.file.stat().st_size - 4096, 0))
            if f'"{name}"'.encode() not in (start + stream.read()).replace(b"\0", b""):
                return None
        with JsonStream(self.file, self.encoding) as json:
            for key in json.keys() if json.peek() == "{" else ():
                value = sum(1 for _item in json.items()) if key == "features" else json.value()
                if key == name:
                    return value
        return None

    def _features(self, json: JsonStream) -> Iterator[Any]:
        while mark := json.peek():
            if mark == "[":
                yield from json.items()
                continue
            members: dict[str, Any] = {}
            for key in json.keys():  # noqa: SIM118
                if key == "features":
                    members["type"] = "FeatureCollection"
                    yield from json.items()
                else:
                    members[key] = json.value()
            if members.get("type") != "FeatureCollection":
                yield members if "geometry" in members else {"geometry": members}

    def chunks(self, size: int) -> Iterator[Chunk]:
        done = 0
        with self.stream() as json:
            for features in in_batches(self._features(json), size):
                features = [each if isinstance(each, dict) else {} for each in features]
                rows = range(done + 1, done + len(features) + 1)
                chunk = bounded_chunk(self, rows, list(map(_properties, features)))
                geometries = [feature.get("geometry") for feature in features]
                chunk.shapes = np.array(list(map(_shape, geometries)), dtype=object)
                for index in np.flatnonzero(shapely.is_missing(chunk.shapes)).tolist():
                    if geometries[index]:
                        chunk.faults[index] = unreadable_geometry()
                done, self.share_read = done + len(features), json.share_read
                yield chunk


def _properties(feature: dict[str, Any]) -> dict[str, Any]:
    properties = feature.get("properties")
    properties = properties if isinstance(properties, dict) else {}
    if "id" not in feature:
        return properties
    is_other = str(feature["id"]) != str(properties.get("id"))
    return {"featureId" if is_other and "id" in properties else "id": feature["id"], **properties}


def _shape(geometry: Any) -> BaseGeometry | None:
    with suppress(*MALFORMED):
        return shapely.from_geojson(orjson.dumps(geometry))
    # This reader is slower, but closes open rings.
    with suppress(*MALFORMED):
        return shape(geometry)
    return None
