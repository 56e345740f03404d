"""Code that shows a layer in each client, from the templates in portal/snippets/."""

import json
import shlex
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, urlencode

from django.template.loader import render_to_string
from django.utils.translation import gettext_lazy

from catalog.models import Layer
from realscene_core.crs import WORLD
from realscene_core.grids import WEB_MERCATOR_QUAD
from realscene_site.portal.previews import extent_of, web_links
from realscene_site.portal.visitors import Visitor

_IN_A_PAGE = gettext_lazy(
    'Run it as a module script, in a page with the library and <div id="map">.'
)
CLIENTS = {
    "cesium": ("Cesium", _IN_A_PAGE),
    "maplibre": ("MapLibre", _IN_A_PAGE),
    "openlayers": ("OpenLayers", _IN_A_PAGE),
    "qgis": ("QGIS", gettext_lazy("Paste it into the Python console of QGIS.")),
    "curl": ("curl", gettext_lazy("Run it in a shell.")),
}


@dataclass
class Snippet:
    key: str
    client: str
    advice: str
    code: str


def for_clients(visitor: Visitor, layers: list[Layer]) -> list[Snippet]:
    """A snippet for each client that can show one of these layers, which share a name."""
    values = _values(visitor, layers)
    literals = {name: json.dumps(value, ensure_ascii=False) for name, value in values.items()}
    words = {name: shlex.quote(value) for name, value in values.items() if isinstance(value, str)}
    snippets = []
    for key, (client, advice) in CLIENTS.items():
        text = render_to_string(f"portal/snippets/{key}.txt", words if key == "curl" else literals)
        if code := text.strip():
            snippets.append(Snippet(key, client, str(advice), code))
    return snippets


def _values(visitor: Visitor, layers: list[Layer]) -> dict[str, Any]:
    """Links are named by service type and key, as in `wmts_xyz`."""
    extent = extent_of(layers) or WORLD
    values: dict[str, Any] = {
        "name": layers[0].name,
        "bounds": [round(edge, 5) for edge in extent],
        "rectangle": [round(edge, 5) for edge in extent.written],
    }
    for layer in layers:
        prefix, addresses = layer.service_type.lower(), visitor.addresses_to_copy(layer)
        values |= {f"{prefix}_{key}": url for key, url in web_links(layer, addresses).items()}
        values[prefix] = addresses.url()
        if layer.service_type in ("WMTS", "WVTS"):
            values[f"{prefix}_level"] = layer.source.levels(WEB_MERCATOR_QUAD)[-1]
            values[f"{prefix}_tile"] = _tile_url(layer, values.get(f"{prefix}_xyz", ""))
        if layer.service_type == "WGES":
            query = {"layer": layer.name, "entityProperties": "true", "entityGeometry": "true"}
            values["wges_query"] = addresses.url(service="WGES", request="GetEntity", **query)
    return values | _qgis_sources(values)


def _tile_url(layer: Layer, template: str) -> str:
    """The address of a tile in the middle of the layer."""
    grid, source = WEB_MERCATOR_QUAD, layer.source
    box, levels = (source.footprints(grid) or [grid.bounds])[0], source.levels(grid)
    level = min(max(grid.level_for((box.east - box.west) / 1024), levels[0]), levels[-1])
    tiles = grid.tiles_in(box, level)
    col, row = (tiles.min_col + tiles.max_col) // 2, (tiles.min_row + tiles.max_row) // 2
    return template.format(z=level, x=col, y=row)


def _qgis_sources(values: dict[str, Any]) -> dict[str, str]:
    def source(**members: object) -> str:
        return urlencode(members, quote_via=quote, safe=":/")

    sources = {}
    for prefix in ("wmts", "wvts"):
        if xyz := values.get(f"{prefix}_xyz"):
            sources[f"qgis_{prefix}"] = source(type="xyz", url=xyz, zmax=values[f"{prefix}_level"])
    if wms := values.get("wms"):
        sources["qgis_wms"] = source(
            url=wms, layers=values["name"], styles="", format="image/png", crs="EPSG:4490"
        )
    return sources
