"""Write MBTiles 1.3."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

from django.utils.translation import gettext as _

from catalog.progress import Progress
from realscene_core.errors import DataError
from realscene_core.files import replacing
from tiles.mbtiles.reader import MBTiles

_SCHEMA = """
    PRAGMA application_id = 0x4d504258;
    PRAGMA journal_mode = OFF;
    CREATE TABLE metadata (name TEXT PRIMARY KEY, value TEXT);
    CREATE TABLE tiles (
        zoom_level INTEGER, tile_column INTEGER, tile_row INTEGER, tile_data BLOB
    );
    CREATE UNIQUE INDEX tile_index ON tiles (zoom_level, tile_column, tile_row);
"""

Row = tuple[int, int, int, bytes]
"""Level, column, row counted from the south, and content."""


class Writer:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection = connection

    def add(self, rows: Iterable[Row]) -> None:
        self.connection.executemany("INSERT OR REPLACE INTO tiles VALUES (?, ?, ?, ?)", rows)

    def tally(self) -> tuple[int, int, int]:
        """The number of tiles, and their first and last level."""
        sql = "SELECT count(*), min(zoom_level), max(zoom_level) FROM tiles"
        count, low, high = self.connection.execute(sql).fetchone()
        return count, low, high

    def describe(self, metadata: Mapping[str, object]) -> None:
        pairs = [(name, str(value)) for name, value in metadata.items()]
        self.connection.executemany("INSERT OR REPLACE INTO metadata VALUES (?, ?)", pairs)


@contextmanager
def writing(path: Path) -> Iterator[Writer]:
    """The file appears only once the block has ended without an error."""
    try:
        with replacing(path) as temporary, closing(sqlite3.connect(temporary)) as connection:
            connection.executescript(_SCHEMA)
            yield Writer(connection)
            connection.commit()
    except (sqlite3.OperationalError, OSError) as error:
        message = _(
            "%(name)s cannot be written. Check that its folder exists, may be written to and has "
            "room. (%(error)s)"
        )
        raise DataError(message % {"name": path.name, "error": error}) from error


def copy_with_index(source: MBTiles, path: Path, progress: Progress) -> None:
    """The tiles as one plain table, with the metadata and any UTFGrids."""
    place = "zoom_level, tile_column, tile_row"
    tables = {"tiles": "tile_data", "grids": "grid", "grid_data": "key_name, key_json"}
    with writing(path) as copy:
        copy.describe(source.metadata())
        for table, columns in tables.items():
            if not source.has_table(table):
                continue
            if table != "tiles":
                copy.connection.execute(f"CREATE TABLE {table} ({place}, {columns})")
                copy.connection.execute(f"CREATE INDEX {table}_index ON {table} ({place})")
            marks = ", ".join("?" * (4 + columns.count(",")))
            for rows in source.batches(f"SELECT {place}, {columns} FROM {table}"):
                copy.connection.executemany(
                    f"INSERT OR REPLACE INTO {table} VALUES ({marks})", rows
                )
                progress.advance(0.5)
