import sqlite3
from contextlib import closing

import numpy as np
import pytest
from django.core.management.base import CommandError

from tests.support.maps import (
    BLUE,
    GREEN,
    RED,
    colour,
    drawn,
    map_query,
    png,
    read_mbtiles,
    tile_at,
    write_mbtiles,
)
from tests.support.needs import sample
from tests.support.rasters import pixels

TILES = "default/layers/test/tiles"
WORLD = {"srs": "EPSG:4326", "bbox": "-180,-80,180,80"}


@pytest.mark.parametrize(
    ("name", "suffix", "last"),
    [
        ("geography-class-png", "png", 1),
        ("geography-class-png-no-bounds", "png", 1),
        ("geography-class-jpg", "jpg", 1),
        ("geography-class-webp", "webp", 1),
        ("plain_1", "png", 4),
        ("plain_2", "png", 4),
    ],
)
def test_a_sample_is_served_as_stored_and_redrawn_on_other_grids(publish, get, name, suffix, last):
    path = sample(f"mbtiles/{name}.mbtiles")
    publish(path)
    stored = read_mbtiles(path)[1]
    assert get(f"{TILES}/1/1/0.{suffix}").content == stored[1, 1, 1]
    tilejson = get("default/layers/test/tilejson.json").json()
    assert (tilejson["format"], tilejson["maxzoom"], tilejson["scheme"]) == (suffix, last, "xyz")
    east = drawn(get("default/wmts/test/default/c/1/0/1.png"))
    for longitude, latitude in ((125, 66), (80, -30), (23, 22)):
        _zoom, x, y = map(int, (place := tile_at(longitude, latitude, 1))[0].split("/"))
        ours = east[int((90 - latitude) / 180 * 256), int(longitude / 180 * 256)]
        assert np.abs(ours - pixels(stored[1, x, 1 - y])[place[1]]).max() < 30


def test_utfgrid_as_tiles_and_as_feature_info(publish, get, client):
    publish(sample("mbtiles/geography-class-png.mbtiles"))
    template = get("default/layers/test/tilejson.json").json()["grids"][0]
    document = client.get(template.format(z=1, x=1, y=0)).json()
    assert len(document["grid"]) == 64
    assert "China" in [document["data"][key]["admin"] for key in document["keys"] if key]
    assert client.get(template.format(z=5, x=1, y=0)).json()["keys"] == [""]
    for place, expected in (((104, 34), ["China"]), ((-52, -10), ["Brazil"]), ((-140, 0), [])):
        for zoom in (1, 6):
            path, (j, i) = tile_at(*place, zoom)
            _z, x, y = path.split("/")
            found = get(f"default/wmts/test/default/w/{zoom}/{y}/{x}/{j}/{i}.json").json()
            assert [each["properties"]["admin"] for each in found["features"]] == expected


def test_a_file_without_grids(publish, get):
    publish(sample("mbtiles/plain_1.mbtiles"))
    assert "grids" not in get("default/layers/test/tilejson.json").json()
    assert get(f"{TILES}/0/0/0.grid.json").status_code == 404


@pytest.mark.parametrize("indexed", [True, False])
def test_wrong_metadata_gives_way_to_the_tiles(publish, get, tmp_path, indexed):
    wrong = {"format": "pbf", "maxzoom": 9, "bounds": "here", "attribution": "某局"}
    path = write_mbtiles(tmp_path / "a #1?.mbtiles", {(2, 3, 2): png(RED)}, indexed, **wrong)
    before = path.read_bytes()
    layer = publish(path)["WMTS"]
    assert layer.source.tileset.file.is_indexed()
    assert layer.extent == pytest.approx((90, 0, 180, 66.513260))
    assert get(f"{TILES}/2/3/1.png").content == png(RED)
    assert colour(drawn(get(f"{TILES}/0/0/0.png")), 100, 220) == RED
    assert colour(drawn(get(f"{TILES}/9/400/200.png")), 5, 5) == RED
    tilejson = get("default/layers/test/tilejson.json").json()
    assert (tilejson["maxzoom"], tilejson["attribution"]) == (2, "某局")
    assert path.read_bytes() == before


def test_rows_from_the_top(publish, get, tmp_path):
    publish(write_mbtiles(tmp_path / "a.mbtiles", {(2, 3, 1): png(RED)}, scheme="xyz"))
    assert get(f"{TILES}/2/3/1.png").content == png(RED)


def test_a_view_from_pole_to_pole_follows_mercators_rows(publish, get, tmp_path):
    stripes = {(3, 4, row): png((30 * row, 0, 0)) for row in range(8)}
    publish(write_mbtiles(tmp_path / "a.mbtiles", stripes))
    picture = drawn(get(**map_query(srs="EPSG:4326", bbox="10,-90,20,90", width=4, height=720)))
    edges = 90 - (np.flatnonzero(np.diff((picture[30:-30, 0, 0] + 15) // 30)) + 31) / 4
    expected = np.degrees(np.arctan(np.sinh(np.pi * np.arange(3, -4, -1) / 4)))
    assert edges == pytest.approx(expected, abs=0.4)


def test_a_file_on_tianditus_grid(publish, get, tmp_path):
    path = write_mbtiles(tmp_path / "a.mbtiles", {(2, 3, 1): png(RED), (2, 3, 0): png(BLUE)})
    publish(path, "--option", "grid=c")
    assert get("default/wmts/test/default/CGCS2000Quad/1/0/3.png").content == png(RED)
    picture = drawn(get(**map_query(**WORLD)))
    assert [colour(picture, *at) for at in ((9, 50), (50, 50), (9, 40))] == [RED, BLUE, None]


def test_large_tiles_keep_their_size_and_absent_ones_can_be_404(publish, get, tmp_path):
    path = write_mbtiles(tmp_path / "a.mbtiles", {(1, 1, 1): png(GREEN, 512)})
    layer = publish(path)["WMTS"]
    tilejson = get("default/layers/test/tilejson.json").json()
    assert (tilejson["tileSize"], tilejson["maxzoom"]) == (512, 1)
    assert get(f"{TILES}/1/1/0.png").content == png(GREEN, 512)
    absent = drawn(get(f"{TILES}/1/0/1.png"))
    assert (absent.shape, absent[..., 3].max()) == ((512, 512, 4), 0)
    assert drawn(get("default/wmts/test/default/WebMercatorQuad/1/0/1.png")).shape[0] == 256
    layer.style = {"not_found": True}
    layer.save()
    assert [get(f"{TILES}/1/{place}.png").status_code for place in ("0/1", "1/0")] == [404, 200]


def test_one_damaged_tile_is_clear(publish, get, tmp_path):
    publish(write_mbtiles(tmp_path / "a.mbtiles", {(1, 0, 0): png(RED), (1, 1, 0): png(RED)[:60]}))
    picture = drawn(get(**map_query(**WORLD)))
    assert [colour(picture, 50, 9), colour(picture, 50, 50)] == [RED, None]


def test_unusable_files_are_refused(publish, tmp_path):
    whole = sample("mbtiles/plain_1.mbtiles").read_bytes()
    (tmp_path / "cut.mbtiles").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "text.mbtiles").write_text("tiles")
    write_mbtiles(tmp_path / "empty.mbtiles", {})
    write_mbtiles(tmp_path / "other.mbtiles", {(0, 0, 0): b"GIF89a"})
    write_mbtiles(tmp_path / "outside.mbtiles", {(1, 7, 7): png(RED)})
    reasons = {"cut": "damaged", "text": "not MBTiles", "empty": "no tiles", "other": "not square"}
    for name, reason in (reasons | {"outside": "outside the grid"}).items():
        with pytest.raises(CommandError, match=reason):
            publish(tmp_path / f"{name}.mbtiles")


def test_another_database_is_not_called_damaged(publish, tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.mbtiles")) as database:
        database.execute("CREATE TABLE tiles (x, y, z, image)")
    with pytest.raises(CommandError, match=r"a\.mbtiles is a database, but not MBTiles"):
        publish(tmp_path / "a.mbtiles")


def test_tiles_that_are_left_out_are_reported(publish, tmp_path):
    path = write_mbtiles(tmp_path / "a.mbtiles", {(1, 0, 0): png(RED), (1, -1, 0): png(RED)})
    with closing(sqlite3.connect(path, isolation_level=None)) as writer:
        writer.execute("PRAGMA journal_mode=WAL")
        writer.execute("INSERT INTO tiles VALUES (1, 1, 1, ?)", [png(RED)])
        waiting, outside = publish(path)["WMTS"].dataset.facts.warnings
    assert waiting.startswith("a.mbtiles-wal holds changes") and outside.startswith("1 tiles")
