"""A folder of terrain tiles, and what is served from it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from catalog import storage
from realscene_core import crs as systems
from realscene_core.crs import CGCS2000, METRES_PER_DEGREE, WORLD, Bounds
from realscene_core.files import is_inside
from realscene_core.grids import WEB_MERCATOR_QUAD, WORLD_CRS84_QUAD, Grid, Tile, TileRange
from realscene_core.once import cached_property
from realscene_core.text import gunzip
from terrain.elevation.surface import Reading
from terrain.mesh import meshing, quantized
from terrain.mesh.documents import turned_row
from terrain.mesh.quantized import EXTENSION_IDS, METADATA, NORMALS, Mesh
from terrain.mesh.sources import QUANTIZED_MESH, is_listed
from terrain.prebuilt import heightmap


@dataclass
class Tileset:
    """Saved as JSON in the dataset's folder."""

    folder: str
    """The stored reference of the folder that holds the levels."""
    ending: str
    """Of the files: .terrain, .terrain.gz or .terrainz."""
    format: str = QUANTIZED_MESH
    is_mercator: bool = False
    rows_from_north: bool = False
    extensions: list[str] = field(default_factory=list)
    attribution: str = ""
    ranges: list[list[list[int]]] = field(default_factory=list)
    """For each level, the tiles that are served, as the members of TileRanges."""

    @property
    def grid(self) -> Grid:
        return WEB_MERCATOR_QUAD if self.is_mercator else WORLD_CRS84_QUAD

    @property
    def is_opaque(self) -> bool:
        """The standard does not define the bytes of terrainz, so they are never looked into."""
        return self.ending.lower() == ".terrainz"

    @property
    def suffix(self) -> str:
        return "terrainz" if self.is_opaque else "terrain"

    @property
    def served_extensions(self) -> tuple[str, ...]:
        return tuple(name for name in self.extensions if name != METADATA)

    @property
    def is_served_as_stored(self) -> bool:
        return self.is_opaque or (self.format == QUANTIZED_MESH and METADATA not in self.extensions)

    @cached_property
    def available(self) -> list[list[TileRange]]:
        return [[TileRange(*tiles) for tiles in level] for level in self.ranges]

    def file(self, tile: Tile) -> Path | None:
        """A listed tile's file, unless it is missing, empty or a link that leads out."""
        grid, level, col, row = tile
        row = row if self.rows_from_north else turned_row(grid, level, row)
        folder = storage.resolve(self.folder)
        path = folder / f"{level}/{col}/{row}{self.ending}"
        exists = is_listed(self.available, tile) and path.is_file() and path.stat().st_size
        return path if exists and is_inside(path, folder) else None

    def read(self, tile: Tile) -> bytes | None:
        """A listed tile's bytes, changed only where they would name tiles that are not there."""
        path = self.file(tile)
        content = path.read_bytes() if path else None
        if content is None or self.is_served_as_stored:
            return content
        if self.format == heightmap.FORMAT:
            plain = gunzip(content)
            amended = heightmap.with_children(plain, self._children(tile))
            return content if amended == plain else amended
        return _without_metadata(content)

    def stand_in(self, tile: Tile) -> bytes:
        """Flat ground for a root or a parent that the folder lacks; empty for any other tile."""
        if self.is_opaque or not is_listed(self.available, tile):
            return b""
        if self.format == heightmap.FORMAT:
            return heightmap.flat_tile(self._children(tile))
        return meshing.flat_tile(in_degrees(tile), NORMALS in self.extensions)

    def decode(self, content: bytes) -> Mesh:
        """A damaged tile raises DataError."""
        plain = gunzip(content)
        is_heightmap = self.format == heightmap.FORMAT
        return heightmap.decode(plain) if is_heightmap else quantized.decode(plain)[0]

    def reading(self, longitude: float, latitude: float) -> Reading | None:
        """From the finest tile that holds the point."""
        x, y = map(float, systems.transform(CGCS2000, self.grid.crs, longitude, latitude))
        for level in reversed(range(0 if self.is_opaque else len(self.available))):
            tile = Tile(self.grid, level, *self.grid.tiles_in(Bounds(x, y, x, y), level)[:2])
            if content := self.read(tile):
                return _reading(self.decode(content), in_degrees(tile), longitude, latitude)
        return None

    def _children(self, tile: Tile) -> list[tuple[int, int]]:
        grid, level, col, row = tile
        return [
            (across, down)
            for across in (0, 1)
            for down in (0, 1)
            if is_listed(self.available, Tile(grid, level + 1, 2 * col + across, 2 * row + down))
        ]


def in_degrees(tile: Tile) -> Bounds:
    return systems.transform_bounds(tile.grid.crs, CGCS2000, tile.bounds, steps=2) or WORLD


def _without_metadata(content: bytes) -> bytes:
    """That extension lists a tile's descendants, which our layer.json does truly and in full."""
    plain = gunzip(content)
    place = quantized.decode(plain)[1].get(EXTENSION_IDS[METADATA])
    return meshing.gzipped(plain[: place.start] + plain[place.stop :]) if place else content


def _reading(mesh: Mesh, bounds: Bounds, longitude: float, latitude: float) -> Reading | None:
    """From the plane of the triangle that holds the point."""
    west, south, east, north = bounds
    # Metres from the point.
    x = (west + mesh.u * (east - west) - longitude) * np.cos(np.radians(latitude))
    y = south + mesh.v * (north - south) - latitude
    x, y = (each[mesh.triangles] * METRES_PER_DEGREE for each in (x, y))
    facing = np.roll(x, -1, 1) * np.roll(y, -2, 1) - np.roll(y, -1, 1) * np.roll(x, -2, 1)
    areas = facing.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        insideness = np.where(np.abs(areas) > 1e-9, (facing / areas[:, None]).min(axis=1), -np.inf)
    best = int(insideness.argmax())
    if insideness[best] < -0.01:
        return None
    corners = np.array([np.ones(3), x[best], y[best]]).T
    plane = np.linalg.solve(corners, mesh.heights[mesh.triangles[best]])
    height, to_east, to_north = np.round(plane, 9).tolist()
    return Reading(round(height, 3), to_east, to_north)
