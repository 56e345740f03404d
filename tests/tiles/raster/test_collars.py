"""Fill values, masks and overviews."""

import subprocess

import numpy as np
import pytest
import rasterio
from rasterio.enums import Resampling

from tests.support.maps import WEST
from tests.support.needs import program
from tests.support.rasters import solid, write_raster
from tests.tiles.raster.served import FIELD, QUARTERS, ROAD, ROOF, WATER, landscape
from tiles.raster import optimise, scenes

LARGEST = float(np.finfo("float32").max)
READY = {"tiled": True, "blockxsize": 128, "blockysize": 128, "compress": "deflate"}


def with_overviews(path, resampling=Resampling.average, **settings):
    with rasterio.Env(**settings), rasterio.open(path, "r+") as raster:
        raster.build_overviews([2, 4], resampling)
    return path


@pytest.mark.parametrize(
    ("dtype", "fills", "declared"),
    [
        ("float32", [-LARGEST], None),
        ("float32", [LARGEST, -9999], None),
        ("float32", [-LARGEST], -3.4e38),
        ("float32", [-8888, -9999], -9999),
        ("float64", [-np.finfo("float64").max], None),
        ("int16", [-32768, 32767], None),
        ("uint16", [65535], 0),
    ],
)
def test_undeclared_fills_are_clear_and_outside_the_stretch(
    serve, tmp_path, dtype, fills, declared
):
    values = landscape(dtype, 512) * 10
    clean = serve(write_raster(tmp_path / "clean.tif", values[:, 128:384]), name="clean")
    values[:, :128], values[:, 384:] = fills[0], fills[-1]
    served = serve(write_raster(tmp_path / "a.tif", values, nodata=declared))
    for by in (1, 8):
        picture = served.map(512, shrink=by)
        assert not picture[: 128 // by, :, 3].any() and not picture[384 // by :, :, 3].any()
        assert (picture[128 // by : 384 // by] == clean.map(512, 256, by)).all()
    assert (served.values(5, 5), served.values(200, 5)) == (None, [700, 1300, 600])
    (warning,) = served.warnings
    count = 512 * (128 if declared in fills else 256)
    assert warning.startswith(f"{count} pixels of a.tif") and "nodata=declared" in warning
    with rasterio.open(served.download(512)) as cut:
        assert (cut.dataset_mask() > 0).sum() == 512 * 256


def test_a_fill_can_be_kept_and_a_declared_value_ignored(serve, tmp_path):
    values = landscape("int16") * 10
    values[:, :9], values[:, -9:] = -9999, 0
    path = write_raster(tmp_path / "a.tif", values, nodata=0)
    kept, all_kept = serve(path, "nodata=declared"), serve(path, "nodata=none", name="b")
    assert (kept.values(0, 0), kept.values(127, 0), kept.warnings) == ([-9999] * 3, None, [])
    assert all_kept.values(127, 0) == [0] * 3


def test_a_small_fill_inside_a_large_picture_is_found(serve, tmp_path):
    values = landscape("float32", 1024)
    values[:, 200:220, 200:220] = -9999
    served = serve(write_raster(tmp_path / "a.tif", values))
    assert served.values(210, 210) is None and served.warnings[0].startswith("400 pixels")


def test_saturated_clouds_are_no_fill(serve, tmp_path):
    ramp = np.minimum(np.arange(128) * 600 + 3000, 65535).astype("uint16")
    served = serve(write_raster(tmp_path / "a.tif", np.tile(ramp, (3, 128, 1))))
    assert (served.values(5, 127), served.warnings) == ([65535] * 3, [])


@pytest.mark.parametrize(
    ("declared", "option"), [(None, "0,255"), (None, "255，0"), (0, "255"), (255, "0")]
)
def test_a_black_and_a_white_collar(serve, tmp_path, declared, option):
    values = landscape(side=512)
    values[:, 256:, 256:] = np.reshape([255, 0, 0], (3, 1, 1))
    values[:, :61], values[:, -61:] = 0, 255
    path = write_raster(tmp_path / "a.tif", values, nodata=declared)
    assert "nodata=0,255" in serve(path, name="plain").warnings[0]
    served = serve(path, f"nodata={option}")
    for by in (1, 4):
        picture = served.map(512, shrink=by)
        edge = picture[:, -5]
        assert edge[[0, -1], 3].tolist() == [0, 0] and (edge[:, 3] == 255).sum() >= 390 // by
        errors = [np.abs(edge[:, :3] - each).max(axis=1) for each in (WATER, (255, 0, 0))]
        assert np.minimum(*errors)[edge[:, 3] > 0].max() <= 1
    assert (served.values(0, 0), served.values(511, 0), served.warnings) == (None, None, [])
    with rasterio.open(served.download(512)) as cut:
        assert (cut.dataset_mask() > 0).sum() == 512 * (512 - 122)


def test_a_stated_value_takes_the_place_of_a_black_that_is_no_collar(serve, tmp_path):
    values = landscape()
    values[:, :9], values[:, 30:34, 30:34] = 255, 0
    served = serve(write_raster(tmp_path / "a.tif", values, nodata=0), "nodata=255")
    assert (served.values(0, 0), served.values(32, 32)) == (None, [0, 0, 0])


@pytest.mark.parametrize("has_overviews", [False, True])
@pytest.mark.parametrize("others", [0, 17])
def test_one_band_at_nodata_is_the_same_at_every_zoom(serve, tmp_path, has_overviews, others):
    values = solid((200, 120, 40), 1024)
    values[0, :, ::2] = values[:, :64] = 0
    path = write_raster(tmp_path / "in/00.tif", values, nodata=0, **READY)
    if has_overviews:
        with_overviews(path)
    for number in range(1, others + 1):
        write_raster(
            path.with_stem(f"{number:02}"), solid(FIELD, 8), west=WEST + 2048 + 16 * number
        )
    served = serve(tmp_path / "in")
    for by in (1, 2, 4, 32):
        picture = served.map(1024, shrink=by)
        assert picture[128 // by :].mean(axis=(0, 1)).tolist() == [100, 120, 40, 255]
        assert not picture[: 64 // by, :, 3].any()


def test_overviews_larger_than_their_file(serve, tmp_path):
    path = write_raster(tmp_path / "a.tif", landscape(side=512), **READY)
    with_overviews(path, TIFF_USE_OVR=True, COMPRESS_OVERVIEW="NONE")
    assert (tmp_path / "a.tif.ovr").stat().st_size > path.stat().st_size
    assert serve(path).quarters(512, shrink=4) == QUARTERS


@pytest.mark.parametrize("settings", [{"TIFF_USE_OVR": True}, {}], ids=["external", "internal"])
def test_stale_overviews_are_not_shown(serve, tmp_path, settings):
    path = with_overviews(write_raster(tmp_path / "a.tif", solid(ROAD, 512), **READY), **settings)
    with rasterio.open(path, "r+") as raster:
        raster.write(landscape(side=512))
    assert serve(path).quarters(512, shrink=4) == QUARTERS


@pytest.mark.parametrize("name", ["a.tif", "a.img"])
def test_erdas_overviews_even_when_cut_short(serve, tmp_path, name):
    driver = "HFA" if name == "a.img" else "GTiff"
    path = write_raster(tmp_path / "in" / name, landscape(side=512), driver=driver)
    settings = ["--config", "HFA_USE_RRD" if driver == "HFA" else "USE_RRD", "YES"]
    subprocess.run([program("gdaladdo"), "-q", *settings, path, "2", "4"], check=True)
    (pyramid,) = (each for each in path.parent.iterdir() if each.suffix in (".aux", ".rrd"))
    assert serve(path).quarters(512, shrink=4) == QUARTERS
    pyramid.write_bytes(pyramid.read_bytes()[:5000])
    assert serve(path, name="cut").quarters(512, shrink=4) == QUARTERS


@pytest.mark.parametrize("resampling", [Resampling.nearest, Resampling.average, Resampling.cubic])
def test_sound_overviews_are_served_as_they_are(serve, tmp_path, resampling):
    values = np.random.default_rng(1).integers(300, 4000, (3, 515, 777), "uint16")
    values[:, :99] = 0
    path = with_overviews(write_raster(tmp_path / "a.tif", values, nodata=0, **READY), resampling)
    (scene,) = scenes.load(serve(path).dataset.folder)
    assert scene.path.read_bytes() == path.read_bytes()


def test_overviews_from_before_the_nodata_value_was_set(serve, tmp_path):
    heights = np.full((512, 512), 30, "float32")
    heights[:, :101] = -9999
    path = with_overviews(write_raster(tmp_path / "a.tif", heights, **READY))
    with rasterio.open(path, "r+") as raster:
        raster.nodata = -9999
    (scene,) = scenes.load(serve(path).dataset.folder)
    with rasterio.open(scene.path, overview_level=0) as overview:
        assert overview.read(masked=True).min() == 30


def masked(path, side=512):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as raster:
        raster.write_mask(np.tile(np.arange(side) < side // 2, (side, 1)))
    return path.with_name(path.name + ".msk")


def test_an_external_mask(serve, tmp_path):
    path = write_raster(tmp_path / "a.tif", landscape(side=512))
    masked(path)
    served = serve(path)
    assert served.quarters(512) == served.quarters(512, shrink=8) == [FIELD, None, ROOF, None]
    assert served.values(5, 500) is None


def test_a_mask_for_each_band(serve, tmp_path):
    path = write_raster(tmp_path / "a.tif", landscape())
    planes = np.full((3, 128, 128), 255, "uint8")
    planes[:, :64, :64] = planes[0, 64:] = 0
    with rasterio.open(write_raster(tmp_path / "a.tif.msk", planes), "r+") as mask:
        mask.update_tags(**{f"INTERNAL_MASK_FLAGS_{band}": 0 for band in (1, 2, 3)})
    assert serve(path).quarters() == [None, *QUARTERS[1:]]


@pytest.mark.parametrize("kept_bytes", [0, 20, -40])
def test_a_mask_that_is_cut_short_is_named(refused, tmp_path, kept_bytes):
    mask = masked(write_raster(tmp_path / "a.tif", landscape(side=512)))
    mask.write_bytes(mask.read_bytes()[:kept_bytes])
    refused("a.tif.msk cannot be read", tmp_path / "a.tif")


def test_a_mask_of_another_size_is_named(refused, tmp_path):
    mask = masked(write_raster(tmp_path / "old.tif", landscape(side=512)))
    mask.rename(tmp_path / "a.tif.msk")
    refused("a.tif.msk is 512 × 512", write_raster(tmp_path / "a.tif", landscape()))


def test_an_empty_overview_file_is_no_obstacle(serve, tmp_path):
    path = write_raster(tmp_path / "a.tif", landscape())
    (tmp_path / "a.tif.ovr").touch()
    assert serve(path).quarters() == QUARTERS


@pytest.mark.parametrize(("dtype", "limit"), [("int64", -(2**63)), ("uint64", 2**64 - 1)])
def test_a_nodata_value_that_no_float_holds(serve, tmp_path, dtype, limit):
    values = landscape(dtype)
    values[:, :9] = limit
    source, path = write_raster(tmp_path / "bare.tif", values), tmp_path / "a.tif"
    subprocess.run([program("gdal_translate"), "-a_nodata", str(limit), source, path], check=True)
    served = serve(path)
    assert (served.values(0, 0), served.values(9, 0)) == (None, list(FIELD))
    with rasterio.open(served.download()) as cut:
        assert cut.dataset_mask()[8:10, 0].tolist() == [0, 255]


def test_a_nodata_value_that_the_pixels_cannot_hold(serve, tmp_path):
    values = landscape("uint16", 512) * 10
    values[:, 256:, 256:] = 0
    path = write_raster(tmp_path / "a.tif", values)
    band = '<PAMRasterBand band="%d"><NoDataValue>-1</NoDataValue></PAMRasterBand>'
    bands = "".join(band % number for number in (1, 2, 3))
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")
    served = serve(path, "--style=minimum=0", "--style=maximum=2550")
    assert served.quarters(512, shrink=4) == [FIELD, WATER, ROOF, (0, 0, 0)]


def test_alpha_holds_beside_a_nodata_value_of_255(serve, tmp_path):
    values = np.concatenate([landscape(side=512), solid([128], 512)])
    values[3, :256, :256], values[:, 256:, 256:] = 0, 255
    path = write_raster(tmp_path / "a.tif", values, nodata=255, photometric="RGB", alpha="YES")
    assert serve(path).map(512, shrink=4)[32::64, 32::64, 3].tolist() == [[0, 128], [128, 255]]


def with_neighbours(path, values, count):
    """Enough of them make a layer keep thumbnails."""
    for number in range(1, count + 1):
        small, west = values[:, -8:, -8:], WEST + 2048 + 16 * number
        write_raster(path.with_stem(f"{number:02}"), small, west=west, photometric="RGB")
    return path.parent


@pytest.mark.parametrize("others", [0, 17])
@pytest.mark.parametrize(("dtype", "empty"), [("uint8", 0), ("uint8", 255), ("uint16", 256)])
def test_a_collar_in_only_the_shown_bands(serve, tmp_path, monkeypatch, dtype, empty, others):
    if empty == 255 and not others:
        # As large files are, in another process.
        monkeypatch.setattr(optimise, "_SAMPLES_IN_A_MOMENT", 0)
    values = solid((*FIELD, 99), 1024).astype(dtype)
    values[:3, :301] = empty
    path = write_raster(tmp_path / "in/00.tif", values, nodata=empty, photometric="RGB")
    served = serve(with_neighbours(path, values, others))
    for by in (1, 2, 4, 32):
        picture = served.map(1024, shrink=by)
        assert not picture[: 288 // by, :, 3].any() and picture[320 // by :, :, 3].all()
        assert np.abs(picture[picture[..., 3] > 0, :3] - FIELD).max() <= 1
    assert served.values(5, 5) == [empty] * 3 + [99]
    grey = serve(path, "--style=bands=4", name="grey")
    assert grey.quarters(1024, shrink=4) == [(99, 99, 99)] * 4


@pytest.mark.parametrize(("side", "others"), [(1024, 0), (128, 17)])
@pytest.mark.parametrize(("dtype", "empty"), [("int16", -9999), ("uint16", 65535)])
def test_a_far_value_in_one_band_is_not_averaged(serve, tmp_path, dtype, empty, side, others):
    values = solid(FIELD, side).astype(dtype) * 10
    values[0, 1::16, 1::16] = empty
    path = write_raster(tmp_path / "in/00.tif", values, nodata=empty, photometric="RGB")
    stretch = "--style=minimum=0", "--style=maximum=2550"
    served = serve(with_neighbours(path, values, others), *stretch)
    assert (served.map(side, shrink=4) == (*FIELD, 255)).all()


def two_collars(dtype, second):
    values = landscape(dtype) * 10
    values[:, :20, :20], values[:, -20:, -20:] = 0, second
    return values


def test_a_black_collar_beside_a_fill_is_cleared(serve, tmp_path):
    served = serve(write_raster(tmp_path / "a.tif", two_collars("uint16", 65535)))
    assert (served.values(5, 5), served.values(120, 120)) == (None, None)
    assert served.warnings[0].startswith("800 pixels of a.tif hold 0, 65535")


@pytest.mark.parametrize(
    ("dtype", "second", "option"), [("int16", -9999, "nodata=0"), ("uint16", 4095, "nodata=0,4095")]
)
def test_two_collars_of_wide_pixels_get_an_option(serve, tmp_path, dtype, second, option):
    path = write_raster(tmp_path / "a.tif", two_collars(dtype, second))
    assert serve(path, name="plain").warnings[0].endswith(f"{option}.")
    served = serve(path, option)
    assert (served.values(5, 5), served.values(120, 120)) == (None, None)


def test_glare_is_no_hole(serve, tmp_path):
    values = landscape("uint16") * 5
    values[:, 30:40, 30:40] = 65535
    path = write_raster(tmp_path / "a.tif", values)
    served = serve(path)
    assert served.map()[35, 35].tolist() == [255] * 4 and "nodata=65535" in served.warnings[0]
    told = serve(path, "nodata=65535", name="b")
    assert (told.values(35, 35), told.warnings) == (None, [])


def test_a_value_that_a_scan_cannot_hold(serve, tmp_path):
    path = write_raster(tmp_path / "a.tif", solid([0], 64), nbits=1, photometric="MINISWHITE")
    assert "from 0 to 1, with white as 0" in serve(path, "nodata=255").warnings[0]


def test_the_fringe_of_a_stated_collar_is_reported(serve, tmp_path):
    values = landscape()
    values[:, :29] = 255
    served = serve(write_raster(tmp_path / "a.tif", values, compress="jpeg"), "nodata=255")
    assert served.values(0, 0) is None and "fringe" in served.warnings[0]


def test_bands_beside_one_of_nan_can_be_queried(serve, tmp_path):
    values = landscape("float32")
    values[0, :9] = values[:, -9:] = np.nan
    served = serve(write_raster(tmp_path / "a.tif", values))
    assert (served.values(0, 0), served.values(127, 0)) == ([None, 130, 60], None)
