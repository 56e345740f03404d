"""Coordinate systems. Coordinates are always east first; only OGC documents swap them."""

import math
import re
from contextlib import suppress
from functools import lru_cache

import numpy as np
from django.conf import settings
from django.utils.translation import gettext as _
from numpy.typing import ArrayLike
from pyproj import CRS, Transformer
from pyproj.crs import GeographicCRS
from pyproj.exceptions import ProjError

from realscene_core.bounds import WORLD as WORLD
from realscene_core.bounds import Bounds as Bounds
from realscene_core.bounds import Floats as Floats
from realscene_core.errors import DataError, InvalidParameter, excerpt
from realscene_core.georeference import Georeference, definitions, pipelines, saved
from realscene_core.georeference.definitions import Datum, definition, horizontal

CGCS2000 = "EPSG:4490"
WGS84 = "EPSG:4326"
WEB_MERCATOR = "EPSG:3857"
EARTH_RADIUS = 6378137.0
MERCATOR_LATITUDE = 85.0511287798066
METRES_PER_DEGREE = 2 * math.pi * EARTH_RADIUS / 360

System = str | Georeference
"""A CRS as `resolve` gives it, or a dataset's with the operation that was recorded for it."""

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
_CODE_OR_DEFINITION = re.compile(r"^\d+$|[:+={\[]")
_APPENDED_CODE = re.compile(r',\s*AUTHORITY\["\w+",\s*\d+\]\]$')


def resolve(name: str) -> str:
    """Turn a name, code, URN or WKT into the text by which we know a CRS.

    That is `EPSG:n` where the definition really is that code's, else its WKT. Raises DataError.
    """
    found = find_saved(name)
    return found.georeference.public_crs if found else resolve_stated(name)


def resolve_stated(name: str) -> str:
    """`resolve` for what a file states, which cannot mean a system that is saved here."""
    crs = resolve_source(name)
    if is_geocentric(crs):
        message = _("%s is earth-centred, which only point clouds, models and points can be.")
        raise DataError(message % label(crs))
    return crs


def resolve_source(name: str) -> str:
    """`resolve_stated` for data with three coordinates, which may be earth-centred."""
    name = name.strip()
    defined = {key.lower(): value for key, value in settings.CRS_NAMES.items()}
    return _resolve(defined.get(name.lower(), name))


def find_saved(name: str) -> saved.Saved | None:
    return None if is_reserved(name) else saved.find(name.strip())


def is_reserved(name: str) -> bool:
    """Whether a name means something already, so that no system can be saved under it."""
    key = name.strip().lower()
    is_taken = key.replace(" ", "") in _NAMES or key in map(str.lower, settings.CRS_NAMES)
    return is_taken or not key or bool(_CODE_OR_DEFINITION.search(key))


def resolve_parameter(parameter: str, name: str) -> str:
    """`resolve` for a caller's value: a name or code, since a PROJ string can name files."""
    try:
        if any(mark in name for mark in "+={["):
            raise _unknown(name)
        if (found := find_saved(name)) and not found.is_open:
            message = _("The administrator has not opened the system %s to callers.")
            raise DataError(message % excerpt(name))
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
        # With the code that ArcGIS appends, PROJ does not read its WKT as ArcGIS's.
        text = _APPENDED_CODE.sub("]", name) if '"D_' in name else name
        system = CRS.from_user_input(f"EPSG:{name}" if name.isdecimal() else text)
        if saved.is_saved(name):
            return name
        crs = _known_as(system)
        flat = horizontal(system)
        is_on_earth = abs(definitions.semi_major(crs) / EARTH_RADIUS - 1) < 0.01
        if is_on_earth and (flat.is_geographic or flat.is_projected):
            _own_pipeline(crs)
        elif not (is_on_earth and flat.is_geocentric):
            raise _unknown(name)
    except (ProjError, ValueError, TypeError):
        raise _unknown(name) from None
    return crs


def _known_as(system: CRS) -> str:
    if system.equals("OGC:CRS84"):
        return WGS84
    is_bound = any(each.is_bound for each in (system, *system.sub_crs_list))
    code = None if is_bound else system.to_epsg(min_confidence=70)
    if code and _same_parameters(system, CRS.from_epsg(code)):
        return f"EPSG:{code}"
    return (not is_bound and _own_code(system)) or str(system.to_wkt())


def _own_code(system: CRS) -> str:
    """The code that a projection states, if it lacks nothing of that but the order of axes."""
    stated = system.to_json_dict().get("id", {})
    with suppress(ProjError):
        if system.is_projected and stated.get("authority") == "EPSG":
            known = CRS.from_epsg(stated["code"])
            axes = [
                {(axis.direction, axis.unit_conversion_factor) for axis in each.axis_info}
                for each in (system, known)
            ]
            is_alike = known.datum == system.datum and axes[0] == axes[1]
            if is_alike and known.coordinate_operation == system.coordinate_operation:
                return f"EPSG:{stated['code']}"
    return ""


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
    return DataError(message % excerpt(definitions.without_parameters(name[:1000])))


@lru_cache(maxsize=256)
def unbound(crs: str) -> str:
    """Without the shift that it may be bound to."""
    return _known_as(definitions.unbound(definition(crs))) if "BOUNDCRS" in crs else crs


@lru_cache(maxsize=256)
def for_files(crs: str) -> str:
    """As a file that we hand out may state it: with no confidential parameter."""
    if not saved.is_saved(crs):
        return unbound(crs)
    document = definition(crs).to_json_dict()
    del document["remarks"]
    code = document.get("id", {}).get("code")
    return f"EPSG:{code}" if code else str(CRS.from_json_dict(document).to_wkt())


def for_callers(crs: str) -> str:
    """The name by which a caller can ask for it again."""
    return definition(crs).name if saved.is_saved(crs) else unbound(crs)


def public_crs(system: System) -> str:
    """What may be shown of a dataset's system."""
    return system if isinstance(system, str) else system.public_crs


def base_crs(system: System) -> str:
    """What gives the units of its coordinates."""
    return system if isinstance(system, str) else system.crs


def label(crs: str) -> str:
    """A short name for people."""
    name = definition(crs).name
    return f"{crs} ({name})" if crs.startswith("EPSG:") else name


@lru_cache(maxsize=256)
def is_geocentric(crs: str) -> bool:
    return bool(horizontal(definition(crs)).is_geocentric)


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


def transform(source: System, target: System, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    """Transform horizontal coordinates, by way of CGCS2000. A point with no image is infinite."""
    xs, ys = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    if is_same(source, target):
        return xs, ys
    return _move(target, *_move(source, xs, ys, True), False)


def is_same(one: System, other: System) -> bool:
    """Whether coordinates in the one hold in the other as they are."""
    if isinstance(one, str) == isinstance(other, str):
        return one == other
    named, placed = (one, other) if isinstance(one, str) else (other, one)
    assert isinstance(placed, Georeference)
    # A confidential shift must not be undone for whoever names the data's own system.
    return named == placed.crs and not placed.outward


def _move(system: System, x: Floats, y: Floats, is_inward: bool) -> tuple[Floats, Floats]:
    """To CGCS2000 degrees, or from them."""
    if isinstance(system, str) and saved.is_saved(system):
        system = saved.behind(system)
    crs, pipeline = (system, "") if isinstance(system, str) else (system.crs, system.pipeline)
    if not pipeline and crs in _DEGREES:
        return x, y
    if not pipeline and crs == WEB_MERCATOR:
        return _from_mercator(x, y) if is_inward else _to_mercator(x, y)
    if isinstance(system, str) and _is_foreign(crs):
        # A caller's system has no extent to choose one of the registry's operations by.
        return pipelines.run(transformer(*((crs, WGS84) if is_inward else (WGS84, crs))), x, y)
    if not (pipeline := pipeline or _own_pipeline(crs)):
        return x, y
    leg = pipelines.leg(pipeline)
    return leg.forward(x, y) if is_inward else leg.back(x, y)


@lru_cache(maxsize=256)
def _is_foreign(crs: str) -> bool:
    is_other = definitions.datum_of(crs) == Datum.OTHER and definitions.stated_shift(crs) is None
    return is_other and bool(definition(crs).ellipsoid) and not is_geocentric(crs)


@lru_cache(maxsize=256)
def _own_pipeline(crs: str) -> str:
    flat = horizontal(definition(crs))
    if not (flat.is_geographic or flat.is_projected):
        raise _unknown(flat.name)
    stated = definitions.stated_shift(crs)
    if stated is None and definitions.bound_part(crs):
        return pipelines.as_bound(crs)
    return pipelines.composed(crs, stated if stated and any(stated) else None)


def _to_mercator(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    latitude = np.radians(np.clip(y, -89.9999, 89.9999))
    return x * METRES_PER_DEGREE, EARTH_RADIUS * np.arcsinh(np.tan(latitude))


def _from_mercator(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    northing = np.clip(y, -1e9, 1e9) / EARTH_RADIUS
    return x / METRES_PER_DEGREE, np.degrees(np.arctan(np.sinh(northing)))


def transform_bounds(
    source: System, target: System, bounds: Bounds, steps: int = 17
) -> Bounds | None:
    """The box around a lattice over `bounds`; None when no point of it has an image.

    In degrees, it runs past 180 if the lattice crosses there. Corners alone cannot tell that.
    """
    x, y = np.meshgrid(
        np.linspace(bounds.west, bounds.east, steps), np.linspace(bounds.south, bounds.north, steps)
    )
    x, y = transform(source, target, x, y)
    finite = np.isfinite(x) & np.isfinite(y)
    if not finite.any():
        return None
    x, y = x[finite], y[finite]
    if steps > 3 and is_geographic(base_crs(target)):
        return Bounds.around(x, y)
    return Bounds(float(x.min()), float(y.min()), float(x.max()), float(y.max()))


def checked_extent(crs: System, bounds: Bounds, name: str) -> Bounds:
    """The extent of data in degrees, refusing coordinates that contradict their CRS."""
    extent = transform_bounds(crs, CGCS2000, bounds, steps=33)
    if extent is None or not _is_plausible(crs, bounds, extent):
        message = _(
            "The coordinates of %(name)s (x %(west).0f to %(east).0f, y %(south).0f to "
            "%(north).0f) do not fit %(crs)s. Give the right coordinate system; for Gauss-Kruger, "
            "check whether eastings carry the zone number."
        )
        shown = label(public_crs(crs))
        raise DataError(message % {"name": name, "crs": shown, **bounds._asdict()})
    return extent.as_extent().intersection(WORLD._replace(east=540.0)) or WORLD


def _is_plausible(system: System, bounds: Bounds, extent: Bounds) -> bool:
    crs = base_crs(system)
    if is_geographic(crs):
        least = -370 if extent.east < 1 else -190
        return least < extent.west and extent.east < 370 and -95 < extent.south <= extent.north < 95
    x, y = bounds.centre
    longitude, latitude = transform(system, CGCS2000, x, y)
    back_x, back_y = transform(CGCS2000, system, longitude, latitude)
    if not math.hypot(float(back_x) - x, float(back_y) - y) < 100:
        return False
    area = horizontal(definition(crs)).area_of_use
    if area is None or area.west > area.east:
        return True
    # Data often runs some way past its zone, but not a continent away.
    near = Bounds(area.west - 12, area.south - 12, area.east + 12, area.north + 12)
    return any(near.intersection(extent.moved(turn)) for turn in (0, 360, -360))


class Missing(DataError):
    """A file states no coordinate system."""


def missing(name: str) -> DataError:
    message = _(
        "%s has no coordinate system. Put a .prj file beside it, or give one, such as EPSG:4547 "
        "(--crs on the command line)."
    )
    return Missing(message % name)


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


@lru_cache(maxsize=64)
def geographic_of(crs: str) -> str:
    """The longitudes and latitudes on the datum of an earth-centred system."""
    flat = horizontal(definition(crs))
    datum = definitions.datum_of(crs)
    if datum in (Datum.CGCS2000, Datum.WGS84):
        return CGCS2000 if datum == Datum.CGCS2000 else WGS84
    return _known_as(GeographicCRS(definitions.datum_name(crs), flat.datum))


def from_geocentric(crs: str, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
    """Degrees in `geographic_of(crs)`, and heights above its ellipsoid."""
    unit = metres_per_unit(crs)
    # pyproj treats an array of one element as a scalar, which numpy deprecates.
    x2, y2, z2 = (np.append(axis * unit, (0, 0)) for axis in (x, y, z))
    results = pipelines.from_cartesian(crs).transform(x2, y2, z2)
    longitude, latitude, height = (np.reshape(each[:-2], x.shape) for each in results)
    return longitude, latitude, height
