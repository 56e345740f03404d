"""ArcGIS Grids: folders of .adf files."""

import re
from pathlib import Path

from django.utils.translation import gettext as _

from tiles.raster import sidecars
from tiles.raster.faults import ends_early, incomplete
from tiles.raster.staging import Stage, checked, head_of, text_of

_PIXELS = re.compile(r"[wz]\d{6}x?\.adf")
_REQUIRED = (sidecars.GRID_HEADER, "dblbnd.adf", "sta.adf", "w001001.adf", "w001001x.adf")
_DATUM = re.compile(r"^\s*Datum\s+(\S+)", re.IGNORECASE | re.MULTILINE)
_SPHEROID = re.compile(r"^\s*Spheroid\s+(\S+)", re.IGNORECASE | re.MULTILINE)
_KNOWN_DATUMS = re.compile(r"WGS|NAD|EUR|ED50|GDA94|2000", re.IGNORECASE)
_KNOWN_SPHEROIDS = re.compile(r"WGS|GRS|KRASS?OVSKY|INT|AIRY|CLARKE1866|BESSEL", re.IGNORECASE)


def grid_stage(path: Path) -> Stage:
    """GDAL takes a missing or short file of pixels for an area without data."""
    names = sidecars.listing_of(path.parent).names
    files = {name.lower(): path.with_name(name) for name in names}
    pixels = [name for name in files if _PIXELS.fullmatch(name)]
    twins = [f"{name[:7]}{end}.adf" for name in pixels for end in ("", "x")]
    stage: Stage = {}
    for name in (*_REQUIRED, *twins):
        if name not in files:
            raise incomplete(path, _("%s is missing") % name)
        stage[name] = checked(files[name], path)
    for name in pixels:
        # As in a Shapefile, the header gives the length in pairs of bytes.
        length = 2 * int.from_bytes(head_of(files[name])[24:28], "big")
        if files[name].stat().st_size < max(length, 100):
            raise ends_early(files[name])
    if "prj.adf" in files and _is_understood(projection := text_of(files["prj.adf"], path)):
        stage["prj.adf"] = projection
    return stage


def _is_understood(projection: str) -> bool:
    """GDAL takes a datum that it does not know, such as Xian 1980, for WGS 84."""
    datum, spheroid = _DATUM.search(projection), _SPHEROID.search(projection)
    return bool(
        not (datum or spheroid)
        or (datum and _KNOWN_DATUMS.search(datum[1]))
        or (spheroid and _KNOWN_SPHEROIDS.match(spheroid[1]))
    )
