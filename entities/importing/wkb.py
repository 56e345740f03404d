"""Shapes from WKB, also of the types that GEOS cannot work on: curves, TINs and their like."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from entities.importing import arcs
from entities.importing.tables import Shapes
from realscene_core.crs import Floats
from realscene_core.geometry import MALFORMED

_POINT, _LINE, _POLYGON, _COLLECTION, _ARCS, _CHAIN, _CURVED_POLYGON = 1, 2, 3, 7, 8, 9, 10
_POLYHEDRON, _TIN, _TRIANGLE = 15, 16, 17
_GATHERED = {
    4: shapely.multipoints,
    **dict.fromkeys((5, 11), shapely.multilinestrings),
    **dict.fromkeys((6, 12, _POLYHEDRON, _TIN), shapely.multipolygons),
    _COLLECTION: shapely.geometrycollections,
}
_HAS_Z, _HAS_M, _HAS_SRID = 0x80000000, 0x40000000, 0x20000000
_PLAIN = {
    b"\1" + (kind + dimensions).to_bytes(4, "little")
    for kind in range(1, _COLLECTION)
    for dimensions in (0, 1000, 2000, 3000, _HAS_Z)
}


def read(wkb: Sequence[bytes | None]) -> tuple[Shapes, set[int]]:
    """None for what cannot be read. Also the indexes of those that are faces in space."""
    data = np.array(wkb, dtype=object)
    unusual = [index for index, each in enumerate(wkb) if each and each[:5] not in _PLAIN]
    data[unusual] = None
    shapes: Shapes = shapely.from_wkb(data, on_invalid="fix")
    faces = set()
    for index in unusual:
        reader = _Reader(wkb[index] or b"")
        try:
            with np.errstate(invalid="ignore", over="ignore"):
                shapes[index] = reader.shape()
        except (*MALFORMED, struct.error, ArithmeticError, RecursionError):
            continue
        if reader.has_faces:
            faces.add(index)
    return shapes, faces


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.data, self.at, self.has_faces = data, 0, False
        self.order, self.width, self.kept = "<", 2, 2

    def _number(self) -> int:
        self.at += 4
        return int(struct.unpack_from(f"{self.order}I", self.data, self.at - 4)[0])

    def _kind(self) -> int:
        self.order, self.at = "<" if self.data[self.at] else ">", self.at + 1
        code = self._number()
        self.at += 4 * bool(code & _HAS_SRID)
        dimensions, kind = divmod(code & 0xFFFF, 1000)
        self.kept = 2 + bool(code & _HAS_Z or dimensions & 1)
        self.width = self.kept + bool(code & _HAS_M or dimensions & 2)
        return kind

    def _points(self, count: int) -> Floats:
        numbers = np.frombuffer(self.data, f"{self.order}f8", count * self.width, self.at)
        self.at += numbers.nbytes
        return numbers.reshape(count, self.width)[:, : self.kept].astype(float)

    def _curve(self, kind: int) -> Floats:
        if kind == _CHAIN:
            pieces = [self._curve(self._kind()) for _piece in range(self._number())]
            points = np.concatenate(pieces) if pieces else np.empty((0, 2))
            return points[np.r_[True, (points[1:] != points[:-1]).any(axis=1)][: len(points)]]
        if kind not in (_LINE, _ARCS):
            raise ValueError(kind)
        points = self._points(self._number())
        return arcs.string(points) if kind == _ARCS and len(points) else points

    def shape(self) -> BaseGeometry:
        kind = self._kind()
        self.has_faces |= kind in (_POLYHEDRON, _TIN, _TRIANGLE)
        if kind == _POINT:
            [point] = self._points(1)
            return shapely.Point(point if np.isfinite(point[0]) else ())
        if kind in (_POLYGON, _TRIANGLE, _CURVED_POLYGON):
            is_curved = kind == _CURVED_POLYGON
            count = self._number()
            rings = [self._curve(self._kind() if is_curved else _LINE) for _ring in range(count)]
            rings = [ring for ring in rings if len(ring) > 2]
            return shapely.Polygon(rings[0], rings[1:]) if rings else shapely.Polygon()
        if kind not in _GATHERED:
            return shapely.LineString(self._curve(kind))
        members: Any = [self.shape() for _member in range(self._number())]
        if not members:
            return shapely.GeometryCollection()
        if kind == _COLLECTION and self.has_faces and min(shapely.get_dimensions(members)) == 2:
            # A multipatch comes as its strips, fans and rings side by side.
            return shapely.multipolygons(shapely.get_parts(members))
        return _GATHERED[kind](members)
