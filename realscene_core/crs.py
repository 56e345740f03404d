"""Coordinate systems. Coordinates are always east first; only OGC documents swap them."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from django.conf import settings
from django.utils.translation import gettext as _
from numpy.typing import ArrayLike, NDArray
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from realscene_core.errors import DataError, InvalidParameter, excerpt

CGCS2000 = "EPSG:4490"
WGS84 = "EPSG:4326"
WEB_MERCATOR = "EPSG:3857"
EARTH_RADIUS = 6378137.0
MERCATOR_LATITUDE = 85.0511287798066
METRES_PER_DEGREE = 2 * math.pi * EARTH_RADIUS / 360

Floats = NDArray[np.float64]

_NAMES = {
    "cgcs2000": CGCS2000,
    "2000国家大地坐标系": CGCS2000,
    "wgs84": WGS84,
    "crs:84": WGS84,
    "ogc:crs84": WGS84,
    "epsg:900913": WEB_MERCATOR,
}
# CGCS2000 and WGS 84 agree to centimetres, and PROJ itself applies no shift between them.
_DEGREES = (CGCS2000, WGS84)
_MAX_DEFINITION = 20_000


class Bounds(NamedTuple):
    west: float
    south: float
    east: float
    north: float

    def intersection(self, other: "Bounds") -> "Bounds | None":
        west, south = max(self.west, other.west), max(self.south, other.south)
        east, north = min(self.east, other.east), min(self.north, other.north)
        return Bounds(west, south, east, north) if west <= east and south <= north else None

    def union(self, other: "Bounds") -> "Bounds":
        west, south = min(self.west, other.west), min(self.south, other.south)
        return Bounds(west, south, max(self.east, other.east), max(self.north, other.north))

    @property
    def centre(self) -> tuple[float, float]:
        return (self.west + self.east) / 2, (self.south + self.north) / 2


WORLD = Bounds(-180.0, -90.0, 180.0, 90.0)


def resolve(name: str) -> str:
    """Turn a name, code, URN or WKT into the text by which we know a CRS.

    That is `EPSG:n` where the definition really is that code's, else its WKT. Raises DataError.
    """
    name = name.strip()
    defined = {key.lower(): value for key, value in settings.CRS_NAMES.items()}
    return _resolve(defined.get(name.lower(), name))


def resolve_parameter(parameter: str, name: str) -> str:
    """`resolve` for a caller's value: a name or code, since a PROJ string can name files."""
    try:
        if any(mark in name for mark in "+={["):
            raise _unknown(name)
        return resolve(name)
    except DataError as error:
        raise InvalidParameter(parameter, error.message, ogc_code="InvalidCRS") from None


@lru_cache(maxsize=256)
def _resolve(name: str) -> str:
    key = name.lower().replace(" ", "")
    if key in _NAMES:
        return _NAMES[key]
    if len(name) > _MAX_DEFINITION:
        raise _unknown(name)
    try:
        system = CRS.from_user_input(f"EPSG:{name}" if name.isdecimal() else name)
    except (ProjError, ValueError, TypeError):
        raise _unknown(name) from None
    flat = horizontal(system)
    if not (flat.is_geographic or flat.is_projected):
        raise _unknown(name)
    if system.equals("OGC:CRS84"):
        return WGS84
    code = system.to_epsg(min_confidence=70)
    if code and _same_parameters(system, CRS.from_epsg(code)):
        return f"EPSG:{code}"
    return str(system.to_wkt())


def _same_parameters(system: CRS, registered: CRS) -> bool:
    """Exporters keep an EPSG label on a definition whose meridian or offsets they changed."""

    def numbers(crs: CRS) -> list[float]:
        operation = horizontal(crs).coordinate_operation
        params = operation.params if operation else []
        return sorted(float(p.value) * p.unit_conversion_factor for p in params)

    ours, theirs = numbers(system), numbers(registered)
    return len(ours) == len(theirs) and bool(np.allclose(ours, theirs, rtol=1e-9, atol=1e-9))


def _unknown(name: str) -> DataError:
    message = _("%s is not a known coordinate system; give an EPSG code such as EPSG:4490.")
    return DataError(message % excerpt(name))


def horizontal(system: CRS) -> CRS:
    if system.is_compound:
        system = system.sub_crs_list[0]
    return system.source_crs if system.is_bound and system.source_crs else system


@lru_cache(maxsize=256)
def definition(crs: str) -> CRS:
    return CRS.from_user_input(crs)


def label(crs: str) -> str:
    """A short name for people."""
    name = definition(crs).name
    return f"{crs} ({name})" if crs.startswith("EPSG:") else name


@lru_cache(maxsize=256)
def is_geographic(crs: str) -> bool:
    return bool(horizontal(definition(crs)).is_geographic)


@lru_cache(maxsize=256)
def is_north_first(crs: str) -> bool:
    return horizontal(definition(crs)).axis_info[0].direction in ("north", "south")


@lru_cache(maxsize=256)
def metres_per_unit(crs: str) -> float:
    """The length of one horizontal unit; for degrees, along the equator."""
    if is_geographic(crs):
        return METRES_PER_DEGREE
    return float(horizontal(definition(crs)).axis_info[0].unit_conversion_factor)


@lru_cache(maxsize=256)
def transformer(source: str, target: str) -> Transformer:
    """Finding a transformation takes tens of milliseconds, so each is kept."""
    ends = [definition(crs) for crs in (source, target)]
    ends = [system.sub_crs_list[0] if system.is_compound else system for system in ends]
    return Transformer.from_crs(ends[0], ends[1], always_xy=True)


def transform(source: str, target: str, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    """Transform horizontal coordinates. A point that has no image becomes infinite."""
    xs, ys = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    if source == target or (source in _DEGREES and target in _DEGREES):
        return xs, ys
    if source in _DEGREES and target == WEB_MERCATOR:
        latitude = np.radians(np.clip(ys, -89.9999, 89.9999))
        return xs * METRES_PER_DEGREE, EARTH_RADIUS * np.arcsinh(np.tan(latitude))
    if source == WEB_MERCATOR and target in _DEGREES:
        northing = np.clip(ys, -1e9, 1e9) / EARTH_RADIUS
        return xs / METRES_PER_DEGREE, np.degrees(np.arctan(np.sinh(northing)))
    if source == WEB_MERCATOR:
        return transform(WGS84, target, *transform(source, WGS84, xs, ys))
    if target == WEB_MERCATOR:
        return transform(WGS84, target, *transform(source, WGS84, xs, ys))
    # Through WGS 84, PROJ applies the datum shifts it knows; it knows none to CGCS2000.
    ends = [WGS84 if crs == CGCS2000 else crs for crs in (source, target)]
    # pyproj treats an array of one element as a scalar, which numpy deprecates.
    points: Any = (xs.item(), ys.item()) if xs.size == 1 else (xs, ys)
    east, north = transformer(*ends).transform(*points)
    return np.reshape(east, xs.shape), np.reshape(north, ys.shape)


def transform_bounds(source: str, target: str, bounds: Bounds, steps: int = 17) -> Bounds | None:
    """The box around a lattice over `bounds`; None when no point of it has an image."""
    x, y = np.meshgrid(
        np.linspace(bounds.west, bounds.east, steps), np.linspace(bounds.south, bounds.north, steps)
    )
    x, y = transform(source, target, x, y)
    finite = np.isfinite(x) & np.isfinite(y)
    if not finite.any():
        return None
    x, y = x[finite], y[finite]
    return Bounds(float(x.min()), float(y.min()), float(x.max()), float(y.max()))


def checked_extent(crs: str, bounds: Bounds, name: str) -> Bounds:
    """The extent of data in degrees, refusing coordinates that contradict their CRS."""
    extent = transform_bounds(crs, CGCS2000, bounds, steps=33)
    if extent is None or not _is_plausible(crs, bounds, extent):
        message = _(
            "The coordinates of %(name)s (x %(west).0f to %(east).0f, y %(south).0f to "
            "%(north).0f) do not fit %(crs)s. Give the right coordinate system; for Gauss-Kruger, "
            "check whether eastings carry the zone number."
        )
        raise DataError(message % {"name": name, "crs": label(crs), **bounds._asdict()})
    if extent.east > 181:
        shifted = extent.west >= 180
        west, east = (extent.west - 360, extent.east - 360) if shifted else (-180.0, 180.0)
        extent = Bounds(west, extent.south, east, extent.north)
    return extent.intersection(WORLD) or WORLD


def _is_plausible(crs: str, bounds: Bounds, extent: Bounds) -> bool:
    if is_geographic(crs):
        return extent.west > -190 and extent.east < 370 and extent.south > -95 and extent.north < 95
    x, y = bounds.centre
    longitude, latitude = transform(crs, CGCS2000, x, y)
    back_x, back_y = transform(CGCS2000, crs, longitude, latitude)
    if not math.hypot(float(back_x) - x, float(back_y) - y) < 100:
        return False
    area = horizontal(definition(crs)).area_of_use
    if area is None or area.west > area.east:
        return True
    # Data often runs some way past its zone, but not a continent away.
    near = Bounds(area.west - 12, area.south - 12, area.east + 12, area.north + 12)
    return near.intersection(extent) is not None


def missing(name: str) -> DataError:
    message = _(
        "%s has no coordinate system. Put a .prj file beside it, or give one, such as EPSG:4547 "
        "(--crs on the command line)."
    )
    return DataError(message % name)


def to_ecef(longitude: ArrayLike, latitude: ArrayLike, height: ArrayLike) -> Floats:
    """Earth-centred metres, with x, y and z along a new last axis."""
    lon, lat, up = np.radians(longitude), np.radians(latitude), np.asarray(height, dtype=float)
    eccentricity_squared = 6.69437999014e-3
    sine = np.sin(lat)
    normal = EARTH_RADIUS / np.sqrt(1 - eccentricity_squared * sine * sine)
    across = (normal + up) * np.cos(lat)
    z = (normal * (1 - eccentricity_squared) + up) * sine
    return np.stack(np.broadcast_arrays(across * np.cos(lon), across * np.sin(lon), z), axis=-1)


def from_ecef(points: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Longitude, latitude and ellipsoidal height of earth-centred points."""
    xyz = np.asarray(points, dtype=float)
    columns = [xyz[..., axis].ravel().tolist() for axis in range(3)]
    results = transformer("EPSG:4978", "EPSG:4979").transform(*columns)
    longitude, latitude, height = (np.reshape(values, xyz.shape[:-1]) for values in results)
    return longitude, latitude, height
