"""Uncached imagery tiles, reprojected to Web Mercator with bilinear resampling.

The data is a synthetic 0.5 m orthophoto, as one COG tagged UTM and as another tagged EPSG:4547.
Every server draws the same level 18 tiles, each once; PNG and JPEG (quality 85) use different
tiles, after a warm-up on yet others. Ours also writes each tile to its cache. Every reply must
decode to what GDAL warps from the file.

TiTiler runs on uvicorn with the GDAL settings of its performance guide. It and we have one web
process and two connections. MapServer draws in its caller's process, with the map loaded once and
the file kept open; it is compared with us over HTTP on one connection, by median time.
"""

import io
import math
import random
import statistics
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from PIL import Image
from rasterio.enums import Resampling
from rasterio.transform import from_bounds, from_origin
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform, transform_bounds

from bench import load
from bench.harness import HERE, Bench, Result, compare, peak_mb, serving
from realscene_core.crs import WEB_MERCATOR, Bounds
from realscene_core.grids import WEB_MERCATOR_QUAD, Tile
from tests.support.live import free_port

UTM, GAUSS_KRUGER = 32650, 4547
SIDE = 8192
METRES = 0.5
LEVEL = 18
WARM_UP = 10
TILES = 150
FORMATS = {"png": "image/png", "jpg": "image/jpeg"}
XYZ = "{tile.level}/{tile.col}/{tile.row}.{suffix}"
TITILER_APP = """
from fastapi import FastAPI
from titiler.core.factory import TilerFactory

app = FastAPI()
app.include_router(TilerFactory().router)
"""
TITILER_SETTINGS = {
    "GDAL_CACHEMAX": "200",
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_BAND_BLOCK_CACHE": "HASHSET",
    "VSI_CACHE": "TRUE",
    "VSI_CACHE_SIZE": "5000000",
}


def orthophoto(folder: Path, side: int, code: int) -> Path:
    """Fields of flat colour under detail at every scale, which compresses as a photograph does."""
    path = folder / f"orthophoto-{side}-{code}.tif"
    if path.exists():
        return path
    generator = np.random.default_rng(1)

    def noise(cell: int, high: int, resample: Image.Resampling, bands: int = 1) -> np.ndarray:
        coarse = generator.integers(0, high, (bands, side // cell, side // cell), np.uint8)
        return np.array([Image.fromarray(each).resize((side, side), resample) for each in coarse])

    values = noise(96, 90, Image.Resampling.NEAREST, bands=3)
    for cell, high in ((32, 60), (8, 45), (2, 30)):
        values += noise(cell, high, Image.Resampling.BILINEAR)
    values += generator.integers(0, 6, values.shape, np.uint8)
    (west,), (north,) = transform("EPSG:4326", f"EPSG:{code}", [114.28], [30.57])
    layout = {"count": 3, "dtype": "uint8", "width": side, "height": side, "blocksize": 256}
    place = {"crs": f"EPSG:{code}", "transform": from_origin(west, north, METRES, METRES)}
    packing = {"compress": "DEFLATE", "level": 1, "predictor": 2, "overview_resampling": "AVERAGE"}
    draft = path.with_suffix(".draft")
    with rasterio.open(draft, "w", "COG", num_threads=2, **layout, **place, **packing) as raster:
        raster.write(values)
    return draft.rename(path)


class Server(NamedTuple):
    template: str
    pid: int


@dataclass
class Sample:
    """Tiles inside one file, and GDAL's picture of each."""

    path: Path
    tiles: list[Tile]
    expected: list[np.ndarray]

    def checker(self, sizes: list[int]) -> load.Check:
        """For replies in the order of `tiles`; it notes their sizes."""

        def check(content: bytes) -> bool:
            expected = self.expected[len(sizes)]
            sizes.append(len(content))
            drawn = np.asarray(Image.open(io.BytesIO(content)).convert("RGB"), np.int16)
            return bool(np.abs(drawn - expected).mean() < 4)

        return check

    def as_load(
        self, server: Server, suffix: str, connections: int, sizes: list[int] | None = None
    ) -> load.Load:
        urls = [server.template.format(tile=tile, suffix=suffix) for tile in self.tiles]
        return load.Load(urls, self.checker([] if sizes is None else sizes), connections)


def samples(path: Path) -> Iterator[Sample]:
    """A short one to warm up with, then four of equal length. No tile is in two."""
    with rasterio.open(path) as raster:
        inset = np.array([1, 1, -1, -1]) * (150 + raster.width * METRES / 25)
        box = Bounds(*np.add(transform_bounds(raster.crs, WEB_MERCATOR, *raster.bounds), inset))
        inside = WEB_MERCATOR_QUAD.tiles_in(box, LEVEL)
        tiles = [
            Tile(WEB_MERCATOR_QUAD, LEVEL, col, row)
            for col in range(inside.min_col, inside.max_col + 1)
            for row in range(inside.min_row, inside.max_row + 1)
        ]
        random.Random(1).shuffle(tiles)
        count = min(TILES, (len(tiles) - WARM_UP) // 4)
        for length in (WARM_UP, *[count] * 4):
            chosen, tiles = tiles[:length], tiles[length:]
            yield Sample(path, chosen, [warped(raster, tile) for tile in chosen])


def warped(raster: rasterio.DatasetReader, tile: Tile) -> np.ndarray:
    place = {"crs": WEB_MERCATOR, "transform": from_bounds(*tile.bounds, 256, 256)}
    with WarpedVRT(raster, width=256, height=256, resampling=Resampling.bilinear, **place) as view:
        return np.moveaxis(view.read(), 0, 2)


class MapServerLoad(load.Load):
    """Its "URLs" are lines for bench/mapserver.py, which times itself."""

    def __init__(
        self, process: subprocess.Popen[bytes], sample: Sample, suffix: str, sizes: list[int]
    ) -> None:
        boxes = (",".join(map(str, tile.bounds)) for tile in sample.tiles)
        super().__init__([f"{FORMATS[suffix]} {box}" for box in boxes], sample.checker(sizes), 1)
        self.process = process

    def fetch(self, url: str) -> tuple[float, bytes]:
        self.process.stdin.write(f"{url}\n".encode())
        self.process.stdin.flush()
        seconds, length = self.process.stdout.readline().split()
        return float(seconds), self.process.stdout.read(int(length))


def mapserver(path: Path) -> subprocess.Popen[bytes]:
    command = ["/usr/bin/python3", HERE / "mapserver.py", path, str(UTM)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


@contextmanager
def titiler(bench: Bench, path: Path) -> Iterator[Server]:
    port = free_port()
    address, options = f"http://127.0.0.1:{port}", "reproject=bilinear&resampling=bilinear"
    with bench.scratch() as folder:
        (folder / "tiler.py").write_text(TITILER_APP)
        command = [bench.peer("uvicorn"), "tiler:app", "--app-dir", folder, "--port", port]
        command += ["--log-level", "warning"]
        with serving(command, f"{address}/docs", TITILER_SETTINGS) as process:
            template = f"{address}/tiles/WebMercatorQuad/{XYZ}?url={path}&tilesize=256&{options}"
            yield Server(template, process.pid)


def against_titiler(ours: Server, peer: Server, sample: Sample, suffix: str) -> Result:
    rate, peer_rate = load.each_once(
        sample.as_load(ours, suffix, 2), sample.as_load(peer, suffix, 2)
    )
    return compare(
        f"Uncached {suffix.upper()} from UTM",
        f"{rate}, {peak_mb(ours.pid):.0f} MB",
        f"TiTiler {peer_rate}, {peak_mb(peer.pid):.0f} MB",
        rate.per_second / peer_rate.per_second,
        5,
    )


def one_at_a_time(
    loads: list[load.Load], suffix: str, sizes: list[int], peer_sizes: list[int]
) -> Iterator[Result]:
    """`loads` are ours from UTM, MapServer's, and ours from Gauss-Kruger."""
    rate, peer_rate, zoned = load.each_once(*loads, turns=10)
    work = f"Uncached {suffix.upper()} from {{}}, one at a time"
    peer = f"MapServer in-process, median {peer_rate.median_ms:.1f} ms"
    yield compare(work.format("UTM"), rate, peer, peer_rate.median_ms / rate.median_ms, 1.2)
    if suffix == "png":
        size, peer_size = (statistics.mean(each) / 1024 for each in (sizes, peer_sizes))
        peer = f"MapServer {peer_size:.0f} KB"
        yield compare("Size of those PNGs", f"{size:.0f} KB", peer, peer_size / size, 1)
    ratio = rate.median_ms / zoned.median_ms
    yield compare(work.format("EPSG:4547"), zoned, "ourselves from UTM, as above", ratio, 0.9)


def run(bench: Bench) -> Iterator[Result]:
    side = max(int(SIDE * math.sqrt(bench.scale)), 4096)
    paths = [orthophoto(bench.data, side, code) for code in (UTM, GAUSS_KRUGER)]
    utm, zoned = map(samples, paths)
    with bench.site() as site, titiler(bench, paths[0]) as peer, mapserver(paths[0]) as drawer:
        for path in paths:
            site.run("publish", path, "--name", path.stem, "--types", "wmts", "--public")
        layers, pid = f"{site.services}/RealSceneService/layers", site.serve("--no-jobs").pid
        ours, ours_zoned = (Server(f"{layers}/{path.stem}/tiles/{XYZ}", pid) for path in paths)
        warm_up = next(utm)
        for server, sample in ((ours, warm_up), (peer, warm_up), (ours_zoned, next(zoned))):
            load.each_once(sample.as_load(server, "png", 4))
        load.each_once(MapServerLoad(drawer, warm_up, "png", []))
        for suffix in FORMATS:
            yield against_titiler(ours, peer, next(utm), suffix)
            sample, sizes, peer_sizes = next(utm), [], []
            loads = [
                sample.as_load(ours, suffix, 1, sizes),
                MapServerLoad(drawer, sample, suffix, peer_sizes),
                next(zoned).as_load(ours_zoned, suffix, 1),
            ]
            yield from one_at_a_time(loads, suffix, sizes, peer_sizes)
