"""Write a ZIP file member by member, in bounded memory. It is ZIP64 where sizes need that."""

import hashlib
import stat
import time
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

CHUNK_BYTES = 1 << 20
_SAMPLE_BYTES = 32 * 1024
_COMPRESSED = {
    *(".tif", ".jpg", ".jpeg", ".png", ".webp", ".ktx2"),
    *(".laz", ".mbtiles", ".zip", ".gz", ".slpk", ".3tz"),
}

Report = Callable[[int], None]
"""Is told of each further number of bytes done."""


def add_file(archive: zipfile.ZipFile, name: str, path: Path, report: Report) -> dict[str, Any]:
    """Copy a file in, and return its entry for the manifest."""
    entry, digest = _entry(name), hashlib.sha256()
    # zipfile chooses ZIP64 by this size.
    entry.file_size = path.stat().st_size
    with path.open("rb") as source:
        if path.suffix.lower() in _COMPRESSED or not _shrinks(source, entry.file_size):
            entry.compress_type = zipfile.ZIP_STORED
        with archive.open(entry, "w") as member:
            while chunk := source.read(CHUNK_BYTES):
                digest.update(chunk)
                report(member.write(chunk))
    return {"path": name, "size": entry.file_size, "sha256": digest.hexdigest()}


def add_bytes(archive: zipfile.ZipFile, name: str, content: bytes) -> None:
    archive.writestr(_entry(name), content)


def _entry(name: str) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name, time.localtime()[:6])
    entry.compress_type = zipfile.ZIP_DEFLATED
    entry.external_attr = (stat.S_IFREG | 0o644) << 16
    return entry


def _shrinks(file: BinaryIO, size: int) -> bool:
    """Judge by the middle: a 3D tile may be plain geometry, or mostly JPEG textures."""
    file.seek(max(size - _SAMPLE_BYTES, 0) // 2)
    sample = file.read(_SAMPLE_BYTES)
    file.seek(0)
    return len(zlib.compress(sample, 1)) < 0.9 * len(sample)


def sha256_of(path: Path, report: Report) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(CHUNK_BYTES):
            digest.update(chunk)
            report(len(chunk))
    return digest.hexdigest()
