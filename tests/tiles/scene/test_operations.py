"""GetCapabilities (tables 32 to 36) and GetTile (table 77), with Annex A's requests."""

import math
from numbers import Number

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lxml import etree

from tests.support.needs import sample
from tests.tiles.scene import clients, made

CAPABILITIES = {"service": "WSTS", "request": "GetCapabilities", "version": "1.0.0"}
TILE = {"service": "WSTS", "request": "getTile", "modelType": "3dtiles"}
TABLE_34 = {
    **dict.fromkeys(("asset", "crs", "dataType", "lodType", "pyramidSplitType"), str),
    **dict.fromkeys(("extensions", "geoBounds", "heightRange", "position", "wDescript"), dict),
    "version": float,
    "rootTiles": list,
}
TABLE_35 = {
    **dict.fromkeys(("asset", "version", "dataName", "guid", "compressType"), str),
    **dict.fromkeys(("spatialReference", "treeType", "lodType"), str),
    **dict.fromkeys(("boundingVolume", "position", "rootNode"), dict),
}


def assert_typed(document, table):
    assert {name: isinstance(document.get(name), kind) for name, kind in table.items()} == (
        dict.fromkeys(table, True)
    )


def test_table_33(scene, get):
    scene(made.town())
    document = get(**CAPABILITIES, modelType="3DTiles").json()
    assert_typed(document, {"asset": dict, "properties": dict, "geometricError": Number})
    root = {"boundingVolume": dict, "refine": str, "children": list, "transform": list}
    assert_typed(document["root"], root)
    region = document["properties"]["region"]
    assert region["west"] == pytest.approx(math.radians(made.WEST)) and region["maxHeight"] == 50
    uri = document["root"]["children"][0]["content"]["uri"]
    assert uri.startswith("http://") and uri.endswith("Service/layers/test/3dtiles/2/012.b3dm")
    as_xml = etree.fromstring(get(**CAPABILITIES, outputFormat="xml").content)
    assert as_xml.findtext("root/children/item/content/uri") == uri
    assert get(**CAPABILITIES, outputFormat="pdf").status_code == 406


@pytest.mark.parametrize("version", [1, 2, 3])
def test_s3m(version, scene, get, fetch, links):
    files = made.s3m(version)
    layer = scene(files, "--service", "demo", name="城区")
    assert layer.extent == (113.5033, 37.2516, 113.5039, 37.2521)
    assert not layer.dataset.facts.warnings
    document = get("demo", **CAPABILITIES, outputFormat="json", modelType="s3m").json()
    assert_typed(document, TABLE_34)
    assert (document["version"], document["dataType"]) == (version, "006")
    assert document["position"]["x"] == 113.5036
    (root,) = document["rootTiles"]
    assert len(root["boundingBox"]) == 12
    assert fetch(root["url"]).data == files["Tile_+000_+005/Tile_+000_+005.s3mb"]

    config = links(layer)["s3m"]
    assert fetch(config).json() == files["城区.scp"]
    for name in (name for name in files if name.endswith(".s3mb")):
        address = config.removesuffix("config") + "data/path/" + name.replace("+", "%2B")
        assert fetch(address).data == files[name]
    # The plus signs arrive as spaces, and the tile shares its stem with its index.
    query = "service=WSTS&request=GetTile&modelType=s3m&rootTile=Tile_+000_+005"
    reply = fetch(f"/realscene/services/demo?{query}&tileData=Tile_+000_+005")
    assert reply.data == files["Tile_+000_+005/Tile_+000_+005.s3mb"]


def test_the_oldest_s3m_descriptor_is_xml(scene, get):
    descriptor = """<?xml version="1.0" encoding="GB2312"?>
    <SuperMapCache xmlns:sml="urn:cache"><sml:Version>1.00000</sml:Version>
    <sml:Position><sml:X>115.5</sml:X><sml:Y>40.25</sml:Y><sml:Z>0</sml:Z></sml:Position>
    <sml:OSGFiles><sml:Files><sml:FileName>./东区/a.osgb</sml:FileName></sml:Files></sml:OSGFiles>
    </SuperMapCache>"""
    layer = scene({"old.scp": descriptor.encode("gbk"), "东区/a.s3m": b"s3m1"})
    assert layer.extent.centre == (115.5, 40.25) and not layer.dataset.facts.warnings
    assert_typed(get(**CAPABILITIES, modelType="s3m").json(), TABLE_34)


def test_m3d(scene, get, fetch, links):
    files = made.m3d()
    layer = scene(files)
    assert layer.extent.west == pytest.approx(math.degrees(1.996659))
    assert not layer.dataset.facts.warnings
    server = links(layer)["m3d"]
    for document in (get(**CAPABILITIES, modelType="m3d").json(), fetch(server).json()):
        assert_typed(document, TABLE_35)
        assert fetch(document["rootNode"]["uri"]).json() == files["rootNode.json"]
    assert fetch(f"{server}/nodes/root").json() == files["rootNode.json"]
    assert fetch(f"{server}/nodes/1").json() == files["node/1/1.json"]
    assert fetch(f"{server}/nodes/1/data/1.att").data == files["node/1/1.att"]
    assert fetch(f"{server}/shared-resources").data == files["shared.m3d"]
    reply = get(**TILE | {"modelType": "m3d"}, rootTile="node/2", tileData="2")
    assert reply.content == files["node/2/2.m3d"]


def test_table_35_for_early_m3d(publish, get):
    publish(sample("m3d/景观_建筑模型"))
    assert_typed(get(**CAPABILITIES, modelType="m3d").json(), TABLE_35)


def test_table_36(publish, get, fetch, links):
    layer = publish(sample("i3s/DA12_subset.slpk"))["WSTS"]
    for document in (
        get(**CAPABILITIES, modelType="i3s").json(),
        fetch(links(layer)["i3s"]).json(),
    ):
        assert_typed(document, {"serviceName": str, "serviceVersion": str, "layers": list})
        assert document["supportedBindings"] == ["REST"]
        members = {"id": int, "layerType": str, "version": str, "capabilities": list, "store": dict}
        assert_typed(document["layers"][0], members)
    geometry = fetch(links(layer)["i3s"] + "/layers/0/nodes/3/geometries/0").data
    for folder, name in (("nodes/3/geometries", "0"), ("3", "geometries/0")):
        assert (
            get(**TILE | {"modelType": "i3s"}, rootTile=folder, tileData=name).content == geometry
        )
    assert fetch(links(layer)["i3s"] + "/layers/1").status_code == 404


def test_get_tile(scene, get):
    files = made.town()
    scene(files, name="XXX")
    for name in ("012", "012.b3dm"):
        reply = get(**TILE, layer="XXX", classId="230101", rootTile="2", tileData=name)
        assert reply.content == files["2/012.b3dm"]
        assert reply["Content-Type"] == "application/octet-stream"
    assert get(**TILE, rootTile=".", tileData="tileset").json() == files["tileset.json"]
    assert get(**TILE, rootTile="2", tileData="12").status_code == 404
    assert "rootTile" in get(**TILE, tileData="012").json()["message"]
    assert "tileData" in get(**TILE, rootTile="2").json()["message"]


def test_a_model_type_that_is_lacking_names_those_there_are(scene, get):
    scene(made.town(), name="a")
    scene(made.m3d(), name="b")
    for reply, offered in (
        (get(**CAPABILITIES, layer="a", modelType="s3m"), "has: 3dtiles."),
        (get(**TILE, layer="b", rootTile=".", tileData="shared"), "has: m3d."),
        (get("default/layers/a/SceneServer"), "has: 3dtiles."),
        (get(**CAPABILITIES, modelType="i3s"), "has: 3dtiles, m3d."),
        (get(**CAPABILITIES, modelType="osgb"), "3dtiles, i3s, s3m, m3d."),
        (get(**CAPABILITIES), "a, b."),
    ):
        assert reply.status_code == 400 and reply.json()["message"].endswith(offered)
    assert get(**CAPABILITIES, modelType="m3d").json()["dataName"] == "MyModels"


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("classId=230101", {"2/012.b3dm"}),
        ("classId=230100", {"2/012.b3dm", "e/tower.b3dm"}),
        ("classID=220300", {"2/013.b3dm", "e/lane.b3dm"}),
        ("entityId=%E5%A1%94-1", {"e/tower.b3dm"}),
        ("classId=220300&entityId=road-1", {"2/013.b3dm"}),
    ],
)
def test_class_and_entity_select_tiles(query, expected, scene, fetch, links):
    layer = scene(made.town())
    scene(made.s3m(3), name="other")
    by_kvp = f"/realscene/services/default?service=WSTS&request=GetCapabilities&{query}"
    for url in (by_kvp, f"{links(layer)['tileset']}?{query}"):
        found = clients.under("/3dtiles/", clients.crawl_tileset(fetch, url))
        assert {name for name in found if name.endswith(".b3dm")} == expected


def test_get_tile_by_entity(scene, get):
    files = made.town()
    layer = scene(files)
    assert get(**TILE, entityId="road-2").content == files["e/lane.b3dm"]
    assert layer.source.holds("road-2") and not layer.source.holds("road-3")
    for reply in (
        get(**TILE, entityId="road-3"),
        get(**TILE, entityId="road-2", classId="230101"),
        get(**TILE, classId="230101", rootTile="2", tileData="013"),
        get(**CAPABILITIES, layer="test", classId="110100"),
    ):
        assert reply.status_code == 404 and "entity" in reply.json()["message"]


def test_a_class_may_be_stated_for_a_whole_scene(scene, get):
    scene(made.s3m(3), "--class-id", "230101", name="houses")
    scene(made.s3m(2), name="uncoded")
    assert get(**CAPABILITIES, modelType="s3m", classId="230100").json()["version"] == 3
    assert get(**CAPABILITIES, layer="houses", classId="220300").status_code == 404
    assert get(**CAPABILITIES, layer="uncoded", classId="220300").status_code == 200


def test_another_property_may_hold_the_entity_id(publish, get):
    path = sample("3dtiles/marburg_buildings")
    publish(path, "--field", "entityID=id")
    expected = (path / "15/34343/7134.b3dm").read_bytes()
    assert get(**TILE, entityId="DEHE06210001HToH").content == expected


def test_every_route_needs_the_right(scene, get, make_token):
    for name, files in (("a", made.town()), ("b", made.s3m(3)), ("c", made.m3d())):
        scene(files, name=name, public=False)
    scene(made.town(), "--service", "other", name="elsewhere", public=False)
    allowed, narrow = make_token(), make_token("--layer", "elsewhere", user="narrow")
    for path, query in (
        ("default", {**CAPABILITIES, "modelType": "3dtiles"}),
        ("default", {**TILE, "entityId": "road-1"}),
        ("default/layers/a/3dtiles/2/012.b3dm", {}),
        ("default/layers/b/rest/realspace/datas/b/config", {}),
        ("default/layers/b/s3m/attribute.json", {}),
        ("default/layers/c/M3dServer/nodes/root", {}),
    ):
        statuses = [get(path, **query, token=token).status_code for token in (allowed, "", narrow)]
        assert statuses == [200, 401, 403], path
    assert get(f"default/token/{allowed}/layers/a/3dtiles/2/012.b3dm").status_code == 200


def test_no_request_fails_unexpectedly(scene, get):
    for name, files in (("a", made.town()), ("b", made.s3m(3)), ("c", made.m3d())):
        scene(files, name=name)
    pieces = ["..", ".", "/", "\\", "2", "012", "e/e.json", "nodes", "root", "data", "\0", "%"]
    text = st.lists(st.sampled_from(pieces) | st.text(max_size=3), max_size=5).map("".join)
    names = st.sampled_from(["classId", "entityId", "rootTile", "tileData", "modelType"])
    routes = ["a/3dtiles/", "b/s3m/", "b/rest/realspace/datas/b/", "c/M3dServer/", "a/SceneServer"]

    @settings(max_examples=120, derandomize=True, deadline=None, suppress_health_check=HealthCheck)
    @given(st.sampled_from(routes), text, st.dictionaries(names, text))
    def ask(route, path, query):
        for reply in (
            get(f"default/layers/{route}{path}", **query),
            get(**{**TILE, "layer": "a", **query}),
            get(**CAPABILITIES, **query),
        ):
            assert reply.status_code in (200, 400, 404)

    ask()
