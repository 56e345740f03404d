"""OWSLib, GDAL and QGIS against a running site, with a token."""

import os
import re
import subprocess
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pytest
import rasterio
import requests
from owslib.wms import WebMapService
from owslib.wmts import WebMapTileService

from tests.support.live import LiveSite, wait_for
from tests.support.maps import (
    BLUE,
    GREEN,
    NORTH,
    RED,
    WEST,
    YELLOW,
    colour,
    moved,
    quadrants,
    read_mbtiles,
    tile_at,
)
from tests.support.needs import lacking, program
from tests.support.rasters import pixels, solid, write_raster

BOX = (WEST, NORTH - 600, WEST + 600, NORTH)
OLD = (90, 90, 90)


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """The layer `test` has four colours that meet in the middle of BOX, over an older grey."""
    folder = tmp_path_factory.mktemp("clients")
    write_raster(folder / "in/20200101.tif", solid(OLD))
    write_raster(folder / "in/20210101.tif", quadrants())
    with LiveSite(folder) as site:
        site.run("publish", folder / "in", "--name", "test")
        site.address = (
            f"{site.services}/default?token={site.run('token', 'create', 'a').stdout.strip()}"
        )
        site.serve()
        yield site


def assert_colours_meet(picture, row, column):
    """Within a pixel of this fractional position. Red falls to the right, and blue rises below."""
    row_, column_ = round(row), round(column)
    around = [colour(picture, row_ + j, column_ + i) for j in (-9, 9) for i in (-9, 9)]
    assert np.abs(np.subtract(around, [RED, GREEN, BLUE, YELLOW])).max() < 4
    across = (picture[row_ - 5, column_ - 9 : column_ + 9, 0] - 30.0) / 170
    down = (200.0 - picture[row_ - 9 : row_ + 9, column_ - 5, 2]) / 170
    assert column_ - 9 + across.sum() == pytest.approx(column, abs=1)
    assert row_ - 9 + down.sum() == pytest.approx(row, abs=1)


def test_owslib_fetches_tiles(live):
    service = WebMapTileService(live.address)
    path, pixel = tile_at(*moved(WEST + 100, NORTH - 100), 16)
    level, column, row = path.split("/")
    place = {"tilematrixset": "WebMercatorQuad", "tilematrix": level, "row": row, "column": column}
    for extra, expected in (({}, RED), ({"time": "2020-01-01"}, OLD)):
        tile = service.gettile(layer="test", format="image/png", **place, **extra)
        assert colour(pixels(tile.read()), *pixel) == expected


@pytest.mark.parametrize("version", ["1.3.0", "1.1.1"])
def test_owslib_draws_and_queries_maps(live, version):
    service = WebMapService(live.address, version)
    assert service["test"].timepositions == ["2020-01-01", "2021-01-01"]
    query = {"layers": ["test"], "srs": "EPSG:4547", "bbox": BOX, "size": (300, 300)}
    query["format"] = "image/png"
    assert_colours_meet(pixels(service.getmap(**query).read()), 150, 150)
    assert colour(pixels(service.getmap(**query, time="2020-01-01").read()), 9, 9) == OLD
    reply = service.getfeatureinfo(**query, xy=(200, 9), info_format="text/plain")
    assert b"band2 = 200" in reply.read()


def check_with_gdal(name, folder, *options):
    command = [program("gdal_translate"), "-q", *options, name, folder / "read.tif"]
    subprocess.run(command, check=True, cwd=folder, timeout=120)
    with rasterio.open(folder / "read.tif") as raster:
        x, y = moved(WEST + 300, NORTH - 300, raster.crs.to_string())
        place = (~raster.transform @ (x, y))[::-1]
        values = raster.read()
    picture = np.dstack([*values[:3], np.ones_like(values[0])])
    assert_colours_meet(picture, *place)


@pytest.mark.parametrize("grid", ["WebMercatorQuad", "CGCS2000Quad", "c", "lt"])
def test_gdal_reads_wmts_within_a_pixel(live, tmp_path, grid):
    url = f"{live.address}&service=WMTS&request=GetCapabilities"
    check_with_gdal(f"WMTS:{url},layer=test,tilematrixset={grid}", tmp_path)


@pytest.mark.parametrize("version", ["1.3.0", "1.1.1"])
def test_gdal_reads_wms_within_a_pixel(live, tmp_path, version):
    command = [program("gdalinfo"), f"WMS:{live.address}&version={version}"]
    listing = subprocess.run(command, check=True, capture_output=True, text=True, timeout=120)
    (name,) = re.findall(r"SUBDATASET_\d+_NAME=(.*)", listing.stdout)
    check_with_gdal(name + "&format=image/png", tmp_path, "-outsize", "300", "300")


def test_qgis_draws_wms_and_wmts_in_place(live, tmp_path):
    python = program("/usr/bin/python3")
    if not list(Path("/usr/lib/python3/dist-packages").glob("qgis")):
        lacking("python3-qgis is not installed")
    common = "layers=test&styles=default&format=image/png&url="
    wmts = common + quote(f"{live.address}&service=WMTS&request=GetCapabilities", safe="")
    uris = [
        *(f"crs=EPSG:{code}&{common}{quote(live.address, safe='')}" for code in (4547, 4490, 3857)),
        f"crs=EPSG:3857&tileMatrixSet=WebMercatorQuad&{wmts}",
        f"crs=EPSG:4490&tileMatrixSet=CGCS2000Quad&{wmts}",
    ]
    script = Path(__file__).with_name("qgis_render.py")
    environment = {**os.environ, "QT_QPA_PLATFORM": "offscreen", "HOME": str(tmp_path)}
    command = [python, "-I", script, tmp_path, "EPSG:4547", ",".join(map(str, BOX)), *uris]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
    for number in range(len(uris)):
        assert (tmp_path / f"{number}.png").exists(), done.stderr
        assert_colours_meet(pixels((tmp_path / f"{number}.png").read_bytes()), 150, 150)


def test_processes_and_workers_seed_and_export(live, tmp_path):
    live.run("export", "test", tmp_path / "a.mbtiles", "--zoom", "12-16", "--processes", 2)
    check_with_gdal(tmp_path / "a.mbtiles", tmp_path)
    count = len(read_mbtiles(tmp_path / "a.mbtiles")[1])
    live.run("seed", "test", "--zoom", "12-16", "--format", "webp", "--queue")
    cache = live.folder / "data/cache"
    wait_for(lambda: len(list(cache.rglob("*.webp"))) >= count, what="the worker")
    path = tile_at(*moved(WEST + 100, NORTH - 100), 16)[0]
    url = live.address.replace("?", f"/layers/test/tiles/{path}.webp?")
    assert requests.get(url, timeout=30).content == next(cache.rglob(f"{path}.webp")).read_bytes()
