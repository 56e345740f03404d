import math

import morecantile
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from catalog.models import Service
from tests.support.maps import (
    NORTH,
    RED,
    WEST,
    YELLOW,
    colour,
    drawn,
    moved,
    quadrants,
    texts,
    tile_at,
    valid,
)
from tests.support.rasters import solid, write_raster

SCHEMA = "wmts/1.0/wmtsGetCapabilities_response.xsd"
CAPABILITIES = {"service": "WMTS", "request": "GetCapabilities"}
TILE = {"service": "WMTS", "request": "GetTile", "layer": "test"}
ORIGIN = {"tilematrix": 1, "tilerow": 0, "tilecol": 0}


@pytest.fixture
def layer(publish, tmp_path):
    return publish(write_raster(tmp_path / "a.tif", quadrants()))["WMTS"]


def matrices(get, **query):
    document = get("default", **CAPABILITIES, outputFormat="json", **query).json()
    return {
        each["identifier"]: {int(matrix["identifier"]): matrix for matrix in each["tileMatrix"]}
        for each in document["tileMatrixSet"]
    }


def test_annex_a_requests_and_table_43(publish, get, tmp_path):
    name = "2023年全国2米一张图"
    publish(write_raster(tmp_path / "a.tif", solid(RED)), "--provider", "某局 <&>", name=name)
    root = valid(get("default", **CAPABILITIES, layer=name, version="1.0.0").content, SCHEMA)
    assert texts(root, "Layer/Identifier") == [name]
    assert texts(root, "ProviderName") == ["某局 <&>"]
    document = get(**CAPABILITIES, headers={"Accept": "application/json"}).json()
    mandatory = {"serviceType": str, "serviceTypeVersion": str, "providerName": str}
    for key, kind in (mandatory | {"serviceContact": dict, "operation": list}).items():
        assert isinstance(document[key], kind)
        assert document[key]
    query = {"tilematrixset": 1, "format": "image", "tilematrix": 2, "tilerow": 0, "tilecol": 0}
    assert not drawn(get(**TILE | {"layer": name}, version="1.0.0", **query))[..., 3].any()


def test_grids_are_described_as_their_definitions_have_them(layer, get):
    found = matrices(get)
    assert set(found) == {
        "WebMercatorQuad",
        "CGCS2000Quad",
        "WorldCRS84Quad",
        "c",
        "w",
        "t",
        "lt",
        "wt",
    }
    for name in ("WebMercatorQuad", "WorldCRS84Quad"):
        for level, ours in found[name].items():
            theirs = morecantile.tms.get(name).matrix(level)
            assert ours["scaleDenominator"] == pytest.approx(theirs.scaleDenominator)
            assert ours["topLeftCorner"] == pytest.approx(theirs.pointOfOrigin)
            assert ours["matrixWidth"] == theirs.matrixWidth
    assert (min(found["c"]), min(found["w"])) == (1, 0)
    assert found["c"][1]["topLeftCorner"] == found["CGCS2000Quad"][0]["topLeftCorner"] == [90, -180]
    assert found["c"][1]["scaleDenominator"] == pytest.approx(279541132.0143589)
    assert found["w"][1]["resolution"] == pytest.approx(78271.51696402048)
    tianditu = matrices(get, dpi=96)
    assert tianditu["c"][1]["scaleDenominator"] == pytest.approx(295829355.4545656)
    assert tianditu["lt"][1]["scaleDenominator"] == pytest.approx(1.4791467667322835e8)
    service = Service.objects.get()
    service.use_96_dpi = True
    service.save()
    assert matrices(get) == tianditu


def test_each_grid_shows_the_ground_where_its_description_says(layer, get):
    for name, levels in matrices(get).items():
        level, matrix = max(levels.items())
        is_metric = abs(matrix["topLeftCorner"][0]) > 180
        left, top = sorted(matrix["topLeftCorner"])
        for offset, expected in ((294, RED), (306, YELLOW)):
            x, y = moved(WEST + offset, NORTH - offset, "EPSG:3857" if is_metric else "EPSG:4326")
            col, i = divmod(int((x - left) / matrix["resolution"]), matrix["tileWidth"])
            row, j = divmod(int((top - y) / matrix["resolution"]), matrix["tileHeight"])
            path = f"default/wmts/test/default/{name}/{level}/{row}/{col}"
            assert colour(drawn(get(f"{path}.png")), j, i) == expected
            (feature,) = get(f"{path}/{j}/{i}.json").json()["features"]
            assert feature["properties"]["band2"] == expected[1]


def test_tianditu_clients_find_beijing(publish, get, tmp_path):
    publish(write_raster(tmp_path / "a.tif", solid(RED), "EPSG:4490", 116.38, 39.92, 0.0001))
    query = {"TILEMATRIXSET": "c", "TILEMATRIX": 10, "TILEROW": 142, "TILECOL": 843}
    assert drawn(get(**TILE, **query, FORMAT="tiles", STYLE="default"))[..., 3].any()


def test_limits_hold_the_data_and_their_corners_can_be_fetched(layer, get):
    root = valid(get("default/wmts/1.0.0/WMTSCapabilities.xml").content, SCHEMA)
    link = root.find(".//{*}TileMatrixSetLink")
    limits = [[int(item.text) for item in each] for each in link.iter("{*}TileMatrixLimits")]
    assert len({each[0] for each in limits}) == len(limits) > 10
    level, top, bottom, left, right = limits[-1]
    assert tile_at(*moved(WEST + 1, NORTH - 1), level)[0] == f"{level}/{left}/{top}"
    assert tile_at(*moved(WEST + 599, NORTH - 599), level)[0] == f"{level}/{right}/{bottom}"
    for row, col, has_data in ((top, left, True), (bottom, right, True), (top - 1, left, False)):
        reply = get(**TILE, tilematrix=f"EPSG:3857:{level}", tilerow=row, tilecol=col)
        assert drawn(reply)[..., 3].any() == has_data


def test_formats_ignore_the_accept_header(layer, get):
    for wanted, media_type in (
        ("image/jpge", "image/jpeg"),
        ("WEBP", "image/webp"),
        ("", "image/png"),
    ):
        reply = get(**TILE, **ORIGIN, format=wanted, headers={"Accept": "application/x-protobuf"})
        assert reply["Content-Type"] == media_type
        assert drawn(reply).shape == (256, 256, 4)


def test_mistakes_are_exceptions_that_name_them(layer, get):
    info = {"request": "GetFeatureInfo", "i": 0, "j": 0}
    for change, status, code, locator in [
        ({"tilerow": 2}, 400, "TileOutOfRange", "tileRow"),
        ({"tilecol": -1}, 400, "TileOutOfRange", "tileCol"),
        ({"tilecol": ""}, 400, "MissingParameterValue", "tileCol"),
        ({"tilematrix": 0, "tilematrixset": "c"}, 400, "InvalidParameterValue", "tileMatrix"),
        ({"tilematrixset": "none"}, 400, "InvalidParameterValue", "tileMatrixSet"),
        ({"style": "none"}, 400, "InvalidParameterValue", "style"),
        ({"layerType": "slope"}, 400, "InvalidParameterValue", "layerType"),
        ({"layer": "none"}, 404, "InvalidParameterValue", "layer"),
        ({"format": "image/gif"}, 406, "InvalidParameterValue", "format"),
        (info | {"i": 256}, 400, "PointIJOutOfRange", "i"),
        (info | {"infoFormat": "image/png"}, 406, "InvalidParameterValue", "infoFormat"),
    ]:
        reply = get(**TILE | ORIGIN | change)
        (exception,) = valid(reply.content, "ows/1.1.0/owsExceptionReport.xsd")
        assert (reply.status_code, *exception.values()) == (status, code, locator)


def test_without_a_layer_an_ambiguous_request_lists_the_choices(layer, publish, get, tmp_path):
    query = {"service": "WMTS", "request": "GetTile", **ORIGIN}
    assert get(**query).status_code == 200
    publish(tmp_path / "a.tif", name="other")
    assert b"other, test" in get(**query).content


def test_documents_repeat_the_token(publish, get, client, make_token, tmp_path):
    publish(write_raster(tmp_path / "a.tif", solid(RED)), name="影像 1", public=False)
    token, (path, pixel) = make_token(), tile_at(*moved(WEST + 300, NORTH - 300), 15)
    z, x, y = path.split("/")
    assert not get(**CAPABILITIES, outputFormat="json").json()["layer"]
    root = valid(get(**CAPABILITIES, token=token).content, SCHEMA)
    place = {"TileMatrixSet": "w", "TileMatrix": z, "TileRow": y, "TileCol": x, "Style": "default"}
    restful = root.find(".//{*}ResourceURL").get("template").format(**place)
    tilejson = get("default/layers/影像 1/tilejson.json", token=token).json()
    for url in (restful, tilejson["tiles"][0].format(z=z, x=x, y=y)):
        assert colour(drawn(client.get(url)), *pixel) == RED
        assert client.get(url.partition("?")[0]).status_code == 401
    metres = 156543.034 * math.cos(math.radians(30.58))
    assert metres / 2 ** tilejson["maxzoom"] < 2.1 < metres / 2 ** (tilejson["maxzoom"] - 1)
    assert tilejson["bounds"][::3] == pytest.approx(moved(WEST, NORTH), abs=1e-4)


@settings(
    derandomize=True,
    max_examples=100,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.sampled_from(["GetTile", "GetFeatureInfo", "GetCapabilities"]),
    st.sampled_from([*ORIGIN, "tilematrixset", "format", "style", "i", "infoFormat", "dpi", "t0"]),
    st.text(max_size=8) | st.integers() | st.floats(),
)
def test_no_request_is_a_server_error(layer, get, request, name, value):
    query = TILE | ORIGIN | {"request": request, "i": 0, "j": 0, name: value}
    assert get(**query).status_code < 500
