"""WMTS requests, over KVP and RESTful paths."""

from django.utils.translation import gettext_lazy as _

from catalog.calls import Call
from catalog.models import Layer
from catalog.registry import Operation, Route, register_operation, register_route
from realscene_core.negotiation import prefers_json
from realscene_core.ogc import ows_exception
from realscene_core.replies import Reply, json_reply, output_format, xml_reply
from tiles import feature_info, grids
from tiles.serving import tile_reply
from tiles.wmts import capabilities, capabilities_xml

TILE_PATH = "wmts/{layer}/{style}/{tileMatrixSet}/{tileMatrix}/{tileRow}/{tileCol}"


def get_capabilities(call: Call) -> Reply:
    wants_json = prefers_json(call.header("Accept"))
    document = capabilities.describe(call)
    if output_format(call, "json" if wants_json else "xml") == "json":
        reply = json_reply(document)
    else:
        reply = xml_reply(capabilities_xml.build(document))
    reply.headers.append(("Vary", "Accept"))
    return reply


def get_tile(call: Call) -> Reply:
    return tile_reply(call, _meant_layer(call).source)


def get_feature_info(call: Call) -> Reply:
    params, layer = call.params, _meant_layer(call)
    tile = grids.requested_tile(params, grids.requested_grid(params, layer.source.default_grid))
    return feature_info.reply(params, tile.view, [(layer, layer.source.variant(params))], 10)


def _meant_layer(call: Call) -> Layer:
    """Table 66 has no `layer`: it means the service's multi-temporal imagery."""
    if "layer" in call.params:
        return call.layer("WMTS")
    if "layerType" in call.params:
        return call.implied_layer("WMTS", lambda layer: layer.source.is_listed(call.params))
    date_counts = {
        layer: layer.dataset.details.get("date_count", 0) for layer in call.offered("WMTS")
    }
    wanted = min(max(date_counts.values(), default=0), 2)
    return call.implied_layer("WMTS", lambda layer: date_counts[layer] >= wanted)


def register() -> None:
    for request, handler, description in (
        ("GetCapabilities", get_capabilities, _("Metadata of the raster tile service")),
        ("GetTile", get_tile, _("Read a raster tile")),
        ("GetFeatureInfo", get_feature_info, _("Find what lies at a pixel")),
    ):
        register_operation(Operation("WMTS", request, handler, description, ows_exception))
    register_route(
        Route("WMTS", "wmts/1.0.0/WMTSCapabilities.xml", get_capabilities, ows_exception)
    )
    register_route(Route("WMTS", TILE_PATH + ".{format}", get_tile, ows_exception))
    register_route(
        Route("WMTS", TILE_PATH + "/{j}/{i}.{infoFormat}", get_feature_info, ows_exception)
    )
