"""What every TileSource must do, since the cache, WMS, seeding and export rely on it."""

import json

import numpy as np
import pytest

from realscene_core import images
from realscene_core.crs import Bounds
from realscene_core.grids import Tile, View
from realscene_core.params import Params
from tests.support.maps import (
    NORTH,
    RED,
    WEST,
    moved,
    png,
    quadrants,
    texts,
    tile_at,
    valid,
    write_mbtiles,
)
from tests.support.needs import sample
from tests.support.rasters import pixels, write_raster
from tiles import cache
from tiles.seeding.plan import TILED_TYPES
from tiles.sources import PictureSource

PLACE = moved(WEST + 200, NORTH - 200)


def imagery(folder):
    return [write_raster(folder / "a.tif", quadrants())]


def raster_mbtiles(folder):
    zoom, x, y = map(int, tile_at(*PLACE, 14)[0].split("/"))
    return [write_mbtiles(folder / "a.mbtiles", {(zoom, x, 2**zoom - 1 - y): png(RED)})]


def vector_mbtiles(folder):
    return [sample("mbtiles/world_cities.mbtiles")]


def elevation(folder):
    heights = np.add.outer(np.arange(100), np.arange(100)).astype("float32")
    return [write_raster(folder / "a.tif", heights, size=6), "--data-type", "dem"]


def entities(folder):
    ring = [moved(WEST + x, NORTH - y) for x, y in ((0, 0), (0, 600), (600, 600), (600, 0), (0, 0))]
    geometry = {"type": "Polygon", "coordinates": [ring]}
    feature = {"type": "Feature", "geometry": geometry, "properties": {"name": "湖"}}
    (folder / "a.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": [feature]})
    )
    return [folder / "a.geojson", "--class-id", "120200", "--types", "wvts,wmts,wms"]


def tile_of(source, grid, level):
    x, y = moved(*PLACE, grid.crs, "EPSG:4326")
    return Tile(grid, level, *grid.tiles_in(Bounds(x, y, x, y), level)[:2])


def check_tiles(source):
    variant, format_name = source.variant(Params()), source.formats[0]
    assert set(source.formats) <= set(images.MEDIA_TYPES)
    assert source.grids()[0] is source.default_grid
    for grid in source.grids()[:2]:
        levels = source.levels(grid)
        assert levels[0] in grid.levels
        assert levels[-1] in grid.levels
        tile = tile_of(source, grid, min(levels[-1], 13) if source.extent.west > 0 else 2)
        assert source.covers(tile)
        made = source.stored(tile, variant, format_name) or source.render(
            tile, variant, format_name
        )
        assert made
        assert format_name == "terrain" or made != source.empty(tile, variant, format_name)
        assert cache.fetch(source, tile, source.variant(Params()), format_name)[0] == made
        far = Tile(grid, 9, 0, grid.matrix_size(9)[1] - 1)
        assert not source.covers(far)
        assert cache.fetch(source, far, variant, format_name)[0] == source.empty(
            far, variant, format_name
        )


def check_pictures(source):
    assert source.variant(Params()).style == source.styles()[0].name
    for style in source.styles():
        variant = source.variant(Params({"style": style.name}))
        for crs in ("EPSG:4490", "EPSG:4547"):
            x, y = moved(*PLACE, crs, "EPSG:4326")
            reach = 0.05 if crs == "EPSG:4490" else 5000
            view = View(crs, Bounds(x - reach, y - reach, x + reach, y + reach), 101, 61)
            picture = source.draw(view, variant)
            assert (picture.size, picture.mode[:3]) == ((101, 61), "RGB")
            assert picture.convert("RGBA").getpixel((50, 30))[3]
            found = source.identify(view, 50, 30, variant)
            assert found or source.layer.dataset.kind == "mbtiles"
            for feature in found:
                assert feature["type"] == "Feature"
                assert feature["properties"]
            assert source.identify(view, 0, 0, variant) == []
    variant, tile = source.variant(Params()), tile_of(source, source.default_grid, 12)
    for format_name in images.PICTURE_FORMATS:
        content = source.render(tile, variant, format_name)
        assert images.sniff_format(content) == format_name
        assert pixels(content).shape == (256, 256, 4)
    for crs, reach in (
        ("EPSG:4490", 1e3),
        ("EPSG:3857", 1e10),
        ("EPSG:4547", 1e9),
        ("EPSG:3031", 1e-4),
    ):
        odd = View(crs, Bounds(-reach, -reach, reach, reach), 7, 1)
        picture = source.draw(odd, variant)
        assert picture is None or picture.size == (7, 1)
        assert source.identify(odd, 0, 0, variant) == []


@pytest.mark.parametrize("make", [imagery, raster_mbtiles, vector_mbtiles, elevation, entities])
def test_the_contract(publish, command, tmp_path, make):
    layers = publish(*make(tmp_path))
    tiled = [layer for code, layer in layers.items() if code in TILED_TYPES]
    for layer in tiled:
        check_tiles(layer.source)
        if isinstance(layer.source, PictureSource):
            check_pictures(layers["WMS"].source)
    for _round in range(2):
        report = command("seed", "test", "--zoom", "2-3", "--processes", 1)
    assert report.count("Tiles made: 0.") == len(tiled) > 0


def test_capabilities_validate_with_every_kind_of_layer(publish, get, client, tmp_path):
    for make in (imagery, raster_mbtiles, elevation, entities):
        (tmp_path / make.__name__).mkdir()
        publish(*make(tmp_path / make.__name__), name=make.__name__)
    query = {"request": "GetCapabilities", "service": "WMS"}
    valid(get(**query | {"service": "WMTS"}).content, "wmts/1.0/wmtsGetCapabilities_response.xsd")
    valid(get(**query, version="1.1.1").content, "wms/1.1.1/capabilities_1_1_1.dtd")
    root = valid(get(**query).content, "wms/1.3.0/capabilities_1_3_0.xsd")
    assert len(texts(root, "Layer/Name")) == 4
    for legend in root.iterfind(".//{*}LegendURL"):
        picture = pixels(client.get(legend[1].values()[1]).content)
        assert picture.shape[:2] == (int(legend.get("height")), int(legend.get("width")))
