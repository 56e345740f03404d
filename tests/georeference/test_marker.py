"""One marker in Xi'an 80 with 1985 heights, through every service, grid and download."""

import json
import math

import laspy
import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from lxml import etree
from pyproj import Transformer

from catalog.models import AuditEntry, Job
from tests.georeference import marker
from tests.georeference.marker import GROUND, NATIONAL, SECRETS, TALL, farthest, projected, truly
from tests.support.downloads import task_of
from tests.support.rasters import pixels
from tests.support.terrain import fetch_tile, tile_at
from tests.support.vector_tiles import GEOGRAPHIC, MERCATOR, decode, in_tile_units

OPTIONS = ["--option", f"datum_shift={marker.SHIFT}"]
ASKED = {"WTTS": {"layer": "dem"}, "WSTS": {"layer": "mesh", "modelType": "3dtiles"}}
CORNERS = np.column_stack(truly(*marker.corners().T, NATIONAL))


def at_height(flat, height):
    """On the ellipsoid, for a height of 1985."""
    return np.column_stack([flat, np.full(len(flat), height + marker.geoid_at(*truly()))])


def heights_in(content):
    red, green, blue = pixels(content)[..., :3].astype(float).transpose(2, 0, 1)
    return np.maximum((65536 * red + 256 * green + blue) / 10 - 10_000 - GROUND - 0.2, 0)


def tiles_of(get, layer):
    """For each grid of the capabilities: its name, a level, and the marker's pixel in that."""
    document = etree.fromstring(get("default/wmts/1.0.0/WMTSCapabilities.xml").content)
    grids = document.findall("{*}Contents/{*}TileMatrixSet")
    assert len(grids) >= 8
    for grid in grids:
        system = grid.findtext("{*}SupportedCRS")
        is_mercator = "3857" in system or "900913" in system
        unit = 1 if is_mercator else 2 * math.pi * 6378137 / 360
        for matrix in grid.findall("{*}TileMatrix"):
            side, left = int(matrix.findtext("{*}TileWidth")), 20037508.342789244 / unit
            size = 2 * left / int(matrix.findtext("{*}MatrixWidth")) / side
            if 1 < size * unit < 2:
                x, y = truly(crs="EPSG:3857" if is_mercator else "EPSG:4490")
                pixel = np.array([x + left, (left if is_mercator else 90) - y]) / size
                yield grid.findtext("{*}Identifier"), matrix.findtext("{*}Identifier"), side, pixel


def check_pictures(get, layer, style, weigh):
    for crs, reach in (
        (NATIONAL, 200),
        ("EPSG:4523", 200),
        ("EPSG:3857", 200),
        ("EPSG:4490", 2e-3),
    ):
        found = marker.drawn_at(get, layer, crs, weigh=weigh, reach=reach, styles=style)
        assert found == pytest.approx(truly(crs=crs), abs=reach / 200), crs
    seen = 0
    for grid, level, side, pixel in tiles_of(get, layer):
        column, row = (pixel // side - (pixel % side < side / 2)).astype(int)
        address = f"default/wmts/{layer}/{style}/{grid}/{level}/{{}}/{{}}.png".format
        four = [[weigh(get(address(row + j, column + i)).content) for i in (0, 1)] for j in (0, 1)]
        found = marker.centre_of(np.block(four)) + np.array([column, row]) * side
        assert found == pytest.approx(pixel, abs=1), grid
        seen += 1
    assert seen >= 8


def check_terrain(get, layer, level, height):
    longitude, latitude = truly()
    tile = fetch_tile(get, *tile_at(level, longitude, latitude), layer=layer)
    found = tile.heights_at(np.array([longitude]), np.array([latitude]))[0]
    assert found == pytest.approx(height + marker.geoid_at(longitude, latitude), abs=0.05)
    for dx, dy, wanted in ((9.4, 9.4, height), (-9.4, -9.4, height)):
        x, y = truly(marker.EAST + dx, marker.NORTH + dy)
        value = get(service="WTTS", request="GetValues", layer=layer, x=x, y=y, type="elevation")
        assert value.json()["data"] == {"value": pytest.approx(wanted), "heightDatum": "1985"}


def check_entities(get):
    wanted = np.column_stack([CORNERS, [GROUND] * 4])
    assert farthest(projected(marker.entity_ring(get, "entities")), wanted) < 0.01
    assert farthest(marker.entity_ring(get, "entities", crs=NATIONAL), wanted) < 0.01
    for request in ("GetEntity", "GetPolymorphicData"):
        reply = get(service="WGES", request=request, entityID="M").content.decode()
        assert '"heightDatum":"1985"' in reply
    outline = shapely.Polygon(np.column_stack(truly(*marker.corners().T)))
    for grid, name in ((MERCATOR, "WebMercatorQuad"), (GEOGRAPHIC, "CGCS2000Quad")):
        tile = grid.tile(*truly(), 16)
        reply = get(f"default/layers/entities/tiles/16/{tile.x}/{tile.y}.mvt", tileMatrixSet=name)
        (feature,) = decode(reply.content)["entities"]
        square = shapely.box(0, 0, 4096, 4096)
        assert (feature["shape"] & square).hausdorff_distance(
            in_tile_units(outline, tile, grid) & square
        ) < 1


def check_raster_download(path, band_value, tags):
    with rasterio.open(path) as raster:
        assert raster.crs == NATIONAL and tags.items() <= raster.tags().items()
        assert raster.transform[:2] == (1, 0) and raster.transform[3:5] == (0, -1)
        cells = raster.read(1)
        assert (cells == band_value).sum() == 400
        found = raster.transform @ tuple(marker.centre_of(cells == band_value))
    assert found == pytest.approx(truly(crs=NATIONAL), abs=0.01)


def check_downloads(downloads, area):
    details = [{"dataType": code} for code in ("001", "002", "004", "006", "007")]
    items = {item["layer"]: item for item in downloads.unpacked(task_of(area, *details))}
    files = {
        name: [downloads.folder / e["path"] for e in item["files"]] for name, item in items.items()
    }
    datums = {name: item.get("heightDatum") for name, item in items.items()}
    assert datums == dict.fromkeys(("dem", "entities", "points"), "1985") | {
        "imagery": None,
        "mesh": "ellipsoid",
    }
    check_raster_download(files["imagery"][0], 255, {})
    check_raster_download(files["dem"][0], GROUND + TALL, {"HEIGHT_DATUM": "1985"})

    meta, _ids, shapes, _columns = pyogrio.raw.read(files["entities"][0])
    ring = shapely.get_coordinates(shapely.from_wkb(shapes), include_z=True)
    assert meta["crs"].startswith("EPSG:4490")
    assert farthest(projected(ring), np.column_stack([CORNERS, [GROUND] * 4])) < 0.01

    cloud = laspy.read(files["points"][0])
    x, y, z = marker.cloud_points()
    assert cloud.header.parse_crs() == NATIONAL and list(cloud.intensity) == list(range(len(x)))
    assert cloud.xyz == pytest.approx(np.column_stack([*truly(x, y, NATIONAL), z]), abs=0.002)

    (tileset,) = (file for file in files["mesh"] if file.name == "tileset.json")
    assert (
        farthest(projected(marker.vertices_in(tileset.parent)), at_height(CORNERS, GROUND)) < 0.01
    )
    for file in filter(lambda each: each.is_file(), downloads.folder.rglob("*")):
        assert b"towgs84" not in file.read_bytes().lower()
        assert not [each for each in SECRETS if each.encode() in file.read_bytes()], file


@pytest.mark.databases
@pytest.mark.parametrize("is_stated", [False, True], ids=["option", "TOWGS84"])
def test_the_marker_lies_in_one_place(publish, get, client, downloads, tmp_path, is_stated):
    crs = marker.with_towgs84() if is_stated else marker.XIAN80
    flat = [] if is_stated else OPTIONS
    upward = [*flat, "--option", "height_datum=1985"]
    houses = marker.entities(tmp_path / "e/a.shp")
    sheets = marker.imagery(tmp_path / "a.tif"), marker.dem(tmp_path / "dem.tif")
    if is_stated:
        houses.with_suffix(".prj").write_text(crs)
        sheets = marker.imagery(sheets[0], None), marker.dem(sheets[1], None)
        for sheet in sheets:
            sheet.with_suffix(".prj").write_text(crs)
    publish(sheets[0], *flat, name="imagery")
    publish(sheets[1], *upward, name="dem")
    cloud = marker.points(tmp_path / "a.laz", wkt=crs if is_stated else "")
    solids = {
        "entities": publish(houses, *upward, name="entities"),
        "points": publish(
            cloud, *upward, "--types=wsts,wtts", "--option=cell_size=1", name="points"
        ),
        "mesh": publish(marker.mesh(tmp_path / "m", crs), *upward, name="mesh"),
    }
    unshifted = Transformer.from_crs(marker.XIAN80, 4610, always_xy=True)
    assert marker.metres_between(truly(), unshifted.transform(marker.EAST, marker.NORTH)) > 50

    check_pictures(get, "imagery", "default", marker.redness)
    check_pictures(get, "dem", "terrainrgb", heights_in)
    check_pictures(get, "entities", "default", lambda content: pixels(content)[..., 3] > 20)
    check_terrain(get, "dem", 17, GROUND + TALL)
    check_terrain(get, "points", 17, GROUND)
    check_entities(get)
    tiles = {name: projected(marker.built(layers["WSTS"])) for name, layers in solids.items()}
    for name, vertices in tiles.items():
        assert farthest(vertices, at_height(CORNERS, GROUND)) < 0.01, name
    assert farthest(tiles["entities"], at_height(CORNERS, GROUND + TALL)) < 0.01
    assert farthest(tiles["mesh"], at_height([truly(crs=NATIONAL)], GROUND + TALL)) < 0.01
    check_downloads(downloads, shapely.Point(truly()).buffer(0.001))
    check_downloads(downloads, shapely.Point(truly()).buffer(0.1))

    shown = [
        get(service=code, request="GetCapabilities", **ASKED.get(code, {}))
        for code in ("WMS", "WMTS", "WVTS", "WTTS", "WSTS", "WGES")
    ]
    pages = [
        f"/layers/{name}/{more}"
        for name in ("imagery", "dem", *solids)
        for more in ("", "preview/")
    ]
    shown += map(client.get, ["/", *pages])
    assert [reply.status_code for reply in shown] == [200] * len(shown)
    logs = json.dumps([*Job.objects.values("log", "message"), *AuditEntry.objects.values("detail")])
    for text in (logs, *(reply.content.decode() for reply in shown)):
        assert not [each for each in SECRETS if each in text]
    assert marker.XIAN80 not in shown[0].content.decode()
