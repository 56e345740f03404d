"""What drawing and cutting need of stored tiles, whatever holds them."""

from realscene_core.crs import Bounds, System
from realscene_core.georeference import Georeference
from realscene_core.grids import Grid, Tile

Place = tuple[int, int, int]
"""A level, a column, and a row counted from the top."""


class Pyramid:
    """Safe to share between threads."""

    format: str
    crs: str
    tile_size: int
    levels: list[int]
    """Those that hold tiles, the coarsest first."""

    georeference: Georeference | None = None

    @property
    def system(self) -> System:
        return self.georeference or self.crs

    def grid_of(self, level: int) -> Grid:
        """A grid that has this level. Levels need not halve, so each may have its own."""
        raise NotImplementedError

    def read(self, level: int, col: int, row: int) -> bytes | None:
        raise NotImplementedError

    def place_of(self, tile: Tile) -> Place | None:
        """Where a tile with the same edges would be stored; None if ours are cut otherwise."""
        raise NotImplementedError

    def project(self, extent: Bounds) -> Bounds | None:
        """The box in `crs` around the dataset's extent."""
        raise NotImplementedError

    def resolution(self, level: int) -> float:
        return self.grid_of(level).resolution(level)
