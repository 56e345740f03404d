"""UTFGrid tiles as grid.json."""

from django.utils.translation import gettext as _

from catalog.calls import Call
from catalog.registry import Route, register_route
from realscene_core.errors import NotFound
from realscene_core.replies import Reply, json_reply
from tiles import grids
from tiles.mbtiles import utfgrid
from tiles.mbtiles.pictures import MBTilesSource
from tiles.xyz import TILE_PATH


def get_grid(call: Call) -> Reply:
    layer = call.layer("WMTS")
    source = layer.source
    if isinstance(source, MBTilesSource) and source.has_grids:
        grid = grids.requested_grid(call.params, source.default_grid)
        tile = grids.requested_tile(call.params, grid)
        if (level := source.tileset.level_of(tile)) is not None:
            document = utfgrid.read(source.tileset, level, tile.col, tile.row)
            reply = json_reply(document or utfgrid.empty())
            reply.is_data = True
            return reply
    raise NotFound(_("Layer %s has no UTFGrid data on this grid.") % layer.name)


def register() -> None:
    register_route(Route("WMTS", TILE_PATH + ".grid.json", get_grid))
