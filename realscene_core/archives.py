"""Read ZIP files from anywhere, Chinese Windows included, without trusting them."""

import errno
import shutil
import stat
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

import inflate64
from django.conf import settings
from django.utils.translation import gettext as _

from realscene_core.errors import DataError, excerpt
from realscene_core.files import replacing
from realscene_core.params import from_wire

MAX_MEMBERS = 5_000_000
# Deflate cannot do better than about 1032:1, so only overlapping or exotic members pass this.
MAX_RATIO = 1100
_CHUNK_BYTES = 1 << 20
_DEFLATE64 = 9
# Python inflates bzip2 and LZMA without bound, whatever size the archive declares.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, _DEFLATE64)
_UTF8_NAMES = 0x800
_ENCRYPTED = 0x1
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EACCES, errno.EROFS)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, struct.error, NotImplementedError)


def open_archive(path: Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except _DAMAGE as error:
        raise _damaged(path, error) from error


def members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """The files of an archive by their real, checked names."""
    if len(archive.filelist) > MAX_MEMBERS:
        raise DataError(_("The archive holds more than %d files.") % MAX_MEMBERS)
    found = {}
    for info in archive.filelist:
        name = _real_name(info)
        parts = PurePosixPath(name).parts
        if not parts or name.endswith("/") or parts[0] == "__MACOSX":
            continue
        unsafe = name.startswith("/") or ".." in parts or parts[0].endswith(":") or "\0" in name
        if unsafe or stat.S_ISLNK(info.external_attr >> 16):
            message = _("The archive's entry %s is a link or leads outside it. Pack it again.")
            raise DataError(message % excerpt(name))
        if info.compress_type not in _METHODS:
            message = _("%s uses an unsupported compression. Pack it again with Deflate.")
            raise DataError(message % excerpt(name))
        if info.flag_bits & _ENCRYPTED:
            raise DataError(_("The archive is encrypted. Pack it again without a password."))
        found["/".join(parts)] = info
    return found


def _real_name(info: zipfile.ZipInfo) -> str:
    name = info.orig_filename
    if not info.flag_bits & _UTF8_NAMES:
        name = from_wire(name.encode("cp437"))
    # Only now: 0x5C can be the second byte of a GBK character.
    return name.replace("\\", "/")


def data_offset(path: Path, info: zipfile.ZipInfo) -> int:
    """Where a member's bytes begin, for reading a stored archive in place."""
    with path.open("rb") as file:
        file.seek(info.header_offset + 26)
        name_length, extra_length = struct.unpack("<HH", file.read(4))
    return int(info.header_offset + 30 + name_length + extra_length)


def extract(path: Path, target: Path, report: Callable[[float], None] = lambda share: None) -> None:
    """Unpack an archive into `target`, which appears whole or not at all."""
    with open_archive(path) as archive, replacing(target) as folder:
        files = members(archive)
        total = sum(info.file_size for info in files.values())
        folder.mkdir()
        _check_room(path, total, folder)
        done = 0
        for name, info in files.items():
            try:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with (folder / name).open("wb") as output:
                    for chunk in _chunks(path, archive, info):
                        done += output.write(chunk)
                        report(done / total)
            except (*_DAMAGE, OSError) as error:
                if getattr(error, "errno", None) in _DISK_FAULTS:
                    raise
                raise _damaged(path, error) from error


def _check_room(path: Path, total: int, folder: Path) -> None:
    limit = min(settings.MAX_UNPACKED_BYTES, path.stat().st_size * MAX_RATIO)
    sizes = {"name": path.name, "size": total >> 20, "limit": limit >> 20}
    if total > limit:
        raise DataError(
            _("%(name)s would expand to %(size)d MB; the limit is %(limit)d MB.") % sizes
        )
    if total > shutil.disk_usage(folder).free:
        raise DataError(_("The disk has no room for the %(size)d MB in %(name)s.") % sizes)


def _chunks(path: Path, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Iterator[bytes]:
    if info.compress_type == _DEFLATE64:
        yield from _deflate64_chunks(path, info)
        return
    with archive.open(info) as member:
        while chunk := member.read(_CHUNK_BYTES):
            yield chunk


def _deflate64_chunks(path: Path, info: zipfile.ZipInfo) -> Iterator[bytes]:
    """Windows Explorer packs large files with Deflate64, which zipfile cannot read."""
    inflater, left, size, checksum = inflate64.Inflater(), info.compress_size, 0, 0
    with path.open("rb") as file:
        file.seek(data_offset(path, info))
        while left and (packed := file.read(min(left, 8192))):
            left -= len(packed)
            chunk = inflater.inflate(packed)
            size, checksum = size + len(chunk), zlib.crc32(chunk, checksum)
            if size > info.file_size:
                break
            if chunk:
                yield chunk
    if (size, checksum) != (info.file_size, info.CRC):
        raise zipfile.BadZipFile(f"Bad CRC-32 for {info.filename!r}")


def _damaged(path: Path, error: Exception) -> DataError:
    message = _("%(name)s is damaged or incomplete (%(error)s). Copy or pack it again.")
    return DataError(message % {"name": path.name, "error": error})
