"""Buffer geometry in degrees by metres on the ground."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import shapely
from pyproj import Geod
from shapely.affinity import translate
from shapely.geometry.base import BaseGeometry

from realscene_core.crs import WORLD, Floats
from realscene_core.geometry import bounded

MAX_METRES = 2_000_000
_ELLIPSOID = Geod(ellps="GRS80")
# Within a piece this many degrees across, a projection about its centre errs by 1 in 10,000.
_PIECE_DEGREES = 3
_STEP_DEGREES, _STEP_METRES = 0.02, 5000


def buffered(shape: BaseGeometry, metres: float) -> BaseGeometry:
    added = shape.length / _STEP_DEGREES
    return bounded("distance", partial(_buffered, metres=metres), shape, vertices=added)


def _buffered(shape: BaseGeometry, metres: float) -> BaseGeometry:
    grown = [_around(piece, metres) for piece in _pieces(shape)]
    whole: BaseGeometry = grown[0] if len(grown) == 1 else shapely.union_all([shape, *grown])
    if whole.bounds[0] >= -180 and whole.bounds[2] <= 180:
        return whole
    turns = [translate(whole, degrees) for degrees in (-360, 0, 360)]
    return shapely.union_all(shapely.intersection(turns, shapely.box(*WORLD)))


def _pieces(shape: BaseGeometry) -> Iterator[BaseGeometry]:
    """Small parts of the shape's outline, or the shape itself if it is small."""
    west, south, east, north = shape.bounds
    if max(east - west, north - south) <= _PIECE_DEGREES:
        yield shape
        return
    parts = shapely.get_parts(shapely.get_parts(shape))
    outline = np.where(shapely.get_dimensions(parts) == 2, shapely.boundary(parts), parts)
    x, y = np.meshgrid(
        np.arange(west, east + _PIECE_DEGREES, _PIECE_DEGREES),
        np.arange(south, north + _PIECE_DEGREES, _PIECE_DEGREES),
    )
    cells = shapely.box(x, y, x + _PIECE_DEGREES, y + _PIECE_DEGREES).ravel()
    in_parts, in_cells = shapely.STRtree(cells).query(outline, "intersects")
    cut = shapely.intersection(outline[in_parts], cells[in_cells])
    for cell in np.unique(in_cells):
        yield shapely.geometrycollections(cut[in_cells == cell])


def _around(piece: BaseGeometry, metres: float) -> BaseGeometry:
    """The buffer in an azimuthal equidistant projection about the piece's centre."""
    west, south, east, north = piece.bounds
    lon, lat = (west + east) / 2, min(max((south + north) / 2, -90), 90)

    def to_metres(points: Floats) -> Floats:
        lons, lats = np.full(len(points), lon), np.full(len(points), lat)
        xs, ys = points[:, 0].tolist(), points[:, 1].clip(-90, 90).tolist()
        bearings, _back, lengths = _ELLIPSOID.inv(lons.tolist(), lats.tolist(), xs, ys)
        angles = np.radians(bearings)
        return np.column_stack([np.sin(angles) * lengths, np.cos(angles) * lengths])

    def to_degrees(points: Floats) -> Floats:
        lons, lats = np.full(len(points), lon), np.full(len(points), lat)
        x, y, _back = _ELLIPSOID.fwd(
            lons, lats, np.degrees(np.arctan2(*points.T)), np.hypot(*points.T)
        )
        return np.column_stack([(x - lon + 180) % 360 - 180 + lon, y])

    flat = shapely.transform(shapely.segmentize(piece, _STEP_DEGREES), to_metres)
    grown = shapely.buffer(flat, metres, quad_segs=32)
    step = max(_STEP_METRES, metres * math.pi / 64)
    result = shapely.transform(shapely.segmentize(grown, step), to_degrees)
    for pole in (-90.0, 90.0):
        if grown.contains(shapely.points(to_metres(np.array([[lon, pole]])))[0]):
            ring = shapely.get_coordinates(result.convex_hull)
            ring = ring[np.argsort(ring[:, 0])]
            ends = [(lon + 180, ring[-1, 1]), (lon + 180, pole), (lon - 180, pole)]
            result = shapely.MultiPoint([*ring, *ends, (lon - 180, ring[0, 1])]).convex_hull
    return shapely.make_valid(result, method="structure", keep_collapsed=False) | piece
