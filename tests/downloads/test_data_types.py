"""AddData, GetData and GetDataFile with a real worker, for each data type of B.3."""

import json
import sqlite3

import laspy
import numpy as np
import pyogrio.raw
import pytest
import requests
import shapely
from pyproj import CRS

from tests.support.built_tiles import TO_DEGREES, Glb
from tests.support.clips import assert_cut_from, middle_of
from tests.support.downloads import LiveDownloads, in_degrees, task_of, unpack
from tests.support.live import LiveSite
from tests.support.needs import sample

LAYERS = {
    "buildings": ("entities/suzhou_buildings_gk", "--class-id", "230101"),
    "dom": ("imagery/rgb_nodata_collar.tif",),
    "tdom": ("imagery/drone_rgba.tif", "--data-type", "tdom"),
    "dem": ("dem/fujian_youwuzhen_gk.tif",),
    "dsm": ("dem/texas_4326.tif", "--data-type", "dsm"),
    "tileset": ("3dtiles/marburg_buildings",),
    "oblique": ("osgb/production_5",),
    "i3s": ("i3s/DA12_subset.slpk",),
    "points": ("pointcloud/autzen_trim.laz",),
    "cities": ("mbtiles/world_cities.mbtiles",),
}
PUBLISH = """
from django.core.management import call_command
for arguments in {!r}:
    call_command("publish", *arguments)
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    commands = [
        [str(sample(path)), *options, "--name", name, "--public"]
        for name, (path, *options) in LAYERS.items()
    ]
    with LiveSite(tmp_path_factory.mktemp("types")) as live:
        live.run("shell", "-c", PUBLISH.format(commands))
        live.serve()
        yield live


@pytest.fixture
def fetch(site, tmp_path):
    """The manifest's one item, and its files."""

    def run(area, data_type, **members):
        task = task_of(area, {"dataType": data_type, **members})
        (item,) = unpack(LiveDownloads(site.services).fetch(task), tmp_path)
        return item, [tmp_path / entry["path"] for entry in item["files"]]

    return run


def western_part(site, layer):
    """A triangle over part of a layer's extent."""
    nodes = requests.get(f"{site.services}/CatalogService?request=GetData", timeout=60).json()
    west, south, east, north = next(
        node["boundingBox"] for node in nodes["data"] if node.get("layer") == layer
    )
    return shapely.Polygon([(west, south), (west + 0.45 * (east - west), south), (west, north)])


@pytest.mark.parametrize(
    ("layer", "data_type"), [("dom", "002"), ("tdom", "003"), ("dem", "004"), ("dsm", "005")]
)
def test_rasters_equal_their_source(fetch, layer, data_type):
    source = sample(LAYERS[layer][0])
    shape, crs = middle_of(source)
    _item, (cut,) = fetch(in_degrees(shape, crs), data_type)
    assert_cut_from(cut, source, shape)


@pytest.mark.parametrize("file_format", ["", "GeoJSON", "Shapefile", "CityJSON"])
def test_entities_equal_getentitys_answer(site, fetch, file_format):
    area = western_part(site, "buildings").__geo_interface__
    conditions = {"classId": "230101", "filter": "entityID NOT LIKE '%1'", "spatialRel": "contain"}
    query = {"service": "WGES", "request": "GetEntity", "expectCount": 5000, "entityGeometry": True}
    answer = requests.post(
        f"{site.services}/default", json={**query, **conditions, "geometry": area}, timeout=60
    ).json()["data"]["entityInfo"]
    expected = {
        each["entityProperties"]["entityID"]: shapely.geometry.shape(each["entityGeometry"])
        for each in answer
    }
    assert 50 < len(expected) < 3000

    item, files = fetch(area, "001", format=file_format, **conditions)
    assert (item["entityInfo"]["classID"], item["entityCount"]) == ("230101", len(expected))
    suffix = {"": ".gpkg", "GeoJSON": ".geojson", "Shapefile": ".shp", "CityJSON": ".json"}
    path = next(path for path in files if path.suffix == suffix[file_format])
    if file_format == "CityJSON":
        assert expected.keys() == json.loads(path.read_bytes())["CityObjects"].keys()
        return
    _meta, _ids, shapes, (codes,) = pyogrio.raw.read(path, layer=0, columns=["entityID"])
    assert sorted(codes) == sorted(expected)
    wanted = [expected[code] for code in codes]
    assert shapely.hausdorff_distance(shapely.from_wkb(shapes), wanted).max() < 1e-8


def contents(tile):
    own = [tile] if "content" in tile else []
    return own + [each for child in tile.get("children", ()) for each in contents(child)]


def uri(tile):
    return tile["content"].get("uri") or tile["content"]["url"]


def test_a_tileset_keeps_the_tiles_that_touch_the_area(site, fetch):
    source, area = sample(LAYERS["tileset"][0]), western_part(site, "tileset")
    every = contents(json.loads((source / "tileset.json").read_bytes())["root"])
    touching = {
        uri(tile)
        for tile in every
        if area.intersects(
            shapely.box(*np.degrees(tile["content"]["boundingVolume"]["region"][:4]))
        )
    }
    item, files = fetch(area, "006")
    (root,) = [path for path in files if path.name == "tileset.json"]
    kept = {uri(tile) for tile in contents(json.loads(root.read_bytes())["root"])}
    assert kept == touching and 0 < len(kept) < len(every) and not item["whole"]
    for name in kept:
        assert (root.parent / name).read_bytes() == (source / name).read_bytes()


def test_oblique_photography_comes_as_a_tileset_that_loads(site, fetch):
    area = western_part(site, "oblique")
    _item, files = fetch(area, "006")
    root = min((path for path in files if path.suffix == ".json"), key=lambda path: len(path.parts))
    for tileset in (path for path in files if path.suffix == ".json"):
        for tile in contents(json.loads(tileset.read_bytes())["root"]):
            assert (tileset.parent / requests.utils.unquote(uri(tile))).resolve() in files
    assert all(Glb(path).primitives for path in files if path.suffix == ".glb")
    origin = json.loads(root.read_bytes())["root"]["transform"][12:15]
    assert area.distance(shapely.Point(TO_DEGREES.transform(*origin)[:2])) < 0.05


def test_a_format_that_cannot_be_cut_is_whole(site, fetch):
    item, (package,) = fetch(western_part(site, "i3s"), "006")
    assert item["whole"] and package.read_bytes() == sample(LAYERS["i3s"][0]).read_bytes()


def test_a_point_cloud_holds_exactly_the_points_inside(fetch):
    source = laspy.read(sample(LAYERS["points"][0]))
    crs = CRS(source.header.parse_crs())
    shape = shapely.Point(np.mean(source.x), np.mean(source.y)).buffer(150.123, quad_segs=2)
    item, (path,) = fetch(in_degrees(shape, crs), "007")
    cut = laspy.read(path)
    expected = source.points.array[shapely.contains_xy(shape, source.x, source.y)]
    assert cut.header.are_points_compressed and item["pointCount"] == len(expected) > 1000
    assert np.array_equal(cut.points.array, expected)


def test_vector_mbtiles_are_chosen_by_area_and_not_by_class(site, fetch):
    europe = shapely.box(0.1, 41, 22, 55)
    item, (path,) = fetch(europe, "001")
    with sqlite3.connect(path) as tiles:
        assert 0 < tiles.execute("SELECT count(*) FROM tiles").fetchone()[0] < 40
    assert item["layer"] == "cities"
    with pytest.raises(AssertionError, match="没有数据"):
        fetch(europe, "001", classId="230101")
