import gzip
import json
import shutil
import subprocess

import mapbox_vector_tile
import numpy as np
import pytest
import rasterio
from django.core.management.base import CommandError

from tests.support.maps import (
    BLUE,
    RED,
    colour,
    drawn,
    map_query,
    moved,
    png,
    read_mbtiles,
    tile_at,
)
from tests.support.needs import program
from tests.support.rasters import pixels
from tests.tiles.caches import made
from tests.tiles.caches.made import GEOGRAPHIC, MERCATOR, TIANDITU, error_of_map, pyramid

TILES = "default/layers/test/tiles"
WMTS = "default/wmts/test/default"
PERTH = (115.83, -31.97, 115.88, -31.93)


def warnings_of(layers):
    return " ".join(next(iter(layers.values())).dataset.facts.warnings)


@pytest.mark.parametrize("path", ["{z}/{x}/{y}", "{z}/{x}/{s}", "{z}/{y}/{x}", "L{z}/{s}/{x}"])
@pytest.mark.parametrize(
    ("grid", "name"), [(MERCATOR, "w"), (TIANDITU, "c"), (GEOGRAPHIC, "CGCS2000Quad")]
)
def test_a_bare_folder_is_placed_and_passed_through(publish, get, tmp_path, grid, name, path):
    tiles = pyramid(grid)
    layers = publish(made.write_folder(tmp_path / "影像 瓦片", tiles, path + ".PNG", grid))
    for (z, x, y), content in tiles.items():
        assert get(f"{WMTS}/{name}/{z}/{y}/{x}.png").content == content
    assert error_of_map(get) < 2
    assert layers["WMS"].extent == pytest.approx(made.WUHAN, abs=0.023)
    # Pictures cannot tell the grid, though numbers past 2^z can.
    assert ("longitude 114.3" in warnings_of(layers)) == (grid != GEOGRAPHIC)


@pytest.mark.parametrize("levels", [(14,), (13, 14)])
@pytest.mark.parametrize("row", ["y", "s"])
def test_the_pictures_outweigh_china(publish, get, tmp_path, row, levels):
    """With its rows reversed, Perth would lie by the Yangtze."""
    tiles = pyramid(levels=levels, area=PERTH)
    folder = made.write_folder(tmp_path / "a", tiles, "{z}/{x}/{" + row + "}.png")
    assert warnings_of(publish(folder, "--option", "grid=WebMercatorQuad")) == ""
    assert error_of_map(get, "EPSG:3857", PERTH) < 2


def test_clear_margins_that_match_are_no_evidence(publish, get, tmp_path):
    strip = pyramid(levels=[14], area=(114.2, 30.53, 114.33, 30.55))
    tiles = {place: pixels(content).copy() for place, content in strip.items()}
    top = min(y for _z, _x, y in tiles)
    for (_z, _x, y), picture in tiles.items():
        picture[slice(0, 99) if y == top else slice(-99, None)] = 0
    tiles = {place: made.encoded(picture) for place, picture in tiles.items()}
    publish(made.write_folder(tmp_path / "a", tiles))
    (z, x, y), content = min(tiles.items())
    assert get(f"{TILES}/{z}/{x}/{y}.png").content == content


def test_a_guess_is_told_and_options_settle_it(publish, tmp_path):
    folder = made.write(tmp_path / "a", {"10/837/603.png": png(RED)})
    guessed = publish(folder)
    assert guessed["WMS"].extent.centre == pytest.approx((114.43, 30.6), abs=0.01)
    assert "rows=tms" in warnings_of(guessed)
    options = ("grid=WebMercatorQuad", "rows=xyz", "order=zxy")
    stated = publish(folder, *(f"--option={each}" for each in options), name="south")
    assert stated["WMS"].extent.centre == pytest.approx((114.43, -30.6), abs=0.01)
    assert warnings_of(stated) == ""
    with pytest.raises(CommandError, match="outside the grid"):
        publish(folder, "--option", "grid=CGCS2000Quad", "--crs", "EPSG:3857", name="b")
    with pytest.raises(CommandError, match="origin and resolutions"):
        publish(folder, "--crs", "EPSG:4547", name="b")


@pytest.mark.parametrize(("scheme", "warns"), [("xyz", False), ("tms", True)])
def test_stated_bounds_outweigh_a_stated_scheme(publish, get, tmp_path, scheme, warns):
    metadata = {"minzoom": "10", "bounds": "114.3,-30.7,114.5,-30.5", "attribution": "某市测绘院"}
    text = json.dumps(metadata | {"scheme": scheme}, ensure_ascii=False).encode("gbk")
    layers = publish(made.write(tmp_path, {"10/837/603.png": png(RED), "metadata.json": text}))
    assert layers["WMS"].extent == pytest.approx((114.3, -30.7, 114.5, -30.5))
    assert ("disagrees" in warnings_of(layers), bool(warnings_of(layers))) == (warns, warns)
    assert get("default/layers/test/tilejson.json").json()["attribution"] == "某市测绘院"


def test_the_page_that_qgis_writes(publish, tmp_path):
    page = "L.tileLayer('file:///D:/瓦片/{z}/{x}/{y}.png', {\n minZoom: 10,\n tms: false,\n})"
    layers = publish(made.write(tmp_path, {"10/837/603.png": png(RED), "地图.html": page}))
    assert (layers["WMS"].extent.north < 0, warnings_of(layers)) == (True, "")


@pytest.fixture(scope="module")
def sheet(tmp_path_factory):
    path, box = tmp_path_factory.mktemp("sheet") / "a.tif", (526000, 3377000, 533000, 3384000)
    transform = rasterio.transform.from_bounds(*box, 700, 700)
    values = made.seen("EPSG:4547", box, 700).round().astype("uint8")
    profile = {"width": 700, "height": 700, "count": 3, "dtype": "uint8", "crs": "EPSG:4547"}
    with rasterio.open(path, "w", transform=transform, **profile) as raster:
        raster.write(values.transpose(2, 0, 1))
    return path


@pytest.mark.parametrize(
    "flags",
    [
        "-z 13-14",
        "-z 13-14 --xyz",
        "-z 13-14 --xyz -w none",
        "-z 12-13 --tilesize 512",
        "-z 13-14 -w none --tiledriver WEBP --webp-quality 95",
        "-z 13-14 -p geodetic",
        "-z 13-14 -p geodetic -w none",
        "-z 13-14 -p geodetic --xyz",
        "-z 13-14 -p geodetic --xyz -w none",
        "-z 12-13 -p geodetic --tmscompatible",
        "-z 12-13 -p geodetic --tmscompatible --xyz",
        "-p raster",
        "-p raster --xyz",
    ],
)
def test_what_gdal2tiles_writes(publish, get, tmp_path, sheet, flags):
    tool = [program("gdal2tiles.py"), "-q", "-r", "bilinear", *flags.split(), sheet, tmp_path / "t"]
    subprocess.run(tool, check=True, env={"PATH": "/usr/bin:/bin"})
    layers = publish(tmp_path / "t")
    # gdal2tiles itself is off by up to a pixel of 10 m.
    assert error_of_map(get) < 10
    is_bare = "--xyz -w none" in flags
    assert bool(warnings_of(layers)) == is_bare
    (west, east), (south, north) = moved((526000, 533000), (3377000, 3384000))
    slack = 0.03 if is_bare else 0.001
    assert layers["WMS"].extent == pytest.approx((west, south, east, north), abs=slack)


def test_mixed_pictures_under_one_suffix(publish, get, tmp_path):
    tiles = pyramid(levels=[14], suffix="jpg") | dict([min(pyramid(levels=[14]).items())])
    layer = publish(made.write_folder(tmp_path / "a", tiles))["WMTS"]
    assert layer.dataset.facts.format == "XYZ (jpg, png)"
    for (z, x, y), content in tiles.items():
        suffix = "png" if content.startswith(b"\x89") else "jpg"
        assert get(f"{TILES}/{z}/{x}/{y}.{suffix}").content == content
        assert np.abs(drawn(get(f"{TILES}/{z}/{x}/{y}.png")) - pixels(content)).max() <= 1


def test_large_tiles(publish, get, tmp_path):
    tiles = pyramid(levels=[13], side=512)
    publish(made.write_folder(tmp_path / "a", tiles))
    (z, x, y), content = min(tiles.items())
    assert get(f"{TILES}/{z}/{x}/{y}.png").content == content
    tilejson = get("default/layers/test/tilejson.json").json()
    assert (tilejson["tileSize"], tilejson["maxzoom"]) == (512, 13)
    assert error_of_map(get) < 2


def test_a_coarse_world_shows_around_a_fine_city(publish, get, tmp_path):
    world = {(2, x, y): png(BLUE) for x in range(4) for y in range(4)}
    city, _pixel = tile_at(114.3, 30.55, 12)
    folder = made.write(made.write_folder(tmp_path / "a", world), {f"{city}.png": png(RED)})
    assert publish(folder)["WMS"].extent == pytest.approx((-180, -85.05113, 180, 85.05113))
    picture = drawn(get(**map_query(srs="EPSG:4326", bbox="114.0,30.25,114.6,30.85", side=600)))
    assert [colour(picture, *at) for at in ((300, 300), (9, 9))] == [RED, BLUE]
    assert colour(drawn(get(f"{TILES}/{tile_at(2, 48, 14)[0]}.png")), 9, 9) == BLUE


def test_what_is_left_out_or_damaged_is_told(publish, get, tmp_path):
    tiles = pyramid()
    z, x, y = max(tiles)
    odd = {f"{z}/{x}/{y}.jpg": png(RED), "13/99999/5.png": png(RED), "13/6696/3300.png": "<html>"}
    told = warnings_of(publish(made.write(made.write_folder(tmp_path / "a", tiles), odd)))
    assert all(name in told for name in odd)
    assert get(f"{TILES}/{z}/{x}/{y}.png").content == tiles[z, x, y]


def test_only_the_datasets_files_are_served(publish, get, imports, tmp_path):
    tiles = pyramid()
    (z, x, y), secret = max(tiles), made.write(tmp_path, {"secret.png": png(RED)}) / "secret.png"
    folder = made.write_folder(imports / "a", tiles)
    (folder / f"{z}/{x}/{y}.png").unlink()
    (folder / f"{z}/{x}/{y}.png").symlink_to(secret)
    dataset = publish(folder)["WMTS"].dataset
    assert colour(drawn(get(f"{TILES}/{z}/{x}/{y}.png")), 5, 5) not in (RED, None)
    assert not list(dataset.folder.rglob("*.png"))


def test_a_copy_outlives_its_source_and_is_seeded_and_exported(publish, command, tmp_path):
    tiles = pyramid()
    publish(made.write_folder(tmp_path / "a", tiles, "{z}/{x}/{s}.png"))
    shutil.rmtree(tmp_path / "a")
    command("seed", "test", "--grid", "c", "--zoom", "12", "--processes", "1")
    command("export", "test", tmp_path / "out.mbtiles", "--zoom", "13-14", "--processes", "1")
    expected = {(z, x, 2**z - 1 - y): content for (z, x, y), content in tiles.items()}
    assert read_mbtiles(tmp_path / "out.mbtiles")[1] == expected


def test_two_caches_are_not_one_layer(publish, tmp_path):
    for name in ("影像", "注记"):
        made.write_folder(tmp_path / name, pyramid())
    dataset = publish(tmp_path / "影像", tmp_path / "注记")["WMTS"].dataset
    assert {file.relative_to(tmp_path).parts[0] for file in dataset.source.files} == {"影像"}
    assert any("Left out: 注记" in warning for warning in dataset.facts.warnings)


WELLS = mapbox_vector_tile.encode(
    {"name": "wells", "features": [{"geometry": "POINT (100 100)", "properties": {"name": "古井"}}]}
)


@pytest.mark.parametrize(
    ("path", "content"), [("420.pbf", gzip.compress(WELLS)), ("603.mvt", WELLS)]
)
def test_vector_tiles(publish, get, tmp_path, path, content):
    layers = publish(made.write(tmp_path / "a", {f"10/837/{path}": content}))
    assert (list(layers), "latitude 30.6" in warnings_of(layers)) == (["WVTS"], True)
    assert get(f"{TILES}/10/837/420.mvt").content == WELLS
    (well,) = mapbox_vector_tile.decode(get(f"{TILES}/11/1674/841.mvt").content)["wells"][
        "features"
    ]
    assert (well["geometry"]["coordinates"], well["properties"]) == ([200, 200], {"name": "古井"})


@pytest.mark.parametrize("scheme", [[], ["-dsco", "TILING_SCHEME=EPSG:4326,-180,90,180"]])
def test_vector_tiles_from_gdal(publish, get, tmp_path, scheme):
    line = {"type": "LineString", "coordinates": [PERTH[:2], PERTH[2:]]}
    made.write(tmp_path, {"roads.geojson": json.dumps(line)})
    tool = [program("ogr2ogr"), "-f", "MVT", tmp_path / "a", tmp_path / "roads.geojson"]
    subprocess.run([*tool, "-dsco", "MAXZOOM=10", *scheme], check=True)
    layers = publish(tmp_path / "a")
    assert (layers["WVTS"].extent, warnings_of(layers)) == (pytest.approx(PERTH), "")
    assert get("default/layers/test/tilejson.json").json()["vector_layers"][0]["id"] == "roads"
    tile = get(f"{TILES}/{tile_at(115.855, -31.95, 10)[0]}.mvt").content
    assert mapbox_vector_tile.decode(tile)["roads"]["features"]


def test_an_error_page_among_vector_tiles_is_named(publish, tmp_path):
    made.write(tmp_path, {"10/837/420.pbf": WELLS, "10/837/421.pbf": "<html>"})
    with pytest.raises(CommandError, match=r"10/837/421\.pbf is not a vector tile"):
        publish(tmp_path)
