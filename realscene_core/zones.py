"""China's Gauss-Kruger zones, whose number an easting may or may not begin with."""

from functools import lru_cache
from typing import NamedTuple

from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import TransverseMercatorConversion

from realscene_core import crs as systems

SIX_DEGREES, THREE_DEGREES = range(13, 24), range(25, 46)
MILLION = 1_000_000
_CENTRE = 500_000
_TRANSVERSE_MERCATOR = "9807"
_LATITUDE, _MERIDIAN, _SCALE, _EASTING, _NORTHING = "8801", "8802", "8805", "8806", "8807"
# The first EPSG code of each datum's 6° zones with and without numbers, then of its 3° zones.
_FIRST_CODES = (
    (4491, 4502, 4513, 4534),
    (2327, 2338, 2349, 2370),
    (21413, 21453, 2401, 2422),
)


class Zone(NamedTuple):
    meridian: float
    prefix: int
    """The millions of its eastings; 0 where they carry no number."""


def numbered(number: int) -> Zone | None:
    """None for a number that no zone in China has."""
    if number in SIX_DEGREES:
        return Zone(6 * number - 3, number)
    return Zone(3 * number, number) if number in THREE_DEGREES else None


@lru_cache(maxsize=256)
def zone_of(crs: str) -> Zone | None:
    """None unless this is Gauss-Kruger as China uses it. The meridian may be a city's own."""
    projection = systems.horizontal(systems.definition(crs)).coordinate_operation
    if not projection or projection.method_code != _TRANSVERSE_MERCATOR:
        return None
    values = {each.code: float(each.value) for each in projection.params}
    prefix, rest = divmod(values.get(_EASTING, 0), MILLION)
    plain = values.get(_LATITUDE), values.get(_SCALE), values.get(_NORTHING), rest
    is_plain = plain == (0, 1, 0, _CENTRE) and systems.metres_per_unit(crs) == 1
    if not is_plain or not 72 <= values[_MERIDIAN] <= 138:
        return None
    return Zone(values[_MERIDIAN], int(prefix))


@lru_cache(maxsize=256)
def in_zone(crs: str, zone: Zone) -> str:
    """A zone on the datum of `crs`. Any shift that `crs` is bound to is not carried over."""
    datum = systems.horizontal(systems.definition(crs)).geodetic_crs
    for code in _codes(zone):
        if datum and datum.equals(systems.definition(code).geodetic_crs, ignore_axis_order=True):
            return code
    projection = TransverseMercatorConversion(0, zone.meridian, zone.prefix * MILLION + _CENTRE)
    part = f"zone {zone.prefix}" if zone.prefix else f"CM {zone.meridian:g}E"
    name = f"{datum.name if datum else ''} / Gauss-Kruger {part}"
    return systems.resolve(ProjectedCRS(projection, name, geodetic_crs=datum).to_wkt())


def _codes(zone: Zone) -> list[str]:
    if zone.prefix in SIX_DEGREES:
        column, step = 0, zone.prefix - SIX_DEGREES.start
    else:
        column, step = 2 if zone.prefix else 3, round(zone.meridian / 3) - THREE_DEGREES.start
    codes = [f"EPSG:{firsts[column] + step}" for firsts in _FIRST_CODES]
    return [code for code in codes if 0 <= step < len(THREE_DEGREES) and zone_of(code) == zone]


def around(longitude: float) -> Zone | None:
    """The 3° zone without a number that holds a longitude; None outside China's."""
    number = round(longitude / 3)
    return Zone(3 * number, 0) if number in THREE_DEGREES else None


def fitting(crs: str, easting: float) -> Zone | None:
    """The zone that an easting's number, or its lack of one, calls for; None if `crs` will do."""
    own = zone_of(crs)
    # Within 500 km of the meridian, the millions are the zone's number.
    millions = int(easting // MILLION) if abs(easting) < 1e9 else -1
    if own is None or millions == own.prefix:
        return None
    if millions == 0:
        return Zone(own.meridian, 0) if easting > 100_000 else None
    stated = numbered(millions)
    # A city's own meridian keeps the number of the zone that it lies in.
    if stated and own.meridian % 3 and abs(stated.meridian - own.meridian) < 3:
        return Zone(own.meridian, millions)
    return stated
