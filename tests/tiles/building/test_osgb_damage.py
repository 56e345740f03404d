"""Synthetic surveys after an interrupted copy."""

import numpy as np
import pytest

from tests.tiles.building.published import contents_of, finest_of, quarters, warnings_of
from tests.tiles.building.test_osgb import osgb, shifted, square  # noqa: F401
from tests.tiles.building.test_osgb_links import IDS, METADATA, above, area_by_height, group, slab

STRIP = [(x / 10, y, 1) for x in range(201) for y in (0, 20)]


def strip(vertices=STRIP, uvs=None):
    def array(kind, rows):
        numbers = " ".join(map(str, np.ravel(rows)))
        return f"""osg::{kind}Array {{ UniqueID {next(IDS)} Binding BIND_PER_VERTEX
        vector {len(rows)} {{ {numbers} }} }}"""

    look = square(1).partition("PrimitiveSetList")[0].partition("UniqueID 2")[2] if uvs else ""
    return f"""osg::Geometry {{ UniqueID {next(IDS)} {look} PrimitiveSetList 1 {{
    osg::DrawElementsUInt {{ UniqueID {next(IDS)} Mode TRIANGLE_STRIP
    vector {len(STRIP)} {{ {" ".join(map(str, range(len(STRIP))))} }} }} }}
    VertexArray TRUE {{ {array("Vec3", vertices)} }}
    {f"TexCoordArrayList 1 {{ {array('Vec2', uvs)} }}" if uvs else ""} }}"""


def raised(node, height, frame="RELATIVE_RF"):
    return f"""osg::PositionAttitudeTransform {{ UniqueID {next(IDS)} Children 1 {{ {node} }}
    ReferenceFrame {frame} Position 0 0 {height} }}"""


@pytest.mark.parametrize("part", ["vertices", "indices", "end", "all"])
def test_zeros_leave_the_coarser_level(publish, osgb, tmp_path, part):  # noqa: F811
    osgb("T/T.osgb", above(slab(0, 20, 2), "fine.osgb"))
    data = bytearray((file := osgb("T/fine.osgb", strip())).read_bytes())
    vertex, index = (data.index(each) for each in (np.float32(STRIP[100]), np.uint32([50, 51])))
    start, end = {
        "vertices": (vertex, vertex + 512),
        "indices": (index, index + 512),
        "end": (len(data) - 200, len(data)),
        "all": (0, len(data)),
    }[part]
    data[start:end] = bytes(end - start)
    file.write_bytes(data)
    layers = publish(tmp_path / "survey")
    assert area_by_height(finest_of(layers)) == {2: 400}
    assert "T/fine.osgb cannot be read: a part of it is overwritten" in warnings_of(layers)[0]


def test_spare_vertices_at_zero_are_no_damage(publish, osgb):  # noqa: F811
    layers = publish(osgb("a.osgb", strip(STRIP + [(0, 0, 0)] * 500)))
    assert area_by_height(finest_of(layers)) == {1: 400} and warnings_of(layers) == []


def test_a_run_of_zero_uvs_is_told(publish, osgb):  # noqa: F811
    layers = publish(osgb("a.osgb", strip(uvs=[(0.5, 0.5)] * 202 + [(0, 0)] * 200)))
    assert area_by_height(finest_of(layers)) == {1: 400} and "smeared" in warnings_of(layers)[0]


@pytest.mark.parametrize("fate", ["missing", "empty"])
def test_blocks_follow_the_transform_above_a_lost_level(publish, osgb, tmp_path, fate):  # noqa: F811
    osgb("Data/Zenith/Zenith.osgb", raised(above(slab(0, 40, 4), "next.osgb", radius=30), 50))
    for name, west in (("A", 0), ("B", 20), ("Far", 100)):
        osgb(f"Data/{name}/{name}.osgb", slab(west, west + 20))
    (tmp_path / "survey/metadata.xml").write_text(METADATA)
    if fate == "empty":
        (tmp_path / "survey/Data/Zenith/next.osgb").touch()
    layers = publish(tmp_path / "survey")
    assert area_by_height(finest_of(layers)) == {50: 800, 0: 400}
    assert "transform above it (2)" in " ".join(warnings_of(layers))


def test_a_block_does_not_follow_its_neighbours_transform(publish, osgb, tmp_path):  # noqa: F811
    osgb("Data/T_0/T_0.osgb", shifted(above(slab(0, 20, 1), "lost.osgb"), 20))
    osgb("Data/T_1/T_1.osgb", slab(0, 20))
    corners = np.concatenate([glb.triangles() for glb in finest_of(publish(tmp_path / "survey"))])
    assert set(corners[..., 0].ravel().round()) == {0, 20, 40}


def test_an_absolute_transform_ignores_those_above(publish, osgb):  # noqa: F811
    node = raised(group(raised(slab(0, 20), 6, "ABSOLUTE_RF"), slab(20, 30)), 50)
    assert area_by_height(contents_of(publish(osgb("a.osgb", node)))) == {6: 400, 50: 200}


def test_a_block_without_its_top_is_told(publish, osgb, tmp_path):  # noqa: F811
    for number, name in enumerate(("T_0/T_0", "T_1/T_1_L1_0", "T_1/T_1_L1_1")):
        osgb(f"Data/{name}.osgb", slab(20 * number, 20 * number + 20))
    layers = publish(tmp_path / "survey")
    assert area_by_height(finest_of(layers)) == {0: 1200}
    (told,) = warnings_of(layers)
    assert "no top file" in told and "'T_1'" in told


def test_messages_name_the_block_and_blame_the_file_for_its_picture(publish, osgb, tmp_path):  # noqa: F811
    osgb("B/B.osgb", above(slab(0, 20), "a.osgb", *(f"{n}.osgb" for n in range(7))))
    file = osgb("B/a.osgb", square(1))
    file.write_bytes(file.read_bytes().replace(b"\xff\xd8", b"no"))
    picture, missing, _coarser = warnings_of(publish(tmp_path / "survey"))
    assert "B/a.osgb cannot be read: its picture 'q.jpg'" in picture and "JPEG" not in picture
    assert "'B/4.osgb' and 2 more" in missing


def test_a_tiff_that_a_survey_names_is_its_texture(publish, osgb, tmp_path):  # noqa: F811
    file = osgb("T/T.osgb", square(1), "WriteImageHint=UseExternal")
    file.write_bytes(file.read_bytes().replace(b"q.jpg", b"q.tif"))
    quarters().save(file.with_name("q.tif"))
    assert warnings_of(publish(tmp_path / "survey")) == []
