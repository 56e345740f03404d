"""WTTS from a DEM (§8.1.4, §8.6.1), read back by an independent decoder."""

import gzip

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lxml import etree
from pyproj import Transformer

from catalog.models import Dataset
from realscene_core.grids import Tile
from realscene_core.params import Params
from tests.support.needs import sample
from tests.support.terrain import (
    WITH_NORMALS,
    degrees_of,
    dem_heights,
    fetch_tile,
    hills,
    listed_tiles,
    tile_at,
    write_dem,
)
from tiles import cache

RADII = np.array([6378137, 6378137, 6356752.314245])


def ecef(longitudes, latitudes, heights):
    to_ecef = Transformer.from_crs(4979, 4978, always_xy=True)
    return np.stack(to_ecef.transform(longitudes, latitudes, heights), axis=-1)


def stated_error(level):
    return 77_067 / 2**level


@pytest.mark.parametrize(
    ("name", "cell"), [("fujian_youwuzhen_gk.tif", (60, 50)), ("srtm_gabon_utm32n.tif", (500, 600))]
)
def test_heights_lie_within_each_levels_error(name, cell, publish, get, layer_json):
    path = sample("dem") / name
    publish(path)
    random = np.random.default_rng(1)
    for level in range(4, layer_json()["maxzoom"] + 1):
        tile = fetch_tile(get, *tile_at(level, *degrees_of(path, *cell)))
        x, y = random.random((2, 1500)) * tile.span + [[tile.west], [tile.south]]
        x, y = np.hstack([[x, y], np.c_[list(degrees_of(path, *cell))]])
        errors = np.abs(tile.heights_at(x, y) - dem_heights(path, x, y))
        assert np.nanmax(errors) < stated_error(level), level


def greatest_error(get, path, level, column, row):
    tile = fetch_tile(get, *tile_at(level, *degrees_of(path, column, row)))
    x, y = degrees_of(
        path, *np.mgrid[column - 30 : column + 30, row - 30 : row + 30].reshape(2, -1)
    )
    inside = (x - tile.west) // tile.span == 0
    inside &= (y - tile.south) // tile.span == 0
    x, y = x[inside], y[inside]
    return np.nanmax(np.abs(tile.heights_at(x, y) - dem_heights(path, x, y))) - tile.step


def test_steep_ground_keeps_each_levels_error(dem, get, layer_json):
    assert np.hypot(*np.gradient(hills(), 10)).max() > 0.9
    for level in (8, 10, 12, 14, 16):
        assert layer_json()["levelErrors"][level] == pytest.approx(stated_error(level), 0.001)
        assert greatest_error(get, dem, level, 100, 100) < stated_error(level)


def test_terrain_stored_without_measurements_is_served(dem, get, layer_json):
    Dataset.objects.update(products={})
    Dataset.objects.get().touch()
    assert "levelErrors" not in layer_json()
    assert greatest_error(get, dem, 16, 100, 100) < 2


def test_a_cliffs_greater_error_is_stated(tmp_path, publish, get, layer_json):
    heights = hills()
    heights[:, 100:] += 500
    publish(path := write_dem(tmp_path / "a.tif", heights))
    stated = layer_json()["levelErrors"]
    assert stated[14] > 2 * stated_error(14)
    for level in (10, 12, 14):
        assert greatest_error(get, path, level, 100, 100) < stated[level]


def test_the_finest_level_keeps_its_tolerance_with_fewer_vertices(dem, get, layer_json):
    tile = fetch_tile(get, *tile_at(layer_json()["maxzoom"], *degrees_of(dem, 100, 100)))
    u, v = np.mgrid[1:64, 1:64].reshape(2, -1) / 64
    x, y = tile.west + u * tile.span, tile.south + v * tile.span
    errors = np.abs(tile.heights_at(x, y) - dem_heights(dem, x, y))
    assert errors.max() < stated_error(layer_json()["maxzoom"]) / 8 + 2 * tile.step
    assert len(tile.u) < 0.5 * 129 * 129


@pytest.mark.parametrize("level", [7, 13, 16])
def test_neighbours_share_their_edges(level, tmp_path, publish, get):
    heights = hills(600, 600)
    heights[250:350, 250:400] = -9999
    path = write_dem(tmp_path / "a.tif", heights, 10 if level > 7 else 400, nodata=-9999)
    publish(path)
    _level, col, row = tile_at(level, *degrees_of(path, 250, 350))
    here, east, north = (
        fetch_tile(get, level, col + i, row + j, lighting=True) for i, j in ((0, 0), (1, 0), (0, 1))
    )
    for other, ours, theirs, along in (
        (east, here.raw.eastI, east.raw.westI, "v"),
        (north, here.raw.northI, north.raw.southI, "u"),
    ):
        assert getattr(here, along)[ours].tolist() == getattr(other, along)[theirs].tolist()
        gaps = np.abs(here.heights[ours] - other.heights[theirs])
        assert gaps.max() <= (here.step + other.step) / 2 + 1e-4
        normals = np.array(here.raw.vLight)[ours] - np.array(other.raw.vLight)[theirs]
        assert np.abs(normals).max() < 0.03
    assert np.ptp(here.heights[here.raw.eastI + here.raw.northI]) > 10


@pytest.mark.parametrize("place", [(0, 0, 0), (0, 1, 0), (1, 3, 1), None])
def test_a_tile_is_well_formed(place, dem, get):
    tile = fetch_tile(get, *(place or tile_at(15, *degrees_of(dem, 100, 100))), lighting=True)
    raw, u, v = tile.raw, tile.u[tile.triangles], tile.v[tile.triangles]
    areas = (u[:, 1] - u[:, 0]) * (v[:, 2] - v[:, 0]) - (v[:, 1] - v[:, 0]) * (u[:, 2] - u[:, 0])
    assert areas.min() > 0 and areas.sum() == 2 * 32767**2
    for listed, on_edge in zip(
        (raw.westI, raw.southI, raw.eastI, raw.northI),
        (tile.u == 0, tile.v == 0, tile.u == 32767, tile.v == 32767),
        strict=True,
    ):
        assert sorted(listed) == np.flatnonzero(on_edge).tolist()

    points = ecef(tile.longitudes, tile.latitudes, tile.heights)
    centre = [raw.header[f"boundingSphereCenter{axis}"] for axis in "XYZ"]
    assert np.linalg.norm(points - centre, axis=1).max() <= raw.header["boundingSphereRadius"]
    a, b, c = points[tile.triangles].transpose(1, 0, 2)
    faces = np.cross(b - a, c - a)
    sizes = np.linalg.norm(faces, axis=1)
    agreement = (faces * np.array(raw.vLight)[tile.triangles].mean(axis=1)).sum(axis=1)
    assert agreement.sum() / sizes.sum() > 0.99

    random = np.random.default_rng(2)
    cameras = ecef(
        random.uniform(-180, 180, 300),
        random.uniform(-90, 90, 300),
        10 ** random.uniform(4, 7.5, 300),
    )
    horizon = np.array([[raw.header[f"horizonOcclusionPoint{axis}"] for axis in "XYZ"]])
    for camera in cameras / RADII:
        assert is_visible(camera, horizon)[0] or not is_visible(camera, points / RADII).any()


def is_visible(camera, points):
    """Cesium's test against the unit sphere."""
    towards, horizon = points - camera, camera @ camera - 1
    depth = -towards @ camera
    return ~((depth > horizon) & (depth**2 / (towards**2).sum(axis=1) > horizon))


def test_voids_are_bridged_and_the_outside_has_its_height(tmp_path, publish, get):
    heights = np.full((600, 600), 3000, "int16")
    heights[290:330, 280:330] = heights[:, :150] = -32768
    path = write_dem(tmp_path / "a.tif", heights, nodata=-32768)
    publish(path, "--style", "outside_height=2900")
    assert fetch_tile(get, *tile_at(16, *degrees_of(path, 300, 300))).heights == pytest.approx(3000)
    assert fetch_tile(get, *tile_at(16, *degrees_of(path, 60, 300))).heights == pytest.approx(2900)
    assert fetch_tile(get, 0, 0, 0).heights == pytest.approx(2900)


def test_available_is_true_for_dems_far_apart(tmp_path, publish, get, layer_json):
    places = [(114, 30.5), (-70.2, -33)]
    for x, y in places:
        write_dem(tmp_path / f"d/{x}.tif", hills(10, 10), 0.02, crs=4326, west=x, north=y)
    publish(tmp_path / "d")
    document = layer_json()
    listed = listed_tiles(document)
    assert {(0, 0, 0), (0, 1, 0)} <= listed and len(listed) < 80
    assert {tile_at(document["maxzoom"], x + 0.1, y - 0.1) for x, y in places} <= listed
    for level, col, row in listed:
        assert not level or (level - 1, col // 2, row // 2) in listed
        assert get(f"default/layers/test/terrain/{level}/{col}/{row}.terrain").status_code == 200


def test_normals_and_gzip_are_negotiated(dem, get):
    query = {"service": "WTTS", "request": "GetTile", "level": 0, "row": 0, "col": 1}
    plain, lit = get(**query), get(headers=WITH_NORMALS, **query)
    vertices = int.from_bytes(plain.content[88:92], "little")
    assert lit.content.startswith(plain.content + b"\1" + (2 * vertices).to_bytes(4, "little"))
    assert lit["ETag"] != plain["ETag"] and "Accept" in lit["Vary"].split(", ")
    assert lit["Content-Type"] == "application/vnd.quantized-mesh"
    assert get(**query, extensions="octvertexnormals-watermask").content == lit.content
    packed = get(headers={"Accept-Encoding": "gzip"}, **query)
    assert packed["Content-Encoding"] == "gzip" and gzip.decompress(packed.content) == plain.content


def test_cesium_gets_the_tile_that_seeding_made(tmp_path, publish, get):
    source = publish(write_dem(tmp_path / "a.tif"))["WTTS"].source
    tile = Tile(source.default_grid, 1, 3, 0)
    cache.store(cache.key_of(source, tile, source.variant(Params()), "terrain"), b"seeded")
    assert get("default/layers/test/terrain/1/3/1.terrain", WITH_NORMALS).content == b"seeded"


def test_annex_a_capabilities_give_tables_39_and_40(dem, get):
    query = {
        "service": "WTTS",
        "request": "GetCapabilities",
        "level": 10,
        "row": 40000,
        "col": 40000,
    }
    document = get(**query, modelType="terrain").json()
    fixed = {
        "format": "quantized-mesh-1.0",
        "projection": "EPSG:4326",
        "scheme": "tms",
        "minzoom": 0,
    }
    assert document.items() > fixed.items() and "metadataAvailability" not in document
    assert document["maxzoom"] == len(document["available"]) - 1 == 16
    assert document["bounds"] == pytest.approx([114.208, 30.568, 114.229, 30.586], abs=0.001)
    url = document["tiles"][0].format(z=0, x=0, y=0, version=document["version"])
    assert get(url.partition("/services/")[2]).status_code == 200
    assert get("RealSceneService/layer.json", **query, modelType="terrain").json() == document

    scene = get(**query, modelType="terrainz").json()
    types = {
        dict: "atmosphere camera fog latLonGrid",
        float: "cameraFOV fogVisibleAltitude maxCameraDistance minCameraDistance "
        "terrainExaggeration",
        list: "layers",
        str: "name",
        bool: "scaleLegendVisible",
    }
    assert all(type(scene[key]) is kind for kind, keys in types.items() for key in keys.split())
    assert scene["camera"]["longitude"] == pytest.approx(114.219, abs=0.001)
    assert get(scene["layers"][0]["dataConfigPath"].partition("/services/")[2]).status_code == 200
    assert etree.fromstring(get(**query, outputFormat="xml").content).findtext("scheme") == "tms"
    assert "modelType" in get(**query, modelType="3dtiles").json()["message"]


def test_a_tile_outside_the_grid_names_its_parameter(dem, get):
    good = {"service": "WTTS", "request": "GetTile", "level": 10, "row": 1023, "col": 2047}
    assert get(**good).status_code == 200
    for name, wrong in (("row", 40000), ("col", 2048), ("col", -1), ("level", 24), ("level", "")):
        response = get(headers={"Accept-Encoding": "gzip"}, **good | {name: wrong})
        assert response.status_code == 400 and f"Parameter {name} " in response.json()["message"]


@settings(derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck))
@given(level=st.integers(0, 23), u=st.floats(0, 1), v=st.floats(0, 1))
def test_any_tile_of_the_grid_is_served(dem, get, level, u, v):
    col, row = round(u * (2 ** (level + 1) - 1)), round(v * (2**level - 1))
    assert get(f"default/layers/test/terrain/{level}/{col}/{row}.terrain").status_code == 200


def test_private_terrain_needs_and_repeats_the_token(tmp_path, publish, get, make_token):
    publish(write_dem(tmp_path / "a.tif"), "--style", "attribution=<b>局</b>", public=False)
    assert get("default/layers/test/terrain/layer.json").status_code == 401
    assert get("default/layers/test/terrain/0/0/0.terrain").status_code == 401
    token = make_token()
    document = get("default/layers/test/terrain/layer.json", token=token).json()
    assert document["tiles"] == [f"{{z}}/{{x}}/{{y}}.terrain?v={{version}}&token={token}"]
    assert document["attribution"] == "&lt;b&gt;局&lt;/b&gt;"
