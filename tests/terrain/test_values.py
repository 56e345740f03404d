"""GetValues (§8.6.2), and the same readings through GetFeatureInfo."""

import math
import subprocess

import numpy as np
import pytest
import rasterio
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyproj import Geod, Transformer
from rasterio.io import MemoryFile
from rasterio.transform import Affine

from tests.support.needs import program, sample
from tests.support.rasters import solid, write_raster
from tests.support.terrain import degrees_of, hills, write_dem


@pytest.mark.parametrize("name", ["fujian_youwuzhen_gk.tif", "srtm_gabon_utm32n.tif"])
def test_slope_and_aspect_agree_with_gdaldem(name, tmp_path, publish, value):
    path = sample("dem") / name
    publish(path)
    random = np.random.default_rng(4)
    for measure in ("slope", "aspect"):
        subprocess.run([program("gdaldem"), measure, "-q", path, tmp_path / "a.tif"], check=True)
        with rasterio.open(tmp_path / "a.tif") as raster:
            expected = raster.read(1, masked=True)
        rows, columns = random.permutation(np.argwhere(~expected.mask))[:40].T
        found = [
            value(x, y, measure) for x, y in zip(*degrees_of(path, columns, rows), strict=True)
        ]
        assert np.abs((found - expected[rows, columns] + 180) % 360 - 180).max() < 0.1


def write_plane(path, crs, latitude, transform):
    """Ground that falls at 30° towards the azimuth 120°, by geodesics from 114° E."""
    to_crs = Transformer.from_crs(4326, crs, always_xy=True)
    transform = Affine.translation(*to_crs.transform(114, latitude)) @ transform
    rows, columns = np.mgrid[:60, :60] + 0.5
    x, y = to_crs.transform(*(transform @ (columns, rows)), direction="INVERSE")
    azimuths, _back, metres = Geod(ellps="WGS84").inv(x * 0 + 114, y * 0 + latitude, x, y)
    heights = 900 - metres * np.cos(np.radians(azimuths - 120)) * math.tan(math.radians(30))
    return write_dem(path, heights.astype("float32"), crs=crs, transform=transform)


@pytest.mark.parametrize("latitude", [20, 50])
@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4490", Affine.scale(0.0001, -0.0001)),
        ("EPSG:4547", Affine.scale(10, -10)),
        ("EPSG:3857", Affine.scale(10, -10)),
        ("EPSG:4547", Affine.rotation(25) @ Affine.scale(10, 7)),
    ],
    ids=["geographic", "gauss-kruger", "mercator", "rotated"],
)
def test_a_30_degree_plane_reads_30(crs, transform, latitude, tmp_path, publish, value, get):
    path = write_plane(tmp_path / "plane.tif", crs, latitude, transform)
    publish(path, "--types", "wmts")
    for column, row in ((30, 30), (0, 0), (59, 20)):
        point = degrees_of(path, column, row)
        assert value(*point, "slope") == pytest.approx(30, abs=0.02)
        assert value(*point, "aspect") == pytest.approx(120, abs=0.05)
    assert value(*point, "slope", unitType="Radian") == pytest.approx(math.pi / 6, abs=1e-3)
    assert value(*point, "slope", unitType="percent") == pytest.approx(57.735, abs=0.05)

    x, y = point
    mercator_y = math.degrees(math.asinh(math.tan(math.radians(y))))
    for level in (14, 19):
        for grid, down in (("c", 90 - y), ("w", 180 - mercator_y)):
            row, col = (int(each / 360 * 2**level) for each in (down, x + 180))
            tile = get(f"default/wmts/test/slope/{grid}/{level}/{row}/{col}.tif").content
            with MemoryFile(tile) as file, file.open() as raster:
                slopes = raster.read(1, masked=True).compressed()
            assert len(slopes) and np.abs(slopes - 30).max() < 0.05


def test_annex_a_request_and_reply(tmp_path, publish, get):
    heights = np.full((9, 9), 15, "int16")
    publish(
        write_dem(tmp_path / "a.tif", heights, 0.1, crs=4490, west=20, north=30.5), name="whDem"
    )
    query = {"request": "GetValues", "layer": "whDem", "x": 20.2, "y": 30.2}
    reply = get(**query, type="elevation", unitType="ignored here").json()
    assert reply == {"code": 200, "data": {"value": 15}, "message": "执行成功", "success": True}
    assert get(**query, type="slope", unitType="degree").json()["data"] == {"value": 0}
    reply = get(**query, type="aspect").json()
    assert reply["data"] == {"value": None} and "flat" in reply["message"]
    reply = get(**query | {"x": 120}, type="slope").json()
    assert (reply["code"], reply["data"]) == (200, {"value": None}) and "no data" in reply[
        "message"
    ]


def test_bad_parameters_are_named(dem, get):
    good = {"request": "GetValues", "layer": "test", "x": 114, "y": 30, "type": "slope"}
    bad = {"x": "east", "y": 91, "type": "colour", "unitType": "gon", "crs": "EPSG:0"}
    for name, wrong in [*bad.items(), ("x", ""), ("type", ""), ("layer", "")]:
        response = get(**good | {name: wrong})
        assert response.status_code == 400 and f"Parameter {name} " in response.json()["message"]
    assert get(**good | {"layer": "other"}).status_code == 404


def test_only_terrain_that_the_caller_may_see_is_read(tmp_path, publish, get, make_token):
    publish(write_dem(tmp_path / "a.tif"), public=False)
    publish(write_raster(tmp_path / "b.tif", solid((1, 2, 3))), name="photo")
    query = {"request": "GetValues", "x": 114, "y": 30, "type": "elevation"}
    assert get(**query, layer="test").status_code == 401
    assert get(**query, layer="test", token=make_token()).status_code == 200
    assert "not a DEM" in get(**query, layer="photo").json()["message"]


@settings(derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    x=st.floats(-400, 400) | st.floats(),
    y=st.floats(-90, 90) | st.floats(),
    crs=st.sampled_from(["", "EPSG:4547", "EPSG:3857", "EPSG:3035"]),
)
def test_any_point_is_answered(dem, get, x, y, crs):
    response = get(request="GetValues", layer="test", x=x, y=y, crs=crs, type="aspect")
    assert response.status_code in (200, 400)


def test_wms_draws_styles_and_identifies_heights(dem, get):
    query = {"service": "WMS", "version": "1.1.1", "layers": "test", "srs": "EPSG:4547"}
    query |= {"bbox": "520000,3383000,522000,3385000", "width": 200, "height": 200}
    maps = [
        get(**query, request="GetMap", format="image/png", styles=style)
        for style in ("", "shading", "slope", "demSlope", "elevation")
    ]
    assert {each["Content-Type"] for each in maps} == {"image/png"}
    assert len({each.content for each in maps}) == 3
    query |= {"query_layers": "test", "x": 30, "y": 70, "info_format": "application/json"}
    (feature,) = get(**query, request="GetFeatureInfo").json()["features"]
    assert feature["properties"]["elevation"] == pytest.approx(hills()[70, 30])
