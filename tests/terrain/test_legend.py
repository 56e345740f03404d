"""GetLegendGraphic (§8.4.6) and its colour tables."""

import base64
import io

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

from terrain.pictures import colours
from tests.support.rasters import pixels
from tests.support.terrain import write_dem

TABLE = '["500:255,0,0", "700:0,255,0", "900:0,0,255"]'


@pytest.fixture
def legend(dem, get):
    return lambda **query: get(request="GetLegendGraphic", layer="test", **query)


def picture_in(response):
    return pixels(base64.b64decode(response.json()["data"]["imageData"]))


def test_annex_a_request_gives_table_75(legend):
    response = legend(format="image/png", width=20, height=20)
    reply = response.json()
    assert (reply["code"], reply["message"], reply["success"]) == (200, "执行成功", True)
    expected = {"label": "test", "format": "image/png", "width": "20", "height": "20"}
    assert reply["data"].items() > expected.items()
    assert picture_in(response).shape == (20, 20, 4)
    assert legend().json()["data"] == reply["data"]


def test_the_url_serves_the_same_picture_with_the_callers_token(
    tmp_path, publish, get, client, make_token
):
    publish(write_dem(tmp_path / "a.tif"), name="地形", public=False)
    query = {"request": "GetLegendGraphic", "layer": "地形", "colortable": TABLE, "width": 90}
    assert get(**query).status_code == 401
    data = get(**query, height=130, format="image/jpeg", token=make_token()).json()["data"]
    response = client.get(data["url"])
    assert response["Content-Type"] == data["format"] == "image/jpeg"
    assert response.content == base64.b64decode(data["imageData"])
    picture = Image.open(io.BytesIO(response.content))
    assert (picture.format, picture.size) == ("JPEG", (90, 130))


def test_wms_clients_get_the_picture_itself(legend):
    response = legend(service="WMS", style="slope", format="image/png")
    assert (
        pixels(response.content) == picture_in(legend(style="slope", width=110, height=220))
    ).all()
    assert b"ServiceException" in legend(service="WMS", width=0).content


def test_the_colours_are_the_tables(legend):
    bar = picture_in(legend(colortable=TABLE, height=31))[:, 10, :3]
    assert bar[[30, 15, 0]].tolist() == [[255, 0, 0], [0, 255, 0], [0, 0, 255]]
    level = picture_in(legend(colortable=TABLE, width=61))[10, :, :3]
    assert level[[0, 30, 60]].tolist() == [[255, 0, 0], [0, 255, 0], [0, 0, 255]]
    assert (picture_in(legend(layerType="demSlope")) != picture_in(legend())).any()


@pytest.mark.parametrize(
    ("width", "height", "labelled"),
    [(30, 30, False), (20, 300, False), (90, 200, True), (300, 40, True)],
)
def test_labels_show_where_there_is_room(width, height, labelled, legend):
    picture = picture_in(legend(colortable=TABLE, width=width, height=height))
    is_ink = picture[..., :3].max(axis=2) < 100
    assert picture.shape[:2] == (height, width) and (is_ink.sum() > 40) == labelled


@pytest.mark.parametrize(
    "text",
    [
        "-5.5:255,0,0,700:0,255,0,128",
        "700：0，255，0，128；-5.5：255，0，0",
        "-5.5 255 0 0\r\n700\t0 255 0 128\n",
        "[-5.5:#FF0000, 7e2:#00ff0080]",
    ],
)
def test_spellings_of_a_colour_table(text):
    assert colours.parse(text) == ((-5.5, (255, 0, 0, 255)), (700, (0, 255, 0, 128)))


def test_bad_parameters_are_named(legend):
    tables = ["500", "500:256,0,0", "a:1,2,3", "1:1,2", "1:0,0,0;1:1,1,1", "nan:0,0,0", '{"a":1}']
    wrong = [("colortable", each) for each in tables] + [("width", 0), ("height", 5000)]
    for name, text in [*wrong, ("style", "terrainrgb")]:
        response = legend(**{name: text})
        assert response.status_code == 400 and f"Parameter {name} " in response.json()["message"]
    assert legend(format="image/bmp").status_code == 406


@settings(derandomize=True, max_examples=80, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    table=st.text("0123456789:,;#-.e []", max_size=30)
    | st.lists(st.floats(width=32).map("{:g}:1,2,3".format), max_size=30).map(";".join),
    size=st.tuples(st.integers(1, 200), st.integers(1, 200)),
)
def test_any_table_is_drawn_or_refused(legend, table, size):
    response = legend(colortable=table, width=size[0], height=size[1])
    assert response.status_code == 400 or np.shape(picture_in(response))[1::-1] == size
