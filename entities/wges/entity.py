"""GetEntity (tables 53 and 56)."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from django.utils.translation import gettext as _

from catalog.calls import Call
from catalog.georeferencing import heights
from entities import store
from entities.exporting import cityjson, geojson, properties
from entities.query import criteria, matching, results
from entities.query.matching import Match
from entities.schema import (
    JSON,
    STANDARD_FIELDS,
    TEXT,
    TIME,
    ClassInfo,
    Schema,
    standard_type,
    widen,
)
from entities.store import EntityRecord, PrimitiveRecord
from entities.wges.scope import Scope
from realscene_core.errors import NotAcceptable, excerpt
from realscene_core.params import Params
from realscene_core.replies import Reply, envelope

MAX_PAGE = 10_000
_MAX_START = 1 << 40

Classes = list[tuple[Schema, ClassInfo]]


def get_entity(call: Call) -> Reply:
    params, scope = call.params, Scope.requested(call)
    wanted, order = criteria.read(params), criteria.read_order(params)
    start = params.integer("startRecord", 0, low=0, high=_MAX_START)
    size = params.integer("expectCount", 10, low=0, high=MAX_PAGE)
    deadline = matching.query_deadline()
    found = matching.matches(list(scope.schemas.values()), wanted, deadline)
    writer = _Writer(params, scope, found, wanted.crs)
    grouped_by = params.text("aggregationField")
    order = results.settled(found, order)
    for match in found if grouped_by else ():
        match.properties.scalar("aggregationField", grouped_by)
    found = [match for match in found if match.is_possible]
    data: dict[str, Any]
    paging: dict[str, Any]
    if grouped_by:
        data = {"aggregationCount": results.aggregate(found, grouped_by)}
        total, entities, paging = sum(data["aggregationCount"].values()), [], {}
    else:
        total = sum(match.count for match in found)
        ids = results.page(found, order, start, size)
        entities = store.for_reply(ids, writer.with_geometry, deadline)
        data = {"entityInfo": writer.entity_info(entities)}
        paging = {
            "totalPages": math.ceil(total / size) if size else 0,
            "currentPage": start // size + 1 if size else 0,
            "pageSize": size,
            "sortValues": ",".join(key.name + " desc" * key.descending for key in order),
        }
    if params.boolean("sumEntity"):
        paging = {"totalObject": total, **paging}
    classes = partial(_classes, scope, found, entities, bool(grouped_by or not size))
    if params.boolean("entityClassInfo"):
        data["entityClassInfo"] = _class_info(classes())
    if params.boolean("entityFields"):
        data["entityFields"] = _fields(classes(), True)
    return envelope(data, **paging)


class _Writer:
    """Shapes entities as the request's switches ask."""

    def __init__(self, params: Params, scope: Scope, found: Sequence[Match], crs: str) -> None:
        self.scope, self.crs = scope, crs
        self.as_city = _wants_cityjson(params)
        self.with_geometry = params.boolean("entityGeometry", self.as_city)
        asked = criteria.listed(params, "outFields")
        self.with_all = params.boolean("entityProperties") or bool(asked)
        self.datums = {
            key: heights.named(heights.served_datum(layer.dataset))
            for key, layer in scope.layers.items()
        }
        self.names = {
            m.schema.dataset.pk: properties.chosen_names(m.properties, asked) for m in found
        }

    def entity_info(self, entities: list[EntityRecord]) -> list[dict[str, Any]]:
        items = [
            {
                "entityProperties": self._properties(each),
                "layer": self.scope.layers[each.dataset_id].name,
                **self.datums[each.dataset_id],
            }
            for each in entities
        ]
        if self.with_geometry:
            for item, geometry in zip(items, self._geometries(entities), strict=True):
                item["entityGeometry"] = geometry
        return items

    def _properties(self, entity: EntityRecord) -> dict[str, Any]:
        schema = self.scope.schemas[entity.dataset_id]
        if (names := self.names[entity.dataset_id]) is not None:
            return properties.named(entity, schema, names)
        return (properties.complete if self.with_all else properties.basic)(entity, schema)

    def _geometries(self, entities: list[EntityRecord]) -> Iterable[Any]:
        if not self.as_city:
            return map(
                geojson.geometry,
                geojson.in_system([geojson.root_of(e.geometry) for e in entities], self.crs),
            )
        parts = store.primitives(entity.id for entity in entities)
        return [
            cityjson.single(entity.code, parts.get(entity.id) or [_outline(entity)], self.crs)
            for entity in entities
        ]


def _outline(entity: EntityRecord) -> PrimitiveRecord:
    """For a CityJSON parent, which has no primitives but lies where its children do."""
    return PrimitiveRecord(entity.id, "A", None, "", "", "", "", entity.geometry)


def _wants_cityjson(params: Params) -> bool:
    name = params.spelling("outputEntityFormat", "outGeometryFormat")
    wanted = params.text(name, "Entity")
    if wanted.lower() not in ("entity", "geojson", "cityjson"):
        message = _("Entities cannot be written as %(format)s; use one of: %(formats)s.")
        names = {"format": excerpt(wanted), "formats": "Entity, GeoJSON, CityJSON"}
        raise NotAcceptable(message % names, locator=name)
    return wanted.lower() == "cityjson"


def _classes(
    scope: Scope, found: Sequence[Match], entities: list[EntityRecord], all_searched: bool
) -> Classes:
    """Those of the entities in the reply; for a reply without a list, all that were searched."""
    keys = dict.fromkeys((entity.dataset_id, entity.class_code) for entity in entities)
    if all_searched:
        keys = {
            (match.schema.dataset.pk, code): None
            for match in found
            for code in sorted(match.classes or match.schema.classes)
        }
    pairs = ((scope.schemas[dataset_id], code) for dataset_id, code in keys)
    return [(schema, schema.classes[code]) for schema, code in pairs if code in schema.classes]


def _class_info(classes: Classes) -> dict[str, Any]:
    described = {}
    for code in dict.fromkeys(each.code for _schema, each in classes):
        alike = [pair for pair in classes if pair[1].code == code]
        described[code] = {
            "classID": code,
            "className": next((each.name for _schema, each in alike if each.name), ""),
            "parentID": alike[0][1].parent or None,
            "entityCount": sum(each.count for _schema, each in alike),
            "polymorphicType": [
                f for f in store.FORMS if any(f in each.forms for _s, each in alike)
            ],
            "fields": _fields(alike, False),
        }
    return described


def _fields(classes: Classes, with_standard: bool) -> list[dict[str, str]]:
    fields = {
        name: TIME if column.endswith("_at") else JSON if column == "attached" else TEXT
        for name, column in STANDARD_FIELDS.items()
        if with_standard
    }
    for schema, each in classes:
        widen(fields, ((name, schema.fields[name]) for name in each.fields))
    return [{"fieldName": name, "fieldType": standard_type(kind)} for name, kind in fields.items()]
