"""Downloads: cutting and packing a large raster, a package past 4 GB, and serving a package.

The raster is synthetic 8-bit RGB in EPSG:4547, tiled and uncompressed, and the area an octagon
whose box holds 2 GB of its pixels. Ours is the task's whole job in a process of its own: Django's
start, cutting, packing, both SHA-256 passes and fsync. The peer is gdalwarp with the same cutline,
grid, compression and threads, then `zip -0`. Both results are compared with the source.

The large package holds one TIFF, padded to 4.3 GB, and is tested by Info-ZIP's unzip.

Serving is one curl on loopback reading the first package from the page cache, in turn from one
web process and from one nginx worker with sendfile: the median of five. Both hashes are checked.
"""

import hashlib
import json
import math
import os
import statistics
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
import requests
import shapely
from rasterio.transform import Affine
from rasterio.windows import Window

from bench.harness import Bench, Result, Usage, compare, timed
from bench.nginx import nginx
from tests.support.downloads import LiveDownloads, task_of
from tests.support.live import LiveSite
from tests.support.rasters import write_raster

WEST, NORTH, PIXEL, MARGIN = 520_000, 3_385_000, 0.25, 256
CREATION = ["TILED=YES", "COMPRESS=DEFLATE", "ZLEVEL=1", "PREDICTOR=2", "BIGTIFF=IF_SAFER"]
RUN_JOB = """
from catalog import jobs, models
jobs.run(models.Job.objects.get(status="queued").pk)
"""


def run(bench: Bench) -> Iterator[Result]:
    # These files are too large to keep from run to run.
    with bench.scratch() as folder, LiveSite(folder, "", IMPORT_DIRS=folder) as site:
        side = math.isqrt(bench.size(2 << 30) // 3)
        source, area = _imagery(folder / "dom.tif", side + 2 * MARGIN), _octagon(side)
        site.run("publish", source, "--name", "dom", "--public")
        site.serve("--no-jobs")
        ours, task, package = _build(site, task_of(area, _detail("dom"), crs="EPSG:4547"))
        _check_pixels(package, "dom/dom.tif", source)
        peer = _gdalwarp_and_zip(source, area, folder)
        work = f"Cut and pack {3 * side**2 / 2**30:.2g} GB of imagery"
        yield compare(work, ours, f"gdalwarp + zip {peer}", peer.seconds / ours.seconds, 0.83)
        yield Result(
            f"{work}: memory", f"{ours.peak_mb:.0f} MB", target="500 MB", met=ours.peak_mb < 500
        )
        yield _serving(bench, task, package)
        source.unlink()
        package.unlink()
        yield _large_package(site, bench.size(int(4.3 * 2**30)))


def _detail(layer: str) -> dict[str, str]:
    return {"dataType": "002", "layer": layer}


def _imagery(path: Path, side: int) -> Path:
    """Smooth fields with sensor noise, which Deflate shrinks about as much as an orthophoto."""
    random = np.random.default_rng(7)
    waves = 110 + 60 * np.sin(np.arange(side) / 90)[None] * np.cos(np.arange(256) / 40)[:, None]
    strip = (waves + random.normal(0, 3, (3, 256, side))).astype("uint8")
    layout = {"width": side, "height": side, "count": 3, "dtype": "uint8", "nodata": 0}
    place = {"crs": "EPSG:4547", "transform": Affine(PIXEL, 0, WEST, 0, -PIXEL, NORTH)}
    with rasterio.open(path, "w", "GTiff", tiled=True, bigtiff="YES", **layout, **place) as raster:
        # With overviews, it is published in place. Downloads do not read them.
        raster.build_overviews([2**level for level in range(1, (side // 256).bit_length())])
        for row in range(0, side, 256):
            height = min(256, side - row)
            raster.write(np.roll(strip, row, 2)[:, :height], window=Window(0, row, side, height))
    return path


def _octagon(side: int) -> shapely.Polygon:
    west, north, span = WEST + MARGIN * PIXEL, NORTH - MARGIN * PIXEL, side * PIXEL
    square = shapely.box(west, north - span, west + span, north)
    return square.buffer(-span / 8).buffer(span / 8, join_style="bevel")


def _build(site: LiveSite, task: dict[str, object]) -> tuple[Usage, dict[str, str], Path]:
    client = LiveDownloads(site.services)
    task_id = client.add(task)
    usage = timed(site.command("shell", "-c", RUN_JOB), site.environment)
    ready = client.wait(task_id)
    return usage, ready, next(site.folder.glob(f"data/downloads/{task_id}*.zip"))


def _gdalwarp_and_zip(source: Path, area: shapely.Polygon, folder: Path) -> Usage:
    cutline, cut, package = (folder / f"peer.{suffix}" for suffix in ("geojson", "tif", "zip"))
    crs = {"type": "name", "properties": {"name": "EPSG:4547"}}
    cutline.write_text(json.dumps({**area.__geo_interface__, "crs": crs}))
    options = [part for each in (*CREATION, "NUM_THREADS=ALL_CPUS") for part in ("-co", each)]
    options += ["-multi", "-wo", "NUM_THREADS=ALL_CPUS", "-wo", "OPTIMIZE_SIZE=TRUE"]
    steps = [
        timed(["gdalwarp", "-cutline", cutline, "-crop_to_cutline", *options, source, cut]),
        timed(["zip", "-0", "-j", package, cut]),
    ]
    _check_pixels(package, cut.name, source)
    cut.unlink()
    package.unlink()
    return Usage(sum(step.seconds for step in steps), max(step.peak_mb for step in steps))


def _check_pixels(package: Path, member: str, source: Path) -> None:
    with rasterio.open(f"/vsizip/{package}/{member}") as cut, rasterio.open(source) as whole:
        assert abs(cut.width - (whole.width - 2 * MARGIN)) <= 2
        middle = Window(cut.width // 3, cut.height // 2, 300, 300)
        same = whole.window(*cut.window_bounds(middle)).round()
        assert np.array_equal(cut.read(window=middle), whole.read(window=same))
        assert not cut.read(window=Window(0, 0, 8, 8)).any()


def _serving(bench: Bench, task: dict[str, str], package: Path) -> Result:
    with nginx(bench, package.parent) as files:
        urls = (task["fileUrl"], f"{files}/{package.name}")
        for url in urls:
            body = requests.get(url, stream=True, timeout=60).raw
            assert hashlib.file_digest(body, "sha256").hexdigest() == task["sha256"]
        rounds = [[_megabytes_a_second(url) for url in urls] for _round in range(5)]
    ours, peer = map(statistics.median, zip(*rounds, strict=True))
    work = f"Serve a package of {package.stat().st_size >> 20:,} MB"
    return compare(work, f"{ours:,.0f} MB/s", f"nginx {peer:,.0f} MB/s", ours / peer, 0.5)


def _megabytes_a_second(url: str) -> float:
    command = ["curl", "-sf", "--noproxy", "*", "-o", os.devnull, "-w", "%{speed_download}", url]
    return float(subprocess.check_output(command)) / 2**20


def _large_package(site: LiveSite, size: int) -> Result:
    values = np.full((3, 256, 256), 100, "uint8")
    source = write_raster(site.folder / "large.tif", values, tiled=True, compress="DEFLATE")
    os.truncate(source, size)
    site.run("publish", source, "--name", "large", "--public")
    usage, _task, package = _build(site, task_of(shapely.box(114, 30, 115, 31), _detail("large")))
    opens = subprocess.run(["unzip", "-tqq", package]).returncode == 0
    work = f"Pack {package.stat().st_size / 2**30:.2g} GB"
    return Result(
        work, str(usage), target="unzip accepts it", met=opens and package.stat().st_size > size
    )
