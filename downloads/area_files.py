"""Read the area that a data manager uploads: GeoJSON, CityJSON or a zipped Shapefile."""

import tempfile
from pathlib import Path
from typing import Any

import shapely
from django.conf import settings
from django.utils.translation import gettext as _

from catalog.sources import Source, sidecar
from downloads import areas
from realscene_core import archives, text
from realscene_core import crs as systems
from realscene_core.errors import DataError
from realscene_core.params import check_json_size

_ZIP_MAGIC = b"PK\x03\x04"
_SHP_MAGIC = b"\x00\x00\x27\x0a"


def read(content: bytes, name: str) -> tuple[Any, str]:
    """A document for downloadTaskRange, and the CRS that the file states, if it does."""
    if content.startswith(_SHP_MAGIC):
        raise DataError(_("Upload the .shp, .shx and .prj files together in one ZIP file."))
    if content.startswith(_ZIP_MAGIC):
        with tempfile.TemporaryDirectory() as folder:
            document, crs = _read_shapefile(_unpacked(content, Path(folder)))
    else:
        content = text.gunzip(content, settings.MAX_BODY_BYTES)
        check_json_size(content)
        document = text.load_json(content, name)
        crs = _named_crs(document)
    if not document:
        raise DataError(_("The file holds no area."))
    return document, crs


def _named_crs(document: Any) -> str:
    """QGIS and ArcGIS name a projected system in a `crs` member."""
    try:
        return systems.resolve_parameter("crs", str(document["crs"]["properties"]["name"]))
    except (LookupError, TypeError):
        return ""


def _unpacked(content: bytes, folder: Path) -> Path:
    archive = folder / "area.zip"
    archive.write_bytes(content)
    with archives.open_archive(archive) as opened:
        if sum(member.file_size for member in opened.filelist) > settings.MAX_BODY_BYTES:
            raise DataError(_("The file is larger than %d MB.") % (settings.MAX_BODY_BYTES >> 20))
    archives.extract_zip(archive, folder / "area")
    found = Source([folder / "area"]).with_suffix(".shp")
    # GDAL goes by a file's content, and some of its formats name other files.
    if len(found) != 1 or not found[0].read_bytes().startswith(_SHP_MAGIC):
        raise DataError(_("The ZIP file must hold exactly one Shapefile."))
    return found[0]


def _read_shapefile(path: Path) -> tuple[Any, str]:
    import pyogrio.raw
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        stored = pyogrio.raw.read(path, columns=[], encoding="latin-1", force_2d=True)[2]
    except (DataSourceError, DataLayerError) as error:
        raise DataError(_("The Shapefile is damaged, or lacks its .shx file.")) from error
    shapes = [shape for shape in shapely.from_wkb(stored, on_invalid="fix") if shape]
    prj = sidecar(path, ".prj")
    crs = systems.resolve(text.decode(prj.read_bytes())) if prj else ""
    return shapes and areas.as_geojson(shapely.GeometryCollection(shapes)), crs
