"""Serve stored pictures: as stored where a request matches them, else redrawn."""

import io
import math
from functools import reduce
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
from tiles.mbtiles.pyramid import Pyramid
from tiles.mbtiles.tileset import Tileset
from tiles.raster import warp
from tiles.raster.scenes import Scene, footprint
from tiles.sources import PictureSource, Variant

MAX_TILES_READ = 1024
_MOSAIC_SIDE = 3072
# A level may be this much coarser than the view.
_COARSER = 1.2 * 2**0.05

Mosaic = tuple[Image.Image, Scene]


class StoredPictures(PictureSource):
    fills_gaps = False
    """Whether a coarser level shows where a tile is absent."""

    def __init__(self, layer: Layer, pyramid: Pyramid) -> None:
        super().__init__(layer)
        self.pyramid, self._box = pyramid, pyramid.project(self.extent)
        self.formats = tuple(dict.fromkeys((pyramid.format, *images.PICTURE_FORMATS)))

    def levels(self, grid: Grid) -> range:
        own, latitude = self.pyramid, self.extent.centre[1]
        metres = own.resolution(own.levels[-1]) * crs.metres_per_unit(own.crs)
        if own.crs == crs.WEB_MERCATOR:
            metres *= math.cos(math.radians(latitude))
        return range(grid.first_level, grid.level_for_ground(metres, latitude) + 1)

    def stored(self, tile: Tile, variant: Variant, format_name: str) -> bytes | None:
        place = self.pyramid.place_of(tile)
        if place is None:
            return None
        content = self.pyramid.read(*place)
        if not content and self.layer.style.get("not_found"):
            raise NotFound(_("The layer has no such tile."))
        if not content or tile.grid.tile_size != self.pyramid.tile_size:
            return None
        return content if images.sniff_format(content) == format_name else None

    def draw(self, view: View, variant: Variant) -> Image.Image | None:
        own = self.pyramid
        shown = view.bounds.intersection(footprint(self.extent, view.crs) or view.bounds)
        seen = shown and crs.transform_bounds(view.crs, own.system, shown, steps=9)
        shared = seen and self._box and seen.intersection(self._box)
        if not (shown and seen and shared) or shown.east == shown.west:
            return None
        columns = view.width * (shown.east - shown.west) / (view.bounds.east - view.bounds.west)
        wanted = _COARSER * (seen.east - seen.west) / columns
        too_coarse = sum(own.resolution(level) > wanted for level in own.levels)
        for level in reversed(own.levels[: too_coarse + 1]):
            tiles = self._around(shared, level)
            if tiles.size <= MAX_TILES_READ:
                mosaic = self._mosaic(level, tiles)
                return warp.warp_picture(*mosaic, view) if mosaic else None
        return None

    def _around(self, box: Bounds, level: int) -> TileRange:
        """The tiles that resampling a box needs."""
        padded = grown(box, 2 * self.pyramid.resolution(level))
        return self.pyramid.grid_of(level).tiles_in(padded, level)

    def _mosaic(self, level: int, tiles: TileRange) -> Mosaic | None:
        """The tiles as one picture, reduced if they are many, and where that lies."""
        grid = self.pyramid.grid_of(level)
        columns = range(tiles.min_col, tiles.max_col + 1)
        rows = range(tiles.min_row, tiles.max_row + 1)
        size = min(grid.tile_size, int(_MOSAIC_SIDE / math.sqrt(tiles.size)))
        mosaic, gaps = Image.new("RGBA", (len(columns) * size, len(rows) * size)), {}
        for (i, col), (j, row) in product(enumerate(columns), enumerate(rows)):
            if picture := decode(self.pyramid.read(level, col, row), size):
                mosaic.paste(picture, (i * size, j * size))
            else:
                gaps[i * size, j * size] = Tile(grid, level, col, row).bounds
        is_filled = self.fills_gaps and self._fill(mosaic, gaps, level, size)
        if len(gaps) == tiles.size and not is_filled:
            return None
        corner, pixel = Tile(grid, level, columns[0], rows[0]).bounds, grid.span(level) / size
        transform = [pixel, 0, corner.west, 0, -pixel, corner.north]
        scene = Scene("", "", grid.crs, transform, *mosaic.size, list(self.extent), "", 4)
        scene.georeference = self.pyramid.georeference
        return mosaic, scene

    def _fill(
        self, mosaic: Image.Image, gaps: dict[tuple[int, int], Bounds], level: int, size: int
    ) -> bool:
        """Paste the next coarser level into the gaps that lie inside the data."""
        own = self.pyramid
        inside = self._box and grown(self._box, -own.resolution(level))
        gaps = {at: box for at, box in gaps.items() if inside and box.intersection(inside)}
        if not gaps or level == own.levels[0]:
            return False
        coarser = own.levels[own.levels.index(level) - 1]
        below = self._mosaic(coarser, self._around(reduce(Bounds.union, gaps.values()), coarser))
        if below is None:
            return False
        picture, (pixel, _b, left, _d, _e, top) = below[0].convert("RGBa"), below[1].transform
        for at, (west, south, east, north) in gaps.items():
            box = [edge / pixel for edge in (west - left, top - north, east - left, top - south)]
            patch = picture.transform(
                (size, size), Image.Transform.EXTENT, box, Image.Resampling.BILINEAR
            )
            mosaic.paste(patch.convert("RGBA"), at)
        return True

    def tilejson(self, call: Call, variant: Variant) -> dict[str, Any]:
        return dict(self.layer.dataset.details.get("credits", {}))


class MBTilesSource(StoredPictures):
    def __init__(self, layer: Layer) -> None:
        self.tileset = tileset = Tileset(layer.dataset)
        super().__init__(layer, tileset)
        as_stored = filter(self._is_cut_like, (tileset.named_grid, *BUILT_IN))
        self.default_grid = next(as_stored, tileset.named_grid)
        self.has_grids = bool(tileset.details.get("has_grids"))

    def _is_cut_like(self, grid: Grid) -> bool:
        is_alike = self.tileset.level_of(Tile(grid, grid.first_level, 0, 0)) is not None
        return is_alike and grid.tile_size == self.tileset.grid.tile_size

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
        members = super().tilejson(call, variant)
        if self.has_grids and "tileMatrixSet" not in call.params:
            members["grids"] = [call.addresses.layer_url(self.layer, "tiles/{z}/{x}/{y}.grid.json")]
        return members


def grown(box: Bounds, by: float) -> Bounds:
    return Bounds(box.west - by, box.south - by, box.east + by, box.north + by)


def decode(content: bytes | None, size: int) -> Image.Image | None:
    if not content:
        return None
    try:
        with Image.open(io.BytesIO(content), formats=("PNG", "JPEG", "WEBP")) as picture:
            if max(picture.size) > _MOSAIC_SIDE:
                return None
            return picture.convert("RGBA").resize((size, size))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return None
