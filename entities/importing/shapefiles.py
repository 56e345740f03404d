"""Shapefiles. GDAL sees only the shapes, and each meets its record here by its number."""

import os
import shutil
import struct
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from django.utils.translation import gettext as _

from entities.importing.dbf import Dbf
from entities.importing.files import companion
from entities.importing.ogr import OgrTable
from entities.importing.tables import Chunk, checked_encoding, unreadable
from realscene_core.errors import DataError
from realscene_core.text import decode

_MULTIPATCH, _HEADER_BYTES = 31, 100


class Shapefile(OgrTable):
    def __init__(self, file: Path, encoding: str) -> None:
        if not (table := companion(file, ".dbf")):
            reason = _("its %s file is missing. Put all files of the Shapefile into one folder.")
            raise unreadable(file.name, reason % ".dbf")
        self._links = Path(tempfile.mkdtemp())
        weakref.finalize(self, shutil.rmtree, self._links, ignore_errors=True)
        self._index = self._links / "shapes.shx"
        super().__init__(file, None, None)
        self._shapes = self.count or 0
        self._dbf = Dbf(table, self._shapes, encoding, _stated_encoding(file))
        self.count = max(self._shapes, self._dbf.count)
        with file.open("rb") as stream:
            self.is_multipatch = struct.unpack_from("<i", stream.read(36), 32)[0] == _MULTIPATCH
        self._whole = self._whole_shapes()
        self.warnings += self._dbf.warnings
        if self._dbf.is_cut:
            message = _(
                "%(name)s ends after %(count)d records, so the later shapes have no attributes. "
                "Copy it again."
            )
            self.warnings.append(message % {"name": table.name, "count": self._dbf.count})
        elif self._shapes != self._dbf.count:
            message = _(
                "%(name)s has %(shapes)d shapes, but its .dbf has %(records)d records. They are "
                "paired in order, and the rest have no attributes or no shape. If rows were "
                "deleted from the .dbf alone, the pairs are wrong: export the layer again."
            )
            counts = {"shapes": self._shapes, "records": self._dbf.count}
            self.warnings.append(message % {"name": file.name, **counts})

    def _info(self, is_legible: bool) -> dict[str, Any]:
        self.path = self._index.with_suffix(".shp")
        for member in filter(
            None, (self.file, *(companion(self.file, e) for e in (".shx", ".prj")))
        ):
            self.path.with_suffix(member.suffix.lower()).symlink_to(member.absolute())
        if not self._index.exists():
            _write_index(self.file, self._index)
        return super()._info(is_legible)

    def _hide_definition(self) -> None:
        self.path.with_suffix(".prj").unlink(missing_ok=True)

    def _whole_shapes(self) -> Any:
        """For each, whether it lies within the .shp; None if all do."""
        entries = np.fromfile(self._index, ">u4", 2 * self._shapes, offset=_HEADER_BYTES)
        ends = 2 * entries.reshape(-1, 2).sum(axis=1, dtype=np.int64) + 8
        # Some writers count a record's own header into its length.
        whole = ends <= self.file.stat().st_size + 8
        return None if whole.all() else whole

    def chunks(self, size: int) -> Iterator[Chunk]:
        yield from super().chunks(size)
        for start in range(self._shapes, self._dbf.count, size):
            chunk = self._dbf.chunk(start, min(size, self._dbf.count - start))
            chunk.shapes = np.full(len(chunk.rows), None)
            yield chunk

    def _attributes(self, batch: pa.RecordBatch, meta: dict[str, Any], done: int) -> Chunk:
        chunk = self._dbf.chunk(done, len(batch))
        if self._whole is not None:
            for index in np.flatnonzero(~self._whole[done : done + len(batch)]).tolist():
                chunk.faults[index] = _("The .shp file ends before this shape. Copy it again.")
        return chunk

    def _add_shapes(self, chunk: Chunk, column: pa.Array) -> None:
        """A deleted record's shape must not count in the extent."""
        faults = dict(chunk.faults)
        super()._add_shapes(chunk, column)
        assert chunk.shapes is not None
        chunk.shapes[list(faults)] = None
        chunk.faults |= faults


def _write_index(file: Path, index: Path) -> None:
    """A lost .shx holds nothing that the .shp does not. Both count in words of two bytes."""
    entries = bytearray()
    with file.open("rb") as stream:
        header = stream.read(at := _HEADER_BYTES)
        while len(record := stream.read(8)) == 8 and (words := int.from_bytes(record[4:])):
            entries += (at // 2).to_bytes(4) + record[4:]
            at = stream.seek(2 * words, os.SEEK_CUR)
    size = (_HEADER_BYTES + len(entries)) // 2
    index.write_bytes(header[:24] + size.to_bytes(4) + header[28:] + entries)


def _stated_encoding(file: Path) -> str:
    if note := companion(file, ".cpg") or companion(file, ".cst"):
        with suppress(DataError):
            name = decode(note.read_bytes()[:100]).strip().removeprefix("ANSI ")
            return checked_encoding("utf-8" if name == "65001" else name)
    return ""
