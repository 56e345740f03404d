"""Which names go with a raster file's name, in any case."""

import os
import re
import time
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from pathlib import Path

from realscene_core.files import is_inside

GRID_HEADER = "hdr.adf"
"""The file that stands for an ArcGIS Grid, which is a folder."""
_JPEG_WORLD = (".jgw", ".jpgw", ".jpegw", ".jpw")
_TIFF_WORLD = (".tfw", ".tifw", ".tiffw")
OWN_WORLD_FILES = {
    ".tif": _TIFF_WORLD,
    ".tiff": _TIFF_WORLD,
    ".jpg": _JPEG_WORLD,
    ".jpeg": _JPEG_WORLD,
    ".png": (".pgw", ".pngw"),
    ".jp2": (".j2w", ".jp2w"),
    ".img": (".igw", ".imgw"),
    ".bil": (".blw", ".bilw"),
    ".bip": (".bpw", ".bipw"),
    ".bsq": (".bqw", ".bsqw"),
}
RAW_SUFFIXES = (".img", ".bil", ".bip", ".bsq", ".flt", ".dat", ".raw", ".bin", ".envi", ".dem")
"""Those that bare pixels have, beside a .hdr."""
SUFFIXES = frozenset((*OWN_WORLD_FILES, *RAW_SUFFIXES, ".asc", ".hgt", ".gpkg"))

_ENDINGS = "prj|aux|xml|ovr|msk|rrd|ige|rde|hdr|stx|sta|clr|enp|rpb|tab|vat\\.dbf|vat\\.cpg"
_SECOND = 1_000_000_000


def split(name: str) -> tuple[str, str]:
    """The stem, and the suffix in lower case. ENVI's files often have dots, but no suffix."""
    cut = name.rfind(".")
    suffix = name[cut:].lower()
    return (name[:cut], suffix) if suffix in SUFFIXES else (name, "")


@cache
def world_suffixes(suffix: str) -> tuple[str, ...]:
    """ArcGIS adds an x to the world file of an adjusted raster."""
    plain = (*OWN_WORLD_FILES.get(suffix, ()), ".wld")
    return (*plain, *(f"{each}x" for each in plain))


@cache
def _pattern(suffix: str) -> re.Pattern[str]:
    """For what follows the stem."""
    worlds = "|".join(map(re.escape, world_suffixes(suffix)))
    return re.compile(rf"(?:{re.escape(suffix)})?(?:(?:\.(?:{_ENDINGS}))+|{worlds})")


class Listing:
    """The names in one folder."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = sorted(names, key=str.lower)
        self._lowered = [name.lower() for name in self.names]

    def sidecars(self, name: str) -> Iterator[tuple[str, str]]:
        """Each name that goes with this one, and its ending: what follows the stem, lowered."""
        stem, suffix = split(name.lower())
        start, lowered, fits = stem + ".", self._lowered, _pattern(suffix).fullmatch
        place = bisect_left(lowered, start)
        while place < len(lowered) and lowered[place].startswith(start):
            ending = lowered[place][len(stem) :]
            if ending != suffix and fits(ending):
                yield self.names[place], ending
            place += 1


def listing_of(folder: Path) -> Listing:
    """Kept until the folder changes, since it may hold 100,000 sheets."""
    changed = folder.stat().st_mtime_ns
    # A second change within one tick of the file system's clock would go unseen.
    tick = _SECOND // 50 if changed % _SECOND else 2 * _SECOND
    if abs(time.time_ns() - changed) < tick:
        return Listing(os.listdir(folder))
    return _kept_listing(folder, changed)


@lru_cache(maxsize=16)
def _kept_listing(folder: Path, changed: int) -> Listing:
    return Listing(os.listdir(folder))


def beside(path: Path) -> dict[str, Path]:
    """The sidecars of a file on disk, by their endings."""
    names = (name for name, _ending in listing_of(path.parent).sidecars(path.name))
    return by_ending(path, map(path.with_name, names))


def by_ending(path: Path, files: Iterable[Path]) -> dict[str, Path]:
    """Those of `files` that are named after a raster. Its own case comes first."""
    stem, found = split(path.name)[0], dict[str, Path]()
    for file in files:
        name = file.name
        start, ending = name[: len(stem)], name[len(stem) :].lower()
        if start == stem or (ending not in found and start.lower() == stem.lower()):
            found[ending] = file
    return found


def is_near(sidecar: Path, main: Path) -> bool:
    """Whether it is a file, and no link that leads away from the main file."""
    return sidecar.is_file() and (
        not sidecar.is_symlink()
        or any(is_inside(sidecar, each.parent) for each in (main, main.resolve()))
    )


def one_of(found: dict[str, Path], suffix: str, *endings: str) -> Path | None:
    """The first of `beside`'s files with such an ending; a.img.hdr comes before a.hdr."""
    keys = (start + ending for ending in endings for start in (suffix, ""))
    return next((found[key] for key in keys if key in found), None)


def world_file(found: dict[str, Path], suffix: str, is_adjusted: bool = False) -> Path | None:
    endings = (each for each in world_suffixes(suffix) if each.endswith("x") == is_adjusted)
    return one_of(found, suffix, *endings)
