"""What serves a WTTS layer, and the source that makes its tiles from elevation data."""

from html import escape
from pathlib import Path

import numpy as np

from catalog.georeferencing import heights
from catalog.models import Layer
from realscene_core.crs import Bounds
from realscene_core.grids import WORLD_CRS84_QUAD, Grid, Tile, TileRange
from realscene_core.once import cached_property
from realscene_core.params import Params
from terrain.elevation import sampling
from terrain.elevation.surface import Reading, Surface
from terrain.mesh import accuracy, meshing
from terrain.mesh.quantized import NORMALS
from tiles.raster.scenes import Scene
from tiles.sources import TileSource, Variant

QUANTIZED_MESH = "quantized-mesh-1.0"
LIT, UNLIT = Variant("normals"), Variant("plain")


class TerrainSource(TileSource):
    """Rows count from the north here, as for any tile source; only WTTS turns them over."""

    formats = ("terrain",)
    default_grid = WORLD_CRS84_QUAD
    tile_format = QUANTIZED_MESH
    suffix = "terrain"
    extensions: tuple[str, ...] = ()
    attribution = ""

    @property
    def credit(self) -> str:
        """Cesium shows this as HTML."""
        return escape(self.layer.style.get("attribution", self.attribution), quote=False)

    @property
    def available(self) -> list[list[TileRange]]:
        """For each level from 0, the tiles that clients should ask for."""
        raise NotImplementedError

    @property
    def level_errors(self) -> list[float] | None:
        """For each level from 0, how far its tiles may lie from the data, if that is known."""
        return None

    def reading(self, longitude: float, latitude: float) -> Reading | None:
        raise NotImplementedError

    def grids(self) -> list[Grid]:
        return [self.default_grid]

    def levels(self, grid: Grid) -> range:
        return range(len(self.available))

    def covers(self, tile: Tile) -> bool:
        return is_listed(self.available, tile)


def is_listed(available: list[list[TileRange]], tile: Tile) -> bool:
    ranges = available[tile.level] if tile.level < len(available) else []
    return any(tiles.holds(tile.col, tile.row) for tiles in ranges)


class MeshSource(TerrainSource):
    extensions = (NORMALS,)
    # A parent's apron reaches this far, so no slope ends at the edge of the listed tiles.
    margin = 6 / meshing.CELLS

    def __init__(self, layer: Layer, folder: Path, offset: float) -> None:
        super().__init__(layer)
        self.surface = Surface(folder, offset)
        self.geoid = heights.of(layer.dataset).geoid
        self.deviations = accuracy.load(layer.dataset)

    @cached_property
    def available(self) -> list[list[TileRange]]:
        grid, scenes = self.default_grid, self.surface.index.scenes
        levels: list[set[TileRange]] = [set() for _ in range(max(map(self._finest, scenes)) + 1)]
        for scene in scenes:
            west, south, east, north = scene.extent
            for level in range(1, self._finest(scene) + 1):
                reach = self.margin * grid.span(level)
                around = Bounds(west - reach, south - reach, east + reach, north + reach)
                levels[level].add(grid.tiles_in(around, level))
        levels[0] = {TileRange(0, 0, 1, 0)}
        return [sorted(ranges) for ranges in levels]

    @property
    def level_errors(self) -> list[float] | None:
        if self.deviations is None:
            return None
        levels = self.levels(self.default_grid)
        return [accuracy.detail_of(level, self.deviations).error for level in levels]

    def reading(self, longitude: float, latitude: float) -> Reading | None:
        return self.surface.reading(longitude, latitude)

    def variant(self, params: Params) -> Variant:
        """With normals, unless `extensions` is given without them."""
        return LIT if NORMALS in params.text("extensions", NORMALS).lower() else UNLIT

    def render(self, tile: Tile, variant: Variant, format_name: str) -> bytes:
        scenes = self.surface.index.within(tile.bounds)
        is_finest = any(tile.level >= self._finest(scene) for scene in scenes)
        deviations = self.deviations or [0.0]
        cells, tolerance, _error = accuracy.detail_of(tile.level, deviations, is_finest)
        lattice = meshing.lattice_of(tile.bounds, cells)
        sampled = sampling.sample(self.surface.index, lattice) + self.surface.offset
        if self.geoid and not np.isnan(sampled).all():
            longitudes, latitudes = lattice.axes(lattice.shares)
            sampled += self.geoid.near(longitudes, latitudes[:, None])
        outside = self.layer.style.get("outside_height", 0)
        return meshing.make_tile(lattice, sampled, outside, tolerance, variant == LIT)

    # A tile that is not listed is served all the same, but not kept on disk.
    empty = render

    def _finest(self, scene: Scene) -> int:
        return min(meshing.level_for(scene.ground_resolution), self.default_grid.last_level)
