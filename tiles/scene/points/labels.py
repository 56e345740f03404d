"""Show laspy the names in a file's records as UTF-8. It refuses those in GBK."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

_RECORD = struct.Struct("<2x16sHH32x")
_EXTRA_BYTES = (b"LASF_Spec", 4)
_FIELD_BYTES, _FIELD_TEXTS, _TEXT_BYTES = 192, (4, 160), 32


class _Corrected(io.FileIO):
    """A file that reads as if other bytes stood at some places."""

    def __init__(self, path: Path, corrections: dict[int, bytes]) -> None:
        super().__init__(path)
        self._corrections = corrections

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        count = super().readinto(buffer) or 0
        for place, data in self._corrections.items():
            first, last = max(place, start), min(place + len(data), start + count)
            if first < last:
                buffer[first - start : last - start] = data[first - place : last - place]
        return count


def opened(path: Path) -> BinaryIO:
    with path.open("rb") as file:
        corrections = {place: new for place, old, new in _texts(file) if new != old}
    return io.BufferedReader(_Corrected(path, corrections)) if corrections else path.open("rb")


def _texts(file: BinaryIO) -> Iterator[tuple[int, bytes, bytes]]:
    """The owners of records and the texts of extra fields: where, as they are, and for laspy."""
    place, end, count = struct.unpack_from("<HII", file.read(104), 94)
    for _record in range(count):
        if place + _RECORD.size > end:
            return
        file.seek(place)
        owner, kind, length = _RECORD.unpack(file.read(_RECORD.size))
        # laspy can write an owner only in ASCII.
        yield place + 2, owner, bytes(byte if byte < 128 else ord("_") for byte in owner)
        place += _RECORD.size
        if (owner.rstrip(b"\0"), kind) == _EXTRA_BYTES:
            data = file.read(length)
            starts = (field + at for field in range(0, length, _FIELD_BYTES) for at in _FIELD_TEXTS)
            for start in starts:
                text = data[start : start + _TEXT_BYTES]
                yield place + start, text, _as_utf8(text)
        place += length


def _as_utf8(text: bytes) -> bytes:
    """Of the same length."""
    name = text.partition(b"\0")[0]
    try:
        name.decode()
    except UnicodeDecodeError:
        fitting = name.decode("gb18030", "replace").encode()[: len(text) - 1]
        return fitting.decode(errors="ignore").encode().ljust(len(text), b"\0")
    return text
