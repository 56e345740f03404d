"""WVTS requests (§8.1.2, §8.3), over KVP and XYZ paths."""

from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog.calls import Call
from catalog.models import Layer
from catalog.registry import Operation, Route, register_operation, register_route
from realscene_core import images
from realscene_core.errors import InvalidParameter, MissingParameter, NotFound, excerpt
from realscene_core.grids import WEB_MERCATOR_QUAD, Tile
from realscene_core.lanes import querying, rendering
from realscene_core.replies import Reply, declare_gzip, document_reply, json_reply
from realscene_core.text import gunzip
from realscene_core.validators import etag_of
from tiles import cache, grids, xyz
from tiles.vector import capabilities, maplibre
from tiles.vector.sources import Filter, VectorSource, compressed


def get_capabilities(call: Call) -> Reply:
    if "layer" in call.params or "classID" in call.params:
        layers = _chosen_layers(call)
    else:
        call.refuse_bad_token()
        layers = call.required_layers("WVTS")
    return document_reply(call, querying.run(lambda: capabilities.describe(call, layers)))


def get_tile(call: Call) -> Reply:
    layers, params = _chosen_layers(call), call.params
    format_name = images.choose_format(params.text("format"), VectorSource.formats)
    tile = grids.requested_tile(params, grids.requested_grid(params, WEB_MERCATOR_QUAD))
    content, etag = _joined([_fetch(call, layer.source, tile) for layer in layers])
    reply = Reply(content, images.MEDIA_TYPES[format_name], etag=etag, is_data=True)
    return declare_gzip(call, reply)


def get_style(call: Call) -> Reply:
    layer = call.layer("WVTS")
    grid = grids.requested_grid(call.params, WEB_MERCATOR_QUAD)
    if grid.bounds != WEB_MERCATOR_QUAD.bounds:
        raise InvalidParameter("tileMatrixSet", _("MapLibre draws only Web Mercator tiles."))
    return json_reply(maplibre.style_of(layer, xyz.tilejson(call, layer)))


def _chosen_layers(call: Call) -> list[Layer]:
    """The layer that is named, or else all that hold the classes and that the caller may see."""
    if "layer" in call.params:
        return [call.layer("WVTS")]
    class_ids = Filter.requested(call.params).class_ids
    if not class_ids:
        raise MissingParameter("classID")
    layers = call.required_layers("WVTS", lambda layer: layer.source.holds(class_ids))
    if not layers:
        message = _("No WVTS layer of this service has classID %s.") % excerpt(",".join(class_ids))
        raise NotFound(message, locator="classID")
    return layers


def _fetch(call: Call, source: VectorSource, tile: Tile) -> tuple[bytes, str]:
    """The formats differ only in name, so they share one cached tile."""
    return cache.fetch(source, tile, source.variant(call.params), source.formats[0])


def _joined(tiles: list[tuple[bytes, str]]) -> tuple[bytes, str]:
    """One tile from those of several layers.

    It is kept under the tags of its parts, so only a caller who got the same parts can find it.
    """
    filled = [entry for entry in tiles if entry[0]]
    if len(filled) < 2:
        return (filled or tiles)[0]
    key = "".join(etag for _content, etag in filled)
    entry = cache.memory.get(key)
    if entry is None:
        parts = (gunzip(content) for content, _etag in filled)
        entry = rendering.run(lambda: compressed(b"".join(parts))), etag_of(key)
        cache.memory.put(key, entry)
    return entry


def register() -> None:
    for request, handler, description in (
        ("GetCapabilities", get_capabilities, gettext_lazy("Metadata of the vector tile service")),
        ("GetTile", get_tile, gettext_lazy("Read a vector tile")),
    ):
        register_operation(Operation("WVTS", request, handler, description))
    register_route(Route("WVTS", xyz.TILE_PATH + ".{format:mvt|pbf}", get_tile))
    register_route(Route("WVTS", "layers/{layer}/style.json", get_style))
