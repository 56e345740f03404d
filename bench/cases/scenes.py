"""Uncached tiles from a layer of 10,000 scenes, against the same from a layer of 100.

The scenes are synthetic sheets of 128 by 128 pixels in EPSG:4547, side by side, with ten dates.
Each run fetches every tile once as PNG, over one connection, from a site whose caches are off.
"Close" tiles lie in the ground that both layers cover, and are drawn from the sheets' files.
"Far" tiles show a whole layer, at the level where it just fills them and at the level above: up to
all of its scenes in one tile. Each is asked for under ten dates, so that no two requests are equal.
"""

import io
import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
from PIL import Image
from pyproj import Transformer
from rasterio.transform import Affine

from bench import load
from bench.harness import Bench, Result, compare

SIDE, PIXEL = 128, 2.0
WEST, NORTH = 500_000, 3_400_000
YEARS = range(2015, 2025)
TO_DEGREES = Transformer.from_crs(4547, 4326, always_xy=True)


def write_sheets(folder: Path, across: int) -> Path:
    done = folder / ".complete"
    if done.exists():
        return folder
    rng, crs = np.random.default_rng(1), rasterio.CRS.from_epsg(4547)
    texture = rng.integers(0, 24, (3, SIDE, SIDE), "uint8")
    layout = {"width": SIDE, "height": SIDE, "count": 3, "dtype": "uint8", "crs": crs}
    with rasterio.Env():
        for row, column in np.ndindex(across, across):
            path = folder / f"{YEARS[(row + column) % len(YEARS)]}-06-01/{row}_{column}.tif"
            os.makedirs(path.parent, exist_ok=True)
            west, north = WEST + column * SIDE * PIXEL, NORTH - row * SIDE * PIXEL
            transform = Affine(PIXEL, 0, west, 0, -PIXEL, north)
            with rasterio.open(path, "w", "GTiff", transform=transform, **layout) as sheet:
                sheet.write(texture + rng.integers(60, 160, (3, 1, 1), "uint8"))
    done.touch()
    return folder


def tiles(across: int, zoom: int) -> list[str]:
    """Those under points spread over the layer."""
    offsets = np.linspace(0.1, 0.9, 24) * across * SIDE * PIXEL
    longitude, latitude = TO_DEGREES.transform(*np.meshgrid(WEST + offsets, NORTH - offsets))
    x = (longitude + 180) / 360 * 2**zoom
    y = (1 - np.arcsinh(np.tan(np.radians(latitude))) / np.pi) / 2 * 2**zoom
    return sorted({f"{zoom}/{int(i)}/{int(j)}" for i, j in zip(x.flat, y.flat, strict=True)})


def far_tiles(across: int) -> list[str]:
    filling = int(math.log2(34_500_000 / (across * SIDE * PIXEL)))
    paths = [*tiles(across, filling), *tiles(across, filling + 1)]
    return [f"{path}.png?t0={year - 9}&t1={year + 5}" for path in paths for year in YEARS]


def shows_sheets(content: bytes) -> bool:
    picture = np.asarray(Image.open(io.BytesIO(content)).convert("RGBA"))
    shown = picture[picture[..., 3] == 255][:, :3]
    return len(shown) > 0 and shown.min() >= 60 and shown.max() < 184


def run(bench: Bench) -> Iterator[Result]:
    sizes = {"few": 10, "many": max(round(math.sqrt(bench.size(10_000))), 10)}
    close = [f"{path}.png" for zoom in (16, 17, 18) for path in tiles(10, zoom)[:100]]
    with bench.site(CACHE_MB=0, MEMORY_CACHE_MB=0) as site:
        for name, across in sizes.items():
            folder = write_sheets(bench.data / f"sheets-{across}", across)
            site.run("publish", folder, "--name", name, "--public", "--types", "wmts")
        site.serve("--no-jobs")
        for work, paths_of in (("close", lambda across: close), ("far", far_tiles)):
            urls = [
                [f"{site.services}/default/layers/{name}/tiles/{p}" for p in paths_of(across)]
                for name, across in sizes.items()
            ]
            for part in (slice(3), slice(3, None)):
                few, many = load.each_once(
                    *(load.Load(each[part], shows_sheets, 1) for each in urls)
                )
            yield compare(
                f"Uncached {work} tile from {sizes['many'] ** 2:,} scenes",
                many,
                f"ourselves with 100: {few}",
                many.per_second / few.per_second,
                0.5,
            )
