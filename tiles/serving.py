"""Answer a request for one tile of any tiled layer."""

from catalog.calls import Call
from realscene_core import images
from realscene_core.replies import Reply, declare_gzip
from tiles import cache, grids
from tiles.sources import TileSource


def tile_reply(call: Call, source: TileSource) -> Reply:
    """Read the grid, tile, format and variant from the parameters of tables 62 and 64."""
    params = call.params
    tile = grids.requested_tile(params, grids.requested_grid(params, source.default_grid))
    format_name = images.choose_format(params.text("format"), source.formats)
    content, etag = cache.fetch(source, tile, source.variant(params), format_name)
    reply = Reply(content, images.MEDIA_TYPES[format_name], etag=etag, is_data=True)
    return declare_gzip(call, reply)
