"""KML and KMZ. Each folder is a table; links, overlays and models are only named."""

import posixpath
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import numpy as np
import shapely
from django.conf import settings
from django.utils.translation import gettext as _
from shapely.geometry.base import BaseGeometry

from entities.importing.features import Feature, Sorter, Spool, joined, put
from entities.importing.tables import Table, left_out, not_as_named, unreadable, unreadable_geometry
from entities.importing.xmlstream import Node, XmlStream
from realscene_core import archives
from realscene_core import crs as systems
from realscene_core.archives import rules
from realscene_core.geometry import MALFORMED

_CONTAINERS = ("kml", "Document", "Folder")
_GEOMETRIES = ("Point", "LineString", "LinearRing", "Polygon", "Track")
_NEVER_READ = ("NetworkLink", "GroundOverlay", "PhotoOverlay", "ScreenOverlay")
_TEXTS = ("name", "description", "address", "phoneNumber")
_TIMES = {"when": "timestamp", "begin": "begin", "end": "end"}
_COMMA = re.compile(r"\s*,\s*")


def open_tables(file: Path, encoding: str, spool: Spool) -> list[Table]:
    with file.open("rb") as stream:
        is_packed = stream.read(2) == b"PK"
        reader = _Reader(Sorter(file, "KMZ" if is_packed else "KML", spool), encoding)
        stream.seek(0)
        if is_packed:
            _read_archive(file, reader)
        else:
            reader.read(stream, "", ())
    return reader.tables()


def _read_archive(file: Path, reader: "_Reader") -> None:
    """Every KML file in it is read, so that links between them need no following."""
    with archives.open_archive(file) as archive:
        found = archives.members(archive)
        documents = {name: info for name, info in found.items() if name.lower().endswith(".kml")}
        size = sum(info.file_size for info in documents.values())
        if size > min(settings.MAX_UNPACKED_BYTES, file.stat().st_size * archives.MAX_RATIO):
            reason = _("it would unpack to %d MB, past the limit. Unpack it, and select its KML.")
            raise unreadable(file.name, reason % (size >> 20))
        for name, info in documents.items():
            try:
                with archive.open(info) as stream:
                    reader.read(stream, name, documents)
            except rules.DAMAGE as error:
                raise rules.damaged(file, error) from error


def _is_piece(node: Node) -> bool:
    in_container = node.parent and node.parent.tag in _CONTAINERS and node.tag != "name"
    return bool(in_container) or node.tag == "Placemark"


class _Reader:
    def __init__(self, sorter: Sorter, encoding: str) -> None:
        self.sorter, self.encoding, self.name = sorter, encoding, sorter.file.name
        self.text_columns = {*_TEXTS, "folder"}
        self.skipped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self.above_ground = 0

    def read(self, stream: IO[bytes], member: str, members: Collection[str]) -> None:
        xml = XmlStream(stream, self.name, self.encoding)
        for node in xml.pieces(_is_piece):
            if node.tag == "Placemark":
                self._add(node)
            elif node.tag == "Schema":
                fields = (each.attributes for each in node.all("SimpleField"))
                strings = (each for each in fields if each.get("type", "").endswith("string"))
                self.text_columns.update(each.get("name", "") for each in strings)
            elif node.tag in _NEVER_READ:
                address = unquote(next((each.text for each in node.below("href")), ""))
                target = posixpath.normpath(posixpath.join(posixpath.dirname(member), address))
                self.skipped[node.tag] += target not in members
        if xml.root.tag == "Placemark":
            self._add(xml.root)
        elif xml.root.tag not in _CONTAINERS:
            raise unreadable(self.name, not_as_named())
        self.warnings += xml.warnings

    def tables(self) -> list[Table]:
        warnings = self.warnings + left_out(self.name, self.skipped)
        if self.above_ground:
            message = _(
                "%(name)s: %(count)d placemarks have heights above the ground, not elevations. "
                "Each keeps its greatest as the attribute height or heightAboveGround."
            )
            warnings.append(message % {"name": self.name, "count": self.above_ground})
        return self.sorter.finish(self.text_columns, warnings)

    def _add(self, placemark: Node) -> None:
        containers = [node for node in placemark.lineage() if node.tag in _CONTAINERS]
        names = [name for node in containers if (name := node.value("name"))]
        names = [name for name in names if not name.lower().endswith((".kml", ".kmz"))]
        attributes = _attributes(placemark)
        if len(containers) > 3 and names[1:]:
            put(attributes, "folder", "/".join(reversed(names)))
        self.skipped["Model"] += sum(1 for _model in placemark.below("Model"))
        shape, fault = None, ""
        try:
            shape = self._shape(placemark, attributes)
        except MALFORMED:
            fault = unreadable_geometry()
        if shape is None:
            fault = fault or _("The row has no geometry.")
        feature = Feature(self.sorter.count + 1, attributes, shape, fault)
        self.sorter.add(names[0] if names else self.sorter.file.stem, systems.WGS84, feature)

    def _shape(self, placemark: Node, attributes: dict[str, Any]) -> BaseGeometry | None:
        shapes, heights = [], []
        for node in placemark.below(*_GEOMETRIES):
            shape, mode = _geometry(node), _setting(node, "altitudeMode")
            if shape.has_z and mode.startswith("relative"):
                top = shapely.get_coordinates(shape, include_z=True)[:, 2].max()
                heights += [(float(top), _setting(node, "extrude") in ("1", "true"))] if top else []
            shapes.append(shape if mode == "absolute" else shapely.force_2d(shape))
        if heights:
            self.above_ground += 1
            height, is_extruded = max(heights)
            put(attributes, "height" if is_extruded else "heightAboveGround", height)
        return joined(shapes)


def _attributes(placemark: Node) -> dict[str, Any]:
    attributes: dict[str, Any] = {}
    for tag in _TEXTS:
        put(attributes, tag, placemark.value(tag))
    for time in placemark.all("TimeStamp", "TimeSpan"):
        for tag, name in _TIMES.items():
            put(attributes, name, time.value(tag))
    for extended in placemark.all("ExtendedData"):
        for node in extended.children:
            for each in node.children if node.tag == "SchemaData" else [node]:
                value = each.value("value") if each.tag == "Data" else each.all_text
                put(attributes, each.attributes.get("name", each.tag), value)
    return attributes


def _setting(geometry: Node, tag: str) -> str:
    """ArcGIS states it on the MultiGeometry."""
    holders = (node for node in geometry.lineage() if node.tag not in _CONTAINERS)
    return next(filter(None, (node.value(tag) for node in holders)), "")


def _geometry(node: Node) -> BaseGeometry:
    if node.tag == "Polygon":
        [shell], holes = (
            [_points(ring) for side in node.all(tag) for ring in side.all("LinearRing")]
            for tag in ("outerBoundaryIs", "innerBoundaryIs")
        )
        width = min(ring.shape[1] for ring in (shell, *holes))
        return shapely.Polygon(shell[:, :width], [hole[:, :width] for hole in holes])
    points = _points(node)
    if node.tag == "Point" or (node.tag == "Track" and len(points) == 1):
        [point] = points
        return shapely.Point(point)
    return shapely.LineString(points)


def _points(node: Node) -> systems.Floats:
    if node.tag == "Track":
        tuples = [each.text.split() for each in node.all("coord")]
    else:
        text = _COMMA.sub(",", node.value("coordinates"))
        tuples = [each.rstrip(",").split(",") for each in text.split()]
    widths = set(map(len, tuples))
    if not widths or not widths <= {2, 3}:
        raise ValueError("not two or three numbers")
    return np.array([each[: min(widths)] for each in tuples], float)
