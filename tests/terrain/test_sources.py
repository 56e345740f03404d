"""Elevation files as users bring them."""

import numpy as np
import pytest
import rasterio
import shapely
from django.core.management import CommandError
from hypothesis import given, settings
from hypothesis import strategies as st

from catalog.kinds import Selection
from catalog.progress import Progress
from realscene_core.errors import DataError
from realscene_core.params import Params
from terrain.elevation import kind, nsdtf
from tests.support.needs import sample
from tests.support.rasters import pixels, solid, write_raster
from tests.support.terrain import degrees_of, fetch_tile, hills, tile_at, write_dem
from tiles.raster.scenes import SceneIndex

SAMPLES = [
    "etopo1_1deg.tif",
    "eudem_nodata_laea.TIF",
    "fujian_youwuzhen_gk.tif",
    "srtm_gabon_utm32n.tif",
    "texas_4326.tif",
]
FIXED_HEADER = "NSDTF-DEM\n1.0\nM\n0.000000\n0.000000\n{x}\n{y}\n5.0\n5.0\n3\n4\n100\n"
NAMED_HEADER = (
    "DataMark:CNSDTF-DEM\nVersion:GB/T 17798-2007\nAlpha:0.0\nCompress:0\nX0:{x}\nY0：{y}\nDX:5\n"
    "DY:5\nRow:3\nCol:4\nValueType:Integer\nHZoom:100\nProjection:高斯-克吕格\nXYUnit:M\n"
)
TEXT_HEIGHTS = "1000 1100 1200 1300 -99999\n-15425 0 2300 3000 3100\n3200 3350\n"
TEXT_GRID = FIXED_HEADER.format(x=520000, y=3385000) + TEXT_HEIGHTS


@pytest.mark.parametrize("name", SAMPLES)
def test_each_sample_publishes_and_serves(name, publish, get, value, layer_json):
    path = sample("dem") / name
    layers = publish(path)
    assert set(layers) == {"WMTS", "WMS", "WTTS"}
    assert layers["WTTS"].dataset.data_type == "004"
    with rasterio.open(path) as raster:
        column, row = raster.width // 2, raster.height * 3 // 4
        height = float(raster.read(1)[row, column])
    x, y = degrees_of(path, column, row)
    assert value(x, y) == pytest.approx(height, abs=1e-3)

    level, col, up = tile_at(layer_json()["maxzoom"], x, y)
    tile = fetch_tile(get, level, col, up)
    assert tile.heights.min() - 1 <= height <= tile.heights.max() + 1
    for style in ("shading", "slope", "elevation"):
        picture = get(
            f"default/wmts/test/{style}/CGCS2000Quad/{level}/{2**level - 1 - up}/{col}.png"
        )
        assert pixels(picture.content)[..., 3].any()


@pytest.mark.parametrize(("name", "driver"), [("a.img", "HFA"), ("a.asc", "AAIGrid")])
def test_other_raster_formats(name, driver, tmp_path, publish, value):
    path = write_dem(tmp_path / name, driver=driver)
    publish(path)
    assert value(*degrees_of(path, 30, 70)) == pytest.approx(hills()[70, 30], abs=1e-3)


def test_srtm_hgt(tmp_path, publish, value):
    heights = np.full((1201, 1201), 40, ">i2")
    heights[600, 300], heights[0, 0] = 1234, -32768
    heights.tofile(tmp_path / "N30E114.hgt")
    publish(tmp_path / "N30E114.hgt")
    assert (value(114.25, 30.5), value(114, 31)) == (1234, None)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT_GRID, "ascii"),
        (TEXT_GRID.replace("\n", "\r\n") + "\x1a", "utf-8-sig"),
        (TEXT_GRID.replace("\n", " \n\n"), "utf-16"),
        (FIXED_HEADER.format(x=3385000, y=520000) + TEXT_HEIGHTS, "ascii"),
        (NAMED_HEADER.format(x=520000, y=3385000) + TEXT_HEIGHTS, "gbk"),
    ],
    ids=["plain", "windows", "spaced", "northing first", "named"],
)
def test_nsdtf(text, encoding, tmp_path, publish, value):
    (tmp_path / "图幅.DEM").write_bytes(text.encode(encoding))
    publish(tmp_path / "图幅.DEM", "--crs", "EPSG:4547")

    def at(column, row):
        # Just west of a grid point, which is the centre of its cell.
        return value(519998 + 5 * column, 3385000 - 5 * row, crs="EPSG:4547")

    assert [at(0, 0), at(0, 1), at(1, 1), at(2, 1), at(3, 2)] == [10, None, -154.25, 0, 33.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT_GRID[:-10], "3 × 4 heights"),
        (TEXT_GRID + "7\n", "3 × 4 heights"),
        (TEXT_GRID.replace("2300", "23oo"), "'23oo' where a height"),
        (TEXT_GRID.replace("\n5.0\n", "\n0\n", 1), "no valid DX"),
        (TEXT_GRID.replace("0.000000", "1", 1), "rotated"),
        ("USGS DEM", "not an NSDTF-DEM"),
    ],
)
def test_bad_nsdtf_names_its_fault(text, cause, tmp_path, publish):
    (tmp_path / "a.dem").write_text(text)
    with pytest.raises(CommandError, match=cause):
        publish(tmp_path / "a.dem", "--crs", "EPSG:4547")


@settings(derandomize=True, max_examples=80, deadline=None)
@given(line=st.integers(1, 14), word=st.text(max_size=8) | st.floats().map(str))
def test_any_nsdtf_line_is_read_or_refused(tmp_path_factory, line, word):
    lines = TEXT_GRID.splitlines()
    lines[line] = word
    path = tmp_path_factory.getbasetemp() / "any.dem"
    path.write_text("\n".join(lines), errors="replace")
    try:
        header = nsdtf.read_header(path)
        assert sum(map(len, nsdtf.read_rows(path, header, 2))) == header.rows
    except DataError as error:
        assert "any.dem" in error.message


def test_a_missing_crs_is_refused(tmp_path, publish):
    (tmp_path / "a.dem").write_text(TEXT_GRID)
    with pytest.raises(CommandError, match="no coordinate system"):
        publish(tmp_path / "a.dem")


def test_sheets_on_one_grid_equal_the_whole(tmp_path, publish, get):
    whole = hills()
    publish(write_dem(tmp_path / "whole.tif"), name="whole")
    for top, left in ((0, 0), (0, 100), (100, 0), (95, 95)):
        sheet = whole[top : top + 105, left : left + 105].copy()
        if left == 95:
            sheet[:5] = sheet[:, :5] = -9999
        place = {"west": 520_000 + 10 * left, "north": 3_385_000 - 10 * top}
        write_dem(tmp_path / f"sheets/{top}-{left}.tif", sheet, nodata=-9999, **place)
    layers = publish(tmp_path / "sheets", name="sheets")

    (scene,) = SceneIndex(layers["WTTS"].dataset.folder).scenes
    with rasterio.open(scene.path) as raster:
        assert (raster.read(1) == whole).all()
    level, col, up = tile_at(13, *degrees_of(tmp_path / "whole.tif", 100, 100))
    path = f"slope/CGCS2000Quad/{level}/{2**level - 1 - up}/{col}.tif"
    assert get(f"default/wmts/sheets/{path}").content == get(f"default/wmts/whole/{path}").content


def test_the_finer_of_unlike_sheets_lies_on_top(tmp_path, publish, value):
    fine = write_dem(tmp_path / "d/a.tif", np.full((20, 20), 7, "float32"), size=2)
    coarse = np.full((40, 40), 9, "int16")
    write_dem(tmp_path / "d/b.tif", coarse, size=0.01, crs="EPSG:4490", west=114, north=30.8)
    publish(tmp_path / "d")
    assert (value(*degrees_of(fine, 5, 5)), value(114.1, 30.5)) == (7, 9)


@pytest.mark.parametrize("void", [-9999, -32767, -32768, np.nan, -3.4e38, 32767])
def test_undeclared_voids_are_found_and_real_depths_survive(void, tmp_path, publish, value):
    heights = np.full((300, 300), -154, "float32")
    heights[10:20, 10:20], heights[50, 50] = void, 0
    path = write_dem(tmp_path / "a.tif", heights)
    facts = publish(path)["WTTS"].dataset.facts
    assert facts.details["height_range"] == [-154, 0]
    assert "100 cells" in facts.warnings[0]
    found = [value(*degrees_of(path, at, at)) for at in (15, 50, 20)]
    assert found == [None, 0, -154]
    assert value(*degrees_of(path, 20, 20), "slope") == 0


def test_options_set_voids_unit_and_offset(tmp_path, publish, value, get):
    heights = np.full((50, 50), 1000, "int16")
    heights[0] = 0
    path = write_dem(tmp_path / "a.tif", heights)
    options = ["nodata=0", "height_unit=ft", "height_offset=-14.8", "height_datum=1985"]
    dataset = publish(path, *(f"--option={each}" for each in options))["WTTS"].dataset
    assert dataset.details["height_offset"] == -14.8
    assert ["Height datum", "1985"] in dataset.facts.summary
    x, y = degrees_of(path, 25, 25)
    assert (value(x, y), value(*degrees_of(path, 9, 0))) == (290, None)
    assert fetch_tile(get, *tile_at(17, x, y)).heights == pytest.approx(290, abs=0.01)


def test_scale_and_unit_in_the_file_are_applied(tmp_path, publish, value):
    path = write_dem(tmp_path / "dem.tif", np.full((9, 9), 20_000, "uint16"))
    with rasterio.open(path, "r+") as raster:
        raster.scales, raster.offsets, raster.units = [0.1], [-1000], ["foot"]
    publish(path)
    assert value(*degrees_of(path, 4, 4)) == pytest.approx(304.8)


@pytest.mark.parametrize(
    ("name", "dtype", "data_type"),
    [
        ("a", "uint16", "002"),
        ("wh_dem", "uint16", "004"),
        ("whDsm", "float32", "005"),
        ("DSM/a", "int16", "005"),
        ("DEM_DSM/a", "int16", "004"),
    ],
)
def test_the_data_type_is_detected(name, dtype, data_type, tmp_path, publish):
    layers = publish(write_dem(tmp_path / f"{name}.tif", hills().astype(dtype)))
    assert layers["WMTS"].dataset.data_type == data_type


def test_what_holds_no_heights_is_refused(tmp_path, publish):
    with pytest.raises(CommandError, match="colour picture"):
        publish(write_raster(tmp_path / "a.tif", solid((1, 2, 3))), "--data-type", "dem")
    with pytest.raises(CommandError, match="holds no heights"):
        publish(write_dem(tmp_path / "b.tif", np.full((9, 9), -9999, "int16"), nodata=-9999))


def test_an_extract_has_the_source_values(tmp_path, publish):
    path = write_dem(tmp_path / "a.tif")
    dataset = publish(path, "--option", "height_offset=5")["WTTS"].dataset
    area = shapely.Point(*degrees_of(path, 100, 100)).buffer(0.002)
    (tmp_path / "out").mkdir()
    selection = Selection(area, Params())
    (file,) = dataset.data_kind.extract(dataset, selection, tmp_path / "out", Progress()).files
    with rasterio.open(file) as raster:
        assert raster.width < 60
        assert next(raster.sample([(521_005, 3_383_995)]))[0] == hills()[100, 100]


def test_of_many_sheets_some_are_inspected_and_all_published(publish, tmp_path, monkeypatch):
    monkeypatch.setattr(kind, "FILES_INSPECTED", 3)
    for number in range(7):
        heights = np.full((4, 4), number, "float32")
        write_raster(tmp_path / f"in/{number}.tif", heights, west=520_000 + 8 * number)
    dataset = publish(tmp_path / "in")["WTTS"].dataset
    assert dataset.details["height_range"] == [0, 6]
    files = dataset.data_kind.inspect(dataset).summary[0][1]
    assert files == "7, of which 3 were looked at so far"
