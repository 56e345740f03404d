import pytest
from django.urls import reverse

from tests.support.maps import BLUE, GREEN, NORTH, RED, WEST, colour, drawn, quadrants, texts, valid
from tests.support.rasters import write_raster
from tiles.models import CustomGrid

EXAMPLE = {
    "crs": "EPSG:3857",
    "west": 12950267.080187673,
    "south": 4859560.510258355,
    "east": 12962649.87876987,
    "north": 4870414.56827485,
}
WUHAN = {
    "name": "武汉",
    "crs": "4547",
    "west": WEST,
    "south": NORTH - 1024,
    "east": WEST + 2048,
    "north": NORTH,
    "corner": "top-left",
    "tile_size": 256,
    "level_count": 4,
}


def test_the_worked_example():
    grid = CustomGrid(**EXAMPLE).grid
    assert grid.resolution(0) == pytest.approx(48.37030696171132, rel=1e-14)
    assert grid.matrix_size(0) == (1, 1)
    assert (grid.left, grid.top) == (EXAMPLE["west"], EXAMPLE["north"])
    as_geoserver = CustomGrid(**EXAMPLE, corner="bottom-left").grid
    expected = (12950267.080187673, 4859560.510258355, 12962649.87876987, 4871943.308840553)
    assert as_geoserver.bounds == pytest.approx(expected, abs=1e-6)


def test_half_a_tile_rounds_up():
    grid = CustomGrid(crs="EPSG:3857", west=0, south=0, east=256, north=640).grid
    assert (grid.matrix_size(0), grid.resolution(0)) == ((1, 3), 1)


def test_a_grid_from_the_admin_is_advertised_served_and_changed(
    admin_client, publish, get, tmp_path
):
    publish(write_raster(tmp_path / "a.tif", quadrants()))
    CustomGrid.objects.create(name="beijing", **EXAMPLE)
    assert admin_client.post(reverse("admin:tiles_customgrid_add"), WUHAN).status_code == 302
    reply = get(service="WMTS", request="GetCapabilities")
    root = valid(reply.content, "wmts/1.0/wmtsGetCapabilities_response.xsd")
    assert "beijing" not in texts(root, "TileMatrixSet/Identifier")
    described = root.findall("{*}Contents/{*}TileMatrixSet")[-1]
    assert texts(described, "SupportedCRS") == ["urn:ogc:def:crs:EPSG::4547"]
    assert texts(described, "TopLeftCorner")[0] == f"{NORTH}.0 {WEST}.0"
    assert texts(described, "MatrixWidth") == ["2", "4"]
    path = "default/wmts/test/default/武汉/1/0/0.png"
    picture = drawn(get(path))
    assert [colour(picture, *at) for at in ((149, 149), (149, 150), (150, 0))] == [RED, GREEN, BLUE]
    page = reverse("admin:tiles_customgrid_change", args=[CustomGrid.objects.get(name="武汉").pk])
    assert "1 : 14,285.71" in admin_client.get(page).text
    admin_client.post(page, WUHAN | {"west": WEST + 300, "east": WEST + 2348})
    assert colour(drawn(get(path)), 0, 0) == GREEN
    assert "errorlist" in admin_client.post(page, WUHAN | {"east": WEST}).text


def test_a_bad_grid_is_refused(admin_client):
    for change, reason in [
        ({"name": "webmercatorquad"}, "Another grid"),
        ({"name": "a/b"}, "only letters"),
        ({"crs": "EPSG:1"}, "not a known"),
        ({"crs": "EPSG:4490"}, "do not fit"),
        ({"crs": "+proj=tmerc +lon_0=113.37"}, "EPSG code"),
        ({"south": NORTH + 1}, "at least 1 m"),
        ({"south": NORTH - 2}, "times as long"),
        ({"west": ""}, "required"),
        ({"level_count": 99}, "25"),
    ]:
        url = reverse("admin:tiles_customgrid_add")
        assert (
            reason in admin_client.post(url, WUHAN | change, headers={"Accept-Language": "en"}).text
        )
    assert not CustomGrid.objects.exists()
