"""WTTS requests (§8.1.4, §8.6.1), over KVP and Cesium's paths."""

from urllib.parse import urlencode

from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog.calls import Call
from catalog.registry import Operation, Route, register_operation, register_route
from realscene_core import images
from realscene_core.errors import NotFound
from realscene_core.grids import Grid, Tile
from realscene_core.params import Params
from realscene_core.replies import BINARY, Reply, declare_gzip, document_reply, json_reply
from terrain.mesh import documents
from terrain.mesh.sources import QUANTIZED_MESH, TerrainSource
from tiles import cache
from tiles.grids import out_of_range

MODEL_TYPES = ("terrain", "terrainz")


def get_capabilities(call: Call) -> Reply:
    model_type = call.params.choice("modelType", MODEL_TYPES, "terrain")
    layer = call.implied_layer("WTTS")
    if model_type == "terrainz":
        url = call.addresses.layer_url(layer, "terrain/layer.json")
        return document_reply(call, documents.scene(layer, url))
    return document_reply(call, _absolute_layer_json(call))


def get_absolute_layer_json(call: Call) -> Reply:
    """Given the KVP address, Cesium asks for layer.json under it and keeps the query."""
    return json_reply(_absolute_layer_json(call))


def _absolute_layer_json(call: Call) -> documents.Document:
    layer = call.implied_layer("WTTS")
    path = "terrain/" + documents.tile_template(layer.source.suffix)
    return documents.layer_json(layer, call.addresses.layer_url(layer, path, v="{version}"))


def get_layer_json(call: Call) -> Reply:
    layer = call.layer("WTTS")
    template = documents.tile_template(layer.source.suffix) + "?v={version}"
    if call.url_token:
        template += "&" + urlencode({"token": call.url_token})
    return json_reply(documents.layer_json(layer, template))


def get_tile(call: Call) -> Reply:
    source: TerrainSource = call.implied_layer("WTTS").source
    tile = _requested_tile(call.params, source.default_grid)
    wanted = call.params.text("extensions") or call.header("Accept") or "none"
    variant = source.variant(Params({"extensions": wanted}))
    content, etag = cache.fetch(source, tile, variant, source.formats[0])
    if not content:
        raise NotFound(_("This terrain has no such tile; layer.json lists those that it has."))
    is_mesh = source.tile_format == QUANTIZED_MESH and source.suffix == "terrain"
    media_type = images.MEDIA_TYPES["terrain"] if is_mesh else BINARY
    reply = Reply(content, media_type, etag=etag, headers=[("Vary", "Accept")], is_data=True)
    return declare_gzip(call, reply)


def _requested_tile(params: Params, grid: Grid) -> Tile:
    level = params.integer("level", low=0, high=grid.last_level)
    columns, rows = grid.matrix_size(level)
    col, row = params.integer("col"), params.integer("row")
    if not 0 <= row < rows:
        raise out_of_range("row", level, rows)
    if not 0 <= col < columns:
        raise out_of_range("col", level, columns)
    return Tile(grid, level, col, documents.turned_row(grid, level, row))


def register() -> None:
    for request, handler, description in (
        ("GetCapabilities", get_capabilities, gettext_lazy("Metadata of the terrain service")),
        ("GetTile", get_tile, gettext_lazy("Read a terrain tile")),
    ):
        register_operation(Operation("WTTS", request, handler, description))
    for template, handler in (
        ("layers/{layer}/terrain/{level}/{col}/{row}.{suffix:terrainz?}", get_tile),
        ("layers/{layer}/terrain/layer.json", get_layer_json),
        ("layers/{layer}/terrain{end:/?}", get_absolute_layer_json),
        ("layer.json", get_absolute_layer_json),
    ):
        register_route(Route("WTTS", template, handler))
