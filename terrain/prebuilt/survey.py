"""Find out what a folder of terrain tiles holds. Its files are believed before its layer.json."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from django.utils.html import strip_tags
from django.utils.translation import gettext as _

from catalog import storage
from catalog.sources import Source
from realscene_core import antimeridian
from realscene_core.crs import WORLD, Bounds
from realscene_core.errors import DataError, excerpt
from realscene_core.grids import Tile
from realscene_core.text import gunzip, load_json
from terrain.mesh import quantized
from terrain.mesh.documents import turned_row
from terrain.mesh.sources import QUANTIZED_MESH
from terrain.prebuilt import availability, heightmap
from terrain.prebuilt.availability import Place
from terrain.prebuilt.tileset import Tileset, in_degrees

DOCUMENT_NAME = "layer.json"
ENDINGS = (".terrain", ".terrain.gz", ".terrainz")

_NUMBER = r"(0|[1-9]\d{0,8})"
_TILE_PATH = re.compile(rf"(.*)/{_NUMBER}/{_NUMBER}/{_NUMBER}(\.[a-zA-Z.]+)", re.DOTALL)
_CHECKED_TILES = 100


@dataclass
class Survey:
    tileset: Tileset
    files: list[Path]
    extent: Bounds
    stand_ins: int
    """Roots and parents that the folder lacks."""


def with_neighbours(source: Source) -> Source:
    """A selected layer.json stands for the folder that it lies in."""
    if all(path.name != DOCUMENT_NAME for path in source.paths):
        return source
    return Source([path.parent if path.name == DOCUMENT_NAME else path for path in source.paths])


def survey(source: Source) -> Survey:
    folder, ending, files = _tile_files(source)
    document = _document(source, folder)
    tileset = Tileset(
        folder=storage.reference(folder),
        ending=ending,
        is_mercator=str(document.get("projection")) == "EPSG:3857",
        rows_from_north=document.get("scheme") in ("slippyMap", "xyz"),
        attribution=strip_tags(str(document.get("attribution") or ""))[:500],
    )
    paths = list(files.values())
    if not tileset.is_opaque:
        _read_format(tileset, document, paths, source)
    tiles = _places(tileset, files, source)
    levels = availability.pyramid(tileset.grid, tiles)
    tileset.ranges = [[list(each) for each in availability.rectangles(level)] for level in levels]
    stand_ins = sum(map(len, levels)) - len(files)
    return Survey(tileset, paths, _extent(tileset, document), stand_ins)


def _tile_files(source: Source) -> tuple[Path, str, dict[tuple[int, int, int], Path]]:
    """The folder of the levels, the files' ending, and each file by level, column and row."""
    sets: dict[tuple[str, str], dict[tuple[int, int, int], Path]] = defaultdict(dict)
    for path in source.with_suffix(*ENDINGS):
        if (match := _TILE_PATH.fullmatch(path.as_posix())) and path.stat().st_size:
            sets[match[1], match[5]][int(match[2]), int(match[3]), int(match[4])] = path
    if not sets:
        raise DataError(_("No terrain tiles named like level/column/row.terrain were found."))
    folders = sorted({Path(folder) for folder, _ending in sets})
    if len(folders) > 1:
        message = _("There are several sets of terrain tiles: %s. Publish each by itself.")
        raise DataError(message % ", ".join(folder.name for folder in folders[:10]))
    (_folder, ending), files = max(sets.items(), key=lambda item: len(item[1]))
    return folders[0], ending, files


def _document(source: Source, folder: Path) -> dict[str, Any]:
    """The nearest layer.json above the tiles. Without one, the usual settings are assumed."""
    beside = {path.parent: path for path in source.files if path.name == DOCUMENT_NAME}
    path = next((beside[above] for above in (folder, *folder.parents) if above in beside), None)
    document = load_json(path.read_bytes(), DOCUMENT_NAME) if path else {}
    if not isinstance(document, dict):
        raise DataError(_("layer.json does not describe terrain."))
    return document


def _read_format(
    tileset: Tileset, document: dict[str, Any], paths: list[Path], source: Source
) -> None:
    """Note the format and the extensions, from tiles that are spread over the whole set."""
    checked = paths[:: max(len(paths) // _CHECKED_TILES, 1)]
    stated = str(document.get("format") or "")
    if stated not in ("", heightmap.FORMAT) and not stated.startswith("quantized-mesh-1."):
        message = _("The terrain format %s is neither quantized-mesh-1.0 nor heightmap-1.0.")
        raise DataError(message % excerpt(stated))
    found: set[int] = set()
    path = checked[0]
    try:
        is_sized = all(heightmap.has_its_size(gunzip(each.read_bytes())) for each in checked[:3])
        if is_sized or stated == heightmap.FORMAT:
            tileset.format = heightmap.FORMAT
        for path in checked:
            if tileset.format == QUANTIZED_MESH:
                found |= set(quantized.decode(gunzip(path.read_bytes()))[1])
            else:
                tileset.decode(path.read_bytes())
    except DataError:
        message = _("%s is damaged, or is not a terrain tile. Copy or export the terrain again.")
        raise DataError(message % source.name_of(path)) from None
    tileset.extensions = [name for name, code in quantized.EXTENSION_IDS.items() if code in found]
    if "metadataAvailability" in document and tileset.format == QUANTIZED_MESH:
        tileset.extensions = list(dict.fromkeys([*tileset.extensions, quantized.METADATA]))


def _places(
    tileset: Tileset, files: dict[tuple[int, int, int], Path], source: Source
) -> dict[int, list[Place]]:
    grid, tiles = tileset.grid, defaultdict(list)
    for (level, col, row), path in files.items():
        columns, rows = grid.matrix_size(level) if level <= grid.last_level else (0, 0)
        if col >= columns or row >= rows:
            message = _("%s lies outside the terrain grid. Check the projection in layer.json.")
            raise DataError(message % source.name_of(path))
        tiles[level].append((col, row if tileset.rows_from_north else turned_row(grid, level, row)))
    return tiles


def _extent(tileset: Tileset, document: dict[str, Any]) -> Bounds:
    """Tilers often state a hemisphere or the world, and then the finest tiles say more."""
    level, finest = len(tileset.available) - 1, tileset.available[-1]
    grid, ranges = tileset.grid, np.array(finest)
    is_western = ranges[:, 0] < grid.matrix_size(level)[0] // 2
    tiled = antimeridian.union(
        in_degrees(Tile(grid, level, *side[:, :2].min(axis=0).tolist())).union(
            in_degrees(Tile(grid, level, *side[:, 2:].max(axis=0).tolist()))
        )
        for side in (ranges[is_western], ranges[~is_western])
        if len(side)
    )
    for name in ("valid_bounds", "bbox", "bounds"):
        with suppress(KeyError, TypeError, ValueError):
            stated = Bounds(*map(float, document[name]))
            is_usable = stated.intersection(WORLD) == stated and antimeridian.overlaps(
                tiled, stated
            )
            if is_usable and stated.east - stated.west < 180:
                return stated
    return tiled
