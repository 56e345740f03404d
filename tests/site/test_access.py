"""Every registered operation and route, as each kind of caller, with cold and warm caches."""

import json
import re
from urllib.parse import quote

import numpy as np
import pytest

from catalog import registry
from catalog.models import Token
from tests.entities import town
from tests.support.downloads import task_of
from tests.support.needs import sample
from tests.support.rasters import write_raster

DOWNLOADS = "DataDownloadService"
TILE = "tileMatrixSet=WebMercatorQuad&tileMatrix=14&tileCol=13389&tileRow=6728"
TOWN_TILE = "tileMatrix=14&tileCol=13393&tileRow=6730"
MAP = "layers=secret&crs=CRS:84&bbox=114.2,30.5,114.3,30.6&width=64&height=64&format=image/png"
WMTS = "wmts/secret/default/WebMercatorQuad/14/6728/13389"
AREA = {"type": "Polygon", "coordinates": [[[114, 30], [115, 30], [115, 31], [114, 31], [114, 30]]]}
TASK = task_of(AREA, {"dataType": "004", "name": "secret"})

# What follows /realscene/services/. Each reads protected data, so only the right token gets 200.
REFUSED = [
    "site?service=WGES&request=GetEntity&layer=secret-town",
    f"site?service=WGES&request=GetPolymorphicData&layer=secret-town&entityID={town.HOUSE}",
    "site?service=WGES&request=GetRelationData&layer=secret-town&entityID=R1",
    f"site?service=WMTS&request=GetTile&layer=secret&{TILE}",
    f"site?service=WMTS&request=GetFeatureInfo&layer=secret&{TILE}&i=1&j=1",
    "site?service=WMTS&request=GetLegendGraphic&layer=secret",
    f"site?service=WMS&request=GetMap&version=1.3.0&{MAP}",
    f"site?service=WMS&request=GetFeatureInfo&version=1.3.0&{MAP}&query_layers=secret&i=1&j=1",
    "site?service=WMS&request=GetLegendGraphic&layer=secret&format=image/png",
    "site?service=WVTS&request=GetCapabilities&layer=secret-town",
    f"site?service=WVTS&request=GetTile&layer=secret-town&{TILE}",
    "site?service=WSTS&request=GetCapabilities&layer=secret-tiles",
    "site?service=WSTS&request=GetTile&layer=secret-tiles&rootTile=.&tileData=tileset.json",
    "site?service=WTTS&request=GetCapabilities&layer=secret",
    "site?service=WTTS&request=GetTile&layer=secret&level=0&col=1&row=0",
    "site?service=WTTS&request=GetValues&layer=secret&x=114.211&y=30.582&type=slope",
    f"site/{WMTS}.png",
    f"site/{WMTS}/1/1.json",
    "site/layer.json?layer=secret",
    "site/layers/secret/tiles/14/13389/6728.png",
    "site/layers/secret/tilejson.json",
    "site/layers/secret/legend.png",
    "site/layers/secret/terrain",
    "site/layers/secret/terrain/layer.json",
    "site/layers/secret/terrain/0/1/0.terrain",
    "site/layers/secret-grids/tiles/0/0/0.grid.json",
    "site/layers/secret-town/tiles/14/13393/6730.mvt",
    "site/layers/secret-town/style.json",
    "site/layers/secret-tiles/3dtiles/tileset.json",
    "site/layers/secret-i3s/SceneServer/layers/0",
    "site/layers/secret-m3d/M3dServer",
    "site/layers/secret-s3m/s3m/city.scp",
    "site/layers/secret-s3m/rest/realspace/datas/secret-s3m/config",
    f"{DOWNLOADS}?request=AddData&downloadTasks={json.dumps([TASK])}",
    f"{DOWNLOADS}?request=GetData&downloadTaskId=TASK",
    f"{DOWNLOADS}?request=GetDataFile&downloadTaskUrl=LINK",
]
# These may answer anyone, but show the word only to the right token.
FILTERED = {
    "CatalogService?request=GetData": "secret",
    "site?service=WGES&request=GetEntity&entityName=太行": "太行山",
    "site?service=WMTS&request=GetCapabilities": "secret",
    "site?service=WMS&request=GetCapabilities": "secret",
    f"site?service=WVTS&request=GetTile&classID=230101&{TOWN_TILE}": "长安街",
    "site/wmts/1.0.0/WMTSCapabilities.xml": "secret",
    f"{DOWNLOADS}?request=QueryData": "某市数据下载",
}
# These hold no data, for any token.
OPEN = [
    "CatalogService?request=GetCapabilities",
    f"{DOWNLOADS}?request=GetCapabilities",
    "site?service=WGES&request=GetCapabilities",
]


def target_of(url):
    path, _mark, query = url.partition("?")
    identifier, _slash, rest = path.partition("/")
    if rest:
        return next(route for route in registry.routes if route.pattern.fullmatch(rest))
    asked = dict(pair.split("=", 1) for pair in query.split("&"))
    return registry.operations[asked.get("service", identifier).lower(), asked["request"].lower()]


def test_the_tables_hold_every_operation_and_route():
    tried = [target_of(url) for url in (*REFUSED, *FILTERED, *OPEN)]
    registered = (*registry.operations.values(), *registry.routes)
    assert [target for target in registered if target not in tried] == []


@pytest.fixture
def tokens(publish, make_token, command, red, tmp_path):
    (tmp_path / "s3m").mkdir()
    place = {
        "position": {"x": 114.3, "y": 30.5, "z": 0},
        "geoBounds": {"left": 114, "right": 115, "bottom": 30, "top": 31},
    }
    (tmp_path / "s3m/city.scp").write_text(
        json.dumps({"version": 3.01, "tiles": [{"url": "./a.s3mb"}], **place})
    )
    (tmp_path / "s3m/a.s3mb").write_bytes(b"tile")
    heights = np.arange(90_000, dtype="float32").reshape(300, 300) / 1000
    sources = {
        "secret": [write_raster(tmp_path / "dem.tif", heights), "--data-type", "dem"],
        "secret-town": [town.write(tmp_path / "town"), "--types", "wges,wvts"],
        "secret-grids": [sample("mbtiles/geography-class-png.mbtiles")],
        "secret-tiles": [sample("3dtiles/points_rgb")],
        "secret-i3s": [sample("i3s/DA12_subset.slpk")],
        "secret-m3d": [sample("m3d/景观_建筑模型")],
        "secret-s3m": [tmp_path / "s3m"],
        "other": [red],
    }
    for name, arguments in sources.items():
        publish(*arguments, "--service", "site", name=name, public=False)
    made = {
        "anonymous": "",
        "wrong": "00000000-0000-0000-0000-000000000000",
        "expired": make_token("--expires", "2020-01-01"),
        "revoked": make_token(),
        "other layer": make_token("--layer", "other", user="neighbour"),
        "right": make_token(),
    }
    command("token", "revoke", made["revoked"])
    return made


@pytest.fixture
def filled(tokens, client, run_jobs):
    """Puts a finished download task's id and link into a URL of the tables."""
    body = {"request": "AddData", "downloadTasks": [TASK], "token": tokens["right"]}
    added = client.post(f"/realscene/services/{DOWNLOADS}", body, "application/json").json()
    run_jobs()
    task = added["data"]["downloadTaskId"]
    query = {"request": "GetData", "downloadTaskId": task, "token": tokens["right"]}
    status = client.get(f"/realscene/services/{DOWNLOADS}", query).json()["data"]["downloadTask"]
    link = quote(status["downloadTaskUrl"].replace(tokens["right"], ""), safe="")
    return lambda url: url.replace("=TASK", f"={task}").replace("=LINK", f"={link}")


@pytest.mark.databases
def test_only_the_right_token_reads_protected_data(tokens, filled, client):
    def ask(url, token):
        """In the query and in a header; returns the statuses and all that was said."""
        url = f"/realscene/services/{filled(url)}"
        replies = (
            client.get(f"{url}{'&' if '?' in url else '?'}token={token}"),
            client.get(url, headers={"Authorization": f"Bearer {token}"}),
        )
        said = b"".join(reply.getvalue() for reply in replies).decode(errors="replace")
        return {reply.status_code for reply in replies}, said

    faults = []
    # The right token comes last, and so warms every cache for the second round.
    for name, token in [*tokens.items()] * 2:
        refusal = {403} if name == "other layer" else {401}
        for url in REFUSED:
            statuses, said = ask(url, token)
            if statuses != ({200} if name == "right" else refusal):
                faults.append((name, url, statuses, said[:200]))
        for url in (*FILTERED, *OPEN):
            statuses, said = ask(url, token)
            shown = FILTERED.get(url, "secret") in said
            if name == "right" and (statuses != {200} or (url in FILTERED and not shown)):
                faults.append((name, url, statuses, said[:200]))
            if name != "right" and (shown or statuses - {200} - refusal):
                faults.append((name, url, statuses, said[:200]))

    Token.objects.get(prefix=tokens["right"][:6]).delete()
    faults += [("deleted", url) for url in REFUSED if ask(url, tokens["right"])[0] != {401}]
    assert not faults, "\n".join(map(str, faults))


ODD_VALUES = [
    "",
    "-1",
    "1e400",
    "9" * 30,
    "nan",
    "%00",
    "%FF%FE",
    "'%22<>%25",
    "..%2F..",
    "[]",
    "{}",
    "٣",
    "²",
]


@pytest.mark.databases
def test_no_odd_value_of_any_parameter_is_a_server_error(tokens, filled, client):
    failed = []
    for url in (*REFUSED, *FILTERED):
        url = filled(url)
        for part in re.finditer(r"(?<=[=/])[^&/?]+", url):
            for value in ODD_VALUES:
                odd = f"/realscene/services/{url[: part.start()]}{value}{url[part.end() :]}"
                if client.get(odd, headers={"token": tokens["right"]}).status_code >= 500:
                    failed.append(odd)
    assert not failed, "\n".join(failed)
