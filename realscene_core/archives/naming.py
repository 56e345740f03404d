"""The names of archives, and which files are the volumes of one."""

import io
import os
import re
from bisect import bisect_right
from itertools import accumulate
from pathlib import Path
from typing import Any

from django.utils.translation import gettext as _

from realscene_core.archives import rar_headers
from realscene_core.archives.rules import volume_missing
from realscene_core.errors import DataError
from realscene_core.file_names import readable
from realscene_core.files import is_inside

_WHOLE = (".zip", ".7z", ".rar", ".tar", ".tgz", ".tar.gz")
SUFFIXES = (
    *_WHOLE,
    *(f".r{number:02}" for number in range(100)),
    *(f"{suffix}.{number:03}" for suffix in (".7z", ".zip") for number in range(1, 100)),
)
"""Of archives and their first hundred volumes. `volumes` finds later ones too."""

_CUT = re.compile(r"(.*\.(?:7z|zip))\.(\d{3,5})", re.IGNORECASE)
_PART = re.compile(r"(.*)\.part(\d{1,5})\.rar", re.IGNORECASE)
_OLD = re.compile(r"(.*)\.(rar|[r-y]\d\d)", re.IGNORECASE)
_SPANNED = re.compile(r"(.*)\.(zip|z\d\d)", re.IGNORECASE)


def stem(path: Path) -> str:
    """The name without .zip, .tar.gz, .part1.rar, .7z.001 and the like."""
    name = match[1] if (match := _CUT.fullmatch(path.name)) else path.name
    if match := _PART.fullmatch(name) or _OLD.fullmatch(name):
        return match[1]
    ending = next((suffix for suffix in _WHOLE if name.lower().endswith(suffix)), path.suffix)
    return name[: len(name) - len(ending)]


def volumes(path: Path) -> list[Path]:
    """Those that exist of the set that `path` belongs to, in order; `[path]` if it is no volume."""
    return list(_numbered(path).values())


def whole_set(path: Path) -> list[Path]:
    """`volumes`, refusing a set with a gap."""
    found = _numbered(path)
    for expected, number in enumerate(found, 1):
        if number != expected:
            raise volume_missing(path, expected)
    if len(found) > 1 and _SPANNED.fullmatch(path.name):
        message = _("%s is a ZIP file in .z01 volumes. Unpack it, or pack it as 7z or RAR volumes.")
        raise DataError(message % readable(path.name))
    return list(found.values())


def _numbered(path: Path) -> dict[int, Path]:
    """By number, from 1."""
    matches = (pattern.fullmatch(path.name) for pattern in (_CUT, _PART, _OLD, _SPANNED))
    own = next(filter(None, matches), None)
    if not own or not _is_volume(path, own):
        return {1: path}
    found = {}
    for name in sorted(os.listdir(path.parent)):
        match = own.re.fullmatch(name)
        if match and match[1] == own[1]:
            other = path.with_name(name)
            if other.is_file() and is_inside(other, path.parent):
                found[_number(match)] = other
    found[_number(own)] = path
    if own.re is _SPANNED:
        return dict(enumerate((found[number] for number in sorted(found)), 1))
    return dict(sorted(found.items()))


def _is_volume(path: Path, match: re.Match[str]) -> bool:
    """Separate archives may well be called part1 and part2, so a RAR file is asked."""
    if match.re is _SPANNED:
        return any(path.with_suffix(suffix).is_file() for suffix in (".z01", ".Z01"))
    return match.re is _CUT or rar_headers.is_volume(path)


def _number(match: re.Match[str]) -> int:
    ending = match[2].lower()
    if ending in ("rar", "zip"):
        return 1
    if match.re in (_OLD, _SPANNED):
        return (ord(ending[0]) - ord("r")) * 100 + int(ending[1:]) + 2
    return int(ending)


class _Joined(io.RawIOBase):
    def __init__(self, paths: list[Path]) -> None:
        self.paths, self.position = paths, 0
        self.starts = [0, *accumulate(path.stat().st_size for path in paths)]

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self.position, self.starts[-1])[whence]
        if position < 0:
            raise OSError("an offset lies before the start")
        self.position = position
        return position

    def readinto(self, buffer: Any) -> int:
        index = bisect_right(self.starts, self.position) - 1
        if index >= len(self.paths):
            return 0
        with self.paths[index].open("rb", buffering=0) as file:
            file.seek(self.position - self.starts[index])
            count = file.readinto(buffer) or 0
        self.position += count
        return count


def open_joined(paths: list[Path]) -> io.BufferedReader:
    """The pieces that 7-Zip cuts a file into, as one file."""
    return io.BufferedReader(_Joined(paths), 1 << 16) if paths[1:] else paths[0].open("rb")
