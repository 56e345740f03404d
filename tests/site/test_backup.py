import zipfile

import pytest
import requests

from tests.entities import town
from tests.support.live import PASSWORD, LiveSite
from tests.support.rasters import solid, write_raster
from tests.support.wuhan import RED, tile_path

READS = [
    tile_path(),
    "CatalogService?request=GetData",
    "RealSceneService?service=WGES&request=GetEntity&entityName=长安街&entityProperties=true",
    "RealSceneService?service=WGES&request=GetEntity&filter=serial=9007199254740993",
    "RealSceneService?service=WGES&request=GetRelationData&entityID=R1",
    "RealSceneService/layers/town/tiles/14/13393/6730.mvt",
]


def read_all(site, token):
    replies = [requests.get(f"{site.services}/{path}", headers={"token": token}) for path in READS]
    assert all(reply.ok and reply.content for reply in replies), [
        reply.text[:200] for reply in replies
    ]
    return [reply.content.replace(site.url.encode(), b"") for reply in replies]


@pytest.fixture(scope="module")
def backed_up(tmp_path_factory):
    """A running embedded site, its backup, and what it answered."""
    folder = tmp_path_factory.mktemp("original")
    with LiveSite(folder, "") as site:
        site.run("publish", write_raster(folder / "红.tif", solid(RED)), "--name", "test")
        site.run("publish", town.write(folder / "town"), "--name", "town", "--types", "wges,wvts")
        site.token = site.run("token", "create", "reader").stdout.strip()
        site.serve("--no-jobs")
        site.answers, site.archive = read_all(site, site.token), folder / "site.zip"
        site.run("backup", site.archive)
    (folder / "data").rename(folder / "gone")
    return site


@pytest.mark.databases
def test_a_backup_restores_to_a_site_that_answers_alike(backed_up, site, tmp_path):
    """On PostgreSQL this moves the embedded site there; then that site is backed up in turn."""
    assert backed_up.archive.stat().st_mode & 0o077 == 0
    site.run("restore", backed_up.archive)
    site.run("token", "create", "newcomer")
    site.run("backup", tmp_path / "again.zip")
    assert "in use" in site.run("restore", backed_up.archive, check=False).stderr

    (tmp_path / "third").mkdir()
    with LiveSite(tmp_path / "third", ADMIN_PASSWORD="another") as third:
        third.run("restore", tmp_path / "again.zip")
        third.serve("--no-jobs")
        assert read_all(third, backed_up.token) == backed_up.answers
        assert (
            requests.get(f"{third.url}/api/tokens/", auth=("admin", PASSWORD)).json()["count"] == 2
        )


def test_a_damaged_backup_is_refused_and_a_good_one_still_restores(backed_up, site, tmp_path):
    content = bytearray(backed_up.archive.read_bytes())
    with zipfile.ZipFile(backed_up.archive) as archive:
        content[archive.getinfo("tables/entities.entity.jsonl").header_offset + 120] ^= 0xFF
    (tmp_path / "damaged.zip").write_bytes(content)
    refused = site.run("restore", tmp_path / "damaged.zip", check=False)
    assert "damaged" in refused.stderr and "Traceback" not in refused.stderr
    assert "restored" in site.run("restore", backed_up.archive).stdout
