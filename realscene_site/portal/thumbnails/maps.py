"""Thumbnails of pictures, vectors and terrain."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from PIL import Image

from catalog.models import Layer
from realscene_core import crs, text
from realscene_core.crs import Bounds
from realscene_core.grids import WEB_MERCATOR_QUAD, Grid, Tile, View, within_mercator
from realscene_core.params import Params
from realscene_site.portal.thumbnails import oblique
from realscene_site.portal.thumbnails.oblique import Size
from terrain.mesh import quantized
from terrain.mesh.sources import QUANTIZED_MESH
from terrain.prebuilt.tileset import in_degrees
from tiles import cache
from tiles.scene.meshes.model import Look, Part, colour_bytes
from tiles.sources import PictureSource, TileSource
from tiles.vector import decoding, painting, paths
from tiles.vector.entity_pictures import EntityPictures
from tiles.vector.symbols import symbol_for

_MOST_TILES = 12
_LOW_TO_HIGH = np.array(
    [(0.36, 0.58, 0.38), (0.78, 0.78, 0.52), (0.66, 0.5, 0.36), (0.96, 0.95, 0.92)]
)


def pictures(layer: Layer, size: Size) -> Image.Image | None:
    return _drawn(layer.source, size)


def entities(layer: Layer, size: Size) -> Image.Image | None:
    return _drawn(EntityPictures(layer), size) if layer.extent else None


def _drawn(source: PictureSource, size: Size) -> Image.Image | None:
    return source.picture(_view(source.extent, size), source.variant(Params()))


def _view(extent: Bounds, size: Size) -> View:
    """The middle of the extent, as far as it fills the picture; of a long one, half."""
    (width, height), extent = size, within_mercator(extent)
    box = crs.transform_bounds(crs.CGCS2000, crs.WEB_MERCATOR, extent) or extent
    (x, y), pixels = box.centre, ((box.east - box.west) / width, (box.north - box.south) / height)
    half = 0.49 * max(min(pixels), max(pixels) / 2, 0.05)
    bounds = Bounds(x - half * width, y - half * height, x + half * width, y + half * height)
    return View(crs.WEB_MERCATOR, bounds, width, height)


def _tiles(source: TileSource, grid: Grid) -> Iterator[tuple[Tile, bytes]]:
    """The finest level that has few enough tiles."""
    parts, variant = source.footprints(grid), source.variant(Params())
    levels = [
        [(level, each) for each in grid.ranges(parts, level)] for level in source.levels(grid)
    ]
    few = [each for each in levels if sum(tiles.size for _level, tiles in each) <= _MOST_TILES]
    for level, found in few[-1] if few else ():
        columns = range(found.min_col, found.max_col + 1)
        for col, row in product(columns, range(found.min_row, found.max_row + 1)):
            tile = Tile(grid, level, col, row)
            if content := cache.fetch(source, tile, variant, source.formats[0])[0]:
                yield tile, content


def vectors(layer: Layer, size: Size) -> Image.Image | None:
    if layer.dataset.kind == "entities":
        return entities(layer, size)
    view, picture = _view(layer.source.extent, size), Image.new("RGBA", size)
    west, _south, east, north = view.bounds
    scale = size[0] / (east - west) * np.array([1, -1])
    for tile, content in _tiles(layer.source, WEB_MERCATOR_QUAD):
        for name, features in decoding.features_of(content, tile).items():
            shapes = np.array([feature.shape for feature in features], object)
            flat = paths.flatten(paths.clipped(shapes, tile.bounds), np.arange(len(shapes)))
            if len(flat):
                flat = replace(flat, xy=(flat.xy - (west, north)) * scale)
                symbols = [symbol_for(name, layer.style)]
                painting.paint(picture, flat, symbols, np.zeros(len(shapes), int), 1)
    return picture if picture.getbbox() else None


def terrain(layer: Layer, size: Size) -> Image.Image | None:
    """The surface itself, coloured by height."""
    source, surfaces = layer.source, []
    if source.tile_format != QUANTIZED_MESH:
        return None
    west, south, east, north = source.extent
    metres = crs.METRES_PER_DEGREE * np.array([np.cos(np.radians((south + north) / 2)), 1])
    for tile, content in _tiles(source, source.default_grid):
        mesh, box = quantized.decode(text.gunzip(content))[0], in_degrees(tile)
        x = box.west + mesh.u * box.width + 360 * (box.east < west)
        y = box.south + mesh.v * (box.north - box.south)
        inside = (west <= x) & (x <= east) & (south <= y) & (y <= north)
        positions = np.c_[(np.c_[x, y] - (west, south)) * metres, mesh.heights]
        part = Part(positions, mesh.triangles[inside[mesh.triangles].all(1)], Look(lit=True))
        if len(part.triangles):
            surfaces.append(part.cleaned())
    if not surfaces:
        return None
    heights = np.concatenate([part.positions[:, 2] for part in surfaces])
    stops = np.linspace(heights.min(), heights.max() + 1, len(_LOW_TO_HIGH))
    # Relief is raised until it shows.
    stretch = max((east - west) * metres[0] / 14 / (stops[-1] - stops[0]), 1)
    for part in surfaces:
        own = part.positions[:, 2]
        tints = [np.interp(own, stops, channel) for channel in _LOW_TO_HIGH.T]
        part.colours = colour_bytes(np.stack(tints, -1))
        own *= stretch
    return oblique.draw(surfaces, size)
