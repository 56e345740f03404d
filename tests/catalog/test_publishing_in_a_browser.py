import hashlib

import numpy as np
import requests

from tests.support.browser import open_page, sign_in
from tests.support.needs import npm_package, sample
from tests.support.rasters import pixels, write_raster


def test_three_steps_publish_a_real_geotiff_and_a_dropped_upload_resumes(site, tmp_path):
    geotiff = sample("imagery/rgb_nodata_collar.tif")
    site.run("assets", "--from", npm_package("cesium").parent)
    site.serve()
    with open_page(locale="zh-CN") as page:
        sign_in(page, site)
        page.click("a.primary")
        page.set_input_files("#id_files", geotiff)
        page.click("[name=next]")

        page.wait_for_selector("#id_service_types")
        assert "GeoTIFF" in page.inner_text(".figures")
        assert "EPSG:32618" in page.inner_text(".figures")
        offered = page.locator("[name=service_types]").evaluate_all("all => all.map(b => b.value)")
        assert sorted(offered) == ["WMS", "WMTS"]
        page.click("[name=next]")

        page.fill("#id_name", "影像")
        page.fill("#id_title", "<script>alert(1)</script>测试")
        page.fill("#id_service", "survey")
        page.check("#id_public")
        page.click("[name=publish]")

        page.wait_for_selector(".copy")
        assert page.inner_text(".badge") == "已完成"
        copied = page.locator(".copy code").all_inner_texts()
        page.frame_locator(".preview").locator("canvas").first.wait_for()
        assert page.problems == []

        _upload_over_a_failing_connection(page, site, tmp_path)

    listed = requests.get(f"{site.services}/CatalogService?request=GetData").json()["data"]
    layers = [node for node in listed if node["type"] == "datalayer"]
    assert {node["name"] for node in layers} == {"<script>alert(1)</script>测试"}
    assert all(node["serviceAddress"] in copied for node in layers)
    xyz = next(url for url in copied if "{z}" in url)
    assert pixels(requests.get(xyz.format(z=7, x=36, y=54)).content)[..., 3].any()


def _upload_over_a_failing_connection(page, site, tmp_path):
    noise = np.random.default_rng(1).integers(0, 255, (3, 2500, 2500), np.uint8)
    large = write_raster(tmp_path / "大图.tif", noise)
    offsets = []

    def drop_the_second_piece_once(route):
        if route.request.method == "PUT":
            offsets.append(int(route.request.url.partition("offset=")[2].partition("&")[0]))
        route.abort() if len(offsets) == 2 else route.continue_()

    page.route("**/files/**", drop_the_second_piece_once)
    page.goto(f"{site.url}/admin/catalog/dataset/publish/")
    page.set_input_files("#id_files", large)
    page.click("[name=next]")
    page.wait_for_selector("#id_service_types")

    assert [offset >> 20 for offset in offsets] == [0, 8, 8, 16]
    (received,) = site.folder.glob("data/sources/*/upload/大图.tif")
    assert (
        hashlib.sha256(received.read_bytes()).digest()
        == hashlib.sha256(large.read_bytes()).digest()
    )
