"""Uncached shading tiles against TiTiler, and uncached terrain tiles against our imagery tiles.

The data is a synthetic 2 m DEM of rough mountains, as one COG tagged UTM. For shading, both servers
draw the same level 16 Web Mercator PNG tiles, each once, after a warm-up on others, with one web
process and two connections. Ours is the default shading, tinted by height, and is also written to
the cache. TiTiler's is its grey `hillshade` algorithm with the buffer that it needs, on uvicorn
with the GDAL settings of its performance guide. Every reply must correlate with the shading of the
heights that GDAL warps from the file.

Terrain tiles, gzipped and with normals, come evenly from the four finest levels. They are compared
by median time, on one connection, with PNG tiles of the imagery case's orthophoto. An independent
decoder checks each one's vertices against the DEM.
"""

import io
import math
import random
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
from PIL import Image
from rasterio.transform import from_origin
from rasterio.warp import transform, transform_bounds

from bench import load
from bench.cases import imagery
from bench.harness import Bench, Result, compare, peak_mb
from realscene_core.crs import WGS84, Bounds
from realscene_core.grids import WEB_MERCATOR_QUAD, WORLD_CRS84_QUAD, Grid, Tile
from tests.support.terrain import WITH_NORMALS, DecodedTile

SIDE = 6144
METRES = 2.0
CRS = f"EPSG:{imagery.UTM}"
SHADING_LEVEL = 16
TERRAIN_LEVELS = (16, 17, 18, 19)
WARM_UP = 10
TILES = 200
HILLSHADE = "&algorithm=hillshade&buffer=3"


def mountains(folder: Path, side: int) -> Path:
    """Relief at every scale, with slopes of some 25°."""
    path = folder / f"mountains-{side}.tif"
    if path.exists():
        return path
    generator, heights = np.random.default_rng(1), np.full((side, side), 900, np.float32)
    for cell in (512, 128, 32, 8, 4):
        coarse = generator.normal(0, 0.1 * cell**1.15 * METRES, (side // cell,) * 2)
        heights += Image.fromarray(coarse.astype("f4")).resize((side, side), Image.BICUBIC)
    (west,), (north,) = transform(WGS84, CRS, [114.2], [30.6])
    layout = {"count": 1, "dtype": "float32", "width": side, "height": side, "nodata": -9999}
    place = {"crs": CRS, "transform": from_origin(west, north, METRES, METRES)}
    packing = {"compress": "DEFLATE", "level": 1, "predictor": 3, "overview_resampling": "AVERAGE"}
    draft = path.with_suffix(".draft")
    with rasterio.open(draft, "w", "COG", blocksize=256, **layout, **place, **packing) as raster:
        raster.write(heights, 1)
    return draft.rename(path)


def tiles_inside(raster: rasterio.DatasetReader, grid: Grid, level: int, count: int) -> list[Tile]:
    inset = np.array([1, 1, -1, -1]) * (700 + raster.width * METRES / 25)
    box = Bounds(*transform_bounds(CRS, grid.crs, *(raster.bounds + inset)))
    inside = grid.tiles_in(box, level)
    tiles = [
        Tile(grid, level, col, row)
        for col in range(inside.min_col, inside.max_col + 1)
        for row in range(inside.min_row, inside.max_row + 1)
    ]
    return random.Random(1).sample(tiles, min(count, len(tiles)))


def shading(raster: rasterio.DatasetReader, template: str, tiles: list[Tile]) -> load.Load:
    remaining = iter(tiles)

    def check(content: bytes) -> bool:
        southwards, eastwards = np.gradient(imagery.warped(raster, next(remaining))[..., 0])
        drawn = np.asarray(Image.open(io.BytesIO(content)).convert("L"), float)
        # Differences between neighbours leave out the tint by height, and the fit finds the sun.
        shown, *slopes = (np.diff(each).ravel() for each in (drawn, southwards, eastwards))
        lit = np.linalg.lstsq(np.transpose(slopes), shown)[0] @ slopes
        return bool(np.corrcoef(shown, lit)[0, 1] > 0.4)

    return load.Load([template.format(tile=tile, suffix="png") for tile in tiles], check)


def meshes(raster: rasterio.DatasetReader, folder_url: str, tiles: list[Tile]) -> load.Load:
    places = [(level, col, 2**level - 1 - row) for _grid, level, col, row in tiles]
    remaining = iter(places)

    def check(content: bytes) -> bool:
        tile = DecodedTile(content, *next(remaining), lighting=True)
        points = transform(WGS84, CRS, tile.longitudes[::100], tile.latitudes[::100])
        cells = np.ravel(list(raster.sample(zip(*points, strict=True))))
        return bool(np.abs(cells - tile.heights[::100]).mean() < METRES)

    urls = [folder_url + "{}/{}/{}.terrain".format(*place) for place in places]
    return load.Load(urls, check, 1, WITH_NORMALS | {"Accept-Encoding": "gzip"})


def run(bench: Bench) -> Iterator[Result]:
    dem = mountains(bench.data, max(int(SIDE * math.sqrt(bench.scale)), 3072))
    side = max(int(imagery.SIDE * math.sqrt(bench.scale)), 4096)
    photo = imagery.orthophoto(bench.data, side, imagery.UTM)
    with bench.site() as site, rasterio.open(dem) as raster:
        site.run("publish", dem, "--name", "dem", "--types", "wmts,wtts", "--public")
        site.run("publish", photo, "--name", "photo", "--types", "wmts", "--public")
        layers, pid = f"{site.services}/RealSceneService/layers", site.serve("--no-jobs").pid

        tiles = tiles_inside(raster, WEB_MERCATOR_QUAD, SHADING_LEVEL, WARM_UP + TILES)
        with imagery.titiler(bench, dem) as peer:
            templates = f"{layers}/dem/tiles/{imagery.XYZ}", peer.template + HILLSHADE
            for part in (tiles[:WARM_UP], tiles[WARM_UP:]):
                rates = load.each_once(*(shading(raster, each, part) for each in templates))
            yield compare(
                "Uncached shading",
                f"{rates[0]}, {peak_mb(pid):.0f} MB",
                f"TiTiler {rates[1]}, {peak_mb(peer.pid):.0f} MB",
                rates[0].per_second / rates[1].per_second,
                5,
            )

        share = (WARM_UP + TILES) // len(TERRAIN_LEVELS)
        levels = [tiles_inside(raster, WORLD_CRS84_QUAD, level, share) for level in TERRAIN_LEVELS]
        tiles = [tile for row in zip(*levels, strict=False) for tile in row]
        pictures = imagery.Server(f"{layers}/photo/tiles/{imagery.XYZ}", pid)
        samples = imagery.samples(photo)
        for part in (tiles[:WARM_UP], tiles[WARM_UP:]):
            rate, picture_rate = load.each_once(
                meshes(raster, f"{layers}/dem/terrain/", part),
                next(samples).as_load(pictures, "png", 1),
            )
        yield compare(
            "Uncached terrain tile, one at a time",
            rate,
            f"our PNG imagery tile, {picture_rate}",
            picture_rate.median_ms / rate.median_ms,
            1,
        )
