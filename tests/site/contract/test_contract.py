"""Every offering, operation and route of the registries, on a live site."""

import json
import re

import pytest
import requests
import shapely

from catalog import kinds, registry
from tests.site.contract.crawler import Crawler
from tests.site.contract.recipes import RECIPES, SITE_WIDE, WITH_A_TASK, filled
from tests.site.contract.samples import SAMPLES
from tests.support.downloads import LiveDownloads, task_of
from tests.support.live import LiveSite, wait_for

pytestmark = pytest.mark.databases

_DESCRIBE_LAYERS = """
import json
print(json.dumps([
    {
        "name": layer.name,
        "type": layer.service_type,
        "kind": layer.dataset.kind,
        "extent": layer.extent,
        "root": layer.source.package.root if layer.service_type == "WSTS" else "",
    }
    for layer in Layer.objects.all()
]))
"""
_SET_PUBLIC = "Layer.objects.update(public={}); CatalogState.bump()"
# What clients ask for by convention, though no document names it.
_UNLISTED = {
    "pictures": "layers/pictures/tiles/{z}/{x}/{y}.grid.json",
    "dem": "layer.json?layer=dem",
    "contours": "layers/contours/terrain/layer.json",
}


class Published:
    def __init__(self, site, samples):
        self.site, self.printed, self.is_public = site, [], False
        site.serve()
        for number, (name, write) in enumerate(samples.items()):
            folder = site.folder / str(number)
            folder.mkdir()
            output = site.run("publish", *write(folder), "--name", name, "--service", "市局").stdout
            self.printed += re.findall(r"http://\S+", output)
        self.layers = json.loads(site.run("shell", "-v0", "-c", _DESCRIBE_LAYERS).stdout)
        self.service = f"{site.services}/市局"
        site.run("shell", "-c", "Service.objects.create(identifier='b')")
        self.tokens = {
            "all": site.run("token", "create", "reader").stdout.strip(),
            "other": site.run("token", "create", "guest", "--service", "b").stdout.strip(),
            "wrong": "no-such-token",
            "": "",
        }

    def make_public(self, is_public):
        if is_public != self.is_public:
            self.site.run("shell", "-c", _SET_PUBLIC.format(is_public))
            self.is_public = is_public
        wait_for(lambda: requests.get(self.printed[0], timeout=60).ok == is_public)


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    with LiveSite(tmp_path_factory.mktemp("contract")) as site:
        yield Published(site, SAMPLES)


def crawl(published, crawler, refusal=None, is_known=True):
    """`refusal` is the status for a caller who may not see the layers."""
    site, statuses = published.site, (refusal or 200,)
    for url in published.printed:
        crawler.start(url, statuses)
    for layer in published.layers:
        if layer["name"] in _UNLISTED:
            crawler.start(
                filled(f"{published.service}/{_UNLISTED[layer['name']]}", layer), statuses
            )
        for (service, request), recipe in RECIPES.items():
            if service == layer["type"] and (query := recipe(layer)) is not None:
                named = {"service": service, "request": request, "layer": layer["name"]}
                crawler.start(published.service, statuses, **named, **query)
    for service in {service for service, _request in RECIPES}:
        # Where several layers fit, a 400 lists them.
        listing = (200, 400, 401, 403) if refusal or not is_known else (200,)
        listing += (400,) if service in ("WSTS", "WTTS") else ()
        query = {"service": service, "request": "GetCapabilities"}
        crawler.start(f"{site.services}/RealSceneService", listing, **query)
    for identifier, names in SITE_WIDE.items():
        for name in names:
            wanted = (200,) if is_known or name == "GetCapabilities" else (401,)
            crawler.start(f"{site.services}/{identifier}", wanted, request=name)


def test_each_offering_has_a_sample(published):
    registered = {(each.kind, each.service_type) for each in kinds.offerings()}
    assert {(layer["kind"], layer["type"]) for layer in published.layers} == registered


def test_each_operation_has_a_request():
    listed = [*SITE_WIDE.items(), *WITH_A_TASK.items()]
    tried = {*RECIPES, *((service, name) for service, names in listed for name in names)}
    assert tried == {(each.service, each.request) for each in registry.operations.values()}


@pytest.mark.parametrize("language", ["zh-CN", "en"])
@pytest.mark.parametrize(
    ("is_public", "way", "token", "refusal"),
    [
        (False, "in_url", "all", None),
        (False, "in_header", "all", None),
        (False, "in_url", "", 401),
        (False, "in_url", "wrong", 401),
        (False, "in_header", "other", 403),
        (True, "in_url", "", None),
        (True, "in_url", "other", None),
    ],
)
def test_every_address_answers(published, language, is_public, way, token, refusal):
    published.make_public(is_public)
    crawler = Crawler(published.site, published.layers, language, **{way: published.tokens[token]})
    crawl(published, crawler, refusal, is_known=token != "wrong")
    assert not crawler.faults, "\n".join(crawler.faults)
    paths = {re.sub(r"^(/[^/]+){3}/(token/[^/]+/)?", "", path) for path in crawler.answered}
    reached = {
        route.template for route in registry.routes if any(map(route.pattern.fullmatch, paths))
    }
    assert refusal or reached == {route.template for route in registry.routes}


@pytest.mark.parametrize("language", ["zh-CN", "en"])
def test_a_wrong_value_is_never_a_server_error(published, language):
    crawler = Crawler(published.site, published.layers, language, published.tokens["all"])
    for layer in published.layers:
        for (service, request), recipe in RECIPES.items():
            query = recipe(layer) if service == layer["type"] else None
            named = {"service": service, "request": request, "layer": layer["name"]}
            for name in query or ():
                wrong = {**named, **query, name: "(?"}
                crawler.start(published.service, (200, 400, 404, 406), **wrong)
    assert not crawler.faults, "\n".join(crawler.faults)


def test_each_directory_entry_can_be_downloaded(published):
    token = published.tokens["all"]
    query = {"request": "GetData", "token": token}
    entries = requests.get(f"{published.site.services}/CatalogService", query).json()["data"]
    downloads, everywhere = LiveDownloads(published.site.services, token=token), (70, 0, 140, 55)
    by_name = {entry["layer"]: entry for entry in entries if entry["type"] == "datalayer"}
    assert by_name.keys() == SAMPLES.keys()
    for entry in by_name.values():
        assert downloads.fetch(task_of(shapely.box(*everywhere), entry)).startswith(b"PK")


def test_the_server_logged_no_fault(published):
    assert "Traceback" not in published.site.log.read_text()
