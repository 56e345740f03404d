"""Read a bureau's own geoid grid. No message repeats one of its values."""

import warnings
from pathlib import Path

import numpy as np
import rasterio
from django.utils.translation import gettext as _
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from catalog.georeferencing.rows import sheets_of
from catalog.sources import sidecar
from realscene_core import angles, text
from realscene_core import crs as systems
from realscene_core.crs import CGCS2000, Floats
from realscene_core.errors import DataError
from realscene_core.georeference.geoid import Geoid, egm96

_MOST_NODES = 50_000_000
# The geoid lies between -107 and +86 m. GTX marks a void with -88.8888.
_HIGHEST, _GTX_VOID = 150, -88.8888
_MOST_APART_METRES = 6
_DRIVERS = {
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "GTiff"),
    **{b"DSAA": "GSAG", b"DSBB": "GSBG", b"DSRB": "GS7BG", b"NCOL": "AAIGrid"},
}


def read(file: Path) -> Geoid:
    with file.open("rb") as stream:
        magic = stream.read(4)
    driver = "GTX" if file.suffix.lower() == ".gtx" else _DRIVERS.get(magic.upper())
    geoid = _raster(file, driver) if driver else _table(file)
    values = geoid.values
    values[~(np.abs(values) < _HIGHEST) | (np.abs(values - _GTX_VOID) < 1e-4)] = np.nan
    if min(values.shape) < 2 or np.isnan(values).all():
        message = _("%s holds no grid of height anomalies in metres, of at least 2 × 2 nodes.")
        raise DataError(message % file.name)
    return geoid


def _raster(file: Path, driver: str) -> Geoid:
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", GDAL_PAM_ENABLED="NO"),
            rasterio.open(file, driver=driver) as raster,
        ):
            if raster.width * raster.height > _MOST_NODES:
                raise DataError(_("%s is too large for a geoid grid.") % file.name)
            if raster.transform.is_identity or raster.transform.b or raster.transform.d:
                raise DataError(_("%s is not a north-up grid with a place.") % file.name)
            own = raster.crs.to_wkt() if raster.crs else ""
            return Geoid.of_raster(raster, _crs(file, own, np.array(raster.bounds)))
    except (RasterioError, CPLE_BaseError):
        raise DataError(_("%s cannot be read as a geoid grid.") % file.name) from None


def _crs(file: Path, own: str, coordinates: Floats) -> str:
    if np.abs(coordinates).max() <= 361:
        return CGCS2000
    prj = sidecar(file, ".prj")
    if definition := own or (prj and text.decode(prj.read_bytes())):
        return systems.unbound(systems.resolve_stated(definition))
    message = _("%s is not in degrees, and states no coordinate system. Put a .prj beside it.")
    raise DataError(message % file.name)


def _table(file: Path) -> Geoid:
    """Rows of longitude, latitude and anomaly in any order, or GRAVSOFT's header and matrix."""
    sheet = next(sheets_of(file), ())
    rows = [[each for each in map(angles.degrees, cells) if each == each] for _n, cells in sheet]
    rows = [row for row in rows if row]
    if rows and len(rows[0]) == 6 and (geoid := _gravsoft(rows)):
        return geoid
    widths = np.bincount([len(row) for row in rows] or [0])
    if widths.argmax() not in (3, 4):
        raise DataError(_("%s cannot be read as a geoid grid.") % file.name)
    table = np.array([row[-3:] for row in rows if len(row) == widths.argmax()]).T
    # The anomaly is mostly last, and else the column that takes the most values.
    counts = [len(np.unique(column)) for column in table]
    is_last = counts[0] * counts[1] < 2 * table.shape[1] or counts[2] == max(counts)
    at = 2 if is_last else counts.index(max(counts))
    (x, y), values = np.delete(table, at, axis=0), table[at]
    crs = _crs(file, "", np.array([x, y]))
    if crs == CGCS2000 and np.abs(x).max() <= 60 < np.abs(y).max():
        x, y = y, x
    (columns, west, across), (lines, south, up) = _axis(x, file), _axis(y, file)
    if (columns.max() + 1) * (lines.max() + 1) > min(_MOST_NODES, 20 * len(values)):
        raise _scattered(file)
    grid = np.full((lines.max() + 1, columns.max() + 1), np.nan, np.float32)
    grid[lines, columns] = values
    return Geoid(grid, (west, south), (across, up), crs)


def _axis(values: Floats, file: Path) -> tuple[np.ndarray, float, float]:
    """Each value's number along a regular axis, with the axis's start and step."""
    distinct = np.unique(values.round(9))
    if len(distinct) < 2:
        raise _scattered(file)
    span = distinct[-1] - distinct[0]
    gaps = np.diff(distinct)
    # Steps of 2.5′ are written rounded, so they are counted before they are measured.
    step = span / np.rint(gaps / gaps.min()).sum()
    places = (values - distinct[0]) / step
    if np.abs(places - np.rint(places)).max() > 0.05:
        raise _scattered(file)
    return np.rint(places).astype(np.int64), float(distinct[0]), float(step)


def _scattered(file: Path) -> DataError:
    message = _("The points of %s do not lie on a regular grid. Grid them first.")
    return DataError(message % file.name)


def _gravsoft(rows: list[list[float]]) -> Geoid | None:
    south, north, west, east, up, across = rows[0]
    if not (up > 0 and across > 0 and -90 <= south < north <= 90 and 0 < east - west <= 360):
        return None
    height, width = round((north - south) / up) + 1, round((east - west) / across) + 1
    values = [value for row in rows[1:] for value in row]
    if len(values) != height * width or min(height, width) < 2:
        return None
    step = (east - west) / (width - 1), (south - north) / (height - 1)
    return Geoid(np.reshape(values, (height, width)).astype(np.float32), (west, north), step)


def is_unlike_egm96(geoid: Geoid, longitude: Floats, latitude: Floats) -> bool:
    """A wrong sign or unit, or a grid of corrections, shows against the global model."""
    apart = np.abs(geoid.at(longitude, latitude) - egm96().at(longitude, latitude))
    return bool((apart > _MOST_APART_METRES).any())
