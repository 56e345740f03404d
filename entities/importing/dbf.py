"""A Shapefile's table of attributes.

GDAL rounds wide integers to doubles, drops text that ends inside a character, and ends a
Shapefile at its last record even where more shapes follow. So the records are read here.
"""

import math
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from entities import schema
from entities.importing import values
from entities.importing.encodings import GBK, UTF8, Decoder, encoding_of
from entities.importing.tables import WESTERN, Chunk, are_hanzi, column_names, unreadable
from realscene_core.errors import excerpt
from realscene_core.text import some

_DESCRIPTOR = struct.Struct("<11sc4xBB14x")
_LANGUAGES = {
    **dict.fromkeys((0x4D, 0x7A), GBK),
    **dict.fromkeys((0x4F, 0x78), "cp950"),
    **dict.fromkeys((0x13, 0x7B), "cp932"),
    **dict.fromkeys((0x4E, 0x79), "cp949"),
    0xC9: "cp1251",
}
_READ_KINDS = "CVNFDL"
_LOGICAL = dict.fromkeys((b"T", b"Y", b"1"), True) | dict.fromkeys((b"F", b"N", b"0"), False)
_WHOLE = re.compile(rb"([-+]?\d+)(?:\.0*)?")
_SAMPLE_BYTES = 2 << 20


class _Field(NamedTuple):
    name: bytes
    kind: str
    start: int
    width: int
    decimals: int


class Dbf:
    def __init__(self, file: Path, shapes: int, chosen: str, stated: str) -> None:
        """`chosen` is the user's encoding, and `stated` that of the .cpg."""
        self.file = file
        self.warnings: list[str] = []
        with file.open("rb") as stream:
            head = stream.read(32).ljust(32, b"\0")
            count, self._start, self._size = struct.unpack_from("<IHH", head, 4)
            every = _fields(stream.read(max(self._start - 32, 0)), self._size)
        room = file.stat().st_size - self._start
        if room < 0 or self._start < 32 or sum(each.width for each in every) >= self._size:
            reason = _("it is not a dBASE table, or its header is damaged. Export it again.")
            raise unreadable(file.name, reason)
        # A writer that was interrupted has not counted its last records.
        self.count = min(max(count, shapes), room // self._size)
        self.is_cut = self.count < count
        self._fields = [each for each in every if each.kind in _READ_KINDS and each.width]
        encoding = chosen or self._encoding(stated, _LANGUAGES.get(head[29], ""))
        self._decoder = Decoder(encoding, bool(chosen))
        self.names = column_names(self._name(each) for each in self._fields)
        if unread := [self._name(each) for each in every if each not in self._fields]:
            message = _(
                "%(name)s: the memo or binary fields %(fields)s are left out. Export the data as "
                "a GeoPackage to keep them."
            )
            self.warnings.append(message % {"name": file.name, "fields": some(unread)})

    def _name(self, field: _Field) -> str:
        return self._decoder.value(field.name)[0]

    def _encoding(self, stated: str, language: str) -> str:
        words = [word for word in self._sample() if not word.isascii()]
        found = encoding_of(words, stated or language)
        names = {"name": self.file.name, "found": found, "stated": stated}
        if words and stated not in ("", found, *WESTERN):
            message = _(
                "%(name)s is read as %(found)s, as its bytes show, though its .cpg says "
                "%(stated)s. --encoding states another encoding."
            )
            self.warnings.append(message % names)
        elif found == GBK and not (stated or language) and not _are_usual(words):
            message = _(
                "%(name)s states no encoding and is read as GBK, but much of its text is unusual "
                "there. If it is garbled, give --encoding, such as Big5."
            )
            self.warnings.append(message % names)
        return found

    def _sample(self) -> Iterator[bytes]:
        """The fields' names, and the texts of the first stretch of records that is not ASCII."""
        yield from (field.name for field in self._fields)
        size = _SAMPLE_BYTES // self._size
        for start in range(0, self.count, size):
            if (records := self._records(start, size)).max() > 127:
                for field in (each for each in self._fields if each.kind in "CV"):
                    yield from dict.fromkeys(_cells(records, field))
                return

    def _records(self, start: int, size: int) -> NDArray[np.uint8]:
        size = max(min(size, self.count - start), 0)
        offset = self._start + min(start, self.count) * self._size
        return np.fromfile(self.file, np.uint8, size * self._size, offset=offset).reshape(
            size, self._size
        )

    def chunk(self, start: int, size: int) -> Chunk:
        """So many rows, which are blank past the last record."""
        records = self._records(start, size)
        chunk = Chunk(range(start + 1, start + size + 1), {}, {})
        for name, field in zip(self.names, self._fields, strict=True):
            chunk.types[name], column, notes = self._column(field, _cells(records, field))
            chunk.columns[name] = column + [None] * (size - len(column))
            chunk.notes += [(index, f"{name}: {note}") for index, note in notes.items()]
        for index in np.flatnonzero(records[:, 0] == ord("*")).tolist():
            chunk.faults[index] = _("The record is marked as deleted.")
            chunk.blank(index)
        return chunk

    def _column(self, field: _Field, cells: list[bytes]) -> tuple[str, list[Any], dict[int, str]]:
        if field.kind in "CV":
            texts, notes = self._decoder.column(cells)
            return schema.TEXT, [text or None for text in texts], notes
        if field.kind == "L":
            return schema.BOOLEAN, [_LOGICAL.get(cell[:1].upper()) for cell in cells], {}
        if field.kind == "D":
            return schema.DATE, *self._parsed(cells, _date)
        whole = "int32" if field.width < 10 else schema.INTEGER
        declared, parse = (schema.DOUBLE, float) if field.decimals else (whole, int)
        with suppress(ValueError):
            numbers = [parse(cell) if cell and cell[0] != ord("*") else None for cell in cells]
            limit = values.EXACT_IN_DOUBLE if field.decimals else 2**63
            if sum(map(abs, filter(None, numbers))) < limit or all(
                abs(number) < limit for number in filter(None, numbers)
            ):
                return declared, numbers, {}
        numbers, notes = self._parsed(cells, _double if field.decimals else _integer)
        if any(type(number) is int and abs(number) >= 2**63 for number in numbers):
            return schema.TEXT, [None if n is None else values.as_text(n) for n in numbers], notes
        return schema.DOUBLE if float in map(type, numbers) else declared, numbers, notes

    def _parsed(
        self, cells: list[bytes], parse: Callable[[bytes], Any]
    ) -> tuple[list[Any], dict[int, str]]:
        read: list[Any] = [None] * len(cells)
        notes = {}
        for index, cell in enumerate(cells):
            try:
                read[index] = parse(cell) if cell.strip(b"*\0") else None
            except ValueError:
                shown = excerpt(cell.decode(self._decoder.encoding, "replace"))
                notes[index] = _("%s does not fit the field's type, and is left blank.") % shown
        return read, notes


def _fields(header: bytes, record_size: int) -> list[_Field]:
    described = []
    for at in range(0, len(header) - 31, 32):
        if header[at] == ord("\r"):
            break
        described.append(_DESCRIPTOR.unpack_from(header, at))
    # Some writers put the high byte of a text's width where a number has its decimals.
    is_wide = 1 + sum(w + 256 * d * (k == b"C") for _n, k, w, d in described) == record_size
    fields, start = [], 1
    for name, kind, width, decimals in described:
        width += 256 * decimals * (is_wide and kind == b"C")
        name = name.partition(b"\0")[0]
        fields.append(_Field(name, kind.decode("latin-1").upper(), start, width, decimals))
        start += width
    return fields


def _cells(records: NDArray[np.uint8], field: _Field) -> list[bytes]:
    block = np.ascontiguousarray(records[:, field.start : field.start + field.width])
    cells: list[bytes] = np.strings.strip(block.view(f"S{field.width}")[:, 0], b" ").tolist()
    return cells


def _are_usual(words: list[bytes]) -> bool:
    """Half a character at the end does not count against a word."""
    return are_hanzi([word.decode(GBK, "ignore").encode(GBK) for word in words])


def _date(cell: bytes) -> str | None:
    if not cell.strip(b"0"):
        return None
    return values.stored_time(cell.decode(UTF8), schema.DATE)


def _integer(cell: bytes) -> int | float:
    whole = _WHOLE.fullmatch(cell)
    return int(whole[1]) if whole else _double(cell)


def _double(cell: bytes) -> int | float:
    """An integer that a double would round stays one."""
    if not math.isfinite(number := float(cell.replace(b",", b"."))):
        raise ValueError(cell)
    whole = _WHOLE.fullmatch(cell)
    return int(whole[1]) if whole and abs(number) >= values.EXACT_IN_DOUBLE else number
