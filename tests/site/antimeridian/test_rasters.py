"""Imagery and DEMs across 180°. Values say where a cell lies, so a misplaced one shows."""

import morecantile
import numpy as np
import pytest
import rasterio
import shapely
from lxml import etree
from pyproj import Transformer
from rasterio.transform import Affine

from catalog.api.serializers import LayerSerializer
from realscene_site.portal.thumbnails import maps
from tests.support import terrain
from tests.support.downloads import task_of
from tests.support.maps import drawn, map_query, texts
from tests.support.rasters import write_raster
from tiles.seeding.plan import Plan

SIDE = 120
UTM = "EPSG:32760"
MERCATOR_180 = 20_037_508.342789244
# Each sheet's system, west, north and width. All hold 179.7 to 180.3 at 17° S.
LAYOUTS = {
    "utm": [(UTM, 770_000, 8_160_000, 96_000)],
    "pacific": [("EPSG:3832", 3_290_000, -1_860_000, 96_000)],
    "mercator": [("EPSG:3857", MERCATOR_180 - 48_000, -1_870_000, 96_000)],
    "past 180": [("EPSG:4326", 179.5, -16.5, 1)],
    "below -180": [("EPSG:4326", -180.5, -16.5, 1)],
    "sheets": [("EPSG:4326", 179, -16.5, 1), ("EPSG:4326", -180, -16.5, 1)],
    "sheets past 180": [("EPSG:4326", 179, -16.5, 1), ("EPSG:4326", 180, -16.5, 1)],
}
PLACES = [(179.8, -17.0), (179.995, -17.0), (-179.995, -17.0), (-179.8, -17.0)]


def value_at(longitude):
    return 128 + 100 * (np.mod(longitude, 360) - 180)


def write(folder, layout, is_dem=False):
    """Returns the true extent, with longitudes from 0 to 360."""
    edges = []
    for number, (crs, west, north, width) in enumerate(LAYOUTS[layout]):
        move = Transformer.from_crs(crs, 4326, always_xy=True).transform
        size = width / SIDE
        cells = np.meshgrid(*[np.arange(SIDE) + 0.5] * 2)
        values = value_at(move(*Affine(size, 0, west, 0, -size, north) @ tuple(cells))[0])
        values = values.astype("float32") if is_dem else np.stack([values.round()] * 3).astype("u1")
        write_raster(folder / f"sheet{number}.tif", values, crs, west, north, size)
        x, y = move([west, west + width] * 2, [north] * 2 + [north - width] * 2)
        edges += list(zip(np.mod(x, 360), y, strict=True))
    return shapely.MultiPoint(edges).bounds


@pytest.fixture(params=LAYOUTS)
def imagery(request, downloads, publish, tmp_path):
    extent = write(tmp_path / "in", request.param)
    return publish(tmp_path / "in", "--data-type", "dom"), extent


@pytest.fixture(params=LAYOUTS)
def dem(request, downloads, publish, tmp_path):
    write(tmp_path / "in", request.param, is_dem=True)
    return publish(tmp_path / "in", "--data-type", "dem")


def test_each_document_has_the_extent_in_its_own_way(imagery, get, listed_box):
    west, south, east, north = imagery[1]
    written = pytest.approx([west, south, east - 360, north], abs=1e-3)
    assert listed_box() == written
    root = etree.fromstring(get("default/wmts/1.0.0/WMTSCapabilities.xml").content)
    corners = texts(root, "Contents/Layer/WGS84BoundingBox/*")
    assert list(map(float, " ".join(corners).split())) == written
    root = etree.fromstring(get(service="WMS", request="GetCapabilities").content)
    edges = list(map(float, texts(root, "Capability/Layer/Layer/EX_GeographicBoundingBox/*")))
    assert [edges[i] for i in (0, 2, 1, 3)] == written
    box = root.find(".//{*}Layer/{*}Layer/{*}BoundingBox[@CRS='EPSG:3857']")
    expected = np.array([west, east]) * MERCATOR_180 / 180
    assert [float(box.get("minx")), float(box.get("maxx"))] == pytest.approx(expected, abs=100)
    tilejson = get("default/layers/test/tilejson.json", format="png").json()
    assert tilejson["bounds"] == pytest.approx([-180, south, 180, north], abs=1e-3)
    assert tilejson["center"][0] % 360 == pytest.approx((west + east) / 2, abs=1e-3)


def test_tiles_on_both_sides_and_nowhere_else(imagery, get):
    for name, level in (("WebMercatorQuad", 9), ("WorldCRS84Quad", 8), ("WebMercatorQuad", 0)):
        grid = morecantile.tms.get(name)
        for longitude, latitude in [*PLACES, (0.1, -17), (170, -17)] if level else PLACES[:1]:
            tile = grid.tile(longitude, latitude, level)
            path = f"default/layers/test/tiles/{tile.z}/{tile.x}/{tile.y}.png"
            picture = drawn(get(path, tileMatrixSet=name))
            if not level:
                assert not picture[:, 2:-2, 3].any()
                continue
            (left, bottom, right, top), (x, y) = grid.xy_bounds(tile), grid.xy(longitude, latitude)
            pixel = picture[
                int((top - y) / (top - bottom) * 256), int((x - left) / (right - left) * 256)
            ]
            if abs(longitude) > 179:
                assert (pixel[0], pixel[3]) == pytest.approx((value_at(longitude), 255), abs=2)
            else:
                assert not picture[..., 3].any()


def test_maps_in_any_system(imagery, wms, get):
    for srs, box in (
        ("EPSG:4326", (179.7, -17.1, 180.3, -16.9)),
        ("EPSG:4326", (179.7, -17.1, -179.7, -16.9)),
        ("EPSG:4490", (-180.3, -17.1, -179.7, -16.9)),
        ("EPSG:3857", (-MERCATOR_180 - 30_000, -1_930_000, -MERCATOR_180 + 30_000, -1_910_000)),
        ("EPSG:3832", (3_310_000, -1_920_000, 3_370_000, -1_900_000)),
        ("EPSG:32701", (150_000, 8_110_000, 210_000, 8_120_000)),
    ):
        west, south, east, north = box
        x = (
            west
            + (np.arange(200) + 0.5) * ((east - west) % 360 if west > east else east - west) / 200
        )
        move = Transformer.from_crs(srs, 4326, always_xy=True).transform
        expected = value_at(move(x, np.full(200, (south + north) / 2))[0])
        row = wms(box, srs)[100]
        assert (row[:, 3] == 255).all() and np.abs(row[:, 0] - expected).max() < 2, srs
        for column in (10, 190):
            query = map_query(side=200, srs=srs, bbox=",".join(map(str, box)), x=column, y=100)
            reply = get(**query | {"request": "GetFeatureInfo", "query_layers": "test"})
            (feature,) = reply.json()["features"]
            assert feature["properties"]["band1"] == pytest.approx(expected[column], abs=2)
    world = wms((-180, -20, 180, -14), side=1000)[500, :, 3]
    assert world[0] and world[-1] and not world[4:-4].any()


def test_seeding_keeps_to_the_data(imagery):
    layers, (west, south, east, north) = imagery
    grid = morecantile.tms.get("WebMercatorQuad")
    for order, box in (
        ({}, (west, south, east - 360, north)),
        ({"area": "179.9,-17.1,-179.9,-17"}, (179.9, -17.1, -179.9, -17)),
        ({"area": "-179.9,-17.1,-179.8,-17"}, (-179.9, -17.1, -179.8, -17)),
        (
            {"area": shapely.to_geojson(shapely.box(179.9, -17.1, 180.1, -17))},
            (179.9, -17.1, -179.9, -17),
        ),
    ):
        plan = Plan(layers["WMTS"], {"zoom": "0-10", **order})
        tiles = [tile[1:] for number in range(plan.block_count) for tile in plan.block(number)]
        expected = {(tile.z, tile.x, tile.y) for tile in grid.tiles(*box, range(11))}
        assert sorted(tiles) == sorted(expected) and plan.tile_count == len(expected)


def test_downloads_by_area(imagery, downloads):
    in_utm = shapely.box(808_000, 8_110_000, 830_000, 8_120_000)
    for task, low, high in (
        (task_of(shapely.box(179.9, -17.1, 180.1, -17), {"dataType": "002"}), 179.9, 180.1),
        (task_of(shapely.box(-179.9, -17.1, -179.8, -17), {"dataType": "002"}), 180.1, 180.2),
        (
            task_of(None, {"dataType": "002", "boundingBox": [179.9, -17.1, -179.9, -17]}),
            179.9,
            180.1,
        ),
        (task_of(in_utm, {"dataType": "002"}, crs=UTM), 179.892, 180.1),
    ):
        values = []
        for entry in downloads.unpacked(task)[0]["files"]:
            with rasterio.open(downloads.folder / entry["path"]) as cut:
                values += cut.read(1, masked=True).compressed().tolist()
        assert [min(values), max(values)] == pytest.approx(value_at([low, high]), abs=1.5)


def test_terrain_and_values(dem, get, wms):
    listed = terrain.listed_tiles(get("default/layers/test/terrain/layer.json").json())
    level = max(listed)[0]
    assert terrain.tile_at(level, 0.1, -17) not in listed and len(listed) < 400
    for longitude, latitude in PLACES:
        place = terrain.tile_at(level, longitude, latitude)
        assert place in listed
        height = terrain.fetch_tile(get, *place).heights_at(*np.array([[longitude], [latitude]]))
        assert height == pytest.approx(value_at(longitude), abs=1.5)
        query = {"service": "WTTS", "request": "GetValues", "layer": "test", "type": "elevation"}
        value = get(**query, x=longitude, y=latitude).json()["data"]["value"]
        assert value == pytest.approx(value_at(longitude), abs=0.6)
    east, west = (terrain.fetch_tile(get, *terrain.tile_at(level, x, -17)) for x in (179.999, -180))
    on_the_seam = east.heights_at(np.array([180.0]), np.array([-17.0]))
    assert west.heights_at(np.array([-180.0]), np.array([-17.0])) == pytest.approx(
        on_the_seam, abs=0.1
    )
    for box in ((179.7, -17.1, 180.3, -16.9), (-180, -17.1, -179.7, -16.9)):
        assert wms(box)[..., 3].all()


def test_many_small_sheets_are_drawn_from_their_thumbnails(publish, wms, tmp_path):
    for column in range(-20, 20):
        west = 180 + column / 50
        values = np.full((3, 8, 8), round(value_at(west + 0.01)), "uint8")
        for row in range(2):
            place = (west + 180) % 360 - 180, -17 - row / 50, 0.0025
            write_raster(tmp_path / f"in/{column}_{row}.tif", values, "EPSG:4326", *place)
    layers = publish(tmp_path / "in", "--data-type", "dom")
    assert layers["WMS"].source.thumbnails
    row = wms((-180.4, -17.4, -179.6, -16.6), side=40)[20]
    assert np.abs(row[:, 0] - value_at(179.61 + np.arange(40) / 50)).max() <= 2


@pytest.mark.parametrize("west", [0, -180, -360])
def test_a_grid_of_the_world_stays_one(publish, wms, listed_box, tmp_path, west):
    values = np.tile((np.arange(360) + west) % 360 // 2, (3, 180, 1)).astype("uint8")
    publish(
        write_raster(tmp_path / "a.tif", values, "EPSG:4326", west, 90, 1), "--data-type", "dom"
    )
    assert listed_box() == [-180, -90, 180, 90]
    row = wms((-180, -90, 180, 90), side=360)[100, :, 0]
    assert row[[10, 170, 190, 350]] == pytest.approx([95, 175, 5, 85], abs=1)


def test_a_confidential_shift_across_180(downloads, publish, wms, tmp_path):
    values = np.stack([np.tile(value_at(179.5 + (np.arange(100) + 0.5) / 100), (100, 1))] * 3)
    source = write_raster(
        tmp_path / "a.tif", values.round().astype("u1"), "EPSG:4610", 179.5, -16.5, 0.01
    )
    publish(source, "--data-type", "dom", "--option", "datum_shift=10,20,30")
    assert wms((179.7, -17.1, 180.3, -16.9))[100, [0, -1], 0] == pytest.approx([98, 158], abs=2)
    task = task_of(shapely.box(179.9, -17.1, 180.1, -17), {"dataType": "002"})
    with rasterio.open(downloads.only_file(task)) as cut:
        assert cut.bounds == pytest.approx((179.9, -17.1, 180.1, -17), abs=0.011)
        assert cut.read(1)[5, [1, -2]].tolist() == pytest.approx([120, 136], abs=2)


def test_the_portal_and_the_api(publish, superuser, tmp_path):
    write(tmp_path / "in", "sheets", is_dem=True)
    layers = publish(tmp_path / "in", "--data-type", "dem")
    page = superuser.get(f"/admin/catalog/dataset/{layers['WMS'].dataset.pk}/change/")
    assert "179.00000, -17.50000, -179.00000, -16.50000" in page.content.decode()
    assert LayerSerializer().fields["extent"].to_representation(layers["WMS"].extent) == [
        179,
        -17.5,
        -179,
        -16.5,
    ]
    for picture in (maps.pictures(layers["WMS"], (80, 60)), maps.terrain(layers["WTTS"], (80, 60))):
        opacity = np.asarray(picture.convert("RGBA"))[..., 3]
        assert opacity[:, :30].any() and opacity[:, -30:].any()
