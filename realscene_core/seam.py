"""Geometry at 180°: followed across it, cut there as RFC 7946 has it, and mended again."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.affinity import translate
from shapely.geometry.base import BaseGeometry

from realscene_core import antimeridian
from realscene_core import crs as systems
from realscene_core.bounds import ROUNDING_DEGREES
from realscene_core.crs import CGCS2000, Floats

Shapes = NDArray[np.object_]

_EDGE = 180 + ROUNDING_DEGREES
_MULTIPLE = (shapely.MultiPoint, shapely.MultiLineString, shapely.MultiPolygon)
_HALVINGS = 40
# In degrees, an edge that ends this near to 180° on both sides was not meant to go round.
_NEAR = 5


def wide(shapes: Shapes) -> list[int]:
    """The indexes of those that span more than a hemisphere."""
    corners = shapely.bounds(shapes)
    is_wide = np.isfinite(corners).all(axis=1) & (corners[:, 2] > corners[:, 0] + 180)
    return list(np.flatnonzero(is_wide).tolist())


def followed(shape: BaseGeometry, source: systems.System) -> BaseGeometry:
    """A geometry of `source` in degrees, which run on past 180 where an edge crosses."""
    return _by_paths(shape, partial(_followed, source))


def _followed(source: systems.System, points: Floats, is_ring: bool) -> Floats:
    def move(some: Floats) -> Floats:
        return np.column_stack([*systems.transform(source, CGCS2000, *some.T[:2]), some[:, 2:]])

    moved = move(points)
    leaps = np.round(np.diff(moved[:, 0]) / 360)
    at = np.flatnonzero(leaps)
    # An edge of a world map may really go the long way, and then its middle lies between its ends.
    ends, middles = np.sort([moved[at, 0], moved[at + 1, 0]], axis=0), points[at] + points[at + 1]
    x = move(middles / 2)[:, 0]
    leaps[at[(x > ends[0] + ROUNDING_DEGREES) & (x < ends[1] - ROUNDING_DEGREES)]] = 0
    if not leaps.any() or (is_ring and leaps.sum()):
        return moved
    # Where it crosses becomes a vertex, so that the cut lies on the edge as it was drawn.
    at = np.flatnonzero(leaps * (np.abs([moved[:-1, 0], moved[1:, 0]]).max(axis=0) < 180))
    near, far, side = points[at], points[at + 1], np.sign(moved[at, 0])
    for _step in range(_HALVINGS):
        middles = (near + far) / 2
        is_near = (np.sign(move(middles)[:, 0]) == side)[:, None]
        near, far = np.where(is_near, middles, near), np.where(is_near, far, middles)
    turns = np.append(0, leaps.cumsum())
    crossings = move(near)
    crossings[:, 0] = 180 * side - 360 * turns[at]
    moved[:, 0] -= 360 * turns
    return np.insert(moved, at + 1, crossings, axis=0)


def without_leaps(shape: BaseGeometry) -> BaseGeometry:
    """Take an edge from 179.9 to -179.9 the short way. A box around the world stays as it is."""

    def path(points: Floats, is_ring: bool) -> Floats:
        steps = np.diff(points[:, 0])
        is_leap = (np.abs(steps) > 360 - 2 * _NEAR) & (np.abs(steps) < 360 - 1e-9)
        leaps = np.sign(steps) * is_leap
        if not (is_ring and leaps.sum()):
            points[1:, 0] -= 360 * leaps.cumsum()
        return points

    short = _by_paths(shape, path)
    west, south, east, north = antimeridian.extent_of(short)
    is_world_box = east - west <= 2 * _NEAR < north - south
    return shape if is_world_box or shapely.equals_exact(short, shape) else short


def _by_paths(shape: Any, path: Callable[[Floats, bool], Floats]) -> BaseGeometry:
    def points(line: Any) -> Floats:
        coordinates = shapely.get_coordinates(line, include_z=line.has_z)
        return path(coordinates, isinstance(line, shapely.LinearRing))

    if shape.is_empty:
        return shape
    if hasattr(shape, "geoms"):
        return type(shape)([_by_paths(part, path) for part in shape.geoms])
    if not isinstance(shape, shapely.Polygon):
        return type(shape)(points(shape))
    shell, *holes = map(points, shapely.get_rings(shape))
    middle = (shell[:, 0].min() + shell[:, 0].max()) / 2
    for hole in holes:
        hole[:, 0] -= 360 * np.round((hole[:, 0].mean() - middle) / 360)
    return shapely.Polygon(shell, holes)


def is_beyond(shapes: Any) -> Any:
    """Whether a geometry in degrees, or each of some, reaches past 180°."""
    corners = shapely.bounds(shapes)
    return (corners[..., 0] < -_EDGE) | (corners[..., 2] > _EDGE)


def cut_all(shapes: Shapes) -> None:
    """`cut` each in place."""
    beyond = np.flatnonzero(is_beyond(shapes))
    west, _south, east, _north = shapely.bounds(shapes[beyond]).T
    for turn, rows in ((-360, beyond[west >= 180]), (360, beyond[east <= -180])):
        shapes[rows] = moved_by(shapes[rows], turn)
    for index in beyond[(west < 180) & (east > -180)]:
        shapes[index] = cut(shapes[index])


def cut(shape: BaseGeometry) -> BaseGeometry:
    """With whatever lies past 180° cut off, and moved round the earth."""
    if not is_beyond(shape):
        return shape
    if isinstance(shape, shapely.GeometryCollection):
        return shapely.GeometryCollection(list(map(cut, shape.geoms)))
    dimension = int(shapely.get_dimensions(shape))
    pieces = [piece for part in shapely.get_parts(shape) for piece in _pieces(part, dimension)]
    if len(pieces) == 1 and not hasattr(shape, "geoms"):
        return pieces[0]
    whole: BaseGeometry = _MULTIPLE[dimension](pieces)
    return whole if dimension < 2 or whole.is_valid else shapely.union_all(pieces)


def _pieces(part: BaseGeometry, dimension: int) -> list[BaseGeometry]:
    turned = [translate(part, turn) for turn in antimeridian.TURNS]
    if within := [each for each in turned if not is_beyond(each)]:
        return within[:1]
    cuts = shapely.intersection(shapely.make_valid(turned), shapely.box(-180, -91, 180, 91))
    parts = shapely.get_parts(shapely.get_parts(cuts))
    return [each for each in parts if shapely.get_dimensions(each) == dimension and each.length]


def mended(shapes: Shapes) -> Shapes:
    """With those that lie on both sides of 180° in one piece again, which runs on past it."""
    if indexes := wide(shapes):
        shapes = shapes.copy()
    for index in indexes:
        if antimeridian.extent_of(shapes[index]).crosses:
            parts = shapely.get_parts(shapely.get_parts(shapes[index]))
            western = shapely.bounds(parts)[:, 0] < 0
            parts[western] = moved_by(parts[western], 360)
            if isinstance(shapes[index], shapely.MultiLineString):
                shapes[index] = shapely.line_merge(shapely.multilinestrings(parts), directed=True)
            elif shapes[index].area:
                shapes[index] = shapely.union_all(parts)
            else:
                shapes[index] = type(shapes[index])(list(parts))
    return shapes


def moved_by(shapes: Shapes, turn: float) -> Shapes:
    def move(points: Floats) -> Floats:
        points[:, 0] += turn
        return points

    moved: Shapes = shapely.transform(shapes, move, include_z=None)
    return moved
