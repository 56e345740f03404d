"""How stored files go out, and that nothing else does."""

import gzip
import random
import zipfile
from urllib.parse import quote

import pytest

from realscene_core.files import size_of
from tests.tiles.scene import made

SMALL, LARGE = 3000, 3 << 20


@pytest.fixture
def imports(settings, tmp_path):
    settings.IMPORT_DIRS = [tmp_path]
    return tmp_path


@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.parametrize("packing", ["folder", "stored.zip", "deflated.zip", "deflated.3tz"])
def test_ranges_and_validators(packing, size, imports, publish, links, fetch, client):
    content = b"data" + random.Random(1).randbytes(size - 4)
    files = {"tileset.json": made.tileset(made.tile("a.b3dm")), "a.b3dm": content}
    path = made.write(imports / "folder", files)
    if packing != "folder":
        method = zipfile.ZIP_STORED if "stored" in packing else zipfile.ZIP_DEFLATED
        path = made.packed(path, imports / packing, method, prefix="成果/")
    layer = publish(path)["WSTS"]
    if size == LARGE:
        copied = sum(map(size_of, layer.dataset.folders)) > size
        assert copied == ("deflated" in packing)
    url = links(layer)["tileset"].replace("tileset.json", "a.b3dm")
    whole = fetch(url)
    assert (whole.data, whole["Accept-Ranges"]) == (content, "bytes")
    assert client.head(url)["Content-Length"] == whole["Content-Length"] == str(size)
    assert fetch(url, If_None_Match=whole["ETag"]).status_code == 304
    for asked, start, end in (("0-0", 0, 1), ("500-", 500, size), ("-20", size - 20, size)):
        part = fetch(url, Range=f"bytes={asked}", If_Range=whole["ETag"])
        assert (part.status_code, part.data) == (206, content[start:end])
        assert part["Content-Range"] == f"bytes {start}-{end - 1}/{size}"
    assert fetch(url, Range=f"bytes={size}-").status_code == 416
    assert fetch(url, Range="bytes=0-9", If_Range='"stale"').data == content


@pytest.mark.parametrize("size", [SMALL, LARGE])
def test_gzip_under_a_plain_name(size, scene, links, fetch):
    content = b"data" + random.Random(1).randbytes(size)
    root = made.encoded(made.tileset(made.tile("a.b3dm")))
    files = {"tileset.json": gzip.compress(root), "a.b3dm": gzip.compress(content, 1)}
    layer = scene(files)
    assert fetch(links(layer)["tileset"]).data == root
    url = links(layer)["tileset"].replace("tileset.json", "a.b3dm")
    labelled, plain = fetch(url, Accept_Encoding="gzip, br"), fetch(url)
    assert (labelled.data, labelled["Content-Encoding"]) == (files["a.b3dm"], "gzip")
    assert plain.data == content and "Content-Encoding" not in plain
    assert plain["ETag"] != labelled["ETag"] and "Accept-Encoding" in plain["Vary"]
    part = fetch(url, Accept_Encoding="gzip", Range="bytes=4-9")
    assert part.data == content[4:10] and "Content-Encoding" not in part


def test_names_are_decoded_once(scene, links, fetch):
    names = ["Tile_+000_+005/东 区.b3dm", "a%20b.b3dm", "a b.b3dm"]
    files = {name: made.b3dm(name=[name]) for name in names}
    layer = scene({"tileset.json": made.tileset(*(made.tile(quote(n)) for n in names)), **files})
    assert not layer.dataset.facts.warnings
    top = links(layer)["tileset"].removesuffix("tileset.json")
    children = fetch(links(layer)["capabilities"]).json()["root"]["children"]
    for name, child in zip(names, children, strict=True):
        for url in (top + quote(name), top + quote(name, safe="/+"), child["content"]["uri"]):
            assert fetch(url).data == files[name]


def test_new_data_is_served_at_once(scene, links, fetch):
    url = links(scene(made.town()))["tileset"].replace("tileset.json", "2/012.b3dm")
    before = fetch(url)
    scene(made.town() | {"2/012.b3dm": made.b3dm(new=[1])}, "--replace")
    after = fetch(url, If_None_Match=before["ETag"])
    assert after.data == made.b3dm(new=[1])


def test_a_page_among_the_files_is_not_served_as_one(scene, links, fetch):
    layer = scene(made.town() | {"App/index.html": b"<script></script>", "logo.svg": b"<svg/>"})
    for name in ("App/index.html", "logo.svg"):
        reply = fetch(links(layer)["tileset"].replace("tileset.json", name))
        assert reply["Content-Type"] == "application/octet-stream"


def test_nothing_outside_the_dataset_is_served(imports, scene, links, fetch, get):
    secret = made.write(imports, {"secret.b3dm": b"secret"}) / "secret.b3dm"
    (imports / "test").mkdir()
    (imports / "test/link.b3dm").symlink_to(secret)
    outside = ["../secret.b3dm", "..\\secret.b3dm", "%2e%2e/secret.b3dm", str(secret), "link.b3dm"]
    root = made.tileset(*map(made.tile, [*outside, "later.b3dm"]))
    layer = scene({"tileset.json": root, "later.b3dm": made.b3dm(name=["data" * 300_000])})
    assert layer.dataset.facts.warnings[0].startswith("5 references are broken")
    top = links(layer)["tileset"].removesuffix("tileset.json")
    assert fetch(top + "later.b3dm").status_code == 200
    (imports / "test/later.b3dm").unlink()
    (imports / "test/later.b3dm").symlink_to(secret)
    for name in (*outside, "later.b3dm", "../files.sqlite", "files.sqlite"):
        assert fetch(top + quote(name, safe="%")).status_code == 404
        for folder, tile in ((".", name), ("..", name), (str(imports), "secret")):
            reply = get(service="WSTS", request="GetTile", rootTile=folder, tileData=tile)
            assert reply.status_code == 404
    assert b"secret" not in fetch(links(layer)["capabilities"]).data


@pytest.mark.parametrize(
    ("header", "is_gzip"),
    [("gzip;q=0", False), ("br, GZIP; q=0.1", True), ("*", True), ("*, gzip;q=0.0", False)],
)
def test_gzip_goes_only_to_those_who_accept_it(scene, links, fetch, header, is_gzip):
    root = made.encoded(made.tileset(made.tile("a.b3dm")))
    layer = scene({"tileset.json": gzip.compress(root), "a.b3dm": b"data"})
    reply = fetch(links(layer)["tileset"], Accept_Encoding=header)
    assert reply.has_header("Content-Encoding") == is_gzip
    assert (gzip.decompress(reply.data) if is_gzip else reply.data) == root


@pytest.mark.parametrize("padding", [0, 3 << 20])
@pytest.mark.parametrize("stored", [bytes, gzip.compress])
def test_any_json_in_gbk_goes_out_as_utf8(scene, links, fetch, stored, padding):
    files = made.s3m(2)
    descriptor = files["城区.scp"] | {"padding": " " * padding}
    layer = scene(files | {"城区.scp": stored(made.encoded(descriptor, "gbk"))})
    reply = fetch(links(layer)["s3m"], Accept_Encoding="gzip")
    assert reply.data == made.encoded(descriptor)


def test_glb_is_bytes_over_kvp_and_a_model_on_its_path(scene, get):
    scene({"tileset.json": made.tileset(made.tile("a.glb")), "a.glb": made.glb()})
    by_table = get(service="WSTS", request="GetTile", rootTile=".", tileData="a")
    assert (by_table["Content-Type"], by_table.content) == ("application/octet-stream", made.glb())
    assert get("default/layers/test/3dtiles/a.glb")["Content-Type"] == "model/gltf-binary"
