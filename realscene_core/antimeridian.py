"""Data across 180°.

An extent has its west in [-180, 180) and runs east from there, so that the east of one that
crosses is beyond 180. Geometry in degrees stays within ±180, and `seam` cuts it there.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.geometry.base import BaseGeometry

from realscene_core import crs as systems
from realscene_core.crs import WORLD, Bounds, Floats

TURNS = (0, 360, -360)


@lru_cache(maxsize=256)
def period(crs: str) -> float:
    """Once round the earth, in a system whose x runs on past 180°; 0 in any other."""
    if crs == systems.WEB_MERCATOR:
        return 360 * systems.METRES_PER_DEGREE
    return 360 if systems.is_geographic(crs) else 0


def nearest(x: Any, middle: Any = 0, turn: float = 360) -> Any:
    """Longitudes moved by whole turns, to within half a turn of `middle`."""
    with np.errstate(invalid="ignore"):
        return x - turn * np.round((x - middle) / turn)


def centre(extent: Bounds) -> tuple[float, float]:
    """With a longitude within ±180."""
    x, y = extent.centre
    return x - 360 if x > 180 else x, y


def gathered(boxes: Any) -> Floats:
    """Rows of extents, the western ones moved past 180 if all then fit in a hemisphere."""
    rows = np.array(boxes, dtype=float).reshape(-1, 4)
    if rows[:, 2].max() - rows[:, 0].min() <= 180:
        return rows
    moved = rows + (rows[:, :1] < 0) * np.array([360, 0, 360, 0])
    return moved if moved[:, 2].max() - moved[:, 0].min() <= 180 else rows


def enclosing(rows: Floats) -> Bounds:
    """The box around rows of boxes, as they stand."""
    return Bounds(*rows[:, :2].min(axis=0).tolist(), *rows[:, 2:].max(axis=0).tolist())


def union(extents: Iterable[Any]) -> Bounds:
    """The extent of one or more. Those that need more than a hemisphere do not wrap."""
    return enclosing(gathered(list(extents))).as_extent()


def extent_of(shapes: Any) -> Bounds:
    """Of a geometry in degrees that may have been cut, or of several."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return union(shapely.bounds(parts[~shapely.is_empty(parts)]))


def overlaps(frame: Bounds, box: Bounds) -> list[Bounds]:
    """The parts of a box of degrees that lie in `frame`, with the frame's longitudes."""
    is_plain = min(frame.west, box.west) >= -180 and max(frame.east, box.east) <= 180
    if not is_plain and box.width >= 360:
        box, is_plain = box._replace(west=frame.west, east=frame.east), True
    if is_plain:
        return [part] if (part := frame.intersection(box)) else []
    parts = [part for turn in TURNS if (part := frame.intersection(box.moved(turn)))]
    return [part for part in parts if part.width] or parts[:1]


def intersection(one: Bounds, other: Bounds) -> Bounds | None:
    """The extent of what two boxes of degrees share."""
    parts = overlaps(one, other)
    return union(part.as_extent() for part in parts) if parts else None


def split(box: Bounds) -> list[Bounds]:
    """Its one or two parts within ±180."""
    return overlaps(WORLD, box)


def unbroken(extent: Bounds) -> Bounds:
    """For TileJSON and MBTiles, whose bounds must not wrap: all longitudes if it crosses."""
    return extent._replace(west=-180.0, east=180.0) if extent.crosses else extent


def shape_of(extent: Bounds) -> BaseGeometry:
    """As geometry within ±180. An extent may be a single point."""
    boxes = [shapely.MultiPoint([part[:2], part[2:]]).envelope for part in split(extent)]
    return boxes[0] if len(boxes) == 1 else shapely.union_all(boxes)


def part_in(area: BaseGeometry, box: Bounds) -> BaseGeometry:
    """What a box of degrees holds of an area, in one piece across 180°."""
    frame = shapely.box(*box)
    if box.width >= 360 or (box.west >= -180 and box.east <= 180):
        return area & frame
    return shapely.union_all([translate(area, turn) & frame for turn in TURNS])
