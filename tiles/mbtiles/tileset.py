"""A published MBTiles dataset: its file, grid and levels."""

from dataclasses import replace

from catalog import storage
from catalog.models import Dataset
from realscene_core.crs import Bounds
from realscene_core.grids import BUILT_IN, Grid, Tile
from tiles.mbtiles.pyramid import Place, Pyramid
from tiles.mbtiles.reader import MBTiles

GRIDS = {
    grid.name: grid for grid in BUILT_IN if grid.name in ("WebMercatorQuad", "CGCS2000Quad", "c")
}
"""The grids that a file may be cut on. The specification allows only the first."""


def sized(grid: Grid, tile_size: int) -> Grid:
    """The same tiles with another number of pixels."""
    if tile_size == grid.tile_size:
        return grid
    resolution = grid.first_resolution * grid.tile_size / tile_size
    return replace(grid, tile_size=tile_size, first_resolution=resolution)


class Tileset(Pyramid):
    def __init__(self, dataset: Dataset) -> None:
        self.details = details = dataset.details
        self.file = MBTiles(storage.resolve(details["file"]))
        self.format = details["format"]
        self.named_grid = GRIDS[details["grid"]]
        self.grid = sized(self.named_grid, details["tile_size"])
        self.crs, self.tile_size = self.grid.crs, self.grid.tile_size
        self.levels = details["levels"]

    def grid_of(self, level: int) -> Grid:
        return self.grid

    def project(self, extent: Bounds) -> Bounds | None:
        return self.grid.project(extent)

    def place_of(self, tile: Tile) -> Place | None:
        level = self.level_of(tile)
        return None if level is None else (level, tile.col, tile.row)

    @property
    def is_standard(self) -> bool:
        """Whether any program would put the file's tiles where we do."""
        return not (self.details["rows_from_top"] or self.details.get("is_misdescribed"))

    def stored_row(self, level: int, row: int) -> int:
        """Flip between a row counted from the top and the stored one, either way."""
        return row if self.details["rows_from_top"] else self.grid.matrix_size(level)[1] - 1 - row

    def read(self, level: int, col: int, row: int) -> bytes | None:
        return self.file.tile(level, col, self.stored_row(level, row))

    def level_of(self, tile: Tile) -> int | None:
        """The file's level for a tile of a grid that is cut as the file's is; else None."""
        ours, theirs = self.grid, tile.grid
        alike = (ours.left, ours.top, ours.columns, ours.rows) == (
            theirs.left,
            theirs.top,
            theirs.columns,
            theirs.rows,
        )
        if not alike or ours.span(ours.first_level) != theirs.span(theirs.first_level):
            return None
        return tile.level - theirs.first_level + ours.first_level
