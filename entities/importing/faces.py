"""Put a multipatch's faces in order, so that they bound a volume as CityJSON wants it."""

from collections import defaultdict

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from entities import solids
from realscene_core.crs import Floats

Face = list[list[int]]
_OFF_THE_PLANE = 0.02
"""Of a face's size."""


def solid_of(shape: BaseGeometry) -> solids.Solid | None:
    """None if no face has three corners."""
    solid = solids.from_faces(shape)
    points = np.array(solid["vertices"]).reshape(-1, 3)
    if not len(points):
        return None
    points = points - points.mean(axis=0)
    # Degrees beside metres would make every roof look like a wall.
    points[:, 2] *= (np.ptp(points[:, :2]) or 1) / (np.ptp(points[:, 2]) or 1)
    faces = [face for rings in solid["geometry"]["boundaries"] for face in _parted(rings, points)]
    _turn_alike(faces)
    if sum(_volume(points[ring]) for face in faces for ring in face) < -1e-9 * np.ptp(points) ** 3:
        faces = list(map(_turned, faces))
    solid["geometry"]["boundaries"] = faces
    return solid if faces else None


def _parted(rings: Face, points: Floats) -> list[Face]:
    """GDAL makes a hole of every ring of unstated type. It is one only inside a face's outline."""
    faces: list[Face] = []
    # A strip turns its corners with triangles that have no area.
    for ring in (each for each in rings if len(set(each)) > 2):
        around = (face for face in reversed(faces) if _holds(points[face[0]], points[ring]))
        owner = next(around, None)
        if owner is None or any(_holds(points[hole], points[ring]) for hole in owner[1:]):
            faces.append([ring])
        else:
            is_alike = _normal(points[owner[0]]) @ _normal(points[ring]) > 0
            owner.append(ring[::-1] if is_alike else ring)
    return faces


def _normal(ring: Floats) -> Floats:
    return np.asarray(np.cross(ring, np.roll(ring, -1, axis=0)).sum(axis=0))


def _volume(ring: Floats) -> float:
    """Six times that of the cone from the origin; below zero if the ring faces the origin."""
    if len(ring) == 3:
        return float(np.linalg.det(ring))
    return float(ring[0] @ _normal(ring))


def _holds(outline: Floats, ring: Floats) -> bool:
    normal = _normal(outline)
    reach = _OFF_THE_PLANE * np.ptp(outline, axis=0).max() * np.linalg.norm(normal)
    if np.abs((ring - outline[0]) @ normal).max() > reach:
        return False
    outer, inner = (np.delete(each, np.abs(normal).argmax(), axis=1) for each in (outline, ring))
    return bool(shapely.intersects_xy(shapely.Polygon(outer), *inner.T).all())


def _turned(face: Face) -> Face:
    return [ring[::-1] for ring in face]


def _turn_alike(faces: list[Face]) -> None:
    """Every other triangle of a strip faces the wrong way. Neighbours must run their edge apart."""
    sides: dict[tuple[int, int], list[tuple[int, bool]]] = defaultdict(list)
    for index, face in enumerate(faces):
        for ring in face:
            for one, other in zip(ring, ring[1:] + ring[:1], strict=True):
                sides[min(one, other), max(one, other)].append((index, one < other))
    neighbours = defaultdict(list)
    for (one, way), (other, other_way) in (each for each in sides.values() if len(each) == 2):
        neighbours[one].append((other, way == other_way))
        neighbours[other].append((one, way == other_way))
    is_turned: dict[int, bool] = {}
    for first in range(len(faces)):
        waiting = [(first, False)]
        while waiting:
            index, turn = waiting.pop()
            if index not in is_turned:
                is_turned[index] = turn
                waiting += [(other, turn != clashes) for other, clashes in neighbours[index]]
    faces[:] = [_turned(face) if is_turned[index] else face for index, face in enumerate(faces)]
