"""Tar, plain or gzipped. It has no index, so each member is checked as it comes."""

import gzip
import tarfile
from collections.abc import Callable
from functools import partial
from typing import Any, Self

from django.utils.translation import gettext as _

from realscene_core.archives import rules
from realscene_core.archives.naming import open_joined
from realscene_core.errors import DataError
from realscene_core.params import from_wire
from realscene_core.text import GZIP_MAGIC

_MAX_READ_BYTES = 16 << 20


def is_tar(head: bytes) -> bool:
    """Or something gzipped, which may be one."""
    return head.startswith(GZIP_MAGIC) or _is_header(head)


def _is_header(block: bytes) -> bool:
    try:
        tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape")
    except tarfile.HeaderError:
        return False
    return True


class _StrictInfo(tarfile.TarInfo):
    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Self:
        """tarfile takes a broken or missing header for the archive's end."""
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if type(error).__name__ == "EOFHeaderError":
                raise
            raise tarfile.ReadError(str(error)) from None


class _Bounded:
    """tarfile reads a long name or an extended header whole, whatever size it states."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.seek, self.tell = stream, stream.seek, stream.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_READ_BYTES:
            raise tarfile.ReadError("a header is too long")
        return bytes(self.stream.read(size))


def unpack(into: rules.Target, head: bytes) -> None:
    with open_joined(into.volumes) as file:
        stream = file if _is_header(head) else gzip.GzipFile(fileobj=file)
        if not _is_header(stream.read(tarfile.BLOCKSIZE)):
            message = _("%s is one compressed file, not an archive. Decompress it first.")
            raise DataError(message % into.name)
        stream.seek(0)

        def done() -> float:
            return file.tell() / into.packed_bytes

        _write_members(into, _Bounded(stream), done)
        # The checksum of a compressed stream is at its very end.
        while rest := stream.read(rules.CHUNK_BYTES):
            if rest.strip(b"\0"):
                raise tarfile.ReadError("there is data after its end")
            into.admit(len(rest))
            into.report(done())


def _write_members(into: rules.Target, stream: Any, done: Callable[[], float]) -> None:
    with tarfile.TarFile(fileobj=stream, tarinfo=_StrictInfo, encoding="utf-8") as archive:
        for count, info in enumerate(iter(archive.next, None), 1):
            archive.members.clear()  # type: ignore[attr-defined]
            rules.check_count(count)
            if info.size < 0:
                raise tarfile.ReadError("a size is negative")
            name = from_wire(info.name.encode(errors="surrogateescape"))
            name = "" if info.isdir() else rules.checked_name(name, not info.isreg())
            into.admit(info.size)
            if name and (member := archive.extractfile(info)):
                chunks = iter(partial(member.read, rules.CHUNK_BYTES), b"")
                into.write(name, info.size, chunks, done)
            into.report(done())
