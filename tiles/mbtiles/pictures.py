"""Serve raster MBTiles: as stored where a request matches them, else redrawn."""

import io
import math

from PIL import Image

from catalog.models import Layer
from realscene_core import crs, images
from realscene_core.grids import Grid, Tile, View
from tiles.mbtiles.tileset import Tileset
from tiles.raster import warp
from tiles.raster.scenes import Scene
from tiles.sources import PictureSource, Variant

MAX_TILES_READ = 400


class MBTilesSource(PictureSource):
    def __init__(self, layer: Layer) -> None:
        super().__init__(layer)
        self.tileset = tileset = Tileset(layer.dataset)
        self.default_grid = tileset.named_grid
        self.formats = tuple(dict.fromkeys((tileset.format, *images.PICTURE_FORMATS)))

    def levels(self, grid: Grid) -> range:
        own, latitude = self.tileset.grid, self.extent.centre[1]
        metres = own.resolution(self.tileset.levels[-1]) * crs.metres_per_unit(own.crs)
        if own.crs == crs.WEB_MERCATOR:
            metres *= math.cos(math.radians(latitude))
        return range(grid.first_level, grid.level_for_ground(metres, latitude) + 1)

    def stored(self, tile: Tile, variant: Variant, format_name: str) -> bytes | None:
        level = self.tileset.level_of(tile)
        if level is None or tile.grid.tile_size != self.tileset.grid.tile_size:
            return None
        content = self.tileset.read(level, tile.col, tile.row)
        return content if content and images.sniff_format(content) == format_name else None

    def draw(self, view: View, variant: Variant) -> Image.Image | None:
        grid = self.tileset.grid
        seen = crs.transform_bounds(view.crs, grid.crs, view.bounds, steps=9)
        footprint = self.footprint(grid)
        shared = seen and footprint and seen.intersection(footprint)
        if not seen or not shared:
            return None
        wanted = grid.level_for(1.2 * (seen.east - seen.west) / view.width)
        levels = self.tileset.levels
        level = next((each for each in levels if each >= wanted), levels[-1])
        pad = 2 * grid.resolution(level)
        west, south, east, north = shared
        tiles = grid.tiles_in(crs.Bounds(west - pad, south - pad, east + pad, north + pad), level)
        if tiles.size > MAX_TILES_READ:
            return None
        size = grid.tile_size
        columns, rows = (
            range(tiles.min_col, tiles.max_col + 1),
            range(tiles.min_row, tiles.max_row + 1),
        )
        mosaic = Image.new("RGBA", (len(columns) * size, len(rows) * size))
        for i, col in enumerate(columns):
            for j, row in enumerate(rows):
                if picture := _decode(self.tileset.read(level, col, row), size):
                    mosaic.paste(picture, (i * size, j * size))
        corner, resolution = (
            Tile(grid, level, tiles.min_col, tiles.min_row).bounds,
            grid.resolution(level),
        )
        transform = [resolution, 0, corner.west, 0, -resolution, corner.north]
        scene = Scene("", "", grid.crs, transform, *mosaic.size, list(self.extent), "uint8", 4)
        return warp.warp_picture(mosaic, scene, view)


def _decode(content: bytes | None, size: int) -> Image.Image | None:
    if not content:
        return None
    try:
        with Image.open(io.BytesIO(content), formats=("PNG", "JPEG", "WEBP")) as picture:
            return picture.convert("RGBA").resize((size, size))
    except (OSError, Image.DecompressionBombError):
        return None
