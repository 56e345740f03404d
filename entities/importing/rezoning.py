"""Bring eastings that carry another Gauss-Kruger zone's number into their table's own zone."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import shapely
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from entities.importing.tables import Chunk, Shapes
from realscene_core import crs as systems
from realscene_core import zones
from realscene_core.crs import Bounds, Floats
from realscene_core.errors import DataError
from realscene_core.text import some
from realscene_core.zones import MILLION, Zone

BY_NUMBER, BY_CRS = "number", "crs"
_CENTRE = 500_000
# No zone's own points lie further from its meridian.
_REACH = 350_000
# All China in one zone spans so many millions to either side.
_WIDEST = 4
_FAR_DEGREES = 9
_NORTHMOST = 6_200_000
_LIKE_WEB_MERCATOR = range(13, 16)
Mask = NDArray[np.bool_]


class Rezoner:
    """For one table. Its datum stays as it is, so one operation to CGCS2000 serves all rows."""

    def __init__(self, crs: str, own: Zone, label: str, sample: Shapes, choice: str) -> None:
        self.crs, self.own, self.label, self.is_forced = crs, own, label, choice == BY_NUMBER
        self.counts: Counter[Zone | None] = Counter()
        """Rows by the zone that they were read in; None for those left far out in their own."""
        self.is_wide = not self.is_forced and self._runs_on(sample)

    def _near(self, eastings: Floats) -> Mask:
        """Those that could also be far out in the table's own zone."""
        return (abs(eastings // MILLION - self.own.prefix) <= _WIDEST) & (self.own.prefix > 0)

    def _between(self, eastings: Floats) -> Mask:
        return self._near(eastings) & (abs(eastings % MILLION - _CENTRE) > _REACH)

    def _runs_on(self, sample: Shapes) -> bool:
        """A province projected in one zone runs on through eastings that no zone has."""
        points, owners = _points(sample)
        x = points[:, 0]
        between = len(set(owners[self._between(x)]))
        beyond = len(set(owners[self._near(x) & (x // MILLION != self.own.prefix)]))
        return between > 2 and between > beyond / 10

    def _zone(self, millions: float) -> Zone | None:
        zone = zones.fitting(self.crs, millions * MILLION + _CENTRE)
        is_doubtful = millions in _LIKE_WEB_MERCATOR and self._is_far(zone)
        return None if is_doubtful and not self.is_forced else zone

    def _is_far(self, zone: Zone | None) -> bool:
        return zone is not None and abs(zone.meridian - self.own.meridian) > _FAR_DEGREES

    @property
    def reaches_far(self) -> bool:
        return any(map(self._is_far, self.counts))

    def _foreign(self, points: Floats) -> Mask:
        x, y = points[:, 0], points[:, 1]
        return (x // MILLION != self.own.prefix) & (x > 100_000) & (y > 0) & (y < _NORTHMOST)

    def holds(self, bounds: Bounds) -> bool:
        """Whether a box is all in the table's own zone."""
        return self.is_wide or bounds.west // MILLION == bounds.east // MILLION == self.own.prefix

    def moved(self, chunk: Chunk, shapes: Shapes) -> Shapes:
        """Counts the rows, and moves their solids in place."""
        points, owners = _points(shapes)
        foreign = self._foreign(points)
        if not foreign.any():
            return shapes
        if not self.is_forced:
            left = owners[(self._near if self.is_wide else self._between)(points[:, 0])]
            kept = foreign & np.isin(owners, left)
            self.counts += Counter({None: len(set(owners[kept]))})
            foreign &= ~kept
        millions, rows = points[:, 0] // MILLION, set()
        for number in np.unique(millions[foreign]).tolist():
            if zone := self._zone(number):
                found = set(owners[foreign & (millions == number)].tolist())
                self.counts[zone] += len(found)
                rows |= found
        shapes, chosen = shapes.copy(), sorted(rows)
        shapes[chosen] = shapely.transform(shapes[chosen], self._move, include_z=None)
        for solid in filter(None, (chunk.solids[row] for row in chosen) if chunk.solids else ()):
            solid["vertices"] = self._move(np.array(solid["vertices"], float)).tolist()
        return shapes

    def _move(self, points: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            millions, foreign = points[:, 0] // MILLION, self._foreign(points)
        for number in np.unique(millions[foreign & np.isfinite(millions)]).tolist():
            at, zone = foreign & (millions == number), self._zone(number)
            if zone and zone.meridian == self.own.meridian:
                points[at, 0] += (self.own.prefix - zone.prefix) * MILLION
            elif zone:
                source, target = (zones.in_zone(self.crs, each) for each in (zone, self.own))
                points[at, 0], points[at, 1] = systems.transform(source, target, *points[at, :2].T)
        return points

    def name_of(self, zone: Zone) -> str:
        name = _("zone %d") % zone.prefix if zone.prefix else _("no zone number")
        code = zones.in_zone(self.crs, zone)
        return f"{name} ({zone.meridian:g}°E{f', {code}' if code.startswith('EPSG:') else ''})"


def for_table(crs: str, label: str, sample: Shapes, choice: str) -> Rezoner | None:
    own = zones.zone_of(crs) if crs and choice != BY_CRS else None
    return Rezoner(crs, own, label, sample, choice) if own else None


def _points(shapes: Shapes) -> tuple[Floats, NDArray[np.intp]]:
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    finite = np.isfinite(points).all(axis=1)
    return points[finite], owners[finite]


def warnings(rezoners: Iterable[Rezoner], is_sample: bool) -> list[str]:
    moved, left = Counter[str](), Counter[str]()
    tables: dict[str, str] = {}
    for each in rezoners:
        for zone, count in each.counts.items():
            if zone:
                moved[each.name_of(zone)] += count
                tables[each.label] = systems.label(each.crs)
            else:
                left[each.label] += count
    found = []
    if moved:
        message = _(
            "%(names)s: the eastings of %(count)d rows do not carry the zone number of %(crs)s. "
            "They are read in the zones that they show: %(zones)s. --option zones=crs reads all "
            "in the coordinate system as it is stated."
        )
        listed = "; ".join(f"{name}: {count}" for name, count in moved.most_common())
        names = {"names": some(tables), "crs": some(tables.values()), "zones": listed}
        found.append(message % {**names, "count": moved.total()})
    if left:
        message = _(
            "%(names)s: %(count)d rows lie over 500 km from the central meridian, and are read in "
            "the stated zone all the same. If their eastings begin with another zone's number, "
            "give --option zones=number."
        )
        found.append(message % {"names": some(left), "count": left.total()})
    if is_sample:
        return [f"{each} {_('Only the first rows are counted so far.')}" for each in found]
    return found


def with_suggestion(error: DataError, points: Floats) -> DataError:
    """Adds the codes that the zone numbers of these points, either way round, call for."""
    points = points[np.isfinite(points).all(axis=1)]
    eastings = points.max(axis=1)[(points.min(axis=1) > 0) & (points.min(axis=1) < _NORTHMOST)]
    counts = Counter((eastings // MILLION).tolist()).most_common()
    found = [(zone, count) for number, count in counts if (zone := zones.numbered(int(number)))]
    if sum(count for _zone, count in found) * 2 < max(len(points), 1):
        return error
    zone = found[0][0]
    message = _(
        "The eastings seem to begin with the zone number %(numbers)s. On CGCS2000, give --crs "
        "%(code)s; on Xi'an 80, %(xian)s; on Beijing 54, %(beijing)s."
    )
    datums = {"code": systems.CGCS2000, "xian": "EPSG:4610", "beijing": "EPSG:4214"}
    names = {name: zones.in_zone(datum, zone) for name, datum in datums.items()}
    told = [message % {"numbers": some(str(each.prefix) for each, _count in found), **names}]
    if found[1:]:
        told.append(_("Rows of the other zones are then read by their own numbers."))
    if zone.prefix in _LIKE_WEB_MERCATOR:
        told.append(_("Web Mercator (EPSG:3857) has such eastings too."))
    return DataError(" ".join([error.message, *told]))
