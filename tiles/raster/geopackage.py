"""The raster tables of a GeoPackage."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import shapely

PICTURES, HEIGHTS = "tiles", "2d-gridded-coverage"

_LEVELS = """
    SELECT s.min_x, s.max_y, m.tile_width * m.pixel_x_size, m.tile_height * m.pixel_y_size,
           t.west, t.north, t.east + 1, t.south + 1
    FROM (SELECT zoom_level, min(tile_column) west, min(tile_row) north, max(tile_column) east,
                 max(tile_row) south FROM "%s" GROUP BY zoom_level) t
    JOIN gpkg_tile_matrix m ON m.zoom_level = t.zoom_level AND m.table_name = ?
    JOIN gpkg_tile_matrix_set s ON s.table_name = m.table_name
    ORDER BY t.zoom_level
"""


class _Level(NamedTuple):
    box: shapely.Polygon
    """Around its tiles."""
    tile_side: float


def raster_tables(path: Path) -> dict[str, str]:
    """Each table's name, and PICTURES or HEIGHTS. Empty for a file that is no GeoPackage."""
    rows = _rows(path, "SELECT table_name, lower(data_type) FROM gpkg_contents ORDER BY 1")
    return {str(name): content for name, content in rows if content in (PICTURES, HEIGHTS)}


def open_options(path: Path, table: str) -> dict[str, str]:
    options = {"IMMUTABLE": "YES"} if _is_settled(path) else {}
    area = "SELECT (max_x - min_x) * (max_y - min_y) FROM gpkg_contents WHERE table_name = ?"
    levels, stated = _levels(path, table), _rows(path, area, table)
    # A town's tiles may be declared to span the world, which would take for ever to convert.
    if levels and stated and not 0 < (stated[0][0] or 0) < 2 * levels[-1].box.area:
        options["USE_TILE_EXTENT"] = "YES"
    return options


def has_wider_levels(path: Path, table: str) -> bool:
    """Whether a coarse level shows ground that the finest one lacks."""
    levels = _levels(path, table)
    return any(
        not levels[-1].box.buffer(level.tile_side * 1.01, join_style="mitre").covers(level.box)
        for level in levels[:-1]
    )


def _levels(path: Path, table: str) -> list[_Level]:
    rows = _rows(path, _LEVELS % table.replace('"', '""'), table)
    with suppress(TypeError):
        return [
            _Level(shapely.box(x + w * dx, y - s * dy, x + e * dx, y - n * dy), max(dx, dy))
            for x, y, dx, dy, w, n, e, s in rows
        ]
    return []


def _is_settled(path: Path) -> bool:
    """Whether no changes wait in a log, so that reading need leave no lock files behind."""
    log = Path(f"{path}-wal")
    return log.is_symlink() or not log.is_file() or not log.stat().st_size


def _rows(path: Path, query: str, *values: str) -> list[Any]:
    address = f"{path.absolute().as_uri()}?mode=ro&immutable={int(_is_settled(path))}"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
        # A view in place of a table could run for ever.
        database.set_progress_handler(lambda: 1, 500_000_000)
        return database.execute(query, values).fetchmany(100_000)
    return []
