"""Read an MBTiles file, believing its tiles over its metadata."""

import os
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from django.utils.translation import gettext as _

from realscene_core import text
from realscene_core.errors import DataError

# A view can be written never to end.
_TILE_SECONDS = 5
_SURVEY_SECONDS = 3600
_IDLE_CONNECTIONS = 4
_MAX_ROWS = 65536
_TILE_QUERY = (
    "SELECT tile_data FROM tiles WHERE zoom_level = ? AND tile_column = ? AND tile_row = ? LIMIT 1"
)


class MBTiles:
    """Safe to share between threads. Rows here are the stored ones, counted from the south."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._idle: list[sqlite3.Connection] = []
        self._lock = threading.Lock()
        self._process = os.getpid()

    @contextmanager
    def connect(self, seconds: float = _SURVEY_SECONDS) -> Iterator[sqlite3.Connection]:
        """A read-only connection whose failures become DataErrors."""
        with self._lock:
            if self._process != os.getpid():
                self._idle, self._process = [], os.getpid()
            connection = self._idle.pop() if self._idle else None
        deadline = time.monotonic() + seconds
        try:
            connection = connection or self._open()
            connection.set_progress_handler(lambda: time.monotonic() > deadline, 100_000)
            yield connection
        except sqlite3.DatabaseError as error:
            words = {"name": self.path.name, "error": error}
            raise DataError(_explanation(error) % words) from error
        finally:
            if connection and len(self._idle) < _IDLE_CONNECTIONS:
                self._idle.append(connection)
            elif connection:
                connection.close()

    def _open(self) -> sqlite3.Connection:
        address = f"{self.path.absolute().as_uri()}?mode=ro&immutable=1"
        connection = sqlite3.connect(address, uri=True, check_same_thread=False)
        connection.text_factory = text.decode
        return connection

    def query(self, sql: str, *values: object) -> list[Any]:
        with self.connect() as connection:
            return connection.execute(sql, values).fetchall()

    def has_table(self, name: str) -> bool:
        return bool(self.query("SELECT 1 FROM sqlite_master WHERE lower(name) = ?", name))

    def metadata(self) -> dict[str, str]:
        rows = self.query("SELECT name, value FROM metadata") if self.has_table("metadata") else []
        return {
            str(name): text.decode(value) if isinstance(value, bytes) else str(value)
            for name, value in rows
            if value is not None
        }

    def batches(self, sql: str) -> Iterator[list[Any]]:
        with self.connect() as connection:
            cursor = connection.execute(sql)
            while rows := cursor.fetchmany(256):
                yield rows

    def look_up(self, sql: str, *values: object) -> list[Any]:
        """`query` for what a request waits for."""
        with self.connect(_TILE_SECONDS) as connection:
            return connection.execute(sql, values).fetchmany(_MAX_ROWS)

    def tile(self, level: int, col: int, stored_row: int) -> bytes | None:
        found = self.look_up(_TILE_QUERY, level, col, stored_row)
        return found[0][0] if found and isinstance(found[0][0], bytes) else None

    def is_indexed(self) -> bool:
        """Whether one tile can be found without reading them all."""
        steps = [row[-1] for row in self.query(f"EXPLAIN QUERY PLAN {_TILE_QUERY}", 0, 0, 0)]
        return not any(step.startswith("SCAN") or "AUTOMATIC" in step for step in steps)

    def has_grids(self) -> bool:
        return self.has_table("grids") and bool(self.query("SELECT 1 FROM grids LIMIT 1"))

    def coverage(self) -> dict[int, list[int]]:
        """For each level: the least column and row, the greatest, and the number of tiles."""
        rows = self.query(
            "SELECT zoom_level, min(tile_column), min(tile_row), max(tile_column), max(tile_row), "
            "count(*) FROM tiles WHERE zoom_level BETWEEN 0 AND 24 AND tile_column >= 0 "
            "AND tile_row >= 0 GROUP BY zoom_level"
        )
        return {int(row[0]): [int(value) for value in row[1:]] for row in rows}

    def first_tile(self, seconds: float = _SURVEY_SECONDS) -> bytes | None:
        with self.connect(seconds) as connection:
            sql = "SELECT tile_data FROM tiles WHERE length(tile_data) > 0 LIMIT 1"
            rows = connection.execute(sql).fetchall()
        return rows[0][0] if rows and isinstance(rows[0][0], bytes) else None

    def check(self) -> None:
        with self.connect() as connection:
            verdict = connection.execute("PRAGMA quick_check(1)").fetchone()[0]
            if verdict != "ok":
                raise sqlite3.DatabaseError(verdict)


def _explanation(error: sqlite3.DatabaseError) -> str:
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
        return _("%(name)s is damaged, incomplete or not MBTiles (%(error)s). Copy it again.")
    if code == sqlite3.SQLITE_ERROR:
        return _(
            "%(name)s is a database, but not MBTiles: it needs a table “tiles” with zoom_level, "
            "tile_column, tile_row and tile_data. Export it again as MBTiles. (%(error)s)"
        )
    if code == sqlite3.SQLITE_INTERRUPT:
        return _("%(name)s takes too long to read. Export it again with a plain table of tiles.")
    return _(
        "%(name)s cannot be opened or read. Check that it is still there and that this server may "
        "read it. (%(error)s)"
    )
