"""Resolve each file's evidence and the user's parameters into a dataset's operations."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from django.utils.translation import gettext as _

from catalog.georeferencing import controlling, parameters
from catalog.georeferencing.controlling import Controlled
from catalog.georeferencing.parameters import Parameters
from catalog.kinds import Facts
from realscene_core import crs as systems
from realscene_core import zones
from realscene_core.crs import CGCS2000, METRES_PER_DEGREE, Bounds, Floats
from realscene_core.errors import DataError
from realscene_core.evidence import Note, warnings_of
from realscene_core.georeference import Georeference, Method, describing, operations, saved
from realscene_core.georeference.definitions import Datum, datum_name, datum_of, stated_shift
from realscene_core.georeference.fitting import FEWEST
from realscene_core.georeference.heights import datum_in, datum_label
from realscene_core.georeference.operations import Shift

if TYPE_CHECKING:
    from catalog.models import Dataset

# No datum in use lies further from CGCS2000.
_FARTHEST_METRES = 1500
_NAMED = 3


class Placed(NamedTuple):
    georeference: Georeference
    extent: Bounds


class Locator:
    """For one reading of one dataset. All its files on a datum get the same operation."""

    def __init__(self, given: Parameters | None = None) -> None:
        self.given = given or Parameters()
        self.controlled: Controlled | None = None
        self.evidence: list[Note] = []
        """Where the readers found the files to contradict themselves."""
        self._settled: dict[str, Georeference] = {}
        self._by_registry: dict[str, Georeference] = {}
        self._shifted_from = self._first_shifted = ""
        self._heights: dict[str, str] = {}
        self._notes: dict[str, dict[str, None]] = defaultdict(dict)

    @classmethod
    def of(cls, dataset: "Dataset") -> "Locator":
        return cls(parameters.of_options(dataset.options))

    @classmethod
    def stating(cls, crs: str) -> "Locator":
        return cls(Parameters(crs))

    @property
    def stated(self) -> str:
        """The system that takes the place of the files' own; "" if there is none."""
        return self.given.crs

    @property
    def fallback(self) -> str:
        """That for a file that states none."""
        pairs = self.given.pairs
        return self.given.fallback or (controlling.implied_crs(pairs) if pairs else "")

    def crs_of(self, read_own: Callable[[], str]) -> str:
        """`read_own` raises `crs.missing` for a file that states none."""
        try:
            return self.stated or read_own()
        except systems.Missing as error:
            if self.fallback:
                return self.fallback
            raise self.explained(error) from None

    def explained(self, missing: DataError) -> DataError:
        if self.given.plane or self.given.pairs:
            hint = _("For a local system, give the projection that the shift leads into.")
            return systems.Missing(f"{missing.message} {hint}")
        return missing

    def is_plane(self, crs: str) -> bool:
        """Whether the coordinates are a local system's, which `crs` says nothing about."""
        return bool(self.given.plane or (self.given.pairs and self._fit_for(crs) == Method.PLANE))

    def is_north_first(self, points: Floats) -> bool:
        """Whether a table has a local system's north first, which its sizes do not tell."""
        if not self.given.pairs:
            return self.given.is_north_first
        middle, known = np.median(points, axis=0), np.median(self.given.pairs.sources, axis=0)
        straight, turned = math.dist(middle, known), math.dist(middle[::-1], known)
        is_plain = max(straight, turned) > 3 * min(straight, turned)
        return turned < straight if is_plain else self.given.is_north_first

    def place(self, crs: str, bounds: Bounds, name: str, is_zoned: bool = False) -> Placed:
        """The operation for a file's coordinates, refusing those that contradict their system.

        With `is_zoned`, the reader has seen to the zone numbers of the eastings.
        """
        crs = systems.resolve(crs) if systems.is_geocentric(crs) else crs
        self.note_heights(datum_in(crs), name)
        if self.is_plane(crs):
            georeference = self._settled.get(crs) or self._by_plane(crs, bounds, name)
        else:
            zone = None if is_zoned else zones.fitting(crs, bounds.centre[0])
            own = zones.in_zone(crs, zone) if zone else crs
            if zone:
                self._refuse_if_stated(crs, own, bounds, name)
                self._note_zone(crs, own, zone, name)
            key = crs + own if zone else crs
            georeference = self._settled.get(key) or self._by_datum(crs, own, bounds, name)
            crs = key
        self._settled[crs] = georeference
        extent = systems.checked_extent(georeference, bounds, name)
        self._check_reach(georeference, extent, name)
        return Placed(georeference, extent)

    def note(self, message: str, name: str) -> None:
        """A warning about a file, which is given once for all files that have it."""
        self._notes[message][name] = None

    def note_heights(self, datum: str, name: str) -> None:
        """The height datum that a file states, if any."""
        if datum:
            self._heights.setdefault(datum, name)

    def complete(self, facts: Facts) -> None:
        """Tell the user what was used. Parameters that no file had a use for are refused."""
        if self._settled and self.given.shifts and not self._shifted_from:
            message = _(
                "The data is on %s, so it takes no shift. If its files state that wrongly, give "
                "its true coordinate system too (--crs)."
            )
            raise DataError(message % datum_name(next(iter(self._settled.values())).crs))
        facts.operations = describing.listed(self._settled.values())
        facts.warnings += warnings_of(self.evidence, bool(self.stated))
        if self._heights:
            facts.details["stated_heights"] = next(iter(self._heights))
        if len(self._heights) > 1:
            message = _(
                "The files state different height datums, and all get the same: %s. Publish them "
                "separately."
            )
            each = (f"{name} ({datum_label(datum)})" for datum, name in self._heights.items())
            facts.warnings.append(message % ", ".join(each))
        if self.controlled:
            facts.residuals = self.controlled.residuals
            facts.warnings += self.controlled.warnings
        for message, (*names,) in self._notes.items():
            more = f" … ({len(names)})" if names[_NAMED:] else ""
            facts.warnings.append(f"{', '.join(names[:_NAMED])}{more}: {message}")

    def _fit_for(self, crs: str) -> Method:
        assert self.given.pairs
        if self.given.fit:
            return Method(self.given.fit)
        is_enough = len(self.given.pairs.names) >= FEWEST[Method.SEVEN]
        if systems.is_geographic(crs):
            return Method.SEVEN if is_enough else Method.THREE
        is_other_datum = operations.unshifted(crs).method == Method.NONE
        return Method.SEVEN if is_enough and is_other_datum else Method.PLANE

    def _by_datum(self, stated: str, crs: str, bounds: Bounds, name: str) -> Georeference:
        """`crs` is `stated`, or the zone that the eastings call for."""
        rough = systems.checked_extent(self._titled(operations.unshifted(crs)), bounds, name)
        datum, given = datum_of(crs), self.given
        is_national = datum == Datum.CGCS2000 or (datum == Datum.WGS84 and not self.stated)
        if given.shifts and not is_national:
            self._claim_shift(datum_name(crs), crs, name)
            shift = self._shift(self._fit_for(crs) if given.pairs else None, crs)
            found = operations.shifted(crs, shift, rough.centre[0])
            _check_distance(found, bounds)
        elif crs != stated and any(helmert := stated_shift(stated) or ()):
            found = replace(operations.shifted(crs, Shift(helmert)), method=Method.STATED)
        else:
            found = operations.by_itself(crs, rough)
        if found.method == Method.REGISTRY:
            first = self._by_registry.setdefault(datum_name(crs), found)
            found = operations.by_title(crs, first.title) or found
        return self._titled(found, rough.centre[0])

    def _by_plane(self, crs: str, bounds: Bounds, name: str) -> Georeference:
        if systems.is_geographic(crs):
            raise DataError(
                _("A plane shift leads into a projection. Give one, such as --crs EPSG:4547.")
            )
        self._claim_shift(systems.label(crs), crs, name)
        target = systems.unbound(crs) if self.given.helmert else self._national(crs)
        shift = self._shift(Method.PLANE, target)
        assert shift.plane
        (x, y), (dx, _dy, a, b) = bounds.centre, shift.plane
        if zone := zones.fitting(target, dx + a * x - b * y):
            self._note_zone(target, zones.in_zone(target, zone), zone, name)
            target = zones.in_zone(target, zone)
        elif self.given.plane and datum_of(target) != datum_of(crs):
            message = _(
                "The plane shift is taken to lead to %s. If it leads to the old datum, give "
                "datum_shift too."
            )
            self.note(message % systems.label(target), name)
        longitude = systems.transform(operations.shifted(target, shift), CGCS2000, x, y)[0]
        place = float(longitude) if abs(longitude) <= 180 else None
        return self._titled(operations.shifted(target, shift, place), place)

    def _national(self, crs: str) -> str:
        """The system on CGCS2000 that plane parameters or control points lead into."""
        if systems.is_geographic(crs):
            return CGCS2000
        zone, plain = zones.zone_of(crs), operations.unshifted(crs)
        twin = zones.in_zone(CGCS2000, zone) if zone else ""
        if twin.startswith("EPSG:"):
            return twin
        if implied := self.given.pairs and controlling.implied_crs(self.given.pairs):
            return implied
        if plain.method == Method.SAME and (self.stated or plain.crs.startswith("EPSG:")):
            return plain.crs
        raise DataError(
            _(
                "The data has a projection of its own, so it is not clear which zone of CGCS2000 "
                "the shift leads into. Give that zone as the coordinate system (--crs), or give "
                "the control points' zone numbers or degrees."
            )
        )

    def _shift(self, method: Method | None, crs: str) -> Shift:
        given = self.given
        if not (given.pairs and method):
            return Shift(given.helmert, given.plane, given.accuracy)
        national = crs if method == Method.PLANE else self._national(crs)
        self.controlled = self.controlled or controlling.fit(given.pairs, method, crs, national)
        return self.controlled.shift

    def _claim_shift(self, system: str, crs: str, name: str) -> None:
        if self.given.pairs:
            controlling.check_datum(self.given.pairs, crs, name)
        self._first_shifted = self._first_shifted or name
        if self._shifted_from not in ("", system):
            message = _(
                "The files are in %(one)s and in %(other)s, and one shift cannot hold for both. "
                "Publish them separately."
            )
            one, other = f"{self._shifted_from} ({self._first_shifted})", f"{system} ({name})"
            raise DataError(message % {"one": one, "other": other})
        self._shifted_from = system

    def _titled(self, found: Georeference, longitude: float | None = None) -> Georeference:
        """Hide the projection of a saved system, and that a plane's is only where it leads."""
        title = self.given.title
        if found.method == Method.PLANE:
            return replace(found, title=title, shown=saved.stand_in(title or _("Local system")))
        if not title or found.method == Method.REGISTRY:
            return found
        if found.crs.startswith("EPSG:") or systems.is_geographic(found.crs):
            return replace(found, title=title)
        outward = operations.outward_of(found.crs, longitude)
        return replace(found, title=title, outward=outward, shown=saved.stand_in(title))

    def _refuse_if_stated(self, crs: str, fitting: str, bounds: Bounds, name: str) -> None:
        """A user who has named a system that cannot hold the coordinates is told the right one."""
        try:
            if self.stated and not self.given.title:
                systems.checked_extent(crs, bounds, name)
        except DataError as error:
            hint = _("They would fit %s.") % systems.label(fitting)
            raise DataError(f"{error.message} {hint}") from None

    def _note_zone(self, stated: str, used: str, zone: zones.Zone, name: str) -> None:
        labels = {"stated": systems.label(stated), "used": systems.label(used), "zone": zone.prefix}
        if self.given.title:
            labels["stated"] = self.given.title
            labels["used"] = labels["used"] if used.startswith("EPSG:") else self.given.title
        if zone.prefix:
            message = _(
                "The eastings begin with the zone number %(zone)d, which does not fit %(stated)s. "
                "%(used)s was used. If that is wrong, give the right system (--crs)."
            )
        else:
            message = _(
                "The eastings have no zone number, which does not fit %(stated)s. %(used)s was "
                "used. If that is wrong, give the right system (--crs)."
            )
        self.note(message % labels, name)

    def _check_reach(self, georeference: Georeference, extent: Bounds, name: str) -> None:
        if georeference.method == Method.REGISTRY and not operations.reaches(georeference, extent):
            message = _("It lies outside the area for which the operation %s is meant.")
            self.note(message % georeference.title, name)
        if georeference.points and self.controlled and controlling.is_far(self.controlled, extent):
            message = _(
                "It lies far outside the control points, where their accuracy does not hold."
            )
            self.note(message, name)


def _check_distance(found: Georeference, bounds: Bounds) -> None:
    ends = (found, operations.unshifted(found.crs))
    one, other = (systems.transform(each, CGCS2000, *bounds.centre) for each in ends)
    apart = max(abs((one[0] - other[0] + 180) % 360 - 180), abs(one[1] - other[1]))
    if not apart * METRES_PER_DEGREE < _FARTHEST_METRES:
        raise DataError(
            _(
                "The shift would move the data by more than a kilometre, which no datum does. "
                "Check the units of the parameters, or the zones of the control points. For a "
                "local system, use plane_shift or control_fit=plane."
            )
        )
