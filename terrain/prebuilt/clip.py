"""Cut pre-built terrain to an area: the tiles that touch it, as a folder that still loads."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import shapely
from shapely.geometry.base import BaseGeometry

from catalog.kinds import Extraction
from catalog.progress import Progress
from realscene_core import antimeridian
from realscene_core.crs import Bounds
from realscene_core.grids import Tile
from realscene_core.replies import dump_json
from terrain.mesh import documents
from terrain.prebuilt import availability
from terrain.prebuilt.availability import Place
from terrain.prebuilt.survey import DOCUMENT_NAME
from terrain.prebuilt.tileset import Tileset, in_degrees


def clip_tileset(
    tileset: Tileset, extent: Bounds, area: BaseGeometry | None, folder: Path, progress: Progress
) -> Extraction:
    covered = antimeridian.shape_of(extent)
    area = covered if area is None else area.intersection(covered)
    if area.is_empty:
        return Extraction()
    shapely.prepare(area)
    grid, levels = tileset.grid, range(len(tileset.available))
    touched = {level: found for level in levels if (found := list(_touching(tileset, area, level)))}
    kept = availability.pyramid(grid, touched or {0: []})
    part = replace(
        tileset, ranges=[list(map(list, availability.rectangles(each))) for each in kept]
    )
    tiles = [Tile(grid, level, *place) for level, each in enumerate(kept) for place in sorted(each)]
    extraction = Extraction(info={"tileCount": len(tiles), "format": tileset.format})
    for number, tile in enumerate(tiles):
        row = documents.turned_row(grid, tile.level, tile.row)
        name = f"{tile.level}/{tile.col}/{row}.{part.suffix}"
        if part.is_served_as_stored and (path := part.file(tile)):
            extraction.stored[name] = path
        elif content := part.read(tile) or part.stand_in(tile):
            extraction.files.append(_write(folder / name, content))
        progress.advance(number / len(tiles))
    document = documents.describe_tiles(
        part.format, grid, part.served_extensions, part.available, antimeridian.extent_of(area)
    )
    document |= {"version": "1.0.0", "tiles": [documents.tile_template(part.suffix)]}
    document["attribution"] = part.attribution
    extraction.files.append(_write(folder / DOCUMENT_NAME, dump_json(document)))
    return extraction


def _touching(tileset: Tileset, area: BaseGeometry, level: int) -> Iterator[Place]:
    grid = tileset.grid
    for tiles in grid.ranges(grid.parts(antimeridian.extent_of(area)), level):
        for place in availability.places_in(tileset.available[level], tiles):
            if area.intersects(shapely.box(*in_degrees(Tile(grid, level, *place)))):
                yield place


def _write(path: Path, content: bytes) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path
