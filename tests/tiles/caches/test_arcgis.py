import json
import struct
import subprocess
import zipfile

import morecantile
import numpy as np
import pytest
import shapely
from django.core.management.base import CommandError
from pyproj import CRS

from catalog import kinds
from catalog.models import Dataset
from catalog.sources import Source
from tests.downloads.conftest import downloads  # noqa: F401
from tests.support.downloads import task_of
from tests.support.maps import RED, drawn, moved, png, read_mbtiles
from tests.support.needs import program
from tests.tiles.caches import made
from tests.tiles.caches.made import error_of_map, write_arcgis
from tiles.models import CustomGrid

WMTS = "default/wmts/test/default"
STORAGES = ["Exploded", "Compact", "CompactV2"]
DEGREES = ("EPSG:4490", -400, 400, [0.002379461005830280, 2.379461005830280e-4, 9.51784402332e-5])
GAUSS = ("EPSG:4547", -5123200, 10002100, [264.583862501058, 26.4583862501058, 10.5833545000423])
ZONED = ("EPSG:4526", 32876800, 10002100, GAUSS[3])
MERCATOR = ("EPSG:3857", -20037508.342787, 20037508.342787, [19.1092570712683, 9.55462853563415])
TIANDITU = ("EPSG:4490", -180, 90, [0.7031250000000002 / 2**z for z in range(14)])


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("scheme", [DEGREES, GAUSS, ZONED])
def test_a_scheme_of_its_own_is_drawn_in_place(publish, get, tmp_path, scheme, storage):
    write_arcgis(tmp_path / "图层", *scheme, storage)
    layer = publish(tmp_path / "图层")["WMTS"]
    assert (layer.dataset.facts.crs, layer.dataset.facts.warnings) == (scheme[0], [])
    assert layer.extent == pytest.approx(made.WUHAN, abs=0.03)
    for crs in ("EPSG:4547", "EPSG:4490", "EPSG:3857"):
        assert error_of_map(get, crs) < 2
    for name, crs in (("WebMercatorQuad", "EPSG:3857"), ("WorldCRS84Quad", "EPSG:4326")):
        grid = morecantile.tms.get(name)
        tile = grid.tile(114.305, 30.55, 15)
        picture = drawn(get(f"{WMTS}/{name}/15/{tile.y}/{tile.x}.png"))
        assert np.abs(picture[..., :3] - made.seen(crs, grid.xy_bounds(tile), 256)).mean() < 2


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    ("scheme", "levels", "grid", "offset"),
    [
        (MERCATOR, None, "w", 13),
        (TIANDITU, (3, 13), "c", 1),
        (TIANDITU, (13,), "WorldCRS84Quad", 0),
    ],
)
def test_a_matching_scheme_passes(publish, get, tmp_path, storage, scheme, levels, grid, offset):
    tiles = write_arcgis(tmp_path, *scheme, storage, levels)
    publish(tmp_path)
    for (z, x, y), content in tiles.items():
        assert get(f"{WMTS}/{grid}/{z + offset}/{y}/{x}.png").content == content


def test_standard_resolutions_from_another_origin_are_redrawn(publish, get, tmp_path):
    write_arcgis(tmp_path, "EPSG:4490", -400, 400, TIANDITU[3], levels=[13])
    publish(tmp_path)
    grid = morecantile.tms.get("WorldCRS84Quad")
    tile = grid.tile(114.305, 30.55, 13)
    picture = drawn(get(f"{WMTS}/c/14/{tile.y}/{tile.x}.png"))[..., :3]
    assert np.abs(picture - made.seen("EPSG:4326", grid.xy_bounds(tile), 256)).mean() < 2


@pytest.mark.parametrize("encoding", ["gbk", "utf-8-sig", "utf-16"])
def test_conf_in_any_encoding_beside_the_selected_levels(publish, get, tmp_path, encoding):
    write_arcgis(tmp_path, *GAUSS)
    (tmp_path / "conf.xml").unlink()
    xs, ys = moved(made.WUHAN[::2], made.WUHAN[1::2], "EPSG:4547", "EPSG:4326")
    envelope = f"<XMin>{xs[0]}</XMin><YMin>{ys[0]}</YMin><XMax>{xs[1]}</XMax><YMax>{ys[1]}</YMax>"
    conf = made.conf(*GAUSS, "CompactV2").encode(encoding)
    made.write(tmp_path, {"Conf.xml": conf, "conf.cdi": f"<EnvelopeN>{envelope}</EnvelopeN>"})
    assert publish(tmp_path / "_alllayers")["WMS"].extent == pytest.approx(made.WUHAN, abs=2e-4)
    assert error_of_map(get) < 2


def test_conf_outside_the_import_folder_is_not_read(publish, settings, tmp_path):
    write_arcgis(tmp_path, *GAUSS)
    settings.IMPORT_DIRS = [tmp_path / "_alllayers"]
    with pytest.raises(CommandError, match="has no conf"):
        publish(tmp_path / "_alllayers")


def test_without_conf_a_grid_must_be_stated(publish, get, tmp_path):
    made.write(tmp_path / "_alllayers", made.arcgis_files(made.pyramid(), "Compact"))
    with pytest.raises(CommandError, match="has no conf"):
        publish(tmp_path)
    publish(tmp_path, "--option", "grid=WebMercatorQuad")
    assert error_of_map(get) < 2


@pytest.mark.parametrize("meridian", [114.0, 114.33])
def test_the_definition_outweighs_the_code_in_it(publish, get, tmp_path, meridian):
    wkt = CRS("EPSG:4547").to_wkt("WKT1_ESRI").replace("114.0", str(meridian))
    write_arcgis(tmp_path, f"+proj=tmerc +lon_0={meridian} +x_0=500000 +ellps=GRS80", *GAUSS[1:])
    system = f'<WKT>{wkt[:-1]},AUTHORITY["EPSG",4547]]</WKT><WKID>4547</WKID>'
    made.write(tmp_path, {"conf.xml": made.conf(*GAUSS, "CompactV2", system=system)})
    assert (publish(tmp_path)["WMS"].dataset.facts.crs == "EPSG:4547") == (meridian == 114)
    assert error_of_map(get) < 2


def test_faults_of_conf(publish, get, tmp_path):
    write_arcgis(tmp_path, *GAUSS)
    whole = made.conf(*GAUSS, "CompactV2")
    unknown = made.conf(*GAUSS, "CompactV2", system="<XOrigin>-400</XOrigin>")
    tiny = CRS("EPSG:4547").to_wkt("WKT1_ESRI").replace('Factor",1.0', 'Factor",0')
    for conf, flags, reason in [
        (whole[:900], (), "conf.xml of .* is damaged"),
        (whole.replace("<TileRows>256", "<TileRows>512"), (), "256 × 512"),
        (whole.replace("Size>128", "Size>64"), (), "PacketSize 64"),
        (whole.replace("-5123200", "NaN"), (), "damaged"),
        (whole, ("--option", "rows=tms"), "settles the option rows"),
        (whole, ("--crs", "EPSG:4526"), "do not fit"),
        (made.conf(*GAUSS, "", system=f"<WKT>{tiny}</WKT>"), (), "names no coordinate system"),
        (unknown, (), "names no coordinate system"),
    ]:
        with pytest.raises(CommandError, match=reason):
            publish(made.write(tmp_path, {"conf.xml": conf}), *flags)
    publish(tmp_path, "--crs", "EPSG:4547")
    assert error_of_map(get) < 2


def test_a_level_that_conf_lacks_is_told(publish, tmp_path):
    write_arcgis(tmp_path, *GAUSS)
    made.write(tmp_path, {"conf.xml": made.conf(*GAUSS[:3], GAUSS[3][:2], "CompactV2")})
    assert "L02/R" in publish(tmp_path)["WMS"].dataset.facts.warnings[0]


@pytest.mark.parametrize(
    ("storage", "suffix", "spoil"),
    [
        ("CompactV2", "bundle", lambda data: data[:-1]),
        ("CompactV2", "bundle", lambda data: data[:999]),
        ("CompactV2", "bundle", lambda data: data[:64] + b"\xff" * 8 + data[72:]),
        ("Compact", "bundle", lambda data: data[:-1]),
        ("Compact", "bundle", None),
        ("Compact", "bundlx", lambda data: data[:999]),
        ("Compact", "bundlx", lambda data: data[:16] + b"\xff" * 5 + data[21:]),
        ("Compact", "bundlx", None),
    ],
)
def test_a_damaged_bundle_is_named(publish, tmp_path, storage, suffix, spoil):
    write_arcgis(tmp_path, *GAUSS, storage)
    file = next(tmp_path.glob(f"_alllayers/L02/*.{suffix}"))
    file.write_bytes(spoil(file.read_bytes())) if spoil else file.unlink()
    with pytest.raises(CommandError, match=f"1 bundles are cut short.*L02/{file.stem}"):
        publish(tmp_path)


def test_a_bundle_spoiled_in_place_gives_way_to_a_coarser_level(publish, get, imports):
    write_arcgis(imports, *GAUSS)
    publish(imports)
    for file in imports.glob("_alllayers/L02/*"):
        file.write_bytes(struct.pack("<Q", 2**64 - 1) * 16392)
    assert error_of_map(get) < 4


def test_inspection_finds_the_extent_of_many_bundles_from_the_outermost(tmp_path):
    tiles = {(0, 128 * x + 5, 128 * y + 7): png(RED) for x in range(15) for y in range(15)}
    made.write(tmp_path / "_alllayers", made.arcgis_files(tiles, "CompactV2"))
    made.write(tmp_path, {"conf.xml": made.conf("EPSG:4490", 110, 35, [0.001 / 256], "CompactV2")})
    draft = Dataset()
    draft.trial_source = Source([tmp_path])
    facts = kinds.data_kind("cache").inspect(draft)
    assert facts.extent == pytest.approx((110.005, 33.2, 111.798, 34.993))
    assert (facts.summary[-1], "no coarse levels" in facts.warnings[0]) == (
        ("Bundles", "225"),
        True,
    )


def test_a_custom_grid_with_the_same_tiles_passes(publish, get, tmp_path):
    tiles = write_arcgis(tmp_path, "EPSG:4547", -5123200, 10002100, [20, 10])
    publish(tmp_path)
    # 128 tiles of the cache's first level each way, from its column 1000 and row 1200.
    box = {"west": -3200, "east": 652_160, "north": 3_858_100, "south": 3_202_740}
    CustomGrid.objects.create(name="gk", crs="EPSG:4547", **box)
    for (z, x, y), content in tiles.items():
        place = f"{z + 7}/{y - (1200 << z)}/{x - (1000 << z)}"
        assert get(f"{WMTS}/gk/{place}.png").content == content


def test_heights_are_refused(publish, tmp_path):
    made.write(tmp_path / "_alllayers", made.arcgis_files({(0, 83, 97): b"Lerc2 "}, "CompactV2"))
    with pytest.raises(CommandError, match="LERC"):
        publish(made.write(tmp_path, {"conf.xml": made.conf(*GAUSS, "CompactV2", "LERC")}))


@pytest.mark.parametrize("suffix", ["tpk", "TPKX"])
def test_a_package(publish, get, tmp_path, suffix):
    top, (_crs, x, y, resolutions) = tmp_path / "cache", GAUSS
    write_arcgis(top, *GAUSS, "Compact" if suffix == "tpk" else "CompactV2")
    levels = [{"level": z, "resolution": each} for z, each in enumerate(resolutions)]
    info = {"rows": 256, "cols": 256, "origin": {"x": x, "y": y}, "lods": levels}
    with zipfile.ZipFile(tmp_path / f"影像.{suffix}", "w") as package:
        if suffix != "tpk":
            root = {"tileInfo": info | {"spatialReference": {"wkid": 4547}}}
            package.writestr("root.json", json.dumps(root))
            (top / "conf.xml").unlink()
        for file in top.rglob("*.*"):
            name = str(file.relative_to(top))
            inside = f"v101/图层/{name}" if suffix == "tpk" else name.replace("_alllayers", "tile")
            package.write(file, inside)
    publish(tmp_path / f"影像.{suffix}")
    assert error_of_map(get) < 2


TRIANGLE = shapely.Polygon([(114.285, 30.535), (114.325, 30.535), (114.285, 30.565)])


@pytest.mark.parametrize("path", ["{z}/{x}/{s}.png", "arcgis"])
def test_web_mercator_is_downloaded_as_mbtiles(downloads, publish, tmp_path, path):  # noqa: F811
    if path == "arcgis":
        found = write_arcgis(tmp_path / "a", *MERCATOR)
        tiles = {(z + 13, x, y): data for (z, x, y), data in found.items()}
    else:
        made.write_folder(tmp_path / "a", tiles := made.pyramid(), path)
    publish(tmp_path / "a")
    grid = morecantile.tms.get("WebMercatorQuad")
    expected = {
        (z, x, 2**z - 1 - y): data
        for (z, x, y), data in tiles.items()
        if shapely.box(*grid.bounds(x, y, z)).intersects(TRIANGLE)
    }
    assert 3 < len(expected) < len(tiles)
    assert read_mbtiles(downloads.only_file(task_of(TRIANGLE, {"dataType": "002"})))[1] == expected


@pytest.mark.parametrize("scheme", [GAUSS, DEGREES, None])
def test_gdal_reads_a_download_of_another_scheme(downloads, publish, tmp_path, scheme):  # noqa: F811
    if scheme:
        write_arcgis(tmp_path / "a", *scheme, "Compact")
    else:
        tiles = made.pyramid(made.TIANDITU)
        made.write_folder(tmp_path / "a", tiles, "{z}/{x}/{s}.png", made.TIANDITU)
    publish(tmp_path / "a")
    assert (
        downloads.post(task_of(TRIANGLE, {"dataType": "002", "format": "MBTiles"})).status_code
        == 400
    )
    (item,) = downloads.unpacked(task_of(TRIANGLE, {"dataType": "002"}))
    assert item["format"] == "CompactCache"
    (conf,) = downloads.folder.rglob("conf.xml")
    tool = [program("gdallocationinfo"), "-wgs84", "-valonly", conf, "114.29", "30.54"]
    values = subprocess.run(tool, check=True, capture_output=True).stdout.split()
    assert list(map(int, values[:3])) == pytest.approx(made.landscape(114.29, 30.54), abs=12)
    again = publish(conf.parent, name="again")["WMS"]
    assert again.extent == pytest.approx(TRIANGLE.bounds, abs=0.001)


def test_tms_levels_that_do_not_halve(downloads, publish, get, tmp_path):  # noqa: F811
    south, sets = 3_370_000, ""
    for z, resolution in enumerate((25, 9)):
        tiles = made.cut("EPSG:4547", 520_000, south + 9 * 256 * resolution, 256 * resolution)
        made.write(tmp_path / "a", {f"{z}/{x}/{8 - y}.png": data for (x, y), data in tiles.items()})
        sets += f'<TileSet href="{z}" units-per-pixel="{resolution}"/>'
    resource = (
        f'<TileMap><SRS>EPSG:4547</SRS><Origin x="520000" y="{south}"/><TileFormat width="256"/>'
        f'<TileSets profile="local">{sets}</TileSets></TileMap>'
    )
    publish(made.write(tmp_path / "a", {"tilemapresource.xml": resource}))
    assert error_of_map(get) < 2
    downloads.unpacked(task_of(shapely.box(100, 20, 130, 50), {"dataType": "002"}))
    first, second = sorted(downloads.folder.rglob("conf.xml"))
    for conf in (first, second):
        publish(conf.parent, "--replace")
        assert error_of_map(get) < 2
