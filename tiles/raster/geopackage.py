"""The raster tables of a GeoPackage."""

import sqlite3
from contextlib import closing
from pathlib import Path

PICTURES, HEIGHTS = "tiles", "2d-gridded-coverage"


def raster_tables(path: Path) -> dict[str, str]:
    """Each table's name, and PICTURES or HEIGHTS. Empty for a file that is no GeoPackage."""
    query = "SELECT table_name, lower(data_type) FROM gpkg_contents ORDER BY table_name"
    try:
        with closing(_connect(path)) as database:
            return {
                str(name): content
                for name, content in database.execute(query)
                if content in (PICTURES, HEIGHTS)
            }
    except sqlite3.Error:
        return {}


def is_settled(path: Path) -> bool:
    """Whether the file holds all its changes, so that reading need leave no lock files beside it."""
    log = Path(f"{path}-wal")
    return log.is_symlink() or not log.is_file() or not log.stat().st_size


def _connect(path: Path) -> sqlite3.Connection:
    address = f"{path.absolute().as_uri()}?mode=ro&immutable={int(is_settled(path))}"
    database = sqlite3.connect(address, uri=True)
    # A view in place of a table could run for ever.
    database.set_progress_handler(lambda: 1, 200_000_000)
    return database
