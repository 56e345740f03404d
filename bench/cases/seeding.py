"""Seeding imagery, against gdal2tiles with the same number of processes.

The source is a synthetic orthophoto in EPSG:4547, 8,192 pixels a side at 0.5 m, as a COG. Both
programs write Web Mercator PNG tiles of levels 12 to 18 with bilinear resampling, and are timed
from their start to their end. The tiles that they share are compared afterwards.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from bench.harness import Bench, Result, compare, timed
from tests.support.needs import program
from tests.support.rasters import write_raster

ZOOM = "12-18"


def orthophoto(path: Path, side: int) -> Path:
    """Detail at every scale, so that it compresses about as a photograph does."""
    if not path.exists():
        rng, bands = np.random.default_rng(1), np.zeros((3, side, side), "uint8")
        for band in bands:
            for cell, depth in ((256, 110), (32, 70), (6, 40), (2, 20)):
                coarse = rng.integers(0, depth, (side // cell + 1,) * 2, "uint8")
                band += np.asarray(Image.fromarray(coarse).resize((side, side), Image.BILINEAR))
        temporary = path.with_suffix(".part")
        write_raster(temporary, bands, size=0.5, driver="COG", compress="deflate", level=1)
        temporary.rename(path)
    return path


def check_alike(ours: Path, theirs: Path) -> int:
    mine = {path.parts[-3:]: path for path in ours.rglob("*.png")}
    peers = {path.parts[-3:]: path for path in theirs.rglob("*.png")}
    assert len(mine.keys() & peers.keys()) >= 0.95 * len(peers) > 0, "different tiles were made"
    finest = sorted(key for key in mine.keys() & peers.keys() if key[0] == ZOOM[-2:])
    for key in finest[:: len(finest) // 20 + 1]:
        a, b = (np.asarray(Image.open(each[key]).convert("RGBA"), int) for each in (mine, peers))
        both = (a[..., 3] == 255) & (b[..., 3] == 255)
        assert not both.any() or np.abs(a - b)[both].mean() < 4, f"tile {key} differs"
    return len(mine)


def run(bench: Bench) -> Iterator[Result]:
    side, processes = max(int(math.sqrt(bench.size(8192**2))), 512), os.cpu_count()
    source = orthophoto(bench.data / f"seeding-{side}.tif", side)
    with bench.site() as site, bench.scratch() as folder:
        site.run("publish", source, "--name", "dom", "--types", "wmts")
        command = site.command("seed", "dom", "--zoom", ZOOM, "--processes", processes)
        ours = timed(command, site.environment)
        options = ["--xyz", "-z", ZOOM, "-r", "bilinear", "-w", "none", f"--processes={processes}"]
        theirs = timed([program("gdal2tiles.py"), *options, source, folder])
        count = check_alike(site.folder / "data/cache", folder)
    work = f"Seeding {count:,} tiles of imagery, {processes} processes"
    yield compare(work, ours, f"gdal2tiles: {theirs}", theirs.seconds / ours.seconds, 2)
