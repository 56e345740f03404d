"""Write a layer's tiles as MBTiles 1.3."""

import gzip
from pathlib import Path

from django.utils.translation import gettext as _

from catalog.models import Layer
from catalog.progress import Progress
from realscene_core import antimeridian, crs, images
from realscene_core.errors import DataError, InvalidParameter
from realscene_core.grids import WEB_MERCATOR_QUAD, Grid, Tile, within_mercator
from realscene_core.params import not_one_of
from realscene_core.replies import dump_json
from realscene_core.text import GZIP_MAGIC, gunzip
from tiles.mbtiles.writer import Row, writing
from tiles.seeding.plan import Order, Plan
from tiles.seeding.seed import content
from tiles.seeding.sharing import each_tile

EXPORTED_TYPES = ("WVTS", "WMTS")
FORMATS = (*images.PICTURE_FORMATS, "mvt")


def fits(grid: Grid) -> bool:
    """MBTiles knows only the tiles of Web Mercator, though in any number of pixels."""
    world = WEB_MERCATOR_QUAD
    return (grid.crs, grid.first_level, grid.bounds) == (world.crs, 0, world.bounds)


def plan_for(layer: Layer, order: Order) -> Plan:
    grid = layer.source.default_grid
    plan = Plan(layer, {"tileMatrixSet": (grid if fits(grid) else WEB_MERCATOR_QUAD).name, **order})
    if plan.format not in FORMATS:
        raise not_one_of("format", plan.format, FORMATS)
    if not fits(plan.grid):
        raise InvalidParameter("tileMatrixSet", _("MBTiles needs WebMercatorQuad or wt."))
    return plan


def export(plan: Plan, path: Path, progress: Progress, processes: int = 1) -> int:
    """Returns the number of tiles written. Those that show nothing are left out."""
    count, levels = 0, set()
    with writing(path) as file:
        for row in filter(
            None, each_tile(plan, range(plan.block_count), _row, progress, processes)
        ):
            file.add([row])
            levels.add(row[0])
            count += 1
        if not count:
            raise DataError(_("The layer has no tiles at these levels in this area."))
        file.describe(_metadata(plan, min(levels), max(levels)))
    return count


def _row(plan: Plan, tile: Tile) -> Row | None:
    data = content(plan, tile)
    if plan.format == "mvt":
        if not gunzip(data):
            return None
        data = data if data.startswith(GZIP_MAGIC) else gzip.compress(data, mtime=0)
    elif not data or data == plan.source.empty(tile, plan.variant, plan.format):
        return None
    return tile.level, tile.col, (1 << tile.level) - 1 - tile.row, data


def _metadata(plan: Plan, first: int, last: int) -> dict[str, object]:
    layer, extent = plan.source.layer, within_mercator(plan.extent)
    overview = plan.grid.level_for((extent.east - extent.west) * crs.METRES_PER_DEGREE / 512)
    overview = min(max(overview, first), last)
    metadata: dict[str, object] = {
        "name": layer.label,
        "description": layer.abstract,
        "format": plan.format,
        "type": "baselayer" if plan.format == "jpg" else "overlay",
        "version": layer.dataset.revision,
        "bounds": ",".join(map(str, antimeridian.unbroken(extent))),
        "center": ",".join(map(str, (*antimeridian.centre(extent), overview))),
        "minzoom": first,
        "maxzoom": last,
    }
    if plan.format == "mvt":
        # A layer's levels must lie within the file's.
        described = [
            each
            | {
                end: min(max(each[end], first), last)
                for end in ("minzoom", "maxzoom")
                if end in each
            }
            for each in plan.source.vector_layers(plan.variant)
        ]
        metadata |= {"format": "pbf", "json": dump_json({"vector_layers": described}).decode()}
    return metadata
