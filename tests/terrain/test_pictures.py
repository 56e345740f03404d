"""Shading, slope and elevation tiles (§8.1.7-8.1.9, §8.4.3-8.4.5)."""

import io
import subprocess

import numpy as np
import pytest
import rasterio
from lxml import etree
from PIL import Image
from rasterio.io import MemoryFile

from realscene_core.crs import Bounds
from realscene_core.grids import BUILT_IN, WEB_MERCATOR_QUAD, Tile, View
from realscene_core.params import Params
from tests.support.needs import program, sample
from tests.support.rasters import pixels, solid, write_raster
from tests.support.terrain import degrees_of, dem_heights, hills, write_dem

WHOLE_DEM = View("EPSG:4547", Bounds(520_000, 3_383_000, 522_000, 3_385_000), 200, 200)


def middle_tile(path, level, grid=WEB_MERCATOR_QUAD):
    x, y = degrees_of(path, 100, 100)
    col, row = grid.tiles_in(grid.project(Bounds(x, y, x, y)), level)[:2]
    return Tile(grid, level, col, row)


def get_tile(get, tile, **query):
    place = {"tilematrix": tile.level, "tilerow": tile.row, "tilecol": tile.col}
    query = {"layer": "test", "format": "image/png", "tilematrixset": tile.grid.name} | query
    return get(service="WMTS", request="GetTile", **place, **query)


def tiff_values(response):
    assert response["Content-Type"] == "image/tiff", response.content
    with MemoryFile(response.content) as file, file.open() as raster:
        return raster.read(1)


def drawn(layer, view=WHOLE_DEM, **query):
    return np.asarray(layer.source.draw(view, layer.source.variant(Params(query))), int)


@pytest.mark.parametrize(("own", "other"), [("dem", "dsm"), ("dsm", "dem")])
def test_layer_types_on_every_grid_and_format(own, other, tmp_path, publish, get):
    path = write_dem(tmp_path / "a.tif")
    publish(path, "--data-type", own)
    types = [own.title() + name for name in ("Shading", "Slope", "Elevation")]
    for grid in BUILT_IN:
        tile = middle_tile(path, 12, grid)
        tiles = [get_tile(get, tile, layerType=each).content for each in types]
        assert len(set(tiles)) == 3 and get_tile(get, tile).content == tiles[0]
        for content in tiles:
            assert pixels(content).shape[0] == grid.tile_size and pixels(content)[..., 3].any()
    for name in ("jpeg", "webp", "tiff"):
        content = get_tile(get, tile, layerType=types[1], format=f"image/{name}").content
        assert Image.open(io.BytesIO(content)).format == name.upper()
    response = get_tile(get, tile, layerType=f"{other}Slope")
    assert response.status_code == 400 and b'locator="layerType"' in response.content


def test_capabilities_list_the_layers_of_a_type(dem, tmp_path, publish, get):
    publish(dem, "--data-type", "dsm", name="surface")
    publish(write_raster(tmp_path / "b.tif", solid((1, 2, 3))), name="photo")
    query = {"service": "WMTS", "request": "GetCapabilities", "layerType": "demSlope"}
    (layer,) = get(**query, outputFormat="json").json()["layer"]
    assert layer["identifier"] == "test"
    assert [style["identifier"] for style in layer["style"] if style["isDefault"]] == ["slope"]
    schema = etree.XMLSchema(file=next(sample("schemas/wmts").rglob("*Capabilities_response.xsd")))
    schema.assertValid(etree.fromstring(get(**query).content))


def test_hillshade_is_gdaldems_under_the_layers_sun(tmp_path, publish):
    path = write_dem(tmp_path / "a.tif")
    style = ["sun_azimuth=100", "sun_altitude=30", "exaggeration=2"]
    layer = publish(path, *(f"--style={each}" for each in style))["WMTS"]
    sun = ["-az", "100", "-alt", "30", "-z", "2"]
    subprocess.run(
        [program("gdaldem"), "hillshade", "-q", *sun, path, tmp_path / "b.tif"], check=True
    )
    with rasterio.open(tmp_path / "b.tif") as raster:
        difference = drawn(layer, style="hillshade")[..., 0] - raster.read(1)
    assert np.abs(difference[1:-1, 1:-1]).max() <= 1


def test_tiff_and_terrain_rgb_hold_the_heights(dem, get):
    tile = middle_tile(dem, 14)
    x, y = tile.view.position(*np.meshgrid(np.arange(256) + 0.5, np.arange(256) + 0.5))
    latitudes = np.degrees(np.arctan(np.sinh(y / 6378137)))
    expected = dem_heights(dem, np.degrees(x / 6378137), latitudes)
    heights = tiff_values(get_tile(get, tile, layerType="demElevation", format="image/tiff"))
    assert np.nanmax(np.abs(heights - expected)) < 0.1
    assert np.isnan(heights).any() and not np.isnan(heights[~np.isnan(expected)]).any()
    for name in ("png", "webp"):
        colours = pixels(get_tile(get, tile, style="terrainrgb", format=name).content)
        decoded = colours[..., :3] @ [6553.6, 25.6, 0.1] - 10_000
        assert np.abs(decoded - np.nan_to_num(heights)).max() < 0.051
    assert get_tile(get, tile, style="terrainrgb", format="image/jpeg").status_code == 406
    document = get("default/layers/test/tilejson.json", style="terrainrgb").json()
    assert document["encoding"] == "mapbox" and "style=terrainrgb" in document["tiles"][0]


def test_tiles_off_the_data_are_empty(dem, get):
    tile = Tile(WEB_MERCATOR_QUAD, 5, 0, 0)
    assert not pixels(get_tile(get, tile).content)[..., 3].any()
    assert np.isnan(tiff_values(get_tile(get, tile, format="tif"))).all()
    assert (pixels(get_tile(get, tile, style="terrainrgb").content) == (1, 134, 160, 255)).all()


@pytest.mark.parametrize("level", [12, 15, 19])
def test_four_tiles_match_one_larger_picture(level, tmp_path, publish):
    path = write_dem(tmp_path / "a.tif", hills(700, 700), west=519_000, north=3_386_000)
    layer = publish(path)["WMTS"]
    _grid, _level, col, row = middle_tile(path, level)
    tiles = [[Tile(_grid, level, col + i, row + j) for i in (0, 1)] for j in (0, 1)]
    variant, stitched = layer.source.variant(Params()), Image.new("RGBA", (512, 512))
    for tile in (*tiles[0], *tiles[1]):
        if picture := layer.source.draw(tile.view, variant):
            stitched.paste(picture, (256 * (tile.col - col), 256 * (tile.row - row)))
    whole = drawn(layer, View(_grid.crs, tiles[0][0].bounds.union(tiles[1][1].bounds), 512, 512))
    shown = (whole[..., 3] > 0) & (np.asarray(stitched)[..., 3] > 0)
    assert shown.mean() > 0.1 and np.abs(whole - np.asarray(stitched))[shown].max() <= 3


def test_slopes_in_the_sun_differ_by_their_steepness(tmp_path, publish, get):
    def brightness(degrees):
        rise = np.add(*np.mgrid[:200, :200]) * 10 * np.tan(np.radians(degrees)) / 2**0.5
        path = write_dem(tmp_path / f"{degrees}.tif", rise.astype("float32"))
        publish(path, "--types", "wmts", "--style", "ramp=grey", name=f"at{degrees}")
        tile = f"default/layers/at{degrees}/tiles/17/107122/53833.png"
        shaded, plain = (pixels(get(tile, style=name).content) for name in ("shading", "elevation"))
        return shaded[..., 0].mean() / plain[..., 0].mean()

    assert brightness(12) + 0.02 < brightness(25) < brightness(45) - 0.02


def test_magnified_shading_has_no_grid_pattern(dem, get):
    light = tiff_values(get_tile(get, middle_tile(dem, 19), format="tif"))
    # A cell spans 39 pixels. Facets would put a whole cell's change into one step.
    for axis in (0, 1):
        assert np.abs(np.diff(light, axis=axis)).max() < np.ptp(light) / 40


def test_voids_are_clear_and_cast_no_shadow(tmp_path, publish):
    heights = np.full((200, 200), 50, "int16")
    heights[80:120, 80:120] = -32768
    layer = publish(write_dem(tmp_path / "a.tif", heights, nodata=-32768))["WMTS"]
    picture = drawn(layer, WHOLE_DEM._replace(width=600, height=600))
    assert (picture[..., 3] == 0).sum() == 120 * 120
    assert np.ptp(picture[picture[..., 3] > 0], axis=0).max() == 0


def test_colours_come_from_the_style_or_the_request(tmp_path, publish):
    path = write_dem(tmp_path / "a.tif", np.full((200, 200), 550, "int16"))
    table = "--style=elevation_colours=500:255,0,0;700:#0000ff"
    layer = publish(path, table, "--style=slope_colours=0:1,2,3,4")["WMTS"]
    assert drawn(layer, style="elevation")[9, 9].tolist() == [191, 0, 64, 255]
    assert drawn(layer, style="slope")[9, 9].tolist() == [1, 2, 3, 4]
    asked = drawn(layer, style="elevation", colortable=["0:0,0,0", "1100:0,200,0"])
    assert asked[9, 9].tolist() == [0, 100, 0, 255]
    classes = publish(path, table, "--style=colouring=classes", name="classes")["WMTS"]
    assert drawn(classes, style="elevation")[9, 9].tolist() == [255, 0, 0, 255]
    grey = publish(write_dem(tmp_path / "b.tif"), "--style=ramp=grey", name="grey")["WMTS"]
    expected = (hills() - hills().min()) / np.ptp(hills()) * 255
    assert np.abs(drawn(grey, style="elevation")[..., 1] - expected).max() < 2
