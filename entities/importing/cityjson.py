"""CityJSON 1.0 to 2.0 and CityJSONSeq: a row for each geometry of each city object."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from django.utils.translation import gettext as _
from shapely.geometry.base import BaseGeometry

from entities import solids
from entities.importing import values
from entities.importing.geojson import json_chunk
from entities.importing.jsonstream import JsonStream
from entities.importing.tables import Chunk, Table
from entities.schema import COMPOSED_OF
from entities.store import in_batches
from realscene_core.crs import Bounds, Floats
from realscene_core.errors import DataError

_OBJECTS_IN_CHUNK = 1000
_OBJECTS_IN_HEAD = 200
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, RecursionError)


class _CityObject(NamedTuple):
    id: str
    members: Any
    vertices: Floats
    appearance: Any


class _Row(NamedTuple):
    number: int
    properties: dict[str, Any]
    shape: BaseGeometry | None = None
    solid: dict[str, Any] | None = None
    fault: str = ""


class CityJsonTable(Table):
    format = "CityJSON"

    def __init__(self, file: Path, encoding: str) -> None:
        super().__init__(file)
        self.encoding = encoding
        self.header: dict[str, Any] = {}
        try:
            self._read_header()
        except _MALFORMED as error:
            message = _("%(name)s cannot be read: %(reason)s")
            raise DataError(message % {"name": file.name, "reason": repr(error)}) from None

    def _read_header(self) -> None:
        """Vertices often follow the objects that use them, so this is a pass of its own."""
        self.vertices = np.empty((0, 3))
        with JsonStream(self.file, self.encoding) as json:
            for key in json.keys():  # noqa: SIM118
                if key == "CityObjects":
                    self.count = sum(json.value() is not None for _key in json.keys()) or None  # noqa: SIM118
                elif key == "vertices":
                    parts = (np.array(part, float) for part in in_batches(json.items(), 100_000))
                    self.vertices = np.concatenate([self.vertices, *parts])
                else:
                    self.header[key] = json.value()
        self.vertices = self._placed(self.vertices)
        if len(self.vertices):
            corners = self.vertices.min(axis=0)[:2], self.vertices.max(axis=0)[:2]
            self.bounds = Bounds(*np.concatenate(corners).tolist())
        self.crs = str((self.header.get("metadata") or {}).get("referenceSystem") or "")
        if (self.header.get("appearance") or {}).get("textures"):
            self.warnings.append(_("The textures of %s are not imported.") % self.file.name)

    def _placed(self, vertices: Any) -> Floats:
        points: Floats = np.asarray(vertices, float).reshape(-1, 3)
        scaling = self.header.get("transform")
        return points * scaling["scale"] + scaling["translate"] if scaling else points

    def _objects(self, json: JsonStream) -> Iterator[_CityObject]:
        appearance = self.header.get("appearance")
        for key in json.keys():  # noqa: SIM118
            if key == "CityObjects":
                for name in json.keys():  # noqa: SIM118
                    yield _CityObject(name, json.value(), self.vertices, appearance)
            elif key == "vertices":
                for _vertex in json.items():
                    pass
            else:
                json.value()
        while json.peek():
            feature = json.value()
            try:
                vertices, objects = (
                    self._placed(feature["vertices"]),
                    feature["CityObjects"].items(),
                )
            except _MALFORMED:
                yield _CityObject("", None, self.vertices, None)
                continue
            for name, members in objects:
                yield _CityObject(name, members, vertices, feature.get("appearance") or appearance)

    def preview(self) -> Iterator[Chunk]:
        return self.chunks(_OBJECTS_IN_HEAD)

    def chunks(self, size: int) -> Iterator[Chunk]:
        with JsonStream(self.file, self.encoding) as json:
            for batch in in_batches(
                enumerate(self._objects(json), 1), min(size, _OBJECTS_IN_CHUNK)
            ):
                rows: list[_Row] = []
                relations = []
                for number, item in batch:
                    try:
                        relations += _relations(item)
                        rows += self._rows(number, item)
                    except _MALFORMED:
                        fault = _("The city object is malformed.")
                        rows.append(_Row(number, {"entityID": item.id}, fault=fault))
                chunk = json_chunk([row.number for row in rows], [row.properties for row in rows])
                chunk.shapes = np.array([row.shape for row in rows], dtype=object)
                chunk.solids = [row.solid for row in rows]
                chunk.faults = {index: row.fault for index, row in enumerate(rows) if row.fault}
                chunk.relations = relations
                self.share_read = json.share_read
                yield chunk

    def _rows(self, number: int, item: _CityObject) -> list[_Row]:
        kind = str(item.members["type"])
        properties = {"cityObjectType": kind, **(item.members.get("attributes") or {})}
        properties["entityID"] = item.id
        if address := item.members.get("address"):
            properties.setdefault("address", _address_text(address))
        rows = []
        for geometry in item.members.get("geometry") or ():
            try:
                shape, solid = self._primitive(kind, geometry, item)
                rows.append(_Row(number, properties, shape, solid))
            except _MALFORMED:
                fault = _("The geometry is damaged or of an unknown type.")
                rows.append(_Row(number, properties, fault=fault))
        return rows or [_Row(number, properties)]

    def _primitive(
        self, kind: str, geometry: dict[str, Any], item: _CityObject
    ) -> tuple[BaseGeometry, dict[str, Any] | None]:
        vertices = item.vertices
        if geometry["type"] == "GeometryInstance":
            templates = self.header["geometry-templates"]
            matrix = np.reshape(geometry["transformationMatrix"], (4, 4))
            turned = np.array(templates["vertices-templates"]) @ matrix[:3, :3].T + matrix[:3, 3]
            vertices = turned + vertices[geometry["boundaries"][0]]
            geometry = templates["templates"][geometry["template"]]
        materials = (item.appearance or {}).get("materials") or []
        solid = solids.cut_out(kind, geometry, vertices, materials)
        shape = solids.footprint(solid)
        if geometry["type"] in ("MultiPoint", "MultiLineString"):
            return shape, None
        return shape, values.storable(solid)


def _relations(item: _CityObject) -> list[tuple[str, str, str]]:
    # CityJSON 1.0 calls a group's children its members.
    children = [*(item.members.get("children") or ()), *(item.members.get("members") or ())]
    pairs = [(item.id, child) for child in children]
    pairs += [(parent, item.id) for parent in item.members.get("parents") or ()]
    return [(values.storable(str(a)), values.storable(str(b)), COMPOSED_OF) for a, b in pairs]


def _address_text(address: Any) -> str:
    first = address[0] if isinstance(address, list) else address
    parts = first.values() if isinstance(first, dict) else [first]
    return " ".join(str(part) for part in parts if not isinstance(part, dict | list))
