"""MBTiles whose metadata and tiles disagree."""

import mapbox_vector_tile
import pytest

from tests.support.maps import RED, colour, drawn, map_query, png, tile_at, write_mbtiles

CITY, BOUNDS = (114.3, 30.55), "114.28,30.53,114.32,30.57"
POINT = mapbox_vector_tile.encode({"name": "a", "features": [{"geometry": "POINT(9 9)"}]})


def city(levels, rows="tms", content=None):
    places = (map(int, tile_at(*CITY, level)[0].split("/")) for level in levels)
    return {(z, x, y if rows == "xyz" else 2**z - 1 - y): content or png(RED) for z, x, y in places}


def world(levels):
    return {(z, x, y): png(RED) for z in levels for x in range(2**z) for y in range(2**z)}


@pytest.fixture
def published(publish, tmp_path):
    def run(tiles, *flags, **metadata):
        layers = publish(write_mbtiles(tmp_path / "a.mbtiles", tiles, **metadata), *flags)
        return next(iter(layers.values())).dataset

    return run


@pytest.mark.parametrize("content", [png(RED), POINT], ids=["png", "pbf"])
@pytest.mark.parametrize(
    ("rows", "metadata"),
    [
        ("tms", {"scheme": "xyz", "bounds": BOUNDS}),
        ("xyz", {"scheme": "tms", "bounds": BOUNDS}),
        ("xyz", {"bounds": "73,3,135,54"}),
        ("xyz", {"center": "114.3,30.55,12"}),
        ("tms", {"scheme": "XYZ", "bounds": "-180,-85,180,85", "center": "114.3,30.55,12"}),
    ],
)
def test_rows_follow_the_stated_place(published, get, rows, metadata, content):
    dataset = published(city(range(10, 15), rows, content), **metadata)
    assert dataset.extent.centre == pytest.approx(CITY, abs=0.03)
    [warning] = dataset.facts.warnings
    assert f"counted as in {rows}, so that is used" in warning
    if content != POINT:
        assert get(f"default/layers/test/tiles/{tile_at(*CITY, 14)[0]}.png").content == content


@pytest.mark.parametrize(("rows", "latitude"), [("xyz", 30.55), ("tms", -30.55)])
def test_the_option_decides(published, rows, latitude):
    dataset = published(city([14], "xyz"), "--option", f"rows={rows}", bounds=BOUNDS)
    assert dataset.extent.centre[1] == pytest.approx(latitude, abs=0.03)
    assert len(dataset.facts.warnings) == (rows == "tms")


@pytest.mark.parametrize("metadata", [{}, {"bounds": "-180,-85,180,85"}, {"bounds": BOUNDS}])
def test_coarse_levels_that_cover_more(published, get, metadata):
    dataset = published(world(range(3)) | city(range(3, 13)), **metadata)
    assert dataset.extent == pytest.approx((-180, -85, 180, 85), abs=0.1)
    assert len(dataset.facts.warnings) == (metadata == {"bounds": BOUNDS})
    assert colour(drawn(get(**map_query(srs="EPSG:4326", bbox="-180,-80,180,80"))), 50, 5) == RED


@pytest.mark.parametrize(
    ("bounds", "is_wrong"),
    [
        ("", False),
        (BOUNDS, False),
        ("-180,-85,180,85", False),
        ("30.53,114.28,30.57,114.32", True),
        ("12721591,3571000,12726044,3577000", True),
        ("0,0,0,0", True),
        ("nan,1,2,3", True),
        ("116,39,117,40", True),
    ],
)
def test_a_city_under_its_coarse_levels(published, bounds, is_wrong):
    dataset = published(city(range(15)), bounds=bounds)
    assert dataset.extent == pytest.approx((*CITY, *CITY), abs=0.03)
    assert ["do not hold its tiles" in each for each in dataset.facts.warnings] == [True] * is_wrong
