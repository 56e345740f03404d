"""A delivery in the admin and through the API."""

import re

import pytest
import requests

from catalog import groups
from catalog.models import Dataset, DirectoryNode, Job, Layer
from realscene_core.dictionaries import DEM, DOM, DSM
from tests.support import deliveries
from tests.support.browser import open_page, sign_in
from tests.support.deliveries import heights, houses, picture
from tests.support.rasters import pixels
from tests.support.terrain import hills
from tests.support.wuhan import BLUE, RED, TILE, colour_of, tile_path

WIZARD = "/admin/catalog/dataset"


@pytest.fixture
def mixed(imports):
    """In the survey's order: DEM, which lacks its system, DOM and 房屋."""
    top = imports / "成果"
    heights(top / "DEM/a.tif", crs=None)
    picture(top / "DOM/a.tif", colour=BLUE)
    houses(top / "房屋.shp")
    (top / "<b>图.dwg").touch()
    return top


@pytest.fixture
def go(superuser, run_jobs):
    """Post or get, let the jobs run, and follow on to the page that results."""

    def send(url, data=None):
        response = superuser.get(url) if data is None else superuser.post(url, data)
        while response.status_code == 302:
            run_jobs()
            url = response.url
            response = superuser.get(url)
        assert response.status_code == 200
        response.address = url
        return response

    return send


def names(**changes):
    return {"name_1": "DEM", "name_2": "DOM", "name_3": "房屋", **changes}


@pytest.mark.databases
def test_the_admin_lists_corrects_renames_and_publishes_in_turns(go, get, mixed):
    listed = go(f"{WIZARD}/publish/", {"paths": "成果"})
    assert "a.tif has no coordinate system" in listed.text and "&lt;b&gt;图.dwg" in listed.text
    assert re.findall(r'name="tick_(\d)"[^>]* checked', listed.text) == ["2", "3"]
    assert listed.text.count('class="extent"') == 2

    one = go(listed.address, names(tick_2="on", name_2="影像", open_1="1"))
    one = go(one.address, {"option_crs": "EPSG:4547", "data_type": DSM, "again": "1"})
    kept = {"option_crs": "EPSG:4547", "data_type": DSM, "service_types": "WTTS"}
    listed = go(one.address, kept)
    assert re.findall(r'name="tick_(\d)"[^>]* checked', listed.text) == ["1", "2"]
    assert 'value="影像"' in listed.text and listed.text.count('class="extent"') == 3

    assert "has this name" in go(listed.address, names(tick_1="on", tick_2="on", name_2="DEM")).text
    assert "at least one" in go(listed.address, names()).text
    common = go(listed.address, names(tick_1="on", tick_2="on", name_2="影像"))
    result = go(common.address, {"name": "一期", "service": "city", "public": "on"})
    assert result.text.count("badge done") == 2
    assert sorted(map(str, Layer.objects.all())) == ["DEM (WTTS)", "影像 (WMS)", "影像 (WMTS)"]
    assert Layer.objects.get(name="DEM").dataset.data_type == DSM
    assert colour_of(get(tile_path("影像", "city"))) == BLUE

    common = go(listed.address, {"tick_3": "on", "name_3": "房屋"})
    go(common.address, {"name": "一期", "service": "city"})
    group = DirectoryNode.objects.get(name="一期")
    assert {node.layer.name for node in group.children.all()} == {"DEM", "影像", "房屋"}
    assert not Dataset.objects.filter(status="draft").exists()


def test_a_layer_gets_one_dataset_of_a_delivery(go, get, publish, red, mixed):
    publish(red)
    listed = go(f"{WIZARD}/publish/?replace=test", {"paths": "成果"})
    assert "tick_" not in listed.text
    one = go(listed.address, {"open_2": "1"})
    metadata = go(one.address, {"service_types": ["WMTS", "WMS"]})
    go(metadata.address, {"service": "default", "public": "on"})
    assert colour_of(get(tile_path())) == BLUE
    rest = go(one.address.partition("?")[0])
    assert re.findall(r'name="open_(\d)"', rest.text) == ["1", "3"]


def test_corrections_are_folded_unless_they_are_needed(go, mixed):
    def is_open(path):
        return bool(
            re.search(r'id="corrections"\s+open', go(f"{WIZARD}/publish/", {"paths": path}).text)
        )

    assert not is_open("成果/房屋.shp") and is_open("成果/DEM")


@pytest.mark.databases
def test_a_script_surveys_corrects_and_publishes_all(api_as, staff, run_jobs, mixed):
    api = api_as(staff(group=groups.PUBLISHERS))
    dataset = f"datasets/{api('post', 'datasets/', {'paths': ['成果']})['id']}"
    api("get", f"{dataset}/survey/", status=409)
    run_jobs()
    survey = api("get", f"{dataset}/survey/")
    assert [(each["id"], each["name"], bool(each["problem"])) for each in survey["datasets"]] == [
        (1, "DEM", True),
        (2, "DOM", False),
        (3, "房屋", False),
    ]
    assert [each["file"] for each in survey["unused"]] == ["<b>图.dwg"]

    api("post", f"{dataset}/inspect/", {"dataset": 1, "options": {"crs": "EPSG:4547"}})
    run_jobs()
    api("post", f"{dataset}/inspect/", {"dataset": 1, "options": {"nodata": -999}})
    run_jobs()
    assert api("get", f"{dataset}/survey/")["datasets"][0]["crs"] == "EPSG:4547"
    for picks in (
        [],
        [{"id": 4}],
        [{"id": 1, "name": "a/b"}],
        [{"id": 1}, {"id": 2, "name": "DEM"}],
    ):
        api("post", f"{dataset}/publish-all/", {"datasets": picks}, 400)
    picks = [
        {"id": 1},
        {"id": 2, "name": "影像"},
        {"id": 3, "options": {"relations": "/etc/hosts"}},
    ]
    job = api("post", f"{dataset}/publish-all/", {"datasets": picks})
    run_jobs()
    first, second, third = api("get", f"jobs/{job['id']}/")["result"]["datasets"]
    assert {api("get", f"jobs/{each['job']}/")["status"] for each in (first, second)} == {"done"}
    assert third["job"] is None and "import folder" in third["error"]
    assert dict(Layer.objects.values_list("name", "dataset__data_type")) == {
        "DEM": DEM,
        "影像": DOM,
    }


def test_a_picture_of_a_delivery_can_be_said_to_be_heights(api, run_jobs, imports):
    heights(imports / "a/a.tif", values=hills(60, 60).astype("uint16"))
    houses(imports / "a/b.shp")
    dataset = f"datasets/{api('post', 'datasets/', {'paths': ['a']})['id']}"
    run_jobs()
    api("post", f"{dataset}/inspect/", {"dataset": 1, "data_type": DEM})
    run_jobs()
    api("post", f"{dataset}/publish-all/", {"datasets": [{"id": 1}]})
    run_jobs()
    assert Layer.objects.get(service_type="WTTS").dataset.facts.warnings == []


def test_publishing_all_needs_the_right_to_add_layers(api_as, staff, run_jobs, mixed):
    api = api_as(staff("add_dataset", "view_dataset", "change_layer"))
    dataset = f"datasets/{api('post', 'datasets/', {'paths': ['成果']})['id']}"
    run_jobs()
    api("post", f"{dataset}/publish-all/", {"replace": True}, 403)


def test_a_job_that_is_run_again_publishes_nothing_twice(api, run_jobs, mixed):
    dataset = f"datasets/{api('post', 'datasets/', {'paths': ['成果']})['id']}"
    run_jobs()
    job = api("post", f"{dataset}/publish-all/", {"datasets": [{"id": 2}, {"id": 3}]})
    run_jobs()
    Job.objects.filter(pk=job["id"]).update(status="queued", finished_at=None)
    run_jobs()
    assert Job.objects.filter(type="publish").count() == 2


_DROP = """([name, bytes]) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
  document.querySelector("#drop").dispatchEvent(new DragEvent("drop", { dataTransfer }));
}"""


def test_a_zipped_delivery_of_six_kinds_is_published_in_three_steps(site, top, tmp_path):
    deliveries.six_kinds(top)
    packed = deliveries.gbk_zip(top, tmp_path / "东湖成果.zip")
    site.serve()
    with open_page(locale="zh-CN") as page:
        sign_in(page, site)
        page.click("a.primary")
        page.wait_for_selector("#drop .zone")
        page.evaluate(_DROP, [packed.name, list(packed.read_bytes())])
        page.click("[name=next]")

        page.wait_for_selector(".extent-map")
        assert page.locator(".proposals input:checked").count() == 6
        assert page.locator(".extent-map .extent").count() == 6
        assert "成果/地形图/总图.dwg" in page.inner_text(".unused")
        page.fill("input[value=正射影像]", "影像")
        page.click("[name=next]")

        page.check("#id_public")
        page.click("[name=publish]")
        page.wait_for_selector("#published")
        assert page.locator("#published .badge.done").count() == 6
        assert page.problems == []

    listed = requests.get(f"{site.services}/CatalogService?request=GetData").json()["data"]
    (group,) = (node["id"] for node in listed if node["name"] == "东湖成果")
    found = {node["layer"] for node in listed if node["parentId"] == group}
    assert found == {"影像", "高程", "倾斜模型", "白模", "点云", "地理实体"}
    tile = requests.get(f"{site.services}/RealSceneService/layers/影像/tiles/{TILE}")
    assert tuple(pixels(tile.content)[128, 128, :3]) == RED
