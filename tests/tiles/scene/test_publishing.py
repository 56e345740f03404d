"""Scenes as users bring them."""

import codecs
import struct

import pytest
from django.core.management import CommandError
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from catalog.progress import Progress
from catalog.sources import Source
from realscene_core.errors import DataError
from tests.support.strategies import json_values
from tests.tiles.scene import clients, made
from tiles.scene import finding
from tiles.scene.crawling import Crawl
from tiles.scene.formats.base import parsing


def contents(fetch, url):
    found = clients.crawl_tileset(fetch, url)
    return sorted(data for path, data in found.items() if path.endswith(".b3dm"))


def test_a_root_with_another_name_in_a_subfolder(scene, links, fetch):
    legacy = made.tile("") | {"content": {"url": "../tiles/a.b3dm?v=2"}}
    files = {
        "说明.txt": b"not part of it",
        "out/scene/model.json": made.tileset(legacy, made.tile("b.json")),
        "out/scene/b.json": made.tileset(made.tile("b.b3dm")),
        "out/scene/b.b3dm": made.b3dm(name=["b"]),
        "out/tiles/a.b3dm": made.b3dm(name=["a"]),
    }
    layer = scene(files)
    assert [each[:16] for each in layer.dataset.facts.warnings] == ["Left out: 说明.txt"]
    own = links(layer)["tileset"]
    assert own.endswith("/3dtiles/scene/model.json")
    usual = own.replace("scene/model.json", "tileset.json")
    for url in (own, usual, links(layer)["capabilities"]):
        assert contents(fetch, url) == [made.b3dm(name=[each]) for each in "ab"]


def test_blocks_without_a_common_root_are_joined(publish, links, fetch, tmp_path):
    for number in (0, 7):
        root = made.tileset(made.tile("a.b3dm", number), first=number, last=number)
        files = {"tileset.json": root, "a.b3dm": b"data %d" % number}
        made.write(tmp_path / f"Tile_+00{number}", files)
    for paths in ([tmp_path], sorted(tmp_path.iterdir())):
        layer = publish(*paths, "--replace")["WSTS"]
        east = made.WEST + 8 * made.CELL
        assert layer.extent == pytest.approx((made.WEST, made.SOUTH, east, made.SOUTH + made.CELL))
        for key in ("tileset", "capabilities"):
            assert contents(fetch, links(layer)[key]) == [b"data 0", b"data 7"]


def test_a_root_document_alone_brings_only_what_it_needs(publish, links, fetch, tmp_path):
    made.write(tmp_path, made.town() | {"合同.pdf": b"private"})
    url = links(publish(tmp_path / "tileset.json")["WSTS"])["tileset"]
    assert len(contents(fetch, url)) == 4
    assert fetch(url.replace("tileset.json", "合同.pdf")).status_code == 404


@pytest.mark.parametrize("encoding", ["utf-8-sig", "gbk", "utf-16"])
def test_a_tileset_as_windows_saves_it(encoding, scene, links, fetch):
    root = made.encoded(made.tileset(made.tile("东区\\楼.b3dm")), encoding)
    layer = scene({"模型.json": root, "东区/楼.b3dm": made.b3dm()})
    warned = ["UTF-8" in warning for warning in layer.dataset.facts.warnings]
    assert warned == ([] if encoding == "utf-8-sig" else [True])
    assert contents(fetch, links(layer)["capabilities"]) == [made.b3dm()]
    served = root if encoding == "utf-8-sig" else root.decode(encoding).encode()
    assert fetch(links(layer)["tileset"]).data == served


def test_broken_references_are_reported(scene, links, fetch):
    instance = struct.pack("<4s7I", b"i3dm", 1, 40, 0, 0, 0, 0, 0) + b"tree.glb"
    names = [
        "gone.b3dm",
        "UPPER.B3DM",
        "short.b3dm",
        "bad.json",
        "m.b3dm",
        "c.cmpt",
        "tileset.json",
    ]
    layer = scene(
        {
            "tileset.json": made.tileset(*map(made.tile, names)),
            "upper.b3dm": made.b3dm(),
            "short.b3dm": made.b3dm()[:-9],
            "bad.json": b'{"root": ',
            "m.b3dm": made.b3dm(made.glb(images=[{"uri": "wall.jpg"}, {"uri": "data:,"}])),
            "c.cmpt": struct.pack("<4s3I", b"cmpt", 1, 56, 1) + instance,
        }
    )
    broken, miscased = layer.dataset.facts.warnings
    assert broken.startswith("5 references are broken") and "UPPER.B3DM" in miscased
    (name,) = layer.dataset.facts.reports
    report = (layer.dataset.folder / name).read_bytes().removeprefix(codecs.BOM_UTF8).decode()
    assert len(report.splitlines()) == 6
    assert all(each in report for each in ("gone", "short", "bad.json", "wall.jpg", "tree.glb"))
    assert fetch(links(layer)["tileset"].replace("tileset.json", "UPPER.B3DM")).status_code == 200


@pytest.mark.parametrize(
    ("files", "gone"),
    [
        (made.s3m(1), "Tile_+000_+005/L2/Tile_3.s3mb"),
        (made.s3m(3), "Tile_+000_+005/L2/Tile_3.s3mb"),
        (made.m3d(), "node/2/2.m3d"),
    ],
)
def test_a_missing_tile_deep_in_s3m_or_m3d(files, gone, scene):
    layer = scene({name: data for name, data in files.items() if name != gone})
    (warning,) = layer.dataset.facts.warnings
    assert gone.rpartition("/")[2] in warning


def test_s3m_in_plain_metres_has_no_place(scene):
    files = made.s3m(3)
    files["城区.scp"] |= {"crs": "epsg:0", "position": {"point3D": {"x": 2}, "unit": "Meter"}}
    assert scene(files).extent is None


def test_an_scp_beside_osgb_is_not_s3m(tmp_path):
    made.write(tmp_path, {"config.scp": b"<SuperMapCache/>", "Data/a/a.osgb": b""})
    assert not finding.is_scene(Source([tmp_path]))


@pytest.mark.parametrize(
    ("files", "flags", "cause"),
    [
        ({"tileset.json": b"{"}, [], "not valid JSON"),
        ({"tileset.json": {"asset": {}}}, [], "no root tile"),
        ({"tileset.json": {"root": {"boundingVolume": {"box": [1]}}}}, [], "damaged"),
        ({"tileset.json": made.tileset(made.tile("//example.invalid/a"))}, [], "another server"),
        (
            made.town() | {"e/lane.b3dm": made.glb(buffers=[{"uri": "https://example.invalid"}])},
            [],
            "e/lane.b3dm refers to",
        ),
        ({"a.slpk": b"PK\x03\x04 cut short"}, [], "damaged or incomplete"),
        (made.town(), ["--field", "entityID=code"], "property 'code'"),
    ],
)
def test_what_cannot_be_published_says_why(files, flags, cause, scene):
    with pytest.raises(CommandError, match=cause):
        scene(files, *flags)


def test_an_implicit_tree_without_end_is_refused(scene):
    tiling = {"subdivisionScheme": "OCTREE", "subtreeLevels": 20, "availableLevels": 20}
    root = made.tile("", implicitTiling=tiling | {"subtrees": {"uri": "{level}.json"}})
    everything = {"tileAvailability": {"constant": 1}, "childSubtreeAvailability": {"constant": 0}}
    with pytest.raises(CommandError, match="far more implicit tiles than files"):
        scene({"tileset.json": {"root": root}, "0.json": everything})


def test_a_document_of_any_shape_is_read_or_refused(tmp_path):
    scenes = [
        ("tileset.json", made.town()),
        ("城区.scp", made.s3m(3)),
        ("M3DDataInfo.mcj", made.m3d()),
    ]
    for name, files in scenes:
        made.write(tmp_path / name.upper(), files)

    def changed(document, data):
        if not isinstance(document, dict | list) or not document or data.draw(st.booleans()):
            return data.draw(json_values)
        keys = list(document) if isinstance(document, dict) else range(len(document))
        key, copy = data.draw(st.sampled_from(keys)), document.copy()
        copy[key] = changed(document[key], data)
        return copy

    @settings(max_examples=120, derandomize=True, deadline=None, suppress_health_check=HealthCheck)
    @given(st.sampled_from(scenes), st.data())
    def read(scene, data):
        name, files = scene
        folder = made.write(tmp_path / name.upper(), {name: changed(files[name], data)})
        try:
            found = finding.find(Source([folder]))
            with parsing(name):
                extent = found.model.outline(found.files, found.roots[0]).extent
            Crawl(found.files, found.model).run(found.roots, Progress())
        except DataError as error:
            assert name in error.message
        else:
            assert extent is None or -181 < extent.west <= extent.east < 181

    read()
