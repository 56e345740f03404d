"""The real samples publish, and a crawl from each root reaches every file, byte for byte."""

import gzip
import zipfile

import pytest

from tests.support.needs import sample
from tests.tiles.scene import clients

PHILADELPHIA, MARBURG = (-75.612, 40.0425), (8.6765, 50.828)


def centre_of(layer):
    return layer.extent and pytest.approx(layer.extent.centre, abs=0.001)


@pytest.mark.parametrize(
    ("name", "centre"),
    [
        ("marburg_buildings", MARBURG),
        ("external_tilesets", PHILADELPHIA),
        ("composite", PHILADELPHIA),
        ("points_rgb", PHILADELPHIA),
        ("instanced_trees", PHILADELPHIA),
        ("multiple_contents", None),
        ("implicit_quadtree", None),
        ("tileset.3tz", PHILADELPHIA),
    ],
)
def test_3d_tiles(name, centre, publish, make_token, links, fetch):
    path = sample(f"3dtiles/{name}")
    if path.is_dir():
        expected = clients.files_in(path)
    else:
        with zipfile.ZipFile(path) as archive:
            expected = {n: archive.read(n) for n in archive.namelist() if not n.startswith("@")}
    layer = publish(path, public=False)["WSTS"]
    assert centre_of(layer) == centre
    assert len(layer.dataset.facts.warnings) == (centre is None)
    assert layer.dataset.data_type == ("007" if name == "points_rgb" else "006")

    token = make_token()
    found = clients.crawl_tileset(lambda url: fetch(url, Token=token), links(layer)["tileset"])
    assert clients.under("/3dtiles/", found) == expected
    # The KVP document repeats the token, and a client passes it on below that.
    found = clients.crawl_tileset(
        lambda url: fetch(url if "?" in url else f"{url}?token={token}"),
        links(layer, token)["capabilities"],
    )
    del expected["tileset.json"]
    assert clients.under("/3dtiles/", found) == expected


def test_slpk(publish, links, fetch):
    path = sample("i3s/DA12_subset.slpk")
    layer = publish(path)["WSTS"]
    assert centre_of(layer) == (-74.0114, 40.7125) and not layer.dataset.facts.warnings
    found = clients.crawl_i3s(fetch, links(layer)["i3s"] + "/layers/0")
    with zipfile.ZipFile(path) as archive:
        members = {n: archive.read(n) for n in archive.namelist() if n.endswith(".gz")}
    assert sorted(found.values()) == sorted(map(gzip.decompress, members.values()))
    for address, member, media_type in (
        ("nodes/3/geometries/1", "nodes/3/geometries/1.bin.gz", "application/octet-stream"),
        ("nodes/3/", "nodes/3/3dNodeIndexDocument.json.gz", "application/json"),
        ("nodes/3/shared", "nodes/3/shared/sharedResource.json.gz", "application/json"),
    ):
        reply = fetch(f"{links(layer)['i3s']}/layers/0/{address}", Accept_Encoding="gzip")
        assert (reply.data, reply["Content-Encoding"]) == (members[member], "gzip")
        assert reply["Content-Type"] == media_type


@pytest.mark.parametrize("inflate", [False, True])
def test_an_extracted_slpk_with_a_missing_member(inflate, publish, links, fetch, tmp_path):
    with zipfile.ZipFile(sample("i3s/DA12_subset.slpk")) as archive:
        archive.extractall(tmp_path / "建筑")
    (tmp_path / "建筑/nodes/7/geometries/1.bin.gz").unlink()
    expected = gzip.decompress((tmp_path / "建筑/nodes/7/geometries/0.bin.gz").read_bytes())
    for path in list(tmp_path.rglob("*.gz")) if inflate else ():
        path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))
        path.unlink()
    layer = publish(tmp_path)["WSTS"]
    (warning,) = layer.dataset.facts.warnings
    assert "nodes/7/geometries/1" in warning
    assert fetch(links(layer)["i3s"] + "/layers/0/nodes/7/geometries/0").data == expected


def test_i3s_laid_out_by_url(publish, links, fetch):
    path = sample("i3s/frankfurt_unpacked")
    layer = publish(path)["WSTS"]
    assert centre_of(layer) == (8.6765, 50.1084) and not layer.dataset.facts.warnings
    url = links(layer)["i3s"] + "/layers/0"
    stored = clients.files_in(path / "SceneServer/layers/0")
    expected = {name.rpartition("/")[0]: data for name, data in stored.items()}
    assert clients.crawl_i3s(fetch, url) == expected
    types = [fetch(f"{url}/nodes/1/textures/{n}")["Content-Type"] for n in (0, 1)]
    assert types == ["image/jpeg", "image/ktx2"]


def test_early_m3d(publish, links, fetch):
    path = sample("m3d/景观_建筑模型")
    layer = publish(path)["WSTS"]
    assert centre_of(layer) == (113.0008, 33.0008) and not layer.dataset.facts.warnings
    document = fetch(links(layer)["capabilities"]).json()
    assert document["dataName"] == "景观_建筑模型"
    found = clients.crawl_early_m3d(fetch, document["rootNode"]["uri"])
    stored, root = clients.files_in(path), "景观_建筑模型.mcj"
    stored[root] = stored[root].decode("gbk").encode()
    assert clients.under("/M3dServer/", found) == stored
