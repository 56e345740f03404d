import gzip
import json
import subprocess

import morecantile
import numpy as np
import pytest
import shapely
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lxml import etree

from entities.models import Entity
from realscene_core.crs import Bounds
from tests.entities.test_admin import submit
from tests.entities.town import write as write_town
from tests.support.maps import drawn, moved
from tests.support.needs import program, sample
from tests.support.strategies import json_values
from tests.support.vector_tiles import (
    GEOGRAPHIC,
    MERCATOR,
    decode,
    features_in,
    in_tile_units,
    names_in,
    restyle,
    tile_path,
    write_entities,
)
from tests.tiles.vector.town import HOUSE, TILE, TOWER, TOWN, WELL, placed
from tiles.models import CustomGrid
from tiles.vector import capabilities

pytestmark = pytest.mark.databases

GET_TILE = {
    "service": "WVTS",
    "request": "GetTile",
    "format": "mvt",
    "tilematrix": TILE.z,
    "tilerow": TILE.y,
    "tilecol": TILE.x,
}
CAPABILITIES = {"service": "WVTS", "request": "GetCapabilities"}
TABLE_30 = {
    "viewBounds": dict,
    "viewer": dict,
    "distanceUnit": str,
    "tileversion": str,
    "minVisibleTextSize": float,
    "coordUnit": str,
    "scale": str,
    "antialias": bool,
    "prjCoordSys": dict,
    "center": dict,
}


def test_annex_a_requests(get, town):
    query = {"classID": "230101", "entityName": "jzw_fw", "version": "1.0.0"}
    document = get(**CAPABILITIES, **query).json()
    assert {name: type(document[name]) for name in TABLE_30} == TABLE_30
    corners = [document["viewBounds"][edge] for edge in ("left", "bottom", "right", "top")]
    assert corners == pytest.approx(in_metres(HOUSE.bounds))
    assert document["layers"][0]["empty"]
    reply = get(**GET_TILE | query | {"tilematrix": 2, "tilerow": 0, "tilecol": 0}, style="default")
    assert (reply.status_code, reply["Content-Type"], reply.content) == (
        200,
        "application/mvt",
        b"",
    )


def test_scale_and_centre_are_annex_as_for_its_bounds():
    box = Bounds(114.2541394643629, 30.59055640958086, 114.26616221806368, 30.602579163281657)
    view = capabilities.view_of(box)
    assert float(view["scale"]) == pytest.approx(0.000050608945414605056, rel=1e-6)
    assert view["center"] == pytest.approx({"x": 114.26015084121329, "y": 30.596567786431258})


def test_capabilities_lead_to_the_tiles_and_come_as_xml(get, client, town):
    (layer,) = get(**CAPABILITIES, entityName="东湖").json()["layers"]
    reply = client.get(layer["tileUrl"].format(z=TILE.z, x=TILE.x, y=TILE.y))
    assert names_in(reply) == {"东湖小区", "东湖路"}
    root = etree.fromstring(get(**CAPABILITIES, outputFormat="xml").content)
    assert float(root.findtext("viewBounds/top")) == pytest.approx(in_metres(TOWER.bounds)[3])


def in_metres(box):
    return [*MERCATOR.xy(*box[:2]), *MERCATOR.xy(*box[2:])]


def view_bounds(document):
    return [document["viewBounds"][edge] for edge in ("left", "bottom", "right", "top")]


@pytest.mark.parametrize(
    ("query", "grid", "code", "unit"),
    [
        ({}, MERCATOR, 3857, "meter"),
        ({"tileMatrixSet": "CGCS2000Quad"}, GEOGRAPHIC, 4490, "degree"),
    ],
)
def test_table_30_leads_to_a_tile_with_the_entity(get, town, query, grid, code, unit):
    query = {"classID": "240100", **query}
    document = get(**CAPABILITIES, **query).json()
    assert (document["prjCoordSys"]["epsgCode"], document["coordUnit"]) == (code, unit)
    left, _bottom, _right, top = grid.xy_bbox
    span = grid.matrix(12).cellSize * 256
    assert document["tileGrid"]["resolutions"][12] * 256 == pytest.approx(span)
    column, row = (document["center"]["x"] - left) // span, (top - document["center"]["y"]) // span
    tile = {"tilematrix": 12, "tilecol": int(column), "tilerow": int(row)}
    assert names_in(get(**GET_TILE | tile | query)) == {"古井"}


def test_table_30_describes_a_gauss_kruger_grid(get, town):
    east, north = moved(WELL.x, WELL.y, "EPSG:4547", "EPSG:4326")
    box = {"west": east - 9000, "south": north - 9000, "east": east + 9000, "north": north + 9000}
    CustomGrid.objects.create(name="gk", crs="EPSG:4547", **box)
    document = get(**CAPABILITIES, classID="240100", tileMatrixSet="gk").json()
    system = document["prjCoordSys"]
    assert document["center"] == pytest.approx({"x": east, "y": north}, abs=0.01)
    assert (system["epsgCode"], system["projectionParam"]["centralMeridian"]) == (4547, 114)
    assert system["coordSystem"]["datum"]["name"] == "D_China_2000"


def test_a_name_narrows_the_view(get, town):
    document = get(**CAPABILITIES, entityName="tower").json()
    assert view_bounds(document) == pytest.approx(in_metres(TOWER.bounds), abs=0.01)


@pytest.mark.parametrize("query", [{}, {"classID": "230101"}, {"classID": "230000"}])
def test_a_classs_name_finds_the_class(get, publish, town, tmp_path, query):
    publish(write_town(tmp_path / "named"), "--types", "wvts", name="named")
    query = {"entityName": "普通房屋", **query}
    document = get(**CAPABILITIES, **query).json()
    assert [layer["name"] for layer in document["layers"]] == ["named"]
    houses = (114.3, 30.5495, 114.311, 30.551)
    assert view_bounds(document) == pytest.approx(in_metres(houses), abs=0.01)
    reply = get(tile_path(MERCATOR.tile(114.305, 30.55, 10), layer="named"), **query)
    assert names_in(reply, "named") == {"长安街5号楼", "50%_off"}


@pytest.mark.parametrize(
    ("name", "grid", "shift"),
    [("WebMercatorQuad", MERCATOR, 0), ("CGCS2000Quad", GEOGRAPHIC, 0), ("c", GEOGRAPHIC, 1)],
)
def test_features_lie_where_they_should_on_each_grid(get, town, name, grid, shift):
    tile = grid.tile(*WELL.coords[0], 11)
    reply = get(tile_path(tile._replace(z=tile.z + shift)), tileMatrixSet=name)
    found = {each["properties"]["entityID"]: each["shape"] for each in features_in(reply)}
    for number, (shape, *_rest) in enumerate(TOWN):
        expected = in_tile_units(shape, tile, grid)
        assert found[f"E{number}"].hausdorff_distance(expected) < 0.75


def test_a_gauss_kruger_grid_from_the_admin(get, publish, tmp_path):
    world = (shapely.box(-180, -80, 180, 80).segmentize(1), "1", "world")
    publish(write_entities(tmp_path / "a.geojson", TOWN[3], world), "--types", "wvts")
    east, north = moved(WELL.x, WELL.y, "EPSG:4547", "EPSG:4326")
    box = {"west": east - 1000, "south": north - 3096, "east": east + 3096, "north": north + 1000}
    CustomGrid.objects.create(name="gk", crs="EPSG:4547", **box)
    area, well = features_in(get(tile_path(morecantile.Tile(0, 0, 0)), tileMatrixSet="gk"))
    assert well["shape"] == shapely.Point(1000, 1000)
    assert area["shape"].equals(shapely.box(-64, -64, 4160, 4160))
    assert get("RealSceneService/layers/test/style.json", tileMatrixSet="gk").status_code == 400


def test_solids_give_their_footprints(get, publish):
    layer = publish(sample("entities/cityjson/delft.city.json"), "--types", "wvts")["WVTS"]
    found = features_in(get(tile_path(MERCATOR.tile(*layer.extent.centre, 12))))
    assert len({each["properties"]["entityID"] for each in found}) > 500
    assert all(each["shape"].is_valid and each["shape"].area for each in found)


def test_properties_and_their_description(get, town):
    found = [each["properties"] for each in features_in(get(tile_path(TILE)))]
    assert {"entityID": "E2", "entityName": "东湖路", "classID": "220300"} in found
    identity = {"entityID": "E1", "entityName": "Tower <b>", "classID": "230102"}
    assert identity | {"height": 90.0, "floors": 30, "listed": True} in found
    document = get("RealSceneService/layers/test/tilejson.json").json()
    (layer,) = document["vector_layers"]
    assert layer["id"] == "test" and document["tiles"][0].endswith("/{z}/{x}/{y}.mvt")
    types = [layer["fields"][name] for name in ("classID", "height", "floors", "listed")]
    assert types == ["String", "Number", "Number", "Boolean"]
    restyle(town["WVTS"], attributes=["height"])
    keys = {key for each in features_in(get(tile_path(TILE))) for key in each["properties"]}
    assert keys == {*identity, "height"}


def test_classes_and_names_choose_from_a_warm_cache(get, town):
    for query, expected in 2 * [
        ({"classID": "230101"}, {"东湖小区"}),
        ({"classID": "230000"}, {"东湖小区", "Tower <b>"}),
        ({"classID": "230102,240100"}, {"Tower <b>", "古井"}),
        ({"classID": "230000", "entityName": "tOWer"}, {"Tower <b>"}),
        ({"layer": "test", "entityName": "东湖"}, {"东湖小区", "东湖路"}),
        ({"layer": "test", "entityName": "%"}, set()),
        ({"layer": "test", "classID": "999"}, set()),
    ]:
        assert names_in(get(**GET_TILE, **query)) == expected, query


def test_a_class_spans_only_the_layers_that_the_caller_may_see(
    get, town, town_file, publish, make_token
):
    for name in ("secret", "other"):
        publish(town_file, "--types", "wvts", name=name, public=False)
    whole, narrow = make_token(), make_token("--layer", "other", user="second")
    expected = {whole: {"test", "secret", "other"}, narrow: {"test", "other"}, "": {"test"}}
    tags = set()
    for token in 2 * list(expected):
        reply = get(**GET_TILE, classID="230101", token=token)
        assert set(decode(reply.content)) == expected[token]
        listed = get(**CAPABILITIES, classID="230101", token=token).json()["layers"]
        assert {each["name"] for each in listed} == expected[token]
        tags.add(reply["ETag"])
    assert len(tags) == 3
    for path in (tile_path(TILE, layer="secret"), "RealSceneService/layers/secret/style.json"):
        assert [get(path, token=token).status_code for token in expected] == [200, 403, 401]
    style = get("RealSceneService/layers/secret/style.json", token=whole).json()
    assert style["sources"]["secret"]["tiles"][0].endswith(f"token={whole}")


def test_formats_and_compression(get, town):
    plain = get(tile_path(TILE, "pbf"))
    packed = get(tile_path(TILE), headers={"Accept-Encoding": "gzip"})
    assert plain["Content-Type"] == "application/x-protobuf" and "Content-Encoding" not in plain
    assert (packed["Content-Type"], packed["Content-Encoding"]) == ("application/mvt", "gzip")
    assert gzip.decompress(packed.content) == plain.content
    assert get(tile_path(TILE, "pbf"), headers={"If-None-Match": plain["ETag"]}).status_code == 304


def test_a_renamed_layer_renames_the_layer_in_its_tiles(get, town):
    assert set(decode(get(tile_path(TILE)).content)) == {"test"}
    town["WVTS"].name = "新名"
    town["WVTS"].save()
    assert set(decode(get(tile_path(TILE, layer="新名")).content)) == {"新名"}


@pytest.mark.parametrize(
    ("query", "status", "named"),
    [
        ({"classID": ""}, 400, "classID"),
        ({"classID": "999999"}, 404, "classID"),
        ({"classID": ",".join(map(str, range(201)))}, 400, "classID"),
        ({"entityName": "x" * 201}, 400, "entityName"),
        ({"layer": "none"}, 404, "none"),
        ({"format": "png"}, 406, "format"),
        ({"style": "dark"}, 400, "style"),
        ({"tilerow": 2**14}, 400, "tileRow"),
        ({"tileMatrixSet": "mars"}, 400, "tileMatrixSet"),
    ],
)
def test_errors_name_their_cause(get, town, query, status, named):
    reply = get(**GET_TILE | {"classID": "230101"} | query)
    assert (reply.status_code, reply.json()["code"]) == (status, status)
    assert named in reply.json()["message"]


@settings(derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(["GetTile", "GetCapabilities"]),
    st.dictionaries(
        st.sampled_from([*GET_TILE, "classID", "entityName", "layer", "style", "tileMatrixSet"]),
        json_values,
        max_size=2,
    ),
)
def test_no_request_is_a_server_error(client, town, request_name, changes):
    body = GET_TILE | {"request": request_name, "classID": "230101"} | changes
    reply = client.post("/realscene/services/RealSceneService", body, "application/json")
    assert reply.status_code < 500


def test_the_edges_of_the_world(get, publish, tmp_path):
    places = [(179.99, 0.01), (-179.99, 0.01), (0.01, 89.9)]
    entities = [(shapely.Point(place), "1", str(place[0])) for place in places]
    entities.append((shapely.box(-180, -90, 180, -60), "2", "south"))
    publish(write_entities(tmp_path / "edges.geojson", *entities), "--types", "wvts")
    assert names_in(get(tile_path(morecantile.Tile(0, 0, 0)))) == {"179.99", "-179.99", "south"}
    assert names_in(get(tile_path(morecantile.Tile(7, 3, 3)))) == {"179.99"}
    east = get(tile_path(morecantile.Tile(1, 0, 0)), tileMatrixSet="CGCS2000Quad")
    assert names_in(east) == {"179.99", "0.01", "south"}


def test_a_full_tile_is_thinned_evenly_within_its_size(get, publish, tmp_path):
    crowd = np.random.default_rng(1).uniform(0, 0.1, (3000, 2)) + np.array((114.26, 30.46))
    entities = [(shapely.Point(xy), "1", f"n{i}") for i, xy in enumerate(sorted(crowd.tolist()))]
    entities.append((shapely.Point(114.42, 30.58), "1", "lone"))
    layers = publish(write_entities(tmp_path / "crowd.geojson", *entities), "--types", "wvts")
    tile = MERCATOR.tile(114.3, 30.5, 11)
    whole = features_in(get(tile_path(tile)))
    assert len(whole) == 3001 and "thinned" not in whole[0]["properties"]
    restyle(layers["WVTS"], max_tile_kb=64)
    reply = get(tile_path(tile))
    kept = features_in(reply)
    assert len(reply.content) <= 64 * 1024 and 100 < len(kept) < 1000
    assert "lone" in names_in(reply) and all(each["properties"]["thinned"] for each in kept)
    survivors = shapely.MultiPoint([each["shape"] for each in kept])
    assert max(each["shape"].distance(survivors) for each in whole) < 4096 / 16


def test_a_heap_on_one_place_still_fits(get, publish, tmp_path):
    heap = [(HOUSE.buffer(1, 1), "1", f"{number}{'长' * 60}") for number in range(400)]
    layers = publish(write_entities(tmp_path / "heap.geojson", *heap), "--types", "wvts")
    restyle(layers["WVTS"], max_tile_kb=16)
    reply = get(tile_path(TILE))
    assert 4000 < len(reply.content) <= 16 * 1024


def test_gdal_reads_the_suzhou_buildings_back(get, publish, tmp_path):
    source = sample("entities/suzhou_buildings.geojson")
    publish(source, "--types", "wvts")
    shapes = shapely.get_parts(shapely.from_geojson(source.read_text()))
    tile = MERCATOR.tile(*shapes[0].centroid.coords[0], 15)
    path = tmp_path / f"{tile.z}-{tile.x}-{tile.y}.pbf"
    path.write_bytes(get(tile_path(tile)).content)
    command = [program("ogr2ogr"), "-t_srs", "EPSG:4326", "-f", "GeoJSON", "/vsistdout/", path]
    found = json.loads(subprocess.check_output(command))["features"]
    drawn = shapely.union_all([shapely.geometry.shape(each["geometry"]) for each in found])
    expected = shapely.union_all(shapely.make_valid(shapes)) & shapely.box(*MERCATOR.bounds(tile))
    assert drawn.symmetric_difference(expected).area < 0.03 * expected.area


def test_simplified_counties_stay_valid_and_cover_the_same_ground(get, publish):
    publish(sample("entities/china_counties_gbk"), "--types", "wvts")
    world = features_in(get(tile_path(morecantile.Tile(0, 0, 0))))
    assert len(world) == 3407 and all(each["shape"].is_valid for each in world)
    inland = features_in(get(tile_path(MERCATOR.tile(110, 30, 6))))
    assert all(each["shape"].is_valid for each in inland)
    assert sum(each["shape"].area for each in inland) == pytest.approx(4224**2, rel=0.002)


def test_an_edit_in_the_admin_shows_in_the_next_tiles(get, town, admin_client):
    def pictured(column, row):
        return drawn(get(tile_path(TILE, "png")))[row, column, 3] > 0

    assert "古井" in names_in(get(tile_path(TILE))) and not pictured(200, 200)
    page = f"/admin/entities/entity/{Entity.objects.get(code='E3').pk}/"
    place = placed(shapely.Point(200, 200))
    submit(admin_client, page + "change/", name="新井", **{"primitives-0-wkt": place.wkt})
    (well,) = features_in(get(tile_path(TILE), entityName="井"))
    assert well["properties"]["entityName"] == "新井" and pictured(200, 200)
    assert well["shape"].distance(in_tile_units(place, TILE)) < 1
    admin_client.post(page + "delete/", {"post": "yes"})
    assert names_in(get(tile_path(TILE))) == {"东湖小区", "Tower <b>", "东湖路"}
    assert not pictured(200, 200)
