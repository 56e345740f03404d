"""Copy the tiles that touch an area into a new MBTiles file, for a download."""

import sqlite3
from collections.abc import Iterator, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from catalog.kinds import Extraction, Selection
from catalog.models import Dataset
from catalog.progress import Progress
from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.geometry import reproject
from realscene_core.grids import Grid
from tiles.mbtiles.tileset import Tileset
from tiles.mbtiles.writer import writing

_BATCH = 256
_KEY = "zoom_level, tile_column, tile_row"
_KEY_COLUMNS = "zoom_level INTEGER, tile_column INTEGER, tile_row INTEGER"
# UTFGrid's two tables go with the tiles where the file has them.
_TABLES = {
    "tiles": {"tile_data": "BLOB"},
    "grids": {"grid": "BLOB"},
    "grid_data": {"key_name": "TEXT", "key_json": "TEXT"},
}
_ENTITY_FILTERS = (
    *("globalSearch", "entityName", "classID", "entityID"),
    *("entityStartTime", "entityEndTime", "filter", "distance"),
)


def can_match(selection: Selection, formats: Sequence[str] = ("MBTiles",)) -> bool:
    """For `DataKind.check_selection`: stored tiles can be chosen by area, and by nothing else."""
    params = selection.params
    params.choice("format", formats, None)
    by_area = params.text("spatialRel", "intersect").lower() == "intersect"
    return by_area and not any(name in params for name in _ENTITY_FILTERS)


def clip_tiles(
    dataset: Dataset, selection: Selection, folder: Path, progress: Progress
) -> Extraction:
    tileset, area, extent = Tileset(dataset), selection.area, dataset.extent or systems.WORLD
    name = tileset.file.path.name
    if not can_match(selection):
        return Extraction()
    if area is None and tileset.is_standard:
        return Extraction(stored={name: tileset.file.path}, info={"format": "MBTiles"})
    bounds = extent if area is None else extent.intersection(Bounds(*area.bounds))
    everywhere = tileset.grid.bounds
    outline = (
        shapely.box(*everywhere) if area is None else outline_in(area, tileset.crs, everywhere)
    )
    if bounds is None or outline.is_empty:
        return Extraction()
    tables = [table for table in _TABLES if tileset.file.has_table(table)]
    with writing(folder / name) as output:
        for number, table in enumerate(tables):
            step = progress.part(number / len(tables), (number + 1) / len(tables))
            _copy_table(tileset, table, outline, output.connection, step)
        count, low, high = output.tally()
        stated = {"name": tileset.file.path.stem, **tileset.file.metadata()}
        if "scheme" in stated:
            stated["scheme"] = "tms"
        output.describe(stated | description(tileset.format, bounds, low, high))
    if not count:
        return Extraction()
    return Extraction(files=[folder / name], info={"format": "MBTiles", "tileCount": count})


def outline_in(area: BaseGeometry, crs: systems.System, box: Bounds) -> BaseGeometry:
    """The part of an area in degrees that lies in a box of another CRS."""
    outline = area.segmentize(max(0.01, area.length / 100_000))
    outline = shapely.make_valid(reproject(outline, systems.CGCS2000, crs))
    outline = outline & shapely.box(*box)
    shapely.prepare(outline)
    return outline


def _copy_table(
    tileset: Tileset,
    table: str,
    outline: BaseGeometry,
    output: sqlite3.Connection,
    progress: Progress,
) -> None:
    columns = _TABLES[table]
    declared = ", ".join(f"{name} {kind}" for name, kind in columns.items())
    if table != "tiles":
        output.execute(f"CREATE TABLE {table} ({_KEY_COLUMNS}, {declared})")
        output.execute(f"CREATE INDEX {table}_index ON {table} ({_KEY})")
    marks = ", ".join("?" * (3 + len(columns)))
    # Each level has up to four times the tiles of the one before.
    total = sum(4.0**level for level in tileset.levels)
    done = 0.0
    for level in tileset.levels:
        for rows, share in _rows_inside(tileset, table, level, outline):
            output.executemany(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", rows)
            progress.advance((done + share * 4.0**level) / total)
        done += 4.0**level


def _rows_inside(
    tileset: Tileset, table: str, level: int, outline: BaseGeometry
) -> Iterator[tuple[list[Any], float]]:
    """Batches of one level's rows, counted from the south, each with the share that is done."""
    grid = tileset.grid
    limits = grid.tiles_in(Bounds(*outline.bounds), level)
    stored = sorted(tileset.stored_row(level, row) for row in (limits.min_row, limits.max_row))
    last_row = grid.matrix_size(level)[1] - 1
    with tileset.file.connect() as source:
        found = source.execute(
            f"SELECT {_KEY}, {', '.join(_TABLES[table])} FROM {table} WHERE zoom_level = ? "
            "AND tile_column BETWEEN ? AND ? AND tile_row BETWEEN ? AND ?",
            (level, limits.min_col, limits.max_col, *stored),
        )
        while rows := found.fetchmany(_BATCH):
            columns = [int(row[1]) for row in rows]
            lines = [tileset.stored_row(level, int(row[2])) for row in rows]
            hits = touching(outline, grid, level, columns, lines)
            share = (int(rows[-1][1]) - limits.min_col) / (limits.max_col - limits.min_col + 1)
            kept = compress(zip(rows, lines, strict=True), hits)
            yield [(*row[:2], last_row - line, *row[3:]) for row, line in kept], share


def touching(
    outline: BaseGeometry, grid: Grid, level: int, columns: Sequence[int], rows: Sequence[int]
) -> list[bool]:
    """For each tile, whether it holds some of the outline."""
    span = grid.span(level)
    # A tile that only borders on a polygon holds nothing of it.
    inset = span * 1e-7 if outline.area else -span * 1e-7
    west, north = grid.left + span * np.array(columns), grid.top - span * np.array(rows)
    boxes = shapely.box(west + inset, north - span + inset, west + span - inset, north - inset)
    return list(shapely.intersects(outline, boxes))


def description(format_name: str, bounds: Bounds, low: int, high: int) -> dict[str, str]:
    """The metadata that a cut changes, and that the specification requires."""
    return {
        "format": format_name,
        "bounds": ",".join(f"{edge:.7f}" for edge in bounds),
        "center": "{:.7f},{:.7f},{}".format(*bounds.centre, high),
        "minzoom": str(low),
        "maxzoom": str(high),
    }
