"""Bare pixels beside a .hdr: ENVI's, and ESRI's BIL, BIP, BSQ and FLT.

GDAL reads zeros past the end of such a file, and guesses at what a header leaves out.
"""

import re
from pathlib import Path

from django.utils.translation import gettext as _
from rasterio.io import DatasetReader

from realscene_core.errors import DataError
from realscene_core.text import GZIP_MAGIC
from tiles.raster.faults import ends_early, refers_outside
from tiles.raster.staging import TIFF_MAGIC, head_of

_ENVI_FIELD = re.compile(r"^([^=\n{}]+)=[ \t]*(\{[^}]*\}?|.*)", re.MULTILINE)
_ENVI_BYTES = {1: 1, 2: 2, 3: 4, 4: 4, 5: 8, 6: 8, 9: 16, 12: 2, 13: 4, 14: 8, 15: 8}
# Nanometres: the best wavelength for red, green and blue, and how far a band may be from it.
_COLOURS = ((650, 50), (550, 45), (470, 40))


def checked_header(path: Path, header: str) -> tuple[str, str]:
    """The driver for a file that is as long as its header says, and the header for that driver."""
    header = "\n".join(line.strip() for line in header.strip().splitlines()) + "\n"
    if header.upper().startswith("ENVI"):
        return _envi_driver(path, header), header
    return "EHdr", _esri_header(path, header)


def _number(path: Path, fields: dict[str, str], name: str, default: int | None = None) -> int:
    written = fields.get(name, str(default))
    if not (match := re.fullmatch(r"\+?(\d{1,18})(\.0*)?", written)):
        raise _lacking(path, name)
    return int(match[1])


def _lacking(path: Path, field: str) -> DataError:
    message = _("The .hdr file of %(name)s has no valid “%(field)s”. Add it, or export a GeoTIFF.")
    return DataError(message % {"name": path.name, "field": field})


def _envi_driver(path: Path, header: str) -> str:
    fields = {
        name.strip().lower().replace("_", " "): value.strip()
        for name, value in _ENVI_FIELD.findall(header)
    }
    file_type = fields.get("file type", "").lower()
    if "meta" in file_type or "virtual" in file_type:
        raise refers_outside(path)
    if "tiff" in file_type and head_of(path).startswith(TIFF_MAGIC):
        return "GTiff"
    needed = _ENVI_BYTES.get(_number(path, fields, "data type"), 1)
    for name in ("samples", "lines", "bands"):
        needed *= _number(path, fields, name)
    needed += _number(path, fields, "header offset", 0)
    if _number(path, fields, "file compression", 0):
        # A gzip file ends with the low 32 bits of its length.
        with path.open("rb") as file:
            is_gzip = file.read(2) == GZIP_MAGIC
            file.seek(max(path.stat().st_size - 4, 0))
            if not is_gzip or int.from_bytes(file.read(), "little") != needed % (1 << 32):
                raise ends_early(path)
    elif path.stat().st_size < needed:
        raise ends_early(path)
    return "ENVI"


def _esri_header(path: Path, header: str) -> str:
    lines = [line.split() for line in header.lower().splitlines()]
    fields = {words[0]: words[1] for words in lines if len(words) > 1}
    suffix = path.suffix.lower()
    columns, rows = _number(path, fields, "ncols"), _number(path, fields, "nrows")
    bands, start = _number(path, fields, "nbands", 1), _number(path, fields, "skipbytes", 0)
    size = path.stat().st_size
    # The header of an .flt file is that of an ASCII grid, which names no pixel type.
    is_float = suffix == ".flt" or "float" in fields.get("pixeltype", "")
    is_float |= "cellsize" in fields and not fields.keys() & {"nbits", "pixeltype"}
    bits = _number(path, fields, "nbits", 32 if is_float else 8)
    band_row = -(-columns * bits // 8)
    if size < start + band_row * rows * bands:
        raise ends_early(path)
    if "nbits" not in fields and size >= start + 2 * band_row * rows * bands:
        raise _lacking(path, "nbits")
    layout = fields.get("layout", suffix[1:] if suffix in (".bip", ".bsq") else "bil")
    padded = (
        (layout != "bip" and _number(path, fields, "bandrowbytes", 0) > band_row)
        or _number(path, fields, "totalrowbytes", 0) > band_row * bands
        or _number(path, fields, "bandgapbytes", 0)
    )
    if padded and size > start + band_row * rows * bands:
        message = _("%s has padding between its rows or bands. Convert it to GeoTIFF.")
        raise DataError(message % path.name)
    # ESRI's defaults, where GDAL has others.
    implied = {"nbits": str(bits), "layout": layout, "byteorder": "I"}
    if is_float:
        implied["pixeltype"] = "float"
    elif bits > 8 and fields.get("nodata", fields.get("nodata_value", "")).startswith("-"):
        implied["pixeltype"] = "signedint"
    missing = (f"{name} {value}\n" for name, value in implied.items() if name not in fields)
    return "".join(missing).upper() + header


def bands_by_wavelength(raster: DatasetReader) -> list[int] | None:
    """Red, green and blue, where the bands state wavelengths that are near them."""
    try:
        lengths = [float(raster.tags(band)["wavelength"]) for band in raster.indexes]
    except (KeyError, ValueError):
        return None
    # The unit is often "Unknown", but no camera sees below 100 nm.
    lengths = [length * 1000 if length < 100 else length for length in lengths]
    bands = []
    for best, reach in _COLOURS:
        distance, band = min((abs(length - best), band) for band, length in enumerate(lengths, 1))
        if not distance <= reach:
            return None
        bands.append(band)
    return bands
