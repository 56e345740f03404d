"""GeoJSON and GeoJSON sequences, in any encoding."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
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
from entities.importing.tables import MOST_NAMES, Chunk, Table, column_names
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
    chunk = json_chunk(rows, [{} if index in deep else row for index, row in enumerate(properties)])
    chunk.faults = dict.fromkeys(deep, _("The attributes are nested too deeply."))
    return chunk


def json_chunk(rows: Sequence[int], properties: Sequence[Mapping[str, Any]]) -> Chunk:
    """A chunk from one object of properties for each row."""
    keys = list(dict.fromkeys(chain.from_iterable(properties)))
    chunk = Chunk(rows, {}, {})
    for key, name in zip(keys, column_names(keys), strict=True):
        chunk.types[name], chunk.columns[name] = values.typed([row.get(key) for row in properties])
    return chunk


class GeoJsonTable(Table):
    format = "GeoJSON"

    def __init__(self, file: Path, encoding: str) -> None:
        super().__init__(file)
        self.encoding = encoding
        self.crs = self._stated_crs()

    def _stated_crs(self) -> str:
        """The old `crs` member, which writers put before the features or at the very end."""
        with self.file.open("rb") as stream:
            start = stream.read(4096)
            stream.seek(max(self.file.stat().st_size - 4096, 0))
            if b'"crs"' not in (start + stream.read()).replace(b"\0", b""):
                return ""
        with JsonStream(self.file, self.encoding) as json:
            for key in json.keys() if json.peek() == "{" else ():
                value = sum(1 for _item in json.items()) if key == "features" else json.value()
                if key == "crs" and isinstance(value, dict):
                    stated = value.get("properties") or {}
                    if isinstance(stated, dict):
                        stated = stated.get("name") or stated.get("code") or ""
                    return str(stated)
        return ""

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
        with JsonStream(self.file, self.encoding) as json:
            for features in in_batches(self._features(json), size):
                features = [each if isinstance(each, dict) else {} for each in features]
                rows = range(done + 1, done + len(features) + 1)
                chunk = bounded_chunk(self, rows, list(map(_properties, features)))
                geometries = [feature.get("geometry") for feature in features]
                chunk.shapes = np.array(list(map(_shape, geometries)), dtype=object)
                for index in np.flatnonzero(shapely.is_missing(chunk.shapes)).tolist():
                    if geometries[index]:
                        chunk.faults[index] = _("The geometry is damaged or of an unknown type.")
                done, self.share_read = done + len(features), json.share_read
                yield chunk


def _properties(feature: dict[str, Any]) -> dict[str, Any]:
    properties = feature.get("properties")
    properties = properties if isinstance(properties, dict) else {}
    return {"id": feature["id"], **properties} if "id" in feature else properties


def _shape(geometry: Any) -> BaseGeometry | None:
    with suppress(*MALFORMED):
        return shapely.from_geojson(orjson.dumps(geometry))
    # This reader is slower, but closes open rings.
    with suppress(*MALFORMED):
        return shape(geometry)
    return None
