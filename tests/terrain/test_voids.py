"""Fill values in DEMs, and heights that only look like them."""

import numpy as np
import pytest
import rasterio
import shapely
from rasterio.enums import ColorInterp

from catalog.kinds import Selection
from catalog.progress import Progress
from realscene_core.params import Params
from tests.support.terrain import degrees_of, fetch_tile, hills, tile_at, write_dem


@pytest.mark.parametrize(
    ("fills", "declared"),
    [
        ([-8888], -9999),
        ([-8888, -9999], -9999),
        ([-8888, -32768, 3.4e38], None),
        ([9999, -999], None),
        ([-3.4028235e38], -3.4e38),
    ],
)
def test_fills_are_void_in_every_reading(tmp_path, publish, value, get, fills, declared):
    heights = hills()
    for number, fill in enumerate(fills):
        heights[:, 20 * number : 20 * number + 20] = fill
    ground = heights[:, 20 * len(fills) :]
    path = write_dem(tmp_path / "a.tif", heights, nodata=declared)
    dataset = publish(path)["WTTS"].dataset
    (warning,) = dataset.facts.warnings
    assert warning.startswith(f"{4000 * (len(fills) - (declared in fills))} cells of a.tif")
    assert "nodata=declared" in warning
    assert dataset.details["height_range"] == [ground.min(), ground.max()]
    assert value(*degrees_of(path, 5, 5)) is None
    for level in (9, 14):
        tile = fetch_tile(get, *tile_at(level, *degrees_of(path, 20 * len(fills), 100)))
        assert min(ground.min(), 0) - 1 < tile.heights.min() < tile.heights.max() < ground.max() + 1
    area = shapely.Point(*degrees_of(path, 100, 100)).buffer(1)
    (file,) = dataset.data_kind.extract(
        dataset, Selection(area, Params()), tmp_path / "out", Progress()
    ).files
    with rasterio.open(file) as cut:
        assert (cut.read(1, masked=True).compressed() == ground.ravel()).all()


def test_a_fill_can_be_kept_and_a_declared_value_ignored(tmp_path, publish, value):
    heights = hills()
    heights[:9], heights[-9:] = -8888, 0
    path = write_dem(tmp_path / "a.tif", heights, nodata=0)
    for word, expected in (("declared", [-8888, None]), ("none", [-8888, 0])):
        layers = publish(path, f"--option=nodata={word}", name=word)
        assert [value(*degrees_of(path, 5, row), layer=word) for row in (0, 199)] == expected
        assert not layers["WTTS"].dataset.facts.warnings


def test_a_sea_floor_passes_through_the_fill_values(tmp_path, publish, value):
    depths = np.tile(-np.arange(0, 9900, dtype="int16"), (20, 1))
    path = write_dem(tmp_path / "a.tif", depths, size=1)
    assert not publish(path)["WTTS"].dataset.facts.warnings
    assert [value(*degrees_of(path, at, 5)) for at in (0, 99, 999, 8888)] == [0, -99, -999, -8888]


def test_a_fill_among_deeper_ground_is_known_by_its_cliffs(tmp_path, publish, value):
    depths = np.tile(np.arange(-10_000, 0, 50, dtype="int16"), (50, 1))
    depths[:20, -20:] = -8888
    path = write_dem(tmp_path / "a.tif", depths)
    publish(path)
    assert [value(*degrees_of(path, at, 5)) for at in (0, 199)] == [-10_000, None]


@pytest.mark.parametrize(
    ("dtype", "fill"), [("int16", -32768), ("int16", 32767), ("uint16", 65535)]
)
def test_a_fill_in_centimetres_is_no_height(tmp_path, publish, dtype, fill):
    heights = np.full((50, 50), 2345, dtype)
    heights[:9] = fill
    layers = publish(write_dem(tmp_path / "dem.tif", heights), "--option=height_unit=cm")
    assert layers["WTTS"].dataset.details["height_range"] == pytest.approx([23.45, 23.45])


def test_a_sheet_that_is_all_sea(tmp_path, publish):
    write_dem(tmp_path / "in/1.tif")
    write_dem(tmp_path / "in/2.tif", np.full((200, 200), -8888, "float32"), west=522_000)
    facts = publish(tmp_path / "in")["WTTS"].dataset.facts
    assert facts.details["height_range"][0] == hills().min()
    assert [each[:27] for each in facts.warnings] == ["40000 cells of 2.tif hold -"]


def test_the_alpha_band_of_a_warped_float_dem(tmp_path, publish, value):
    bands = np.stack([hills(), np.full((200, 200), 255, "float32")])
    bands[:, :20] = 0
    path = write_dem(tmp_path / "a.tif", bands, alpha="YES")
    with rasterio.open(path) as raster:
        assert raster.colorinterp[1] == ColorInterp.alpha
    publish(path)
    assert value(*degrees_of(path, 5, 5)) is None
    assert value(*degrees_of(path, 5, 50)) == pytest.approx(hills()[50, 5])


@pytest.mark.parametrize(
    ("fill", "base", "rows"), [(-1000, 0, 40), (-500, 20, 256), (0, 3000, 40), (5000, 0, 40)]
)
def test_a_flat_collar_behind_cliffs_is_reported(tmp_path, publish, value, fill, base, rows):
    heights = np.tile(hills(), (2, 1)) + base
    heights[:rows] = fill
    path = write_dem(tmp_path / "a.tif", heights)
    (warning,) = publish(path, name="plain")["WTTS"].dataset.facts.warnings
    assert warning.endswith(f"nodata={fill}.")
    assert not publish(path, f"--option=nodata={fill}")["WTTS"].dataset.facts.warnings
    assert value(*degrees_of(path, 5, 5)) is None


def test_a_sea_beside_a_mountainous_coast_is_no_collar(tmp_path, publish):
    heights = np.tile(np.maximum(np.arange(-100, 100, dtype="float32") * 30, 0), (50, 1))
    assert not publish(write_dem(tmp_path / "a.tif", heights))["WTTS"].dataset.facts.warnings


@pytest.mark.parametrize(("fill", "declared"), [(-9999, None), (-9999, -9999), (-8888, None)])
def test_the_rim_of_a_resampled_fill_is_void(tmp_path, publish, value, fill, declared):
    heights = np.tile(hills(), (2, 1))
    heights[:, :40] = fill
    heights[:, 40] += np.linspace(0.001, 0.9, 400) * (fill - heights[:, 40])
    path = write_dem(tmp_path / "a.tif", heights, nodata=declared)
    dataset = publish(path)["WTTS"].dataset
    assert dataset.details["height_range"] == [heights[:, 41:].min(), heights[:, 41:].max()]
    assert value(*degrees_of(path, 40, 0)) is None
    assert value(*degrees_of(path, 41, 300)) == pytest.approx(heights[300, 41], abs=0.01)
    assert "400 cells beside the voids of a.tif" in dataset.facts.warnings[-1]
    kept = publish(path, "--option=nodata=declared", name="kept")["WTTS"].dataset
    assert kept.details["height_range"][0] < -7000


def test_an_option_that_is_set_is_not_suggested(tmp_path, publish):
    heights = hills()
    heights[:9] = 32767
    layers = publish(write_dem(tmp_path / "a.tif", heights), "--option=nodata=declared")
    (warning,) = layers["WTTS"].dataset.facts.warnings
    assert "height_unit" in warning and "nodata=" not in warning
