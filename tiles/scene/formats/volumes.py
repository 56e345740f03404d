"""Where the bounding volumes of 3D Tiles lie on the earth."""

import itertools
import math
from typing import Any

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from realscene_core import antimeridian, seam
from realscene_core.crs import WORLD, Bounds, Floats, from_ecef, to_ecef
from tiles.scene.writing.frames import Frame, transformed

Tile = dict[str, Any]

IDENTITY = np.eye(4)
_SIGNS = np.array(list(itertools.product((-1, 1), repeat=3)), dtype=float)
# Corners and the middles of edges and faces, since the edges of a large box bend in degrees.
_LATTICE = np.array(list(itertools.product((-1, 0, 1), repeat=3)), dtype=float)
_SURFACE_METRES = (6.2e6, 6.6e6)
_CONTINENT_METRES = 2e6


def matrix_of(tile: Tile, parent: Floats = IDENTITY) -> Floats:
    """From a tile's own frame to earth-centred metres."""
    own = tile.get("transform")
    return parent if own is None else parent @ np.array(own, dtype=float).reshape(4, 4).T


def _points(volume: dict[str, Any], matrix: Floats, pattern: Floats) -> Floats | None:
    """Earth-centred points around a box or a sphere."""
    if "box" in volume:
        box = np.array(volume["box"], dtype=float).reshape(4, 3)
        return transformed(box[0] + pattern @ box[1:], matrix)
    if "sphere" not in volume:
        return None
    *middle, radius = map(float, volume["sphere"])
    centre = transformed(np.array([middle]), matrix)
    radius *= float(np.linalg.norm(matrix[:3, :3], axis=0).max())
    longitude, latitude, _height = from_ecef(centre[0])
    axes = Frame(float(longitude), float(latitude)).matrix[:3, :3].T
    return np.asarray(centre + pattern * radius @ axes)


def footprint(volume: dict[str, Any], matrix: Floats) -> BaseGeometry | None:
    """In degrees; None for a volume that is not on the earth, or is of an unknown kind."""
    if "region" in volume:
        west, south, east, north = np.degrees(np.array(volume["region"], dtype=float)[:4])
        if not (np.abs([west, south, east, north]) <= (180.001, 90.001) * 2).all():
            return None
        if west > east:
            halves = shapely.box([west, -180], south, [180, east], north)
            return shapely.multipolygons(halves)
        return shapely.box(west, south, east, north)
    points = _points(volume, matrix, _LATTICE)
    if points is None or not np.isfinite(points).all():
        return None
    centre = points.mean(axis=0)
    reach = np.linalg.norm(points - centre, axis=1).max()
    distance = np.linalg.norm(centre)
    if not _SURFACE_METRES[0] - reach <= distance <= _SURFACE_METRES[1] + reach:
        return None
    longitude, latitude, _height = from_ecef(points)
    if reach > _CONTINENT_METRES:
        return shapely.box(*WORLD)
    box = Bounds.around(longitude, latitude)
    if box.width > 180:
        return shapely.box(-180, box.south, 180, box.north)
    longitude = antimeridian.nearest(longitude, box.centre[0])
    return seam.cut(shapely.multipoints(np.column_stack([longitude, latitude])).convex_hull)


def corners(volume: dict[str, Any], matrix: Floats) -> Floats:
    """Earth-centred points whose box holds the volume, but for the bulge of a large region."""
    if "region" in volume:
        west, south, east, north, low, high = map(float, volume["region"])
        east += math.tau * (east < west)
        angles = np.degrees([np.linspace(west, east, 5), np.linspace(south, north, 5)])
        return to_ecef(*np.meshgrid(*angles, [low, high])).reshape(-1, 3)
    points = _points(volume, matrix, _SIGNS)
    if points is None:
        raise KeyError("boundingVolume")
    return points


def height_range(volume: dict[str, Any], matrix: Floats) -> tuple[float, float]:
    if "region" in volume:
        return float(volume["region"][4]), float(volume["region"][5])
    points = _points(volume, matrix, _LATTICE)
    heights = np.zeros(1) if points is None else from_ecef(points)[2]
    return float(heights.min()), float(heights.max())


def subdivided(volume: dict[str, Any], level: int, cell: tuple[int, ...]) -> dict[str, Any]:
    """The volume of a tile of an implicit tree, whose `cell` is (x, y) or (x, y, z)."""
    share = 0.5**level
    if "region" in volume:
        region = list(volume["region"])
        crosses = region[2] < region[0]
        region[2] += math.tau * crosses
        for index, (low, high) in zip(cell, ((0, 2), (1, 3), (4, 5)), strict=False):
            step = (region[high] - region[low]) * share
            region[low], region[high] = region[low] + index * step, region[low] + (index + 1) * step
        if crosses:
            region[0:3:2] = antimeridian.nearest(np.array(region[0:3:2]), 0, math.tau).tolist()
        return {"region": region}
    if "box" not in volume:
        return volume
    box = np.array(volume["box"], dtype=float).reshape(4, 3)
    for axis, index in enumerate(cell, 1):
        box[0] += box[axis] * ((2 * index + 1) * share - 1)
        box[axis] *= share
    return {"box": box.ravel().tolist()}
