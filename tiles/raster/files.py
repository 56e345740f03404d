"""Open users' raster files without letting them reach outside their dataset."""

import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import rasterio
import rasterio.shutil
from django.utils.translation import gettext as _
from lxml import etree
from lxml.builder import E
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader, MemoryFile

from realscene_core import crs, evidence
from realscene_core.errors import DataError
from realscene_core.evidence import Note
from tiles.raster import arcgrid, geopackage, placing, raw, sidecars, staging
from tiles.raster.faults import damaged as damaged
from tiles.raster.faults import ends_early, incomplete, label, refers_outside, unreadable
from tiles.raster.placing import Placement
from tiles.raster.testimony import Links, Testimony, Witness, usable

# We choose the driver, so that a VRT under another name is never read as one.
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
FORMAT_NAMES = {
    "GTiff": "GeoTIFF",
    "HFA": "ERDAS Imagine",
    "AAIGrid": "ASCII grid",
    "EHdr": "ESRI BIL/BIP/BSQ/FLT",
    "AIG": "ArcGIS Grid",
    "GPKG": "GeoPackage",
}
GDAL_ERRORS = (RasterioError, CPLE_BaseError)

# ENVI writes a .hdr beside files of these formats too, and bare pixels under their suffixes.
_MAGIC = {
    "GTiff": staging.TIFF_MAGIC,
    "HFA": (staging.HFA_MAGIC,),
    "PNG": (b"\x89PNG",),
    "JPEG": (b"\xff\xd8\xff",),
    "JP2OpenJPEG": (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"),
}

_OVERRIDABLE = ("GTiff", "PNG", "JPEG", "JP2OpenJPEG")
# GDAL reads the .prj of these as part of the file, also in ArcInfo's old form.
_WITH_PRJ = ("EHdr", "AAIGrid")
_OUR_TAGS = "realscene"

# We check georeferencing ourselves, and say what to do about it.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


@contextmanager
def open_raster(
    path: Path, table: str = "", prefer: str = "", notes: list[Note] | None = None
) -> Iterator[DatasetReader]:
    """In its settled place. GDAL's failures, also while the file is being read, become DataErrors.

    `table` is one of a GeoPackage's `raster_tables`; without it, the first is opened. `prefer` is
    the option `georeferencing`. What the user should know about the place is added to `notes`.
    """
    with explained(path), _opened(path, table) as raster:
        _check_mask(raster, path)
        place = placing.settle(_testimony(raster, path), label(path), prefer)
        if notes is not None:
            notes += [*place.notes, *_further_pages(raster, path)]
        if _lies_at(raster, path, place):
            yield raster
            return
        if raster.driver == "GTiff":
            check_complete(raster, path)
        with (
            MemoryFile(_moved(raster, place), ext=".vrt") as view,
            view.open(driver="VRT") as moved,
        ):
            yield moved


def _check_mask(raster: DatasetReader, path: Path) -> None:
    """GDAL passes over a mask file that it cannot open, and the collar would show."""
    file = sidecars.beside(path).get(sidecars.split(path.name)[1] + ".msk")
    if not file or raster.driver in ("AIG", "GPKG"):
        return
    if staging.head_of(file).startswith(staging.HFA_MAGIC):
        return
    with open_plain(file) as mask:
        check_complete(mask, file)
        if mask.shape != raster.shape:
            message = _(
                "The mask %(mask)s is %(width)d × %(height)d pixels, unlike %(name)s. "
                "Remove it, or make it again."
            )
            size = {"width": mask.width, "height": mask.height}
            raise DataError(message % {"mask": file.name, "name": path.name, **size})


def _further_pages(raster: DatasetReader, path: Path) -> Iterator[Note]:
    if raster.driver == "GTiff" and (count := len(raster.subdatasets)) > 1:
        message = _(
            "%(name)s holds %(count)d pictures, of which only the first is published. Export each "
            "of the others as a file of its own."
        )
        yield Note("pages", path.name, message % {"name": path.name, "count": count})


def format_of(raster: DatasetReader) -> str:
    driver: str = _noted(raster, "driver") or raster.driver
    return FORMAT_NAMES.get(driver, driver)


def _noted(raster: DatasetReader, key: str) -> str:
    """What `_moved` wrote into its VRT. Users' files are never opened as one."""
    return str(raster.tags(ns=_OUR_TAGS).get(key, "")) if raster.driver == "VRT" else ""


def own_witness(path: Path) -> Witness:
    """What a file says of its place when GDAL is shown none of the sidecars that may amend it."""
    with explained(path), _opened(path, "", is_bare=True) as raster:
        return _witness(raster, label(path))


def _witness(raster: DatasetReader, file: str) -> Witness:
    witness, (points, system) = Witness(file, usable(raster.transform)), raster.gcps
    if own := _definition(raster.crs):
        witness.crs = evidence.statement(file, own)
    if points:
        pixels = [(point.col, point.row) for point in points]
        places = [(point.x, point.y) for point in points]
        witness.gcps = Links(pixels, places, evidence.statement(file, _definition(system)).crs)
    return witness


def _definition(system: CRS | None) -> str:
    is_on_earth = system and (system.is_geographic or system.is_projected)
    return str(system.to_wkt(version="WKT2_2019")) if system and is_on_earth else ""


def _testimony(raster: DatasetReader, path: Path) -> Testimony:
    # The sidecars of an ArcGIS Grid lie beside its folder.
    main = path.parent if raster.driver == "AIG" else path
    found, seen = sidecars.beside(main), _witness(raster, label(path))
    if raster.driver in _WITH_PRJ and seen.crs:
        found = {ending: file for ending, file in found.items() if not ending.endswith(".prj")}
    testimony = Testimony(seen, (raster.width, raster.height), raster.driver in _OVERRIDABLE)
    testimony.hear(main, found)
    other = sidecars.one_of(found, sidecars.split(path.name)[1], ".aux", ".tab")
    is_amended = other or testimony.amendments or any(each.transform for each in testimony.plain)
    if is_amended and raster.driver not in ("AIG", "GPKG"):
        testimony.own = own = own_witness(path)
        if other and not testimony.amendments:
            # Only GDAL reads these, so what they say is what it did not find in the file alone.
            said = _witness(raster, other.name)
            said.transform = None if seen.transform == own.transform else seen.transform
            said.crs = None if seen.crs == own.crs else said.crs
            said.gcps = None if seen.gcps == own.gcps else seen.gcps
            testimony.amendments.append(said)
    if any(each.xform for each in testimony.amendments):
        testimony.dpi = _dpi(raster.tags())
    return testimony


def _dpi(tags: dict[str, str]) -> tuple[float, float] | None:
    with suppress(KeyError, ValueError):
        per_inch = {"2": 1, "3": 2.54}[tags["TIFFTAG_RESOLUTIONUNIT"][:1]]
        across, down = (float(tags[f"TIFFTAG_{axis}RESOLUTION"]) * per_inch for axis in "XY")
        if across > 0 and down > 0:
            return across, down
    return None


def _lies_at(raster: DatasetReader, path: Path, place: Placement) -> bool:
    """Whether GDAL's own reading will do."""
    if not place.transform:
        return True
    if raster.gcps[0] or not placing.is_same(place.transform, raster.transform, raster.shape[::-1]):
        return False
    try:
        return place.crs in ("", crs_of(raster, path))
    except DataError:
        return not place.crs


def _moved(raster: DatasetReader, place: Placement) -> bytes:
    """A VRT. Such a raster is never served in place, where its file would put it elsewhere."""
    root = etree.fromstring(as_vrt(raster), etree.XMLParser(huge_tree=True, recover=True))
    for old in ("SRS", "GeoTransform", "GCPList", "Metadata[@domain='xml:ESRI']"):
        for element in root.findall(old):
            root.remove(element)
    if place.crs:
        root.append(E.SRS(place.crs))
    if place.transform:
        root.append(E.GeoTransform(",".join(map(repr, place.transform.to_gdal()))))
    # GDAL would spell the system in its own way.
    tags = E.MDI(raster.driver, key="driver"), E.MDI(place.crs, key="crs")
    root.append(E.Metadata(*tags, domain=_OUR_TAGS))
    return bytes(etree.tostring(root, encoding="utf-8"))


@contextmanager
def open_plain(path: Path) -> Iterator[DatasetReader]:
    """A GeoTIFF that we wrote or serve. It has no sidecars, so its folder is not looked at."""
    with explained(path), _alone(path) as raster:
        yield raster


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn GDAL's failures into DataErrors that name this file."""
    try:
        yield
    except GDAL_ERRORS as error:
        if "No space left" in str(error.__cause__ or error):
            raise DataError(_("The disk is full.")) from error
        raise unreadable(path, str(error.__cause__ or error)) from error


def _opened(path: Path, table: str, is_bare: bool = False) -> AbstractContextManager[DatasetReader]:
    try:
        if path.suffix.lower() == ".adf":
            return _staged(path, arcgrid.grid_stage(path), sidecars.GRID_HEADER, "AIG")
        if path.suffix.lower() == ".gpkg":
            return _table(path, table)
        driver, stage = _driver_and_sidecars(path, is_bare)
    except OSError as error:
        raise unreadable(path, error.strerror or "") from error
    if driver == "GTiff" and not stage:
        return _alone(path)
    name = "".join(staging.stage_name(path))
    return _staged(path, stage | {name: path}, name, driver)


def _driver_and_sidecars(path: Path, is_bare: bool) -> tuple[str, staging.Stage]:
    found, (stem, suffix) = sidecars.beside(path), staging.stage_name(path)
    driver, stage = DRIVERS.get(suffix), staging.common_sidecars(path, found)
    if is_bare:
        stage = {name: file for name, file in stage.items() if name.lower().endswith(".ige")}
    if not driver or (driver in _MAGIC and not staging.head_of(path).startswith(_MAGIC[driver])):
        if header := sidecars.one_of(found, suffix, ".hdr"):
            driver, text = raw.checked_header(path, staging.text_of(header, path))
            stage[f"{stem}{suffix if driver == 'ENVI' else ''}.hdr"] = text
        elif true_driver := _driver_by_content(path):
            driver = true_driver
        elif not driver or suffix == ".img":
            raise incomplete(path, _("it is not what its suffix says, or its .hdr file is missing"))
    if driver in _WITH_PRJ and (prj := sidecars.one_of(found, suffix, ".prj")):
        stage[f"{stem}.prj"] = staging.text_of(prj, path)
    return driver, stage


def _driver_by_content(path: Path) -> str | None:
    """For a picture that was saved under another format's suffix."""
    head = staging.head_of(path)
    return next((driver for driver, magic in _MAGIC.items() if head.startswith(magic)), None)


@contextmanager
def _alone(path: Path) -> Iterator[DatasetReader]:
    with rasterio.Env():
        with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
            raster = rasterio.open(path, driver="GTiff")
        with raster:
            if raster.tags(ns="OVERVIEWS"):
                raise refers_outside(path)
            yield raster


@contextmanager
def _staged(
    path: Path, stage: staging.Stage, name: str, driver: str, form: str = "%s", **options: str
) -> Iterator[DatasetReader]:
    with staging.staged(stage) as folder:
        try:
            with rasterio.open(form % (folder / name), driver=driver, **options) as raster:
                if raster.tags(ns="OVERVIEWS") or not all(
                    Path(os.path.normpath(each)).is_relative_to(folder) for each in raster.files
                ):
                    raise refers_outside(path)
                yield raster
        except GDAL_ERRORS as error:
            cause = error.__cause__ or error
            raise RasterioError(str(cause).replace(f"{folder}/", "")) from None


def _table(path: Path, table: str) -> AbstractContextManager[DatasetReader]:
    tables = geopackage.raster_tables(path)
    table = table or next(iter(tables), "")
    if table not in tables or {'"', "<", "\\"} & set(table):
        message = _(
            "%s has no raster table that can be read, or that table has quotes in its name. "
            "Export the raster as a GeoTIFF."
        )
        raise DataError(message % path.name)
    options = geopackage.open_options(path, table)
    form = f'GPKG:%s:"{table.replace("%", "%%")}"'
    return _staged(path, {"raster.gpkg": path}, "raster.gpkg", "GPKG", form, **options)


def pinned_name(raster: DatasetReader) -> str:
    """The name for a VRT, which would otherwise open its source with any driver that takes it."""
    if raster.driver in ("GTiff", "GPKG", "MEM"):
        return str(raster.name)
    return f"vrt://{raster.name}?if={raster.driver}"


def as_vrt(raster: DatasetReader) -> str:
    """A description of an open raster, which holds for as long as that is open."""
    with MemoryFile(ext=".vrt") as view:
        rasterio.shutil.copy(raster, view.name, driver="VRT")
        # Old programs write GBK into a file's own metadata.
        description = view.read().decode(errors="replace")
    if raster.driver == "VRT" or pinned_name(raster) == raster.name:
        return str(description)
    root = etree.fromstring(description, etree.XMLParser(huge_tree=True, recover=True))
    for source in root.iter("SourceFilename"):
        source.text = pinned_name(raster)
    return etree.tostring(root, encoding="unicode")


def crs_of(raster: DatasetReader, path: Path, stated: str = "") -> str:
    """The stated CRS, else the one that `open_raster` settled on."""
    if settled := stated or _noted(raster, "crs"):
        return settled
    return crs.resolve_stated(own) if (own := _definition(raster.crs)) else crs_beside(path)


def crs_beside(path: Path) -> str:
    if prj := sidecars.one_of(sidecars.beside(path), sidecars.split(path.name)[1], ".prj"):
        return crs.resolve_stated(staging.text_of(prj, path))
    raise crs.missing(label(path))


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
                raise ends_early(path)
