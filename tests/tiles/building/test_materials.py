"""Transparency, texture options and odd pictures, on synthetic squares of 10 m."""

import json

import numpy as np
import pytest
import rasterio
from django.core.management import CommandError
from PIL import Image

from tests.support.built_tiles import validator_errors
from tests.tiles.building.published import (
    BLUE,
    GREEN,
    RED,
    WHITE,
    contents_of,
    finest_of,
    only,
    quarters,
    seen_at,
    warnings_of,
)
from tests.tiles.building.test_models import FACE, SQUARE, gltf_square, hills, small_tiles  # noqa: F401
from tests.tiles.building.test_osgb import log
from tiles.scene.meshes import leaves

NORTH_WEST, NORTH_EAST = (2, 8.1), (8, 8.1)
ROOF = (180, 80, 60)
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def halves(west, east, side=32):
    return Image.fromarray(np.uint8([[west, east]])).resize((side, side), Image.Resampling.NEAREST)


def with_alpha(alpha):
    (image := quarters(alpha.width)).putalpha(alpha)
    return image


@pytest.fixture
def model(publish, tmp_path):
    """Only the pictures that the library names are written."""
    pictures = {
        "q.png": quarters(),
        "my wall 2.png": quarters(),
        "cut.png": halves(0, 255),
        "soft.png": halves(60, 200),
        "own.png": with_alpha(halves(0, 255)),
        "pane.png": with_alpha(halves(100, 100)),
    }

    def run(library, *options, body=SQUARE + FACE):
        for name, image in pictures.items():
            if name in library:
                image.save(tmp_path / name)
        (tmp_path / "m.mtl").write_text(f"newmtl m\n{library}\n")
        (tmp_path / "m.obj").write_text(f"mtllib m.mtl\nusemtl m\n{body}")
        return publish(tmp_path, *(f"--option={each}" for each in options))

    return run


@pytest.mark.parametrize(
    ("lines", "option", "alpha", "told"),
    [
        ("d 0.3", "", 0.3, ""),
        ("Tr 0.7", "", 0.3, ""),
        ("Tr 0,7", "", 0.3, ""),
        ("d -halo 0.3\nTr 0.7", "", 0.3, ""),
        ("Tr 0", "", 1, ""),
        ("d 1\nTr 1", "", 1, ""),
        ("Tr 1.000000", "", 1, "transparency=stated"),
        ("d 0", "", 1, "transparency=stated"),
        ("d 1\nTr 0.7", "", 1, "transparency=tr"),
        ("d 1\nTr 0.7", "tr", 0.3, ""),
        ("Tr 1", "stated", 0, ""),
        ("Tr 0.7", "inverted", 0.7, ""),
        ("d 0.3", "opaque", 1, ""),
    ],
)
def test_glass(model, lines, option, alpha, told):
    layers = model(f"Kd 0.2 0.4 0.8\n{lines}", f"transparency={option}")
    assert seen_at(contents_of(layers), *NORTH_WEST) == only((51, 102, 204), alpha * 255, within=1)
    assert [told in each for each in warnings_of(layers)] == [True] * bool(told)


@pytest.mark.parametrize(
    ("library", "west", "east"),
    [
        ("map_Kd q.png\nmap_d cut.png", 0, 255),
        ("map_Kd q.png\nmap_d soft.png", 60, 200),
        ("map_Kd q.png\nmap_d soft.png\nd 0.5", 30, 100),
        ("map_Kd q.png\nmap_d own.png", 0, 255),
        ("map_Kd own.png\nmap_d own.png", 0, 255),
        ("map_Kd own.png\nmap_d -imfchan m own.png", 0, 255),
        ("map_Kd own.png", 0, 255),
        ("map_Kd pane.png", 100, 100),
        ("map_Kd q.png\nmap_d -imfchan r q.png", 255, 0),
        ("map_Kd q.png\nmap_d -mm 1 -1 cut.png", 255, 0),
        ("map_Kd q.png\nmap_d -o 0.5 0 cut.png", 255, 0),
    ],
)
def test_opacity_maps(model, library, west, east):
    layers = model(library)
    contents = contents_of(layers)
    assert seen_at(contents, *NORTH_WEST) == only(RED, west)
    assert seen_at(contents, *NORTH_EAST) == only(GREEN, east)
    assert warnings_of(layers) == [] and validator_errors([contents[0].path]) == []


def test_an_opacity_map_over_a_plain_colour(model):
    contents = contents_of(model("Kd 0 0 1\nmap_d cut.png"))
    assert seen_at(contents, *NORTH_WEST) + seen_at(contents, *NORTH_EAST) == [
        (*BLUE, 0),
        (*BLUE, 255),
    ]


@pytest.mark.parametrize(("option", "alpha"), [("", 255), ("stated", 76)])
def test_a_photograph_named_as_its_own_opacity_map(model, option, alpha):
    layers = model("map_Kd q.png\nmap_d q.png", f"transparency={option}")
    assert seen_at(contents_of(layers), *NORTH_WEST) == only(RED, alpha)
    assert len(warnings_of(layers)) == (not option)


@pytest.mark.parametrize(
    ("line", "colours"),
    [
        ("-s 2 2 1 q.png", [WHITE, GREEN, WHITE]),
        ("-s 2 q.png", [WHITE, BLUE, RED]),
        ("-o 0.5 0.5 0 q.png", [GREEN, GREEN, WHITE]),
        ("-s 2 2 -clamp on q.png", [WHITE, GREEN, GREEN]),
        ("-s 2 2 -o .5 0 q.png", [BLUE, RED, BLUE]),
        ("-bm 0.2 -blendu off -blendv on -imfchan r -s 2 2 my wall 2.png", [WHITE, GREEN, WHITE]),
        ("my wall 2.png -s 2 2 1 # tiled", [WHITE, GREEN, WHITE]),
        ("-mm 0.2 0.4 q.png", [(153,) * 3, (153,) * 3, (51, 153, 51)]),
    ],
)
def test_texture_options(model, line, colours):
    layers = model(f"map_Kd {line}")
    for place, colour in zip([(1, 1.1), (4, 4.1), (6, 6.1)], colours, strict=True):
        assert seen_at(contents_of(layers), *place) == only(colour)
    assert warnings_of(layers) == []


def test_every_level_keeps_cut_outs_glass_and_scale(model, small_tiles):  # noqa: F811
    pane = "usemtl glass\nv 110 0 0\nv 150 0 0\nv 150 100 0\nv 110 100 0\nf -4 -3 -2 -1"
    library = "map_Kd -s 2 2 q.png\nmap_d cut.png\nnewmtl glass\nKd 0 0 1\nTr 0.6"
    layers = model(library, body=f"{hills(50)}\n{pane}")
    contents = contents_of(layers)
    assert max(glb.depth for glb in contents) == 2
    assert validator_errors(glb.path for glb in contents) == []
    for level in (contents[:1], [glb for glb in contents if glb.depth == 1], finest_of(layers)):
        assert [alpha for *_colour, alpha in seen_at(level, 13.3, 12.1)] == [0]
        assert seen_at(level, 63.3, 37.1) == only(RED, within=30)
        assert seen_at(level, 88.3, 12.1) == only(BLUE, within=30)
        assert seen_at(level, 130, 40) == only(BLUE, 102)
    assert "5002 read, 5002 written" in log()


def by_gdal(path, values, **profile):
    bands = np.broadcast_to(np.reshape(values, (-1, 1, 1)), (len(values), 8, 8))
    with rasterio.open(
        path, "w", width=8, height=8, count=len(values), dtype=bands.dtype, **profile
    ) as file:
        file.write(bands)


def by_pillow(mode, colour, **options):
    return lambda path: Image.new(mode, (8, 8), colour).save(path, **options)


def palette(path):
    (image := Image.new("P", (8, 8), 1)).putpalette([0, 0, 0, *ROOF])
    image.putpixel((7, 7), 0)
    image.save(path, transparency=0)


DEEP_ROOF = np.uint16(ROOF) * 257
PICTURES = {
    "grey16.png": (by_pillow("I;16", 25700), (100,) * 3, ""),
    "grey16.tif": (by_pillow("I;16B", 25700), (100,) * 3, ""),
    "rgb16.png": (lambda path: by_gdal(path, DEEP_ROOF), ROOF, ""),
    "planes16.tif": (lambda path: by_gdal(path, DEEP_ROOF, interleave="band"), ROOF, ""),
    "12bits.tif": (lambda path: by_gdal(path, np.uint16([1606]), nbits=12), (100,) * 3, ""),
    "float.tif": (lambda path: by_gdal(path, np.float32(ROOF) / 255), ROOF, ""),
    "float255.tif": (by_pillow("F", 100), (100,) * 3, "texture_white"),
    "widened.tif": (lambda path: by_gdal(path, np.uint16(ROOF)), ROOF, "texture_white"),
    "cmyk.jpg": (by_pillow("CMYK", (75, 175, 195, 0)), ROOF, ""),
    "a.bmp": (by_pillow("RGB", ROOF), ROOF, ""),
    "a.dds": (by_pillow("RGB", ROOF, pixel_format="DXT1"), ROOF, ""),
    "1bit.png": (by_pillow("1", 1), WHITE, ""),
    "palette.png": (palette, ROOF, ""),
    "spare.tga": (by_pillow("RGBA", (*ROOF, 0)), ROOF, "transparency=stated"),
}


@pytest.mark.parametrize("name", PICTURES)
def test_odd_pictures_in_obj(model, tmp_path, name):
    write, colour, told = PICTURES[name]
    write(tmp_path / name)
    layers = model(f"map_Kd {name}")
    assert seen_at(contents_of(layers), *NORTH_WEST) == only(colour, within=5)
    assert [told in each for each in warnings_of(layers)] == [True] * bool(told)


@pytest.mark.parametrize("name", ["grey16.png", "float.tif", "cmyk.jpg", "spare.tga"])
def test_odd_pictures_in_gltf(publish, tmp_path, name):
    write, colour, _told = PICTURES[name]
    write(tmp_path / name)
    (tmp_path / "m.gltf").write_text(json.dumps(gltf_square() | {"images": [{"uri": name}]}))
    assert seen_at(contents_of(publish(tmp_path)), *NORTH_WEST) == only(colour, within=5)


def test_the_value_of_white_can_be_stated(model, tmp_path):
    by_gdal(tmp_path / "a.tif", np.uint16([400]))
    layers = model("map_Kd a.tif", "texture_white=1020")
    assert seen_at(contents_of(layers), *NORTH_WEST) == only((100,) * 3, within=1)


def test_a_reduced_picture_keeps_the_colour_of_its_clear_parts(model, monkeypatch):
    monkeypatch.setattr(leaves, "_REPEATED_SIDE", 16)
    assert seen_at(contents_of(model("map_Kd -s 2 2 own.png")), 1, 1.1) == only(WHITE, 0)


def test_a_cameras_orientation_does_not_reach_the_client(model, tmp_path):
    (exif := Image.Exif())[0x0112] = 6
    quarters().save(tmp_path / "photo.jpg", exif=exif)
    (glb,) = contents_of(model("map_Kd photo.jpg"))
    assert b"Exif" not in glb.image(glb.primitives[0])
    assert seen_at([glb], *NORTH_WEST) == only(RED)


def test_a_picture_is_not_called_damaged_for_its_kind(model, tmp_path):
    quarters().save(tmp_path / "a.jp2")
    with pytest.raises(CommandError, match=r"a\.jp2' is not a kind.*Save it as JPEG"):
        model("map_Kd a.jp2")


def test_what_is_no_face_is_counted(model):
    layers = model("Kd 1 0 0\nbump b.png", body=f"{SQUARE}{FACE}f 1 2\nf 1\nl 1 2 3\np 1 2 4\n")
    (told,) = warnings_of(layers)
    assert all(each in told for each in ("corners (2)", "lines (1)", "single points (3)"))
    assert "2 read, 2 written" in log() and "colour and opacity (1)" in log()


def test_triangles_that_get_lost_on_the_way_are_noticed(model, monkeypatch):
    whole = leaves.Leaves._divide
    monkeypatch.setattr(leaves.Leaves, "_divide", lambda self, rows: whole(self, rows[1:]))
    assert "do not add up: 2 read, 1 written" in warnings_of(model("Kd 1 0 0"))[0]


@pytest.mark.parametrize("vertex", ["0,5 9,25 0,0", "0.5, 9.25, 0"])
def test_commas_in_numbers(model, vertex):
    (glb,) = contents_of(model("Kd 0,2 0,4 0,8", body=f"v 0 0 0\nv 9 0 0\nv {vertex}\nf 1 2 3"))
    assert glb.triangles()[0, 2] == pytest.approx((0.5, 9.25, 0))
    assert seen_at([glb], 2, 2) == only((51, 102, 204), within=1)


@pytest.mark.parametrize("line", ["mtllib 旧名.mtl", ""])
def test_a_library_that_was_renamed_with_its_model(publish, tmp_path, line):
    quarters().save(tmp_path / "q.png")
    (tmp_path / "new.mtl").write_text("newmtl m\nmap_Kd q.png")
    (tmp_path / "new.obj").write_text(f"{line}\nusemtl m\n{SQUARE}{FACE}usemtl lost\nf 1 1 2")
    layers = publish(tmp_path)
    assert seen_at(contents_of(layers), *NORTH_WEST) == only(RED)
    own_name, grey = warnings_of(layers)
    assert "mtllib" in own_name and "'lost'" in grey


def test_gltf_cutoff_shape_weights_and_lines(publish, tmp_path):
    with_alpha(halves(60, 20)).save(tmp_path / "贴 图.png")
    document = gltf_square()
    document["materials"][0] |= {"alphaMode": "MASK", "alphaCutoff": 0.2}
    (primitive,) = document["meshes"][0]["primitives"]
    both = [primitive | {"targets": [{"POSITION": 0}]}, primitive | {"mode": 1}]
    document["meshes"] = [{"primitives": both, "weights": [0.5]}]
    (tmp_path / "m.gltf").write_text(json.dumps(document))
    layers = publish(tmp_path)
    (glb,) = contents_of(layers)
    assert glb.triangles()[..., :2].max() == pytest.approx(15)
    assert seen_at([glb], 3, 12.1) == only(RED) and seen_at([glb], 12, 12.1) == only(GREEN, 0)
    assert "lines (2)" in warnings_of(layers)[0]
