"""Open users' raster files without letting them reach outside their dataset."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import rasterio
from django.utils.translation import gettext as _
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from catalog.sources import sidecar
from realscene_core import crs, text
from realscene_core.errors import DataError
from realscene_core.files import is_inside

# The driver goes by the suffix, so that a VRT under another name is never read as one.
DRIVERS = {
    ".tif": "GTiff",
    ".tiff": "GTiff",
    ".img": "HFA",
    ".jp2": "JP2OpenJPEG",
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".asc": "AAIGrid",
    ".hgt": "SRTMHGT",
}
FORMAT_NAMES = {"GTiff": "GeoTIFF", "HFA": "ERDAS Imagine", "AAIGrid": "ASCII grid"}
GDAL_ERRORS = (RasterioError, CPLE_BaseError)

_RASTER_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"EHFA")
_SIDECAR_ENDING = re.compile(r"(\.ovr|\.msk)+$", re.IGNORECASE)

# We check georeferencing ourselves, and say what to do about it.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


@contextmanager
def open_raster(path: Path) -> Iterator[DatasetReader]:
    """GDAL's failures, also while the file is being read, become DataErrors."""
    _check_sidecars(path)
    try:
        with rasterio.open(path, driver=DRIVERS[path.suffix.lower()]) as raster:
            if raster.tags(ns="OVERVIEWS") or not all(
                Path(name) == path or is_inside(Path(name), path.resolve().parent)
                for name in raster.files
            ):
                raise _refers_outside(path)
            yield raster
    except GDAL_ERRORS as error:
        if "No space left" in str(error.__cause__ or error):
            raise DataError(_("The disk is full.")) from error
        raise damaged(path, str(error.__cause__ or error)) from error


def _check_sidecars(path: Path) -> None:
    """GDAL opens overview and mask files in any format, including those that name other files."""
    for beside in _sidecars_in(path.parent, path.parent.stat().st_mtime_ns).get(
        path.name.lower(), ()
    ):
        if not beside.is_file():
            raise _refers_outside(beside)
        with beside.open("rb") as file:
            if file.read(4) not in _RASTER_MAGIC:
                raise _refers_outside(beside)


@lru_cache(maxsize=16)
def _sidecars_in(folder: Path, changed: int) -> dict[str, list[Path]]:
    """By the lower-case name of the file that they go with, since GDAL ignores case."""
    found: dict[str, list[Path]] = {}
    for name in os.listdir(folder):
        if ending := _SIDECAR_ENDING.search(name):
            found.setdefault(name[: ending.start()].lower(), []).append(folder / name)
    return found


def _refers_outside(path: Path) -> DataError:
    message = _("%s refers to other files. Convert it to a plain GeoTIFF, and publish that.")
    return DataError(message % path.name)


def damaged(path: Path, cause: str) -> DataError:
    message = _(
        "%(name)s cannot be read: it is damaged, incomplete or not what its suffix says. "
        "Copy or export it again. (%(cause)s)"
    )
    return DataError(
        message % {"name": path.name, "cause": cause.replace(str(path), path.name)[:200]}
    )


def crs_of(raster: DatasetReader, path: Path, stated: str = "") -> str:
    """The stated CRS, else the file's own, else that of a .prj beside it."""
    if stated:
        return stated
    if raster.crs and (raster.crs.is_geographic or raster.crs.is_projected):
        return crs.resolve(raster.crs.to_wkt(version="WKT2_2019"))
    if prj := sidecar(path, ".prj"):
        return crs.resolve(text.decode(prj.read_bytes()))
    raise crs.missing(path.name)


def check_complete(raster: DatasetReader, path: Path) -> None:
    """Find a truncated TIFF from its directory, without reading its pixels."""
    size = path.stat().st_size
    height, width = raster.block_shapes[0]
    for level, factor in [(None, 1), *enumerate(raster.overviews(1))]:
        last = f"{(raster.width // factor - 1) // width}_{(raster.height // factor - 1) // height}"
        for band in {1, raster.count}:
            offset, length = (
                int(raster.get_tag_item(f"BLOCK_{item}_{last}", "TIFF", bidx=band, ovr=level) or 0)
                for item in ("OFFSET", "SIZE")
            )
            if offset + length > size:
                raise damaged(path, _("it ends early"))
