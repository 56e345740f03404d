"""Bring control points into the systems that a fit needs, fit them, and judge the result."""

from typing import Any, NamedTuple

import numpy as np
from django.utils.translation import gettext as _

from catalog.georeferencing.control_points import Pairs, is_degrees
from realscene_core import crs as systems
from realscene_core import labels, zones
from realscene_core.antimeridian import TURNS
from realscene_core.crs import CGCS2000, METRES_PER_DEGREE, Bounds, Floats
from realscene_core.errors import DataError
from realscene_core.georeference import Method, fitting, operations
from realscene_core.georeference.operations import Shift

_POOR_METRES, _USELESS_METRES = 0.5, 30
_NEAR_METRES = 2000
_LISTED = 10


class Controlled(NamedTuple):
    shift: Shift
    residuals: list[dict[str, Any]]
    warnings: list[str]
    area: Bounds
    """Around the points that were used, in degrees."""


def implied_crs(pairs: Pairs) -> str:
    """The zone on CGCS2000 that the targets name; "" if they are eastings without a number."""
    east = float(np.median(pairs.targets[:, 0]))
    is_numbered = not is_degrees(pairs.targets)
    zone = zones.numbered(int(east // zones.MILLION)) if is_numbered else zones.around(east)
    return zones.in_zone(CGCS2000, zone) if zone else ""


def check_datum(pairs: Pairs, crs: str, name: str) -> None:
    own = labels.of_crs(crs)
    if pairs.datum and own in labels.OLD and own != pairs.datum:
        message = _(
            "The control points' headings say %(points)s, but %(name)s is on %(own)s. Give points "
            "of its datum, or its true coordinate system (--crs)."
        )
        raise DataError(message % {"points": pairs.datum, "name": name, "own": own})


def in_degrees(points: Floats, crs: str) -> Floats:
    """On the datum of `crs`. An easting's own zone number goes before that of `crs`."""
    if is_degrees(points):
        return points
    if systems.is_geographic(crs):
        raise DataError(_("The data is in degrees, so the control points must be in degrees too."))
    moved = []
    for x, y in points:
        zone = zones.fitting(crs, x)
        own = operations.unshifted(zones.in_zone(crs, zone) if zone else crs)
        moved.append(systems.transform(own, CGCS2000, x, y))
    return np.array(moved)


def fit(pairs: Pairs, method: Method, crs: str, national: str) -> Controlled:
    """`crs` is that of the sources, unless they are in a plane. `national` is the targets'."""
    targets = in_degrees(pairs.targets, national)
    if method == Method.PLANE:
        found = fitting.fit(method, national, pairs.sources, targets)
    else:
        sources = in_degrees(pairs.sources, crs)
        own = systems.transform(CGCS2000, operations.unshifted(crs), *sources.T)
        found = fitting.fit(method, crs, np.column_stack(own), targets)
    lengths = np.hypot(*found.residuals.T)
    residuals = [
        {"name": name, "east": east, "north": north, "distance": length, "outlier": not is_used}
        for name, (east, north), length, is_used in zip(
            pairs.names,
            (found.residuals.round(3) + 0).tolist(),
            lengths.round(3).tolist(),
            found.used.tolist(),
            strict=True,
        )
    ]
    _check(found.shift, residuals)
    area = Bounds.around(*targets[found.used].T)
    return Controlled(
        found.shift, residuals, [*pairs.warnings, *_warnings(found.shift, residuals)], area
    )


def _misses(residuals: list[dict[str, Any]]) -> str:
    worst = sorted(residuals, key=lambda each: -each["distance"])[:_LISTED]
    return ", ".join(f"{each['name']} {each['distance']:.3f} m" for each in worst)


def _check(shift: Shift, residuals: list[dict[str, Any]]) -> None:
    if not (shift.accuracy or 0) < _USELESS_METRES:
        message = _(
            "The control points do not agree: they miss by %s. Check their columns and zones, and "
            "that each row is one point."
        )
        raise DataError(message % _misses(residuals))
    if shift.plane and abs(np.hypot(shift.plane.a, shift.plane.b) - 1) > 0.01:
        raise DataError(
            _(
                "The control points are much further apart in one system than in the other. Check "
                "their columns, and that the data's coordinates are metres."
            )
        )


def _warnings(shift: Shift, residuals: list[dict[str, Any]]) -> list[str]:
    found = []
    if outliers := [each for each in residuals if each["outlier"]]:
        message = _("Control points that are outliers were left out of the fit: %s. Check them.")
        found.append(message % _misses(outliers))
    if shift.accuracy is None:
        found.append(
            _("There are no more control points than the fit takes, so an error cannot show.")
        )
    elif shift.accuracy > _POOR_METRES:
        message = _("The control points fit poorly: they miss by %s. Check them, or add more.")
        found.append(message % _misses([each for each in residuals if not each["outlier"]]))
    return found


def is_far(controlled: Controlled, extent: Bounds) -> bool:
    """Whether data lies further outside the points than they lie apart."""
    west, south, east, north = controlled.area
    reach = max(east - west, north - south, _NEAR_METRES / METRES_PER_DEGREE)
    around = Bounds(west - reach, south - reach, east + reach, north + reach)
    return all(around.intersection(each) != each for each in map(extent.moved, TURNS))
