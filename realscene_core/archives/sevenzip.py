"""7z, through the libarchive in archi's wheel. This runs in the helper process.

archi's own interface opens no volumes and tells nothing of encryption, so the C one is called.
"""

import ctypes
import locale
import os
import stat
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ctypes import c_char_p, c_int, c_int64, c_size_t, c_ssize_t, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

from realscene_core.archives import rules
from realscene_core.archives.rules import Member

SIGNATURE = b"7z\xbc\xaf\x27\x1c"
_START = struct.Struct("<12xQQ4x")
_END_OF_ARCHIVE = 1
_ESCAPED_BYTES = 0xEF00
_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "archive_read_new": (c_void_p,),
    "archive_read_support_format_7zip": (c_int, c_void_p),
    "archive_read_open_filenames": (c_int, c_void_p, c_void_p, c_size_t),
    "archive_read_next_header": (c_int, c_void_p, c_void_p),
    "archive_read_data": (c_ssize_t, c_void_p, c_void_p, c_size_t),
    "archive_read_has_encrypted_entries": (c_int, c_void_p),
    "archive_read_free": (c_int, c_void_p),
    "archive_error_string": (c_char_p, c_void_p),
    "archive_entry_pathname": (c_char_p, c_void_p),
    "archive_entry_filetype": (c_int, c_void_p),
    "archive_entry_size": (c_int64, c_void_p),
    "archive_entry_is_encrypted": (c_int, c_void_p),
}


@cache
def _library() -> ctypes.CDLL:
    import archi

    # libarchive gives names in the locale's encoding.
    for name in ("en_US.UTF-8", "zh_CN.UTF-8", "C.UTF-8"):
        with suppress(locale.Error):
            locale.setlocale(locale.LC_CTYPE, name)
    library = ctypes.CDLL(archi.__file__)
    for name, (result, *arguments) in _FUNCTIONS.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


def _checked(archive: int, status: int) -> int:
    """A bad CRC is only a warning to libarchive, so warnings fail too."""
    if status >= 0:
        return status
    if _library().archive_read_has_encrypted_entries(archive) > 0:
        raise rules.Encrypted
    reason = (_library().archive_error_string(archive) or b"bad header").decode(errors="replace")
    if any(words in reason.lower() for words in ("unsupported", "unknown codec", "allocate")):
        raise rules.Unsupported(reason)
    raise ValueError(reason)


@contextmanager
def _opened(volumes: list[Path]) -> Iterator[int]:
    library = _library()
    archive = library.archive_read_new()
    try:
        library.archive_read_support_format_7zip(archive)
        names = (c_char_p * (len(volumes) + 1))(*map(os.fsencode, volumes), None)
        _checked(archive, library.archive_read_open_filenames(archive, names, 1 << 16))
        yield archive
    finally:
        library.archive_read_free(archive)


def _entries(archive: int) -> Iterator[c_void_p]:
    entry, advance = c_void_p(), _library().archive_read_next_header
    while _checked(archive, advance(archive, ctypes.byref(entry))) != _END_OF_ARCHIVE:
        yield entry


def _check_length(volumes: list[Path]) -> None:
    """The index is at the end, and the first bytes say where that is."""
    with volumes[0].open("rb") as file:
        length = _START.size + sum(_START.unpack(file.read(_START.size)))
    sizes = [volume.stat().st_size for volume in volumes]
    if sum(sizes) < length:
        if volumes[0].suffix[1:].isdecimal() and len(set(sizes)) == 1:
            raise rules.VolumeMissing(len(volumes) + 1)
        raise EOFError(f"{sum(sizes):,} of {length:,} bytes")


def list_members(volumes: list[Path], most: int) -> list[Member]:
    _check_length(volumes)
    library, members = _library(), []
    with _opened(volumes) as archive:
        for entry in _entries(archive):
            if library.archive_entry_is_encrypted(entry):
                raise rules.Encrypted
            # What was packed from a pipe has no name.
            raw = library.archive_entry_pathname(entry) or os.fsencode(volumes[0].stem)
            name = rules.unescaped(raw.decode(errors="surrogateescape"), _ESCAPED_BYTES)
            kind, size = library.archive_entry_filetype(entry), library.archive_entry_size(entry)
            if kind == stat.S_IFDIR:
                members.append(Member(f"{name}/", 0))
            else:
                members.append(Member(name, max(size, 0), kind != stat.S_IFREG))
            if len(members) > most:
                break
    return members


def write_members(volumes: list[Path], members: list[Member], folder: Path) -> None:
    buffer = ctypes.create_string_buffer(rules.CHUNK_BYTES)

    def chunks(archive: int) -> Iterator[bytes]:
        while size := _checked(archive, _library().archive_read_data(archive, buffer, len(buffer))):
            yield ctypes.string_at(buffer, size)

    with _opened(volumes) as archive:
        for member, _entry in zip(members, _entries(archive), strict=True):
            if member.name:
                sum(rules.write_file(folder / member.name, member.size, chunks(archive)))
