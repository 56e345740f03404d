"""Copy the pictures that touch an area, unchanged, for a download.

MBTiles holds only Web Mercator, so tiles of any other scheme go into an ArcGIS compact cache.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, compress
from pathlib import Path

import shapely
from shapely.geometry.base import BaseGeometry

from catalog.kinds import Extraction, Selection
from catalog.models import Dataset
from catalog.progress import Progress
from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.grids import WEB_MERCATOR_QUAD, TileRange
from tiles.caches import arcgis, bundles
from tiles.caches.store import CachedTiles
from tiles.mbtiles.clip import can_match, description, outline_in, touching
from tiles.mbtiles.pictures import grown
from tiles.mbtiles.pyramid import Place
from tiles.mbtiles.writer import writing

MBTILES, COMPACT = "MBTiles", "CompactCache"

Block = tuple[int, TileRange, Iterator[tuple[int, int, bytes]]]
"""A level, a range within one bundle's limits, and its columns, rows and tiles."""


def formats_of(tiles: CachedTiles) -> list[str]:
    """The default first."""
    return [MBTILES, COMPACT] if _in_web_mercator(tiles).keys() == {*tiles.levels} else [COMPACT]


def _in_web_mercator(tiles: CachedTiles) -> dict[int, Place]:
    """By our level: Web Mercator's, and what its columns and rows fall short of ours by."""
    shifts = {zoom: tiles.shift_from(WEB_MERCATOR_QUAD, zoom) for zoom in WEB_MERCATOR_QUAD.levels}
    return {shift[0]: (zoom, *shift[1:]) for zoom, shift in shifts.items() if shift}


def clip_cache(
    dataset: Dataset, selection: Selection, folder: Path, progress: Progress
) -> Extraction:
    tiles, extent, area = CachedTiles(dataset), dataset.extent or systems.WORLD, selection.area
    formats = formats_of(tiles)
    if not can_match(selection, formats):
        return Extraction()
    outline = shapely.box(*tiles.box)
    if area is not None:
        # Far from the data, its projection means nothing.
        area = shapely.make_valid(area) & shapely.box(*grown(extent, 0.01))
        outline = area if area.is_empty else outline_in(area, tiles.system, tiles.box)
    if outline.is_empty:
        return Extraction()
    blocks, name = _blocks(tiles, outline, progress), dataset.details["name"]
    format_name = selection.params.choice("format", formats, formats[0])
    if format_name == MBTILES:
        bounds = extent if area is None else extent.intersection(Bounds(*area.bounds)) or extent
        files, count = _write_mbtiles(tiles, blocks, folder / f"{name}.mbtiles", bounds)
    else:
        stored = {"png": "PNG", "jpg": "JPEG"}.get("".join(dataset.details["formats"]), "MIXED")
        files, count = _write_compact(tiles, blocks, folder / name, Bounds(*outline.bounds), stored)
    return (
        Extraction(files, info={"format": format_name, "tileCount": count})
        if count
        else Extraction()
    )


def _blocks(tiles: CachedTiles, outline: BaseGeometry, progress: Progress) -> Iterator[Block]:
    box = Bounds(*outline.bounds)
    blocks = [
        (level, block)
        for level in tiles.levels
        for block in tiles.blocks(level, tiles.grid_of(level).tiles_in(box, level))
    ]

    def read(level: int, block: TileRange, step: Progress) -> Iterator[tuple[int, int, bytes]]:
        listed = tiles.listed(level, block)
        columns, rows = ([place[axis] for place in listed] for axis in (0, 1))
        hits = touching(outline, tiles.grid_of(level), level, columns, rows)
        for number, (col, row) in compress(enumerate(listed), hits):
            step.advance(number / len(listed))
            if content := tiles.read(level, col, row):
                yield col, row, content

    for number, (level, block) in enumerate(blocks):
        found = read(level, block, progress.part(number / len(blocks), (number + 1) / len(blocks)))
        if first := next(found, None):
            yield level, block, chain([first], found)


def _write_mbtiles(
    tiles: CachedTiles, blocks: Iterator[Block], path: Path, bounds: Bounds
) -> tuple[list[Path], int]:
    shifts = _in_web_mercator(tiles)
    with writing(path) as output:
        for level, _block, found in blocks:
            zoom, across, down = shifts[level]
            last = (1 << zoom) - 1
            output.add((zoom, col - across, last - (row - down), data) for col, row, data in found)
        count, low, high = output.tally()
        output.describe({"name": path.stem, **description(tiles.format, bounds, low, high)})
    return [path], count


def _write_compact(
    tiles: CachedTiles, blocks: Iterator[Block], folder: Path, box: Bounds, tile_format: str
) -> tuple[list[Path], int]:
    """A cache has one origin. TMS levels that do not halve have their own, and so a cache each."""
    by_top: dict[int, list[int]] = defaultdict(list)
    for level in tiles.levels:
        drop = tiles.grid_of(tiles.levels[0]).top - tiles.grid_of(level).top
        by_top[round(10 * drop / tiles.resolution(tiles.levels[-1]))].append(level)
    files, count = [], 0
    homes: dict[int, Path] = {}
    for levels in by_top.values():
        top = folder if len(by_top) == 1 else folder / f"level-{levels[0]}"
        files += arcgis.write_conf(top, tiles, levels, box, tile_format)
        homes |= {level: top / f"_alllayers/L{number:02d}" for number, level in enumerate(levels)}
    for level, block, found in blocks:
        col, row = (edge - edge % bundles.SIDE for edge in block[:2])
        files.append(homes[level] / f"R{row:04x}C{col:04x}.bundle")
        count += bundles.write(files[-1], found)
    return files, count
