"""Find a font that can write labels in Chinese."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from django.conf import settings
from PIL import ImageFont

Font = ImageFont.FreeTypeFont | ImageFont.ImageFont

_FOLDERS = (
    "/usr/share/fonts",
    "/usr/local/share/fonts",
    "~/.local/share/fonts",
    "~/.fonts",
    "/System/Library/Fonts",
    "/Library/Fonts",
)
_SUFFIXES = (".ttf", ".ttc", ".otf")
# Plain sans-serif faces, tried before whatever else is installed.
_PREFERRED = ("sanscjk-regular", "sanssc-regular", "hansanscn-regular", "wqy", "msyh", "simhei")


def label_font() -> Path | None:
    """LABEL_FONT, or else an installed font with Chinese characters.

    None if LABEL_FONT is not a font, or if it is unset and no such font is installed.
    """
    return _find(settings.LABEL_FONT)


@lru_cache(maxsize=4)
def _find(stated: str) -> Path | None:
    if stated:
        path = Path(stated).expanduser()
        return path if _open(path) else None
    return next(filter(has_chinese, sorted(_installed(), key=_preference)), None)


def _installed() -> Iterator[Path]:
    for folder in _FOLDERS:
        files = Path(folder).expanduser().rglob("*")
        yield from (path for path in files if path.suffix.lower() in _SUFFIXES)


def _preference(path: Path) -> tuple[bool, Path]:
    return not any(mark in path.name.lower() for mark in _PREFERRED), path


def has_chinese(path: Path) -> bool:
    """A font draws the same box for every character that it lacks. Japanese fonts lack 东."""
    font = _open(path)
    return font is not None and bytes(font.getmask("东")) != bytes(font.getmask("\uffff"))


def _open(path: Path, size: int = 16) -> ImageFont.FreeTypeFont | None:
    try:
        return ImageFont.FreeTypeFont(path, size, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        return None


@lru_cache(maxsize=32)
def sized_font(path: Path | None, size: int) -> Font:
    """Without a path, Pillow's own font, which has Latin letters only."""
    return (path and _open(path, size)) or ImageFont.load_default(size)
