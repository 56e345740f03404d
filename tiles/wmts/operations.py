"""WMTS requests, over KVP and RESTful paths."""

from django.utils.translation import gettext_lazy as _

from catalog.calls import Call
from catalog.registry import Operation, Route, register_operation, register_route
from realscene_core.ogc import ows_exception
from realscene_core.replies import Reply, json_reply, output_format, xml_reply
from tiles.serving import tile_reply
from tiles.wmts import capabilities, capabilities_xml

TILE_PATH = "wmts/{layer}/{style}/{tileMatrixSet}/{tileMatrix}/{tileRow}/{tileCol}.{format}"


def get_capabilities(call: Call) -> Reply:
    accept = call.header("Accept")
    wants_json = "application/json" in accept and "xml" not in accept
    document = capabilities.describe(call)
    if output_format(call, "json" if wants_json else "xml") == "json":
        reply = json_reply(document)
    else:
        reply = xml_reply(capabilities_xml.build(document))
    reply.headers.append(("Vary", "Accept"))
    return reply


def get_tile(call: Call) -> Reply:
    return tile_reply(call, call.implied_layer("WMTS").source)


def register() -> None:
    for request, handler, description in (
        ("GetCapabilities", get_capabilities, _("Metadata of the raster tile service")),
        ("GetTile", get_tile, _("Read a raster tile")),
    ):
        register_operation(Operation("WMTS", request, handler, description, ows_exception))
    register_route(
        Route("WMTS", "wmts/1.0.0/WMTSCapabilities.xml", get_capabilities, ows_exception)
    )
    register_route(Route("WMTS", TILE_PATH, get_tile, ows_exception))
