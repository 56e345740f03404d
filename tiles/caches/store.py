"""Keep a cache for serving, and read its tiles.

Pictures stay in their own files. An index in the form of MBTiles holds each file's name in place
of a tile, so nothing but the dataset's files is ever opened. Vector tiles are small, and are packed
into a real MBTiles file.
"""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import orjson
from django.utils.translation import gettext as _

from catalog import storage
from catalog.models import Dataset
from catalog.progress import Progress
from realscene_core import crs as systems
from realscene_core import text
from realscene_core.crs import WORLD, Bounds, is_same
from realscene_core.errors import DataError
from realscene_core.georeference import Georeference, operations
from realscene_core.grids import Grid, Tile, TileRange
from tiles.caches import bundles, documents
from tiles.caches.contents import Contents
from tiles.caches.finding import MAX_TILE_BYTES, Layout, read_file
from tiles.mbtiles.clip import description
from tiles.mbtiles.pyramid import Place, Pyramid
from tiles.mbtiles.reader import MBTiles
from tiles.mbtiles.tileset import GRIDS
from tiles.mbtiles.writer import Row, writing

T = TypeVar("T")

_INDEX_NAME = "index.sqlite"
_DEGREES = {systems.CGCS2000, systems.WGS84}
# Tiles count as a grid's own if they are off by less than this part of a pixel, give or take the
# rounding of the resolutions that ArcGIS writes.
_PIXEL_TOLERANCE, _ROUNDING = 0.25, 1e-9


def keep_pictures(found: Contents, dataset: Dataset, progress: Progress) -> dict[str, Any]:
    """Returns the details that `CachedTiles` reads."""
    cache, scheme, tops = found.cache, found.scheme, _tops(found)
    members = [*found.files, *found.indexes.values()]
    progress.advance(0, _("Storing the tiles"))
    kept = storage.keep(cache.folder, dataset, _told(members, len(members), progress.part(0, 0.8)))
    start, side = len(os.path.join(cache.folder, "")), 1
    if cache.layout == Layout.COMPACT:
        side = bundles.SIDE

    def from_top(level: int, row: int) -> int:
        if not scheme.is_upward:
            return row
        return round((tops[level] - scheme.y) / scheme.spans[level]) - 1 - row

    def entries() -> Iterator[Row]:
        for file, level, col, row in _told(found.each(), len(found.files), progress.part(0.8, 1)):
            if level in tops:
                names = (str(each)[start:] for each in (file, found.indexes.get(file)) if each)
                yield (
                    level,
                    col // side,
                    from_top(level, row) // side,
                    os.fsencode("\0".join(names)),
                )

    with writing(dataset.folder / _INDEX_NAME) as index:
        index.add(entries())
    grids = []
    for level in scheme.coarsest_first(found.coverage):
        tiles = found.coverage[level]
        rows = 1 + max(from_top(level, tiles.min_row), from_top(level, tiles.max_row))
        grids.append([level, scheme.x, tops[level], scheme.spans[level], tiles.max_col + 1, rows])
    return {"folder": kept, "side": side, "crs": scheme.crs, "box": list(found.box), "grids": grids}


def _tops(found: Contents) -> dict[int, float]:
    """Where each level's rows are counted down from; for levels that halve, one line for all."""
    scheme, levels = found.scheme, found.scheme.coarsest_first(found.coverage)
    if not scheme.is_upward:
        return dict.fromkeys(levels, scheme.y)

    def above(north: float, level: int) -> float:
        span = scheme.spans[level]
        return scheme.y + span * math.ceil((north - scheme.y) / span - 1e-4)

    top = above(max(scheme.box(each, found.coverage[each]).north for each in levels), levels[0])
    return {level: above(top, level) for level in levels}


def pack_vectors(found: Contents, dataset: Dataset, progress: Progress) -> dict[str, Any]:
    """Returns the details that `Tileset` reads."""
    scheme, levels = found.scheme, sorted(found.coverage)
    grid, path = GRIDS[scheme.name], dataset.folder / f"{found.cache.top.name[:60]}.mbtiles"

    def tiles() -> Iterator[Row]:
        for file, level, col, row in _told(found.each(), len(found.files), progress):
            if not scheme.is_upward:
                row = round((scheme.y - grid.bounds.south) / grid.span(level)) - 1 - row
            yield level, col, row, _vector_tile(file, found.cache.folder)

    stated = documents.metadata(found.cache.documents)
    if "vector_layers" in stated:
        stated["json"] = {"vector_layers": stated.pop("vector_layers")}
    progress.advance(0, _("Storing the tiles"))
    with writing(path) as packed:
        packed.add(tiles())
        packed.describe({"name": path.stem})
        packed.describe(
            {
                name: text.storable(value)
                if isinstance(value, str)
                else orjson.dumps(value).decode()
                for name, value in stated.items()
                if name in ("name", "description", "attribution", "version", "type", "json")
            }
        )
        packed.describe(description("pbf", found.extent, levels[0], levels[-1]))
    return {"file": storage.reference(path), "grid": grid.name, "rows_from_top": False}


def _vector_tile(file: Path, folder: Path) -> bytes:
    content = read_file(file)
    is_whole = len(content) == file.stat().st_size
    if not (is_whole and content[:1] in (b"", b"\x1a", text.GZIP_MAGIC[:1])):
        message = _("%s is not a vector tile, or is too large. Replace or remove it.")
        raise DataError(message % file.relative_to(folder))
    return content


def _told(items: Iterable[T], count: int, progress: Progress) -> Iterator[T]:
    for number, item in enumerate(items):
        progress.advance(number / count)
        yield item


class CachedTiles(Pyramid):
    def __init__(self, dataset: Dataset) -> None:
        details = dataset.details
        self.format, self.crs = details["format"], details["crs"]
        if recorded := details.get("georeference"):
            self.georeference = Georeference(**recorded)
        else:
            self.georeference = operations.unrecorded(self.crs, dataset.extent or WORLD)
        self.crs = self.georeference.crs
        self.tile_size = size = details["tile_size"]
        self.box, self._side = Bounds(*details["box"]), details["side"]
        self._folder = os.fsencode(storage.resolve(details["folder"])) + b"/"
        self._index = MBTiles(dataset.folder / _INDEX_NAME)
        self._grids = {
            level: Grid("", "", self.crs, left, top, span / size, columns, rows, level, level, size)
            for level, left, top, span, columns, rows in details["grids"]
        }
        self.levels = list(self._grids)
        self._shifts: dict[tuple[str, int], Place | None] = {}

    def grid_of(self, level: int) -> Grid:
        return self._grids[level]

    def project(self, extent: Bounds) -> Bounds:
        return self.box

    def read(self, level: int, col: int, row: int) -> bytes | None:
        (across, col), (down, row) = divmod(col, self._side), divmod(row, self._side)
        if not (names := self._index.tile(level, across, down)):
            return None
        if self._side == 1:
            content = read_file(self._folder + names)
            return content if len(content) < MAX_TILE_BYTES else None
        with suppress(bundles.Damaged, OSError), bundles.opened(*self._paths(names)) as bundle:
            return bundle.tile(col, row)
        return None

    def _paths(self, names: bytes) -> list[bytes]:
        return [self._folder + name for name in names.split(b"\0")]

    def listed(self, level: int, within: TileRange) -> list[tuple[int, int]]:
        """The columns and rows of the tiles in a block that lies within one bundle's limits."""
        found = self._index.query(
            "SELECT tile_column, tile_row, tile_data FROM tiles WHERE zoom_level = ? "
            "AND tile_column BETWEEN ? AND ? AND tile_row BETWEEN ? AND ?",
            level,
            *(edge // self._side for edge in (*within[::2], *within[1::2])),
        )
        if self._side == 1 or not found:
            return [(col, row) for col, row, _names in found]
        ((across, down, names),) = found
        try:
            with bundles.opened(*self._paths(names)) as bundle:
                places = bundle.listing() + self._side * np.array((across, down))
        except (bundles.Damaged, OSError) as error:
            message = _("%s has been damaged or removed since it was published.")
            raise DataError(message % os.fsdecode(names.partition(b"\0")[0])) from error
        return [(col, row) for col, row in places.tolist() if within.holds(col, row)]

    def blocks(self, level: int, within: TileRange) -> list[TileRange]:
        """The parts of a range that hold files, each within one bundle's limits."""
        step, side = bundles.SIDE // self._side, bundles.SIDE
        found = self._index.query(
            "SELECT DISTINCT tile_column / ?, tile_row / ? FROM tiles WHERE zoom_level = ? "
            "AND tile_column BETWEEN ? AND ? AND tile_row BETWEEN ? AND ?",
            *(step, step, level),
            *(edge // self._side for edge in (*within[::2], *within[1::2])),
        )
        return [
            TileRange(
                max(across * side, within.min_col),
                max(down * side, within.min_row),
                min(across * side + side - 1, within.max_col),
                min(down * side + side - 1, within.max_row),
            )
            for across, down in found
        ]

    def place_of(self, tile: Tile) -> Place | None:
        shift = self.shift_from(tile.grid, tile.level)
        return shift and (shift[0], tile.col + shift[1], tile.row + shift[2])

    def shift_from(self, grid: Grid, level: int) -> Place | None:
        """Our level with the tiles of a grid's level, and what to add to its columns and rows."""
        key = grid.key, level
        if key not in self._shifts:
            is_alike = grid.crs == self.crs or {grid.crs, self.crs} == _DEGREES
            is_alike &= is_same(self.crs, self.system)
            shifts = (self._shift(own, grid, level) for own in self.levels if is_alike)
            self._shifts[key] = next(filter(None, shifts), None)
        return self._shifts[key]

    def _shift(self, own_level: int, grid: Grid, level: int) -> Place | None:
        own, (west, south, east, north) = self._grids[own_level], self.box
        ours, theirs = (
            np.array([(west - g.left, g.top - north), (east - g.left, g.top - south)]) / g.span(z)
            for g, z in ((own, own_level), (grid, level))
        )
        shift = np.round(ours[0] - theirs[0])
        slack = _PIXEL_TOLERANCE / self.tile_size + _ROUNDING * np.abs(ours)
        is_as_large = math.isclose(own.span(own_level), grid.span(level), rel_tol=1e-4)
        if is_as_large and (np.abs(ours - theirs - shift) <= slack).all():
            return own_level, int(shift[0]), int(shift[1])
        return None
