"""Coordinate systems as files define them.

GDAL's reader fails on a definition that is not UTF-8, and gives only the EPSG code of one that
has a code, whatever shift it also states.
"""

import html
import re
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

import pyogrio.raw

from catalog.sources import sidecar
from entities.importing.files import companion
from realscene_core import crs as systems
from realscene_core import labels, zones
from realscene_core.errors import DataError
from realscene_core.text import decode

_LONGEST = 100_000
_UNDEFINED = ("Undefined", "ENGCRS", "LOCAL_CS")
_NO_SHIFT = re.compile(r",\s*TOWGS84\s*\[[-+0.,\s]*\]", re.IGNORECASE)
_SHIFT = re.compile(r"TOWGS84|BOUNDCRS", re.IGNORECASE)
# SQLite looks for a name among the temporary tables first.
WITHOUT_GEOPACKAGE_SYSTEMS = (
    "CREATE TEMP VIEW gpkg_spatial_ref_sys AS SELECT 'Undefined SRS' AS srs_name, srs_id, "
    "'GDAL' AS organization, 99999 AS organization_coordsys_id, 'undefined' AS definition, "
    "'' AS description FROM main.gpkg_spatial_ref_sys"
)


def of_prj(file: Path) -> bytes:
    if not (prj := companion(file, ".prj")):
        return b""
    with prj.open("rb") as stream:
        return stream.read(_LONGEST)


def geopackage(file: Path) -> sqlite3.Connection:
    # A file that has a log beside it is not complete without it.
    mode = "mode=ro" if sidecar(file, ".gpkg-wal") else "immutable=1"
    return sqlite3.connect(f"{file.absolute().as_uri()}?{mode}", uri=True)


def of_geopackage(file: Path, layer: str) -> bytes:
    query = (
        "SELECT s.* FROM gpkg_spatial_ref_sys s JOIN gpkg_geometry_columns USING (srs_id) "
        "WHERE table_name = ? AND srs_id > 0"
    )
    with suppress(sqlite3.Error), closing(geopackage(file)) as package:
        package.text_factory, package.row_factory = bytes, sqlite3.Row
        row = dict(package.execute(query, [layer]).fetchone() or {})
        texts = (row.get(name) for name in ("definition", "definition_12_063"))
        written = [text for text in texts if isinstance(text, bytes) and b"[" in text]
        return max(written, key=lambda text: bool(_SHIFT.search(decode(text))), default=b"")
    return b""


def of_geodatabase(folder: Path, layer: str) -> bytes:
    """Only where it may state a shift, since asking opens the database again."""
    items = folder / "a00000004.gdbtable"
    if not items.is_file() or b"TOWGS84" not in items.read_bytes():
        return b""
    columns = pyogrio.raw.read(folder, sql=f"GetLayerDefinition {layer}")[3]
    found = re.search(r"<WKT>(.*?)</WKT>", str(columns[0][0]), re.DOTALL)
    return html.unescape(found[1]).encode() if found else b""


def is_utf8(written: bytes) -> bool:
    return written.decode(errors="ignore").encode() == written


def _text(written: bytes) -> str:
    return decode(written).strip("\0\x1a\ufeff \t\r\n")


def _is_undefined(text: str) -> bool:
    return any(mark in text[:40] for mark in _UNDEFINED)


def settled(written: bytes, by_gdal: str = "") -> str | None:
    """The system that a file states; "" if it states none, and None if that cannot be read."""
    text, by_gdal = _text(written), "" if _is_undefined(by_gdal) else by_gdal
    if not text or _is_undefined(text):
        return by_gdal
    try:
        # PROJ would take a stray word for a part of some system's name.
        own = systems.resolve_stated(text) if re.search(r"[\[=\d]", text) else ""
        if own and _NO_SHIFT.search(text) and labels.of_crs(own) == labels.TRUE:
            own = systems.resolve_stated(text := _NO_SHIFT.sub("", text))
        # Exporters also keep the code on a definition whose meridian they changed.
        is_same = (
            own and by_gdal and zones.zone_of(own) == zones.zone_of(systems.resolve_stated(by_gdal))
        )
    except DataError:
        return by_gdal or None
    is_plain = is_same and by_gdal.startswith("EPSG:") and not _SHIFT.search(text)
    return by_gdal if is_plain else own or by_gdal or None
