import numpy as np
import pytest
import rasterio
import shapely
from rasterio.enums import ColorInterp
from rasterio.transform import Affine

from tests.downloads.conftest import AREA, DOM, TRIANGLE, noise
from tests.support.clips import assert_cut_from, middle_of
from tests.support.downloads import in_degrees, task_of
from tests.support.needs import sample
from tests.support.rasters import write_raster


@pytest.mark.parametrize(
    "name",
    [
        "rgb_nodata_collar.tif",
        "rgb_jpeg_3857.tif",
        "rgba_uint16.tif",
        "drone_rgba.tif",
        "ortho_internal_mask.tif",
        "palette_landcover.tif",
        "landsat7_6band.tif",
    ],
)
def test_real_imagery_keeps_its_grid_and_values(downloads, publish, name):
    source = sample(f"imagery/{name}")
    publish(source)
    shape, crs = middle_of(source)
    assert_cut_from(downloads.only_file(task_of(in_degrees(shape, crs), DOM)), source, shape)


@pytest.mark.parametrize(
    ("values", "profile"),
    [
        (noise(bands=4), {"photometric": "MINISBLACK"}),
        (noise(bands=1, dtype="int16"), {}),
        (noise(dtype="float32"), {"nodata": -3.4028234663852886e38}),
        (noise(), {"transform": Affine(2, 0.1, 520_000, 0.1, -2, 3_385_000)}),
        (noise(), {"transform": Affine(2, 0, 520_000, 0, 2, 3_384_800)}),
    ],
    ids=["near infrared", "signed", "float", "rotated", "south up"],
)
def test_unusual_layouts(downloads, publish, tmp_path, values, profile):
    source = write_raster(tmp_path / "a.tif", values, **profile)
    with rasterio.open(source, "r+") as raster:
        raster.update_tags(AREA_OR_POINT="Point")
    publish(source, "--data-type", "dom")
    assert_cut_from(downloads.only_file(task_of(AREA, DOM)), source, TRIANGLE)


def test_holes_and_separate_parts_across_many_blocks(downloads, publish, tmp_path):
    source = write_raster(tmp_path / "a.tif", noise(1100, 1), size=1)
    publish(source, "--data-type", "dom")
    ring = shapely.Point(520_400, 3_384_600).buffer(380) - shapely.Point(520_400, 3_384_600).buffer(
        90
    )
    shape = ring | shapely.box(521_000.2, 3_383_800, 521_200, 3_384_000.2)
    assert_cut_from(downloads.only_file(task_of(in_degrees(shape), DOM)), source, shape)


def test_a_sheet_in_metres_gives_exactly_its_pixels(downloads, publish, tmp_path):
    values = noise(600, 1)
    publish(write_raster(tmp_path / "a.tif", values, size=50), "--data-type", "dom")
    sheet = shapely.box(520_500, 3_360_000, 545_500, 3_384_000)
    with rasterio.open(downloads.only_file(task_of(sheet, DOM, crs="EPSG:4547"))) as cut:
        assert np.array_equal(cut.read(), values[:, 20:500, 10:510])


@pytest.mark.parametrize("size", [0, 0.1])
def test_an_area_smaller_than_a_pixel_gives_that_pixel(downloads, layers, size):
    point = shapely.Point(520_010.3, 3_384_993.7)
    area = in_degrees(point.buffer(size) if size else point)
    with rasterio.open(downloads.only_file(task_of(area, DOM))) as cut:
        assert np.array_equal(cut.read(masked=True), noise()[:, 3:4, 5:6])


def test_each_sheet_is_a_file_and_empty_ones_are_left_out(downloads, publish, tmp_path):
    folder = tmp_path / "sheets"
    ready = {"tiled": True, "compress": "LZW", "nodata": 0}
    whole = write_raster(folder / "东/1.tif", noise(), **ready)
    write_raster(folder / "西/1.tif", noise(), west=519_800, **ready)
    write_raster(folder / "blank.tif", noise() * 0, west=520_200, **ready)
    write_raster(folder / "far.tif", noise(), west=530_000, **ready)
    publish(folder)
    area = in_degrees(shapely.box(519_900, 3_384_000, 520_300, 3_386_000))
    (item,) = downloads.unpacked(task_of(area, DOM))
    names = [entry["path"] for entry in item["files"]]
    assert sorted(name.split("/")[-2] for name in names) == ["东", "西"]
    (eastern,) = [name for name in names if "东" in name]
    assert (downloads.folder / eastern).read_bytes() == whole.read_bytes()


def test_a_grid_from_0_to_360_degrees(downloads, publish, tmp_path):
    values = np.tile(np.arange(1, 361, dtype="uint16"), (180, 1))
    source = write_raster(tmp_path / "a.tif", values, "EPSG:4326", west=0, north=90, size=1)
    publish(source, "--data-type", "dom")
    with rasterio.open(downloads.only_file(task_of(shapely.box(-100, 10, -97, 11), DOM))) as cut:
        assert cut.read().tolist() == [[[261, 262, 263]]]


def test_scenes_are_chosen_by_time(downloads, publish, tmp_path):
    for date in ("20220727", "20240324"):
        write_raster(tmp_path / f"scenes/dom_{date}.tif", noise())
    publish(tmp_path / "scenes")
    (item,) = downloads.unpacked(task_of(AREA, DOM | {"t0": "2023-01-01"}))
    ((name, time),) = item["sceneTimes"].items()
    assert [entry["path"] for entry in item["files"]] == [f"test/{name}"]
    assert name.endswith("dom_20240324.tif") and time.startswith("2024-03-24")


def test_band_files_are_downloaded_as_one_scene(downloads, publish, tmp_path):
    values = noise(dtype="uint16").clip(1)
    for number, band in enumerate(values, 2):
        write_raster(tmp_path / f"in/LC08_L1TP_123039_20220727_B{number}.TIF", band)
    publish(tmp_path / "in")
    whole = write_raster(tmp_path / "whole.tif", values, nodata=0)
    with rasterio.open(whole, "r+") as raster:
        raster.colorinterp = [ColorInterp.blue, ColorInterp.green, ColorInterp.red]
    assert_cut_from(downloads.only_file(task_of(AREA, DOM)), whole, TRIANGLE)
