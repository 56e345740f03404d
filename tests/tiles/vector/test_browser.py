"""MapLibre draws our styles, and an administrator changes one, in one site and one browser."""

from urllib.parse import urlsplit

import numpy as np
import pytest
import requests

from tests.support.browser import open_page, sign_in
from tests.support.live import LiveSite
from tests.support.needs import npm_package, sample
from tests.support.rasters import pixels

SAMPLES = {
    "suzhou": ("entities/suzhou_buildings.geojson", "--class-id", "230101"),
    "县界": ("entities/china_counties_gbk",),
    "cities": ("mbtiles/world_cities.mbtiles",),
}
PAGE = '<link rel="icon" href="data:,"><body style="margin:0"><div id="map" style="height:100vh">'
DRAW = """async (style) => {
  const { Map } = await import("./maplibre-gl.mjs");
  const map = new Map({ container: "map", style, attributionControl: false, fadeDuration: 0 });
  map.on("error", (event) => console.error(event.error.message));
  await map.once("idle");
  return map.queryRenderedFeatures().map((each) => [each.layer.type, each.properties]);
}"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with LiveSite(tmp_path_factory.mktemp("vector"), ASSETS_CDN="/no-cdn") as live:
        for name, (path, *options) in SAMPLES.items():
            live.run(
                "publish", sample(path), *options, "--name", name, "--types", "wvts", "--public"
            )
        live.serve("--no-jobs")
        yield live


@pytest.fixture(scope="module")
def page(site):
    folder = npm_package("maplibre-gl") / "dist"

    def serve(route):
        name = urlsplit(route.request.url).path.rpartition("/")[2]
        if name:
            route.fulfill(path=folder / name, content_type="text/javascript")
        else:
            route.fulfill(body=PAGE, content_type="text/html")

    with open_page(height=600) as page:
        page.context.route(f"{site.url}/maplibre/**", serve)
        page.context.route("**/preview/**", lambda route: route.fulfill(body=""))
        yield page


def draw(page, site, layer):
    """What MapLibre says it drew, and the pixels."""
    page.goto(f"{site.url}/maplibre/")
    found = page.evaluate(DRAW, f"{site.services}/RealSceneService/layers/{layer}/style.json")
    assert page.problems == []
    return found, pixels(page.screenshot())[..., :3].astype(int)


@pytest.mark.parametrize(
    ("layer", "kind", "key", "fewest", "painted"),
    [
        ("suzhou", "fill", "entityID", 3076, 20_000),
        ("县界", "fill", "entityID", 3390, 20_000),
        ("cities", "circle", "name", 10, 500),
    ],
)
def test_maplibre_draws_the_samples(page, site, layer, kind, key, fewest, painted):
    found, picture = draw(page, site, layer)
    assert len({properties[key] for drawn_as, properties in found if drawn_as == kind}) >= fewest
    assert (picture < 240).any(axis=2).sum() > painted


def test_an_administrator_styles_a_class(page, site):
    sign_in(page, site)
    page.goto(f"{site.url}/admin/catalog/layer/?q=县界")
    page.click("#result_list tbody th a")
    row = page.locator(".symbols tbody tr")
    row.get_by_label("Fill colour").fill("#ff0000")
    row.get_by_label("Fill opacity").fill("1")
    row.get_by_label("Line width").fill("0")
    page.get_by_label("Label with names").check()
    page.click("[name=_continue]")
    page.wait_for_selector(".messagelist .success")
    assert row.get_by_label("Fill colour").input_value() == "#ff0000"
    address = page.url

    found, picture = draw(page, site, "县界")
    assert np.all(picture == (255, 0, 0), axis=2).sum() > 10_000
    assert any(drawn_as == "symbol" for drawn_as, _properties in found)

    page.goto(address)
    row.get_by_role("button", name="Use default").click()
    page.click("[name=_continue]")
    page.wait_for_selector(".messagelist .success")
    style = requests.get(f"{site.services}/RealSceneService/layers/县界/style.json", timeout=30)
    assert "#ff0000" not in style.text
