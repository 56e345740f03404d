import io

import numpy as np
import pytest
import trimesh
from PIL import Image
from pyproj import Geod

from tests.support.built_tiles import Glb, checked_contents, degrees, validator_errors
from tiles.scene.writing.frames import Frame
from tiles.scene.writing.glb import Material, Primitive, write_glb
from tiles.scene.writing.metadata import Property
from tiles.scene.writing.tileset import Tile, write_tileset

WUHAN = Frame(114.3, 30.55, 20)
CORNERS = np.array([[0.0, 0, 0], [100, 0, 0], [0, 100, 7]])
FACE = np.array([[0, 1, 2]])


def test_content_lies_east_north_and_up_of_its_frame(tmp_path):
    low, high = write_glb(tmp_path / "0.glb", [Primitive(CORNERS, FACE)])
    extent = write_tileset(Tile(low, high, 0, "0.glb"), tmp_path, WUHAN, "ADD")
    (glb,) = checked_contents(tmp_path)
    east, north = (Geod(ellps="WGS84").fwd(114.3, 30.55, way, 100)[:2] for way in (90, 0))
    placed = degrees(glb.triangles()[0])
    assert placed[:, :2] == pytest.approx(np.array([(114.3, 30.55), east, north]), abs=1e-7)
    assert placed[:, 2] == pytest.approx([20, 20, 27], abs=0.01)
    assert extent == pytest.approx((114.3, 30.55, east[0], north[1]), abs=1e-6)
    assert trimesh.load(glb.path).extents == pytest.approx([100, 7, 100])


def test_every_kind_of_content_is_valid_gltf(tmp_path):
    picture = io.BytesIO()
    Image.new("RGB", (5, 3)).save(picture, "JPEG")
    grey = np.full((3, 3), 128, np.uint8)
    points = Primitive(CORNERS, colours=grey, properties={"classification": grey[:, 0]})
    photo = Primitive(
        CORNERS, FACE, Material(image=picture.getvalue(), unlit=True), uvs=FACE.T * [0, 1]
    )
    picked = Primitive(CORNERS, FACE, normals=np.eye(3), feature_ids=np.array([0, 0, 1]))
    table = [
        Property("名称", "text", ["黄鹤楼", None]),
        Property("height (m)", "number", [None, 51.4]),
        Property("empty", "text", ["", ""]),
        Property("open", "boolean", [False, True]),
    ]
    write_glb(tmp_path / "points.glb", [points])
    write_glb(tmp_path / "photo.glb", [photo])
    write_glb(tmp_path / "picked.glb", [picked], WUHAN, table)
    assert validator_errors(list(tmp_path.iterdir())) == []
    assert Glb(tmp_path / "picked.glb").properties() == {
        "名称": ["黄鹤楼", ""],
        "height__m_": [None, 51.4],
        "empty": ["", ""],
        "open": [False, True],
    }
    cloud = Glb(tmp_path / "points.glb")
    assert cloud.attribute(cloud.primitives[0], "COLOR_0") / 65535 == pytest.approx(
        0.2159, abs=1e-4
    )


def test_a_large_tree_is_split_into_nested_tilesets_and_loses_no_tile(tmp_path):
    low, high = write_glb(tmp_path / "0.glb", [Primitive(CORNERS, FACE)])
    groups = [
        Tile(error=5, children=[Tile(low, high, 0, "0.glb") for _ in range(40)]) for _ in range(30)
    ]
    write_tileset(Tile(children=groups), tmp_path, WUHAN, "REPLACE")
    assert len(list(tmp_path.glob("*.json"))) == 31
    assert len(checked_contents(tmp_path)) == 1200
