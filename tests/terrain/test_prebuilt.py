"""Terrain folders that another program made."""

import gzip
import json
import shutil
from contextlib import suppress

import numpy as np
import pytest
import shapely
from django.core.management import CommandError
from hypothesis import given, settings
from hypothesis import strategies as st

from catalog.kinds import Selection
from catalog.progress import Progress
from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from realscene_core.params import Params
from terrain.mesh import quantized
from tests.support.needs import sample
from tests.support.terrain import fetch_tile, listed_tiles, tile_at

MARBURG = (8.77, 50.81)


@pytest.fixture
def marburg():
    return sample("terrain/marburg")


def files_in(folder):
    return {
        (int(path.parts[-3]), int(path.parts[-2]), int(path.stem)): path
        for path in folder.rglob("*.terrain")
    }


def write_tiles(folder, tiles, document=None, ending="terrain"):
    for (level, col, row), content in tiles.items():
        (folder / f"{level}/{col}").mkdir(parents=True, exist_ok=True)
        (folder / f"{level}/{col}/{row}.{ending}").write_bytes(content)
    if document is not None:
        (folder / "layer.json").write_text(json.dumps(document), "utf-8-sig")
    return folder


def served(get, place, suffix="terrain", **headers):
    return get("default/layers/test/terrain/{}/{}/{}.".format(*place) + suffix, headers)


def test_the_sample_is_served_byte_for_byte(marburg, publish, get, layer_json):
    layers = publish(marburg.parent)
    assert list(layers) == ["WTTS"]
    document, files = layer_json(), files_in(marburg)
    assert listed_tiles(document) == set(files) and document["extensions"] == ["octvertexnormals"]
    assert document["bounds"] == json.loads((marburg / "layer.json").read_text())["bbox"]
    for place, path in files.items():
        assert served(get, place).content == path.read_bytes()
    assert served(get, (13, 0, 0)).status_code == 404


def test_values_come_from_the_finest_mesh(marburg, publish, get, value):
    publish(marburg / "layer.json")
    tile = fetch_tile(get, *tile_at(13, *MARBURG), lighting=True)
    x, y = np.array([[0, 1e-7, 0], [0, 0, 1e-7]]) + np.c_[list(MARBURG)]
    here, east, north = tile.heights_at(x, y)
    east, north = (east - here) / 0.00704, (north - here) / 0.01113
    assert value(*MARBURG) == pytest.approx(here, abs=0.001)
    assert value(*MARBURG, "slope", unitType="percent") == pytest.approx(
        100 * np.hypot(east, north), rel=0.01
    )
    assert value(114, 30) is None


def test_a_zip_of_gzipped_tiles_with_a_lying_layer_json(
    marburg, tmp_path, publish, get, layer_json
):
    plain = files_in(marburg)[tile_at(2, *MARBURG)].read_bytes()
    metadata = b"\4\6\0\0\0\2\0\0\0{}"
    document = {
        "scheme": "slippyMap",
        "metadataAvailability": 10,
        "available": [],
        "bounds": [0, -90, 180, 90],
    }
    folder = write_tiles(tmp_path / "地形", {(2, 4, 0): gzip.compress(plain + metadata)}, document)
    layers = publish(shutil.make_archive(tmp_path / "a", "zip", folder))
    assert "3 root or parent tiles" in layers["WTTS"].dataset.facts.warnings[0]
    document = layer_json()
    assert listed_tiles(document) == {(0, 0, 0), (0, 1, 0), (1, 2, 1), (2, 4, 3)}
    assert document["bounds"] == [0, 45, 45, 90] and "metadataAvailability" not in document
    assert served(get, (2, 4, 3)).content == plain
    packed = served(get, (2, 4, 3), **{"Accept-Encoding": "gzip"})
    assert packed["Content-Encoding"] == "gzip" and gzip.decompress(packed.content) == plain
    assert not fetch_tile(get, 0, 0, 0, lighting=True).heights.any()


def test_heightmap_tiles(tmp_path, publish, get, value, layer_json):
    from_north = np.repeat(np.arange(65), 65)
    tile = ((from_north * 10 + 1000) * 5).astype("<u2").tobytes() + b"\x0f\0"
    publish(write_tiles(tmp_path / "t", {(1, 3, 1): gzip.compress(tile)}))
    assert layer_json()["format"] == "heightmap-1.0"
    assert (value(100, 45), value(100, 45, "aspect")) == (320, 0)
    assert served(get, (1, 3, 1)).content == tile[:-2] + b"\0\0"
    assert served(get, (0, 1, 0)).content[-2] == 8


def test_terrainz_tiles_pass_through(tmp_path, publish, get, layer_json):
    publish(write_tiles(tmp_path / "t", {(0, 1, 0): b"opaque"}, ending="terrainz"))
    assert layer_json()["tiles"][0].startswith("{z}/{x}/{y}.terrainz")
    assert served(get, (0, 1, 0), "terrainz").content == b"opaque"
    assert get(service="WTTS", request="GetTile", level=0, col=1, row=0).content == b"opaque"


def test_faults_are_named(marburg, tmp_path, publish):
    tile = (marburg / "0/1/0.terrain").read_bytes()
    for folder, cause in (
        (write_tiles(tmp_path / "cut", {(0, 1, 0): tile[:200]}), "0/1/0.terrain is damaged"),
        (write_tiles(tmp_path / "off", {(0, 5, 0): tile}), "outside the terrain grid"),
        (write_tiles(tmp_path / "odd", {(0, 1, 0): tile}, {"format": "x"}), "format 'x'"),
    ):
        with pytest.raises(CommandError, match=cause):
            publish(folder)


def test_an_extract_holds_the_tiles_that_touch_the_area(marburg, tmp_path, publish):
    dataset = publish(marburg)["WTTS"].dataset

    def extract(area):
        return dataset.data_kind.extract(dataset, Selection(area, Params()), tmp_path, Progress())

    extraction = extract(shapely.Point(*MARBURG).buffer(0.0001))
    expected = {(0, 0, 0), *(tile_at(level, *MARBURG) for level in range(14))}
    assert listed_tiles(json.loads((tmp_path / "layer.json").read_text())) == expected
    assert set(extraction.stored) == {"{}/{}/{}.terrain".format(*place) for place in expected}
    assert all(
        path.read_bytes() == (marburg / name).read_bytes()
        for name, path in extraction.stored.items()
    )
    assert len(extract(None).stored) == len(files_in(marburg))
    assert not extract(shapely.box(114, 30, 115, 31)).files


def test_a_link_out_of_the_folder_is_not_served(marburg, tmp_path, settings, publish, get):
    settings.IMPORT_DIRS = [tmp_path]
    folder = write_tiles(tmp_path / "t", {(1, 2, 1): (marburg / "1/2/1.terrain").read_bytes()})
    (tmp_path / "other.txt").write_text("not terrain")
    (folder / "0/1").mkdir(parents=True)
    (folder / "0/1/0.terrain").symlink_to(tmp_path / "other.txt")
    publish(folder)
    assert not fetch_tile(get, 0, 1, 0, lighting=True).heights.any()


@settings(derandomize=True, max_examples=100, deadline=None)
@given(start=st.integers(0, 700), noise=st.binary(max_size=6), length=st.integers(0, 900))
def test_any_damage_to_a_tile_is_read_or_refused(start, noise, length):
    mesh = quantized.Mesh(*np.array([[0, 1, 1], [0, 0, 1], [5, 6, 7]]), np.array([[0, 1, 2]]))
    tile = quantized.encode(mesh, Bounds(0, 0, 1, 1))
    start %= len(tile)
    with suppress(DataError):
        read, _extensions = quantized.decode(
            (tile[:start] + noise + tile[start + len(noise) :])[:length]
        )
        assert read.triangles.max() < len(read.heights)
