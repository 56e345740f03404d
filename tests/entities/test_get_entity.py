import pytest
import shapely
from pyproj import Geod, Transformer
from shapely.geometry import mapping, shape

from tests.entities.town import HILL, HOUSE, feature, write_features

pytestmark = [pytest.mark.databases, pytest.mark.usefixtures("town")]
RIVERS = {"R1", "R2", "R3", "R4"}


def test_annex_capabilities(get):
    data = get(service="WGES", request="GetCapabilities", version="1.0.0").json()["data"]
    identification = data["serviceIdentification"]
    assert (identification["serviceType"], identification["serviceVersion"]) == ("WGES", "1.0.0")
    assert identification["serviceDesc"] and identification["providerUnit"]
    assert [each["operationName"] for each in data["operationsMetadata"]] == [
        "GetCapabilities", "GetEntity", "GetPolymorphicData", "GetRelationData",
    ]  # fmt: skip
    assert [(each["layer"], each["entityCount"]) for each in data["layers"]] == [("town", 8)]
    assert get(request="GetCapabilities").json()["data"] == data


def test_annex_post(ask):
    ring = [[114.2081, 30.3443], [114.2081, 30.6207], [114.5135, 30.6207], [114.5135, 30.3443]]
    polygon = {"type": "Polygon", "coordinates": [[[*xy, 0] for xy in [*ring, ring[0]]]]}
    body = {
        "version": "1.0.0", "classID": "110100", "entityID": HOUSE, "geometryFormat": "GeoJSON",
        "crs": "CGCS2000", "geometry": {"type": "Feature", "geometry": polygon},
        "spatialRel": "intersect", "distance": "10", "filter": "entityid='CSHWDDDDDD' and type='A'",
        "aggregationField": "classID", "sumEntity": True, "sort": "name asc,updateDate desc",
        "startRecord": 0, "expectCount": 20, "entityGeometry": True, "entityProperties": True,
        "outFields": ["entityName", "updateDate"], "outGeometryFormat": "GeoJSON",
    }  # fmt: skip
    assert ask(**body)["data"] == {"aggregationCount": {}}
    body |= {"classID": "230101", "filter": f"entityid='{HOUSE}' and type='A'"}
    reply = ask(**body)
    assert reply["data"] == {"aggregationCount": {"230101": 1}} and "totalPages" not in reply
    reply = ask(**body | {"aggregationField": ""})
    [item] = reply["data"]["entityInfo"]
    assert list(item["entityProperties"])[4:] == ["updateDate"]
    paging = [reply[name] for name in ("totalObject", "totalPages", "currentPage", "pageSize")]
    assert paging == [1, 1, 1, 20] and reply["sortValues"] == "name,updateDate desc"


def test_annex_get(get):
    reply = get(service="WGES", request="GetEntity", classID="110100", entityID=HILL).json()
    assert (reply["code"], reply["success"], reply["message"]) == (200, True, "执行成功")
    assert reply["data"]["entityInfo"][0]["entityProperties"] == {
        "entityID": HILL, "entityName": "太行山", "classID": "110100", "className": "山脉",
    }  # fmt: skip
    assert "totalObject" not in reply and "entityGeometry" not in reply["data"]["entityInfo"][0]


def test_properties(found):
    entities = found()
    assert entities[HILL]["relProperties"] == [{"保护区名称": "山体保护区"}]
    expected = {"bornTime": "2020-01-05 00:00:00", "height": 30.5, "updateStatus": "add"}
    assert expected.items() <= entities[HOUSE].items()
    assert entities["H3"]["height"] is None


def test_selections(found):
    for body, expected in [
        ({"globalSearch": "长"}, {HOUSE}),
        ({"globalSearch": "清河"}, RIVERS),
        ({"globalSearch": "长安街 5 号"}, {HOUSE}),
        ({"globalSearch": "河2段"}, {"R2"}),
        ({"globalSearch": "老楼"}, {HOUSE}),
        ({"globalSearch": "xxx1101"}, {HILL}),
        ({"globalSearch": "h3"}, {"H3"}),
        ({"globalSearch": "0%_o"}, {"H3"}),
        ({"globalSearch": '"安长"'}, set()),
        ({"entityName": "CHANG'AN t"}, {"H2"}),
        ({"entityName": "北京"}, set()),
        ({"classID": "230000"}, {HOUSE, "H2", "H3"}),
        ({"classID": "230102,110100,9"}, {"H2", HILL}),
        ({"entityID": "R1，R3,none"}, {"R1", "R3"}),
        ({"classID": "230100", "entityStartTime": "2016/1/1"}, {HOUSE, "H3"}),
        ({"classID": "230100", "entityEndTime": "2020-01-04 23:59:59"}, {"H2", "H3"}),
        ({"classID": "230101", "entityEndTime": "2020-01-05"}, {HOUSE, "H3"}),
        ({"bbox": "114.3004,30.5494,114.3006,30.5496"}, {HOUSE}),
    ]:
        assert set(found(**body)) == expected, body


def test_filters(found):
    for text, expected in [
        ("height > 40", {"H2"}),
        ("NOT (height > 40)", {HOUSE}),
        ("serial = 9007199254740993", {HOUSE}),
        ("serial IN (9007199254740992, 5)", {"H2"}),
        ("entityName = 'Chang''an Tower'", {"H2"}),
        (r"name LIKE '50\%\_%'", {"H3"}),
        ("name LIKE 'chang%'", set()),
        ("classID = 230102 OR className = '山脉'", {"H2", HILL}),
        ("bornTime = TIMESTAMP('2020-01-04T16:00:00Z')", {HOUSE}),
        ("bornTime = '2020/1/5' AND bornTime < loadingTime", {HOUSE}),
        ("T_DURING(INTERVAL(bornTime, endTime), INTERVAL('2000-01-01', '..'))", {"H2"}),
        ("type = 'P'", {HOUSE}),
        ("type IN ('L')", RIVERS),
        ("A_CONTAINS(tags, ('brick', 'old'))", {HOUSE}),
        ("NOT A_OVERLAPS(tags, ('brick', 'wood'))", {"H2"}),
        ("height / 0 > 1 OR height / 16 = 7.5", {"H2"}),
        ("alias IS NOT NULL", {HOUSE}),
        ({"op": "between", "args": [{"property": "HEIGHT"}, 30, 31]}, {HOUSE}),
        ('{"op": "=", "args": [{"property": "entityID"}, "R1"]}', {"R1"}),
    ]:
        assert set(found(filter=text)) == expected, text


def test_bad_requests_name_their_cause(ask):
    height = {"property": "height"}
    for body, cause in [
        ({"filter": "height >"}, "ends too early"),
        ({"filter": "height = 1 height"}, "character 12"),
        ({"filter": "colour = 'red'"}, "no property 'colour'"),
        ({"filter": "height = 'tall'"}, "height (number), text"),
        ({"filter": "height"}, "height (number)"),
        ({"filter": "(" * 41 + "height = 1" + ")" * 41}, "nested"),
        ({"filter": "NOT " * 3000 + "height = 1"}, "operators"),
        ({"filter": {"op": "and", "args": [True]}}, "1 arguments"),
        ({"filter": {"op": "=", "args": [height, 1], "and": 1}}, "not a CQL2 expression"),
        ({"outFields": "colour"}, "outFields"),
        ({"orderField": "tags"}, "orderField"),
        ({"aggregationField": "colour", "classID": "9"}, "aggregationField"),
        ({"expectCount": 10_001}, "expectCount"),
        ({"spatialRel": "near"}, "spatialRel"),
        ({"geometry": "{"}, "geometry"),
        ({"geometry": mapping(shapely.Point(1, 2)), "geometryFormat": "CityJSON"}, "not CityJSON"),
        ({"crs": "Atlantis"}, "crs"),
        ({"entityStartTime": "2024-01-01", "entityEndTime": "2023-01-01"}, "earlier"),
    ]:
        assert cause in ask(status=400, **body)["message"], body
    ask(status=406, outputEntityFormat="KML")


def test_distance_is_in_metres_on_the_ground(found):
    for bearing, x, y in ((90, 114.34, 30.57), (0, 114.33, 30.58)):
        for metres in (500, 300_000):
            point = mapping(shapely.Point(Geod(ellps="GRS80").fwd(x, y, bearing, metres)[:2]))
            assert found(geometry=point, distance=metres * 1.002, entityID=HILL)
            assert not found(geometry=point, distance=metres * 0.998, entityID=HILL)
    north = Geod(ellps="GRS80").fwd(114.33, 30.58, 0, 1000)[1]
    long_line = mapping(shapely.LineString([(70, north), (130, north)]))
    assert set(found(geometry=long_line, distance=1002)) == {HILL}
    assert not found(geometry=long_line, distance=998)


def test_crs_holds_for_the_query_and_the_result(ask):
    x, y = Transformer.from_crs(4490, 4547, always_xy=True).transform(114.33, 30.57)
    reply = ask(crs="EPSG:4547", geometry=mapping(shapely.Point(x, y)), entityGeometry=True)
    [item] = reply["data"]["entityInfo"]
    assert shape(item["entityGeometry"]).centroid.distance(shapely.Point(x, y)) < 0.1


def test_cityjson_comes_back_in(ask, found):
    [item] = ask(entityID="H3", outputEntityFormat="CityJSON")["data"]["entityInfo"]
    assert set(found(geometry=item["entityGeometry"], geometryFormat="CityJSON")) == {"H3"}


def test_aggregation(ask):
    def counts(field):
        return ask(aggregationField=field)["data"]["aggregationCount"]

    assert counts("classID") == {"110100": 1, "120100": 4, "230101": 2, "230102": 1}
    assert counts("height") == {"30.5": 1, "120": 1, "null": 6}
    assert counts("bornTime")["2020-01-05 00:00:00"] == 1


def test_classes_and_fields(ask):
    data = ask(entityID="H2", entityClassInfo="TRUE", entityFields=True)["data"]
    assert list(data["entityClassInfo"]) == ["230102"]
    assert data["entityClassInfo"]["230102"]["parentID"] == "230100"
    types = {field["fieldName"]: field["fieldType"] for field in data["entityFields"]}
    assert {"height": "double", "serial": "int64", "bornTime": "dateTime"}.items() <= types.items()


def test_sorting_and_paging_across_layers(found, load, tmp_path):
    more = [feature(shapely.Point(114, 30), entityID=f"X{n}", height=n * 50) for n in range(4)]
    load(write_features(tmp_path / "more.geojson", more), name="more")
    expected = ["X3", "H2", "X2", "X1", HOUSE, "X0"]
    assert list(found(orderField="height", orderType="desc"))[:6] == expected
    assert list(found(sort="height"))[:6] == expected[::-1]
    assert list(found(sort="classID desc, entityID desc", layer="town"))[:3] == ["H2", HOUSE, "H3"]
    for order in ({}, {"orderType": "serial desc"}):
        pages = [found(startRecord=start, expectCount=5, **order) for start in (0, 5, 10)]
        assert [code for page in pages for code in page] == list(found(**order))
    assert set(found(filter="serial > 0 OR height = 0")) == {HOUSE, "H2", "X0"}


def test_hidden_layers_stay_hidden(ask, count, load, make_token, tmp_path):
    secret = [feature(shapely.Point(114, 30), entityID="SECRET", classID="999999", vault=1)]
    load(write_features(tmp_path / "secret.geojson", secret), name="secret", public=False)
    assert count() == 8 and count(token=make_token()) == 9
    assert "999999" not in str(ask(aggregationField="classID", entityClassInfo=True))
    assert "vault" not in ask(status=400, filter="missing = 1")["message"]
    assert "secret" not in str(ask("GetCapabilities"))
    ask(status=401, layer="secret")
    ask(status=403, layer="secret", token=make_token("--layer", "town"))
    ask("GetPolymorphicData", 404, entityID="SECRET")
    assert ask("GetRelationData", entityID=HOUSE)["sum"] == 0
    assert ask("GetRelationData", entityID=HOUSE, token=make_token())["sum"] == 1
    assert ask("GetRelationData", entityID="SECRET", token=make_token())["sum"] == 1
