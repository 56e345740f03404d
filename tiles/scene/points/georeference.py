"""Find the coordinate system and the height unit that a LAS file states."""

import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from pyproj.exceptions import ProjError
from rasterio.errors import RasterioError
from rasterio.io import MemoryFile

from catalog.sources import sidecar
from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.evidence import Note, Statement, settle_crs, statement
from realscene_core.text import decode

UNITS = {"m": 1.0, "ft": 0.3048, "us-ft": 1200 / 3937}

_WKT, _KEYS, _DOUBLES, _TEXTS = 2112, 34735, 34736, 34737
_VERTICAL_CRS_KEY, _VERTICAL_UNIT_KEY = 4096, 4099
_MODEL_KEY, _GEODETIC_KEY, _GEOCENTRIC_MODEL = 1024, 2048, 3
_SHIFT_KEY = 2062
_GEOCENTRIC_OF = {4326: 4978, 4490: 4479}
_UNIT_CODES = {9001: "m", 9002: "ft", 9003: "us-ft"}
_TIFF_TEXT, _TIFF_SHORT, _TIFF_DOUBLE = 2, 3, 12

Records = dict[int, bytes]


def projection_records(header: Any) -> Records:
    return {
        record.record_id: bytes(record.record_data_bytes())
        for record in [*header.vlrs, *(header.evlrs or ())]
        if record.user_id == "LASF_Projection"
    }


def crs_of(records: Records, path: Path) -> str:
    """From the WKT record, the GeoTIFF keys or a .prj file; empty if none of them is usable."""
    return weighed(records, path)[0]


def weighed(records: Records, path: Path, box: Bounds | None = None) -> tuple[str, list[Note]]:
    """`crs_of`, and what to say where the file and its .prj disagree."""

    def own() -> Iterator[Statement]:
        for read in (lambda: decode(records.get(_WKT, b"")), lambda: _from_keys(records)):
            if (text := read().strip("\0 \r\n")) and (found := statement(path.name, text)).crs:
                yield found

    statements = list(islice(own(), 1))
    if prj := sidecar(path, ".prj"):
        statements.append(statement(prj.name, decode(prj.read_bytes())))
    return settle_crs(path.name, statements, box)


def has_shift(records: Records) -> bool:
    text = decode(records.get(_WKT, b"")).upper()
    is_in_keys = any(key[0] == _SHIFT_KEY for key in _keys(records))
    return is_in_keys or "BOUNDCRS" in text or bool(re.search(r"TOWGS84\s*\[[^\]]*[1-9]", text))


def height_unit(records: Records, crs: str) -> float:
    """Metres in a unit of z. Where nothing says, heights are in the unit of x and y."""
    usual = 1.0 if systems.is_geographic(crs) else systems.metres_per_unit(crs)
    return stated_height_unit(records, crs) or usual


def stated_height_unit(records: Records, crs: str) -> float | None:
    axes = systems.definition(crs).axis_info
    if len(axes) > 2:
        return float(axes[2].unit_conversion_factor)
    keys = {key[0]: key[3] for key in _keys(records) if key[1] == 0}
    if unit := _UNIT_CODES.get(keys.get(_VERTICAL_UNIT_KEY, 0)):
        return UNITS[unit]
    with suppress(ProjError):
        vertical = systems.definition(f"EPSG:{keys.get(_VERTICAL_CRS_KEY, 0)}")
        if vertical.is_vertical:
            return float(vertical.axis_info[0].unit_conversion_factor)
    return None


def _keys(records: Records) -> list[tuple[int, ...]]:
    data = records.get(_KEYS, b"")[8:]
    return [key for key in struct.iter_unpack("<4H", data[: len(data) // 8 * 8]) if key[0]]


def _from_keys(records: Records) -> str:
    """GDAL reads the keys from a one-pixel TIFF, since laspy knows only those with an EPSG code."""
    keys = _keys(records)
    if not keys:
        return ""
    codes = {key[0]: key[3] for key in keys if key[1] == 0}
    if codes.get(_MODEL_KEY) == _GEOCENTRIC_MODEL:
        # GeoTIFF 1.0 names the datum by its geographic system, and GDAL then gives none.
        code = codes.get(_GEODETIC_KEY, 0)
        return f"EPSG:{_GEOCENTRIC_OF.get(code, code)}"
    directory = b"".join(struct.pack("<4H", *key) for key in [(1, 1, 0, len(keys)), *sorted(keys)])
    image = {256: 1, 257: 1, 258: 8, 262: 1, 273: 0, 279: 1}
    tags = [(tag, _TIFF_SHORT, 2, struct.pack("<H", value)) for tag, value in image.items()]
    tags += [
        (_KEYS, _TIFF_SHORT, 2, directory),
        (_DOUBLES, _TIFF_DOUBLE, 8, records.get(_DOUBLES, b"")),
        (_TEXTS, _TIFF_TEXT, 1, records.get(_TEXTS, b"").replace(b"\0", b"|") + b"\0"),
    ]
    with (
        warnings.catch_warnings(action="ignore"),
        suppress(RasterioError, ValueError),
        MemoryFile(_tiff([tag for tag in tags if tag[3]])) as file,
        file.open() as raster,
    ):
        return str(raster.crs.to_wkt()) if raster.crs else ""
    return ""


def _tiff(tags: list[tuple[int, int, int, bytes]]) -> bytes:
    """Each tag is its number, its type, the size of one value, and the values."""
    entries, tail = b"", b""
    start = 8 + 2 + 12 * len(tags) + 4
    for number, kind, size, data in tags:
        entries += struct.pack("<HHI", number, kind, len(data) // size)
        if len(data) <= 4:
            entries += data.ljust(4, b"\0")
        else:
            entries += struct.pack("<I", start + len(tail))
            tail += data + bytes(len(data) % 2)
    return b"II*\0" + struct.pack("<IH", 8, len(tags)) + entries + bytes(4) + tail
