"""What holds for archives of every format: safe names, bounded size, and whole or nothing."""

import errno
import shutil
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from django.conf import settings
from django.utils.translation import gettext as _

from realscene_core.errors import DataError, excerpt
from realscene_core.file_names import readable
from realscene_core.files import replacing
from realscene_core.params import from_wire

Report = Callable[[float], None]

MAX_MEMBERS = 5_000_000
# Deflate cannot do better than about 1032:1, so only overlapping or exotic members pass this.
MAX_RATIO = 1100
# LZMA and RAR do pass it on a blank sheet, which is harmless while it is this small.
_HARMLESS_BYTES = 256 << 20
CHUNK_BYTES = 1 << 20
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EACCES, errno.EROFS)
DAMAGE = (
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
    EOFError,
    ValueError,
    struct.error,
    NotImplementedError,
)


class Encrypted(Exception):
    """From the helper process, which cannot word a message. So are the next two."""


class Unsupported(Exception):
    """A method of compression that the decoder lacks."""


class VolumeMissing(Exception):
    """Its argument is the volume's number, from 1."""


class Member(NamedTuple):
    """An entry as its archive states it. A folder's name ends with a slash."""

    name: str
    size: int
    is_link: bool = False
    copy_of: str = ""
    """RAR can store equal files once."""


def unescaped(name: str, base: int) -> str:
    """Packers on Linux keep a byte that is not UTF-8 as the private character `base` + byte."""
    escapes = {base + byte: 0xDC00 + byte for byte in range(0x80, 0x100)}
    return from_wire(name.translate(escapes).encode(errors="surrogateescape"))


def checked_name(name: str, is_link: bool) -> str:
    """Where a decoded name is to be written; blank for a folder, and for macOS's litter."""
    # Only after decoding: 0x5C can be the second byte of a GBK character.
    name = name.replace("\\", "/")
    parts = PurePosixPath(name).parts
    if not parts or (name.endswith("/") and not is_link) or parts[0] == "__MACOSX":
        return ""
    if is_link or name.startswith("/") or ".." in parts or parts[0].endswith(":") or "\0" in name:
        message = _("The archive's entry %s is a link or leads outside it. Pack it again.")
        raise DataError(message % excerpt(name))
    return "/".join(parts)


def check_count(count: int) -> None:
    if count > MAX_MEMBERS:
        raise DataError(_("The archive holds more than %d files.") % MAX_MEMBERS)


def encrypted() -> DataError:
    return DataError(_("The archive is encrypted. Pack it again without a password."))


def damaged(path: Path, error: object) -> DataError:
    message = _("%(name)s is damaged or incomplete (%(error)s). Copy or pack it again.")
    reason = readable(str(error).replace(f"{path.parent}/", ""))
    return DataError(message % {"name": readable(path.name), "error": reason})


def volume_missing(path: Path, number: int) -> DataError:
    message = _("Volume %(number)d of %(name)s is missing. Put all its volumes in one folder.")
    return DataError(message % {"number": number, "name": readable(path.name)})


class Target:
    """The folder that an archive is being unpacked into."""

    def __init__(self, volumes: list[Path], folder: Path, report: Report) -> None:
        self.volumes, self.folder, self.report = volumes, folder, report
        self.name = readable(volumes[0].name)
        self.packed_bytes = sum(volume.stat().st_size for volume in volumes)
        self.admitted = self.written = 0

    def admit(self, size: int) -> None:
        """Allow so many more bytes to be written."""
        self.admitted += size
        by_ratio = max(self.packed_bytes * MAX_RATIO, _HARMLESS_BYTES)
        limit = min(settings.MAX_UNPACKED_BYTES, by_ratio)
        sizes = {"name": self.name, "size": self.admitted >> 20, "limit": limit >> 20}
        if self.admitted > limit:
            raise DataError(
                _("%(name)s would expand to %(size)d MB; the limit is %(limit)d MB.") % sizes
            )
        if size > shutil.disk_usage(self.folder).free:
            raise DataError(_("The disk has no room for the %(size)d MB in %(name)s.") % sizes)

    def write(
        self, name: str, size: int, chunks: Iterable[bytes], done: Callable[[], float]
    ) -> None:
        """`done` gives the share to report."""
        for count in write_file(self.folder / name, size, chunks):
            self.written += count
            self.report(done())


def write_file(path: Path, size: int, chunks: Iterable[bytes]) -> Iterator[int]:
    """Write exactly the size that was stated and admitted, and yield each chunk's."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as output:
        for chunk in chunks:
            if (size := size - len(chunk)) < 0:
                break
            yield output.write(chunk)
    if size:
        raise ValueError(f"{path.name} has the wrong size")


@contextmanager
def unpacking(volumes: list[Path], target: Path, report: Report) -> Iterator[Target]:
    with replacing(target) as folder:
        folder.mkdir()
        into = Target(volumes, folder, report)
        try:
            yield into
        except (*DAMAGE, OSError) as error:
            if getattr(error, "errno", None) in _DISK_FAULTS:
                raise
            raise damaged(volumes[0], str(error).replace(f"{folder}/", "")) from error
