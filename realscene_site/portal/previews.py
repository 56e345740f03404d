"""What the viewer's scripts are told about a layer, and about those that can be shown with it."""

from collections import defaultdict
from typing import Any

import numpy as np
from django.urls import reverse
from django.utils.translation import gettext as _

from catalog.addresses import Addresses
from catalog.georeferencing import heights
from catalog.models import Dataset, Layer
from catalog.registry import ALL_LAYERS, DOWNLOADS
from entities import schema
from entities.importing.roles import ENTITY_ROLES
from realscene_core import antimeridian
from realscene_core.crs import WEB_MERCATOR, WORLD, Bounds
from realscene_core.dictionaries import (
    DEM,
    DOM,
    DSM,
    ENTITY,
    MESH,
    POINT_CLOUD,
    RELATION_TYPES,
    TDOM,
)
from realscene_core.georeference.geoid import egm96
from realscene_core.georeference.heights import EGM96, datum_label
from realscene_core.grids import WEB_MERCATOR_QUAD
from realscene_core.params import Params
from realscene_site.portal import assets
from realscene_site.portal.visitors import Visitor
from tiles.vector import reading, stored_tiles, symbols

MAX_COMPANIONS = 24
_MOST_GEOID_NODES = 33
_WIDEST_BACKDROP_DEGREES = 12
# From the bottom of the map to its top.
_STACK = (DEM, DSM, DOM, TDOM, MESH, POINT_CLOUD, ENTITY)
_DRAWN_BY = {
    "WMTS": {"tilejson": "pictures", "legend": "legend"},
    "WMS": {"legend": "legend"},
    "WVTS": {"style": "vectors"},
    "WTTS": {"terrain": "terrain"},
    "WSTS": {"tileset": "tileset", "i3s": "i3s"},
}

Preview = dict[str, Any]


def viewer(visitor: Visitor, layers: list[Layer]) -> dict[str, Any]:
    """`layers` share one name."""
    main = _preview(visitor, layers) | _choices(layers) | {"main": True}
    main |= {"downloads": _downloads(layers), "classes": _classes(layers)}
    companions = [
        _preview(visitor, named) | {"alike": _is_alike(named, layers)}
        for named in reversed(_companions(visitor, layers))
    ]
    stack = sorted([*companions, main], key=lambda each: _STACK.index(each["dataType"]))
    return {
        "layers": stack,
        "token": visitor.token,
        "services": Addresses(visitor.site, ALL_LAYERS).url(),
        "downloads": Addresses(visitor.site, DOWNLOADS).url(),
        "relationTypes": {code: RELATION_TYPES.label(code) for code in RELATION_TYPES.codes},
        "propertyNames": {name: str(role[0]) for name, role in ENTITY_ROLES.items()}
        | {"loadingTime": _("Loaded")},
        "libraries": {
            package.name: {
                "base": package.url,
                "script": package.script,
                "stylesheet": package.stylesheet,
            }
            for package in assets.PACKAGES
        },
    }


def extent_of(layers: list[Layer]) -> Bounds | None:
    return next((layer.extent for layer in layers if layer.extent), None)


def web_links(layer: Layer, addresses: Addresses) -> dict[str, str]:
    """A layer's links by key, with tiles in Web Mercator, which web maps take for granted."""
    links = {link.key: link.url for link in layer.offering.links(layer, addresses)}
    if "xyz" in links and layer.source.default_grid.crs != WEB_MERCATOR:
        for key in links.keys() & {"xyz", "tilejson", "style"}:
            joint = "&" if "?" in links[key] else "?"
            links[key] += f"{joint}tileMatrixSet={WEB_MERCATOR_QUAD.name}"
    return links


def _preview(visitor: Visitor, layers: list[Layer]) -> Preview:
    first, extent = layers[0], extent_of(layers)
    preview: Preview = {
        "name": first.name,
        "title": first.label,
        "dataType": first.dataset.data_type or DOM,
        "extent": extent and list(extent),
        "page": reverse("portal:layer", args=[first.name]),
        "types": [layer.service_type for layer in layers],
        "heights": _heights(first.dataset, extent),
    }
    for layer in layers:
        roles, addresses = _DRAWN_BY.get(layer.service_type, {}), visitor.addresses(layer)
        links = web_links(layer, addresses)
        preview |= {role: links[key] for key, role in roles.items() if key in links}
        if layer.service_type == "WSTS":
            preview["extruded"] = layer.dataset.kind == schema.KIND
        if layer.service_type == "WMS":
            preview["wms"] = addresses.url(service="WMS", version="1.3.0", layers=layer.name)
    return preview


def _heights(dataset: Dataset, extent: Bounds | None) -> Preview | None:
    """A bureau's own geoid is confidential, so the readout reckons with EGM96 in its place."""
    if not (datum := heights.served_datum(dataset)):
        return None
    described: Preview = {"datum": datum, "label": datum_label(datum)}
    if extent and (geoid := dataset.details["heights"]["geoid"]):
        west, south, east, north = extent
        side = min(int(max(east - west, north - south) * 20) + 2, _MOST_GEOID_NODES)
        values = egm96().at(np.linspace(west, east, side), np.linspace(south, north, side)[:, None])
        if np.isfinite(values).all():
            described["geoid"] = {"extent": list(extent), "values": values.round(2).tolist()}
            described["isExact"] = geoid == EGM96 and side < _MOST_GEOID_NODES
    return described


def _choices(layers: list[Layer]) -> Preview:
    """The styles and times of a layer that is drawn as pictures."""
    for layer in layers:
        if layer.service_type in ("WMTS", "WMS"):
            dimensions = layer.source.dimensions(Params())
            times = [at for each in dimensions if each.name.lower() == "time" for at in each.values]
            styles = [{"name": name, "title": str(title)} for name, title in layer.source.styles()]
            return {"styles": styles, "times": sorted(times)}
    return {"styles": [], "times": []}


def _classes(layers: list[Layer]) -> list[dict[str, str]]:
    """The legend of vectors: the classes of entities, or the layers inside stored tiles."""
    drawn = [layer for layer in layers if layer.service_type in ("WVTS", "WMTS", "WMS")]
    layer = min(drawn, key=lambda each: each.service_type != "WVTS", default=None)
    if layer and layer.dataset.kind == schema.KIND:
        names = reading.class_names(layer.dataset)
    elif layer and layer.service_type == "WVTS":
        names = {each["id"]: "" for each in stored_tiles.listed_layers(layer.dataset)}
    else:
        return []
    return [
        {"name": names[code] or code, "fill": symbol.fill, "stroke": symbol.stroke}
        for code in sorted(names)
        if (symbol := symbols.symbol_for(code, layer.style)).visible
    ]


def _downloads(layers: list[Layer]) -> list[dict[str, str]]:
    """Table 15's details: one for each data type under the name that may be downloaded."""
    data_types = {layer.dataset.data_type for layer in layers if layer.downloadable}
    return [{"dataType": code, "layer": layers[0].name} for code in sorted(data_types)]


def _is_alike(others: list[Layer], layers: list[Layer]) -> bool:
    """Whether they are shown together unasked. A map of the world adds nothing to a village."""
    theirs, ours = (extent_of(named) or WORLD for named in (others, layers))
    widest = max(_WIDEST_BACKDROP_DEGREES, 4 * (ours.east - ours.west))
    return others[0].service_id == layers[0].service_id and theirs.east - theirs.west <= widest


def _companions(visitor: Visitor, layers: list[Layer]) -> list[list[Layer]]:
    """Other layers nearby: those of the same service first, then by likeness in extent."""
    first, extent = layers[0], extent_of(layers)
    if extent is None:
        return []
    west, south, east, north = extent
    reach = max(east - west, north - south)
    around = Bounds(west - reach, south - reach, east + reach, north + reach)
    by_name = defaultdict(list)
    for layer in visitor.layers:
        is_near = layer.extent and antimeridian.overlaps(around, layer.extent)
        if is_near and layer.name != first.name:
            by_name[layer.name].append(layer)

    def distance(named: list[Layer]) -> tuple[bool, float]:
        edges = zip(extent_of(named) or extent, extent, strict=True)
        return named[0].service_id != first.service_id, sum(abs(a - b) for a, b in edges)

    return sorted(by_name.values(), key=distance)[:MAX_COMPANIONS]
