"""Unpack ZIP, 7z, RAR and tar from anywhere, Chinese Windows included, without trusting them."""

import tarfile
from pathlib import Path

from realscene_core.archives import native, rar, rar_headers, sevenzip, tars
from realscene_core.archives.naming import SUFFIXES, stem, volumes, whole_set
from realscene_core.archives.rules import MAX_MEMBERS, MAX_RATIO, Report, Target, unpacking
from realscene_core.archives.zips import data_offset, members, open_archive
from realscene_core.archives.zips import unpack as _unpack_zip

__all__ = [
    "MAX_MEMBERS",
    "MAX_RATIO",
    "SUFFIXES",
    "data_offset",
    "extract",
    "extract_zip",
    "members",
    "open_archive",
    "stem",
    "volumes",
]


def extract(path: Path, target: Path, report: Report = lambda share: None) -> None:
    """Unpack an archive, with its other volumes, into `target`, which appears whole or not at all.

    The content decides the format. Whatever `report` raises ends the work.
    """
    with unpacking(whole_set(path), target, report) as into:
        _unpack(into)


def extract_zip(path: Path, target: Path, report: Report = lambda share: None) -> None:
    """`extract` for a file that was vetted as a ZIP file, and may also read as something else."""
    with unpacking([path], target, report) as into:
        _unpack_zip(into)


def _unpack(into: Target) -> None:
    with into.volumes[0].open("rb") as file:
        head = file.read(tarfile.BLOCKSIZE)
    if head.startswith(sevenzip.SIGNATURE):
        native.unpack(into, sevenzip.list_members, sevenzip.write_members)
    elif head.startswith(rar_headers.SIGNATURE):
        native.unpack(into, rar_headers.list_members, rar.write_members)
    elif tars.is_tar(head):
        tars.unpack(into, head)
    else:
        _unpack_zip(into)
