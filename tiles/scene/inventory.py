"""The list of a scene's files, in a folder or an archive. Only what it lists is ever read.

It is an SQLite file, so that an archive of millions of members costs a web process no memory.
"""

import errno
import mmap
import os
import posixpath
import re
import sqlite3
import struct
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from stat import S_ISREG
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

from django.utils.translation import gettext as _

from realscene_core.errors import DataError
from realscene_core.once import cached_property
from realscene_core.params import from_wire
from realscene_core.text import GZIP_MAGIC, MAX_INFLATED_BYTES, gunzip, load_json
from tiles.scene.causes import cause_of

Alias = Callable[[str], str]
"""The other name by which a format's clients ask for a file."""

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:")
_ZIP_HEADER = struct.Struct("<26xHH")


class Member(NamedTuple):
    name: str
    header: int = -1
    """Where its header lies in the archive; -1 for a file in a folder."""
    size: int = 0
    """Of the bytes in the archive."""
    method: int = zipfile.ZIP_STORED


class Opened(NamedTuple):
    descriptor: int
    offset: int
    size: int
    modified: int


class Database:
    """An SQLite file that never changes, shared by all threads."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._lock = threading.Lock()

    @classmethod
    def open(cls, path: Path) -> "Database":
        uri = f"{path.absolute().as_uri()}?immutable=1&mode=ro"
        return cls(sqlite3.connect(uri, uri=True, check_same_thread=False))

    def rows(self, query: str, *values: object) -> list[Any]:
        with self._lock:
            return self._connection.execute(query, values).fetchall()


def new_database(path: Path | None) -> sqlite3.Connection:
    """Without a journal, since a job that fails loses its whole folder. None is a temporary one."""
    connection = sqlite3.connect(path or "", check_same_thread=False)
    connection.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
    return connection


def without_suffix(name: str) -> str:
    return posixpath.splitext(name)[0]


class Inventory:
    """`place` is the folder or the archive."""

    def __init__(self, place: Path, database: Database, alias: Alias) -> None:
        self.place, self._database, self._alias = place, database, alias

    @classmethod
    def create(
        cls, place: Path, members: Iterable[Member], alias: Alias, path: Path | None = None
    ) -> "Inventory":
        connection = new_database(path)
        with connection:
            connection.execute(
                "CREATE TABLE files (alias TEXT, name TEXT, header INTEGER, size INTEGER,"
                " method INTEGER, PRIMARY KEY (alias, name)) WITHOUT ROWID"
            )
            rows = ((alias(member.name.lower()), *member) for member in members)
            connection.executemany("INSERT OR IGNORE INTO files VALUES (?, ?, ?, ?, ?)", rows)
        return cls(place, Database(connection), alias)

    def __iter__(self) -> Iterator[Member]:
        rows = self._database.rows("SELECT name, header, size, method FROM files")
        return map(Member._make, rows)

    def __len__(self) -> int:
        return self._count

    @cached_property
    def _count(self) -> int:
        return int(self._database.rows("SELECT count(*) FROM files")[0][0])

    @cached_property
    def _real_folder(self) -> str:
        return os.path.join(os.path.realpath(self.place), "")

    def find(self, name: str, *, by_alias: bool = False) -> Member | None:
        """The file of this name, or else of this name in another case, as Windows would find it."""
        folded = name.encode(errors="replace").decode().lower()
        query = "SELECT name, header, size, method FROM files WHERE alias = ?"
        alike = [
            Member._make(row)
            for row in self._database.rows(query, self._alias(folded))
            if row[0].lower() == folded
        ]
        if by_alias and not alike:
            alike = [Member._make(row) for row in self._database.rows(query, folded)]
        # An index or a tileset often shares its stem with the tile that is meant.
        return min(alike, key=lambda m: (m.name != name, ".json" in m.name, m.name), default=None)

    def follow(self, uri: str, holder: str) -> Member | None:
        """The file that a reference in the file `holder` names."""
        name = target_of(uri, holder)
        return None if name is None else self.find(name)

    def path_of(self, member: Member) -> str:
        return str(self.place) if member.header >= 0 else f"{self.place}/{member.name}"

    def open(self, member: Member) -> Opened:
        """The caller closes the descriptor."""
        path = self.path_of(member)
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            status = os.fstat(descriptor)
            if member.header >= 0:
                lengths = _ZIP_HEADER.unpack(os.pread(descriptor, _ZIP_HEADER.size, member.header))
                offset = member.header + _ZIP_HEADER.size + sum(lengths)
                return Opened(descriptor, offset, member.size, status.st_mtime_ns)
            if not (S_ISREG(status.st_mode) and _stays_in(self._real_folder, path, status.st_ino)):
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
            return Opened(descriptor, 0, status.st_size, status.st_mtime_ns)
        except BaseException:
            os.close(descriptor)
            raise

    def stored(self, member: Member) -> memoryview:
        """A file's bytes. They are mapped, so looking at a header reads no more than that."""
        try:
            descriptor, offset, size, _modified = self.open(member)
            try:
                mapped = mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ) if size else b""
            finally:
                os.close(descriptor)
            data = memoryview(mapped)[offset : offset + size]
            if member.method == zipfile.ZIP_DEFLATED:
                data = memoryview(zlib.decompressobj(-15).decompress(data, MAX_INFLATED_BYTES))
        except (OSError, zlib.error, struct.error) as error:
            message = _(
                "%(name)s cannot be read: %(error)s. Check that it is whole, and that the server "
                "may read it."
            )
            reason = getattr(error, "strerror", None) or cause_of(error)
            raise DataError(message % {"name": member.name, "error": reason}) from error
        return data

    def read(self, member: Member) -> memoryview:
        """`stored`, inflated if it is gzip."""
        data = self.stored(member)
        return memoryview(gunzip(bytes(data))) if data[:2] == GZIP_MAGIC else data

    def document(self, member: Member) -> dict[str, Any]:
        document = load_json(bytes(self.stored(member)), member.name)
        if not isinstance(document, dict):
            raise DataError(_("%s does not hold a JSON object. Export it again.") % member.name)
        return document


@lru_cache(maxsize=8192)
def _stays_in(folder: str, path: str, inode: int) -> bool:
    """A folder that is read in place may gain a link at any time, which then has another inode."""
    return os.path.realpath(path).startswith(folder)


def joined(path: str, holder: str) -> str | None:
    """`path` as seen from the file `holder`; None if it leads out of the dataset."""
    path = path.replace("\\", "/")
    if path.startswith("/") or _SCHEME.match(path):
        return None
    name = posixpath.normpath(posixpath.join(posixpath.dirname(holder), path))
    return None if name.partition("/")[0] == ".." else name


def target_of(uri: str, holder: str) -> str | None:
    """`joined`, for a URI that may be escaped and have a query."""
    path = uri.partition("#")[0].partition("?")[0]
    if "%" in path:
        path = from_wire(unquote_to_bytes(path.encode(errors="replace")))
    return joined(path, holder)
