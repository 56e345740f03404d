"""CityJSON 1.0 to 2.0 and CityJSONSeq: a row for each geometry of each city object."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from django.utils.translation import gettext as _
from shapely.geometry.base import BaseGeometry

from entities import solids
from entities.description import PRIMITIVES
from entities.importing import values
from entities.importing.features import gathered
from entities.importing.geojson import JsonTable, bounded_chunk, is_too_deep
from entities.importing.jsonstream import JsonStream
from entities.importing.tables import Chunk, unreadable, unreadable_geometry
from entities.schema import COMPOSED_OF
from entities.store import in_batches
from realscene_core.crs import Bounds, Floats
from realscene_core.errors import DataError
from realscene_core.geometry import MALFORMED
from realscene_core.once import cached_property

_OBJECTS_IN_CHUNK = 1000
_OBJECTS_IN_HEAD = 200
# A few bytes make a copy of a template of any size.
_VERTICES_IN_CHUNK = 500_000
# Only the footprint is later checked against the coordinate system, and a stray corner of a wall
# is not in it.
_FARTHEST, _WIDEST = 1e12, 1e7


class _CityObject(NamedTuple):
    id: str
    members: Any
    vertices: Floats
    appearance: Any


class _Row(NamedTuple):
    number: int
    properties: dict[str, Any]
    relations: list[tuple[str, str, str]]
    shape: BaseGeometry | None = None
    solid: dict[str, Any] | None = None
    fault: str = ""


class CityJsonTable(JsonTable):
    format = "CityJSON"

    def __init__(self, file: Path, encoding: str) -> None:
        super().__init__(file, encoding)
        self.header: dict[str, Any] = {}
        try:
            self._read_header()
        except MALFORMED as error:
            reason = _(
                "its vertices, transform or metadata are not as CityJSON defines them (%s). Check "
                "it with cjval, or export it again."
            )
            raise unreadable(file.name, reason % str(error)[:200]) from None

    def _read_header(self) -> None:
        """Vertices often follow the objects that use them, so this is a pass of its own."""
        self.vertices = np.empty((0, 3))
        with JsonStream(self.file, self.encoding) as json:
            for key in json.keys():  # noqa: SIM118
                if key == "CityObjects":
                    self.count = sum(json.value() is not None for _key in json.keys()) or None  # noqa: SIM118
                elif key == "vertices":
                    parts = map(_points, in_batches(json.items(), 100_000))
                    self.vertices = np.concatenate([np.empty((0, 3)), *parts])
                else:
                    self.header[key] = json.value()
        self.vertices = self._placed(self.vertices)
        if len(flat := self.vertices[np.isfinite(self.vertices).all(axis=1), :2]):
            corners = flat.min(axis=0), flat.max(axis=0)
            self.bounds = Bounds(*np.concatenate(corners).tolist())
        self.crs = str((self.header.get("metadata") or {}).get("referenceSystem") or "")
        if (self.header.get("appearance") or {}).get("textures"):
            self.warnings.append(_("The textures of %s are not imported.") % self.file.name)

    def member(self, name: str) -> Any:
        return self.header.get(name)

    def _placed(self, vertices: Any) -> Floats:
        if (scaling := self.header.get("transform")) is None:
            return _points(vertices)
        scale, shift = _points([scaling["scale"], scaling["translate"]])
        return np.asarray(_points(vertices) * scale + shift)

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
            if isinstance(feature, dict) and feature.get("type") == "CityJSON":
                # Its vertices, and those of the features after it, have a transform of their own.
                message = _("%s holds several CityJSON documents. Put each into a file of its own.")
                raise DataError(message % self.file.name)
            try:
                vertices, objects = (
                    self._placed(feature["vertices"]),
                    feature["CityObjects"].items(),
                )
            except MALFORMED:
                yield _CityObject("", None, self.vertices, None)
                continue
            for name, members in objects:
                yield _CityObject(name, members, vertices, feature.get("appearance") or appearance)

    def stated_rows(self) -> int | None:
        """Its count is of objects, which have a row for each geometry."""
        return None

    def preview(self) -> Iterator[Chunk]:
        return self.chunks(_OBJECTS_IN_HEAD)

    def chunks(self, size: int) -> Iterator[Chunk]:
        rows: list[_Row] = []
        objects = vertices = 0
        with self.stream() as json:
            for number, item in enumerate(self._objects(json), 1):
                for row in self._rows(number, item):
                    rows.append(row)
                    vertices += len(row.solid["vertices"]) if row.solid else 0
                    if vertices >= _VERTICES_IN_CHUNK:
                        yield self._chunk(rows, json)
                        rows, objects, vertices = [], 0, 0
                objects += bool(rows)
                if objects >= min(size, _OBJECTS_IN_CHUNK):
                    yield self._chunk(rows, json)
                    rows, objects, vertices = [], 0, 0
            if rows:
                yield self._chunk(rows, json)

    def _chunk(self, rows: list[_Row], json: JsonStream) -> Chunk:
        chunk = bounded_chunk(self, [row.number for row in rows], [row.properties for row in rows])
        chunk.shapes = np.array([row.shape for row in rows], dtype=object)
        chunk.solids = [row.solid for row in rows]
        chunk.faults |= {index: row.fault for index, row in enumerate(rows) if row.fault}
        chunk.relations = [relation for row in rows for relation in row.relations]
        self.share_read = json.share_read
        return chunk

    def _rows(self, number: int, item: _CityObject) -> Iterator[_Row]:
        """The first one has the object's relations."""
        relations = []
        try:
            relations = _relations(item)
            kind = str(item.members["type"])
            properties = {"cityObjectType": kind, **(item.members.get("attributes") or {})}
            properties["entityID"] = item.id
            if address := item.members.get("address"):
                properties.setdefault("address", _address_text(address))
            geometries = list(item.members.get("geometry") or ())
        except MALFORMED:
            fault = _("The city object is malformed.")
            yield _Row(number, {"entityID": item.id}, relations, fault=fault)
            return
        if self.package and isinstance(described := item.members.get(PRIMITIVES), list):
            for own in self._own_rows(number, item, properties, geometries, described):
                yield own._replace(relations=relations)
                relations = []
            return
        if not geometries:
            yield _Row(number, properties, relations)
        for geometry in geometries:
            try:
                row = _Row(number, properties, relations, *self._primitive(kind, geometry, item))
            except MALFORMED:
                fault = unreadable_geometry()
                row = _Row(number, properties, relations, fault=fault)
            yield row
            relations = []

    def _own_rows(
        self,
        number: int,
        item: _CityObject,
        properties: dict[str, Any],
        geometries: list[Any],
        described: list[Any],
    ) -> Iterator[_Row]:
        """The primitives of our own download, which says what each geometry was."""
        kind = str(item.members["type"])
        if "cityObjectType" not in (item.members.get("attributes") or {}):
            del properties["cityObjectType"]
        for each in described or [{"properties": {}, "geometry": []}]:
            try:
                read = [self._primitive(kind, geometries[at], item) for at in each["geometry"]]
                shape, solid = read[0] if read else (None, None)
                if read and not each["properties"]["primitiveType"].startswith("V"):
                    shape, solid = _plain(read, each["hasZ"], each["isMulti"]), None
                yield _Row(number, properties | each["properties"], [], shape, solid)
            except MALFORMED:
                yield _Row(number, properties, [], fault=unreadable_geometry())

    @cached_property
    def _template_vertices(self) -> Floats:
        return _points(self.header["geometry-templates"]["vertices-templates"])

    def _primitive(
        self, kind: str, geometry: dict[str, Any], item: _CityObject
    ) -> tuple[BaseGeometry, dict[str, Any] | None]:
        vertices, instance = item.vertices, None
        if geometry["type"] == "GeometryInstance":
            vertices, instance = self._template_vertices, geometry
            geometry = self.header["geometry-templates"]["templates"][_index(instance["template"])]
        if materials := (item.appearance or {}).get("materials") or []:
            geometry = solids.with_materials(geometry, _index)
        solid = solids.cut_out(kind, geometry, vertices, materials)
        points = np.array(solid["vertices"])
        if instance:
            matrix = np.array(instance["transformationMatrix"], float).reshape(4, 4)
            anchor = item.vertices[_index(instance["boundaries"][0])]
            points = points @ matrix[:3, :3].T + matrix[:3, 3] + anchor
            solid["vertices"] = points.tolist()
        described = [solid["geometry"], solid.get("materials")]
        is_sane = np.abs(points).max() < _FARTHEST and np.ptp(points, axis=0).max() < _WIDEST
        if not is_sane or is_too_deep(described):
            raise ValueError(kind)
        shape = solids.footprint(solid)
        if geometry["type"] in ("MultiPoint", "MultiLineString"):
            return shape, None
        return shape, values.storable(solid)


def _plain(
    read: list[tuple[BaseGeometry, dict[str, Any] | None]], has_z: bool, is_multi: bool
) -> BaseGeometry | None:
    """A point, line or area as it was before CityJSON made it three-dimensional."""
    shapes = [solids.as_faces(solid) if solid else shape for shape, solid in read]
    parts = shapely.get_parts(shapes if has_z else shapely.force_2d(shapes))
    return gathered(parts) if is_multi or len(parts) > 1 else parts[0]


def _points(vertices: Any) -> Floats:
    points = np.asarray(vertices, float)
    if points.shape != (0,) and points.shape[1:] != (3,):
        raise ValueError(_("three numbers are expected for each vertex, scale and translation"))
    return points.reshape(-1, 3)


def _index(value: Any) -> int:
    """Python would count a negative one from the end."""
    if type(value) is not int or value < 0:
        raise IndexError(value)
    return value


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
