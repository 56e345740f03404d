"""Sites that earlier releases stored still open, whole. Their files are never rewritten."""

import json
import shutil

import mapbox_vector_tile
import pytest
import requests

from tests.entities.town import HOUSE
from tests.georeference import marker
from tests.site.stored.record import ANOMALY, HEIGHT, HERE
from tests.support.downloads import LiveDownloads, unpack
from tests.support.live import PASSWORD, LiveSite
from tests.support.terrain import DecodedTile, tile_at
from tests.support.wuhan import BLUE, RED, colour_of, tile_path

FORMATS = sorted(path.name for path in HERE.glob("format-*"))


def check_site(site, stored, folder):
    keys = json.loads((stored / "keys.json").read_text())
    site.serve("--no-jobs")

    def get(path="RealSceneService", **query):
        reply = requests.get(f"{site.services}/{path}", query, headers={"token": keys["token"]})
        assert reply.ok, reply.text
        return reply

    layers = "RealSceneService/layers"
    assert requests.get(f"{site.services}/{tile_path('影像')}").status_code == 401
    number = int(stored.name.removeprefix("format-"))
    has_saved_system, has_negative = number >= 4, number >= 5
    listed = requests.get(f"{site.url}/api/layers/", auth=("admin", PASSWORD)).json()
    assert listed["count"] == 15 + has_saved_system + has_negative
    assert "两期影像" in get("CatalogService", request="GetData").text
    assert colour_of(get(tile_path("影像", "survey"))) == BLUE
    assert colour_of(get(tile_path("影像", "survey"), time="2022")) == RED
    assert colour_of(get(f"{layers}/world/tiles/0/0/0.png")) == RED

    place = {"x": 114.219, "y": 30.577, "type": "elevation"}
    assert get(request="GetValues", layer="dem", **place).json()["data"]["value"] == HEIGHT
    tile = tile_at(16, place["x"], place["y"])
    content = get("{}/dem/terrain/{}/{}/{}.terrain".format(layers, *tile)).content
    assert DecodedTile(content, *tile).heights == pytest.approx(HEIGHT)
    assert get(f"{layers}/points/terrain/layer.json").json()["maxzoom"] > 12

    wges = {"service": "WGES", "request": "GetEntity", "entityProperties": True}
    for query in ({"globalSearch": "长安街"}, {"bbox": "114.3004,30.5504,114.3006,30.5506"}):
        (entity,) = get(**wges, **query).json()["data"]["entityInfo"]
        assert entity["entityProperties"].items() > {"entityID": HOUSE, "height": 30.5}.items()
    related = get(service="WGES", request="GetRelationData", entityID="R2", depth=1).json()
    assert {each["entityInfo"]["entityID"] for each in related["data"]["relationList"]} == {
        "R1",
        "R3",
    }
    drawn = mapbox_vector_tile.decode(get(f"{layers}/town/tiles/14/13393/6730.mvt").content)
    assert HOUSE in {each["properties"]["entityID"] for each in drawn["town"]["features"]}

    wsts = {"service": "WSTS", "request": "GetTile"}
    assert HOUSE.encode() in get(**wsts, layer="town", entityId=HOUSE).content
    assert b"road-1" in get(**wsts, layer="scene", entityId="road-1").content
    for name in ("mesh", "points"):
        root = get(f"{layers}/{name}/3dtiles/tileset.json").json()["root"]
        assert get(f"{layers}/{name}/3dtiles/{root['content']['uri']}").content[:4] == b"glTF"

    if has_saved_system:
        x, y = marker.truly()
        for place in ({"x": x, "y": y}, {"x": marker.EAST, "y": marker.NORTH, "crs": "成都80"}):
            found = get(request="GetValues", layer="old", type="elevation", **place).json()["data"]
            assert (found["value"], found["heightDatum"]) == (marker.GROUND + marker.TALL, "1985")
        tile = tile_at(17, x, y)
        content = get("{}/old/terrain/{}/{}/{}.terrain".format(layers, *tile)).content
        highest = DecodedTile(content, *tile).heights.max()
        assert highest == pytest.approx(marker.GROUND + marker.TALL + ANOMALY, abs=0.05)

    if has_negative:
        assert colour_of(get(tile_path("scan")))[:3] == (70, 70, 70)

    task = LiveDownloads(site.services, token=keys["token"]).status(keys["task"])
    assert unpack(requests.get(task["fileUrl"]).content, folder / "package")[0]["files"]


@pytest.mark.parametrize("name", FORMATS)
def test_a_data_directory_opens(name, tmp_path):
    shutil.unpack_archive(HERE / name / "data.zip", tmp_path / "data")
    with LiveSite(tmp_path, "") as site:
        check_site(site, HERE / name, tmp_path)


@pytest.mark.databases
@pytest.mark.parametrize("name", FORMATS)
def test_a_backup_restores(name, site, tmp_path):
    site.run("restore", HERE / name / "backup.zip")
    check_site(site, HERE / name, tmp_path)
