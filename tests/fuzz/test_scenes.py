"""Ready-made scenes: S3M, M3D, implicit tilesets and the headers of tile contents."""

import gzip
import math
import shutil
import struct
import tracemalloc
import zlib
from functools import partial
from types import SimpleNamespace

import orjson
import pytest

from catalog.addresses import Addresses
from catalog.models import Dataset
from catalog.progress import Progress
from realscene_core.errors import DataError, RealsceneError
from realscene_core.params import Params
from realscene_core.replies import document_reply
from tests.support.fuzzing import mutated_bytes, mutated_json, mutated_text, survive
from tests.tiles.scene import made
from tiles.scene.entity_index import ENTITY_COLUMNS
from tiles.scene.formats import implicit, m3d
from tiles.scene.formats.contents import read_content
from tiles.scene.inventory import Inventory
from tiles.scene.kind import REPORT_NAME, ReadyMade, Scene
from tiles.scene.pruning import Pruning

WORDS = (*'{}[],:"<>&', "NaN", '"\\ud800"', '"\\u0000"', '"../"', "&a;", "<sml:X/>", "<!--")
S3M_ROOT = "Tile_+000_+005/Tile_+000_+005.s3mb"
S3M_XML = b"""<?xml version="1.0" encoding="UTF-8"?>
<SuperMapCache xmlns:sml="http://www.supermap.com/SuperMapCache/vectorltile">
<sml:Version>1.0</sml:Version>
<sml:Position><sml:X>113.5</sml:X><sml:Y>37.25</sml:Y><sml:Z>0</sml:Z></sml:Position>
<sml:GeoBounds><sml:Left>113.4</sml:Left><sml:Top>37.3</sml:Top>
<sml:Right>113.6</sml:Right><sml:Bottom>37.2</sml:Bottom></sml:GeoBounds>
<sml:HeightRange><sml:MaxHeight>54</sml:MaxHeight><sml:MinHeight>1</sml:MinHeight></sml:HeightRange>
<sml:OSGFiles><sml:Files><sml:FileName>./%s</sml:FileName></sml:Files></sml:OSGFiles>
</SuperMapCache>""" % S3M_ROOT.encode()
S3M_IN_METRES = {
    "crs": "epsg:4547",
    "position": {"point3D": {"x": 520_000, "y": 3_385_000, "z": 0}, "unit": "Meter"},
    "geoBounds": {"left": 520_000, "bottom": 3_385_000, "right": 520_100, "top": 3_385_100},
}


@pytest.fixture
def published(tmp_path, settings):
    """Publishes files as far as the data kind goes, and describes them as a request would."""
    settings.DATA_DIR, settings.IMPORT_DIRS = tmp_path / "data", [tmp_path / "scene"]

    def run(files):
        for folder in (settings.DATA_DIR, *settings.IMPORT_DIRS):
            shutil.rmtree(folder, ignore_errors=True)
        dataset = Dataset(paths=[str(made.write(tmp_path / "scene", files))])
        dataset.folder.mkdir(parents=True)
        dataset.found = Scene().prepare(dataset, Progress()).to_json()
        # PostgreSQL stores neither NUL nor half a character.
        assert b"\\u0000" not in orjson.dumps(dataset.found).replace(b"\\\\", b"")
        assert all(map(math.isfinite, dataset.extent or ()))
        package = ReadyMade().package(dataset)
        try:
            describe(package)
        except RealsceneError as error:
            raise AssertionError("it was published, but cannot be described") from error
        report = dataset.folder / REPORT_NAME
        return package, report.read_text() if report.exists() else ""

    return run


def describe(package):
    layer = SimpleNamespace(name="test")
    locate = partial(Addresses("http://testserver", "test", "").layer_url, layer)
    document = package.model.capabilities(package, layer.name, locate)
    for form in ("json", "xml"):
        assert document_reply(SimpleNamespace(params=Params({"outputFormat": form})), document).body
    if package.model_type == "m3d":
        package.files.find(m3d.root_node(package), by_alias=True)


def damaged_document(dice, document):
    if dice.random() < 0.7:
        return made.encoded(mutated_json(dice, document), dice.choice(("utf-8", "gbk", "utf-16")))
    data = mutated_text(dice, made.encoded(document), WORDS)
    return mutated_bytes(dice, gzip.compress(data, mtime=0)) if dice.random() < 0.1 else data


def damaged_inside(dice, data, start):
    """Damage to a file, or to what it holds compressed from `start` on."""
    if dice.random() < 0.4:
        return mutated_bytes(dice, data)
    return data[:start] + zlib.compress(mutated_bytes(dice, zlib.decompress(data[start:])))


def test_s3m(published):
    def make(dice):
        files = made.s3m(version := dice.randint(1, 3))
        match dice.randrange(5):
            case 0:
                files["城区.scp"] = mutated_text(dice, S3M_XML, WORDS)
            case 1:
                files[S3M_ROOT] = damaged_inside(dice, files[S3M_ROOT], 4 + 4 * version)
            case way:
                descriptor = files["城区.scp"] | (S3M_IN_METRES if way == 2 else {})
                files["城区.scp"] = damaged_document(dice, descriptor)
        return files

    survive(make, published, 120)


def early_tile(links):
    text = links if isinstance(links, bytes) else made.encoded(links)
    header = struct.pack("<4sIII", b"m3d\0", 1, 16 + len(text) + 400, len(text))
    return b"zip" + zlib.compress(header + text + bytes(range(200)) * 2)


def early_m3d():
    descriptor = made.tileset(made.tile("data/0.m3d"))
    descriptor["asset"] = {"version": "0.0", "layerName": "景观", "guid": "3DBF"}
    descriptor["root"]["transform"] = [1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, -2e6, 5e6, 3.4e6, 1]
    return {
        "a.mcj": descriptor,
        "data/0.m3d": early_tile({"children": [made.tile("1.m3d")]}),
        "data/1.m3d": early_tile(b""),
    }


def test_m3d(published):
    def make(dice):
        files = early_m3d() if (way := dice.randrange(8)) < 4 else made.m3d()
        name = next(iter(files))
        if way == 0:
            files["data/0.m3d"] = damaged_inside(dice, files["data/0.m3d"], 3)
        elif way == 1:
            links = damaged_document(dice, {"children": [made.tile("1.m3d"), made.tile("0.m3d")]})
            files["data/0.m3d"] = early_tile(links)
        elif way == 2:
            files[name]["root"]["boundingVolume"] = dice.choice((BOX, {"sphere": [0, 0, 0, 90]}))
        elif way == 4:
            name = dice.choice(("rootNode.json", "node/0/0.json"))
        elif way == 5:
            files[name]["children"] = [{"uri": "node/0/0.json"}]
        return files | ({name: damaged_document(dice, files[name])} if way > 1 else {})

    survive(make, published, 120)


BOX = {"box": [0, 0, 0, 90, 0, 0, 0, 90, 0, 0, 0, 9]}
TILING = {
    "subdivisionScheme": "QUADTREE",
    "subtreeLevels": 2,
    "availableLevels": 3,
    "subtrees": {"uri": "{level}.{x}.{y}.subtree"},
}
SUBTREE = {
    "buffers": [{"byteLength": 16}],
    "bufferViews": [
        {"buffer": 0, "byteOffset": 0, "byteLength": 1},
        {"buffer": 0, "byteOffset": 8, "byteLength": 2},
    ],
    "tileAvailability": {"bitstream": 0},
    "contentAvailability": [{"bitstream": 0}],
    "childSubtreeAvailability": {"bitstream": 1},
}
BITS = struct.pack("<QQ", 0b11, 0b1)
FULL = {
    "tileAvailability": {"constant": 1},
    "contentAvailability": [{"constant": 1}],
    "childSubtreeAvailability": {"constant": 0},
}
CODES = struct.pack("<3I", 0, 3, 6) + b"a-1b-2\0\0" + struct.pack("<2I", 230101, 230102)
COLUMNS = {
    "entityID": {"type": "STRING"},
    "classID": {"type": "SCALAR", "componentType": "UINT32"},
}
TABLE = {
    "class": "c",
    "count": 2,
    "properties": {"entityID": {"values": 1, "stringOffsets": 0}, "classID": {"values": 2}},
}


def subtree(document=SUBTREE, bits=BITS):
    text = document if isinstance(document, bytes) else made.encoded(document)
    return struct.pack("<4sIQQ", b"subt", 1, len(text), len(bits)) + text + bits


def coded(tables=(TABLE,), columns=COLUMNS, places=((0, 12), (12, 6), (20, 8)), **buffer):
    metadata = {"schema": {"classes": {"c": {"properties": columns}}}, "propertyTables": [*tables]}
    return {
        "buffers": [{"byteLength": len(CODES), **buffer}],
        "bufferViews": [{"buffer": 0, "byteOffset": a, "byteLength": b} for a, b in places],
        "extensions": {"EXT_structural_metadata": metadata},
    }


def glb(document, binary=CODES):
    text = document if isinstance(document, bytes) else made.encoded(document)
    body = text + struct.pack("<I4s", len(binary), b"BIN\0") + binary
    return struct.pack("<4sIII4s", b"glTF", 2, 20 + len(body), len(text), b"JSON") + body


def cmpt(*tiles):
    return struct.pack("<4s3I", b"cmpt", 1, 16 + sum(map(len, tiles)), len(tiles)) + b"".join(tiles)


B3DM = made.b3dm(entityID=["塔-1"], classID=[230101])
I3DM = struct.pack("<4s7I", b"i3dm", 1, 32 + 2 + 5, 2, 0, 0, 0, 0) + b"{}a.glb"
PNTS = struct.pack("<4s6I", b"pnts", 1, 28 + 2 + 12, 2, 12, 0, 0) + b"{}" + bytes(12)


def implicit_scene(**tiling):
    root = made.tile("{level}.{x}.{y}.b3dm", implicitTiling=TILING | tiling)
    return {
        "tileset.json": made.tileset(root, made.tile("a.cmpt"), made.tile("a.glb")),
        "0.0.0.subtree": subtree(),
        "2.0.0.subtree": FULL,
        **dict.fromkeys(("0.0.0.b3dm", "1.0.0.b3dm", "2.0.0.b3dm"), B3DM),
        "a.cmpt": cmpt(B3DM, cmpt(I3DM, PNTS)),
        "a.glb": glb(coded()),
    }


def test_subtrees_and_contents(published, monkeypatch):
    monkeypatch.setattr(implicit, "_MAX_ABSENT_FILES", 2000)

    def make(dice):
        files = implicit_scene()
        match dice.randrange(7):
            case 0:
                files["0.0.0.subtree"] = subtree(damaged_document(dice, SUBTREE))
            case 1:
                document = SUBTREE | {"buffers": [{"uri": "bits.bin", "byteLength": 16}]}
                files["0.0.0.subtree"] = damaged_document(dice, dice.choice((document, FULL)))
                files["bits.bin"] = BITS
            case 2:
                tiles = files["tileset.json"]["root"]["children"]
                tiles[0]["boundingVolume"] = dice.choice((BOX, made.region(0)))
                tiles[0] = mutated_json(dice, tiles[0])
                files["0.0.0.subtree"] = dice.choice((subtree(), FULL))
            case 3:
                files["a.glb"] = glb(damaged_document(dice, coded()))
            case _:
                name = dice.choice(("0.0.0.subtree", "0.0.0.b3dm", "a.cmpt", "a.glb"))
                files[name] = mutated_bytes(dice, files[name])
        return files

    def parse(files):
        package, _report = published(files)
        assert set(Pruning(package).contents) <= set(files)

    survive(make, parse, 120)


def test_the_seeds_are_sound(published):
    old = made.s3m(1) | {"城区.scp": S3M_XML}
    for files in (made.s3m(2), old, made.m3d(), early_m3d(), implicit_scene()):
        package, report = published(files)
        assert report == ""
    assert package.entities.tiles_of_entity("b-2") == ["a.glb"]
    assert len(Pruning(package).contents) == 5


def test_a_version_is_made_fit_to_store(published):
    files = made.s3m(3)
    files["城区.scp"]["version"] = "3\0"
    assert published(files)[1] == ""


def test_s3m_of_another_planet_has_no_place(tmp_path):
    files = made.s3m(3)
    files["城区.scp"] |= S3M_IN_METRES | {"crs": "IAU_2015:49910"}
    facts = Scene().inspect(Dataset(paths=[str(made.write(tmp_path, files))]))
    assert facts.extent is None and "no place on the earth" in facts.warnings[-1]


@pytest.mark.parametrize(
    ("files", "name", "damage"),
    [
        (made.s3m(1), S3M_ROOT, lambda data: data[:30]),
        (made.s3m(3), S3M_ROOT, lambda data: data[:16]),
        (made.s3m(3), S3M_ROOT, lambda data: b"<html>Not found</html>"),
        (early_m3d(), "data/1.m3d", lambda data: data[:-50]),
        (early_m3d(), "data/1.m3d", lambda data: b""),
        (made.m3d(), "node/2/2.m3d", lambda data: bytes(900)),
        (made.m3d(), "node/2/2.m3d", lambda data: b"\n<html>Not found</html>"),
        (implicit_scene(), "0.0.0.b3dm", lambda data: bytes(len(data))),
        (implicit_scene(), "0.0.0.b3dm", lambda data: data[:16] + b"\xff\xff" + data[18:]),
        (implicit_scene(), "0.0.0.b3dm", lambda data: data.replace(b"glTF", b"glTf")),
        (implicit_scene(), "a.cmpt", lambda data: data.replace(b"pnts", b"\0\0\0\0")),
    ],
    ids=[
        *("s3mb cut", "no data", "a page", "m3d cut", "m3d empty", "m3d zeros", "m3d page"),
        *("zeros", "long table", "no model", "inner"),
    ],
)
def test_a_damaged_tile_is_reported(published, files, name, damage):
    assert f"{name} is damaged" in published(files | {name: damage(files[name])})[1]


def test_a_link_that_a_tile_repeats_is_followed_once(published):
    m3d_tile = early_tile({"children": [made.tile("gone.m3d")] * 50})
    s3m_tile = made.s3mb(2, *["gone.s3mb"] * 50)
    for files in (early_m3d() | {"data/0.m3d": m3d_tile}, made.s3m(2) | {S3M_ROOT: s3m_tile}):
        assert published(files)[1].count("gone") == 1


def test_a_buffer_may_begin_like_json(published):
    files = implicit_scene() | {"a.glb": made.glb(buffers=[{"uri": "a.bin"}]), "a.bin": b"{\x01"}
    assert published(files)[1] == ""


def test_an_s3mb_full_of_suffixes_has_no_children(published):
    files = made.s3m(1)
    data = zlib.compress(b".s3mb" * 200_000)
    assert published(files | {S3M_ROOT: struct.pack("<fI", 1, len(data)) + data})[1] == ""


@pytest.mark.parametrize(
    "data",
    [
        subtree(SUBTREE | {"buffers": [{"uri": "gone.bin"}]}),
        subtree(SUBTREE | {"tileAvailability": {}}),
        subtree(SUBTREE | {"tileAvailability": {"bitstream": -1}}),
        subtree(SUBTREE | {"bufferViews": [{"buffer": 0, "byteOffset": -8, "byteLength": 2}] * 2}),
        subtree()[:-7],
    ],
    ids=["lost buffer", "no availability", "view from the end", "offset from the end", "cut"],
)
def test_a_damaged_subtree_is_named(published, data):
    with pytest.raises(DataError, match=r"0\.0\.0\.subtree (is damaged|needs 'gone.bin')"):
        published(implicit_scene() | {"0.0.0.subtree": data})


@pytest.mark.parametrize(
    "tiling",
    [{"subdivisionScheme": "OCTRE"}, {"subtreeLevels": 0}, {"subtrees": {"uri": "a" * 2000}}],
)
def test_an_unusable_tiling_is_refused(published, tiling):
    with pytest.raises(DataError, match=r"tileset\.json is damaged"):
        published(implicit_scene(**tiling))


@pytest.mark.parametrize(("trees", "contents"), [(30, 1), (1, 30)])
def test_all_implicit_trees_and_contents_of_a_tileset_share_one_limit(
    published, monkeypatch, trees, contents
):
    monkeypatch.setattr(implicit, "_MAX_ABSENT_FILES", 200)
    tiling = TILING | {"subtreeLevels": 3}
    tree = made.tile("", contents=[{"uri": "a.glb"}] * contents, implicitTiling=tiling)
    everything = FULL | {"contentAvailability": [{"constant": 1}] * contents}
    with pytest.raises(DataError, match="far more implicit tiles than files"):
        published({"tileset.json": made.tileset(*[tree] * trees), "0.0.0.subtree": everything})


def test_a_subtree_is_read_once_and_its_views_are_not_copied(published, monkeypatch):
    views = [{"buffer": 0, "byteLength": 100_000}] * 500
    document = FULL | {"buffers": [{}], "bufferViews": views}
    document["childSubtreeAvailability"] = {"constant": 1}
    files = implicit_scene(subtrees={"uri": "one.subtree"})
    names, read = [], Inventory.read
    monkeypatch.setattr(Inventory, "read", lambda s, file: names.append(file.name) or read(s, file))
    tracemalloc.start()
    try:
        published(files | {"one.subtree": subtree(document, bytes(100_000))})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # The crawl also looks at every file that it reaches.
    assert names.count("one.subtree") == 2 and peak < 500 * 100_000 / 2


@pytest.mark.parametrize(
    ("document", "binary"),
    [
        (coded(), struct.pack("<3I", 0, 6, 3) + CODES[12:]),
        (coded(), struct.pack("<3I", 0, 3, 7) + CODES[12:]),
        (coded(places=((0, 12), (-8, 6), (20, 8))), CODES),
        (coded([TABLE | {"count": -2}]), CODES),
        (coded([TABLE] * 100), CODES),
        (coded(columns={"entityID": {"type": "SCALAR", "componentType": "FLOAT16"}}), CODES),
    ],
    ids=["offsets go back", "past the end", "from the end", "count", "one view for all", "type"],
)
def test_codes_are_not_made_up_from_a_damaged_table(document, binary):
    with pytest.raises((ValueError, LookupError)):
        read_content(memoryview(glb(document, binary)), "a.glb", ENTITY_COLUMNS)


def test_codes_in_another_file_are_not_taken_from_this_one():
    content = read_content(memoryview(glb(coded(uri="a.bin"))), "a.glb", ENTITY_COLUMNS)
    assert content.references == ["a.bin"] and not any(content.tables)
