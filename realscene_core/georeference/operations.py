"""Choose the one operation for data in a coordinate system."""

from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from typing import Any

from realscene_core import crs as systems
from realscene_core import zones
from realscene_core.crs import CGCS2000, Bounds
from realscene_core.georeference import Georeference, Method, pipelines, saved
from realscene_core.georeference.definitions import (
    Datum,
    bound_part,
    datum_of,
    has_modern_ellipsoid,
    stated_shift,
)
from realscene_core.georeference.pipelines import Plane, Registered

OLD_DATUMS = (Datum.BEIJING, Datum.XIAN)


@dataclass(frozen=True)
class Shift:
    """A bureau's own parameters: a plane shift, a datum shift, or the one and then the other."""

    helmert: tuple[float, ...] | None = field(default=None, repr=False)
    plane: Plane | None = field(default=None, repr=False)
    accuracy: float | None = None
    points: int = 0

    @property
    def method(self) -> Method:
        if self.plane:
            return Method.PLANE
        return Method.SEVEN if self.helmert and any(self.helmert[3:]) else Method.THREE


def unshifted(crs: str) -> Georeference:
    crs = systems.unbound(crs)
    datum = datum_of(crs)
    is_same = datum not in OLD_DATUMS and (datum != Datum.OTHER or has_modern_ellipsoid(crs))
    return Georeference(crs, Method.SAME if is_same else Method.NONE)


def shifted(crs: str, shift: Shift, longitude: float | None = None) -> Georeference:
    """`longitude` is where the data lies, and picks the zone of its downloads."""
    crs = systems.unbound(crs)
    pipeline = pipelines.composed(crs, shift.helmert, shift.plane)
    outward = outward_of(crs, longitude)
    return Georeference(crs, shift.method, pipeline, "", shift.accuracy, shift.points, outward)


def outward_of(crs: str, longitude: float | None) -> str:
    """The nearest thing to a system that is on CGCS2000 and gives nothing of it away."""
    if systems.is_geographic(crs):
        return CGCS2000
    zone = zones.zone_of(crs)
    if zone and (national := zones.in_zone(CGCS2000, zone)).startswith("EPSG:"):
        return national
    zone = None if longitude is None else zones.around(longitude)
    return zones.in_zone(CGCS2000, zone) if zone else CGCS2000


def by_itself(crs: str, extent: Bounds, is_regional: bool = False) -> Georeference:
    """With no parameters given: the definition's own shift, the registry's, or none.

    EPSG's shifts of Beijing 1954 are for single oil fields, and neighbouring datasets would tear
    at their edges. Only `is_regional` takes one, and only if it holds all of the extent.
    """
    if saved.is_saved(crs):
        return saved.behind(crs)
    plain, helmert = unshifted(crs), stated_shift(crs)
    datum = datum_of(plain.crs)
    is_foreign = datum == Datum.OTHER
    known = (
        _best(pipelines.registered(plain.crs), extent, is_foreign)
        if datum in (Datum.OTHER, Datum.BEIJING)
        else None
    )
    if helmert and any(helmert):
        stated = replace(shifted(crs, Shift(helmert), extent.centre[0]), method=Method.STATED)
        # Where the registry has a shift, the one in a file is no bureau's secret.
        return replace(stated, crs=crs, outward="") if known and is_foreign else stated
    if helmert is None and bound_part(crs):
        return Georeference(crs, Method.STATED, pipelines.as_bound(crs))
    if known and (is_foreign or is_regional) and not helmert:
        return by_title(plain.crs, known.title) or plain
    return plain


def by_title(crs: str, title: str) -> Georeference | None:
    """One of the registry's operations."""
    crs = systems.unbound(crs)
    known = next((each for each in pipelines.registered(crs) if each.title == title), None)
    return known and Georeference(crs, Method.REGISTRY, known.pipeline, title, known.accuracy)


def _best(known: list[Registered], extent: Bounds, may_overlap: bool) -> Registered | None:
    """The most accurate that holds the extent, or else its centre."""
    for box in (extent, extent.centre * 2) if may_overlap else (extent,):
        if holding := [each for each in known if pipelines.holds(each.area, box)]:  # type: ignore[arg-type]
            return min(holding, key=lambda each: 1e9 if each.accuracy is None else each.accuracy)
    return None


def reaches(georeference: Georeference, extent: Bounds) -> bool:
    """Whether an operation of the registry is meant for a place."""
    areas = (
        e.area for e in pipelines.registered(georeference.crs) if e.title == georeference.title
    )
    return any(pipelines.holds(area, extent.centre * 2) for area in areas)  # type: ignore[arg-type]


@lru_cache(maxsize=256)
def unrecorded(crs: str, extent: Bounds) -> Georeference:
    """For data that was stored before operations were, so that it stays where it was served."""
    return by_itself(crs, extent, is_regional=True)


def pack(items: list[dict[str, Any]]) -> None:
    """Make the `georeference` of files fit for JSON. A repeated one is the first file's number."""
    firsts: dict[Georeference, int] = {}
    for number, item in enumerate(items):
        if own := item["georeference"]:
            first = firsts.setdefault(own, number)
            item["georeference"] = own.to_json() if first == number else first


def unpack(items: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Undo `pack`. Files that were stored without one get one for all of their `extent`."""
    older = [item["extent"] for item in items if item.get("georeference") is None]
    whole = reduce(Bounds.union, map(Bounds._make, older)) if older else systems.WORLD
    for item in items:
        stored = item.get("georeference")
        if stored is None:
            item["georeference"] = unrecorded(item["crs"], whole)
        elif isinstance(stored, int):
            item["georeference"] = items[stored]["georeference"]
        else:
            item["georeference"] = Georeference(**stored)
    return items
