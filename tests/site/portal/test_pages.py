import io
import json
import shlex
from urllib.parse import quote

import pytest
from django.contrib.auth.models import User
from hypothesis import HealthCheck, given
from hypothesis import settings as examples
from hypothesis import strategies as st
from lxml import html
from PIL import Image

from catalog import directory
from catalog.models import Layer, Token
from tests.support.rasters import solid, write_raster

MARKUP = "<script>alert(1)</script>测试"


@pytest.fixture
def layers(publish, tmp_path):
    """A public layer and a private one at the same place."""
    red = write_raster(tmp_path / "red.tif", solid((200, 0, 0)))
    publish(red, "--title", "Harbour 港口", "--abstract", "Flown in May", name="open")
    publish(red, name="secret", public=False)


def page(client, url, status=200, language="en"):
    response = client.get(url, headers={"Accept-Language": language})
    assert response.status_code == status
    return html.fromstring(response.content)


def titles(client, query=""):
    return [each.text_content() for each in page(client, f"/{query}").xpath("//article/h2")]


def viewer(document):
    return json.loads(document.get_element_by_id("viewer-settings").text)


def test_an_empty_site_says_what_to_do(client, db):
    assert "There is no data to show yet" in page(client, "/").text_content()


def test_a_name_has_one_card_for_all_its_service_types(client, layers):
    (card,) = page(client, "/").xpath("//article")
    assert [tag.text for tag in card.find_class("tag")] == ["WMTS", "WMS"]
    assert card.xpath(".//a/@href") == ["/layers/open/"]


@pytest.mark.parametrize(
    ("query", "count"), [("港", 1), ("harbour MAY", 1), ("wms", 1), ("正射", 1), ("harbour x", 0)]
)
def test_search_wants_every_word(client, layers, query, count):
    assert len(titles(client, f"?q={quote(query)}")) == count


def test_groups_narrow_the_cards_and_pages_split_them(client, layers, monkeypatch, admin_user):
    monkeypatch.setattr("realscene_site.portal.views.CARDS_PER_PAGE", 1)
    client.force_login(admin_user)
    node = Layer.objects.get(name="secret", service_type="WMTS").nodes.get()
    assert titles(client) + titles(client, "?page=2") == ["Harbour 港口", "secret"]
    node.parent = directory.default_group("001")
    node.save()
    assert titles(client, f"?group={node.parent_id}") == ["secret"]


def test_a_private_layer_leaves_no_trace_for_anonymous_visitors(client, layers):
    for url in ("/", "/layers/open/", "/layers/open/preview/"):
        assert b"secret" not in client.get(url).content
    for tail in ("", "preview/", "thumbnail"):
        assert client.get(f"/layers/secret/{tail}").status_code == 404


def test_signing_in_shows_private_layers_only_with_the_right(client, layers, admin_user):
    client.force_login(User.objects.create_user("clerk", is_staff=True))
    assert titles(client) == ["Harbour 港口"]
    client.force_login(admin_user)
    document = page(client, "/layers/secret/")
    (own,) = (each for each in viewer(document)["layers"] if each.get("main"))
    client.logout()
    assert client.get(own["pictures"]).status_code == 200
    copied = " ".join(document.xpath("//code/text()"))
    assert "token=YOUR_TOKEN" in copied
    assert viewer(document)["token"] not in copied


def test_a_pasted_token_opens_its_layers_until_it_is_revoked(client, layers, make_token):
    token = make_token("--layer", "secret")
    response = client.post("/token/", {"token": f" {token}\n", "next": "/layers/secret/"})
    assert response["Location"] == "/layers/secret/"
    assert response.cookies["realscene_token"]["httponly"]
    assert f"token={token}" in " ".join(page(client, "/layers/secret/").xpath("//code/text()"))
    assert "private" in client.get("/")["Cache-Control"]
    record = Token.objects.get()
    record.revoked = True
    record.save()
    assert "expired or was revoked" in page(client, "/layers/secret/", 404).text_content()
    assert client.post("/token/", {"token": ""}).cookies["realscene_token"]["max-age"] == 0


def test_a_wrong_token_is_refused_and_the_way_back_stays_on_the_site(client, layers, make_token):
    response = client.post("/token/", {"token": "wrong"}, headers={"Accept-Language": "en"})
    assert b"unknown, expired or revoked" in response.content
    assert "realscene_token" not in response.cookies
    for elsewhere in ("//example.invalid/", "https://example.invalid/", "admin:index"):
        assert client.post("/token/", {"token": "", "next": elsewhere})["Location"] == "/"


def test_only_the_bare_preview_may_be_framed(client, layers):
    assert client.get("/layers/open/preview/")["X-Frame-Options"] == "SAMEORIGIN"
    assert client.get("/layers/open/")["X-Frame-Options"] == "DENY"


def test_pages_name_the_cdn_until_the_viewers_are_installed(client, layers, settings):
    settings.ASSETS_CDN = "https://mirror.invalid/npm"
    response = client.get("/layers/open/")
    libraries = viewer(html.fromstring(response.content))["libraries"]
    assert libraries["cesium"]["base"].startswith("https://mirror.invalid/npm/cesium@")
    assert "https://mirror.invalid" in response["Content-Security-Policy"]


def test_facts_follow_the_readers_language_not_the_publishers(client, publish, settings, tmp_path):
    settings.CONSOLE_LANGUAGE = "zh-hans"
    publish(write_raster(tmp_path / "a.tif", solid((1, 2, 3))))
    assert "Resolution" in page(client, "/layers/test/").xpath("//dt/text()")
    assert "分辨率" in page(client, "/layers/test/", language="zh-CN").xpath("//dt/text()")


def test_a_map_of_the_world_is_offered_but_not_shown_unasked(client, layers, publish, tmp_path):
    publish(write_raster(tmp_path / "near.tif", solid((1, 2, 3))), name="near")
    world = write_raster(tmp_path / "w.tif", solid((1, 2, 3), 160), "EPSG:4326", 0, 80, 1)
    publish(world, name="world")
    others = [each for each in viewer(page(client, "/layers/open/"))["layers"] if "alike" in each]
    assert {each["name"]: each["alike"] for each in others} == {"near": True, "world": False}


def test_markup_in_titles_and_searches_stays_text(client, publish, tmp_path):
    name = "it's $(测试) `x`"
    file = write_raster(tmp_path / "a.tif", solid((1, 2, 3)))
    publish(file, "--title", MARKUP, "--abstract", MARKUP, "--provider", MARKUP, name=name)
    own = f"/layers/{quote(name)}/"
    for url in ("/", f"/?q={quote(MARKUP)}", own, f"{own}preview/"):
        assert b"<script>alert" not in client.get(url).content
        assert MARKUP in page(client, url).text_content()
    commands = page(client, own).xpath("//*[@id='snippet-curl']//code/text()")[0]
    addresses = [word for word in shlex.split(commands, comments=True) if "://" in word]
    assert [client.get(address).status_code for address in addresses] == [200, 200]


def test_other_nodes_entries_are_links(client, db, monkeypatch):
    def entry(name, address):
        shared = {"type": "datalayer", "parentId": None, "node": "省节点", "stale": True}
        return {
            "id": name,
            "name": name,
            "serviceType": "WMTS",
            "serviceAddress": address,
            **shared,
        }

    theirs = [entry("far", "https://node.invalid/a?b=1"), entry("odd", "javascript:alert(1)")]
    monkeypatch.setattr(directory, "extensions", [lambda snapshot, caller: theirs])
    far, odd = page(client, "/").xpath("//article")
    assert far.xpath(".//a/@href") == ["https://node.invalid/a?b=1"]
    assert "Served by 省节点" in far.text_content()
    assert "Node not answering" in far.text_content()
    assert odd.xpath(".//a") == []


def test_a_layer_that_may_not_be_downloaded_offers_no_download(client, layers):
    assert viewer(page(client, "/layers/open/"))["layers"][0]["downloads"]
    for layer in Layer.objects.filter(name="open"):
        layer.downloadable = False
        layer.save()
    assert viewer(page(client, "/layers/open/"))["layers"][0]["downloads"] == []


def test_a_thumbnail_is_kept_until_the_layer_changes(client, layers, publish, tmp_path, settings):
    def middle(response):
        picture = Image.open(io.BytesIO(response.content))
        return picture.getpixel((picture.width // 2, picture.height // 2))[:3]

    first = client.get("/layers/open/thumbnail")
    assert middle(first) == pytest.approx((200, 0, 0), abs=6)
    assert [path.read_bytes() for path in settings.CACHE_DIR.rglob("thumbnail.*")].count(
        first.content
    )
    held = {"If-None-Match": first["ETag"]}
    assert client.get("/layers/open/thumbnail", headers=held).status_code == 304
    publish(write_raster(tmp_path / "blue.tif", solid((0, 0, 200))), "--replace", name="open")
    second = client.get("/layers/open/thumbnail", headers=held)
    assert middle(second) == pytest.approx((0, 0, 200), abs=6)


def test_the_admin_gets_thumbnails_of_withdrawn_layers(client, admin_client, layers):
    for layer in Layer.objects.filter(name="open"):
        layer.published = False
        layer.save()
    assert client.get("/layers/open/thumbnail").status_code == 404
    assert admin_client.get("/layers/open/thumbnail").status_code == 200


@examples(derandomize=True, max_examples=25, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.text(max_size=30) | st.sampled_from(["\0", "/\n", "-1", "9" * 5000, "preview.1.", "/\\"]))
def test_no_input_gives_a_server_error(admin_client, layers, text):
    responses = [
        admin_client.get("/", {"q": text, "group": text, "page": text}),
        admin_client.get(f"/layers/{quote(text)}/thumbnail"),
        admin_client.get(f"/layers/{quote(text)}/"),
        admin_client.get(f"/assets/{quote(text)}"),
        admin_client.post("/token/", {"token": text}),
        admin_client.post("/token/", {"token": "", "next": f"/{text}"}),
        admin_client.get("/", headers={"Cookie": f"realscene_token={quote(text)}"}),
    ]
    assert max(response.status_code for response in responses) < 500
