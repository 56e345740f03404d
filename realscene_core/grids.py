"""Tile grids: quadtrees with one top-left origin, rows counted from the top."""

import math
from dataclasses import astuple, dataclass
from functools import reduce
from hashlib import blake2b
from typing import NamedTuple

from realscene_core import antimeridian
from realscene_core import crs as systems
from realscene_core.crs import CGCS2000, WEB_MERCATOR, WGS84, Bounds
from realscene_core.once import cached_property

OGC_PIXEL_METRES = 0.00028
MERCATOR_EDGE = math.pi * systems.EARTH_RADIUS
# Keeps a box that ends on a tile's edge out of the next tile.
_EDGE = 1e-9


class Tile(NamedTuple):
    grid: "Grid"
    level: int
    col: int
    row: int

    @property
    def bounds(self) -> Bounds:
        span = self.grid.span(self.level)
        west, north = self.grid.left + self.col * span, self.grid.top - self.row * span
        return Bounds(west, north - span, west + span, north)

    @property
    def view(self) -> "View":
        return View(self.grid.crs, self.bounds, self.grid.tile_size, self.grid.tile_size)


class View(NamedTuple):
    """A picture of the ground: a tile, or a WMS map."""

    crs: str
    bounds: Bounds
    width: int
    height: int

    def position(self, column: float, row: float) -> tuple[float, float]:
        """The coordinates at a pixel position; (0.5, 0.5) is the first pixel's centre."""
        west, south, east, north = self.bounds
        return west + column * (east - west) / self.width, north - row * (
            north - south
        ) / self.height

    def turns(self, reach: Bounds) -> list["View"]:
        """The view, and itself once round the earth either way where it then meets `reach`."""
        views, turn = [self], antimeridian.period(self.crs)
        west, east = reach.west * turn / 360, reach.east * turn / 360
        for shift in (turn, -turn) if turn else ():
            # A hair's overlap is the rounding of a tile's edge.
            if min(self.bounds.east + shift - west, east - self.bounds.west - shift) > turn * 1e-12:
                views.append(self._replace(bounds=self.bounds.moved(shift)))
        return views


class TileRange(NamedTuple):
    """Inclusive limits."""

    min_col: int
    min_row: int
    max_col: int
    max_row: int

    @property
    def size(self) -> int:
        return (self.max_col - self.min_col + 1) * (self.max_row - self.min_row + 1)

    def holds(self, col: int, row: int) -> bool:
        return self.min_col <= col <= self.max_col and self.min_row <= row <= self.max_row


@dataclass(frozen=True, eq=False)
class Grid:
    """`columns`, `rows` and `first_resolution` describe `first_level`; each next level halves."""

    name: str
    title: str
    crs: str
    left: float
    top: float
    first_resolution: float
    columns: int
    rows: int
    first_level: int = 0
    last_level: int = 24
    tile_size: int = 256

    @cached_property
    def key(self) -> str:
        """Equal for grids whose tiles are the same, whatever their names."""
        return blake2b(repr(astuple(self)[2:]).encode(), digest_size=4).hexdigest()

    @property
    def levels(self) -> range:
        return range(self.first_level, self.last_level + 1)

    @property
    def bounds(self) -> Bounds:
        span = self.span(self.first_level)
        return Bounds(
            self.left, self.top - span * self.rows, self.left + span * self.columns, self.top
        )

    def resolution(self, level: int) -> float:
        """CRS units per pixel."""
        return math.ldexp(self.first_resolution, self.first_level - level)

    def span(self, level: int) -> float:
        return self.resolution(level) * self.tile_size

    def matrix_size(self, level: int) -> tuple[int, int]:
        """Columns and rows."""
        depth = level - self.first_level
        return self.columns << depth, self.rows << depth

    def scale_denominator(self, level: int, dpi: float | None = None) -> float:
        pixel = 0.0254 / dpi if dpi else OGC_PIXEL_METRES
        return self.resolution(level) * systems.metres_per_unit(self.crs) / pixel

    def level_for(self, resolution: float) -> int:
        """The first level that is as fine as `resolution`, give or take a few percent."""
        depth = math.ceil(math.log2(self.first_resolution / max(resolution, 1e-12)) - 0.05)
        return min(self.first_level + max(depth, 0), self.last_level)

    def level_for_ground(self, metres: float, latitude: float) -> int:
        """`level_for` a pixel size measured on the ground."""
        units = metres / systems.metres_per_unit(self.crs)
        if self.crs == WEB_MERCATOR:
            units /= math.cos(math.radians(min(abs(latitude), systems.MERCATOR_LATITUDE)))
        return self.level_for(units)

    def parts(self, extent: Bounds) -> list[Bounds]:
        """What an extent in degrees covers of the grid, in its CRS: across 180°, both its ends."""
        own = systems.transform_bounds(self.crs, CGCS2000, self.bounds)
        shared = antimeridian.overlaps(own, extent) if own else []
        boxes = (systems.transform_bounds(CGCS2000, self.crs, each) for each in shared)
        return [part for box in boxes if box and (part := box.intersection(self.bounds))]

    def project(self, extent: Bounds) -> Bounds | None:
        """The box of the grid around `parts`."""
        parts = self.parts(extent)
        return reduce(Bounds.union, parts) if parts else None

    def frame(self, extent: Bounds) -> Bounds | None:
        """The box to look at an extent in, which runs past the grid's edge if that crosses 180°."""
        parts = sorted(self.parts(extent), reverse=True)
        if len(parts) == 2:
            parts[1] = parts[1].moved(antimeridian.period(self.crs))
        return reduce(Bounds.union, parts) if parts else None

    def ranges(self, parts: list[Bounds], level: int) -> list[TileRange]:
        """The tiles of `parts`, each of them once."""
        found = sorted(self.tiles_in(part, level) for part in parts)
        if len(found) > 1 and found[0].max_col >= found[1].min_col:
            return [self.tiles_in(reduce(Bounds.union, parts), level)]
        return found

    def tiles_in(self, bounds: Bounds, level: int) -> TileRange:
        """The tiles that a box in the grid's CRS touches, kept inside the matrix."""
        span = self.span(level)
        columns, rows = self.matrix_size(level)

        def indexes(start: float, end: float, count: int) -> tuple[int, int]:
            first = min(max(math.floor(start / span + _EDGE), 0), count - 1)
            return first, min(max(math.floor(end / span - _EDGE), first), count - 1)

        min_col, max_col = indexes(bounds.west - self.left, bounds.east - self.left, columns)
        min_row, max_row = indexes(self.top - bounds.north, self.top - bounds.south, rows)
        return TileRange(min_col, min_row, max_col, max_row)


def within_mercator(extent: Bounds) -> Bounds:
    """Without the latitudes that Web Mercator lacks, unless it has no others."""
    limit = systems.MERCATOR_LATITUDE
    return extent.intersection(extent._replace(south=-limit, north=limit)) or extent


def _mercator(name: str, title: str, last_level: int = 24, size: int = 256) -> Grid:
    edge = MERCATOR_EDGE
    return Grid(name, title, WEB_MERCATOR, -edge, edge, 2 * edge / size, 1, 1, 0, last_level, size)


def _geographic(name: str, title: str, crs: str, first_level: int, size: int = 256) -> Grid:
    return Grid(name, title, crs, -180.0, 90.0, 180 / size, 2, 1, first_level, 23, size)


WEB_MERCATOR_QUAD = _mercator("WebMercatorQuad", "Web Mercator")
CGCS2000_QUAD = _geographic("CGCS2000Quad", "CGCS2000", CGCS2000, 0)
WORLD_CRS84_QUAD = _geographic("WorldCRS84Quad", "WGS 84", WGS84, 0)

BUILT_IN = (
    WEB_MERCATOR_QUAD,
    CGCS2000_QUAD,
    WORLD_CRS84_QUAD,
    _geographic("c", "天地图经纬度投影", CGCS2000, 1),
    _mercator("w", "天地图球面墨卡托投影"),
    _geographic("t", "经纬直投 512", CGCS2000, 1, 512),
    _geographic("lt", "天地图经纬直投 512", CGCS2000, 1, 512),
    _mercator("wt", "天地图墨卡托 512", 23, 512),
)

ALIASES = {
    "epsg:3857": "WebMercatorQuad",
    "epsg:900913": "WebMercatorQuad",
    "googlemapscompatible": "WebMercatorQuad",
    "epsg:4326": "WorldCRS84Quad",
    "epsg:4490": "CGCS2000Quad",
}
"""Names that other servers' clients use, in lower case."""
