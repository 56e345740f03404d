"""Multi-temporal imagery (§8.1.6, §8.4.2)."""

from datetime import datetime

import pytest
import rasterio
from django.core.management.base import CommandError
from django.urls import reverse
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import html

from catalog import cleanup
from catalog.models import Dataset, Layer
from realscene_core.errors import InvalidParameter
from realscene_core.params import Params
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
    texts,
    tile_at,
    valid,
)
from tests.support.needs import sample
from tests.support.rasters import solid, write_raster
from tiles.raster import choice, dates, kind
from tiles.raster.scenes import Scene

SCHEMA = "wmts/1.0/wmtsGetCapabilities_response.xsd"
PATH, PIXEL = tile_at(*moved(WEST + 100, NORTH - 100), 15)


def unix(text):
    return int(datetime.fromisoformat(text).timestamp())


@pytest.fixture
def series(publish, tmp_path):
    """Names sort against time. The middle scene is dated by its metadata."""
    write_raster(tmp_path / "in/a_20240324.tif", solid(BLUE, 100))
    write_raster(tmp_path / "in/z/2020年5月1日.tif", solid(RED, 200))
    with rasterio.open(write_raster(tmp_path / "in/FileName.tif", solid(GREEN, 150)), "r+") as file:
        file.update_tags(ACQUISITION_DATE="2022-07-27T02:30:00Z", TAGS="JCCHQW_420100_GF2, 夏季")
    return publish(tmp_path / "in")


@pytest.fixture
def shown(get):
    return lambda **query: colour(
        drawn(get(f"default/layers/test/tiles/{PATH}.png", **query)), *PIXEL
    )


@pytest.mark.parametrize(
    ("name", "tags", "expected"),
    [
        ("LC08_L1TP_013032_20180131_20180207_01_T1.TIF", {}, "2018-01-31"),
        ("GF2_PMS1_E114.3_N30.5_20220727_L1A0006622315.tiff", {}, "2022-07-27"),
        ("S2A_MSIL2A_20230105T030111_N0509.jp2", {}, "2023-01-05"),
        ("2021-03-04/H50G001002.tif", {}, "2021-03-04"),
        ("2021/03/04/a.tif", {}, "2021-03-04"),
        ("2023年全国2米一张图.tif", {}, "2023"),
        ("2019/3385.0-520.0.tif", {}, "2019"),
        ("dom_202207.tif", {}, "2022-07"),
        ("dom2023.tif", {}, "2023"),
        ("H50G201005.tif", {}, ""),
        ("2020.0-520.0.tif", {}, ""),
        ("2010-520.tif", {}, ""),
        ("CGCS2000/a.tif", {}, ""),
        ("2000国家大地坐标系/a.tif", {}, ""),
        ("西安1980/a.tif", {}, ""),
        ("1比2000/a.tif", {}, ""),
        ("DOM2000.tif", {}, ""),
        ("a_20230231.tif", {}, ""),
        ("a.tif", {"TIFFTAG_DATETIME": "2021:06:07 08:09:10"}, "2021-06-07T08:09:10+08:00"),
        ("a_20200101.tif", {"TIFFTAG_DATETIME": "2021:06:07 08:09:10"}, "2020-01-01"),
        ("a_20200101.tif", {"date_acquired": "2019/2/3"}, "2019-02-03"),
        ("a.tif", {"TIFFTAG_DATETIME": "0000:00:00 00:00:00"}, ""),
    ],
)
def test_the_time_of_a_scene(name, tags, expected):
    assert dates.detect(tags, name) == expected


def test_numbered_sheets_are_not_years():
    assert not dates.hints_hold(["sheet_1999.tif", "sheet_2500.tif"])
    assert dates.detect({}, "sheet_1999.tif", use_hints=False) == ""


def test_parameters_choose_scenes_and_the_newest_lies_on_top(series, shown):
    cases = [
        ({}, BLUE),
        ({"t0": 0, "t1": 4070880000, "time": "current"}, BLUE),
        ({"t0": "{t0}", "t1": "{t1}", "time": "{time}"}, BLUE),
        ({"t1": unix("2023-01-01T00:00Z") * 1000}, GREEN),
        ({"t1": unix("2022-07-27T02:30Z")}, GREEN),
        ({"t1": unix("2022-07-27T02:29Z")}, RED),
        ({"t0": unix("2020-05-01T00:00Z"), "t1": unix("2020-05-01T00:00Z")}, RED),
        ({"t0": "2022/7/27", "t1": "20220727"}, GREEN),
        ({"t1": "2021"}, RED),
        ({"t0": "2025-01-01 00:00:00"}, None),
        ({"time": "2020-05-01"}, RED),
        ({"time": "2020/5/1"}, RED),
        ({"time": "2020-05-01T00:00:00Z,2022"}, GREEN),
        ({"time": "2019-01-01/2021-01-01/P1D"}, RED),
        ({"time": "2010/2011"}, None),
        ({"urlRegex": "^z/.*年"}, RED),
        ({"urlRegex": "(?i)filename"}, GREEN),
        ({"urlRegex": "datasets|tmp"}, None),
        ({"tags": "^夏季$"}, GREEN),
        ({"tags": "夏", "t1": "2021"}, None),
    ]
    for _from_the_cache in (False, True):
        assert [shown(**query) for query, _colour in cases] == [each for _query, each in cases]


def test_the_four_real_dates_differ_in_a_warm_cache(publish, get):
    publish(sample("imagery/timeseries"))
    path = f"default/layers/test/tiles/{tile_at(-73, 40.3, 7)[0]}.png"
    days = get("default/layers/test/tilejson.json").json()["times"]
    assert days == ["2018-01-31", "2018-04-21", "2018-07-10", "2018-10-30"]
    cold, warm = ([get(path, t0=day, t1=day) for day in days] for _round in range(2))
    assert len({reply.content for reply in warm}) == len({reply["ETag"] for reply in warm}) == 4
    assert [reply.content for reply in cold] == [reply.content for reply in warm]


@pytest.mark.parametrize(
    "query",
    [
        {"t0": "soon"},
        {"t1": "2023-13-01"},
        {"t0": "2024", "t1": "2023"},
        {"time": "2021-01-01"},
        {"urlRegex": "("},
        {"urlRegex": "(a)\\1"},
        {"tags": "a" * 2000},
        {"tags": "\\pL{900}"},
    ],
)
def test_a_bad_choice_is_an_exception_that_names_it(series, get, query):
    reply = get(f"default/wmts/test/default/WebMercatorQuad/{PATH}.png", **query)
    assert reply.status_code == 400
    report = valid(reply.content, "ows/1.1.0/owsExceptionReport.xsd")
    assert report[0].get("locator") == next(iter(query))


def scene(name, time=""):
    return Scene(name, "", "", [], 1, 1, [], "uint8", 1, time=time, tags=[name])


def test_an_expression_that_would_backtrack_for_ever_is_answered():
    chooser = choice.Chooser([scene("a" * 200 + "!"), scene("aa")])
    assert chooser.choose(Params({"urlRegex": "^(a+)+$"})).chosen.tolist() == [False, True]


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.sampled_from(choice.PARAMETERS),
    st.text() | st.text("0129-/:.,TZ+ 年", max_size=26) | st.datetimes().map(str),
)
def test_any_value_chooses_or_is_refused(name, value):
    chooser = choice.Chooser([scene("a", "2020"), scene("b", "2021-02-03"), scene("c")])
    try:
        assert len(chooser.choose(Params({name: value})).chosen) == 3
    except InvalidParameter as error:
        assert error.locator == name


def test_annex_a_requests(series, publish, get, tmp_path):
    publish(write_raster(tmp_path / "other.tif", solid(YELLOW)), name="other")
    span = {"service": "WMTS", "version": "1.0.0", "t0": 1658831052000, "t1": 1658917452000}
    root = valid(get(request="GetCapabilities", urlRegex="FileName", **span).content, SCHEMA)
    assert texts(root, "Layer/Identifier") == ["test"]
    assert texts(root, "Dimension/Default") == ["current", "1658831052000", "1658917452000"]
    assert texts(root, "Dimension/Value")[0] == "2022-07-27"
    assert "urlRegex=FileName" in root.find(".//{*}ResourceURL").get("template")
    (layer,) = get(request="GetCapabilities", outputFormat="json", **span).json()["layer"]
    assert layer["resourceNumber"] == 1
    assert layer["wgs84BoundingBox"][2] == pytest.approx(moved(WEST + 300, NORTH)[0], abs=1e-5)
    zoom, column, row = PATH.split("/")
    tile = {"tilematrixset": 1, "tilematrix": zoom, "tilerow": row, "tilecol": column}
    filters = {"urlregex": "FileName", "tags": "JCCHQW_[0-9]{6}_[A-Za-z]+[0-9]*"}
    reply = get(request="GetTile", format="image", **span, **tile, **filters)
    assert colour(drawn(reply), *PIXEL) == GREEN
    assert colour(drawn(get(service="WMTS", request="GetTile", **tile)), *PIXEL) == BLUE


def test_each_advertised_value_picks_its_date(series, get, shown):
    document = get(service="WMTS", request="GetCapabilities", outputFormat="json").json()
    values = {each["identifier"]: each["value"] for each in document["layer"][0]["dimension"]}
    assert [shown(time=value) for value in values["time"]] == [RED, GREEN, BLUE]
    assert [shown(t1=value) for value in values["t1"]] == [RED, GREEN, BLUE, BLUE]
    pairs = zip(values["t0"][1:], values["t1"], strict=False)
    assert [shown(t0=t0, t1=t1) for t0, t1 in pairs] == [RED, GREEN, BLUE]


def test_time_governs_feature_info(series, get):
    query = map_query(request="GetFeatureInfo", query_layers="test", x=5, y=5, feature_count=9)
    found = [each["properties"] for each in get(**query, t1="2023").json()["features"]]
    assert [each["scene"] for each in found] == ["FileName.tif", "z/2020年5月1日.tif"]
    assert found[0] == {
        "scene": "FileName.tif",
        "time": "2022-07-27T10:30:00+08:00",
        "tags": ["JCCHQW_420100_GF2", "夏季"],
        **dict(zip(("band1", "band2", "band3"), GREEN, strict=True)),
    }


APPEND = ("--replace", "--option", "append=true")


def test_scenes_are_added_to_a_live_layer_and_outlast_its_old_dataset(
    series, publish, shown, tmp_path
):
    assert shown() == BLUE
    path = write_raster(tmp_path / "new.tif", solid(YELLOW))
    publish(path, *APPEND, "--option", "time=2025-02", "--option", "tags=冬季，新")
    cleanup.remove(Dataset.objects.get(status=Dataset.Status.RETIRED))
    assert [shown(), shown(t1="2021"), shown(tags="^新$")] == [YELLOW, RED, YELLOW]


def test_added_scenes_keep_the_thumbnails_of_the_others(publish, get, tmp_path):
    for number in range(18):
        write_raster(
            tmp_path / f"in/{number}.tif", solid((number, 1, 1), 20), west=WEST + 40 * number
        )
    publish(tmp_path / "in")
    publish(write_raster(tmp_path / "0.tif", solid(BLUE, 20)), *APPEND)
    assert Layer.objects.first().dataset.details["scene_count"] == 18
    picture = drawn(get(**map_query()))
    assert [colour(picture, 2, column) for column in (2, 6, 10)] == [BLUE, (1, 1, 1), (2, 1, 1)]


def test_two_additions_at_once_both_stay(series, publish, shown, tmp_path, monkeypatch):
    optimise = kind.optimise

    def overtaken(*arguments):
        monkeypatch.undo()
        publish(write_raster(tmp_path / "20100101.tif", solid(YELLOW)), *APPEND)
        return optimise(*arguments)

    monkeypatch.setattr(kind, "optimise", overtaken)
    publish(write_raster(tmp_path / "20110101.tif", solid((1, 2, 3))), *APPEND)
    assert [shown(time="2010"), shown(time="2011"), shown()] == [YELLOW, (1, 2, 3), BLUE]


def test_what_cannot_be_added_leaves_the_layer_as_it_was(series, publish, shown, tmp_path):
    grey = write_raster(tmp_path / "grey.tif", solid([7]))
    with pytest.raises(CommandError, match="must be alike"):
        publish(grey, *APPEND)
    with pytest.raises(CommandError, match="--replace"):
        publish(grey, *APPEND[1:], name="other")
    assert shown() == BLUE


def test_times_and_tags_are_typed_in_the_admin(series, admin_client, client, shown):
    url = reverse("admin:tiles_sceneset_change", args=[series["WMTS"].dataset_id])

    def save(changes, query=""):
        page = html.fromstring(admin_client.get(url + query).text)
        values = dict(page.forms[-1].form_values())
        prefixes = {label.text: label.get("for")[3:-4] for label in page.forms[-1].iter("label")}
        for (name, field), value in changes.items():
            values[prefixes.get(name, name) + field] = value
        return admin_client.post(url + query, values, headers={"Accept-Language": "en"})

    old = "z/2020年5月1日.tif"
    assert shown() == BLUE
    assert b"Give a year" in save({(old, "time"): "soon"}).content
    assert save({(old, "time"): "2025/1/2 8:00", (old, "tags"): "<b>，补测"}).status_code == 302
    assert [shown(), shown(tags="^<b>$"), shown(tags="夏季")] == [RED, RED, GREEN]
    assert b"<b>" not in admin_client.get(url).content
    save({("all-", "time"): "2026"}, "?q=filename")
    assert [shown(), shown(time="2024")] == [GREEN, BLUE]
    save({("FileName.tif", "remove"): "on"})
    assert shown() == RED
    reply = save({(old, "remove"): "on", ("a_20240324.tif", "remove"): "on"})
    assert b"at least one scene" in reply.content
    assert shown() == RED
    assert client.get(url).status_code == 302
    assert b"test" in admin_client.get(reverse("admin:tiles_sceneset_changelist")).content
