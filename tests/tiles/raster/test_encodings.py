"""Bit depths and photometric interpretations."""

import numpy as np
import pytest
import rasterio
from PIL import Image
from rasterio.enums import ColorInterp

from tests.support.maps import WEST, colour
from tests.support.rasters import save_placed, solid, write_raster
from tests.tiles.raster.served import FIELD, QUARTERS, ROOF, WATER, landscape

FROM_0_TO_255 = "--style=minimum=0", "--style=maximum=255"
BGR = [ColorInterp.blue, ColorInterp.green, ColorInterp.red]


def greys(*levels):
    return [(level,) * 3 for level in levels]


def lines(side=2048):
    """41 lines, one pixel wide."""
    return np.tile(np.arange(side) % 50 == 0, (side, 1)).astype("uint8")


def lines_in(row):
    is_line = np.abs(row - np.median(row)) > 10
    return int(is_line[0] + (is_line[1:] & ~is_line[:-1]).sum())


@pytest.mark.parametrize("bits", [10, 11, 12, 14, 15])
def test_depths_between_8_and_16(serve, tmp_path, bits):
    values = landscape("uint16", 512) << bits - 8
    path = write_raster(tmp_path / "a.tif", values, nbits=bits, compress="deflate")
    served = serve(path, "--style=minimum=0", f"--style=maximum={255 << bits - 8}")
    assert served.quarters(512) == served.quarters(512, shrink=8) == QUARTERS
    with rasterio.open(served.download()) as cut:
        assert (cut.read() == values[:, :127, :128]).all()


@pytest.mark.parametrize(
    ("dtype", "profile"), [("float32", {"nbits": 16}), ("int64", {}), ("uint64", {})]
)
def test_unusual_types(serve, tmp_path, dtype, profile):
    served = serve(
        write_raster(tmp_path / "a.tif", landscape(dtype, 512), **profile), *FROM_0_TO_255
    )
    assert served.quarters(512, shrink=4) == QUARTERS
    assert served.values(5, 5) == list(FIELD)


def test_complex_numbers_are_refused(refused, tmp_path):
    path = write_raster(tmp_path / "a.tif", landscape("complex64"))
    refused("a.tif holds complex numbers.*amplitude", path)


@pytest.mark.parametrize("bits", [1, 2, 4])
@pytest.mark.parametrize(
    ("name", "profile"),
    [
        ("a.tif", {}),
        ("a.png", {"driver": "PNG"}),
        ("a.img", {"driver": "HFA"}),
        ("a.jp2", {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}),
    ],
)
def test_few_bits_span_black_to_white(serve, tmp_path, name, profile, bits):
    white = 2**bits - 1
    values = np.array([[0, white], [1, white]], "uint8").repeat(64, 0).repeat(64, 1)
    served = serve(write_raster(tmp_path / name, values, nbits=bits, **profile))
    assert served.quarters() == greys(0, 255, 255 // white, 255)
    assert served.values(5, 100) == [white]
    with rasterio.open(served.download()) as cut:
        assert (cut.read(1) == values[:127]).all()


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
def test_the_lines_of_a_one_bit_scan_show_when_zoomed_out(serve, tmp_path, name):
    scan = Image.fromarray(lines() == 0)
    served = serve(save_placed(scan, tmp_path / name, compression="group4"))
    assert [lines_in(served.map(2048, shrink=by)[5, :, 0]) for by in (1, 8)] == [41, 41]
    assert not served.warnings


@pytest.mark.parametrize("paper", [(250, 245, 230), (0, 0, 40)])
def test_the_lines_of_a_palette_scan_show_unless_its_colours_are_to_stay(serve, tmp_path, paper):
    scan = Image.fromarray(lines())
    scan.putpalette([*paper, *ROOF, *FIELD * 30])
    path = save_placed(scan, tmp_path / "a.png")
    served = serve(path)
    assert lines_in(served.map(2048, shrink=8)[5, :, 1 if paper[0] else 0]) == 41
    assert "resampling=nearest" in served.warnings[0]
    with rasterio.open(served.download()) as cut:
        assert cut.colormap(1)[1] == (*ROOF, 255)
    kept = serve(path, "resampling=nearest", name="kept")
    assert set(map(tuple, kept.map(2048, shrink=8)[5, :, :3].tolist())) == {paper, ROOF}
    assert not kept.warnings


def test_thumbnails_of_scans_keep_their_ink_also_after_an_addition(serve, tmp_path):
    sheet = np.tile(np.arange(256) % 4 == 0, (256, 1)).astype("uint8")
    for number in range(18):
        path = tmp_path / ("more" if number == 17 else "in") / f"{number}.tif"
        write_raster(path, sheet, west=WEST + 512 * number, nbits=1, photometric="MINISWHITE")
    serve(tmp_path / "in")
    served = serve(tmp_path / "more", "--replace", "append=true")
    assert colour(served.map(256, shrink=8), 9, 9) == (191, 191, 191)
    assert served.map(256)[9, :2, 0].tolist() == [0, 255]


@pytest.mark.parametrize(
    ("dtype", "bits"), [("uint8", 4), ("uint8", 8), ("uint16", 12), ("uint16", 16)]
)
def test_white_is_zero(serve, tmp_path, dtype, bits):
    white = 2**bits - 1
    values = (np.array([[0, 1], [2, 3]]) * (white // 3)).astype(dtype).repeat(64, 0).repeat(64, 1)
    path = write_raster(tmp_path / "a.tif", values, nbits=bits, photometric="MINISWHITE")
    served = serve(path, "--style=minimum=0", f"--style=maximum={max(white, 255)}")
    assert served.quarters() == greys(255, 170, 85, 0)
    assert served.tile_colour(100, 20) == (85, 85, 85)
    with rasterio.open(served.download()) as cut:
        assert cut.tags(ns="IMAGE_STRUCTURE")["MINISWHITE"] == "YES"
        assert (cut.read(1) == values[:127]).all()


def test_a_negative_joins_a_positive(serve, tmp_path):
    write_raster(tmp_path / "in/a.tif", solid([70], 64))
    write_raster(tmp_path / "in/b.tif", solid([185], 64), west=WEST + 128, photometric="MINISWHITE")
    assert serve(tmp_path / "in").quarters()[:2] == greys(70, 70)


@pytest.mark.parametrize(
    ("mode", "name"), [("CMYK", "a.tif"), ("CMYK", "a.jpg"), ("YCbCr", "a.tif")]
)
def test_other_colour_models_join_rgb_sheets(serve, tmp_path, mode, name):
    save_placed(Image.new("RGB", (64, 64), FIELD).convert(mode), tmp_path / "in" / name)
    write_raster(tmp_path / "in/b.tif", solid(WATER, 64), west=WEST + 128)
    assert np.abs(np.subtract(serve(tmp_path / "in").quarters()[:2], [FIELD, WATER])).max() <= 2


def test_16_bit_cmyk(serve, tmp_path):
    inks = np.concatenate([255 - landscape("uint16"), np.zeros((1, 128, 128), "uint16")]) * 257
    inks[3, 64:, 64:] = 65535
    served = serve(write_raster(tmp_path / "a.tif", inks, photometric="CMYK"))
    assert served.quarters() == [FIELD, WATER, ROOF, (0, 0, 0)]
    with rasterio.open(served.download()) as cut:
        assert (cut.colorinterp[0], cut.read()[0, 0, 0]) == (ColorInterp.cyan, 185 * 257)


@pytest.mark.parametrize(
    ("model", "dtype", "lab"),
    [
        ("CIELAB", "uint16", (31909, 65536 - 8474, 8090)),
        ("ICCLAB", "uint8", (124, 128 - 33, 128 + 32)),
    ],
)
def test_lab_that_gdal_leaves_as_it_is(serve, tmp_path, model, dtype, lab):
    # The field is L* 48.7, a* -33.1 and b* 31.6.
    values = np.array(lab, dtype)[:, None, None].repeat(128, 1).repeat(128, 2)
    shown = serve(write_raster(tmp_path / "a.tif", values, photometric=model)).quarters()[0]
    assert np.abs(np.subtract(shown, FIELD)).max() <= 10


def test_associated_alpha(serve, tmp_path):
    values = solid((35, 65, 30, 128), 128)
    path = write_raster(tmp_path / "a.tif", values, photometric="RGB", alpha="PREMULTIPLIED")
    served = serve(path)
    assert np.abs(served.map()[9, 9] - (*FIELD, 128)).max() <= 2
    assert (
        np.abs(np.subtract(Image.open(served.download()).getpixel((9, 9)), (*FIELD, 128))).max()
        <= 2
    )


@pytest.mark.parametrize(("name", "dtype"), [("a.tif", "uint16"), ("a.img", "int16")])
def test_a_wide_palette(serve, tmp_path, name, dtype):
    indexes = np.array([[1, 300], [999, 1]], dtype).repeat(256, 0).repeat(256, 1)
    path = write_raster(tmp_path / name, indexes, driver="HFA" if dtype == "int16" else "GTiff")
    with rasterio.open(path, "r+") as raster:
        colours = {1: FIELD, 300: WATER, 999: ROOF}
        raster.write_colormap(1, {n: (*colours.get(n, (0, 0, 0)), 255) for n in range(1000)})
    served = serve(path)
    assert served.quarters(512, shrink=4) == [FIELD, WATER, ROOF, FIELD]
    assert served.values(5, 300) == [300]
    with rasterio.open(served.download()) as cut:
        assert cut.read(1)[0, 0] == 1


def test_a_palette_with_degrees_of_transparency(serve, tmp_path):
    picture = Image.fromarray(np.array([[0, 1], [2, 3]], "uint8").repeat(64, 0).repeat(64, 1))
    picture.putpalette(np.ravel(QUARTERS).tolist())
    served = serve(save_placed(picture, tmp_path / "a.png", transparency=bytes([255, 0, 128, 0])))
    assert served.map()[32::64, 32::64, 3].tolist() == [[255, 0], [128, 0]]
    assert (served.values(5, 5), served.values(5, 100)) == ([0], None)


def test_a_pngs_colour_key_clears_that_colour_alone(serve, tmp_path):
    values = landscape()
    values[:, 64:, 64:] = FIELD[0]
    picture = Image.fromarray(values.transpose(1, 2, 0))
    served = serve(save_placed(picture, tmp_path / "a.png", transparency=FIELD))
    assert served.quarters() == [None, WATER, ROOF, (70, 70, 70)]


@pytest.mark.parametrize("is_added", [False, True])
def test_each_sheet_is_drawn_by_its_own_colour_marks(serve, tmp_path, is_added):
    write_raster(tmp_path / "in/a.tif", solid(FIELD, 64))
    path = tmp_path / ("b.tif" if is_added else "in/b.tif")
    with rasterio.open(write_raster(path, solid(WATER[::-1], 64), west=WEST + 128), "r+") as raster:
        raster.colorinterp = BGR
    served = serve(tmp_path / "in")
    served = serve(path, "--replace", "append=true") if is_added else served
    assert served.quarters()[:2] == [FIELD, WATER]
    assert not served.warnings


def test_a_guessed_band_order_is_warned_of(serve, tmp_path):
    values = np.concatenate([landscape("uint16"), landscape("uint16")[:1]]) * 10
    assert "bands to 1,2,3" in serve(write_raster(tmp_path / "a.tif", values)).warnings[0]


def test_a_picture_under_another_formats_suffix(serve, tmp_path):
    picture = Image.fromarray(landscape().transpose(1, 2, 0))
    assert serve(save_placed(picture, tmp_path / "a.tif", format="PNG")).quarters() == QUARTERS


def test_further_pages_are_reported(serve, tmp_path):
    first, second = (Image.new("RGB", (128, 128), each) for each in (FIELD, WATER))
    served = serve(save_placed(first, tmp_path / "a.tif", save_all=True, append_images=[second]))
    assert served.quarters()[0] == FIELD
    assert "a.tif holds 2 pictures" in served.warnings[0]
