"""Serve raster MBTiles: as stored where a request matches them, else redrawn."""

import io
import math
from itertools import product
from typing import Any

from django.utils.translation import gettext as _
from PIL import Image

from catalog.calls import Call
from catalog.models import Layer
from realscene_core import crs, images
from realscene_core.crs import Bounds
from realscene_core.errors import NotFound
from realscene_core.grids import BUILT_IN, Grid, Tile, TileRange, View
from tiles.mbtiles import utfgrid
from tiles.mbtiles.tileset import Tileset
from tiles.raster import warp
from tiles.raster.scenes import Scene, footprint
from tiles.sources import PictureSource, Variant

MAX_TILES_READ = 1024
_MOSAIC_SIDE = 3072


class MBTilesSource(PictureSource):
    def __init__(self, layer: Layer) -> None:
        super().__init__(layer)
        self.tileset = tileset = Tileset(layer.dataset)
        as_stored = filter(self._is_cut_like, (tileset.named_grid, *BUILT_IN))
        self.default_grid = next(as_stored, tileset.named_grid)
        self.formats = tuple(dict.fromkeys((tileset.format, *images.PICTURE_FORMATS)))
        self.has_grids = bool(tileset.details.get("has_grids"))

    def _is_cut_like(self, grid: Grid) -> bool:
        is_alike = self.tileset.level_of(Tile(grid, grid.first_level, 0, 0)) is not None
        return is_alike and grid.tile_size == self.tileset.grid.tile_size

    def levels(self, grid: Grid) -> range:
        own, latitude = self.tileset.grid, self.extent.centre[1]
        metres = own.resolution(self.tileset.levels[-1]) * crs.metres_per_unit(own.crs)
        if own.crs == crs.WEB_MERCATOR:
            metres *= math.cos(math.radians(latitude))
        return range(grid.first_level, grid.level_for_ground(metres, latitude) + 1)

    def stored(self, tile: Tile, variant: Variant, format_name: str) -> bytes | None:
        level = self.tileset.level_of(tile)
        if level is None:
            return None
        content = self.tileset.read(level, tile.col, tile.row)
        if not content and self.layer.style.get("not_found"):
            raise NotFound(_("The layer has no such tile."))
        if not content or tile.grid.tile_size != self.tileset.grid.tile_size:
            return None
        return content if images.sniff_format(content) == format_name else None

    def draw(self, view: View, variant: Variant) -> Image.Image | None:
        grid = self.tileset.grid
        shown = view.bounds.intersection(footprint(self.extent, view.crs) or view.bounds)
        seen = shown and crs.transform_bounds(view.crs, grid.crs, shown, steps=9)
        own = self.footprint(grid)
        shared = seen and own and seen.intersection(own)
        if not (shown and seen and shared) or shown.east == shown.west:
            return None
        columns = view.width * (shown.east - shown.west) / (view.bounds.east - view.bounds.west)
        wanted = grid.level_for(1.2 * (seen.east - seen.west) / columns)
        levels = self.tileset.levels
        finest = next((each for each in levels if each >= wanted), levels[-1])
        for level in (each for each in reversed(levels) if each <= finest):
            pad = 2 * grid.resolution(level)
            west, south, east, north = shared
            tiles = grid.tiles_in(Bounds(west - pad, south - pad, east + pad, north + pad), level)
            if tiles.size <= MAX_TILES_READ:
                return warp.warp_picture(*self._mosaic(level, tiles), view)
        return None

    def _mosaic(self, level: int, tiles: TileRange) -> tuple[Image.Image, Scene]:
        """The tiles as one picture, reduced if they are many, and where that lies."""
        grid = self.tileset.grid
        columns = range(tiles.min_col, tiles.max_col + 1)
        rows = range(tiles.min_row, tiles.max_row + 1)
        size = min(grid.tile_size, int(_MOSAIC_SIDE / math.sqrt(tiles.size)))
        mosaic = Image.new("RGBA", (len(columns) * size, len(rows) * size))
        for (i, col), (j, row) in product(enumerate(columns), enumerate(rows)):
            if picture := _decode(self.tileset.read(level, col, row), size):
                mosaic.paste(picture, (i * size, j * size))
        corner, pixel = Tile(grid, level, columns[0], rows[0]).bounds, grid.span(level) / size
        transform = [pixel, 0, corner.west, 0, -pixel, corner.north]
        return mosaic, Scene("", "", grid.crs, transform, *mosaic.size, list(self.extent), "", 4)

    def identify(self, view: View, column: int, row: int, variant: Variant) -> list[dict[str, Any]]:
        """From the grid of the level that the view shows, or the nearest coarser that has one."""
        grid = self.tileset.grid
        x, y = map(
            float, crs.transform(view.crs, grid.crs, *view.position(column + 0.5, row + 0.5))
        )
        beside = float(
            crs.transform(view.crs, grid.crs, *view.position(column + 1.5, row + 0.5))[0]
        )
        is_inside = grid.bounds.intersection(Bounds(x, y, x, y))
        if not (self.has_grids and math.isfinite(x + y + beside) and is_inside):
            return []
        finest = max(grid.level_for(1.2 * abs(beside - x)), self.tileset.levels[0])
        for level in (each for each in reversed(self.tileset.levels) if each <= finest):
            col, across = divmod((x - grid.left) / grid.span(level), 1)
            line, down = divmod((grid.top - y) / grid.span(level), 1)
            if document := utfgrid.read(self.tileset, level, int(col), int(line)):
                properties = utfgrid.properties_at(document, across, down)
                feature = {"type": "Feature", "geometry": None, "properties": properties}
                return [] if properties is None else [feature]
        return []

    def tilejson(self, call: Call, variant: Variant) -> dict[str, Any]:
        members = dict(self.tileset.details.get("credits", {}))
        if self.has_grids and "tileMatrixSet" not in call.params:
            members["grids"] = [call.addresses.layer_url(self.layer, "tiles/{z}/{x}/{y}.grid.json")]
        return members


def _decode(content: bytes | None, size: int) -> Image.Image | None:
    if not content:
        return None
    try:
        with Image.open(io.BytesIO(content), formats=("PNG", "JPEG", "WEBP")) as picture:
            if max(picture.size) > _MOSAIC_SIDE:
                return None
            return picture.convert("RGBA").resize((size, size))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return None
