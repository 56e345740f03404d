"""OSGB surveys and OBJ models, from their files to the built tiles."""

import gzip
import io
import itertools
import shutil
import struct

import numpy as np
import pytest
from PIL import Image

from catalog.progress import Progress
from catalog.sources import Source
from realscene_core.errors import DataError
from tests.support.fuzzing import mutated_bytes, mutated_text, survive
from tests.support.needs import sample
from tests.tiles.building.published import quarters
from tests.tiles.building.test_materials import PICTURES
from tests.tiles.building.test_models import FACE, SQUARE
from tests.tiles.building.test_osgb import osgb, paged, shifted, square  # noqa: F401
from tests.tiles.building.test_osgb_links import above, slab
from tests.tiles.building.test_osgb_nodes import POSED
from tests.tiles.scene.made import write
from tiles.scene.meshes import obj, pyramid, textures
from tiles.scene.meshes.building import Model
from tiles.scene.meshes.osgb import osgconv, survey
from tiles.scene.meshes.osgb.images import Picture
from tiles.scene.meshes.osgb.stream import Unreadable


@pytest.fixture
def built(tmp_path, monkeypatch):
    """Inspects and builds files; returns the number of triangles and the warnings."""
    counts, add = [], pyramid.Contents.add

    def checked(contents, primitives):
        for each in primitives:
            assert each.triangles.shape[1:] == each.positions.shape[1:] == (3,)
            assert 0 <= each.triangles.min() <= each.triangles.max() < len(each.positions)
            assert np.isfinite(each.positions).all()
            assert len(each.material.colour) == 4 and np.isfinite(each.material.colour).all()
            if each.uvs is not None:
                assert each.uvs.shape == (len(each.positions), 2) and np.isfinite(each.uvs).all()
            counts.append(len(each.triangles))
        return add(contents, primitives)

    monkeypatch.setattr(pyramid.Contents, "add", checked)
    # The largest texture that is allowed takes more memory than a case may.
    monkeypatch.setattr(textures, "MAX_SOURCE_SIDE", 2048)

    def run(files):
        counts.clear()
        shutil.rmtree(tmp_path / "case", ignore_errors=True)
        source, tiles = write(tmp_path / "case" / "source", files), tmp_path / "case" / "tiles"
        tiles.mkdir()
        Model(Source([source]), {}).preview()
        model = Model(Source([source]), {})
        outline = model.build(tiles, Progress())
        assert np.isfinite([*outline.size, *(outline.extent or ())]).all()
        assert b"null" not in (tiles / "tileset.json").read_bytes()
        return sum(counts), " ".join(model.references.warnings())

    return run


def metadata(system, origin):
    document = f"<ModelMetadata><SRS>{system}</SRS><SRSOrigin>{origin}</SRSOrigin></ModelMetadata>"
    return f'<?xml version="1.0" encoding="utf-8"?>\n{document}'.encode()


def compressed(data):
    """The header of a plain file ends with the name of its compressor, "0"."""
    return data[:20] + string(b"zlib") + gzip.compress(data[25:], 1, mtime=0)


def test_osgb(built, osgb, monkeypatch):  # noqa: F811
    top = shifted(paged("fine.osgb"), 7)
    stored = [
        (top, "IncludeFile"),
        (top, "IncludeFile RobustBinaryFormat=false"),
        (top, "IncludeFile TargetFileVersion=100"),
        (top, "IncludeFile TargetFileVersion=131"),
        (POSED, "IncludeFile"),
        (paged("fine.osgb", "DISTANCE_FROM_EYE_POINT", "500 1e30 0 500"), "UseExternal"),
        (square(1, "q.png", "QUADS", "0 1 2 3"), "IncludeFile"),
        (square(1, "q.dds", "TRIANGLE_STRIP", "0 1 3 2"), "IncludeData"),
        (square(1, "q.dds", "TRIANGLE_FAN", "0 1 2 3"), "IncludeFile"),
    ]
    seeds = [osgb("a.osgb", node, f"WriteImageHint={how}").read_bytes() for node, how in stored]
    seeds += [sample("osgb/single_tile.osgb").read_bytes(), scene(shared_levels(3))]
    places = [
        metadata("ENU:30.55,114.3", "0,100,20"),
        metadata("EPSG:4547", "528000,3381000,20"),
        metadata("EPSG:4490", "114.3,30.55,20"),
        metadata("EPSG:4978", "-2262000,5010000,3223000"),
    ]
    grid = sample("osgb/production_5/metadata.xml").read_bytes()
    monkeypatch.setenv("PATH", "")

    def make(dice):
        files = {"T/T.osgb": seeds[0], "T/fine.osgb": seeds[6], "metadata.xml": dice.choice(places)}
        if (way := dice.randrange(10)) == 0:
            # PROJ takes long over each new definition.
            place = grid if dice.random() < 0.1 else files["metadata.xml"]
            return files | {"metadata.xml": mutated_text(dice, place, ("<!--", "&a;", "ENU:", ","))}
        data = dice.choice(seeds)
        # The harness favours the start, and geometry follows the pictures.
        start = dice.choice((0, dice.randrange(len(data)), len(data) - dice.randrange(900)))
        data = data[:start] + mutated_bytes(dice, data[start:])
        if way < 3:
            data = compressed(data)
        elif way == 3:
            data = mutated_bytes(dice, compressed(dice.choice(seeds)))
        return files | {dice.choice(("T/T.osgb", "T/T.osgb", "T/fine.osgb")): data}

    for seed in seeds:
        assert built({"T/T.osgb": compressed(seed)})[0]
    survive(make, built, 150)


def picture(form="PNG"):
    quarters(8).save(output := io.BytesIO(), form)
    return output.getvalue()


LIBRARY = """newmtl 砖
Kd 0 0 0
d 0.5
map_Kd -s 1 1 1 -clamp on q.png
map_d -imfchan r -o 0.5 0 -mm 0.1 0.9 q.png
newmtl plain
Kd 1 0.5 1e-1
Tr 0.2
"""
MODEL = f"""mtllib m.mtl
usemtl 砖
{SQUARE}vn 0 0 1
{FACE}f -4/-4/1 -3/-3/1 \\
 -2/-2/1 # last
usemtl plain
v 2 1 3 1 0 0
v 1 1 3 1 0 0
v 1 2 3 1 0 0
v 0 2 3 0 1 0
v 0 0 3 0 0 1
f 5//1 6//1 7//1 8//1 9//1
f 1 2 5
"""
OBJ_FILES = {"m.obj": MODEL.encode(), "m.mtl": LIBRARY.encode(), "q.png": picture()}
OBJ_WORDS = (
    "v",
    "vt",
    "f",
    "\n",
    "\\\n",
    "#",
    "/",
    "-",
    "usemtl",
    "mtllib",
    "map_Kd",
    "map_d",
    "Tr",
    "-s",
    "-mm",
    ",",
    "../",
    "m.obj",
)


def test_obj_and_mtl(built, monkeypatch):
    def make(dice):
        name = dice.choice(("m.obj", "m.obj", "m.obj", "m.mtl"))
        data = mutated_text(dice, OBJ_FILES[name], OBJ_WORDS)
        if encoding := dice.choice(("", "", "", "gb18030", "utf-16", "utf-8-sig")):
            data = data.decode(errors="replace").encode(encoding)
        return OBJ_FILES | {name: data}, dice.choice((40, 2 << 20)) if len(data) < 5000 else 2 << 20

    def parse(case):
        monkeypatch.setattr(obj, "_CHUNK_BYTES", case[1])
        built(case[0])

    assert built(OBJ_FILES) == (7, "")
    survive(make, parse, 100)


@pytest.mark.filterwarnings("ignore")
def test_pictures(built, tmp_path):
    for name, (make_picture, *_expected) in PICTURES.items():
        make_picture(tmp_path / name)
    seeds = [(tmp_path / name).read_bytes() for name in PICTURES]
    survive(lambda dice: OBJ_FILES | {"q.png": mutated_bytes(dice, dice.choice(seeds))}, built, 100)


def test_patches_beside_a_lost_child(built, osgb, monkeypatch):  # noqa: F811
    nodes = {"T/T.osgb": above(square(1, "q.png"), "a.osgb", "b.osgb"), "T/a.osgb": slab(0, 3)}
    files = {name: osgb(name, node).read_bytes() for name, node in nodes.items()}
    monkeypatch.setenv("PATH", "")

    def make(dice):
        data = files[name := dice.choice(list(files))]
        start = len(data) - dice.randrange(min(600, len(data)))
        return files | {name: data[:start] + mutated_bytes(dice, data[start:])}

    survive(make, built, 100)


# Version 161 of OSGB, for what osgconv would not write.

NUMBERS = itertools.count(1)
OBJECT = bytes(9)
NODE = OBJECT + bytes(11)
CORNERS = (0, 0, 0, 9, 0, 0, 0, 9, 0)


def string(data):
    return struct.pack("<I", len(data)) + data


def block(data):
    return struct.pack("<Q", 8 + len(data)) + data


def listed(items):
    return b"\1" + struct.pack("<I", len(items)) + block(b"".join(items))


def item(name, fields=b"", number=None):
    """Without fields, it refers to the earlier one of this number."""
    return string(b"osg::" + name) + block(struct.pack("<I", number or next(NUMBERS)) + fields)


def scene(node):
    return bytes.fromhex("a10e916c4545fb1a") + struct.pack("<3I", 1, 161, 4) + string(b"0") + node


def faces(indices=(0, 1, 2), mode=4, count=None):
    values = struct.pack(f"<3I{len(indices)}B", 0, mode, count or len(indices), *indices)
    return item(b"DrawElementsUByte", OBJECT + b"\0" + values)


def vertices(values=CORNERS, name=b"Vec3Array", number=None):
    data = struct.pack(f"<I{len(values)}f", len(values) // 3, *values)
    return item(name, OBJECT + bytes(7) + data, number)


def geometry(sets=None, array=None):
    sets = sets or [faces()]
    lists = struct.pack("<I", len(sets)) + b"".join(sets) + b"\1" + (array or vertices())
    return item(b"Geometry", NODE + bytes(11) + lists + bytes(12))


def group(*children, number=None):
    return item(b"Group", NODE + listed(children), number)


def ranged(ranges):
    return bytes(5) + struct.pack("<I", 1) + listed([struct.pack("<2f", *each) for each in ranges])


def levels(children, ranges):
    return item(b"LOD", NODE + listed(children) + ranged(ranges))


def linking(name):
    names = listed([string(b""), string(name.encode())]) + listed([bytes(8)] * 2)[1:]
    fields = ranged([(0, 9), (9, 1e9)]) + bytes(6) + names + listed([geometry()])
    return item(b"PagedLOD", NODE + fields)


def shared_levels(depth):
    """Each group holds the one below it twice."""
    node = group(geometry(), number=1 << 20)
    for number in range(1 << 20, (1 << 20) + depth):
        node = group(node, item(b"Group", number=number), number=number + 1)
    return node


def test_shared_nodes_are_drawn_each_time(built):
    assert built({"a.osgb": scene(shared_levels(5))}) == (32, "")


LONG_RUN = item(b"DrawArrays", OBJECT + b"\0" + struct.pack("<4I", 0, 5, 0, 50_000))
RUNS = [item(b"DrawArrays", LONG_RUN[-26:]) for _run in range(1000)]


@pytest.mark.parametrize(
    ("node", "cause"),
    [
        (shared_levels(60), "repeats"),
        (geometry(RUNS), "repeats"),
        (levels([geometry() for _n in range(900)], [(n, 1e9) for n in range(900)]), "levels"),
        (levels([geometry(), geometry()], [(0, 9), (9, float("nan"))]), "levels"),
        (geometry([faces((0, 1, 2, 2, 1, 0), count=3)]), "length"),
        (item(b"Group", NODE + b"\0" + listed([geometry()])[1:]), "length"),
        (group(*(geometry(array=vertices(number=1 << 20)) for _twin in "ab")), "length"),
        (geometry([faces(mode=260)]), "faces"),
        (geometry([vertices()]), "faces"),
        (geometry(array=faces()), "vertex"),
        (geometry(array=vertices(name=b"Vec3Arrax")), "vertex"),
    ],
    ids=[
        *("shared nodes", "long runs", "many levels", "no range", "short count", "hidden children"),
        *("one number twice", "unknown mode", "array as faces", "faces as array", "unknown array"),
    ],
)
def test_a_damaged_or_endless_osgb_is_refused(built, monkeypatch, node, cause):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(DataError, match=rf"a\.osgb cannot be read: .*{cause}"):
        built({"a.osgb": scene(group(geometry(), node))})


def test_osgconv_is_not_given_a_file_whose_fault_it_would_hide(built, monkeypatch):
    monkeypatch.setattr(osgconv, "rewritten", lambda data, cause: scene(geometry()))
    with pytest.raises(DataError, match="length"):
        built({"a.osgb": scene(geometry([faces((0, 1, 2, 2, 1, 0), count=3)]))})


def test_deep_nesting_inside_a_texture_is_refused(built, monkeypatch):
    monkeypatch.setenv("PATH", "")
    node = b""
    for _level in range(500):
        node = item(b"Texture2D", bytes(8) + b"\1" + node)
    with pytest.raises(DataError, match=r"a\.osgb cannot be read"):
        built({"a.osgb": scene(node)})


def test_an_endless_chain_of_finer_files_is_refused(built):
    files = {f"T/{n or 'T'}.osgb": scene(linking(f"{n + 1}.osgb")) for n in range(200)}
    with pytest.raises(DataError, match="levels"):
        built(files)


def test_a_finer_file_that_lacks_a_vertex_leaves_the_coarser_level(built, monkeypatch):
    monkeypatch.setenv("PATH", "")
    fine = scene(geometry([faces((0, 1, 3))]))
    count, warnings = built({"T/T.osgb": scene(linking("fine.osgb")), "T/fine.osgb": fine})
    assert count == 1 and "fine.osgb cannot be read: a face uses a vertex" in warnings


def test_raw_pixels_are_counted_before_room_is_made_for_them():
    with pytest.raises(Unreadable, match="ends early"):
        Picture("a", bytes(12), (16384, 16384, 0x1907, 0x1401, 1)).texture()


def test_a_texture_above_the_limit_is_refused(built):
    Image.new("1", (2500, 2500)).save(output := io.BytesIO(), "PNG")
    with pytest.raises(DataError, match="too large"):
        built(OBJ_FILES | {"q.png": output.getvalue()})


def test_a_dds_texture_of_an_unknown_pixel_format_is_refused(built):
    data = picture("DDS")
    with pytest.raises(DataError, match=r"q\.png' is not a kind of picture"):
        built(OBJ_FILES | {"q.png": data[:80] + b"\4\0\0\0WHAT" + data[88:]})


def test_a_survey_on_another_planet_is_refused(built):
    with pytest.raises(DataError, match="not a known coordinate system"):
        built({"a.osgb": scene(geometry()), "metadata.xml": metadata("IAU_2015:49910", "1,2,3")})


@pytest.mark.parametrize(
    "files",
    [
        {"a.osgb": scene(group(geometry(), geometry(array=vertices((np.nan, *CORNERS[1:])))))},
        {"a.obj": f"{SQUARE}v nan 0 0\nf 1 2 3\nf 1 2 5".encode()},
        {"a.obj": f"{SQUARE}v 0 0 -1.#IND00\nf 1 2 3\nf 1 2 5".encode()},
    ],
    ids=["osgb", "obj", "old windows"],
)
def test_faces_that_are_left_out_are_told(built, files):
    count, warnings = built(files)
    assert count == 1 and "not numbers" in warnings and next(iter(files)) in warnings


@pytest.mark.parametrize(
    "body",
    [
        "v\n" + SQUARE + "f 1 2 3",
        "v # lost\nv # too\nv 1 2 3\nf 1 2 3",
        "v 1 2\n" + SQUARE + "f 2 3 4",
        SQUARE.replace("vt 0 0\n", "vt 0 0 ") + "f 1/1 2/2 3/3",
        SQUARE.replace("v 10 0 0", "v 1_0 0 0") + FACE,
        SQUARE + "f 1/-9 2/2 3/3",
        SQUARE + f"f 1 2 {'0' * 39}31",
        "\0" * 512 + SQUARE + "f 1 2 3",
        SQUARE + FACE + "#" * 30_000,
        SQUARE + FACE + "# \\\n" * 10_000,
        SQUARE + "f" + " 1 2 3" * 1000,
    ],
    ids=[
        *("empty vertex", "only remarks", "two numbers", "joined lines", "underscore"),
        *("before the start", "long number", "zeroed sector", "long line", "continued", "laps"),
    ],
)
def test_a_damaged_obj_is_refused(built, monkeypatch, body):
    monkeypatch.setattr(obj, "_CHUNK_BYTES", 1000)
    monkeypatch.setattr(obj, "_LONGEST_LINE", 20_000)
    with pytest.raises(DataError, match=r"m\.obj is damaged"):
        built(OBJ_FILES | {"m.obj": f"mtllib m.mtl\nusemtl 砖\n{body}".encode()})


def test_a_face_may_have_many_corners_up_to_a_limit(built, monkeypatch):
    angles = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    ring = "".join(f"v {np.cos(angle)} {np.sin(angle)} 0\n" for angle in angles)
    files = {"a.obj": f"{ring}f {' '.join(map(str, range(1, 501)))}".encode()}
    assert built(files) == (498, "")
    monkeypatch.setattr(obj, "_MOST_CORNERS", 499)
    with pytest.raises(DataError, match="too many corners"):
        built(files)


def test_a_library_is_read_once_however_often_it_is_named(built, monkeypatch):
    paths, read = [], obj.read_materials
    monkeypatch.setattr(obj, "read_materials", lambda path, r: paths.append(path) or read(path, r))
    built(OBJ_FILES | {"m.obj": b"mtllib m.mtl\nmtllib ./M.mtl\n" * 50 + MODEL.encode()})
    # Once to inspect and once to build.
    assert len(paths) == 2


@pytest.mark.parametrize("share", [0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
def test_an_old_osgb_whose_end_is_zeros_is_refused(tmp_path, share):
    data = next(sample("osgb/production_5").rglob("*_L18_0uuuu.osgb")).read_bytes()
    (path := tmp_path / "a.osgb").write_bytes(
        data[: int(len(data) * share)].ljust(len(data), b"\0")
    )
    with pytest.raises(DataError, match=r"zeros|vertex that the file lacks"):
        survey.load(path)


@pytest.mark.parametrize("chunk_bytes", [*range(1, 30), 2 << 20])
def test_a_comment_that_ends_in_a_backslash_hides_no_line(built, monkeypatch, chunk_bytes):
    monkeypatch.setattr(obj, "_CHUNK_BYTES", chunk_bytes)
    model = f"# from D:\\models\\\r\n{SQUARE}f 1 2 3 # C:\\\nf 1 \\\n3 4\n#\\\nf 1 2 4\n"
    assert built({"a.obj": model.encode()}) == (3, "")
