"""Entities across 180°."""

import json

import morecantile
import numpy as np
import pyogrio.raw
import pytest
import shapely
from pyproj import Transformer

from catalog.progress import Progress
from entities import adjacency
from tests.support.downloads import task_of
from tests.support.maps import map_query
from tests.support.vector_tiles import names_in, tile_path, write_entities

pytestmark = pytest.mark.databases

UTM = "EPSG:32660"
SQUARE = shapely.box(800_000, 1_000_000, 900_000, 1_100_000)
CODE = "230100"


def write_shapes(path, shapes, crs):
    names = np.array([f"n{number}" for number in range(len(shapes))], object)
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), [names], ["name"], geometry_type="Unknown", crs=crs
    )
    return path


def leaping(west, south, east, north):
    return shapely.Polygon([(west, south), (east, south), (east, north), (west, north)])


SOURCES = {
    "utm": ([SQUARE], UTM, (179.7287, 9.0285, -179.3533, 9.9399)),
    "past 180": ([shapely.box(179.7, 9, 180.6, 10)], "EPSG:4326", (179.7, 9, -179.4, 10)),
    "below -180": ([shapely.box(-180.3, 9, -179.4, 10)], "EPSG:4326", (179.7, 9, -179.4, 10)),
    "leaping": ([leaping(179.7, 9, -179.4, 10)], "EPSG:4326", (179.7, 9, -179.4, 10)),
    "apart": (
        [shapely.box(179.7, 9, 180, 10), shapely.box(-180, 9, -179.4, 10)],
        "EPSG:4326",
        (179.7, 9, -179.4, 10),
    ),
}


@pytest.fixture(params=SOURCES)
def extent(request, downloads, publish, tmp_path):
    shapes, crs, extent = SOURCES[request.param]
    publish(write_shapes(tmp_path / "a.gpkg", shapes, crs), "--types", "wges,wvts,wms")
    return extent


def test_queries_match_on_either_side(extent, found, listed_box, entities):
    assert listed_box() == pytest.approx(extent, abs=1e-3)
    for box in ("179.9,9.2,179.95,9.5", "-179.9,9.2,-179.8,9.5", "180.1,9.2,180.2,9.5"):
        assert len(found(bbox=box)) == 1, box
    assert len(found(bbox="179.9,9.2,-179.9,9.5")) == len(entities())
    assert len(found(bbox="820000,1020000,880000,1030000", crs=UTM)) == len(entities())
    for box in ("0,9.2,1,9.5", "-179,9.2,179,9.5", "179.9,20,-179.9,21"):
        assert not found(bbox=box), box
    point = {"type": "Point", "coordinates": [-179.2, 9.5]}
    assert found(geometry=point, distance=30_000) and not found(geometry=point, distance=5000)
    assert all(shapely.box(-180, 8, 180, 11).covers(each["shape"]) for each in entities())
    assert sum(each["shape"].area for each in entities()) == pytest.approx(0.86, abs=0.05)


def test_tiles_and_maps(extent, get, wms):
    grid = morecantile.tms.get("WebMercatorQuad")
    for longitude, is_shown in ((179.9, True), (-179.9, True), (0.1, False), (-178, False)):
        reply = get(tile_path(grid.tile(longitude, 9.5, 9)))
        assert bool(reply.content and names_in(reply)) == is_shown
    for srs, box in (
        ("EPSG:4326", (179.8, 9.2, 180.2, 9.8)),
        ("EPSG:4326", (-180.2, 9.2, -179.8, 9.8)),
        ("EPSG:3832", (3_320_000, 1_030_000, 3_360_000, 1_080_000)),
        (UTM, (810_000, 1_020_000, 860_000, 1_080_000)),
    ):
        alpha = wms(box, srs)[100, :, 3]
        assert alpha.all() and alpha[10] == alpha[190]
        for column in (10, 190):
            query = map_query(side=200, srs=srs, bbox=",".join(map(str, box)), x=column, y=100)
            reply = get(**query | {"request": "GetFeatureInfo", "query_layers": "test"})
            assert len(reply.json()["features"]) == 1
    assert not wms((-180, 8, 180, 11), side=720)[360, 6:-6, 3].any()


def test_downloads(extent, downloads, entities):
    detail = {"dataType": "001", "boundingBox": [179.9, 9.2, -179.9, 9.5], "format": "GeoJSON"}
    document = json.loads(downloads.only_file(task_of(None, detail)).read_bytes())
    assert len(document["features"]) == len(entities())


def test_a_shape_comes_back_whole_in_its_own_system(publish, ask, tmp_path):
    holed = SQUARE - shapely.box(860_000, 1_040_000, 870_000, 1_050_000)
    line = shapely.LineString([(800_000, 1e6, 5), (900_000, 1.1e6, 9)])
    publish(write_shapes(tmp_path / "a.gpkg", [holed], UTM), "--types", "wges")
    publish(write_shapes(tmp_path / "b.gpkg", [line], UTM), "--types", "wges", name="line")
    for layer, source in (("test", holed), ("line", line)):
        (item,) = ask(layer=layer, entityGeometry=True, crs=UTM)["data"]["entityInfo"]
        shape = shapely.geometry.shape(item["entityGeometry"])
        assert (shape.geom_type, shape.has_z) == (source.geom_type, source.has_z)
        assert shape.is_valid and shape.hausdorff_distance(source) < 0.01


def test_points_on_either_side(command, publish, listed_box, found, tmp_path):
    source = tmp_path / "a.csv"
    source.write_text("name,longitude,latitude\na,179.5,-17\nb,180.5,-16\nc,-179.8,-16.5\n")
    (planned,) = json.loads(command("inspect", source, "--json"))["datasets"]
    assert planned["extent"] == pytest.approx([179.5, -17, -179.5, -16])
    publish(source, "--types", "wges")
    assert listed_box() == pytest.approx([179.5, -17, -179.5, -16])
    assert {each["entityName"] for each in found(bbox="-180,-18,-179,-15").values()} == {"b", "c"}


def test_a_leap_is_reported(publish, tmp_path):
    source = write_entities(tmp_path / "a.geojson", (leaping(179.7, 9, -179.4, 10), CODE, "a"))
    warnings = publish(source, "--types", "wges")["WGES"].dataset.warnings
    assert any("across 180°" in each for each in warnings)


def test_neighbours_across_the_meridian(publish, tmp_path):
    halves = shapely.box(179.9, 9, 180, 10), shapely.box(-180, 9, -179.9, 10)
    source = write_entities(tmp_path / "a.geojson", *((each, CODE, "a") for each in halves))
    dataset = publish(source, "--types", "wges")["WGES"].dataset
    pairs = set(adjacency.pairs(dataset.pk, [[0, 2**52]], Progress()))
    assert {frozenset(pair) for pair in pairs} == {frozenset({"E0", "E1"})}


def test_the_world_stays_as_it_is(publish, entities, listed_box, tmp_path):
    shapes = [
        shapely.box(-180, -90, 180, -70),
        shapely.box(-179, -60, 179, 60),
        shapely.MultiPolygon(
            [shapely.box(30, 50, 180 + 6e-14, 70), shapely.box(-180, 65, -170, 69)]
        ),
        shapely.MultiPolygon([shapely.box(177, -18, 180, -16), shapely.box(-180, -17, -179, -16)]),
        shapely.LineString([(-180, 0), (180, 0)]),
    ]
    publish(write_shapes(tmp_path / "a.gpkg", shapes, "EPSG:4326"), "--types", "wges")
    assert listed_box() == [-180, -90, 180, 70]
    for stored, shape in zip(entities(), shapes, strict=True):
        assert stored["shape"].normalize().equals_exact(shape.normalize(), 1e-7)


@pytest.mark.parametrize(
    ("crs", "shape"),
    [
        ("EPSG:3031", shapely.Point(300_000, 10_000).buffer(1e6, quad_segs=3)),
        ("EPSG:3395", shapely.box(-19e6, 0, 19e6, 1e6)),
    ],
    ids=["round a pole", "a world map"],
)
def test_projected_shapes_that_really_go_round(publish, entities, tmp_path, crs, shape):
    publish(write_shapes(tmp_path / "a.gpkg", [shape], crs), "--types", "wges")
    move = Transformer.from_crs(crs, 4326, always_xy=True).transform
    expected = shapely.transform(shape, move, interleaved=False)
    (stored,) = entities()
    assert stored["shape"].bounds == pytest.approx(expected.bounds, abs=1e-6)
    assert stored["shape"].area == pytest.approx(shapely.make_valid(expected).area)
