"""The portal as a visitor uses it. No test may cause a console error or an outside request."""

import io
import json
import zipfile

import numpy as np
import pytest
import rasterio
import requests
import shapely
from rasterio.warp import transform_bounds

from tests.site.portal.viewing import click_at, picture, properties, settle, share_of_river
from tests.support.browser import open_page
from tests.support.live import LiveSite
from tests.support.needs import npm_package

MARKUP = "<script>alert(1)</script>测试<img src=x onerror=alert(2)>"


@pytest.fixture
def page(demo_with_viewers):
    with open_page(width=900, height=600) as page:
        own = ("http://127.0.0.1:", "blob:", "data:")
        page.on("request", lambda r: r.url.startswith(own) or page.problems.append(r.url))
        page.on("dialog", lambda dialog: page.problems.append(dialog.message))
        yield page
        assert page.problems == []


@pytest.fixture(scope="module")
def tallest(demo):
    query = "classID=230102&orderType=height desc&entityProperties=true&entityGeometry=true"
    found = requests.get(f"{demo.services}/demo?service=WGES&request=GetEntity&{query}")
    entity = found.json()["data"]["entityInfo"][0]
    middle = shapely.geometry.shape(entity["entityGeometry"]).centroid
    return entity["entityProperties"] | {"place": (middle.x, middle.y)}


def test_the_directory_in_both_languages(page, demo):
    page.goto(demo.url)
    page.fill("[name=q]", "synthetic 点云")
    page.keyboard.press("Enter")
    page.wait_for_url("**/?q=*")
    page.click("text=中文")
    page.wait_for_selector("h1:text('实景三维数据服务')")
    assert page.locator("article .name").all_inner_texts() == ["whPoints"]
    assert page.evaluate("document.querySelector('article img').decode().then(() => true)")


def test_imagery_by_date_and_an_area_of_it_downloaded(page, demo):
    page.goto(f"{demo.url}/layers/whDom/preview/")
    settle(page)
    assert share_of_river(picture(page)) > 0.05
    page.locator("#time input").fill("0")
    assert page.inner_text("#time output") == "2022-07-27"
    page.wait_for_event("response", lambda response: ".png?time=2022-07-27" in response.url)
    settle(page)
    assert share_of_river(picture(page)) < 0.005
    click_at(page, 114.295, 30.55)
    page.wait_for_selector("#identify dd:text('whDom_20220727.tif')")

    page.click("#show-download")
    area = (114.292, 30.546, 114.298, 30.551)
    click_at(page, *area[:2])
    click_at(page, *area[2:])
    assert float(page.inner_text("#area").split()[0]) == pytest.approx(0.576 * 0.554, rel=0.05)
    page.click("#order")
    with page.expect_download() as download:
        page.click("#package")
    with zipfile.ZipFile(download.value.path()) as package:
        sheet = next(name for name in package.namelist() if name.endswith(".tif"))
        with rasterio.open(io.BytesIO(package.read(sheet))) as raster:
            assert transform_bounds(raster.crs, 4490, *raster.bounds) == pytest.approx(
                area, abs=2e-4
            )


def test_an_entity_is_identified_and_its_relations_followed(page, demo, tallest):
    page.goto(f"{demo.url}/layers/whEntities/preview/")
    settle(page)
    assert "高层房屋" in page.inner_text("#legend")
    click_at(page, *tallest["place"])
    page.wait_for_selector(f"#identify h2:text-is('{tallest['entityName']}')")
    assert properties(page)["Identity code"] == tallest["entityID"]
    page.click(".relations li:has-text('Belongs to') button")
    page.wait_for_selector("#identify dd:text-is('院落')")
    assert tallest["entityName"] in page.inner_text(".relations")
    page.click("#identify-back")
    assert page.inner_text("#identify h2") == tallest["entityName"]


def test_the_town_in_3d_and_a_building_picked(page, demo, tallest):
    page.set_viewport_size({"width": 640, "height": 400})
    page.goto(f"{demo.url}/layers/whEntities/preview/#3d")
    settle(page)
    assert page.locator("#layer-list :checked").count() == 5
    colours = picture(page)
    assert share_of_river(colours) > 0.04
    assert (np.abs(colours - (226, 166, 60)).max(-1) < 24).sum() > 15, "the pagoda's roofs"
    click_at(page, *tallest["place"], 24 + tallest["height"] - 8)
    page.wait_for_selector(f"#identify h2:text-is('{tallest['entityName']}')")


def test_terrain_has_a_legend_and_tells_its_height(page, demo):
    page.goto(f"{demo.url}/layers/whDem/preview/#2d")
    settle(page)
    page.select_option("#style", "slope")
    assert page.evaluate("document.querySelector('#legend img[src*=slope]').decode().then(() => 1)")
    click_at(page, 114.30, 30.55)
    page.wait_for_selector("#identify dd")
    assert properties(page)["Elevation"] == "18.0 m"


def test_a_private_layer_with_markup_under_a_path_prefix(page, demo, tmp_path):
    shape = shapely.geometry.mapping(shapely.box(100, 30, 100.01, 30.01))
    feature = {"type": "Feature", "geometry": shape, "properties": {"name": MARKUP, MARKUP: MARKUP}}
    source = tmp_path / "one.geojson"
    source.write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    demo.run("publish", source, "--name", "私有", "--title", MARKUP)
    token = demo.run("token", "create", "guest", "--layer", "私有").stdout.strip()
    shared = {name: demo.environment[f"REALSCENE_{name}"] for name in ("DATA_DIR", "DATABASE_URL")}
    with LiveSite(tmp_path, **shared) as proxied:
        proxied.environment["REALSCENE_PUBLIC_URL"] = home = f"{proxied.url}/gis"
        proxied.serve("--no-jobs")
        own = (f"{home}/", "blob:", "data:")
        page.on("request", lambda r: r.url.startswith(own) or page.problems.append(r.url))
        page.goto(f"{home}/")
        page.click("text=Use a token")
        page.fill("[name=token]", token)
        page.keyboard.press("Enter")
        page.get_by_role("link", name=MARKUP).click()
        settle(page)
        assert page.inner_text("h1") == MARKUP
        click_at(page, 100.005, 30.005)
        page.wait_for_selector("#identify dd")
        assert page.inner_text("#identify h2") == properties(page)[MARKUP] == MARKUP
        page.click("#show-download")
        page.select_option("#format", "GeoJSON")
        page.click("#order")
        with page.expect_download() as download:
            page.click("#package")
        assert any(
            name.endswith(".geojson") for name in zipfile.ZipFile(download.value.path()).namelist()
        )
        page.goto("about:blank")


@pytest.mark.parametrize("view", ["2d", "3d"])
def test_a_layer_across_180(page, demo, tmp_path, view):
    features = [
        {
            "type": "Feature",
            "geometry": shapely.geometry.mapping(shapely.box(west, -17, west + 0.01, -16.99)),
            "properties": {"name": name},
        }
        for name, west in (("western", 179.985), ("eastern", -179.995))
    ]
    source = tmp_path / "fiji.geojson"
    source.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    with LiveSite(tmp_path) as site:
        site.run("assets", "--from", npm_package("cesium").parent)
        site.run("publish", source, "--name", "fiji", "--public")
        site.serve()
        page.goto(f"{site.url}/layers/fiji/preview/#{view}")
        settle(page)
        for name, longitude in (("western", 179.99), ("eastern", 180.01)):
            click_at(page, longitude, -16.995)
            page.wait_for_selector(f"#identify h2:text-is('{name}')")
            page.click("#identify .close")
        page.click("#show-download")
        click_at(page, 179.991, -16.998)
        click_at(page, 180.001, -16.992)
        assert float(page.inner_text("#area").split()[0]) == pytest.approx(1.065 * 0.664, rel=0.05)
        page.goto("about:blank")
