"""Colours and glass that files state in doubtful ways, on synthetic squares of 10 m."""

import json

import numpy as np
import pytest
import rasterio
from django.core.management import CommandError
from PIL import Image

from tests.tiles.building.published import (
    BLUE,
    RED,
    WHITE,
    contents_of,
    only,
    quarters,
    seen_at,
    warnings_of,
)
from tests.tiles.building.test_materials import (  # noqa: F401
    NORTH_WEST,
    ROOF,
    by_gdal,
    halves,
    model,
    with_alpha,
)
from tests.tiles.building.test_models import FACE, SQUARE, gltf_square

RUST, GREY = (204, 102, 51), (204,) * 3
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def check(layers, colour, alpha=255, told=""):
    assert seen_at(contents_of(layers), *NORTH_WEST) == only(colour, alpha, within=3)
    assert [told in each for each in warnings_of(layers)] == [True] * bool(told)


def squares(*colours):
    """One every 20 m."""
    return "".join(
        "".join(f"v {20 * n + x} {y} 0 {colour}\n" for x, y in ((0, 0), (10, 0), (10, 10), (0, 10)))
        + "f -4 -3 -2 -1\n"
        for n, colour in enumerate(colours)
    )


@pytest.mark.parametrize(
    ("library", "option", "colour", "alpha", "told"),
    [
        ("Kd 0 0 1\nmap_Ka q.png", "", BLUE, 255, "colour_maps=any"),
        ("Kd 0 0 1\nmap_Ka q.png", "colour_maps=any", RED, 255, ""),
        ("Kd .8 .8 .8\nKe 0 0 0\nmap_Ke q.png", "", GREY, 255, "colour_maps=any"),
        ("Kd .8 .8 .8\nmap_Ka q.png", "", RED, 255, "colour_maps=diffuse"),
        ("Kd .8 .8 .8\nmap_Ka q.png", "colour_maps=diffuse", GREY, 255, ""),
        ("Kd 0 0 0\nmap_Ke q.png", "", RED, 255, ""),
        ("Kd 204 102 51", "", RUST, 255, "colour_white"),
        ("Kd 80 40 20", "colour_white=100", RUST, 255, ""),
        ("Kd 0 0 1\nd 50", "", BLUE, 128, "transparency=stated"),
        ("Kd 0 0 1\nd 50", "transparency=stated", BLUE, 255, ""),
        ("Kd 0 0 1\nd 100", "", BLUE, 255, ""),
        ("Kd 0 0 1\nTr 1", "", BLUE, 255, "transparency=inverted"),
        ("Kd 0 0 1\nillum 4\nTf .2 .2 .2", "", BLUE, 51, "transparency=opaque"),
        ("Kd 0 0 1\nillum 4\nTf .2 .2 .2", "transparency=opaque", BLUE, 255, ""),
        ("Kd 0 0 1\nillum 4\nTf 1 1 1", "", BLUE, 255, ""),
        ("Kd 0 0 1\nillum 2\nTf .2 .2 .2", "", BLUE, 255, ""),
    ],
)
def test_materials(model, library, option, colour, alpha, told):  # noqa: F811
    check(model(library, *option.split()), colour, alpha, told)


@pytest.mark.parametrize(
    ("values", "option", "colour", "alpha", "told"),
    [
        ([".8 .4 .2", ""], "", RUST, 255, ""),
        (["204 102 51", "1 1 0", "9 9 9"], "", RUST, 255, ""),
        (["52428 26214 13107"], "", RUST, 255, ""),
        ([".8 .4 .2", "2.5 2.5 2.5"], "", RUST, 255, "colour_white"),
        ([".8 .4 .2", "9 9 9", "9 9 9"], "colour_white=1", RUST, 255, ""),
        (["1 1 1"], "", BLUE, 255, "colour_white=1."),
        (["1 1 1"], "colour_white=1", WHITE, 255, ""),
        ([".8 .4 .2 1"], "", RUST, 255, ""),
        ([".8 .4 .2 .4"], "", RUST, 255, "transparency=stated"),
        (["204 102 51 102"], "transparency=stated", RUST, 102, ""),
    ],
)
def test_vertex_colours(model, values, option, colour, alpha, told):  # noqa: F811
    layers = model("Kd 0 0 1", *option.split(), body=squares(*values))
    check(layers, colour, alpha, told)
    if "" in values:
        assert seen_at(contents_of(layers), 22, 8.1) == only(BLUE)


@pytest.mark.parametrize(
    ("last", "is_cut"),
    [
        ("f 1/1 2/2 3/", True),
        ("f 1/1 2/2 3/3 4", True),
        ("f 1/1 2/2 3/3", True),
        ("v 1 2 3", True),
        ("f 1/1 2/2 3/3\n", False),
        (FACE.strip(), False),
        ("# the end", False),
    ],
)
def test_a_model_that_stops_within_a_line(model, last, is_cut):  # noqa: F811
    layers = model("Kd 0 0 1", body=SQUARE + FACE * 2 + last)
    assert ["middle of a line" in each for each in warnings_of(layers)] == [True] * is_cut


def test_a_palette_of_16_bits(model, tmp_path):  # noqa: F811
    by_gdal(tmp_path / "a.tif", np.uint16([300]), photometric="palette")
    with rasterio.open(tmp_path / "a.tif", "r+") as file:
        file.write_colormap(1, {0: RED, 300: ROOF})
    check(model("map_Kd a.tif"), ROOF)


@pytest.mark.parametrize("bands", [1, 3])
def test_a_clear_colour_of_16_bits(model, tmp_path, bands):  # noqa: F811
    values = np.full((bands, 8, 8), 25700, np.uint16)
    values[-1, :, 4:] = 65535
    profile = {"width": 8, "height": 8, "count": bands, "dtype": "uint16", "nodata": 25700}
    with rasterio.open(tmp_path / "a.png", "w", **profile) as file:
        file.write(values)
    contents = contents_of(model("map_Kd a.png"))
    assert [seen_at(contents, x, 8.1)[0][3] for x in (2, 8)] == [0, 255]


@pytest.mark.parametrize(
    ("values", "option", "colour", "told"),
    [
        ([2890, 1285, 964], "", ROOF, "4095 is taken as white"),
        ([2570, 1285, 257], "", (10, 5, 1), ""),
        ([25700] * 3, "texture_white=4095", WHITE, "too light"),
    ],
)
def test_12_bits_in_16(model, tmp_path, values, option, colour, told):  # noqa: F811
    by_gdal(tmp_path / "a.tif", np.uint16(values))
    check(model("map_Kd a.tif", *option.split()), colour, told=told)


def test_a_blank_mask_is_named_rather_than_the_colours(model, tmp_path):  # noqa: F811
    Image.new("L", (8, 8)).save(tmp_path / "black.png")
    check(model("map_Kd q.png\nmap_d black.png"), RED, told="'black.png'")


def test_faint_alpha_stays_faint(model, tmp_path):  # noqa: F811
    with_alpha(halves(12, 12)).save(tmp_path / "faint.png")
    check(model("map_Kd faint.png", "transparency=stated"), RED, 12)


def test_unreadable_pictures_are_named_together(model, tmp_path):  # noqa: F811
    (tmp_path / "none.jpg").touch()
    quarters().save(tmp_path / "a.jp2")
    with pytest.raises(CommandError, match=r"none\.jpg' is empty.*a\.jp2' is not a kind"):
        model("map_Kd none.jpg\nnewmtl other\nmap_Kd a.jp2")


@pytest.mark.parametrize(
    ("members", "alpha", "told"),
    [
        ({"extensions": {"KHR_materials_transmission": {"transmissionFactor": 1}}}, 77, "=opaque"),
        ({"extensions": {"KHR_materials_transmission": {}}}, 255, ""),
        ({"emissiveTexture": {"index": 0}}, 255, "colour_maps=any"),
    ],
)
def test_gltf_glass_and_lit_windows(publish, tmp_path, members, alpha, told):
    material = {"pbrMetallicRoughness": {"baseColorFactor": [0, 0, 1, 1]}} | members
    (tmp_path / "m.gltf").write_text(json.dumps(gltf_square() | {"materials": [material]}))
    check(publish(tmp_path), BLUE, alpha, told)
