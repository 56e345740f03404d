"""What a request selects entities by (table 53), read from its parameters."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

import shapely
from django.utils.translation import gettext as _
from shapely.geometry.base import BaseGeometry

from entities.query import buffers, cql, spatial
from entities.query.filters import box_geometry
from realscene_core import crs as systems
from realscene_core import geometry
from realscene_core.errors import InvalidParameter
from realscene_core.params import Params

MAX_LISTED = 10_000
_MAX_KEYWORDS, _MAX_SORT_KEYS = 20, 10
_DIRECTIONS = {"asc": False, "desc": True}


class SortKey(NamedTuple):
    name: str
    descending: bool
    parameter: str


@dataclass
class Criteria:
    crs: str = systems.CGCS2000
    """Of the query's geometry and of the result."""
    codes: list[str] = field(default_factory=list)
    class_ids: list[str] = field(default_factory=list)
    name: str = ""
    keywords: list[str] = field(default_factory=list)
    start: datetime | None = None
    end: datetime | None = None
    relation: spatial.Relation | None = None
    filter: Any = None
    filter_crs: str = systems.CGCS2000
    with_deleted: bool = False

    @property
    def asks_only_for_classes(self) -> bool:
        others = (self.codes, self.name, self.keywords, self.start, self.end, self.relation)
        return self.filter is None and not self.with_deleted and not any(others)


def read(params: Params, area: BaseGeometry | None = None) -> Criteria:
    """`area`, in degrees, stands in for the `geometry` parameter."""
    criteria = read_shared(params, area)
    criteria.codes = listed(params, "entityID")
    criteria.name = params.text("entityName").lower()
    criteria.keywords = params.text("globalSearch").lower().split()
    if len(criteria.keywords) > _MAX_KEYWORDS:
        raise _too_many("globalSearch", _MAX_KEYWORDS)
    criteria.start, criteria.end = read_span(params, "entityStartTime", "entityEndTime")
    return criteria


def read_shared(params: Params, area: BaseGeometry | None = None) -> Criteria:
    """The part that table 55 has too."""
    crs = read_crs(params)
    return Criteria(
        crs=crs,
        class_ids=listed(params, "classID"),
        relation=_read_relation(params, crs, area),
        filter=cql.read(params),
        filter_crs=read_crs(params, "filter-crs") if "filter-crs" in params else crs,
    )


def listed(params: Params, name: str, most: int = MAX_LISTED) -> list[str]:
    items = list(dict.fromkeys(params.items(name)))
    if len(items) > most:
        raise _too_many(name, most)
    return items


def _too_many(name: str, most: int) -> InvalidParameter:
    return InvalidParameter(name, _("it holds more than %d values.") % most)


def read_crs(params: Params, name: str = "crs") -> str:
    stated = params.text(name)
    return systems.resolve_parameter(name, stated) if stated else systems.CGCS2000


def read_span(params: Params, first: str, last: str) -> tuple[datetime | None, datetime | None]:
    start, end = params.time(first), params.time(last)
    if start and end and start > end:
        raise InvalidParameter(last, _("it is earlier than %s.") % first)
    return start, end


def _read_relation(params: Params, crs: str, area: BaseGeometry | None) -> spatial.Relation | None:
    predicate = spatial.PREDICATES[params.choice("spatialRel", spatial.PREDICATES, "intersect")]
    metres = params.number("distance", 0, low=0, high=buffers.MAX_METRES)
    shape = area or _read_shape(params, crs)
    if shape is None:
        return None
    return spatial.Relation(predicate, buffers.buffered(shape, metres) if metres else shape)


def _read_shape(params: Params, crs: str) -> BaseGeometry | None:
    stated = params.choice("geometryFormat", geometry.FORMATS, None)
    if "geometry" in params:
        document = params.json("geometry")
        if stated and isinstance(document, dict):
            found = "CityJSON" if document.get("type") == "CityJSON" else "GeoJSON"
            if found != stated:
                raise InvalidParameter(
                    "geometry", _("it is not %s, as geometryFormat says.") % stated
                )
        if "bbox" in params:
            raise InvalidParameter("bbox", _("give either it or geometry."))
        return geometry.read_footprint("geometry", document, crs)
    if "bbox" not in params:
        return None
    edges = [Params({"bbox": edge}).number("bbox") for edge in params.items("bbox")]
    match edges:
        case [west, south, east, north] if crs == systems.CGCS2000:
            if -180 <= west < east <= 180 and -90 <= south < north <= 90:
                return shapely.box(west, south, east, north)
    return geometry.read_footprint("bbox", box_geometry("bbox", edges), crs)


def read_order(params: Params) -> list[SortKey]:
    """`orderType` is a list such as "name asc,updateDate desc", or the way to sort `orderField`."""
    parameter = params.spelling("orderType", "sort")
    entries = [(entry, parameter) for entry in listed(params, parameter, _MAX_SORT_KEYS)]
    fields = [(entry, "orderField") for entry in listed(params, "orderField", _MAX_SORT_KEYS)]
    ways = [way.lower() for way in params.items(parameter) if way.lower() in _DIRECTIONS]
    if ways:
        entries = [entry for entry in entries if entry[0].lower() not in _DIRECTIONS]
        fields = fields or [("entityID", parameter)] * (not entries)
    keys = []
    for at, (entry, source) in enumerate(fields + entries):
        name, _space, way = entry.rpartition(" ")
        if way.lower() not in _DIRECTIONS or not name:
            name, way = entry, ways[min(at, len(ways) - 1)] if ways else "asc"
        keys.append(SortKey(name.strip().strip('"'), _DIRECTIONS[way.lower()], source))
    # A field named in both parameters goes the way that orderType says.
    stated = {key.name.lower(): key for key in keys}
    return list(stated.values())
