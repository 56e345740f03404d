"""Which tiles an order means, cut into numbered blocks that processes can share."""

import math
import re
from bisect import bisect_right
from collections.abc import Mapping
from itertools import accumulate, product, starmap
from typing import Any

import numpy as np
import shapely
from django.utils.translation import gettext as _
from shapely.geometry.base import BaseGeometry

from catalog.models import Layer
from realscene_core import antimeridian, crs, geometry, images
from realscene_core.crs import Bounds
from realscene_core.errors import BadRequest, InvalidParameter, excerpt
from realscene_core.grids import Tile, TileRange
from realscene_core.once import cached_property
from realscene_core.params import Params, not_one_of
from tiles import grids
from tiles.sources import TileSource

TILED_TYPES = ("WVTS", "WMTS", "WTTS")
MAX_TILES = 1_000_000_000

_BLOCK_SIDE = 8
_COUNTED_SINGLY = 20_000
_ZOOM = re.compile(r"([0-9]{1,2})(?:\s*(?:[-–~:,]|\.\.)\s*([0-9]{1,2}))?")
_OWN_MEMBERS = ("zoom", "area", "tileMatrixSet", "format")

Order = Mapping[str, Any]
"""`zoom` ("10-16"), `area` (a box in degrees, or GeoJSON), `tileMatrixSet`, `format`, and whatever
chooses the layer's variant in a tile request. Each has a default."""


class Plan:
    def __init__(self, layer: Layer, order: Order) -> None:
        self.source: TileSource = layer.source
        params = Params(order)
        known = (*_OWN_MEMBERS, *getattr(self.source, "variant_parameters", ()))
        for name in params.values.keys() - {each.lower() for each in known}:
            if name in params:
                raise not_one_of(name, name, known[len(_OWN_MEMBERS) :] or ["-"])
        self.grid = grids.requested_grid(params, self.source.default_grid)
        wanted = images.choose_format(params.text("format"), self.source.formats)
        # Both names of vector tiles share one cached tile.
        self.format = "mvt" if wanted == "pbf" else wanted
        self.variant = self.source.variant(params)
        self.levels = self._requested_levels(params.text("zoom"))
        self.extent, self._shape = self._requested_area(params)
        parts = self.grid.parts(self.extent)
        if not parts:
            raise BadRequest(_("The layer has no data in this area of the grid."), locator="area")
        self._ranges = [
            (level, tiles) for level in self.levels for tiles in self.grid.ranges(parts, level)
        ]
        if sum(tiles.size for _level, tiles in self._ranges) > MAX_TILES:
            reason = _("that is more than %s tiles. Choose fewer levels or a smaller area.")
            raise InvalidParameter("zoom", reason % f"{MAX_TILES:,}")
        counts = (math.prod(_blocks_in(tiles)) for _level, tiles in self._ranges)
        *self._first_blocks, self.block_count = accumulate(counts, initial=0)

    def _requested_levels(self, text: str) -> range:
        if not text:
            return self.source.levels(self.grid)
        match = _ZOOM.fullmatch(text)
        levels = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not levels or levels[0] not in self.grid.levels or levels[-1] not in self.grid.levels:
            reason = _("%(value)s is not a level, or a range of levels, in %(first)d-%(last)d.")
            ends = {"first": self.grid.first_level, "last": self.grid.last_level}
            raise InvalidParameter("zoom", reason % {"value": excerpt(text), **ends})
        return levels

    def _requested_area(self, params: Params) -> tuple[Bounds, BaseGeometry | None]:
        """Its extent in degrees, and unless it is a box, its shape in the grid's CRS."""
        extent, given = self.source.extent, params.raw("area")
        if given is None:
            return extent, None
        shape = None
        if isinstance(given, dict) or str(given).lstrip().startswith("{"):
            shape = geometry.read_footprint("area", given) & antimeridian.shape_of(extent)
            shared = None if shape.is_empty else antimeridian.extent_of(shape)
        else:
            shared = antimeridian.intersection(extent, _box(params))
        if shared is None:
            reason = _("it lies outside the layer, which covers %s.")
            edges = ",".join(f"{edge:.4f}" for edge in extent.written)
            raise InvalidParameter("area", reason % edges)
        if shape is not None:
            # Straight edges in degrees are curves in a projection.
            dense = shapely.segmentize(shape, max(shape.length / 1000, 1e-9))
            shape = geometry.reproject(dense, crs.CGCS2000, self.grid.crs)
            shapely.prepare(shape)
        return shared, shape

    @cached_property
    def tile_count(self) -> int:
        """Exact for a box. For the fine levels of a shape it follows from area and outline."""
        return sum(starmap(self._count, self._ranges))

    def _count(self, level: int, tiles: TileRange) -> int:
        if self._shape is None:
            return tiles.size
        if tiles.size <= _COUNTED_SINGLY:
            return len(self._tiles(level, tiles))
        span = self.grid.span(level)
        first, last = (Tile(self.grid, level, *place).bounds for place in (tiles[:2], tiles[2:]))
        parts = shapely.get_parts(self._shape)
        parts = parts[shapely.intersects(shapely.envelope(parts), shapely.box(*first.union(last)))]
        length, area = shapely.length(parts).sum(), shapely.area(parts).sum()
        on_outline = length / span * (2 if area else 4) / np.pi
        return min(round(float(area / span**2 + on_outline)), tiles.size)

    def block(self, number: int) -> list[Tile]:
        """Neighbours, which are drawn from the same parts of the same files."""
        index = bisect_right(self._first_blocks, number) - 1
        level, tiles = self._ranges[index]
        down, across = divmod(number - self._first_blocks[index], _blocks_in(tiles)[0])
        col, row = tiles.min_col + across * _BLOCK_SIDE, tiles.min_row + down * _BLOCK_SIDE
        last = min(col + _BLOCK_SIDE - 1, tiles.max_col), min(row + _BLOCK_SIDE - 1, tiles.max_row)
        return self._tiles(level, TileRange(col, row, *last))

    def _tiles(self, level: int, tiles: TileRange) -> list[Tile]:
        rows = range(tiles.min_row, tiles.max_row + 1)
        columns = range(tiles.min_col, tiles.max_col + 1)
        found = [Tile(self.grid, level, col, row) for row, col in product(rows, columns)]
        if self._shape is None:
            return found
        boxes = shapely.box(*np.array([tile.bounds for tile in found]).T)
        return [found[i] for i in np.flatnonzero(shapely.intersects(self._shape, boxes))]

    def part(self, number: int, count: int) -> range:
        """The blocks of one of `count` parts."""
        return range(self.block_count * number // count, self.block_count * (number + 1) // count)


def _blocks_in(tiles: TileRange) -> tuple[int, int]:
    """Across and down."""
    columns, rows = tiles.max_col - tiles.min_col, tiles.max_row - tiles.min_row
    return columns // _BLOCK_SIDE + 1, rows // _BLOCK_SIDE + 1


def _box(params: Params) -> Bounds:
    numbers = " ".join(params.items("area")).split()
    try:
        box = Bounds.read(*map(float, numbers))
        if -360 <= box.west <= box.east <= 360 and -90 <= box.south <= box.north <= 90:
            return box
    except (ValueError, TypeError):
        pass
    reason = _("%s is neither west,south,east,north in degrees nor GeoJSON.")
    raise InvalidParameter("area", reason % excerpt(",".join(numbers)))
