import json
import time

import pytest
from django.db import OperationalError

from catalog import snapshot
from catalog.models import DirectoryNode, Layer
from tests.support.wuhan import RED, colour_of, tile_path

CATALOG = "/realscene/services/CatalogService"


def layers_in(response):
    return [node for node in response.json()["data"] if node["type"] == "datalayer"]


def test_capabilities_have_table_7s_fields(get):
    document = get("CatalogService", request="GetCapabilities").json()
    assert (document["code"], document["success"], document["message"]) == (200, True, "执行成功")
    identification = document["data"]["serviceIdentification"]
    assert identification.keys() >= {
        "serviceIdentifier",
        "serviceDesc",
        "providerUnit",
        "contactInfo",
    }
    assert {
        each["operationName"]: each["operationUrl"]
        for each in document["data"]["operationsMetadata"]
    } == {
        name: f"http://testserver:80{CATALOG}?request={name}"
        for name in ("GetCapabilities", "GetData")
    }


@pytest.mark.databases
def test_get_data_lists_the_tree_with_table_10s_fields(get, publish, red):
    publish(red, "--types", "wmts", "--title", "红色", name="影像")
    nodes = get("CatalogService", request="GetData").json()["data"]
    (layer,) = [node for node in nodes if node["type"] == "datalayer"]
    assert (layer["name"], layer["serviceType"], layer["srs"], layer["status"]) == (
        "红色",
        "WMTS",
        "EPSG:4490",
        1,
    )
    west, south, east, north = layer["boundingBox"]
    assert west < 114.2116 < east < west + 0.01 and south < 30.5824 < north < south + 0.01
    assert get(layer["serviceAddress"].partition("/services/")[2]).status_code == 200

    top = get("CatalogService", request="GetData", directoryid="Root").json()["data"]
    assert top == [node for node in nodes if node["parentId"] is None]
    for asked in (layer["parentId"], layer["id"]):
        assert get("CatalogService", request="GetData", directoryId=asked).json()["data"] == [layer]
    assert get("CatalogService", request="GetData", directoryId="nothing").status_code == 404


def test_the_directory_hides_what_the_caller_may_not_see(get, publish, make_token, red):
    publish(red, "--types", "wmts", public=False)
    token, node = make_token(), DirectoryNode.objects.get(layer__isnull=False)
    assert layers_in(get("CatalogService", request="GetData")) == []
    assert get("CatalogService", request="GetData", directoryId=node.pk).status_code == 401
    assert get("CatalogService", request="GetData", token="wrong").status_code == 401

    (in_query,) = layers_in(get("CatalogService", request="GetData", token=token))
    (in_header,) = layers_in(get("CatalogService", {"token": token}, request="GetData"))
    assert token in in_query["serviceAddress"] and token not in in_header["serviceAddress"]


@pytest.mark.parametrize(
    "body",
    [
        {"data": json.dumps({"REQUEST": "getdata"}), "content_type": "application/json"},
        {"data": '{"request": "GetData"}', "content_type": "application/x-www-form-urlencoded"},
        {"data": "request=GetData", "content_type": "application/x-www-form-urlencoded"},
        {"data": {"request": "GetData"}},
        {
            "data": '{"request": "GetData", "备注": "中文"}'.encode("gbk"),
            "content_type": "application/json",
        },
    ],
)
def test_a_posted_body_is_merged_with_the_query(client, db, body):
    wanted = client.get(f"{CATALOG}?request=GetData&directoryId=root").json()
    assert client.post(f"{CATALOG}?directoryId=root", **body).json() == wanted


@pytest.mark.parametrize(
    ("method", "path", "status", "named"),
    [
        ("get", "CatalogService", 400, "request"),
        ("get", "CatalogService?request=Nothing", 400, "GetData"),
        ("get", "RealSceneService?request=GetTile&service=WFS", 400, "service"),
        ("get", "nowhere?request=GetValues", 404, "nowhere"),
        ("get", "RealSceneService/no/such/route", 404, "no/such/route"),
        ("put", "CatalogService?request=GetData", 405, "PUT"),
    ],
)
def test_an_error_is_an_envelope_that_names_its_cause(english, db, method, path, status, named):
    response = getattr(english, method)(f"/realscene/services/{path}")
    document = response.json()
    assert (response.status_code, document["code"], document["success"]) == (status, status, False)
    assert named in document["message"]
    assert (response["Access-Control-Allow-Origin"], response["Cache-Control"]) == ("*", "no-store")


def test_errors_are_chinese_unless_english_is_asked_for(client, db):
    assert client.get(CATALOG).json()["message"] == "缺少参数 request。"
    english = client.get(CATALOG, headers={"Accept-Language": "en-GB,zh;q=0.5"})
    assert english.json()["message"] == "Parameter request is required."


def test_a_body_past_the_limit_is_refused(client, db, settings):
    settings.MAX_BODY_BYTES = 1 << 20
    assert (
        client.post(CATALOG, b" " * (2 << 20), content_type="application/json").status_code == 413
    )


def test_a_preflight_needs_no_token(client):
    asked = {"Access-Control-Request-Headers": "token"}
    response = client.options(f"/realscene/services/{tile_path()}", headers=asked)
    assert (response.status_code, response["Access-Control-Allow-Headers"]) == (204, "token")


def test_an_etag_gives_304_but_only_to_who_may_see_the_tile(get, client, publish, make_token, red):
    publish(red, public=False)
    token = make_token()
    first = get(tile_path(), token=token)
    held = {"If-None-Match": first["ETag"]}
    assert "private" in first["Cache-Control"]
    assert get(tile_path(), held, token=token).status_code == 304
    assert get(tile_path(), held).status_code == 401
    head = client.head(f"/realscene/services/{tile_path()}", {"token": token})
    assert (head.content, int(head["Content-Length"])) == (b"", len(first.content))


def test_a_token_may_come_in_the_query_the_path_or_a_header(get, publish, make_token, red):
    publish(red, public=False)
    token = make_token()
    for response in (
        get(tile_path(), TOKEN=token),
        get(tile_path(service=f"RealSceneService/token/{token}")),
        get(tile_path(), {"token": token}),
        get(tile_path(), {"Authorization": f"Bearer {token}"}),
    ):
        assert colour_of(response) == RED


def test_a_service_offers_only_its_own_layers(get, publish, red):
    publish(red, "--service", "one", name="a")
    publish(red, "--service", "two", name="b")
    assert get(tile_path("a", "one")).status_code == 200
    assert get(tile_path("b", "one")).status_code == 404


def test_a_cached_tile_costs_no_query(
    get, publish, make_token, red, django_assert_num_queries, monkeypatch
):
    publish(red, public=False)
    token = make_token()
    get(tile_path(), token=token)
    monkeypatch.setattr(snapshot, "CHECK_SECONDS", 600)
    with django_assert_num_queries(0):
        assert colour_of(get(tile_path(), token=token)) == RED


def test_a_database_that_is_down_is_503(get, superuser, monkeypatch):
    def fail(*arguments, **keywords):
        raise OperationalError("connection refused")

    monkeypatch.setattr(Layer.objects, "get_queryset", fail)
    monkeypatch.setattr("catalog.models.CatalogState.current", fail)
    snapshot.expire()
    for response in (
        get("CatalogService", request="GetData"),
        superuser.get("/"),
        superuser.get("/readyz"),
    ):
        assert (response.status_code, response["Retry-After"]) == (503, "2")
    assert superuser.get("/healthz").status_code == 200


def test_addresses_follow_the_public_url_and_not_a_forged_header(get, settings):
    def address(**headers):
        document = get("CatalogService", headers, request="GetCapabilities").json()
        return document["data"]["operationsMetadata"][0]["operationUrl"]

    forwarded = {"X-Forwarded-Host": "maps.example", "X-Forwarded-Proto": "https"}
    assert address(**forwarded).startswith("http://testserver:80/")
    settings.TRUST_PROXY, settings.ALLOWED_HOSTS = True, ["*"]
    assert address(**forwarded).startswith("https://maps.example/realscene/")
    settings.PUBLIC_URL = "https://public.example/gis"
    assert address(**forwarded).startswith("https://public.example/gis/realscene/")


def test_a_repeated_request_is_still_checked(get, publish, make_token, red, settings, monkeypatch):
    publish(red, public=False)
    token = make_token("--expires", "2100-01-01")
    first, again = get(tile_path(), token=token), get(tile_path(), token=token)
    assert (again.content, again.headers) == (first.content, first.headers)

    settings.TOKEN_RATE = 2
    assert 429 in {get(tile_path(), token=token).status_code for _each in range(5)}
    settings.TOKEN_RATE = 0
    monkeypatch.setattr(time, "time", lambda: 5e9)
    assert get(tile_path(), token=token).status_code == 401


@pytest.mark.parametrize("query", [{}, {"request": "GetData"}, {"request": "a", "service": "b"}])
def test_a_service_that_does_not_exist_is_404_whatever_is_asked(get, query):
    reply = get("nosuch", **query)
    assert reply.status_code == 404 and "no service 'nosuch'" in reply.json()["message"]


def test_the_catalog_takes_its_parameters_as_headers(get):
    top = get("CatalogService", request="GetData", directoryId="root").json()["data"]
    for wanted in ("root", top[-1]["id"], "nothing"):
        by_header = get("CatalogService", {"directoryId": wanted, "request": "GetData"})
        assert (
            by_header.json() == get("CatalogService", request="GetData", directoryId=wanted).json()
        )


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("en", "ends too early"),
        ("zh", "不完整"),
        ("en;q=0", "不完整"),
        ("zh;q=0.5, en-GB", "early"),
    ],
)
def test_a_lane_answers_in_the_callers_language(transactional_db, get, header, words):
    query = {"service": "WGES", "request": "GetEntity", "filter": "a ="}
    assert words in get(headers={"Accept-Language": header}, **query).json()["message"]
