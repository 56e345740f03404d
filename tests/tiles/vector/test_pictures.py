from pathlib import Path

import numpy as np
import pytest
import shapely
from django.core.exceptions import ValidationError
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.maps import drawn, moved
from tests.support.needs import lacking
from tests.support.strategies import json_values
from tests.support.vector_tiles import MERCATOR, restyle, tile_path, write_entities
from tests.tiles.vector.town import HOUSE, TILE, placed
from tiles.vector import fonts
from tiles.vector.forms import SymbolsField

SYMBOLS = {
    "230101": {"fill": "red", "opacity": 1, "width": 0},
    "230102": {"fill": "#0000ff", "stroke": "black", "opacity": 0.5, "width": 4},
    "220300": {"stroke": "#00ff00", "width": 6},
    "240100": {"fill": "yellow", "size": 12},
}


@pytest.fixture
def chinese_font():
    return fonts.label_font() or lacking("no font with Chinese characters is installed")


def wms_query(box, srs="EPSG:3857", side=256, **query):
    return {
        "service": "WMS",
        "request": "GetMap",
        "version": "1.1.1",
        "layers": "test",
        "srs": srs,
        "bbox": ",".join(map(str, box)),
        "width": side,
        "height": side,
        "format": "image/png",
        "transparent": "TRUE",
        **query,
    }


def test_each_class_has_its_symbol_with_smooth_edges(get, town):
    before = drawn(get(tile_path(TILE, "png")))
    restyle(town["WMTS"], symbols=SYMBOLS)
    picture = drawn(get(tile_path(TILE, "png")))
    assert not np.array_equal(before, picture)
    for (column, row), expected in {
        (30, 30): (255, 0, 0, 255),
        (20, 30): (255, 0, 0, 128),
        (190, 40): (0, 0, 255, 128),
        (151, 40): (0, 0, 0, 255),
        (100, 132): (0, 255, 0, 255),
        (93, 90): (255, 255, 0, 255),
    }.items():
        assert picture[row, column] == pytest.approx(expected, abs=2), (column, row)
    assert picture[60, 60, 3] == picture[134, 100, 3] == picture[30, 19, 3] == 0


def test_hidden_and_unchosen_classes_are_not_drawn(get, town):
    chosen = drawn(get(tile_path(TILE, "png"), classID="220300"))
    assert chosen[130, 100, 3] and not chosen[:120, :, 3].any()
    restyle(town["WMTS"], symbols={"220300": {"visible": False}}, labels=True)
    picture = drawn(get(tile_path(TILE, "png")))
    assert picture[30, 30, 3] and not picture[120:, :, 3].any()


def test_a_gauss_kruger_map_has_the_houses_area(get, town):
    restyle(town["WMS"], symbols=SYMBOLS)
    house = shapely.transform(HOUSE, lambda xy: np.array(moved(*xy.T, "EPSG:4547", "EPSG:4326")).T)
    west, south = house.bounds[:2]
    box = (west - 100, south - 100, west + 924, south + 924)
    shares = drawn(get(**wms_query(box, "EPSG:4547", classID="230101")))[..., 3] / 255
    assert shares.sum() * 4**2 == pytest.approx(house.area, rel=0.002)
    assert np.argwhere(shares)[:, 1].min() == pytest.approx(25, abs=1)


def test_what_is_smaller_than_a_pixel_still_shows(get, town):
    far = MERCATOR.tile(114.3, 30.55, 2)
    for code in SYMBOLS:
        assert drawn(get(tile_path(far, "png"), classID=code))[..., 3].max() > 50


def test_tiles_with_labels_join_without_a_seam(get, publish, tmp_path, chinese_font):
    places = np.random.default_rng(2).uniform(-20, 276, (150, 2))
    names = [("东湖新技术开发区" * 3)[: 1 + number % 20] for number in range(len(places))]
    points = [
        (placed(shapely.Point(xy)), "1", name) for xy, name in zip(places, names, strict=True)
    ]
    layers = publish(write_entities(tmp_path / "a.geojson", *points), "--types", "wmts,wms")
    query = wms_query(MERCATOR.xy_bounds(TILE), side=512)
    bare = drawn(get(**query))
    for layer in layers.values():
        restyle(layer, labels=True)
    first, second, third, fourth = (
        drawn(get(tile_path(tile, "png"))) for tile in MERCATOR.children(TILE)
    )
    stitched = np.vstack((np.hstack((first, second)), np.hstack((third, fourth))))
    whole = drawn(get(**query))
    assert np.abs(stitched[..., 3] - whole[..., 3]).max() <= 2
    assert (whole[..., 3] > bare[..., 3]).sum() > 5000


def test_chinese_names_are_written_as_different_characters(get, publish, tmp_path, chinese_font):
    points = [(placed(shapely.Point(64.5 + 128 * i, 100.5)), "1", "一鑫"[i]) for i in (0, 1)]
    layers = publish(write_entities(tmp_path / "a.geojson", *points), "--types", "wmts")
    restyle(layers["WMTS"], labels=True, label_size=24)
    picture = drawn(get(tile_path(TILE, "png")))
    ink = (picture[..., 3] > 200) & (picture[..., :3].max(axis=2) < 100)
    assert 10 < ink[:, :128].sum() < ink[:, 128:].sum() / 3


def test_the_font_setting(settings, chinese_font, tmp_path):
    assert fonts.has_chinese(chinese_font)
    (tmp_path / "copy.ttc").symlink_to(chinese_font)
    settings.LABEL_FONT = str(tmp_path / "copy.ttc")
    assert fonts.label_font() == Path(settings.LABEL_FONT)
    settings.LABEL_FONT = __file__
    assert fonts.label_font() is None


def test_labels_without_any_font(get, town, settings):
    settings.LABEL_FONT = "/no/such/font.ttf"
    bare = drawn(get(tile_path(TILE, "png"), classID="230102"))
    restyle(town["WMTS"], labels=True)
    assert (drawn(get(tile_path(TILE, "png"), classID="230102")) != bare).any(axis=2).sum() > 200


@pytest.mark.databases
@pytest.mark.parametrize(
    ("column", "row", "expected"),
    [
        (30, 30, ["东湖小区"]),
        (92, 91, ["古井", "东湖小区"]),
        (100, 132, ["东湖路"]),
        (60, 60, []),
        (103, 30, []),
    ],
)
def test_feature_info_names_what_is_under_the_pixel(get, town, column, row, expected):
    query = wms_query(MERCATOR.xy_bounds(TILE), request="GetFeatureInfo", query_layers="test")
    reply = get(**query, x=column, y=row, info_format="application/json", feature_count=10)
    found = reply.json()["features"]
    assert [each["properties"]["entityName"] for each in found] == expected
    if "东湖小区" in expected:
        assert found[-1]["properties"]["floors"] == 3
        assert shapely.geometry.shape(found[-1]["geometry"]).equals(HOUSE)


@pytest.mark.parametrize(
    "value",
    [
        "[1]",
        "{",
        {"1": "red"},
        {"1": {"fill": "reddish"}},
        {"1": {"width": -1}},
        {"1": {"opacity": "nan"}},
        {"1": {"colour": "red"}},
    ],
)
def test_bad_symbols_are_refused(value):
    with pytest.raises(ValidationError):
        SymbolsField({}).clean(value)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.sampled_from(["fill", "opacity", "size", "visible"]), json_values)
def test_any_symbol_is_cleaned_or_refused(member, value):
    try:
        cleaned = SymbolsField({}).clean({"1": {member: value}})
    except ValidationError:
        return
    assert isinstance(cleaned["1"][member], {"fill": str, "visible": bool}.get(member, float))
