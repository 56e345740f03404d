"""GetPolymorphicData (tables 54 and 57-59)."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from django.utils.translation import gettext as _

from catalog.calls import Call
from catalog.georeferencing import heights
from catalog.models import Layer
from entities import store
from entities.exporting import cityjson, geojson
from entities.exporting.packages import Item
from entities.query import criteria, forms, matching
from entities.store import EntityRecord, PrimitiveRecord, local_text
from entities.wges import files
from entities.wges.scope import Scope
from realscene_core import crs as systems
from realscene_core.errors import MissingParameter, NotFound, excerpt
from realscene_core.params import Params
from realscene_core.replies import Reply, envelope


def get_polymorphic_data(call: Call) -> Reply:
    params, scope = call.params, Scope.requested(call)
    codes, crs = required_codes(params, criteria.MAX_LISTED), criteria.read_crs(params)
    types = forms.read_types(params, "polymorphicType")
    start, end = (
        t and store.utc_text(t) for t in criteria.read_span(params, "startTime", "endTime")
    )
    download, raw = _switch(call, "download"), _switch(call, "rawData")
    entities = _entities(scope, codes)
    stored = store.primitives(entity.id for entity in entities)
    scenes = [] if download or raw else call.layers("WSTS")
    items = []
    for entity in entities:
        parts = _with_tiles(call, scenes, entity, stored.get(entity.id, []))
        timed = [
            (part, part.captured_at or part.loaded_at) for part in forms.of_types(parts, types)
        ]
        items.append(Item(entity, [p for p, at in timed if (start or at) <= at <= (end or at)]))
    if raw:
        return files.raw_data(call, scope, items, crs)
    if download:
        return files.package(call, scope, items, crs)
    return envelope([_describe(item, scope, crs, bool(types)) for item in items])


def required_codes(params: Params, most: int) -> list[str]:
    if codes := criteria.listed(params, "entityID", most):
        return codes
    raise MissingParameter("entityID")


def no_entity(codes: Sequence[str]) -> NotFound:
    return NotFound(_("There is no entity %s.") % excerpt(",".join(codes)), locator="entityID")


def _switch(call: Call, name: str) -> bool:
    """Table 57's headers, which a link can give as parameters."""
    return Params({name: call.header(name)}).boolean(name) or call.params.boolean(name)


def _entities(scope: Scope, codes: list[str]) -> list[EntityRecord]:
    deadline, places = matching.query_deadline(), {code: at for at, code in enumerate(codes)}
    found = [
        entity
        for dataset_id in scope.layers
        for entity in store.entities(store.with_codes(dataset_id, codes), deadline=deadline)
    ]
    if not found:
        raise no_entity(codes)
    return sorted(found, key=lambda entity: places[entity.code])


def _with_tiles(
    call: Call, scenes: list[Layer], entity: EntityRecord, parts: list[PrimitiveRecord]
) -> list[PrimitiveRecord]:
    """Link volumes to the 3D tiles that were built from this data; a footprint gains one."""
    built = (layer for layer in scenes if layer.dataset_id == entity.dataset_id)
    layer = next((layer for layer in built if layer.source.holds(entity.code)), None)
    if layer is None or not parts:
        return parts
    url = call.addresses.capabilities(layer, modelType="3dtiles", entityId=entity.code)
    volumes = [part for part in parts if part.type[0] == "V"]
    for part in volumes:
        part.tiles_url = part.tiles_url or url
    if volumes:
        return parts
    base = next((part for part in parts if part.type[0] == "A"), parts[0])
    times = base.captured_at, base.loaded_at
    return [
        *parts,
        PrimitiveRecord(entity.id, "V1", *times, base.source_crs, url, "", None, id=-base.id),
    ]


def _describe(item: Item, scope: Scope, crs: str, with_primitives: bool) -> dict[str, Any]:
    entity, parts = item
    listed = parts if with_primitives else []
    wkbs = geojson.in_system([part.geometry for part in listed], crs)
    return {
        "entityID": entity.code,
        "layer": scope.layers[entity.dataset_id].name,
        **heights.named(heights.served_datum(scope.layers[entity.dataset_id].dataset)),
        "polymorphicCount": dict(sorted(Counter(part.type for part in parts).items())),
        "polymorphicInfo": [
            {"primitive": [_primitive(entity, part, wkb, crs)]}
            for part, wkb in zip(listed, wkbs, strict=True)
        ],
    }


def _primitive(
    entity: EntityRecord, part: PrimitiveRecord, wkb: bytes | None, crs: str
) -> dict[str, Any]:
    geometry: Any
    if part.solid:
        geometry = cityjson.single(entity.code, [part], crs)
    elif part.tiles_url:
        geometry = part.tiles_url
    else:
        geometry = {
            "type": "Feature",
            "geometry": geojson.geometry(wkb),
            "properties": part.attributes or {},
        }
    return {
        "primitiveID": part.id,
        "entityID": entity.code,
        "polymorphicType": part.type,
        "crs": {systems.CGCS2000: "CGCS2000", systems.WGS84: "WGS84"}.get(crs)
        or systems.for_callers(crs),
        "sourceCrs": part.source_crs,
        "dateTime": local_text(part.captured_at or part.loaded_at),
        "loadingTime": local_text(part.loaded_at),
        "primitiveGeometry": geometry,
        **({"tilesUrl": part.tiles_url} if part.tiles_url else {}),
    }
