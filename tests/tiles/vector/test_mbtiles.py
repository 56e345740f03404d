import gzip

import mapbox_vector_tile
import morecantile
import pytest
import shapely
from django.core.management import CommandError

from tests.support.maps import read_mbtiles, write_mbtiles
from tests.support.needs import sample
from tests.support.vector_tiles import (
    GEOGRAPHIC,
    MERCATOR,
    features_in,
    in_tile_units,
    names_in,
    tile_path,
)
from tests.tiles.vector.town import TILE

BEIJING = shapely.Point(116.386, 39.931)
WORLD = morecantile.Tile(0, 0, 0)
TILEJSON = "RealSceneService/layers/test/tilejson.json"


@pytest.fixture
def cities(publish):
    return publish(sample("mbtiles/world_cities.mbtiles"), "--class-id", "320100")


def test_capabilities_describe_stored_tiles_and_a_name_narrows_them(get, cities):
    query = {"service": "WVTS", "request": "GetCapabilities", "tileMatrixSet": "CGCS2000Quad"}
    for narrowing in ({}, {"classID": "320100"}, {"entityName": "Cities"}):
        view = get(**query, **narrowing).json()["viewBounds"]
        assert view["left"] < -120 and view["right"] > 170
    centre = get(**query, entityName="beijing").json()["center"]
    assert (centre["x"], centre["y"]) == pytest.approx(BEIJING.coords[0], abs=0.01)


def test_stored_tiles_pass_through(get, cities):
    assert list(cities) == ["WVTS"]
    _metadata, tiles = read_mbtiles(sample("mbtiles/world_cities.mbtiles"))
    reply = get(tile_path(morecantile.Tile(3, 1, 2)), headers={"Accept-Encoding": "gzip"})
    assert reply.content == tiles[2, 3, 2] and reply["Content-Encoding"] == "gzip"
    assert get(tile_path(morecantile.Tile(0, 0, 6))).content == b""
    document = get(TILEJSON).json()
    assert (document["minzoom"], document["maxzoom"]) == (0, 6)
    assert [(each["id"], each["fields"]) for each in document["vector_layers"]] == [
        ("cities", {"name": "String"})
    ]


@pytest.mark.parametrize(
    ("name", "grid", "level"),
    [
        ("WebMercatorQuad", MERCATOR, 8),
        ("CGCS2000Quad", GEOGRAPHIC, 0),
        ("EPSG:4326", GEOGRAPHIC, 4),
    ],
)
def test_other_levels_and_grids_are_cut_again(get, cities, name, grid, level):
    tile = grid.tile(BEIJING.x, BEIJING.y, level)
    found = features_in(get(tile_path(tile), tileMatrixSet=name), "cities")
    (beijing,) = (each["shape"] for each in found if each["properties"]["name"] == "Beijing")
    assert beijing.distance(in_tile_units(BEIJING, tile, grid)) < 12


def test_class_and_name_choose(get, cities):
    query = {"service": "WVTS", "request": "GetTile", "tileMatrix": 0, "tileRow": 0, "tileCol": 0}
    assert len(features_in(get(**query, classID="320000"), "cities")) > 3
    assert get(**query, classID="230101").status_code == 404
    tile = MERCATOR.tile(BEIJING.x, BEIJING.y, 6)
    assert names_in(get(tile_path(tile), entityName="beij"), "cities", "name") == {"Beijing"}
    assert get(tile_path(tile), entityName="paris").content == b""


@pytest.mark.parametrize("listing", [{}, {"json": "{"}, {"json": '{"vector_layers": [1, {}]}'}])
def test_a_plain_file_without_a_list_of_layers(get, publish, tmp_path, listing):
    feature = {"geometry": shapely.box(0, 0, 4096, 2048), "properties": {"名": "湖", "depth": 2}}
    content = mapbox_vector_tile.encode({"name": "水系", "features": [feature]})
    credit = '<img src=x onerror="alert(1)"><a href="/">&copy; 测绘院</a>'
    file = write_mbtiles(
        tmp_path / "a.mbtiles", {(0, 0, 0): content}, attribution=credit, **listing
    )
    publish(file)
    document = get(TILEJSON).json()
    assert document["vector_layers"] == [
        {"id": "水系", "fields": {"名": "String", "depth": "Number"}}
    ]
    assert document["attribution"] == "© 测绘院"
    assert get(tile_path(WORLD)).content == content
    (lake,) = features_in(get(tile_path(morecantile.Tile(1, 2, 2))), "水系")
    assert lake["shape"].bounds == (-64, 0, 4160, 4160)


def test_damaged_tiles_are_refused(publish, tmp_path):
    path = write_mbtiles(tmp_path / "a.mbtiles", {(0, 0, 0): gzip.compress(b"\x1a\x7fshort")})
    with pytest.raises(CommandError, match="damaged"):
        publish(path)


def test_exported_entities_can_be_published_again(get, town, command, publish, tmp_path):
    path = tmp_path / "town.mbtiles"
    command("export", "test", path, "--type", "wvts", "--zoom", "13-14", "--processes", 1)
    publish(path, name="again")
    assert names_in(get(tile_path(TILE, layer="again"))) == names_in(get(tile_path(TILE)))
    assert names_in(get(tile_path(TILE, layer="again"), classID="220000")) == {"东湖路"}
