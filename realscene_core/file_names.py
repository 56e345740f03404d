"""File names in GBK, as unzip and old shares leave them. GDAL and databases take only UTF-8."""

import os
from contextlib import suppress
from pathlib import Path

from realscene_core.params import from_wire


def is_utf8(path: Path | str) -> bool:
    text = str(path)
    return text.isascii() or text == text.encode(errors="replace").decode()


def readable(path: Path | str) -> str:
    """A path as text, whichever of the two encodings each of its names is in."""
    return str(path) if is_utf8(path) else "/".join(map(from_wire, os.fsencode(path).split(b"/")))


def mended(path: str) -> str:
    """`readable` among GBK names, where the two bytes of 图 only pass for UTF-8."""
    return path if path.isascii() else "/".join(map(_mended, readable(path).split("/")))


def _mended(name: str) -> str:
    if not name.isascii() and max(name) < "\u0800":
        with suppress(UnicodeError):
            return name.encode().decode("gb2312")
    return name


def on_disk(path: Path) -> Path:
    """The absolute path that reads like this one; itself if it exists or none does."""
    if str(path).isascii() or os.path.lexists(path):
        return path
    folder = on_disk(path.parent)
    if not os.path.lexists(folder / path.name):
        with suppress(OSError, ValueError):
            for name in os.listdir(folder):
                if readable(name) == path.name:
                    return folder / name
    return folder / path.name
