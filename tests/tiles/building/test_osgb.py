"""Synthetic surveys are written as text, and OpenSceneGraph's own osgconv makes them binary."""

import shutil
import subprocess

import numpy as np
import pytest
from django.core.management import CommandError
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from pyproj import Geod, Transformer

from catalog.models import Job
from catalog.sources import Source
from realscene_core.errors import DataError
from tests.support.built_tiles import degrees, validator_errors
from tests.support.needs import program, sample
from tests.tiles.building.published import contents_of, quarters, share_in_quarters
from tiles.scene.meshes.osgb.survey import Survey
from tiles.scene.meshes.references import References

BLOCK = "osgb/production_5/Data/Tile_+000_+013"


def square(number, picture="q.jpg", mode="TRIANGLES", order="0 1 2 0 2 3", state=""):
    """Four quarters of a textured square of 10 m. `number` keeps the objects' ids apart."""
    corners = [
        (x + dx, y + dy)
        for x in (0, 5)
        for y in (0, 5)
        for dx, dy in ((0, 0), (5, 0), (5, 5), (0, 5))
    ]
    sets = " ".join(
        f"""osg::DrawElementsUShort {{ UniqueID {number + 10 + n} Mode {mode}
        vector {len(order.split())} {{
        {" ".join(str(int(i) + 4 * n) for i in order.split())} }} }}"""
        for n in range(4)
    )
    return f"""osg::Geode {{ UniqueID {number} Drawables 1 {{ osg::Geometry {{ UniqueID {number + 1}
    StateSet TRUE {{ osg::StateSet {{ UniqueID {number + 2} {state}
      TextureAttributeList 1 {{ Data 1 {{ osg::Texture2D {{ UniqueID {number + 3}
        Image TRUE {{ ClassName osg::Image UniqueID {number + 4}
        FileName "{picture}" WriteHint 0 2 }}
      }} Value OFF }} }} }} }}
    PrimitiveSetList 4 {{ {sets} }}
    VertexArray TRUE {{ osg::Vec3Array {{ UniqueID {number + 5} Binding BIND_PER_VERTEX
      vector 16 {{ {" ".join(f"{x} {y} 0" for x, y in corners)} }} }} }}
    TexCoordArrayList 1 {{ osg::Vec2Array {{ UniqueID {number + 6} Binding BIND_PER_VERTEX
      vector 16 {{ {" ".join(f"{x / 10} {y / 10}" for x, y in corners)} }} }} }}
    }} }} }}"""


def paged(finer, mode="PIXEL_SIZE_ON_SCREEN", ranges="0 100 100 1e30"):
    return f"""osg::PagedLOD {{ UniqueID 1 CenterMode USER_DEFINED_CENTER UserCenter 5 5 0 7
    RangeMode {mode} RangeList 2 {{ {ranges} }} DatabasePath FALSE
    RangeDataList 2 {{ "" "{finer}" }} PriorityList 2 {{ 0 1 0 1 }}
    Children 1 {{ {square(100)} }} }}"""


def shifted(node, east, north=0):
    return f"""osg::MatrixTransform {{ UniqueID 90 Children 1 {{ {node} }}
    Matrix {{ 1 0 0 0 0 1 0 0 0 0 1 0 {east} {north} 0 1 }} }}"""


@pytest.fixture
def osgb(tmp_path):
    work = tmp_path / "work"
    work.mkdir()
    for suffix in ("jpg", "png"):
        quarters().save(work / f"q.{suffix}")
    quarters().transpose(Image.Transpose.FLIP_TOP_BOTTOM).save(work / "q.dds", pixel_format="DXT1")

    def write(name, node, options="WriteImageHint=IncludeFile"):
        (work / "in.osgt").write_text(f"#Ascii Scene\n#Version 161\n#Generator test 1\n{node}\n")
        command = [program("osgconv"), "-O", options, "in.osgt", "out.osgb"]
        subprocess.run(
            command, cwd=work, env={"OSG_OPTIMIZER": "OFF"}, check=True, capture_output=True
        )
        target = tmp_path / "survey" / name
        target.parent.mkdir(parents=True, exist_ok=True)
        return (work / "out.osgb").rename(target)

    return write


def log():
    return "\n".join(job.log for job in Job.objects.all())


def test_the_sample_survey_keeps_its_levels_textures_and_place(publish, tmp_path):
    layers = publish(sample("osgb/production_5"))
    contents = contents_of(layers)
    assert validator_errors(glb.path for glb in contents) == []
    assert {glb.depth for glb in contents} == set(range(6))
    assert "Tile_+000_+013_L20" in log()
    stored = b"".join(file.read_bytes() for file in sample(BLOCK).iterdir())
    textured = [(g, p) for g in contents for p in g.primitives if "TEXCOORD_0" in p["attributes"]]
    assert all(glb.image(primitive) in stored for glb, primitive in textured)

    vertices, faces = [], 0
    for file in sample(BLOCK).glob("*_L19_*"):
        command = [program("osgconv"), file, "out.obj"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
        lines = (tmp_path / "out.obj").read_text().splitlines()
        vertices += [line.split()[1:] for line in lines if line.startswith("v ")]
        faces += sum(line.startswith("f ") for line in lines)
    finest = np.concatenate([glb.triangles() for glb in contents if glb.is_leaf])
    assert len(finest) == faces
    x, y, z = (np.array(vertices, float) + np.array([501027.524, 2488718.808, 0])).T
    grid = "+proj=tmerc +lon_0=113.37 +x_0=500000 +y_0=90 +ellps=GRS80"
    expected = np.column_stack(
        [*Transformer.from_crs(grid, 4326, always_xy=True).transform(x, y), z]
    )
    placed = degrees(finest).reshape(-1, 3)
    for edge in (np.min, np.max):
        assert (np.abs(edge(placed, axis=0) - edge(expected, axis=0)) < (1e-7, 1e-7, 0.01)).all()
    assert layers["WSTS"].extent.west == pytest.approx(expected[:, 0].min(), abs=1e-4)


def test_a_lone_file_publishes_without_a_place(publish):
    layers = publish(sample("osgb/single_tile.osgb"))
    assert layers["WSTS"].extent is None
    assert "no place on the earth" in log()
    (glb,) = contents_of(layers)
    assert len(glb.triangles()) == 114 and validator_errors([glb.path]) == []


@pytest.mark.parametrize(
    ("node", "options"),
    [
        (square(1), "WriteImageHint=IncludeFile Compressor=zlib"),
        (square(1), "WriteImageHint=IncludeData"),
        (square(1), "WriteImageHint=IncludeFile RobustBinaryFormat=false"),
        (square(1, "q.png", "QUADS", "0 1 2 3"), "WriteImageHint=IncludeFile SchemaData"),
        (square(1, "q.dds", "TRIANGLE_STRIP", "0 1 3 2"), "WriteImageHint=IncludeData"),
        (square(1, "q.dds", "TRIANGLE_FAN", "0 1 2 3"), "WriteImageHint=IncludeFile"),
    ],
    ids=["zlib", "raw pixels", "no lengths", "png quads", "dxt strips", "dds fans"],
)
def test_ways_of_storing_give_the_same_picture(publish, osgb, monkeypatch, node, options):
    path = osgb("a.osgb", node, options)
    monkeypatch.setenv("PATH", "")
    (glb,) = contents_of(publish(path))
    assert share_in_quarters([glb], 10) == 1
    edges = glb.triangles()[:, 1:] - glb.triangles()[:, :1]
    assert np.cross(edges[:, 0], edges[:, 1]).sum(axis=0) / 2 == pytest.approx([0, 0, 100])


@pytest.mark.parametrize("version", [100, 112, 131, 146, 148, 153, 155])
def test_each_layout_of_the_format_is_read(osgb, tmp_path, monkeypatch, version):
    options = f"WriteImageHint=IncludeFile TargetFileVersion={version}"
    path = osgb("a.osgb", shifted(paged("b.osgb"), 7), options)
    assert path.read_bytes()[12] == version
    monkeypatch.setenv("PATH", "")
    (part,) = Survey(References(Source([path])), int).coarsest(path)
    assert len(part.triangles) == 8 and part.positions.max(axis=0).tolist() == [17, 10, 0]
    assert part.look.texture.size == (64, 64)


CULLED = "AttributeList 1 { osg::CullFace { UniqueID 70 } Value OFF }"


def test_osgconv_reads_what_we_cannot_and_is_asked_for_when_missing(publish, osgb, monkeypatch):
    path = osgb(
        "a.osgb", square(1, state=CULLED), "WriteImageHint=IncludeFile RobustBinaryFormat=false"
    )
    assert share_in_quarters(contents_of(publish(path)), 10) == 1
    monkeypatch.setenv("PATH", "")
    with pytest.raises(CommandError, match=r"osg::CullFace.*install the openscenegraph package"):
        publish(path, name="other")


def test_textures_are_read_beside_the_model_but_never_outside(publish, osgb, tmp_path):
    outside = square(1, tmp_path / "work" / "q.png")
    path = osgb("a.osgb", outside, "WriteImageHint=UseExternal")
    assert "images" not in contents_of(publish(path))[0].json
    assert "outside the selected folder" in log()
    for_osgconv = square(1, tmp_path / "work" / "q.png", state=CULLED)
    old = osgb("b.osgb", for_osgconv, "WriteImageHint=UseExternal RobustBinaryFormat=false")
    with pytest.raises(CommandError, match="not supported"):
        publish(old, name="old")
    shutil.copy(tmp_path / "work" / "q.png", path.parent)
    assert share_in_quarters(contents_of(publish(path, name="beside")), 10) == 1


def test_blocks_get_shared_coarser_levels_around_an_enu_origin(publish, osgb, tmp_path):
    for n in range(5):
        name = f"Tile_+00{n}_-005"
        osgb(f"数据/{name}/{name}.osgb", shifted(paged(f"{name}_L16.OSGB"), n * 10))
        osgb(f"数据/{name}/{name}_L16.osgb", square(1))
    metadata = """<?xml version="1.0" encoding="utf-8"?><ModelMetadata><!--空间参考-->
        <SRS>ENU:30.55,114.3</SRS><SRSOrigin>0,100,20</SRSOrigin></ModelMetadata>"""
    (tmp_path / "survey" / "metadata.xml").write_text(metadata, encoding="gbk")
    contents = contents_of(publish(tmp_path / "survey"))
    assert validator_errors(glb.path for glb in contents) == []
    leaves = [glb for glb in contents if glb.is_leaf]
    assert len(leaves) == 5 and len(contents) == 13
    # OpenSceneGraph refines when 14 m cover 100 pixels; Cesium, when the error covers 16.
    assert sum(glb.error == pytest.approx(14 / 100 * 16) for glb in contents) == 5
    geod = Geod(ellps="WGS84")
    far_corner = geod.fwd(*geod.fwd(114.3, 30.55, 0, 110)[:2], 90, 50)[:2]
    for level in (leaves, contents[:1]):
        placed = degrees(np.concatenate([glb.triangles() for glb in level])).reshape(-1, 3)
        assert placed.max(axis=0)[:2] == pytest.approx(far_corner, abs=1e-7)
        assert placed[:, 2] == pytest.approx(20, abs=0.01)


def test_links_decide_the_top_of_files_with_any_names(publish, osgb, tmp_path):
    osgb("a.osgb", paged("b.osgb"))
    osgb("b.osgb", paged("a.osgb"))
    osgb("coarse.osgb", paged("a.osgb", "DISTANCE_FROM_EYE_POINT", "500 1e30 0 500"))
    osgb("master.osgb", 'osg::ProxyNode { UniqueID 1 FileNames 1 { "coarse.osgb" } }')
    contents = contents_of(publish(tmp_path / "survey"))
    assert [glb.depth for glb in contents] == [0, 1, 2]
    assert contents[0].error == pytest.approx(500 * 16 / 935)


def test_a_damaged_finer_file_leaves_the_coarser_level(publish, osgb, tmp_path):
    top = osgb("T/T.osgb", paged("fine.osgb"))
    fine = osgb("T/fine.osgb", square(1))
    fine.write_bytes(fine.read_bytes()[:600])
    assert len(contents_of(publish(tmp_path / "survey"))) == 1
    assert "fine.osgb cannot be read: it ends early" in log()
    top.write_bytes(b"encrypted")
    with pytest.raises(CommandError, match=r"T\.osgb cannot be read: it is not OSGB"):
        publish(tmp_path / "survey", name="other")


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.lists(
        st.tuples(st.integers(8, 700) | st.integers(-6000, -1), st.integers(0, 255)), max_size=3
    )
)
def test_changed_bytes_give_triangles_or_a_clear_error(tmp_path_factory, changes):
    data = bytearray(sample("osgb/single_tile.osgb").read_bytes())
    for place, value in changes:
        data[place] = value
    path = tmp_path_factory.getbasetemp() / "changed.osgb"
    path.write_bytes(data)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", "")
        try:
            for part in Survey(References(Source([path])), int).coarsest(path):
                assert np.isfinite(part.positions[part.triangles]).all()
        except DataError as error:
            assert "changed.osgb" in error.message or "texture" in error.message
