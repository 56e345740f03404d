import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lxml import html

from catalog.addresses import Addresses
from catalog.models import Layer, Service
from tests.support.maps import (
    BLUE,
    GREEN,
    NORTH,
    RED,
    WEST,
    YELLOW,
    colour,
    drawn,
    map_query,
    moved,
    quadrants,
    texts,
    valid,
)
from tests.support.rasters import solid, write_raster

CAPABILITIES = {
    "1.3.0": "wms/1.3.0/capabilities_1_3_0.xsd",
    "1.1.1": "wms/1.1.1/capabilities_1_1_1.dtd",
}
EXCEPTIONS = {"1.3.0": "wms/1.3.0/exceptions_1_3_0.xsd", "1.1.1": "wms/1.1.1/exception_1_1_1.dtd"}


@pytest.fixture
def layers(publish, tmp_path):
    """`test` has four colours. `小块` is a small layer of two dates that needs a token."""
    publish(write_raster(tmp_path / "<b>.tif", quadrants()))
    write_raster(tmp_path / "in/20200101.tif", solid((1, 1, 1), 50))
    write_raster(tmp_path / "in/20210101.tif", solid((2, 2, 2), 50))
    publish(tmp_path / "in", name="小块", public=False)


def test_capabilities_validate_and_describe_what_the_caller_may_see(layers, get, make_token):
    Service.objects.update(keywords="影像，a&b", abstract="<&\x01>")
    Layer.objects.get(name="test", service_type="WMS").save()
    token = make_token()
    for version, schema in CAPABILITIES.items():
        query = {"service": "wms", "request": "getcapabilities", "version": version}
        assert texts(valid(get("default", **query).content, schema), "Layer/Name") == ["test"]
        root = valid(get("default", **query, token=token).content, schema)
        assert root.get("version") == version
        assert sorted(texts(root, "Layer/Name")) == ["test", "小块"]
        assert "2020-01-01,2021-01-01" in texts(root, "Dimension") + texts(root, "Extent")
        assert token in root.find(".//{*}GetMap//{*}OnlineResource").values()[1]
        key = "CRS" if version == "1.3.0" else "SRS"
        assert {"EPSG:4490", "EPSG:3857", "EPSG:4547", "EPSG:4526"} <= set(texts(root, key))
        boxes = {box.get(key): box for box in root.iterfind(".//{*}Layer/{*}Layer/{*}BoundingBox")}
        east, north = ("miny", "maxx") if version == "1.3.0" else ("minx", "maxy")
        assert float(boxes["EPSG:4547"].get(east)) == pytest.approx(WEST, abs=3)
        assert float(boxes["EPSG:4490"].get(north)) == pytest.approx(moved(WEST, NORTH)[1])
        assert float(boxes["EPSG:3857"].get("minx")) > 12e6


def test_versions_are_negotiated_and_an_empty_service_is_valid(get):
    for asked, given_ in (("", "1.3.0"), ("1.0.0", "1.1.1"), ("1.2.0", "1.1.1"), ("9.0", "1.3.0")):
        reply = get(service="WMS", request="GetCapabilities", version=asked)
        assert valid(reply.content, CAPABILITIES[given_]).get("version") == given_
    assert texts(valid(reply.content, CAPABILITIES["1.3.0"]), "MaxWidth") == ["4096"]


def test_both_versions_give_the_same_pixels_in_each_axis_order(layers, get):
    north_first = ("EPSG:4490", "EPSG:4326", "EPSG:4547", "EPSG:4526", "EPSG:4508")
    for crs in (*north_first, "EPSG:3857", "EPSG:32650", "CRS:84"):
        known = crs.replace("CRS:84", "EPSG:4326")
        (west, south), (east, north) = (
            moved(WEST, NORTH - 600, known),
            moved(WEST + 600, NORTH, known),
        )
        plain = f"{west},{south},{east},{north}"
        turned = f"{south},{west},{north},{east}" if crs in north_first else plain
        old = drawn(get(**map_query(srs=crs, bbox=plain)))
        new = drawn(get(**map_query(version="1.3.0", srs="", crs=crs, bbox=turned)))
        assert (old == new).all()
        assert [colour(new, y, x) for y in (26, 33) for x in (26, 33)] == [RED, GREEN, BLUE, YELLOW]


def test_layers_are_drawn_in_order_with_their_styles(layers, get, make_token):
    query = map_query(token=make_token())
    assert colour(drawn(get(**query | {"layers": "test,小块"})), 2, 2) == (2, 2, 2)
    assert colour(drawn(get(**query | {"layers": "小块,test"})), 2, 2) == RED
    picture = drawn(get(**query | {"layers": "test,小块", "styles": "linear,", "time": "2020"}))
    assert [colour(picture, 2, 2), colour(picture, 50, 50)] == [(1, 1, 1), (255, 255, 0)]


def test_one_protected_layer_refuses_the_whole_map(layers, get, make_token):
    query = map_query(layers="test,小块", exceptions="blank")
    assert get(**query).status_code == 401
    assert get(**query, token=make_token("--layer", "test")).status_code == 403
    assert get(**query | {"request": "GetFeatureInfo", "query_layers": "小块"}).status_code == 401


def test_background_and_formats(layers, get):
    query = map_query(box=(-600, -600, 600, 600))
    assert colour(drawn(get(**query)), 0, 0) is None
    assert colour(drawn(get(**query | {"transparent": ""})), 0, 0) == (255, 255, 255)
    for media_type in ("image/jpeg", "image/webp"):
        reply = get(**query | {"format": media_type, "bgcolor": "0x0000FF", "transparent": "false"})
        assert reply["Content-Type"] == media_type
        assert np.abs(drawn(reply)[0, 0] - (0, 0, 255, 255)).max() < 6


def test_a_map_of_several_blocks_has_no_seam(layers, get):
    picture = drawn(get(**map_query(width=2100, height=40)))
    assert picture[..., 3].min() == 255
    assert (picture[5, :1046, :3] == RED).all()
    assert (picture[5, 1054:, :3] == GREEN).all()


def test_a_box_far_larger_than_its_projection_still_shows_the_layer(layers, get):
    picture = drawn(get(**map_query(box=(-3e7, -3e7, 3e7, 3e7), side=61)))
    assert np.argwhere(picture[..., 3]).tolist() == [[30, 30]]


def test_mistakes_are_exceptions_that_name_them(layers, get):
    for change, status, code in [
        ({"bbox": "1,2,3"}, 400, "InvalidParameterValue"),
        ({"bbox": "3,2,1,4"}, 400, "InvalidParameterValue"),
        ({"bbox": "0,0,nan,1"}, 400, "InvalidParameterValue"),
        ({"bbox": "114,114,115,115", "srs": "EPSG:4490"}, 400, "InvalidParameterValue"),
        ({"bbox": ""}, 400, "MissingParameterValue"),
        ({"srs": "EPSG:999999"}, 400, "InvalidCRS"),
        ({"srs": "EPSG:5773"}, 400, "InvalidCRS"),
        ({"width": 4097}, 400, "InvalidParameterValue"),
        ({"height": 0}, 400, "InvalidParameterValue"),
        ({"layers": "none"}, 404, "LayerNotDefined"),
        ({"layers": ",".join(["test"] * 33)}, 400, "InvalidParameterValue"),
        ({"styles": "none"}, 400, "StyleNotDefined"),
        ({"styles": "linear,linear"}, 400, "StyleNotDefined"),
        ({"format": "image/gif"}, 406, "InvalidFormat"),
        ({"bgcolor": "red"}, 400, "InvalidParameterValue"),
        ({"t0": "soon"}, 400, "InvalidDimensionValue"),
        ({"sld_body": "<x/>"}, 400, "InvalidParameterValue"),
        ({"request": "DescribeLayer"}, 400, "OperationNotSupported"),
        (
            {"x": 60, "y": 0, "request": "GetFeatureInfo", "query_layers": "test"},
            400,
            "InvalidPoint",
        ),
    ]:
        for version, schema in EXCEPTIONS.items():
            reply = get(**map_query(version=version) | change)
            (exception,) = valid(reply.content, schema)
            expected = code.replace("CRS", "SRS") if version == "1.1.1" else code
            assert (reply.status_code, exception.get("code")) == (status, expected)
            assert next(iter(change)).removesuffix("s") in exception.text.lower()


def test_exceptions_as_pictures(layers, get):
    assert not drawn(get(**map_query(layers="none", exceptions="BLANK")))[..., 3].any()
    reply = get(**map_query(layers="none", exceptions="application/vnd.ogc.se_inimage"))
    assert drawn(reply)[..., 3].any()


def test_feature_info_in_each_format(layers, get, make_token):
    query = map_query(request="GetFeatureInfo", layers="test,小块", query_layers="test,小块")
    query["token"] = make_token()
    found = get(**query, x=2, y=2).json()["features"]
    assert [(each["layer"], each["properties"]["band1"]) for each in found] == [
        ("小块", 2),
        ("test", 200),
    ]
    turned = {"version": "1.3.0", "bbox": f"{NORTH - 600},{WEST},{NORTH},{WEST + 600}"}
    page = html.fromstring(get(**query | turned, i=40, j=2, info_format="text/html").text)
    assert [cell.text for cell in page.iter("td")] == ["<b>.tif", None, None, "30", "200", "30"]
    assert "band3 = 200" in get(**query, x=2, y=40, info_format="text/plain").text
    outside = query | {"bbox": "0,0,10,10"}
    assert get(**outside, x=0, y=0).json() == {"type": "FeatureCollection", "features": []}


def test_the_link_to_the_whole_map(layers, client):
    layer = Layer.objects.get(name="test", service_type="WMS")
    links = {link.key: link.url for link in layer.offering.links(layer, Addresses.of(layer, ""))}
    assert colour(drawn(client.get(links["map"])), 300, 300) == RED


EDGES = (
    st.floats(-1e10, 1e10) | st.floats(-200, 200) | st.sampled_from([0, 90, -90, 180, WEST, NORTH])
)


@settings(
    derandomize=True,
    max_examples=120,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    xs=st.tuples(EDGES, EDGES).map(sorted),
    ys=st.tuples(EDGES, EDGES).map(sorted),
    crs=st.sampled_from([4490, 3857, 4547, 3031, 4979, 7415]),
    size=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    request=st.sampled_from(["GetMap", "GetFeatureInfo"]),
    noise=st.dictionaries(
        st.sampled_from([*map_query(), "styles", "exceptions", "x", "info_format"]),
        st.text(max_size=8),
        max_size=1,
    ),
)
def test_no_request_is_a_server_error(layers, get, xs, ys, crs, size, request, noise):
    query = map_query(request=request, query_layers="test", x=0, y=0, srs=f"EPSG:{crs}")
    query |= {"bbox": f"{xs[0]},{ys[0]},{xs[1]},{ys[1]}", "width": size[0], "height": size[1]}
    assert get(**query | noise).status_code < 500
