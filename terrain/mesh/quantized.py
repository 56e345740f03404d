"""Write and read the quantized-mesh-1.0 format."""

import struct
from dataclasses import dataclass

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core import crs as systems
from realscene_core.crs import EARTH_RADIUS, Bounds, Floats
from realscene_core.errors import DataError
from terrain.mesh.triangulation import Indexes

NORMALS, WATER_MASK, METADATA = "octvertexnormals", "watermask", "metadata"
EXTENSION_IDS = {NORMALS: 1, WATER_MASK: 2, METADATA: 4}

_STEPS = 32767
_HEADER = struct.Struct("<3d2f7d")
_COUNT = struct.Struct("<I")
_EXTENSION = struct.Struct("<BI")
_RADII = np.array([[EARTH_RADIUS], [EARTH_RADIUS], [6356752.314245179]])
_FARTHEST_HORIZON = 1e6


@dataclass
class Mesh:
    u: Floats
    """From 0 at the tile's west edge to 1 at its east edge."""
    v: Floats
    """From 0 in the south to 1 in the north."""
    heights: Floats
    triangles: Indexes
    """Counter-clockwise. Vertices are numbered in the order of their first use."""


def encode(mesh: Mesh, bounds: Bounds, normals: Floats | None = None) -> bytes:
    """`normals` holds earth-centred x, y and z in its rows."""
    low, high = (float(np.float32(limit)) for limit in (mesh.heights.min(), mesh.heights.max()))
    levels = np.clip((mesh.heights - low) / (high - low or 1), 0, 1)
    steps = np.rint(np.array([mesh.u, mesh.v, levels]) * _STEPS).astype(np.int32)
    deltas = np.diff(steps, prepend=0)
    indexes = mesh.triangles.ravel()
    highest = np.concatenate([[0], np.maximum.accumulate(indexes[:-1]) + 1])
    index_type = _index_type(len(mesh.u))
    parts = [
        _header(mesh, bounds, low, high),
        _COUNT.pack(len(mesh.u)),
        ((deltas << 1) ^ (deltas >> 31)).astype("<u2").tobytes(),
        bytes(-(_HEADER.size + _COUNT.size + 6 * len(mesh.u)) % np.dtype(index_type).itemsize),
        _COUNT.pack(len(mesh.triangles)),
        (highest - indexes).astype(index_type).tobytes(),
    ]
    u, v, _levels = steps
    for across, along, edge in ((u, v, 0), (v, u, 0), (u, v, _STEPS), (v, u, _STEPS)):
        on_edge = np.flatnonzero(across == edge)
        ordered = on_edge[np.argsort(along[on_edge])]
        parts += [_COUNT.pack(len(ordered)), ordered.astype(index_type).tobytes()]
    if normals is not None:
        packed = _octahedral(normals)
        parts += [_EXTENSION.pack(EXTENSION_IDS[NORMALS], len(packed)), packed]
    return b"".join(parts)


def _index_type(vertex_count: int) -> str:
    return "<u4" if vertex_count > 65536 else "<u2"


def _header(mesh: Mesh, bounds: Bounds, low: float, high: float) -> bytes:
    west, south, east, north = bounds
    longitudes, latitudes = west + mesh.u * (east - west), south + mesh.v * (north - south)
    points = systems.to_ecef(longitudes, latitudes, mesh.heights).T.copy()
    centre = systems.to_ecef(*bounds.centre, (low + high) / 2)
    middle = (points.min(axis=1) + points.max(axis=1)) / 2
    # Quantizing moves a vertex by up to half a step each way.
    radius = np.sqrt(((points - middle[:, None]) ** 2).sum(axis=0).max()) * 1.0002
    return _HEADER.pack(*centre, low, high, *middle, radius, *_horizon_point(points, centre))


def _horizon_point(points: Floats, centre: Floats) -> Floats:
    """A point that is hidden only when the whole tile is, on a globe scaled to radius 1."""
    direction = centre / _RADII[:, 0]
    direction /= np.linalg.norm(direction)
    scaled = points / _RADII
    distances = np.sqrt((scaled * scaled).sum(axis=0))
    from_centre = np.arccos(np.clip(direction @ scaled / distances, -1, 1))
    to_horizon = np.arccos(1 / np.maximum(distances, 1))
    # For a whole hemisphere the cosine reaches zero, and no finite point would do.
    cosine = max(float(np.cos((from_centre + to_horizon).max())), 1 / _FARTHEST_HORIZON)
    point: Floats = direction / cosine
    return point


def _octahedral(normals: Floats) -> bytes:
    flat = normals[:2] / np.abs(normals).sum(axis=0)
    folded = np.copysign(1 - np.abs(flat[::-1]), flat)
    levels = np.rint(np.where(normals[2] < 0, folded, flat) * 127.5 + 127.5)
    return bytes(levels.T.astype(np.uint8).tobytes())


def damaged_tile() -> DataError:
    return DataError(_("The stored terrain tile is damaged. Publish a sound copy of the terrain."))


class _Reader:
    def __init__(self, content: bytes, position: int) -> None:
        self.content, self.position = content, position

    def array(self, dtype: str, count: int) -> NDArray[np.int64]:
        if self.position + count * np.dtype(dtype).itemsize > len(self.content):
            raise damaged_tile()
        values = np.frombuffer(self.content, dtype, count, self.position)
        self.position += values.nbytes
        return values.astype(np.int64)

    def count(self) -> int:
        return int(self.array("<u4", 1)[0])


def decode(content: bytes) -> tuple[Mesh, dict[int, slice]]:
    """A tile's mesh, and where each extension lies in it. A damaged tile raises DataError."""
    reader = _Reader(content, _HEADER.size)
    count = reader.count()
    low, high = _HEADER.unpack_from(content)[3:5]
    codes = reader.array("<u2", 3 * count).reshape(3, count)
    u, v, levels = ((codes >> 1) ^ -(codes & 1)).cumsum(axis=1) / _STEPS
    dtype = _index_type(count)
    reader.position += -reader.position % np.dtype(dtype).itemsize
    codes = reader.array(dtype, 3 * reader.count())
    is_new = codes == 0
    # Some writers rely on the subtraction wrapping around.
    indexes = (is_new.cumsum() - is_new - codes).astype(dtype).astype(np.intp)
    if not len(indexes) or indexes.max() >= count or not np.isfinite([low, high]).all():
        raise damaged_tile()
    for _edge in range(4):
        reader.array(dtype, reader.count())
    extensions, start = {}, reader.position
    while start + _EXTENSION.size <= len(content):
        number, length = _EXTENSION.unpack_from(content, start)
        extensions[number] = slice(start, start + _EXTENSION.size + length)
        start = extensions[number].stop
    return Mesh(u, v, low + levels * (high - low), indexes.reshape(-1, 3)), extensions
