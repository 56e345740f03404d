"""OBJ and glTF. A model with no origin keeps its own coordinates, which these tests compare."""

import base64
import io
import json
import struct

import numpy as np
import pytest
import shapely
import trimesh
from django.core.management import CommandError
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from pyproj import Geod, Transformer

from catalog.kinds import Selection
from catalog.models import Job
from catalog.progress import Progress
from catalog.sources import Source
from realscene_core.errors import DataError, InvalidParameter
from realscene_core.params import Params
from tests.support.built_tiles import degrees, validator_errors
from tests.support.needs import sample
from tests.tiles.building.published import contents_of, painted, quarters, share_in_quarters
from tiles.scene.meshes import building, leaves, obj, pyramid

SQUARE = "v 0 0 0\nv 10 0 0\nv 10 10 0\nv 0 10 0\nvt 0 0\nvt 1 0\nvt 1 1\nvt 0 1\n"
FACE = "f 1/1 2/2 3/3 4/4\n"


def write_obj(folder, body, picture="q.png", encoding="utf-8", side=64):
    folder.mkdir(exist_ok=True)
    quarters(side).save(folder / "q.png")
    (folder / "m.mtl").write_text(f"newmtl 砖\nKd 0 0 0\nmap_Kd {picture}\n", encoding)
    (folder / "m.obj").write_text(f"mtllib m.mtl\nusemtl 砖\n{body}", encoding)
    return folder / "m.obj"


def hills(cells):
    """A rolling square of 100 m, whose texture is mapped from above."""
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 100, cells + 1)] * 2))
    lines = [
        f"v {a} {b} {5 * np.sin(a / 9) * np.cos(b / 7)}\nvt {a / 100} {b / 100}"
        for a, b in zip(x, y, strict=True)
    ]
    for n in np.flatnonzero((x < 100) & (y < 100)) + 1:
        lines.append("f " + " ".join(f"{i}/{i}" for i in (n, n + 1, n + cells + 2, n + cells + 1)))
    return "\n".join(lines)


def plan_area(triangles):
    return shapely.area(shapely.polygons(triangles[..., :2])).sum()


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(leaves, "TILE_TRIANGLES", 1000)
    monkeypatch.setattr(leaves, "TRIANGLES_IN_MEMORY", 4000)
    monkeypatch.setattr(obj, "_CHUNK_BYTES", 50_000)
    monkeypatch.setattr(pyramid, "_TRIANGLES", 600)
    monkeypatch.setattr(pyramid, "_MOST_TEXELS", 10_000)


def test_a_large_model_becomes_levels_with_its_shape_and_colours(publish, tmp_path, small_tiles):
    contents = contents_of(publish(write_obj(tmp_path, hills(60), side=1024)))
    assert validator_errors(glb.path for glb in contents) == []
    finest, root = [glb for glb in contents if glb.is_leaf], contents[0]
    assert max(glb.depth for glb in contents) == 2
    assert sum(len(glb.triangles()) for glb in finest) == 7200
    assert all(len(glb.triangles()) <= 1000 for glb in contents)
    for glb in contents:
        width, height = Image.open(io.BytesIO(glb.image(glb.primitives[0]))).size
        assert width * height < 1024**2 / 4
    assert share_in_quarters(finest, 100) > 0.999
    assert share_in_quarters([root], 100) > 0.9
    assert plan_area(root.triangles()) == pytest.approx(100 * 100, rel=0.03)
    x, y, z = root.triangles().reshape(-1, 3).T
    assert np.abs(z - 5 * np.sin(x / 9) * np.cos(y / 7)).max() < root.error / 4


def test_scattered_patches_of_several_textures_keep_their_colours(publish, tmp_path, monkeypatch):
    monkeypatch.setattr(leaves, "TILE_TRIANGLES", 200)
    random = np.random.default_rng(1)
    colours = random.integers(0, 256, (2, 12, 12, 3), np.uint8)
    lines, library, expected = ["mtllib m.mtl"], "", {}
    for number, palette in enumerate(colours):
        Image.fromarray(palette).resize((384, 384), Image.Resampling.NEAREST).save(
            tmp_path / f"{number}.tif"
        )
        library += f"newmtl {number}\nmap_Kd {number}.tif\n"
    for x, cell in enumerate(random.permutation(288)):
        number, row, column = np.unravel_index(cell, (2, 12, 12))
        expected[x] = colours[number, row, column]
        for dx, dy in ((0.2, 0.2), (0.8, 0.2), (0.5, 0.8)):
            lines += [f"v {x + dx} {dy} 0", f"vt {(column + dx) / 12} {1 - (row + dy) / 12}"]
        lines += [f"usemtl {number}", "f -3/-3 -2/-2 -1/-1"]
    (tmp_path / "m.mtl").write_text(library)
    (tmp_path / "m.obj").write_text("\n".join(lines))
    finest = [glb for glb in contents_of(publish(tmp_path)) if glb.is_leaf]
    assert [len(glb.json["images"]) for glb in finest] == [1, 1]
    points, found = painted(finest)
    assert len(points) == 288
    assert np.abs(found - [expected[int(x)] for x in points[:, 0]]).max() < 25


def test_thousands_of_loose_boxes_still_get_a_small_top(publish, tmp_path, small_tiles):
    places = [(x * 3, y * 3, 0) for x in range(15) for y in range(15)]
    trimesh.util.concatenate([trimesh.creation.box().apply_translation(p) for p in places]).export(
        tmp_path / "m.obj"
    )
    contents = contents_of(publish(tmp_path / "m.obj"))
    assert validator_errors(glb.path for glb in contents) == []
    assert 0 < len(contents[0].triangles()) <= 900
    assert all("NORMAL" in glb.primitives[0]["attributes"] for glb in contents)
    assert sum(len(glb.triangles()) for glb in contents if glb.is_leaf) == 225 * 12


@pytest.mark.parametrize(
    ("body", "picture", "encoding"),
    [
        (SQUARE + FACE, r"D:\模型\贴图\Q.PNG", "gbk"),
        ((SQUARE + FACE).replace("\n", "\r\n"), "-s 1 1 1 -clamp on q.png", "utf-8-sig"),
        (
            SQUARE.replace(" ", "\t") + "f 1/1/1 2/2/1 \\\n 3/3/1 4/4/1 # top\nf 1 2\nl 1 2",
            '"q.png"',
            "utf-16",
        ),
        (
            SQUARE.replace("v 0 0 0", " v 0 0 0 1 # first") + "f -4/-4 -3/-3 -2/-2 -1/-1",
            "./q.png",
            "utf-8",
        ),
    ],
    ids=["gbk windows path", "bom and options", "utf-16 tabs", "counted backwards"],
)
def test_obj_as_programs_save_it(publish, tmp_path, body, picture, encoding):
    (glb,) = contents_of(publish(write_obj(tmp_path, body, picture, encoding)))
    assert plan_area(glb.triangles()) == pytest.approx(100)
    assert share_in_quarters([glb], 10) == 1


def test_concave_faces_vertex_colours_and_repeating_textures(publish, tmp_path):
    ell = "".join(
        f"v {x} {y} 0 1 0 0\n" for x, y in ((2, 1), (1, 1), (1, 2), (0, 2), (0, 0), (2, 0))
    )
    body = SQUARE.replace("vt 1 1", "vt 5 5") + FACE + ell + "usemtl none\nf 5 6 7 8 9 10"
    (glb,) = contents_of(publish(write_obj(tmp_path, body)))
    (tiled,) = (each for each in glb.primitives if "TEXCOORD_0" in each["attributes"])
    (plain,) = (each for each in glb.primitives if "COLOR_0" in each["attributes"])
    assert plan_area(glb.triangles()) == pytest.approx(103)
    assert (
        glb.attribute(tiled, "TEXCOORD_0").max() == 5 and glb.json["samplers"][0]["wrapS"] == 10497
    )
    assert (glb.attribute(plain, "COLOR_0") == (65535, 0, 0, 65535)).all()


@pytest.mark.parametrize("name", ["../secret.png", "{outside}", "link.png"])
def test_no_texture_is_read_from_outside(publish, tmp_path, name):
    quarters().save(outside := tmp_path / "secret.png")
    path = write_obj(tmp_path / "model", SQUARE + FACE, name.format(outside=outside))
    (path.parent / "link.png").symlink_to(outside)
    for number, selected in enumerate((path, path.parent)):
        assert "images" not in contents_of(publish(selected, name=f"m{number}"))[0].json
    assert "outside the selected folder" in Job.objects.latest("pk").log


@pytest.mark.parametrize(
    ("flags", "shift"),
    [
        (["--crs=EPSG:4547", "--option=origin=528000, 3381000, 20"], 0),
        (["--crs=EPSG:4526", "--option=origin=38528000，3381000", "--option=height_offset=20"], 0),
        (["--crs=EPSG:4547", "--option=height_offset=20"], (528000, 3381000, 0)),
    ],
)
def test_a_projected_model_follows_its_grid(publish, tmp_path, flags, shift):
    corners = np.array([[0, 0, 0], [900.001, 0, 0], [0, 900, 9]])
    lines = [f"v {x} {y} {z}" for x, y, z in corners + shift]
    (glb,) = contents_of(publish(write_obj(tmp_path, "\n".join([*lines, "f 1 2 3"])), *flags))
    x, y, z = degrees(glb.triangles()[0]).T
    found = np.column_stack([*Transformer.from_crs(4490, 4547, always_xy=True).transform(x, y), z])
    assert found - (528000, 3381000, 20) == pytest.approx(corners, abs=1e-3)


def test_scale_heading_and_up_axis(publish, tmp_path):
    options = {"origin": "114.3,30.55,5", "scale": 0.001, "heading": 90, "up_axis": "y"}
    path = write_obj(tmp_path, "v 0 0 0\nv 0 0 -100000\nv 0 7000 0\nf 1 2 3")
    (glb,) = contents_of(publish(path, *(f"--option={k}={v}" for k, v in options.items())))
    _zero, north_turned_east, top = degrees(glb.triangles()[0])
    assert north_turned_east[:2] == pytest.approx(
        Geod(ellps="WGS84").fwd(114.3, 30.55, 90, 100)[:2], abs=1e-7
    )
    assert top == pytest.approx((114.3, 30.55, 12), abs=1e-5)


@pytest.mark.parametrize(
    ("body", "flags", "message"),
    [
        (SQUARE, [], "holds no faces"),
        (SQUARE + "f 1 2 9", [], "vertex that the file lacks"),
        ("v 0 0 zero\nf 1 1 1", [], r"m\.obj is damaged"),
        (SQUARE + FACE, ["--crs=EPSG:4547"], "do not fit"),
        (SQUARE + FACE, ["--crs=EPSG:4547", "--option=origin=38528000,3381000"], "zone number"),
        (SQUARE + FACE, ["--option=origin=528000,3381000"], "give its coordinate system"),
        (SQUARE + FACE, ["--option=origin=here"], "not an origin"),
        (SQUARE + FACE, ["--crs=EPSG:4490", "--option=origin=30.5,114.3"], "not on the earth"),
    ],
)
def test_faults_are_named(publish, tmp_path, body, flags, message):
    with pytest.raises(CommandError, match=message):
        publish(write_obj(tmp_path, body), *flags)


@pytest.mark.parametrize("name", ["oblique_obj", "ferry.glb", "frankfurt_photomesh.glb"])
def test_the_samples_keep_every_triangle(publish, name):
    path = sample(f"mesh/{name}")
    contents = contents_of(publish(path))
    assert validator_errors(glb.path for glb in contents) == []
    finest = np.concatenate([glb.triangles() for glb in contents if glb.is_leaf])
    assert len(painted([glb for glb in contents if glb.is_leaf])[0]) == len(finest)
    if path.is_dir():
        expected = trimesh.load(path / "tile.obj", force="mesh")
        assert len(finest) == 1653
        low, high = expected.bounds
    else:
        data = path.read_bytes()
        positions = json.loads(data[20:][: struct.unpack_from("<I", data, 12)[0]])["accessors"][0]
        corners = np.array([positions["min"], positions["max"]])[:, [0, 2, 1]] * (1, -1, 1)
        low, high = np.sort(corners, axis=0)
        assert len(finest) == {"ferry.glb": 36858 // 3}.get(name, len(finest))
    assert finest.min(axis=(0, 1)) == pytest.approx(low, abs=0.2)
    assert finest.max(axis=(0, 1)) == pytest.approx(high, abs=0.2)


def gltf_square():
    """Interleaved, with 16-bit uvs that are turned upside down again by a texture transform."""
    rows = [(0, 0, 0, 0, 0), (5, 0, 0, 65535, 0), (0, 0, -5, 0, 65535), (5, 0, -5, 65535, 65535)]
    data = b"".join(struct.pack("<3f2H", *row) for row in rows)
    mapping = {
        "index": 0,
        "extensions": {"KHR_texture_transform": {"scale": [1, -1], "offset": [0, 1]}},
    }
    return {
        "asset": {"version": "2.0"},
        "scenes": [{"nodes": [0]}],
        "nodes": [
            {"children": [1], "scale": [2, 2, 2], "rotation": [0, 0.5**0.5, 0, 0.5**0.5]},
            {"mesh": 0, "matrix": [0, 0, 1, 0, 0, 1, 0, 0, -1, 0, 0, 0, 0, 3, 0, 1]},
        ],
        "meshes": [
            {
                "primitives": [
                    {"attributes": {"POSITION": 0, "TEXCOORD_0": 1}, "mode": 5, "material": 0}
                ]
            }
        ],
        "materials": [{"pbrMetallicRoughness": {"baseColorTexture": mapping}}],
        "textures": [{"source": 0}],
        "images": [{"uri": "%E8%B4%B4%20%E5%9B%BE.png"}],
        "accessors": [
            {"bufferView": 0, "componentType": 5126, "type": "VEC3", "count": 4},
            {
                "bufferView": 0,
                "byteOffset": 12,
                "componentType": 5123,
                "normalized": True,
                "type": "VEC2",
                "count": 4,
            },
        ],
        "bufferViews": [{"buffer": 0, "byteLength": 64, "byteStride": 16}],
        "buffers": [{"byteLength": 64, "uri": "data:;base64," + base64.b64encode(data).decode()}],
    }


def test_gltf_nodes_strides_and_texture_transforms(publish, tmp_path):
    quarters().save(tmp_path / "贴 图.png")
    (tmp_path / "m.gltf").write_text(json.dumps(gltf_square()), "utf-16")
    (glb,) = contents_of(publish(tmp_path))
    assert plan_area(glb.triangles()) == pytest.approx(100)
    assert glb.triangles()[..., 2] == pytest.approx(6)
    assert share_in_quarters([glb], 10) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"buffers": [{"uri": "../outside.bin"}]}, "not in the selected folder"),
        ({"extensionsRequired": ["KHR_texture_basisu"]}, "KHR_texture_basisu"),
        ({"asset": {"version": "1.0"}}, "glTF 1.0"),
        ({"nodes": [{"children": [0]}]}, "damaged"),
    ],
)
def test_gltf_faults_are_named(publish, tmp_path, change, message):
    (tmp_path / "outside.bin").write_bytes(bytes(64))
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "m.gltf").write_text(json.dumps(gltf_square() | change))
    with pytest.raises(CommandError, match=message):
        publish(tmp_path / "model")


def test_a_download_holds_the_tiles_of_its_area(publish, tmp_path, small_tiles):
    layers = publish(write_obj(tmp_path / "m", hills(40)), "--option=origin=114.3,30.55")
    dataset, folder = layers["WSTS"].dataset, tmp_path / "cut"
    folder.mkdir()
    corner = Selection(shapely.Point(114.30005, 30.55005).buffer(1e-5), Params({}))
    with pytest.raises(InvalidParameter, match="3dtiles"):
        dataset.data_kind.check_selection(dataset, Selection(None, Params({"format": "obj"})))
    part = dataset.data_kind.extract(dataset, corner, folder, Progress())
    names = [*part.stored, *(file.name for file in part.files)]
    assert "tileset.json" in names
    assert sum(name.endswith(".glb") for name in names) == 2 < len(contents_of(layers))


def test_a_stray_repeating_face_costs_the_others_no_sharpness(publish, tmp_path, monkeypatch):
    monkeypatch.setattr(leaves, "_REPEATED_SIDE", 16)
    (glb,) = contents_of(publish(write_obj(tmp_path, SQUARE + FACE + "vt 3 3\nf 1/1 2/2 3/5")))
    sides = {
        len(glb.faces(each)): Image.open(io.BytesIO(glb.image(each))).width
        for each in glb.primitives
    }
    assert sides == {2: 64, 1: 16}


def test_the_extent_covers_files_that_inspection_did_not_read(publish, tmp_path, monkeypatch):
    monkeypatch.setattr(building, "_FILES_PREVIEWED", 1)
    for name, x in (("a", 0), ("b", 960)):
        (tmp_path / f"{name}.obj").write_text(f"v {x} 0 0\nv {x} 1 0\nv {x} 0 1\nf 1 2 3")
    layer = publish(tmp_path, "--option=origin=114.3,30.55")["WSTS"]
    assert layer.dataset.extent.east == layer.extent.east == pytest.approx(114.31, abs=1e-4)


def builds_or_explains(factory, name, text):
    folder = factory.mktemp("odd")
    (folder / name).write_text(text)
    quarters(8).save(folder / "贴 图.png")
    try:
        building.Model(Source([folder / name]), {}).build(folder, Progress())
    except DataError as error:
        assert error.message
    else:
        assert b"null" not in (folder / "tileset.json").read_bytes()


WORDS = st.sampled_from(
    ["1", "2", "3", "-1", "0", "1/1", "2//1", "/", "1e999", "nan", "1e30", "x", "\\", "#", "9" * 30]
)
LINES = st.builds(
    lambda k, w: " ".join([k, *w]),
    st.sampled_from(["v", "vt", "f", "f", "usemtl", "mtllib"]),
    st.lists(WORDS, max_size=6),
)


@settings(derandomize=True, max_examples=80, deadline=None)
@given(st.lists(LINES, max_size=5))
def test_odd_obj_lines_never_crash(tmp_path_factory, lines):
    builds_or_explains(tmp_path_factory, "m.obj", SQUARE + "\n".join([*lines, FACE]))


@settings(derandomize=True, max_examples=120, deadline=None)
@given(
    st.randoms(use_true_random=False),
    st.sampled_from([None, -1, 0, 3, 2**40, 1e300, "x", [], {}, [1], True]),
)
def test_odd_gltf_members_never_crash(tmp_path_factory, random, value):
    document = gltf_square()

    def places(owner):
        for key in owner if isinstance(owner, dict) else range(len(owner)):
            yield owner, key
            yield from places(owner[key]) if isinstance(owner[key], dict | list) else ()

    owner, key = random.choice(list(places(document)))
    owner[key] = value
    builds_or_explains(tmp_path_factory, "m.gltf", json.dumps(document))
