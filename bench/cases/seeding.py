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

from bench.cases.imagery import orthophoto
from bench.harness import Bench, Result, compare, timed
from tests.support.needs import program

ZOOM = "12-18"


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
    source = orthophoto(bench.data, side, 4547)
    with bench.site() as site, bench.scratch() as folder:
        site.run("publish", source, "--name", "dom", "--types", "wmts")
        command = site.command("seed", "dom", "--zoom", ZOOM, "--processes", processes)
        ours = timed(command, site.environment)
        options = ["--xyz", "-z", ZOOM, "-r", "bilinear", "-w", "none", f"--processes={processes}"]
        theirs = timed([program("gdal2tiles.py"), *options, source, folder])
        count = check_alike(site.folder / "data/cache", folder)
    work = f"Seeding {count:,} tiles of imagery, {processes} processes"
    yield compare(work, ours, f"gdal2tiles: {theirs}", theirs.seconds / ours.seconds, 2)
