"""Each documented limit, just past its value, on a live site whose memory is capped."""

import http.client
import json
import random
import resource
import tempfile
from pathlib import Path

import pytest
import requests

from tests.entities import town
from tests.support.live import PASSWORD, LiveSite, descendants
from tests.support.rasters import solid, write_raster
from tests.support.terrain import write_dem
from tests.support.wuhan import RED

# Guards against a stall or a runaway allocation, far above what any refusal needs.
SECONDS, SPARE_BYTES = 45, 1500 << 20
BODY_BYTES = 32 << 20


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    for date in ("20220101", "20240101"):
        write_raster(folder / f"dom/{date}.tif", solid(RED))
    with LiveSite(folder, QUERY_SECONDS=8) as site:
        for name, path in (
            ("town", town.write(folder / "town")),
            ("dom", folder / "dom"),
            ("dem", write_dem(folder / "dem.tif")),
        ):
            site.run("publish", path, "--name", name, "--public")
        supervisor = site.serve("--no-jobs")
        assert ask(site, **ENTITIES).ok
        site.pids = set(descendants(supervisor.pid))
        for pid in site.pids:
            mapped = int(Path(f"/proc/{pid}/statm").read_text().split()[0]) * resource.getpagesize()
            resource.prlimit(pid, resource.RLIMIT_AS, (mapped + SPARE_BYTES,) * 2)
        yield site
        assert site.pids <= set(descendants(supervisor.pid)), "a process died"


def ask(site, identifier="default", **body):
    text = json.dumps(body, separators=(",", ":"))
    url, headers = f"{site.services}/{identifier}", {"Accept-Language": "en"}
    return requests.post(url, text, headers=headers, timeout=SECONDS)


def numbered(count):
    return [str(number) for number in range(count)]


def line(vertices):
    return {"type": "LineString", "coordinates": [[114 + n / 1e6, 30] for n in range(vertices)]}


def triangles(count):
    surface = {"type": "MultiSurface", "boundaries": [[[0, 1, 2]]] * count}
    corners = [[114, 30, 0], [115, 30, 0], [114, 31, 0]]
    return {"type": "CityJSON", "vertices": corners, "CityObjects": {"a": {"geometry": [surface]}}}


def scribble(vertices):
    dice = random.Random(1)
    ring = [[114 + dice.random(), 30 + dice.random()] for _vertex in range(vertices)]
    return {"type": "Polygon", "coordinates": [ring]}


ENTITIES = {"service": "WGES", "request": "GetEntity"}
RELATIONS = {"service": "WGES", "request": "GetRelationData", "entityID": "R1"}
TILE = {"request": "GetTile", "tileMatrix": 1, "tileRow": 0, "tileCol": 1}
VECTOR = TILE | {"service": "WVTS", "layer": "town"}
PICTURE = TILE | {"service": "WMTS", "layer": "dom"}
RELIEF = PICTURE | {"layer": "dem", "style": "elevation"}
MAP = {"service": "WMS", "request": "GetMap", "version": "1.1.1", "layers": "dom", "width": 9}
MAP |= {"height": 9, "srs": "EPSG:4490", "bbox": "114,30,115,31", "format": "image/png"}
TERRAIN = {"service": "WTTS", "request": "GetTile", "col": 0, "row": 0}
TASKS = {"identifier": "DataDownloadService", "request": "QueryData"}
DETAIL = {"dataType": "002"}


def order(count=1, **members):
    task = {"downloadTaskName": "a", "downloadTaskDetails": [DETAIL], "downloadTaskRange": line(2)}
    return TASKS | {"request": "AddData", "downloadTasks": [task | members] * count}


LIMITS = {
    "expectCount": (10_000, lambda n: ENTITIES | {"expectCount": n}),
    "entityID": (10_000, lambda n: ENTITIES | {"entityID": numbered(n)}),
    "classID": (10_000, lambda n: ENTITIES | {"classID": numbered(n)}),
    "words": (20, lambda n: ENTITIES | {"globalSearch": " ".join(numbered(n))}),
    "text": (20_000, lambda n: ENTITIES | {"globalSearch": "1" * n}),
    "list": (2_000_000, lambda n: ENTITIES | {"entityID": (("a" * 999 + ",") * 2001)[:n]}),
    "vertices": (500_000, lambda n: ENTITIES | {"geometry": line(n)}),
    "distance": (2_000_000, lambda n: ENTITIES | {"geometry": line(2), "distance": n}),
    "filter length": (200_000, lambda n: ENTITIES | {"filter": f"name = '{'a' * (n - 9)}'"}),
    "filter operators": (2000, lambda n: ENTITIES | {"filter": "TRUE" + " OR TRUE" * n}),
    "filter values": (20_000, lambda n: ENTITIES | {"filter": f"height IN (1{',1' * (n - 4)})"}),
    "filter levels": (40, lambda n: ENTITIES | {"filter": "NOT (" * n + "TRUE" + ")" * n}),
    "filter nesting": (128, lambda n: ENTITIES | {"filter": "NOT " * n + "TRUE"}),
    "pattern": (1000, lambda n: ENTITIES | {"filter": f"name LIKE '{'%' * n}'"}),
    "starts": (1000, lambda n: RELATIONS | {"entityID": ["R1", *numbered(n - 1)]}),
    "depth": (100, lambda n: RELATIONS | {"depth": n}),
    "tile classes": (200, lambda n: VECTOR | {"classID": numbered(n)}),
    "tile name": (200, lambda n: VECTOR | {"entityName": "楼" * n}),
    "times": (100, lambda n: PICTURE | {"time": ",".join(["2024"] * n)}),
    "colours": (256, lambda n: RELIEF | {"colortable": ";".join(f"{v}:0,0,0" for v in range(n))}),
    "map layers": (32, lambda n: MAP | {"layers": ",".join(["dom"] * n)}),
    "map size": (4096, lambda n: MAP | {"width": n, "height": n}),
    "terrain level": (23, lambda n: TERRAIN | {"level": n}),
    "task page": (1000, lambda n: TASKS | {"expectCount": n}),
    "task name": (200, lambda n: order(downloadTaskName="名" * n)),
    "task description": (10_000, lambda n: order(downloadTaskDesc="名" * n)),
    "details": (100, lambda n: order(downloadTaskDetails=[DETAIL] * n)),
    "range": (500_000, lambda n: order(downloadTaskRange=line(n))),
}


@pytest.mark.databases
@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_holds_at_its_value(live, name):
    limit, request = LIMITS[name]
    within, past = (ask(live, **request(value)) for value in (limit, limit + 1))
    assert within.status_code == 200, within.text[:300]
    assert past.status_code == 400 and str(limit) in past.text, past.text[:300]


ZIGZAG = {"type": "LineString", "coordinates": [[-170, -80], [170, 80]] * 3000}
EXCESSES = {
    "typo in brackets": (lambda: ENTITIES | {"filter": "(" * 39 + "a="}, "ends too early"),
    "chain": (lambda: ENTITIES | {"filter": "a" + " -1" * 20_000 + ">0"}, "chained"),
    "likes": (lambda: ENTITIES | {"filter": "a" + " LIKE b" * 28_000}, "chained"),
    "sort keys": (lambda: ENTITIES | {"orderField": numbered(11)}, "10 values"),
    "tasks": (lambda: order(101), "100 members"),
    "triangles": (lambda: order(downloadTaskRange=triangles(1_000_000)), "500000 vertices"),
    "empty lists": (lambda: ENTITIES | {"geometry": [[]] * 10_000_000}, "arrays and objects"),
    "commas": (lambda: ENTITIES | {"outFields": "," * 1_999_999}, "100000 values"),
    "echo": (lambda: VECTOR | {"request": "GetCapabilities", "classID": "类" * 900}, "in a URL"),
    "crossings": (lambda: ENTITIES | {"geometry": scribble(20_000)}, "intricate|time limit"),
    "buffer": (lambda: ENTITIES | {"geometry": ZIGZAG, "distance": 9}, "intricate|time limit"),
}


@pytest.mark.parametrize("name", EXCESSES)
def test_an_excess_is_refused_with_its_cause(live, name):
    request, causes = EXCESSES[name]
    reply = ask(live, **request())
    assert reply.status_code == 400, reply.text[:300]
    assert any(cause in reply.json()["message"] for cause in causes.split("|")), reply.text[:300]
    assert ask(live, **ENTITIES, geometry=scribble(100)).ok


def announce(site, path, length, method="POST", **headers):
    """The status of a request that sends only the start of its body."""
    connection = http.client.HTTPConnection("127.0.0.1", site.port, timeout=SECONDS)
    headers |= {"Content-Type": "multipart/form-data; boundary=b", "Content-Length": str(length)}
    start = b'--b\r\nContent-Disposition: form-data; name="f"; filename="f"\r\n\r\n'
    try:
        connection.request(method, path, start, headers)
        return connection.getresponse().status
    finally:
        connection.close()


@pytest.mark.parametrize(
    "path",
    [
        "/admin/login/",
        "/admin/catalog/dataset/publish/",
        "/admin/entities/entity/add/",
        "/admin/downloads/downloadtask/add/",
        "/api/datasets/",
        "/api/datasets/1/files/a.tif",
        "/token/",
        "/i18n/setlang/",
        "/realscene/services/default",
    ],
)
def test_a_stranger_is_refused_before_a_large_body_is_read(live, path):
    assert announce(live, path, BODY_BYTES + 1, Cookie=f"csrftoken={'a' * 32}") == 413


def test_only_a_publisher_may_send_large_files_and_only_where_they_belong(live):
    assert announce(live, "/api/datasets/1/files/a.tif", 300 << 20, "PUT") == 401
    session = requests.Session()
    session.get(f"{live.url}/admin/login/")

    def post(path, files=None, **form):
        form["csrfmiddlewaretoken"] = session.cookies["csrftoken"]
        return session.post(live.url + path, form, files=files, allow_redirects=False)

    assert post("/admin/login/", username="admin", password=PASSWORD).status_code == 302
    cookie = "; ".join(f"{name}={value}" for name, value in session.cookies.items())
    assert announce(live, "/admin/catalog/service/add/", BODY_BYTES + 1, Cookie=cookie) == 413
    assert announce(live, "/admin/downloads/downloadtask/add/", 40 << 20, Cookie=cookie) == 413
    with tempfile.TemporaryFile() as file:
        file.truncate(40 << 20)
        sent = post("/admin/catalog/dataset/publish/", {"files": ("large.tif", file)})
    assert sent.status_code == 302 and "/types/" in sent.headers["Location"]


def test_a_form_is_bounded_and_read_whole(live):
    url = f"{live.services}/default?service=WGES&request=GetEntity"
    assert requests.post(url, "a&" * 10_001, timeout=SECONDS).status_code == 400
    names = ",".join(["'没有'"] * 15_000)
    reply = requests.post(url, {"filter": f"name IN ({names}, '太行山')"}, timeout=SECONDS)
    assert len(reply.json()["data"]["entityInfo"]) == 1
