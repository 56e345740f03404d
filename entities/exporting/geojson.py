"""Stored geometry as GeoJSON."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from entities.solids import root
from realscene_core import crs as systems
from realscene_core.geometry import from_degrees

_TYPES = ("", "Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon")
_POINT, _LINE, _POLYGON, _COLLECTION = 1, 2, 3, 7
_HAS_Z = 0x80000000
_read_header = struct.Struct("<xII").unpack_from
_read_count = struct.Struct("<I").unpack_from


def in_system(wkbs: Sequence[bytes | None], crs: str) -> Sequence[bytes | None]:
    if crs in (systems.CGCS2000, systems.WGS84) or not wkbs:
        return wkbs
    shapes = shapely.from_wkb(np.array(wkbs, dtype=object))
    return list(shapely.to_wkb(from_degrees(shapes, crs)))


def root_of(wkb: bytes | None) -> bytes | None:
    """Table 53's root geometry: where an entity mixes dimensions, the highest."""
    is_mixed = wkb and wkb[1] == _COLLECTION
    return shapely.to_wkb(root(shapely.from_wkb(wkb))) if is_mixed else wkb


def geometry(wkb: bytes | None) -> dict[str, Any] | None:
    """Coordinates are arrays over the WKB itself, which orjson writes several times faster."""
    return _read(wkb, 0)[0] if wkb else None


def _read(wkb: bytes, at: int) -> tuple[dict[str, Any], int]:
    """The geometry at this offset of shapely's little-endian WKB, and the offset after it."""
    code, count = _read_header(wkb, at)
    kind, width = code & 0xFF, 3 if code & _HAS_Z else 2
    coordinates: Any
    if kind == _POINT:
        coordinates, at = (
            np.ndarray(width, float, wkb[at + 5 : at + 5 + 8 * width]),
            at + 5 + 8 * width,
        )
    elif kind == _LINE:
        coordinates, at = _points(wkb, at + 5, width)
    elif kind == _POLYGON:
        coordinates, at = [], at + 9
        for _ring in range(count):
            ring, at = _points(wkb, at, width)
            coordinates.append(ring)
    else:
        members, at = [], at + 9
        for _member in range(count):
            member, at = _read(wkb, at)
            members.append(member)
        coordinates = [member["coordinates"] for member in members]
    return {"type": _TYPES[kind], "coordinates": coordinates}, at


def _points(wkb: bytes, at: int, width: int) -> tuple[systems.Floats, int]:
    (count,) = _read_count(wkb, at)
    end = at + 4 + 8 * width * count
    # The slice is a copy, and so is aligned as orjson needs.
    return np.ndarray((count, width), float, wkb[at + 4 : end]), end
