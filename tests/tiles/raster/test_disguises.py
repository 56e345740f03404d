"""Headers that mislead: infrared marked as alpha, and 8-bit colours in wider pixels."""

import json

import numpy as np
import pytest
import rasterio
from rasterio.enums import ColorInterp

from tests.support.maps import WEST, colour
from tests.support.rasters import solid, write_raster
from tests.tiles.raster.served import FIELD, QUARTERS, ROOF, WATER, landscape

RGBA = {"photometric": "RGB", "alpha": "YES"}


def with_band(band, dtype="uint8"):
    return np.concatenate([landscape(dtype), np.broadcast_to(band, (1, 128, 128)).astype(dtype)])


def infrared():
    levels = np.array([[190, 12], [90, 100]]).repeat(64, 0).repeat(64, 1)
    return levels + np.arange(128) % 5


def test_infrared_marked_as_alpha(serve, tmp_path):
    path = write_raster(tmp_path / "a.tif", with_band(infrared()), **RGBA)
    served = serve(path)
    assert (served.map()[..., 3] == 255).all() and served.quarters() == QUARTERS
    assert served.values(0, 100) == [*WATER, 12]
    assert "alpha=transparency" in served.warnings[0]
    with rasterio.open(served.download()) as cut:
        assert cut.colorinterp[3] != ColorInterp.alpha and cut.dataset_mask().all()
        assert (cut.read(4) == infrared()[:127]).all()
    assert colour(serve(path, "--style=bands=4,1,2", name="b").map(), 9, 10) == (190, 70, 130)
    told = serve(path, "alpha=transparency", name="c")
    assert (told.map()[9, 100, 3], told.warnings) == (12, [])


@pytest.mark.parametrize("collar", [0, 255])
def test_infrared_in_a_collar(serve, tmp_path, collar):
    values = with_band(infrared())
    values[:, :, :48] = collar
    served = serve(write_raster(tmp_path / "a.tif", values, nodata=collar, **RGBA))
    assert served.map()[9, [9, 100], 3].tolist() == [0, 255]


@pytest.mark.parametrize(
    "alpha",
    [
        np.clip(np.arange(128) * 8, 0, 255),
        np.arange(128) * 2,
        np.full(128, 128),
        np.repeat([255, 128, 64, 0], 32),
        np.tile([0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 40, 120, 200, 255, 160, 60], 8),
    ],
    ids=["feathered", "graded", "even", "steps", "smoothed lines"],
)
def test_real_alpha_stays(serve, tmp_path, alpha):
    path = write_raster(tmp_path / "a.tif", with_band(alpha), **RGBA)
    served = serve(path)
    assert (served.map()[9, :, 3] == alpha).all()
    assert not served.warnings
    assert (serve(path, "alpha=data", name="b").map()[..., 3] == 255).all()


def test_sheets_have_their_own_opaque_alpha(serve, tmp_path):
    for number, opaque in enumerate([255, 65535]):
        values = with_band(opaque, "uint16") * np.array([9, 9, 9, 1], "uint16")[:, None, None]
        write_raster(tmp_path / f"in/{number}.tif", values, west=WEST + 256 * number, **RGBA)
    assert (serve(tmp_path / "in").map(256, 128)[..., 3] == 255).all()


@pytest.mark.parametrize(
    ("neighbour", "profile", "count"),
    [
        (solid((*WATER, 12), 128), RGBA, 4),
        (solid((*WATER, 12), 128), {"photometric": "MINISBLACK"}, 4),
        (solid(WATER, 128), {}, 3),
    ],
    ids=["all water", "unmarked", "without infrared"],
)
def test_an_infrared_sheet_joins_its_neighbour(serve, tmp_path, neighbour, profile, count):
    write_raster(tmp_path / "in/1.tif", with_band(infrared()), **RGBA)
    write_raster(tmp_path / "in/2.tif", neighbour, west=WEST + 256, **profile)
    served = serve(tmp_path / "in")
    assert served.map(256, 128)[9, [100, 200]].tolist() == [[*WATER, 255]] * 2
    assert served.dataset.details["band_count"] == count


@pytest.mark.parametrize("count", [1, 3, 4])
@pytest.mark.parametrize(
    ("dtype", "fill", "declared"),
    [
        ("uint16", 256, 256),
        ("uint16", 65535, 65535),
        ("uint16", 256, None),
        ("uint16", 65535, None),
        ("uint16", None, None),
        ("int16", -32768, -32768),
    ],
)
def test_promoted_pixels_keep_their_colours(serve, tmp_path, count, dtype, fill, declared):
    values = with_band(infrared(), dtype)[:count]
    if fill:
        values[:, :9] = fill
    served = serve(write_raster(tmp_path / "a.tif", values, nodata=declared), "--data-type=dom")
    assert served.quarters() == [each if count > 1 else each[:1] * 3 for each in QUARTERS]
    assert (colour(served.map(), 4, 4) is None) == bool(fill)
    assert any("bit_depth=full" in each for each in served.warnings)


def test_promoted_pixels_of_many_bands_are_not_stretched(serve, tmp_path):
    values = np.concatenate([landscape(), landscape()[::-1]])
    for profile, name in (({"photometric": "RGB"}, "marked"), ({}, "bare")):
        wide = write_raster(
            tmp_path / f"{name}16.tif", values.astype("uint16"), nodata=256, **profile
        )
        expected = QUARTERS if profile else [each[::-1] for each in QUARTERS]
        assert serve(wide, name=name).quarters() == expected


def test_a_promoted_alpha_band_has_the_collar_too(serve, tmp_path):
    values = with_band(255, "uint16")
    values[:, :64, :64] = 256
    served = serve(write_raster(tmp_path / "a.tif", values, nodata=256, **RGBA))
    assert served.quarters() == [None, *QUARTERS[1:]]


def test_the_depth_can_be_stated(serve, tmp_path):
    path = write_raster(tmp_path / "a.tif", landscape("uint16"))
    stretched = serve(path, "bit_depth=full")
    assert (stretched.quarters()[2][0], stretched.warnings) == (255, [])
    dim = write_raster(tmp_path / "b.tif", landscape("uint16") // 10)
    assert serve(dim, name="b").quarters()[2][0] == 255
    assert serve(dim, "bit_depth=8", name="c").quarters()[2] == (18, 8, 6)


def test_a_dark_sheet_among_16_bit_ones_is_one_of_them(serve, tmp_path):
    write_raster(tmp_path / "in/1.tif", landscape("uint16"))
    write_raster(tmp_path / "in/2.tif", landscape("uint16") * 20, west=WEST + 256)
    served = serve(tmp_path / "in")
    assert (served.dataset.details["dtype"], served.warnings) == ("uint16", [])


@pytest.mark.parametrize(("dtype", "count"), [("uint16", 3), ("uint16", 1), ("int16", 1)])
def test_promoted_edge_sheets_join_8_bit_ones(serve, command, tmp_path, dtype, count):
    edge = solid(WATER[:count], 64).astype(dtype)
    edge[:, :32] = 256
    write_raster(tmp_path / "in/00.tif", edge, nodata=256)
    for number in range(1, 18):
        write_raster(
            tmp_path / f"in/{number:02}.tif", solid(FIELD[:count], 64), west=WEST + 128 * number
        )
    (found,) = json.loads(command("inspect", tmp_path / "in", "--json"))["datasets"]
    assert len(found["files"]) == 18
    served = serve(tmp_path / "in")
    expected = [None, *((each[:count] * 3)[:3] for each in (WATER, FIELD))]
    for by in (1, 8):
        picture = served.map(shrink=by)
        places = (16, 16), (48, 16), (48, 96)
        assert [colour(picture, row // by, column // by) for row, column in places] == expected


def test_a_promoted_sheet_is_added_to_an_8_bit_layer(serve, tmp_path):
    serve(write_raster(tmp_path / "a.tif", solid(FIELD, 64)))
    path = write_raster(tmp_path / "b.tif", solid(ROOF, 64).astype("uint16"), west=WEST + 128)
    assert serve(path, "--replace", "append=true").quarters()[:2] == [FIELD, ROOF]


def test_a_real_16_bit_sheet_stays_apart_from_8_bit_ones(command, tmp_path):
    write_raster(tmp_path / "in/1.tif", landscape())
    write_raster(tmp_path / "in/2.tif", landscape("uint16") * 20, west=WEST + 256)
    assert len(json.loads(command("inspect", tmp_path / "in", "--json"))["datasets"]) == 2


@pytest.mark.parametrize("option", ["alpha=data", "bit_depth=8", "resampling=average"])
def test_an_option_that_applies_to_no_file_is_reported(serve, tmp_path, option):
    (warning,) = serve(write_raster(tmp_path / "a.tif", landscape()), option).warnings
    assert f"{option.split('=')[0]} applies to none" in warning


def saturating(share):
    """Textured infrared, of which about this share is at 255."""
    noise = np.random.default_rng(1).integers(0, 20, (128, 128))
    return np.minimum(np.linspace(120, 120 + 125 / (1 - share), 128) + noise, 255)


@pytest.mark.parametrize("share", [0.3, 0.5, 0.8])
def test_infrared_that_saturates(serve, tmp_path, share):
    served = serve(write_raster(tmp_path / "a.tif", with_band(saturating(share)), **RGBA))
    assert (served.map()[..., 3] == 255).all() and len(served.values(5, 5)) == 4
    assert "alpha=transparency" in served.warnings[0]


def test_a_sheet_that_is_nearly_all_saturated_goes_with_the_others(serve, tmp_path):
    write_raster(tmp_path / "in/1.tif", with_band(infrared()), **RGBA)
    path = write_raster(tmp_path / "in/2.tif", with_band(saturating(0.94)), west=WEST + 256, **RGBA)
    assert (serve(path.parent).map(256, 128)[..., 3] == 255).all()
    assert "alpha=data" in serve(path, name="alone").warnings[0]


def test_smooth_alpha_that_never_fades_out_is_reported(serve, tmp_path):
    alpha = np.minimum(np.arange(128) * 2 + 120, 255)
    served = serve(write_raster(tmp_path / "a.tif", with_band(alpha), **RGBA))
    assert (served.map()[9, :, 3] == alpha).all() and "alpha=data" in served.warnings[0]


def test_real_alpha_beside_infrared_is_named(serve, tmp_path):
    write_raster(tmp_path / "in/1.tif", with_band(infrared()), **RGBA)
    alpha = np.repeat([255, 0], 64)
    write_raster(tmp_path / "in/2.tif", with_band(alpha), west=WEST + 256, **RGBA)
    served = serve(tmp_path / "in")
    assert served.map(256, 128)[9, [100, 150, 250], 3].tolist() == [255, 255, 0]
    assert any("2.tif" in each and "alpha=data" in each for each in served.warnings)


@pytest.mark.parametrize(
    "alpha",
    [np.tile([230, 90, *[0] * 14], 8), np.tile(np.repeat([0, 90, 140, 200], 16), 2)],
    ids=["lines", "zones"],
)
def test_an_overlay_that_is_nowhere_opaque(serve, tmp_path, alpha):
    served = serve(write_raster(tmp_path / "a.tif", with_band(alpha), **RGBA))
    assert (served.map()[9, :, 3] == alpha).all()
    (warning,) = served.warnings
    assert "alpha=data" in warning


def test_alpha_of_0_and_1_is_a_mask(serve, tmp_path):
    alpha = np.tile(np.repeat([1, 0], 256), (1, 512, 1)).astype("uint8")
    values = np.concatenate([landscape(side=512), alpha])
    served = serve(write_raster(tmp_path / "a.tif", values, **RGBA))
    for by in (1, 4):
        assert served.quarters(512, by) == [FIELD, None, ROOF, None]
        assert served.map(512, shrink=by)[9, 9, 3] == 255
    assert "only 0 and 1" in served.warnings[0]


def test_associated_alpha_that_is_not(serve, tmp_path):
    marked = {"photometric": "RGB", "alpha": "PREMULTIPLIED"}
    served = serve(write_raster(tmp_path / "a.tif", with_band(infrared()), **marked))
    assert served.map()[9, 100].tolist() == [*WATER, 255]
    assert "alpha=transparency" in served.warnings[0]
    even = serve(write_raster(tmp_path / "b.tif", with_band(85), **marked), name="b")
    assert even.map()[9, 9].tolist() == pytest.approx([*FIELD, 85], abs=2)
    assert "premultiplied" in even.warnings[0]


def test_alpha_that_is_lost_beside_cmyk_is_reported(serve, tmp_path):
    values = solid((10, 20, 30, 0, 0), 64)
    served = serve(write_raster(tmp_path / "a.tif", values, photometric="CMYK", alpha="YES"))
    assert served.map(64)[9, 9].tolist() == [245, 235, 225, 255]
    assert "RGB with alpha" in served.warnings[0]


@pytest.mark.parametrize("options", [(), ("bit_depth=8",)])
def test_promoted_white_is_zero(serve, tmp_path, options):
    path = write_raster(tmp_path / "a.tif", landscape("uint16")[:1], photometric="MINISWHITE")
    served = serve(path, *options)
    assert served.quarters() == [(255 - each[0],) * 3 for each in QUARTERS]
    assert served.values(5, 5) == [FIELD[0]]
    assert len(served.warnings) == (0 if options else 1)


def test_a_promoted_signed_band(serve, tmp_path):
    values = solid([200], 64).astype("int16")
    values[:, :9] = 256
    path = write_raster(tmp_path / "in/edge.tif", values, nodata=256, west=WEST + 128)
    assert "--data-type dom" in serve(path, name="alone").warnings[0]
    write_raster(tmp_path / "in/inner.tif", solid([70], 64))
    for number, flags in enumerate([(), ("--data-type=dom",)]):
        served = serve(path.parent, *flags, name=f"both{number}")
        assert served.quarters()[:2] == [(70,) * 3, (200,) * 3]
        (warning,) = served.warnings
        assert "a sample" in warning and "by itself with the option bit_depth=full" in warning


def test_choosing_the_alpha_band_names_the_option(refused, tmp_path):
    path = write_raster(tmp_path / "a.tif", with_band(255), **RGBA)
    refused("a.tif is not counted.*alpha=data", path, "--style=bands=4,1,2")
