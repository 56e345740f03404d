import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import requests

from catalog import federation
from catalog.models import RemoteNode
from tests.support.live import LiveSite, wait_for
from tests.support.wuhan import RED, TILE, colour_of

TOKEN = "their-secret-token"
# As Annex A.1.2.2 spells it.
THEIRS = [
    {"id": "g", "type": "group", "name": "地理实体", "parentid": "ROOT", "status": 1},
    {
        "id": "l",
        "type": "datalayer",
        "name": "一张图",
        "parentid": "g",
        "createdate": "2023-12-01 00:00:00",
        "serviceType": "WMTS",
        "serviceAddress": f"http://maps.example/realscene/services/demo?token={TOKEN}",
        "boundingBox": [114, 30, 115, 31],
    },
]


@pytest.fixture
def other():
    """A node on loopback that answers with `other.answer(handler)` and notes what it is sent."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append((self.path, self.headers))
            server.answer(self)

        def send(self, body, status=200, **headers):
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(
                body if isinstance(body, bytes) else json.dumps({"data": body}).encode()
            )

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.asked = f"http://127.0.0.1:{server.server_port}", []
        server.answer = lambda handler: handler.send(THEIRS)
        server.handle_error = lambda *arguments: None
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def node(db, other):
    node = RemoteNode.objects.create(name="省级", url=other.url, token=TOKEN, public=True)
    federation.refresh(node)
    return node


def copied(get, **query):
    return [
        each
        for each in get("CatalogService", request="GetData", **query).json()["data"]
        if "node" in each
    ]


@pytest.mark.databases
def test_a_nodes_tree_appears_under_its_name_without_our_token(node, other, get):
    top, group, layer = copied(get)
    assert [each["name"] for each in (top, group, layer)] == ["省级", "地理实体", "一张图"]
    assert (top["parentId"], group["parentId"], layer["parentId"]) == (None, top["id"], group["id"])
    assert layer["serviceAddress"] == "http://maps.example/realscene/services/demo?token="
    assert (layer["boundingBox"], layer["stale"]) == ([114, 30, 115, 31], False)
    assert copied(get, directoryId=group["id"]) == [layer]
    assert copied(get, scope="local") == []
    ((path, headers),) = other.asked
    assert TOKEN not in path and headers["token"] == TOKEN


def test_what_a_token_fetched_is_not_listed_for_everyone(node, get, make_token):
    node.public = False
    node.save()
    assert (len(copied(get)), len(copied(get, token=make_token()))) == (0, 3)


@pytest.mark.parametrize("in_admin", [True, False])
def test_a_listing_does_not_outlive_the_token_that_fetched_it(
    node, other, get, superuser, monkeypatch, in_admin
):
    fetch = federation.fetch

    def slow(*arguments):
        monkeypatch.undo()
        body = fetch(*arguments)
        if in_admin:
            form = {"name": node.name, "url": node.url, "interval_minutes": 5, "forget_token": 1}
            superuser.post(f"/admin/catalog/remotenode/{node.pk}/change/", form)
        else:
            meanwhile = RemoteNode.objects.get()
            meanwhile.token = ""
            meanwhile.save(update_fields=["token"])
        return body

    monkeypatch.setattr(federation, "fetch", slow)
    federation.refresh(node)
    assert RemoteNode.objects.get().token == ""
    assert [each["name"] for each in copied(get)] == ["省级"]


def test_a_node_that_refuses_our_token_is_no_longer_listed(node, other, get):
    other.answer = lambda handler: handler.send(b"", 401)
    federation.refresh(node)
    assert [(each["name"], each["stale"]) for each in copied(get)] == [("省级", True)]


def drip(handler):
    for byte in b"HTTP/1.0 200 OK\r\nX-Slow: " + b"x" * 100:
        handler.wfile.write(bytes([byte]))
        time.sleep(0.05)


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (lambda handler: handler.send(b"", 502), "502"),
        (lambda handler: handler.send(b"", 302, Location="/elsewhere"), "redirects"),
        (lambda handler: handler.send(b"<html>"), "not valid JSON"),
        (lambda handler: handler.send({"not": "a list"}), "not a directory"),
        (lambda handler: handler.send(b" " * (3 << 20)), "larger than 2 MB"),
        (drip, "within 1 seconds"),
    ],
)
def test_a_failing_node_keeps_its_last_listing_marked_stale(
    node, other, get, monkeypatch, answer, reason
):
    monkeypatch.setattr(federation, "MAX_BYTES", 2 << 20)
    monkeypatch.setattr(federation, "FETCH_SECONDS", 1)
    other.answer = answer
    federation.refresh(node)
    assert reason in RemoteNode.objects.get().error
    assert [each["stale"] for each in copied(get)] == [True] * 3
    assert len(other.asked) == 2


@pytest.mark.databases
def test_a_nodes_bad_entries_do_no_harm(node, other, get):
    bad = [
        7,
        {"id": "a", "parentId": "b"},
        {"id": "b", "parentId": "a"},
        {
            "id": 1,
            "type": "datalayer",
            "name": "x\0\ud800",
            "serviceAddress": "javascript:alert(1)",
            "boundingBox": "no",
        },
    ]
    other.answer = lambda handler: handler.send(bad)
    federation.refresh(node)
    _top, layer = copied(get)
    assert (layer["name"], layer["serviceAddress"], layer["boundingBox"]) == ("x?", "", None)


def test_nodes_are_fetched_when_due(node, other):
    federation.refresh_due()
    assert len(other.asked) == 1
    RemoteNode.objects.update(tried_at="2020-01-01T00:00Z")
    federation.refresh_due()
    assert len(other.asked) == 2


def test_the_stored_token_is_never_shown_and_stays_with_its_host(node, other, superuser):
    page = f"/admin/catalog/remotenode/{node.pk}/change/"
    form = {"name": node.name, "interval_minutes": 5}
    assert TOKEN not in superuser.get(page).text
    superuser.post(page, {**form, "url": f"{other.url}/another/path"})
    assert RemoteNode.objects.get().token == TOKEN
    superuser.post(page, {**form, "url": other.url.replace("127.0.0.1", "localhost")})
    assert RemoteNode.objects.get().token == ""
    assert (
        "http://" in superuser.post(page, {**form, "url": "file:///data"}).context["errors"][0][0]
    )


def test_two_sites_list_each_other_once(site, tmp_path, red):
    (tmp_path / "second").mkdir()

    def listed(each):
        nodes = requests.get(f"{each.services}/CatalogService?request=GetData").json()["data"]
        return {(n["layer"], n.get("node")): n for n in nodes if n["type"] == "datalayer"}, len(
            nodes
        )

    with LiveSite(tmp_path / "second") as second:
        sites = {"east": site, "west": second}
        for name, each in sites.items():
            each.run("publish", red, "--name", name, "--public", "--types", "wmts")
            each.serve("--no-jobs")
        own = listed(site)[1]
        for each, name in ((site, "west"), (second, "east"), (site, "west")):
            values = {"url": sites[name].url, "tried_at": None}
            each.run("shell", "-c", f"RemoteNode.objects.update_or_create({values}, name={name!r})")
            wait_for(lambda each=each: len(listed(each)[0]) == 2)
        layers, count = listed(site)
        assert (set(layers), count) == ({("east", None), ("west", "west")}, 2 * own + 1)
        address = layers["west", "west"]["serviceAddress"]
        assert address.startswith(second.url)
        assert (
            colour_of(requests.get(f"{address.partition('?')[0]}/layers/west/tiles/{TILE}")) == RED
        )
