"""The kinds of node, state and picture in synthetic OSGB files."""

import io
import subprocess

import numpy as np
import pytest
from PIL import Image

from tests.support.needs import program
from tests.tiles.building.published import (
    GREEN,
    RED,
    contents_of,
    only,
    quarters,
    seen_at,
    share_in_quarters,
    warnings_of,
)
from tests.tiles.building.test_osgb import osgb, shifted, square  # noqa: F401
from tests.tiles.building.test_osgb_links import area_by_height, group, slab
from tiles.scene.meshes.osgb.images import Picture

POSED = f"""osg::PositionAttitudeTransform {{ UniqueID 91 Children 1 {{ {
    shifted(
        f'''osg::PositionAttitudeTransform {{ UniqueID 92 Children 1 {{ {square(1)} }}
        Position 1 2 3 Attitude 0.5 0.5 0.5 0.5 Scale 1 2 3 PivotPoint 4 5 6 }}''',
        7,
        8,
    )
} }} Position 100 200 30 Attitude 0 0 0.6 0.8 Scale 2 2 0.5 PivotPoint -1 0 1 }}"""


def distinct(points):
    return np.unique(np.reshape(points, (-1, 3)).astype(float).round(2) + 0.0, axis=0)


@pytest.mark.parametrize("options", ["", "RobustBinaryFormat=false", "TargetFileVersion=100"])
def test_nested_transforms_agree_with_openscenegraph(publish, osgb, monkeypatch, options):  # noqa: F811
    path = osgb("a.osgb", POSED, "WriteImageHint=IncludeFile")
    subprocess.run([program("osgconv"), path, path.parent.parent / "o.obj"], check=True)
    lines = (path.parent.parent / "o.obj").read_text().splitlines()
    expected = distinct([line.split()[1:] for line in lines if line.startswith("v ")])
    path = osgb("a.osgb", POSED, f"WriteImageHint=IncludeFile {options}")
    monkeypatch.setenv("PATH", "")
    (glb,) = contents_of(publish(path))
    assert len(expected) == 9 and distinct(glb.triangles()) == pytest.approx(expected, abs=0.011)


def holding(kind, *children, fields=""):
    member = "Drawables" if kind == "osg::Billboard" else "Children"
    return f"{kind} {{ UniqueID 1 {member} {len(children)} {{ {' '.join(children)} }} {fields} }}"


MASKED = f"osg::Group {{ UniqueID 2 NodeMask 0x0 Children 1 {{ {slab(0, 9, 9)} }} }}"
LINES = slab(0, 9, 9).replace("QUADS", "LINES")


@pytest.mark.parametrize(
    ("node", "height", "told"),
    [
        (
            holding("osg::Switch", slab(0, 9, 9), slab(0, 5), fields="ValueList 2 { FALSE TRUE }"),
            0,
            "hidden nodes (1)",
        ),
        (group(MASKED, slab(0, 5)), 0, "hidden nodes (1)"),
        (holding("osg::Sequence", slab(0, 5), slab(0, 9, 9)), 0, "hidden nodes (1)"),
        (holding("osg::Billboard", slab(0, 5), fields="PositionList 1 { 1 2 3 }"), 3, ""),
        (holding("osg::AutoTransform", slab(0, 5), fields="Position 1 2 3"), 3, ""),
        (holding("osg::LightSource", slab(0, 5)), 0, ""),
        (holding("osgFX::Outline", slab(0, 5)), 0, ""),
        (group(LINES, slab(0, 5)), 0, "lines (2)"),
        (group("osgText::Text { UniqueID 3 }", slab(0, 5)), 0, "texts (1)"),
    ],
    ids=["switch", "mask", "sequence", "billboard", "auto", "light", "effect", "lines", "text"],
)
def test_other_nodes(publish, osgb, node, height, told):  # noqa: F811
    layers = publish(osgb("a.osgb", node))
    assert area_by_height(contents_of(layers)) == {height: 100}
    assert [told in each for each in warnings_of(layers)] == [True] * bool(told)


def test_a_texture_matrix_and_glass(publish, osgb):  # noqa: F811
    glass = """ModeList 1 { GL_BLEND ON } AttributeList 1 { osg::Material { UniqueID 70
    Diffuse TRUE Front 1 1 1 0.4 Back 1 1 1 0.4 } Value OFF }"""
    matrix = """Value OFF osg::TexMat { UniqueID 71
    Matrix { 0.5 0 0 0 0 0.5 0 0 0 0 1 0 0.5 0.5 0 1 } } Value OFF"""
    node = square(1, state=glass).replace("Data 1", "Data 2")
    before, _value, after = node.rpartition("Value OFF")
    contents = contents_of(publish(osgb("a.osgb", before + matrix + after)))
    assert seen_at(contents, 2, 2.1) == seen_at(contents, 8, 8.1) == only(GREEN, 102)


def test_each_axis_of_a_texture_wraps_in_its_own_way(publish, osgb):  # noqa: F811
    node = square(1).replace("Image TRUE", "WRAP_S MIRROR WRAP_T REPEAT Image TRUE")
    (glb,) = contents_of(publish(osgb("a.osgb", node)))
    assert [glb.json["samplers"][0][key] for key in ("wrapS", "wrapT")] == [33648, 10497]


@pytest.mark.parametrize("hint", ["IncludeData", "IncludeFile"])
@pytest.mark.parametrize("name", ["rgb.dds", "rgba.dds", "spare.tga", "a.bmp", "deep.png"])
def test_pictures_as_openscenegraph_stores_them(publish, osgb, tmp_path, name, hint):  # noqa: F811
    image = quarters().convert("RGB" if name in ("rgb.dds", "a.bmp") else "RGBA")
    if name.endswith(".dds"):
        image = image.transpose(Image.Transpose.FLIP_TOP_BOTTOM)
    elif name == "spare.tga":
        image.putalpha(0)
    elif name == "deep.png":
        image = Image.fromarray(np.full((8, 8), 25700, np.uint16))
    image.save(tmp_path / "work" / name)
    contents = contents_of(publish(osgb("a.osgb", square(1, name), f"WriteImageHint={hint}")))
    assert seen_at(contents, 2, 8.1) == only((100,) * 3 if name == "deep.png" else RED)
    assert name == "deep.png" or share_in_quarters(contents, 10) == 1


@pytest.mark.parametrize(
    ("form", "kind", "pixel", "expected"),
    [
        (0x80E0, 0x1401, bytes([60, 80, 180]), (180, 80, 60, 255)),
        (0x80E1, 0x1401, bytes([60, 80, 180, 99]), (180, 80, 60, 99)),
        (0x80E1, 0x8367, (0x63B4503C).to_bytes(4, "little"), (180, 80, 60, 99)),
        (0x1907, 0x8363, (0xF800).to_bytes(2, "little"), (255, 0, 0, 255)),
        (0x1907, 0x1406, np.float32([1, 0.4, 0]).tobytes(), (255, 102, 0, 255)),
        (0x1909, 0x1403, (25700).to_bytes(2, "little"), (100, 100, 100, 255)),
        (0x83F0, 0x1401, b"\0\0\xff\xff" + b"\xff" * 4, (0, 0, 0, 255)),
        (0x83F1, 0x1401, b"\0\0\xff\xff" + b"\xff" * 4, (0, 0, 0, 0)),
    ],
    ids=["bgr", "bgra", "packed bgra", "565", "float", "16 bits", "dxt1", "dxt1 with alpha"],
)
def test_raw_pixels_are_read_as_opengl_defines_them(form, kind, pixel, expected):
    stored = Picture("a", pixel * 16, (4, 4, form, kind, 1)).texture().for_tile()
    found = Image.open(io.BytesIO(stored)).convert("RGBA").getpixel((1, 1))
    assert found == pytest.approx(expected, abs=2)
