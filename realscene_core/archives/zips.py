"""ZIP files, which can also be read in place."""

import stat
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import inflate64
from django.utils.translation import gettext as _

from realscene_core.archives import rules
from realscene_core.archives.naming import open_joined
from realscene_core.errors import DataError, excerpt
from realscene_core.file_names import is_utf8, mended
from realscene_core.params import from_wire

_DEFLATE64 = 9
# Python inflates bzip2 and LZMA without bound, whatever size the archive declares.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, _DEFLATE64)
_UTF8_NAMES = 0x800
_ENCRYPTED = 0x1
_UNICODE_PATH = 0x7075


def open_archive(path: Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except rules.DAMAGE as error:
        raise rules.damaged(path, error) from error


def members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """The files of an archive by their real, checked names."""
    rules.check_count(len(archive.filelist))
    found = {}
    plain = [info.orig_filename for info in archive.filelist if not info.flag_bits & _UTF8_NAMES]
    has_gbk = not is_utf8("".join(plain).encode("cp437").decode(errors="surrogateescape"))
    for info in archive.filelist:
        is_link = stat.S_ISLNK(info.external_attr >> 16)
        name = _real_name(info)
        if has_gbk and not info.flag_bits & _UTF8_NAMES:
            name = mended(name)
        if not (name := rules.checked_name(name, is_link)):
            continue
        if info.flag_bits & _ENCRYPTED:
            raise rules.encrypted()
        if info.compress_type not in _METHODS:
            message = _("%s uses an unsupported compression. Pack it again with Deflate.")
            raise DataError(message % excerpt(name))
        found[name] = info
    return found


def _real_name(info: zipfile.ZipInfo) -> str:
    """GDAL writes question marks for Chinese, and the name itself in an extra field."""
    if info.flag_bits & _UTF8_NAMES:
        return info.orig_filename
    raw, extra = info.orig_filename.encode("cp437"), info.extra
    while len(extra) >= 4:
        kind, size = struct.unpack_from("<HH", extra)
        field, extra = extra[4 : 4 + size], extra[4 + size :]
        if (
            kind == _UNICODE_PATH
            and field[5:]
            and field[:5] == struct.pack("<BI", 1, zlib.crc32(raw))
        ):
            return from_wire(field[5:])
    return from_wire(raw)


def data_offset(path: Path, info: zipfile.ZipInfo) -> int:
    """Where a member's bytes begin, for reading a stored archive in place."""
    with path.open("rb") as file:
        return _seek_data(file, info)


def _seek_data(file: BinaryIO, info: zipfile.ZipInfo) -> int:
    file.seek(info.header_offset + 26)
    name_length, extra_length = struct.unpack("<HH", file.read(4))
    return file.seek(info.header_offset + 30 + name_length + extra_length)


def unpack(into: rules.Target) -> None:
    with open_joined(into.volumes) as file, zipfile.ZipFile(file) as archive:
        files = members(archive)
        into.admit(sum(info.file_size for info in files.values()))
        for name, info in files.items():
            is_deflate64 = info.compress_type == _DEFLATE64
            chunks = _deflate64_chunks(file, info) if is_deflate64 else _chunks(archive, info)
            into.write(name, info.file_size, chunks, lambda: into.written / into.admitted)


def _chunks(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Iterator[bytes]:
    with archive.open(info) as member:
        while chunk := member.read(rules.CHUNK_BYTES):
            yield chunk


def _deflate64_chunks(file: BinaryIO, info: zipfile.ZipInfo) -> Iterator[bytes]:
    """Windows Explorer packs large files with Deflate64, which zipfile cannot read."""
    inflater, left, checksum = inflate64.Inflater(), info.compress_size, 0
    _seek_data(file, info)
    while left and (packed := file.read(min(left, 8192))):
        left -= len(packed)
        if chunk := inflater.inflate(packed):
            checksum = zlib.crc32(chunk, checksum)
            yield chunk
    if checksum != info.CRC:
        raise zipfile.BadZipFile(f"Bad CRC-32 for {info.filename!r}")
